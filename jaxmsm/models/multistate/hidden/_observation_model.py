"""What a hidden model needs of the way its states are observed."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.data import Panel
from jaxmsm.models.base._model import Specification
from jaxmsm.models.base._parameters import ParameterBlock
from jaxmsm.models.base._rows import Missing
from jaxmsm.models.multistate._restarts import StateEmission
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.prediction._predictor import ErrorModel


class ObservedStates(NamedTuple):
    """What each row of a panel says of the true state, whatever the parameters.

    Attributes:
        code: Its line of `members`, the states that it allows; -1 if nothing was recorded.
        noisy: Whether the parameters weigh those states. Otherwise each has weight 1.
        lacking: The noisy rows that lack a covariate. Their code says what is known without it.
    """

    code: Int[np.ndarray, " row"]
    members: Bool[np.ndarray, "code state"]
    noisy: Bool[np.ndarray, " row"]
    obstype: Int[np.ndarray, " row"]
    lacking: Missing


class BoundObservation(NamedTuple):
    """`function` is a pytree that maps the block's coefficients and the marks to log densities.

    `guesses` are the histories with a best guess at each row's state, one for each start.
    """

    function: Callable[[Array, Float[Array, "mark row"]], Float[Array, "state row"]]
    inputs: Float[np.ndarray, "row mark"]
    block: ParameterBlock
    guesses: list[Histories]
    errors: ErrorModel | None = None
    emissions: tuple[StateEmission, ...] = ()


class DraftObservation(NamedTuple):
    """An observation before there are data, with the last two fields of `Draft`.

    Its function also has `record(key, coefficients, state, marks)`, which draws a code and a value
    for each row, and `read(inside, code, value, marks)`, which gives the states that those allow,
    whether they are noisy, and their marks.
    """

    function: Any
    inputs: Float[np.ndarray, "row mark"]
    block: ParameterBlock
    sources: Bool[np.ndarray, "recorded state"] | None
    recorded: dict[str, Any]


class ObservationModel(Specification):
    @abstractmethod
    def check(self, space: TransitionStructure) -> None:
        """Refuse a model whose states do not fit."""

    @abstractmethod
    def read(self, panel: Panel, space: TransitionStructure) -> ObservedStates: ...

    @abstractmethod
    def bind(
        self,
        histories: Histories,
        space: TransitionStructure,
        noisy: np.ndarray,
        initial: np.ndarray,
    ) -> BoundObservation:
        """`noisy` is by row of the histories; `initial` marks the states they can begin in."""

    @abstractmethod
    def draft(
        self, histories: Histories, space: TransitionStructure, spread: float
    ) -> DraftObservation:
        """For histories that say nothing; `spread` is the scale of a measurement."""

    def error_model(self, space: TransitionStructure, saved: Any) -> ErrorModel | None:
        return None

    def as_argument(self) -> Any:
        """As it is passed to `Hidden`."""
        return self


def spread_rows(values: np.ndarray, rows: Bool[np.ndarray, " row"]) -> np.ndarray:
    """The values on the marked rows, and the first of them on the others, where none is needed."""
    return values[np.where(rows, np.cumsum(rows) - 1, 0)]
