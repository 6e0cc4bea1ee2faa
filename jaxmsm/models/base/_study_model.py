"""What a model family provides for the design and simulation of a study."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.inference import Objective
from jaxmsm.kernels import ColumnRange
from jaxmsm.models.base._capabilities import Predictor
from jaxmsm.models.base._parameters import Parameters


class ByState(NamedTuple):
    """The parts of a protocol that depend on a subject's state. Any may be absent.

    Attributes:
        attendance: The probability that a visit takes place, by the true state.
        dropout_rate: The rate at which subjects are lost, by the true state.
        gap: The time until the next visit, by the state last recorded.
    """

    attendance: Float[Any, " state"] | None = None
    dropout_rate: Float[Any, " state"] | None = None
    gap: Float[Any, " state"] | None = None


class FollowUp(NamedTuple):
    """When each subject would be seen if alive: visits in order (inf for none), then the exit.

    Times count from each subject's entry. Where `by_state` gives the gaps, `visits` holds only what
    is added to each gap. `part` is set if these are a block of a data set's subjects. Those past
    its end exit at time 0.
    """

    profile: Int[Any, " subject"]
    visits: Float[Any, "visit subject"]
    exit: Float[Any, " subject"]
    part: ColumnRange | None = None
    by_state: ByState = ByState()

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
    value: Float[Array, "slot subject *outcome"]
    seen: Bool[Array, "slot subject"]
    columns: dict[str, Float[Array, "slot subject"]]


class SimulatedPaths(NamedTuple):
    """The true states at entry and after each jump, of which the first `length` are filled.

    A `length` above the room that there is says that more is needed. `columns` has the covariates
    that are drawn at entry and at each of the `visits`.
    """

    profile: Int[Array, " subject"]
    time: Float[Array, "row subject"]
    state: Int[Array, "row subject"]
    length: Int[Array, " subject"]
    end: Float[Array, " subject"]
    visits: Float[Array, "visit subject"]
    columns: dict[str, Float[Array, "slot subject"]]


class StudyStates(NamedTuple):
    """The states of a model in continuous time, with those never left and those timed exactly."""

    names: tuple[str, ...]
    absorbing: Bool[np.ndarray, " state"]
    dead: Bool[np.ndarray, " state"]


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
    then left. `cluster` numbers the subjects' groups, if they share random effects.
    """

    objective: Objective
    subjects: int
    pooling_correction: Callable[[Array], tuple[Any, Any]] = lambda _position: (0.0, 0.0)
    cluster: Int[Any, " subject"] | None = None


class DataGenerator(eqx.Module):
    """A truth, as a pure function. It need not be a model that can be fitted."""

    @abstractmethod
    def draw(self, key: Array, follow: FollowUp) -> SimulatedData: ...

    def paths(self, key: Array, follow: FollowUp, room: int) -> SimulatedPaths:
        """The paths behind those data. Only a model that has `StudyModel.states` needs it."""
        raise NotImplementedError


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

    def paths(self, key: Array, position: Array, follow: FollowUp, room: int) -> SimulatedPaths:
        raise NotImplementedError

    def at(self, position: Any) -> DataGenerator:
        return _AtPosition(self, position)


class _AtPosition(DataGenerator):
    simulator: Simulator
    position: Float[Any, " free"]

    def draw(self, key: Array, follow: FollowUp) -> SimulatedData:
        return self.simulator.simulate(key, self.position, follow)

    def paths(self, key: Array, follow: FollowUp, room: int) -> SimulatedPaths:
        return self.simulator.paths(key, self.position, follow, room)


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
        outcomes: The names along the last axis of the values, if a visit has several.
        advancing: The slopes of the covariates that grow from their values in the population.
        process_means: The means of the covariates that are drawn at each visit, for predictions.
    """

    parameters: Parameters
    simulator: Simulator
    codes: tuple[str, ...]
    recorded: tuple[Any, ...]
    known: bool
    measured: bool
    outcomes: tuple[str, ...] = field(default=(), kw_only=True)
    advancing: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    process_means: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    @property
    def state(self) -> str:
        """The name of the state column."""
        return "state"

    @property
    def grouped(self) -> bool:
        """Whether subjects share random effects."""
        return False

    @property
    def states(self) -> StudyStates | None:
        """None for a model that does not move between states in continuous time."""
        return None

    def predictor(self, position: np.ndarray) -> Predictor:
        """For predictions at positions near this one."""
        return Predictor()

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

    def divergence(
        self, position: np.ndarray, weights: Float[np.ndarray, " profile"], table: VisitSchedule
    ) -> Callable[[np.ndarray, np.ndarray, bool], tuple[Any, Any]] | None:
        """The Kullback-Leibler divergence of one subject's data, or None if it cannot be exact.

        It is a function of the visit times and of another position, and gives its gradient too:
        in the times if its third argument is true, and else in that position.
        """
        return None
