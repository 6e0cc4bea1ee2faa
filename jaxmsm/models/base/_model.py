"""What a model family provides. Fitting, resampling and reporting use nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError, choices
from jaxmsm.batch import digest, tuning
from jaxmsm.data import PadPolicy, Panel, capacity, padded
from jaxmsm.inference import Objective, Solution
from jaxmsm.models.base._parameters import Parameters
from jaxmsm.models.base._study_model import StudyContext, StudyModel

_NO_RATES = "This model has no states to move between in continuous time, so no such result."


class SampleSummary(NamedTuple):
    """What is said of a sample without its subjects. `size` is for the BIC."""

    n_subjects: int
    n_rows: int
    size: float
    fingerprint: str


@dataclass(frozen=True)
class Sample:
    """The subjects behind a likelihood. Arrays follow `Panel.subjects`, padded with zero weights.

    Attributes:
        weights: 0 for subjects who add nothing to the likelihood.
        cluster: Each subject's cluster; their own number if the panel has none.
        fingerprint: Equal for two samples whose likelihoods can be compared.
        people_in_tables: If the "subjects" are cells of tables of counts, the people behind them.
        weights_column: The name of the panel's column of weights.
    """

    subjects: pd.Index
    weights: Float[np.ndarray, " subject"]
    cluster: Int[np.ndarray, " subject"]
    clustered: bool
    n_rows: int
    fingerprint: str
    people_in_tables: float | None = None
    weights_column: Any = None

    @classmethod
    def of(
        cls, panel: Panel, rows: Int[np.ndarray, " row"], outcome: np.ndarray, use: Any
    ) -> "Sample":
        """`outcome` holds, for each of the rows used, numbers that stand for what was seen."""
        subject = panel.row_subject[rows]
        weights = panel.subject_weight * (np.bincount(subject, minlength=panel.n_subjects) > 0)
        room = capacity(panel.n_subjects, 16 * tuning().rows, (use, "subjects"))
        parts = (np.diff(subject) > 0, panel.row_time[rows], weights[subject], outcome)
        return cls(
            panel.subjects,
            padded(weights, room),
            padded(panel.subject_cluster, room),
            panel.cluster is not None,
            int((weights[subject] > 0).sum()),
            digest(*parts),
            weights_column=panel.weights,
        )

    @property
    def used(self) -> Bool[np.ndarray, " subject"]:
        return self.weights > 0

    @property
    def sample_summary(self) -> SampleSummary:
        count = int(self.used.sum())
        size = self.people_in_tables or (self.weights.sum() if self.whole_weights else count)
        return SampleSummary(count, self.n_rows, float(size), self.fingerprint)

    @property
    def n_clusters(self) -> int:
        return len(np.unique(self.cluster[self.used]))

    @property
    def whole_weights(self) -> bool:
        return bool((self.weights == np.round(self.weights)).all())


class PredictionCovariates(NamedTuple):
    """The covariates of a prediction, as the user gave them."""

    at: Mapping[str, Any] | None
    population: Any
    weights: Any
    advancing: Any


class Estimand(NamedTuple):
    """An array as a function of the position (a pytree), its axes, and the covariates it is for.

    Attributes:
        bounds: The least and the most that each entry can be.
        pick: The index of the entries in what the function gives.
        infinite: Those that are so, whatever it gives.
        versus: For a contrast, the covariates of the other side.
    """

    function: Callable[[Array], Array]
    axes: dict[str, tuple[Any, ...]]
    at: dict[str, Any]
    bounds: tuple[Any, Any]
    pick: Any = ()
    infinite: Any = False
    versus: dict[str, Any] | None = None


class Predictor:
    """What predictions need of a fitted model. It holds no subject's data."""

    @property
    def typical(self) -> dict[str, Any]:
        return {}

    def saved(self, position: np.ndarray) -> dict[str, Any]:
        """Plain data, from which `Model.predictor` makes it again."""
        return {}

    def predict(
        self, ask: Callable[[Any], Any], scope: PredictionCovariates, origin: Any = None
    ) -> Estimand:
        """`ask` puts one of the model's `PredictionRequests`."""
        raise InputError(_NO_RATES)

    def misreading(self, scope: PredictionCovariates) -> Estimand:
        raise InputError(
            "This model has no misclassification. See jm.Hidden and jm.Misclassification."
        )


