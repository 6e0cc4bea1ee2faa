"""Several measurements at a visit, which are independent given the state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError, listing
from jaxmsm.data import DEATH, Panel, distinct, first_of_each, label_text
from jaxmsm.kernels import split
from jaxmsm.models.base._parameters import ParameterBlock
from jaxmsm.models.base._rows import Missing, obstypes
from jaxmsm.models.multistate.hidden._emissions import Exactly
from jaxmsm.models.multistate.hidden._guesses import guessed_states
from jaxmsm.models.multistate.hidden._measurements import Measurements
from jaxmsm.models.multistate.hidden._observation_model import BoundObservation, ObservationModel
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._emission_model import JoinedEmissions


class _Unmeasured(Exactly):
    """For a state in which an outcome is always blank."""

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return np.zeros(len(values), bool)


@dataclass(frozen=True, repr=False)
class Outcomes(ObservationModel):
    """`given` has each state's emissions by outcome, or one `Exactly` that serves them all."""

    given: tuple[tuple[str, Any], ...]
    parts: tuple[Measurements, ...]

    @classmethod
    def of(cls, emissions: Mapping[Any, Any], space: TransitionStructure) -> "Outcomes":
        given = {label_text(state): own for state, own in emissions.items()}
        for state, own in given.items():
            if not isinstance(own, Mapping | Exactly):
                raise InputError(
                    f"State {state} has {own!r}. With several outcomes, give each state a dict of "
                    "emissions by outcome, or jm.Exactly(value)."
                )
        names = dict.fromkeys(x for own in given.values() if isinstance(own, Mapping) for x in own)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError('Name each outcome by its column, as in {1: {"fev": jm.Normal()}}.')
        ends = np.array(space.states)[space.graph.absorbing].tolist()
        every: dict[str, Any] = {state: {} for state in ends} | given
        for state, own in every.items():
            if isinstance(own, Mapping) and state not in ends and len(own) < len(names):
                raise InputError(
                    f"State {state} has no emission for {listing(names.keys() - own.keys())}. Only "
                    "a state that is never left may lack one."
                )

        def of_outcome(name: str) -> Measurements:
            found = {
                state: own.get(name, _Unmeasured(None)) if isinstance(own, Mapping) else own
                for state, own in every.items()
            }
            return replace(Measurements.of(found), outcome=name)

        frozen = ((k, tuple(x.items()) if isinstance(x, Mapping) else x) for k, x in given.items())
        return cls(tuple(frozen), tuple(map(of_outcome, names)))

    def arguments(self) -> dict[str, Any]:
        return {state: dict(own) if isinstance(own, tuple) else own for state, own in self.given}

    def as_argument(self) -> Any:
        return self.arguments()

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(str(part.outcome) for part in self.parts)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.columns))

    def check(self, space: TransitionStructure) -> None:
        for part in self.parts:
            part.check(space)

    def _each(self, panel: Panel, space: TransitionStructure) -> list[tuple[Histories, Missing]]:
        return [part.read(panel.of_outcome(part.outcome), space) for part in self.parts]

    def read(self, panel: Panel, space: TransitionStructure) -> tuple[Histories, Missing]:
        """A row is blank only if all its outcomes are."""
        each, lacking = zip(*self._each(panel, space), strict=True)
        present = np.array([h.code >= 0 for h in each])
        allowed = np.array([h.members[h.code] for h in each]) | ~present[:, :, None]
        sets, unread = allowed.all(axis=0), [pair for own in lacking for pair in own]
        for row in np.flatnonzero(~sets.any(axis=1))[:1]:
            raise InputError(
                f"{panel.where(row)}: no state can give all of these {listing(self.outcomes)}: "
                f"{panel.state_codes()[1][panel.state_codes()[0][row]]}. Where one marks a state, "
                "as for a death, leave the others blank."
            )
        for own, pairs in zip(allowed, lacking, strict=True):
            for _, rows in pairs:
                sets[rows] = own[rows]
        dead = np.any([h.obstype == DEATH for h in each], axis=0)
        code, noisy = distinct(sets.T), np.any([h.noisy for h in each], axis=0)
        members, code = sets[first_of_each(code)], np.where(present.any(axis=0), code, -1)
        rows, how = np.arange(panel.n_rows), obstypes(panel, dead)
        return Histories(panel, space.graph, rows, code, members, how, noisy=noisy), unread

    def bind(
        self,
        histories: Histories,
        space: TransitionStructure,
        noisy: np.ndarray,
        initial: np.ndarray,
    ) -> BoundObservation:
        h, guesses = histories, [histories]
        views, masks = [h] * len(self.parts), [noisy] * len(self.parts)
        if h.spread is None:
            each = [own for own, _ in self._each(h.panel, space)]
            views = [replace(h, panel=own.panel) for own in each]
            masks = [noisy & own.has_density[h.rows] for own in each]
            exact = np.array([part.exact(space) for part in self.parts])
            measured = np.array(masks) & ~(exact @ h.members[h.code].T)
            values = np.array([own.panel.state_values[h.rows] for own in each])
            summary = _first_component(values, measured)
            guesses = guessed_states(h, summary, measured.any(axis=0), exact.min(axis=0), initial)
        bound = [
            part.bind_guessed(view, space, mask, guesses)
            for part, view, mask in zip(self.parts, views, masks, strict=True)
        ]
        sizes = tuple((own.block.size, 1 + own.inputs.shape[1]) for own in bound)
        return BoundObservation(
            _Product(tuple(own.function for own in bound), sizes),
            np.column_stack(
                [x for mask, own in zip(masks, bound, strict=True) for x in (mask, own.inputs)]
            ),
            ParameterBlock.join(*(own.block for own in bound)),
            guesses,
            emissions=tuple(emission for own in bound for emission in own.emissions),
        )


