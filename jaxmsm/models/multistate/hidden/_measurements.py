"""Hidden states that show through a measurement, with an emission for each state."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError, listing
from jaxmsm.data import Panel, distinct, label_text
from jaxmsm.models.base._parameters import ParameterBlock
from jaxmsm.models.base._rows import Missing, lacking_on, obstypes
from jaxmsm.models.multistate._start_proposals import StateEmission
from jaxmsm.models.multistate.hidden._emissions import Emission, Exactly, Measured
from jaxmsm.models.multistate.hidden._guesses import guessed_states
from jaxmsm.models.multistate.hidden._observation_model import (
    BoundObservation,
    ObservationModel,
    spread_rows,
)
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._emission_model import JoinedEmissions


@dataclass(frozen=True, repr=False)
class Measurements(ObservationModel):
    """`outcome` names the column, where a visit has several."""

    emissions: tuple[tuple[str, Emission], ...]
    outcome: str | None = None

    @classmethod
    def of(cls, emissions: Any) -> "Measurements":
        for state, emission in emissions.items():
            if not isinstance(emission, Emission) or getattr(emission, "numbers", None):
                raise InputError(
                    f"State {state} has {emission!r}, which is no emission. Use jm.Normal(), "
                    "jm.Poisson(), jm.Bernoulli(), another family such as jm.Gamma(), "
                    "jm.Exactly(value), or jm.Density(function, params) for your own."
                )
        return cls(tuple((label_text(state), emission) for state, emission in emissions.items()))

    def arguments(self) -> dict[str, Any]:
        return dict(self.emissions)

    def as_argument(self) -> Any:
        return self.arguments()

    def check(self, space: TransitionStructure) -> None:
        named = [space.states[space.find(state, "emissions")] for state, _ in self.emissions]
        if sorted(named) != sorted(space.states):
            raise InputError(
                f"Give each of the states {listing(space.states)} one emission, not "
                f"{listing(named)}."
            )
        for state in space.deaths:
            if not isinstance(dict(self.emissions)[state], Exactly):
                raise InputError(
                    f"State {state} is in deaths, so a value must mark it. Give it "
                    "jm.Exactly(value)."
                )

    def _in_order(self, space: TransitionStructure) -> list[Emission]:
        return [dict(self.emissions)[state] for state in space.states]

    def exact(self, space: TransitionStructure) -> Bool[np.ndarray, " state"]:
        """The states that a value of their own marks."""
        return np.array([isinstance(emission, Exactly) for emission in self._in_order(space)])

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, own in self.emissions for name in own.columns))

    def recorded(self) -> dict[str, Any]:
        return {state: e.value for state, e in self.emissions if isinstance(e, Exactly)}

    def read(self, panel: Panel, space: TransitionStructure) -> tuple[Histories, Missing]:
        """A censored code, or the value on a `known` row, is a state and no measurement."""
        emissions, recorded = self._in_order(space), panel.state_codes()[0]
        inputs = [label_text(e.value) for e in emissions if isinstance(e, Exactly)]
        texts, present = panel.states_as([*dict.fromkeys([*space.codes, *inputs])]), recorded >= 0
        values = np.full(len(texts), np.nan)
        values[recorded[present]] = panel.state_values[present]
        allowed = np.column_stack([emission.allows(values, texts) for emission in emissions])
        dead = allowed & space.is_death
        allowed = np.where(dead.any(axis=1, keepdims=True), dead, allowed)
        codes = {code: number for number, code in enumerate(space.codes)}
        as_code = np.array([codes.get(text, -1) for text in texts])[recorded]
        named = present & (
            (as_code >= len(space.states)) | (panel.row_known & ~dead.any(axis=1)[recorded])
        )
        panel.refuse(
            named & (as_code < 0), panel.state, "A known row must hold a state, not a measurement."
        )
        sets = np.where(named[:, None], space.members[as_code], allowed[recorded])
        panel.refuse(
            present & ~sets.any(axis=1), panel.state, "No state's emission can produce that value."
        )
        how = obstypes(panel, present & ~(sets @ ~space.is_death))
        noisy, measured = present & ~named, _measured_states(emissions, allowed)
        lacking: Missing = []
        for state, own in enumerate(emissions):
            could_be = sets[:, state] if panel.drops_incomplete_rows else sets @ measured
            lacking += lacking_on(panel, own.columns, noisy & could_be)
        for _, rows in lacking:
            sets[rows] = measured
        code = distinct(sets.T)
        rows, members = np.arange(panel.n_rows), sets[np.unique(code, return_index=True)[1]]
        code = np.where(present, code, -1)
        return Histories(panel, space.graph, rows, code, members, how, noisy=noisy), lacking

    def bind(
        self,
        histories: Histories,
        space: TransitionStructure,
        noisy: np.ndarray,
        initial: np.ndarray,
    ) -> BoundObservation:
        h, exact, guesses = histories, self.exact(space), [histories]
        if h.spread is None:
            measured = noisy & ~(h.members @ exact)[h.code]
            guesses = guessed_states(h, h.panel.state_values[h.rows], measured, exact, initial)
        return self.bind_guessed(h, space, noisy, guesses)

    def bind_guessed(
        self, h: Histories, space: TransitionStructure, noisy: np.ndarray, guesses: list[Histories]
    ) -> BoundObservation:
        """With a start for each of the `guesses`. In a study, a 1 stands for each measurement."""
        allowed, exact = h.members[h.code] & noisy[:, None], self.exact(space)
        values = h.panel.state_values[h.rows] if h.spread is None else np.ones(len(h.rows))
        parts, estimated = [], []
        for index, (state, emission) in enumerate(
            zip(space.states, self._in_order(space), strict=True)
        ):
            name = state if self.outcome is None else f"{state},{self.outcome}"
            rows = allowed[:, index] | (exact[index] & ~allowed[:, index].any())
            if not rows.any():
                raise InputError(
                    f"No recorded value{f' of {self.outcome}' * bool(self.outcome)} can come from "
                    f"the emission of state {state}. Change its family."
                )
            own = (rows & (guess.code == index) for guess in guesses)
            groups = [values[mine if mine.any() else rows] for mine in own]
            spread = h.spread or values[rows].std()
            planned = h.spread is not None
            part = emission.bind(
                Measured(name, h.panel, h.rows[rows], values[rows], groups, spread, planned)
            )
            parts.append(part._replace(inputs=spread_rows(part.inputs, rows)))
            if labels := part.block.labels:
                family = (type(emission), *(x.replace(f"[{name}]", "", 1) for x in labels))
                estimated.append(
                    StateEmission(state, emission, family, labels, values[rows], self.outcome)
                )
        functions, inputs, blocks = zip(*parts, strict=True)
        sizes = tuple((part.block.size, part.inputs.shape[1]) for part in parts)
        function, block = _Densities(functions, sizes, space.is_death), ParameterBlock.join(*blocks)
        return BoundObservation(function, np.hstack(inputs), block, guesses, None, tuple(estimated))


def _measured_states(
    emissions: list[Emission], allowed: Bool[np.ndarray, "value state"]
) -> Bool[np.ndarray, " state"]:
    """Those with a distribution, and those whose own value such a one could have produced."""
    free = np.array([not isinstance(emission, Exactly) for emission in emissions])
    return free | allowed[allowed @ free].any(axis=0)


class _Densities(JoinedEmissions):
    """A `StateDensity` for each state."""

    dead: Bool[Any, " state"]

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, "state row"]:
        parts = self.parts(coefficients, inputs)
        return jnp.stack([function.log_prob(*own) for function, *own in parts])

    @property
    def draws_by_row(self) -> bool:
        return all(function.draws_by_row for function in self.functions)

    def sample(
        self, key: Array, coefficients: Array, state: Array, inputs: Array
    ) -> tuple[Array, Array]:
        """A state marked by text keeps its code."""
        parts = self.parts(coefficients, inputs)
        drawn = jnp.stack([function.sample(key, *own) for function, *own in parts])
        value = jnp.take_along_axis(drawn, state[None], axis=0)[0]
        return jnp.where(jnp.isnan(value), state, -1), jnp.nan_to_num(value)

    def observe(
        self, inside: Array, code: Array, value: Array, inputs: Array
    ) -> tuple[Array, Array, Array]:
        allowed = jnp.stack([function.support(value) for function in self.functions])
        allowed &= ~self.dead[:, None]
        own = (part for *_, part in self.parts(value, inputs))
        filled = [
            part.at[:1].set(jnp.where(fits, value, 1.0)[None][: len(part)])
            for part, fits in zip(own, allowed, strict=True)
        ]
        return allowed, code < 0, jnp.concatenate(filled)