class FilteredState(NamedTuple):
    """What is known of a subject at their last row used. `rows` are all those used.

    `filter` is a pytree that gives their probabilities of each class, and of each state within it.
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


@dataclass(frozen=True)
class BoundModel(ABC):
    """A model applied to a panel. A family overrides the methods that it can serve."""

    parameters: Parameters
    sample: Sample
    predictor: Predictor

    @abstractmethod
    def restricted(
        self, subjects: Int[np.ndarray, " chosen"], size: int, room: PadPolicy
    ) -> Objective:
        """The objective of these subjects, numbered from 0 and padded to `size`."""

    @cached_property
    def objective(self) -> Objective:
        everyone = np.arange(len(self.sample.subjects))
        return jax.device_put(self.restricted(everyone, len(self.sample.weights), capacity))

    @property
    def has_likelihood(self) -> bool:
        """If not, the objective is `Equations`, and only a robust variance holds."""
        return True

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        """The family's own sentences on labels of a fit. Those `lacking` have no standard error."""
        return {}

    @property
    def hides_maxima(self) -> bool:
        """Whether the model's own starts can agree on a maximum that is not the highest."""
        return False

    def assignments(self, position: np.ndarray) -> list[np.ndarray]:
        """Starts in which parts of the model have exchanged the values that they have here."""
        return []

    def scattered(self, position: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Random starts without end, given the best position so far."""
        while True:
            yield rng.normal(size=len(position))

    def degenerate(self, solution: Solution) -> Degeneracy | None:
        return None

    def fisher_objective(self) -> Objective:
        """The objective with the expected information in its expansion."""
        raise InputError(
            "The expected information is defined for a Markov or Custom model whose states are all "
            'seen at visits. Use variance="observed" with the default method.'
        )

    def decode(self, position: Float[np.ndarray, " free"]) -> pd.DataFrame:
        raise InputError("This model has no states to decode.")

    def classes(self, position: Float[np.ndarray, " free"]) -> pd.DataFrame:
        raise InputError("This model has no latent classes. See jm.Mixture.")

    @property
    def panel(self) -> Panel:
        raise InputError(_NO_RATES)

    def filtered_state(self, subject: int) -> FilteredState | None:
        """None if no row of that subject was used."""
        raise InputError(_NO_RATES)

    def prevalence(self, grid: PrevalenceGrid) -> Prevalence:
        raise InputError(_NO_RATES)

    def parametric_bootstrap(
        self, position: Float[np.ndarray, " free"]
    ) -> tuple[ParametricBootstrap, ObservedIntervals]:
        raise InputError(_NO_RATES)

    def extended(self, on: Any) -> MarkerModel:
        raise InputError("This model has no rates or classes for a marker to act on.")


class Specification(ABC):
    """An immutable description that holds no data."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""

    def __repr__(self) -> str:
        given = {
            k: v for k, v in self.arguments().items() if not (isinstance(v, list | dict) and not v)
        }
        shown = (f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


class Model(Specification):
    stepwise: ClassVar[bool] = False
    """Whether time goes in whole steps, one from each visit to the next."""

    @abstractmethod
    def bind(self, panel: Panel) -> BoundModel:
        """Check the panel against the model, and prepare it for the likelihood."""

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> Predictor:
        return Predictor()

    def refined(self) -> "Model | None":
        """The model with half the steps of its numerical integration, if it has any."""
        return None

    def for_study(self, initial: Any) -> "Model":
        """The model as it must be to fit a study's data, which start from `initial` if given."""
        return self

    def plan(self, context: StudyContext) -> StudyModel:
        raise InputError(
            f"A {type(self).__name__} cannot be simulated, so no study can be made of it."
        )

    def replace(self, **changes: Any) -> Self:
        """The model with other arguments."""
        arguments = self.arguments()
        for name in changes.keys() - arguments.keys():
            raise InputError(f"The model has no argument {name!r}. {choices(name, arguments)}")
        return type(self)(**arguments | changes)