def _first_component(
    values: Float[np.ndarray, "outcome row"], measured: Bool[np.ndarray, "outcome row"]
) -> Float[np.ndarray, " row"]:
    """That of the outcomes' ranks, by which rows are put in states to start from."""
    scores = np.zeros(values.shape)
    for line, own, rows in zip(scores, values, measured, strict=True):
        ordered = np.sort(own[rows])
        ranks = sum(np.searchsorted(ordered, own[rows], side) for side in ("left", "right"))
        line[rows] = np.divide(ranks, max(len(ordered), 1)) - 1
    axis = np.linalg.eigh(scores @ scores.T)[1][:, -1]
    return np.sign(axis[np.abs(axis).argmax()]) * axis @ scores


class _Product(JoinedEmissions):
    """The first of each outcome's inputs says whether the row has it. Values are by outcome."""

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, "state row"]:
        each = (
            jnp.where(rows[:1] > 0, function.log_prob(own, rows[1:]), 0.0)
            for function, own, rows in self.parts(coefficients, inputs)
        )
        return jnp.stack([*each]).sum(axis=0)

    @property
    def draws_by_row(self) -> bool:
        return False

    def sample(
        self, key: Array, coefficients: Array, state: Array, inputs: Array
    ) -> tuple[Array, Array]:
        """A state that any outcome shows keeps its code."""
        pairs = zip(split(key, len(self.functions)), self.parts(coefficients, inputs), strict=True)
        drawn = [function.sample(one, own, state, rows[1:]) for one, (function, own, rows) in pairs]
        codes, values = map(jnp.stack, zip(*drawn, strict=True))
        return codes.max(axis=0), values

    def observe(
        self, inside: Array, code: Array, value: Array, inputs: Array
    ) -> tuple[Array, Array, Array]:
        allowed, filled = jnp.ones_like(inside), list[Array]()
        for own, (function, _, rows) in zip(value, self.parts(value, inputs), strict=True):
            fits, _, read = function.observe(inside, code, own, rows[1:])
            allowed, filled = allowed & fits, [*filled, rows[:1], read]
        return allowed, code < 0, jnp.concatenate(filled)
