"""What a model family provides for the design and simulation of a study."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import Formula, Panel
from jaxmsm.inference import Objective
from jaxmsm.models.base._parameters import Parameters


class StudyContext(NamedTuple):
    """A population and a span of time, before there are any data.

    Attributes:
        profiles: A row of covariates for each kind of subject.
        drawing: The probability with which each is drawn.
        horizon: No row is later than this.
        longest: No interval between rows is longer than this.
        initial: For a model without its own, the probability of each state at time 0, by label.
        spread: The standard deviation of a measurement, if it is known.
        processes: The covariates that are functions of (key, times, covariates so far).
        visits: How many are planned.
        truth: The true values as given, from which some families learn their labels and scales.
        trial: Data from the true model, if this context is for another.
    """

    profiles: pd.DataFrame
    drawing: Float[np.ndarray, " profile"]
    horizon: float
    longest: float
    initial: Any
    processes: Mapping[str, Any]
    visits: int
    truth: Mapping[str, Any]
    spread: float = 1.0
    trial: "SimulatedData | None" = None

    def require_constant_covariates(self) -> None:
        for name in self.processes:
            raise InputError(
                f"The population gives {name} as a function, which only a TransitionGLM takes. "
                "Give its distribution, or a DataFrame of rows."
            )

    def panel(self) -> Panel:
        """Each profile as a subject seen at time 0 and at the horizon, so that formulas apply."""
        count = len(self.profiles)
        frame = self.profiles.take(np.arange(count).repeat(2)).reset_index(drop=True)
        frame["<subject>"], frame["<time>"] = (
            np.arange(count).repeat(2),
            [0.0, self.horizon] * count,
        )
        return _Profiles(frame, subject="<subject>", time="<time>", state="<time>")


class _Profiles(Panel):
    """Rows that stand for a population, though not in its proportions."""

    def column(self, name: Hashable, role: str = "The model uses") -> pd.Series:
        if name not in self._frame:
            raise InputError(
                f"{role} the covariate {name!r}. Give its distribution in population=."
            )
        return super().column(name, role)

    def singles_out(self, levels: int) -> bool:
        return False

    def admit(self, formula: Formula) -> None:
        super().admit(formula)
        for call in formula.adaptive:
            raise InputError(
                f"{call} would mean something else in each simulated data set. Write its constants "
                "out: I((age - 60) / 10), or a spline with knots=, lower_bound= and upper_bound=."
            )


class FollowUp(NamedTuple):
    """When each subject would be seen if alive: visits in order (inf for none), then the exit."""

    profile: Int[Array, " subject"]
    visits: Float[Array, "visit subject"]
    exit: Float[Array, " subject"]

    def attended(self) -> Bool[Array, "slot subject"]:
        """Time 0 and each visit, for subjects who cannot die."""
        return jnp.pad(self.visits <= self.exit[None], ((1, 0), (0, 0)), constant_values=True)


class SimulatedData(NamedTuple):
    """Simulated data, with a slot for time 0, one for each visit, and perhaps one for the exit.

    Attributes:
        code: A position in `StudyModel.codes`, or -1 where `value` holds a measurement.
        seen: Whether the slot holds a row.
        columns: Those that the simulator draws, beside the profiles' own.
    """

    profile: Int[Array, " subject"]
    time: Float[Array, "slot subject"]
    code: Int[Array, "slot subject"]
    value: Float[Array, "slot subject"]
    seen: Bool[Array, "slot subject"]
    columns: dict[str, Float[Array, "slot subject"]]


class PackedObjective(NamedTuple):
    """An objective for simulated data, with weights of 1 for its `subjects`.

    `pooling_correction` gives, at a position, what to add to its value and a bound on the error
    then left.
    """

    objective: Objective
    subjects: int
    pooling_correction: Callable[[Array], tuple[Any, Any]] = lambda _position: (0.0, 0.0)


class DataGenerator(eqx.Module):
    """A truth, as a pure function. It need not be a model that can be fitted."""

    @abstractmethod
    def draw(self, key: Array, follow: FollowUp) -> SimulatedData: ...


class Packer(eqx.Module):
    """An analysis of simulated data, whatever generated them, as a pure function."""

    @abstractmethod
    def pack(self, records: SimulatedData, nodes: int) -> PackedObjective:
        """With `nodes` above 0, subjects are pooled and the value may be approximate."""

    def efficient_scores(
        self, records: SimulatedData, position: Array
    ) -> Float[Array, "subject free"]:
        """Those of the best estimator, where `StudyModel.require_bound` allows."""
        raise NotImplementedError


class Simulator(Packer):
    """A model on a population, which can be both the analysis and, at a position, the truth."""

    @abstractmethod
    def simulate(self, key: Array, position: Array, follow: FollowUp) -> SimulatedData: ...

    def at(self, position: Any) -> DataGenerator:
        return _AtPosition(self, position)


class _AtPosition(DataGenerator):
    simulator: Simulator
    position: Float[Any, " free"]

    def draw(self, key: Array, follow: FollowUp) -> SimulatedData:
        return self.simulator.simulate(key, self.position, follow)


class VisitSchedule(NamedTuple):
    """Visits at times common to all, follow-up to `end`, and an exponential time of dropout."""

    visits: Float[Any, " visit"]
    end: float
    dropout_rate: float


class ExactInformation(NamedTuple):
    """Per subject: the information in the position, and the number of visits."""

    information: Float[Any, "free free"]
    visits: Float[Any, ""]


@dataclass(frozen=True)
class StudyModel:
    """A model on a study's population.

    Attributes:
        codes: The label that each code stands for.
        recorded: What the state column holds for each code.
        known: Whether first rows must be marked as known.
        measured: Whether visits give measurements rather than states.
    """

    parameters: Parameters
    simulator: Simulator
    codes: tuple[str, ...]
    recorded: tuple[Any, ...]
    known: bool
    measured: bool

    @property
    def state(self) -> str:
        """The name of the state column."""
        return "state"

    @property
    def has_likelihood(self) -> bool:
        return True

    @property
    def variance(self) -> str:
        """The default."""
        return "observed"

    def require_bound(self, dropout_rate: float) -> None:
        raise InputError(
            "The efficiency bound is for a gaussian TransitionGLM of order (q, 1), with no "
            "lag_transform and no dropout."
        )

    def start(self, truth: np.ndarray) -> np.ndarray:
        """Where a replicate's fit begins."""
        return truth

    def check(self, position: np.ndarray) -> None:
        """Refuse true values that cannot be simulated."""

    def nodes(self, position: np.ndarray, subjects: int) -> int:
        """The `nodes` for `Simulator.pack` that make a fit fastest."""
        return 0

    def exact(
        self, position: np.ndarray, weights: Float[np.ndarray, " profile"], table: VisitSchedule
    ) -> Callable[[np.ndarray, bool], Any] | None:
        """A function of as many visit times as `table` has, or None if it cannot be exact.

        It gives `ExactInformation`, and if its second argument is true the information's
        derivatives in the times as well.
        """
        return None
