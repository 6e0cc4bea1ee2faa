"""The distribution of a hidden model's states at entry."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm._errors import InputError
from jaxmsm.data import Formula
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_list, find_name
from jaxmsm.models.base._linear_predictor import Linear, columns_of, formula_arguments, formulas_for
from jaxmsm.models.base._parameters import ODDS_RATIO, ParameterBlock, ParameterKind
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure

INITIAL_ODDS = ParameterKind("initial odds", exponentiated=True, tested=False)


class BoundInitial(NamedTuple):
    """Its coefficients are each state's intercept and effects. Without any, the rest is None."""

    block: ParameterBlock
    linear: Linear | None = None
    features: Float[np.ndarray, "row feature"] | None = None


@dataclass(frozen=True)
class Initial:
    """The states in which subjects start, with their probabilities if those are known.

    Otherwise each state after the first has a formula for its logit against the first.
    """

    states: tuple[int, ...]
    probabilities: tuple[float, ...] | None
    formulas: tuple[Formula, ...] = ()

    @classmethod
    def of(cls, space: TransitionStructure, initial: Any, covariates: Any) -> "Initial":
        known = initial is None or isinstance(initial, Mapping)
        listed = [] if known else as_list(initial, "initial", "[1, 2]")
        if covariates and len(listed) < 2:
            raise InputError(
                "initial_covariates act on probabilities that are estimated. List two or more "
                "states in initial=, such as initial=[1, 2]."
            )
        if known:
            values = space.initial_probabilities(initial)
            return cls(tuple(np.flatnonzero(values).tolist()), tuple(values[values > 0].tolist()))
        states = tuple(space.find(state, "initial") for state in listed)
        if not states or len(set(states)) < len(states):
            raise InputError(f"initial must name one or more states, each once, not {initial!r}.")
        others, what = [space.states[state] for state in states[1:]], "initial_covariates"
        find = partial(find_name, known=others, what=what, noun="state after the first in initial=")
        formulas = formulas_for(len(others), covariates, find, what, '{2: "age"}')
        return cls(states, (1.0,) if len(states) == 1 else None, formulas)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of(self.formulas)

    def arguments(self, space: TransitionStructure) -> dict[str, Any]:
        names = [space.states[state] for state in self.states]
        if self.probabilities is None:
            return {
                "initial": names,
                "initial_covariates": formula_arguments(names[1:], self.formulas),
            }
        return {
            "initial": dict(zip(names, self.probabilities, strict=True)),
            "initial_covariates": {},
        }

    def allowed(self, space: TransitionStructure) -> Bool[np.ndarray, " state"]:
        return np.isin(np.arange(len(space.states)), self.states)

    def bind(self, space: TransitionStructure, guesses: list[Histories]) -> BoundInitial:
        """The `guesses` differ only in their states."""
        places, h = np.eye(len(space.states))[:, self.states], guesses[0]
        if self.probabilities is not None:
            return BoundInitial(ParameterBlock.constant(places @ np.log(self.probabilities)))
        counts = np.array([g.members[g.code[g.first]].sum(axis=0) @ places + 1 for g in guesses])
        linear, features = Linear.on_rows(self.formulas, h.panel, h.rows[h.entry])
        labels = [f"initial[{space.states[state]}]" for state in self.states[1:]]
        own = linear.block(labels, np.log(counts[:, 1:] / counts[:, :1]), INITIAL_ODDS, ODDS_RATIO)
        (state, column), width = linear.function().places, 1 + features.shape[1]
        spread = np.eye(len(places) * width)[:, np.array(self.states[1:])[state] * width + column]
        affine = Affine(*(spread @ part for part in own.to_coefficients))
        block = own._replace(to_coefficients=affine, starts=own.starts @ spread.T)
        if not self.columns:
            return BoundInitial(block)
        return BoundInitial(block, linear, features[h.entry.cumsum() - 1])
