"""What a family provides for predictions, checks and screens, if it can serve them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import Panel
from jaxmsm.inference import Objective

NO_RATES = "This model has no states to move between in continuous time, so no such result."

Capability = Literal[
    "predictions", "rates", "errors", "decoding", "classes", "checks", "markers", "study"
]
"""docs/architecture.md says what each gives, and what a family writes for it."""


class PredictionCovariates(NamedTuple):
    """The covariates of a prediction, as the user gave them."""

    at: Mapping[str, Any] | None
    population: Any
    weights: Any
    advancing: Any
    path: Any


class Estimand(NamedTuple):
    """An array as a function of the position (a pytree), its axes, and the covariates it is for.

    Attributes:
        bounds: The least and the most that each entry can be.
        pick: The index of the entries in what the function gives.
        infinite: Those that are so, whatever it gives.
        room: The length to which the position is padded for the function, if it is.
        deviates: The entries after the position that are standard normal errors of estimates
            which are independent of the fit's.
        has_total: Whether the last entry along the last axis is the sum of the others.
        has_slopes: Whether the function can be differentiated, as a simulated one cannot.
    """

    function: Callable[[Array], Array]
    axes: dict[str, tuple[Any, ...]]
    at: dict[str, Any]
    bounds: tuple[Any, Any]
    pick: Any = ()
    infinite: Any = False
    room: int = 0
    deviates: int = 0
    has_total: bool = False
    has_slopes: bool = True


class Predictor:
    """What predictions need of a fitted model. It holds no subject's data."""

    @property
    def typical(self) -> dict[str, Any]:
        return {}

    @property
    def selectors(self) -> tuple[str, ...]:
        """The keys of `at` that pick a class or random effects, and are no covariates."""
        return ()

    @property
    def time_name(self) -> str:
        return "time"

    @property
    def set_by_time(self) -> frozenset[str]:
        """The covariates whose values follow from the time of a prediction."""
        return frozenset()

    @property
    def changes_with_time(self) -> bool:
        return False

    @property
    def usual_time(self) -> float:
        """A time at which to show the rates."""
        return 0.0

    def at(self, position: np.ndarray) -> Self:
        """For predictions at positions near this one."""
        return self

    def with_robust_variance(self) -> Self:
        """For a fit that has one, so that any estimates of the predictor's own do too."""
        return self

    def saved(self, position: np.ndarray) -> dict[str, Any]:
        """Plain data, from which `Model.predictor` makes it again."""
        return {}

    def predict(
        self, ask: Callable[[Any], Any], scope: PredictionCovariates, origin: Any = None
    ) -> Estimand:
        """`ask` puts one of the model's `PredictionRequests`."""
        raise InputError(NO_RATES)

    def misreading(self, scope: PredictionCovariates) -> Estimand:
        raise InputError(
            "This model has no misclassification. See jm.Hidden and jm.Misclassification."
        )


class FilteredState(NamedTuple):
    """What is known of a subject at their last row used. `rows` are all those used.

    `filter` is a pytree that gives their probabilities of each class, and of each state within it.
    With random effects, it gives those of their nodes.
    """

    filter: Callable[[Array], tuple[Float[Array, " class"], Float[Array, "class 1 state"]]]
    time: float
    rows: Int[np.ndarray, " row"]


class PrevalenceGrid(NamedTuple):
    """When to count subjects, each one's group, and until when each counts if absorbed."""

    times: Float[np.ndarray, " time"]
    group: Int[np.ndarray, " subject"]
    follow_up: Float[np.ndarray, " subject"]


class Prevalence(NamedTuple):
    """A line for each group and time: counts, and shares as a function of the position."""

    observed: Float[np.ndarray, "line state"]
    expected: Callable[[Array], Float[Array, "line state"]]
    states: tuple[str, ...]


class ObservedIntervals(NamedTuple):
    """What is known of the interval that ends on each row used. A first row has NaN times.

    Attributes:
        row: The panel's row on which it begins.
        gap: NaN unless it ends in a visit that records a state.
        timed: The `states` whose entries are exactly timed.
    """

    row: Int[np.ndarray, " interval"]
    start: Float[np.ndarray, " interval"]
    gap: Float[np.ndarray, " interval"]
    risk: Float[np.ndarray, " interval"]
    states: tuple[str, ...]
    timed: Bool[np.ndarray, " state"]


class TransitionCounts(NamedTuple):
    """For each step: the state recorded at its end, and the model's probabilities of it.

    Attributes:
        source: The state last recorded before it; -1 if the step does not count.
        hazard: Of an exactly timed death, summed over the step.
    """

    interval: Int[Array, " step"]
    source: Int[Array, " step"]
    observed: Bool[Array, "state step"]
    expected: Float[Array, "state step"]
    died: Bool[Array, " step"]
    hazard: Float[Array, " step"]


class ParametricBootstrap(eqx.Module):
    """A panel's own visits, at which to simulate outcomes like those `observed`."""

    observed: eqx.AbstractVar[Any]

    @abstractmethod
    def simulate(self, key: Array, position: Array) -> Any: ...

    @abstractmethod
    def objective(self, seen: Any) -> Objective: ...

    @abstractmethod
    def moves(self, position: Array, seen: Any) -> TransitionCounts: ...


Components = list[list[str]]
"""For each effect of a marker, the names of the transitions or classes that share it."""


class MarkerModel(ABC):
    """A bound model with the effects of markers added, which come last in the position."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """Of the components, each of which is an effect."""

    @property
    @abstractmethod
    def panel(self) -> Panel: ...

    @abstractmethod
    def common(self) -> Objective:
        """For a marker that is 1 in everyone."""

    @abstractmethod
    def marked(self, count: int) -> Callable[[Float[Array, "member subject"]], Objective]:
        """A pytree that gives the objective of `count` markers. Effects go by component first."""

    @abstractmethod
    def covariates(self) -> Float[np.ndarray, "subject column"]:
        """The model's covariates at each subject's first row."""

    @property
    @abstractmethod
    def components(self) -> Components: ...

    @abstractmethod
    def entry(self) -> Int[np.ndarray, " subject"]:
        """Numbers that are equal for subjects whose first rows record the same state."""

    @abstractmethod
    def other_transitions(self) -> Components:
        """Those on which no component acts; none if no component acts on a rate."""

    @abstractmethod
    def initial_states(self) -> Components:
        """Effects on the state at entry, where that is hidden."""

    @abstractmethod
    def adjusted(self, components: Any) -> "MarkerModel":
        """With these components after its own."""


class Degeneracy(NamedTuple):
    """Why a solution is no estimate if the likelihood is `unbounded` there, or else may be none."""

    reason: str
    unbounded: bool
