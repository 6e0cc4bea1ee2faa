"""What a hidden model needs of the way its states are observed."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.data import DEATH, Panel
from jaxmsm.models.base._model import Specification
from jaxmsm.models.base._parameters import ParameterBlock
from jaxmsm.models.base._rows import Missing, obstypes, recorded_codes
from jaxmsm.models.multistate._start_proposals import StateEmission
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._emission_model import EmissionFunction, ErrorModel


class BoundObservation(NamedTuple):
    """`guesses` are the histories with a best guess at each row's state, one for each start."""

    function: EmissionFunction
    inputs: Float[np.ndarray, "row input"]
    block: ParameterBlock
    guesses: list[Histories]
    errors: ErrorModel | None = None
    emissions: tuple[StateEmission, ...] = ()


class ObservationModel(Specification):
    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The covariates that the emissions read."""

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The columns that it reads, if it names them."""
        return ()

    @abstractmethod
    def check(self, space: TransitionStructure) -> None:
        """Refuse a model whose states do not fit."""

    @abstractmethod
    def read(self, panel: Panel, space: TransitionStructure) -> tuple[Histories, Missing]:
        """What every row says of the true state, and the rows whose reading lacks a covariate.

        A blank has the code -1. That of a reading which lacks one says what is known without it.
        """

    @abstractmethod
    def bind(
        self,
        histories: Histories,
        space: TransitionStructure,
        noisy: np.ndarray,
        initial: np.ndarray,
    ) -> BoundObservation:
        """`noisy` marks the rows with a density, and `initial` the states in which they begin."""

    def sources(self, space: TransitionStructure) -> Bool[np.ndarray, "recorded state"] | None:
        """The true states behind each recorded one, if readings can be enumerated."""
        return None

    def recorded(self) -> dict[str, Any]:
        """What the state column holds for those states that do not hold their own label."""
        return {}

    def error_model(self, space: TransitionStructure, saved: Any) -> ErrorModel | None:
        return None

    def as_argument(self) -> Any:
        """As it is passed to `Hidden`."""
        return self


def with_true_states(h: Histories, space: TransitionStructure) -> Histories:
    """From `ObservationModel.read`, with each row held to any true state that the panel gives it.

    The codes that are added repeat the old ones, for each true state in turn.
    """
    panel = h.panel
    if panel.true_state is None:
        return h
    true, size = recorded_codes(panel.of_outcome(panel.true_state), space.codes), len(h.members)
    members = np.vstack([h.members, *(h.members & line for line in space.members), space.members])
    both = np.where(h.code < 0, size * (1 + len(space.codes)) + true, h.code + size * (1 + true))
    code = np.where(true < 0, h.code, both)
    remedy = "That state cannot give what the row records. Correct it, or leave the rest blank."
    panel.refuse((code >= 0) & ~members[code].any(axis=1), panel.true_state, remedy)
    dead = (true >= 0) & space.is_death_code[true]
    how = obstypes(panel, dead | (h.obstype == DEATH))
    return replace(h, code=code, members=members, obstype=how)


def spread_rows(values: np.ndarray, rows: Bool[np.ndarray, " row"]) -> np.ndarray:
    """The values on the marked rows, and the first of them on the others, where none is needed."""
    return values[np.where(rows, np.cumsum(rows) - 1, 0)]
