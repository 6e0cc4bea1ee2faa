"""What a model family provides for the design and simulation of a study."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping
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
from jaxmsm.kernels import ColumnRange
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
        estimates: That other model's values, as fitted to those data.
        advancing: The slopes of the covariates that grow with time in the true model.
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
    estimates: Mapping[str, float] | None = None
    advancing: Mapping[str, float] | None = None

    def require_constant_covariates(self) -> None:
        for name in self.processes:
            raise InputError(
                f"The population gives {name} as a function, which only a TransitionGLM takes. "
                "Give its distribution, or a DataFrame of rows."
            )

    def panel(self, time: str = "<time>") -> Panel:
        """Each profile as a subject seen at time 0 and at the horizon, so that formulas apply."""
        count = len(self.profiles)
        frame = self.profiles.take(np.arange(count).repeat(2)).reset_index(drop=True)
        frame["<subject>"], frame[time] = np.arange(count).repeat(2), [0.0, self.horizon] * count
        return _Profiles(frame, subject="<subject>", time=time, state=time)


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

    def admit(self, formula: Formula, given: Collection[str] = ()) -> None:
        super().admit(formula, given)
        for call in formula.adaptive:
            raise InputError(
                f"{call} would mean something else in each simulated data set. Write its constants "
                "out: I((age - 60) / 10), or a spline with knots=, lower_bound= and upper_bound=."
            )


class FollowUp(NamedTuple):
    """When each subject would be seen if alive: visits in order (inf for none), then the exit.

    `part` is set if these are a block of a data set's subjects. Those past its end exit at time 0.
    """

    profile: Int[Array, " subject"]
    visits: Float[Array, "visit subject"]
    exit: Float[Array, " subject"]
    part: ColumnRange | None = None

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


class Blocks(NamedTuple):
    """A simulated data set whose size may be traced, as `count` blocks of equal shape.

    Only the first `visits` slots for visits can hold a row.
    """

    draw: Callable[[Any], SimulatedData]
    count: Any
    subjects: Any
    visits: Any

    @classmethod
    def whole(cls, records: SimulatedData) -> "Blocks":
        return cls(lambda _index: records, 1, len(records.profile), len(records.seen) - 2)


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

    def pack_blocks(self, data: Blocks, nodes: int) -> PackedObjective:
        """Needed only by a packer that asks for a padded `Packing`."""
        return self.pack(data.draw(0), nodes)

    def efficient_scores(
        self, records: SimulatedData, position: Array
    ) -> Float[Array, "subject free"]:
        """Those of the best estimator, where `StudyModel.require_bound` allows."""
        raise NotImplementedError


class Packing(eqx.Module):
    """A way to turn a study's data sets into objectives.

    Attributes:
        width: The subjects that are drawn together.
        visits: If set, a subject's visits are padded to so many, and subjects to blocks of `width`.
            The sizes of the data set are then no part of the program.
    """

    packer: Packer
    nodes: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    visits: int | None = eqx.field(static=True, default=None)


class Demands(NamedTuple):
    """Of a run of replicates.

    Attributes:
        visits: The most that a subject can have.
        may_pad: Whether the data may be padded.
        in_blocks: Whether they may also be drawn in several blocks.
        by_subject: Whether the objective must tell the subjects apart.
    """

    subjects: int
    visits: int
    may_pad: bool
    in_blocks: bool
    by_subject: bool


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
    def advancing(self) -> Mapping[str, float]:
        """The slopes of the covariates that grow with time from their values in the population."""
        return {}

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

    @property
    def draws_padded(self) -> bool:
        """Whether its simulator heeds a `FollowUp.part` that begins with the first subject."""
        return False

    @property
    def draws_in_blocks(self) -> bool:
        """Whether it heeds any."""
        return False

    def packings(self, position: np.ndarray, demands: Demands) -> list[Packing]:
        """The first serves every replicate, and each later one those still too far out."""
        nodes = 0 if demands.by_subject else self.nodes(position, demands.subjects)
        return [Packing(self.simulator, k, demands.subjects) for k in dict.fromkeys([nodes, 0])]

    def exact(
        self, position: np.ndarray, weights: Float[np.ndarray, " profile"], table: VisitSchedule
    ) -> Callable[[np.ndarray, bool], Any] | None:
        """A function of as many visit times as `table` has, or None if it cannot be exact.

        It gives `ExactInformation`, and if its second argument is true the information's
        derivatives in the times as well.
        """
        return None
