"""States that are recorded with error."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.data import DEATH, Formula, Panel
from jaxmsm.kernels import Graph, barrier, choose, logarithm
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.base._linear_predictor import Linear, columns_of, formula_arguments, formulas_for
from jaxmsm.models.base._parameters import ODDS_RATIO, ParameterBlock, ParameterKind
from jaxmsm.models.base._rows import Missing, lacking_on, obstypes, recorded_codes
from jaxmsm.models.multistate.hidden._observation_model import (
    BoundObservation,
    ObservationModel,
    spread_rows,
)
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import (
    TransitionStructure,
    split_arrow,
)
from jaxmsm.models.multistate.likelihood._emission_model import ErrorFunction, ErrorModel

ERROR_ODDS = ParameterKind("odds of error", exponentiated=True, tested=False)
_START_ODDS = (0.08, 0.2, 0.02, 0.1)


@dataclass(frozen=True, init=False, repr=False)
class Misclassification(ObservationModel):
    """The ways in which a true state can be recorded as another, for a `Hidden` model.

    It does the work of msm's `ematrix`. An error that is estimated has a label such as
    `error[1->2]`, which is its log odds against a correct reading.

    Args:
        errors: A list of the errors to estimate, each written as "true->recorded", or a dict of
            their known probabilities. No error may involve a state in the model's `deaths`.
        covariates: One formula, or a dict of formulas by error, for those log odds. The covariates
            come from the row that is read.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 1, 2, 2], "t": [0, 1, 2, 0, 1], "state": [1, 2, 1, 1, 2]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="state")
        >>> markov = jm.Markov(["1->2"])
        >>> estimated = jm.Hidden(markov, jm.Misclassification(["1->2", "2->1"]))
        >>> jm.likelihood(estimated, panel).names
        ('1->2', 'error[1->2]', 'error[2->1]')
        >>> known = jm.Hidden(markov, jm.Misclassification({"1->2": 0.02, "2->1": 0.1}))
        >>> jm.likelihood(known, panel).names
        ('1->2',)
    """

    pairs: tuple[tuple[str, str], ...]
    probabilities: tuple[float, ...] | None
    formulas: tuple[Formula, ...]

    def __init__(
        self,
        errors: Iterable[str] | Mapping[str, float],
        *,
        covariates: str | Mapping[str, str] | None = None,
    ) -> None:
        known = isinstance(errors, Mapping)
        pairs = tuple(
            map(split_arrow, errors if known else as_list(errors, "errors", '["1->2", "2->1"]'))
        )
        if not pairs or len(set(pairs)) < len(pairs):
            raise InputError(
                f'Misclassification takes each error once, as in ["1->2", "2->1"], not {errors!r}.'
            )
        if known and covariates is not None:
            raise InputError(
                "Known probabilities take no covariates. List the errors to estimate them, and "
                "hold some of their parameters with fixed=."
            )
        vars(self).update(pairs=pairs, probabilities=_probabilities(errors) if known else None)
        example = '{"1->2": "sex"}'
        vars(self)["formulas"] = formulas_for(
            len(pairs), covariates, self._find, "covariates", example
        )

    @property
    def _names(self) -> list[str]:
        return ["->".join(pair) for pair in self.pairs]

    def _find(self, error: Any) -> int:
        if split_arrow(error) not in self.pairs:
            raise InputError(
                f"covariates names {error!r}, which is no error listed. "
                f"{choices(error, self._names)}"
            )
        return self.pairs.index(split_arrow(error))

    def arguments(self) -> dict[str, Any]:
        if self.probabilities is not None:
            return {"errors": dict(zip(self._names, self.probabilities, strict=True))}
        return {
            "errors": self._names,
            "covariates": formula_arguments(self._names, self.formulas) or None,
        }

    def check(self, space: TransitionStructure) -> None:
        self._graph(space)
        for pair in self.pairs:
            if set(pair) & set(space.deaths):
                raise InputError(
                    f"The error {'->'.join(pair)} involves a state in deaths, and exactly timed "
                    "deaths are read as they stand. Remove the error, or use a censored code for "
                    "a death of unknown cause."
                )

    def _graph(self, space: TransitionStructure) -> Graph:
        ends = (
            (space.find(a, "Misclassification"), space.find(b, "Misclassification"))
            for a, b in self.pairs
        )
        return Graph(len(space.states), tuple(ends))

    def _possible(self, space: TransitionStructure) -> Graph:
        return self._graph(space).only(np.array(self.probabilities or [1] * len(self.pairs)) > 0)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of(self.formulas)

    def sources(self, space: TransitionStructure) -> np.ndarray:
        return _sources(self._possible(space))

    def read(self, panel: Panel, space: TransitionStructure) -> tuple[Histories, Missing]:
        """Codes are the model's own for rows read as they stand, then the same for noisy rows.

        A third set is for readings that lack a covariate, and adds every state of an error.
        """
        errors = self._possible(space)
        recorded = recorded_codes(panel, space.codes)
        how = obstypes(panel, space.is_death_code[recorded] & (recorded >= 0))
        sources = space.members @ _sources(errors)
        noisy = (sources & ~errors.absorbing).any(axis=1)[recorded] & (recorded >= 0)
        noisy &= ~panel.row_known & ((how != DEATH) | (np.diff(panel.row_subject, prepend=-1) != 0))
        lacking = lacking_on(panel, self.columns, noisy)
        code = recorded + len(sources) * noisy
        for _, rows in lacking:
            code[rows] = recorded[rows] + 2 * len(sources)
        involved = space.members | (errors.adjacent | errors.adjacent.T).any(axis=0)
        rows, members = np.arange(panel.n_rows), np.vstack([space.members, sources, involved])
        return Histories(panel, space.graph, rows, code, members, how, noisy=noisy), lacking

    def bind(
        self,
        histories: Histories,
        space: TransitionStructure,
        noisy: np.ndarray,
        initial: np.ndarray,
    ) -> BoundObservation:
        h, recorded = histories, histories.code % len(space.codes)
        if self.probabilities is None and not noisy.any():
            raise InputError(
                "Every row's state is known, so no misclassification can be estimated. Check "
                "known=."
            )
        rows = noisy if noisy.any() else ~noisy
        linear, features = Linear.on_rows(self.formulas, h.panel, h.rows[rows])
        errors = self._graph(space)
        if self.probabilities is None:
            starts = np.log(np.outer(_START_ODDS, np.ones(len(self.pairs))))
            block = linear.block(
                [f"error[{name}]" for name in self._names], starts, ERROR_ODDS, ODDS_RATIO
            )
        else:
            correct = 1 - np.bincount(errors.sources, self.probabilities)[errors.sources]
            block = ParameterBlock.constant(
                np.log(np.maximum(self.probabilities / correct, _NEVER))
            )
        model = self._error_model(space, linear)
        inputs = np.hstack([space.members[recorded], spread_rows(features, rows)])
        guess = replace(h, code=np.where(h.blank, h.code, recorded))
        return BoundObservation(model.function, inputs, block, [guess], model)

    def error_model(self, space: TransitionStructure, saved: Any) -> ErrorModel:
        return self._error_model(space, Linear.restored(saved))

    def _error_model(self, space: TransitionStructure, linear: Linear) -> ErrorModel:
        function = _Misreadings(self._graph(space), linear.function(), self.sources(space))
        return ErrorModel(linear, function)


_NEVER = 1e-100  # stands for a known probability of 0, which `read` has already ruled out


def _probabilities(errors: Any) -> tuple[float, ...]:
    totals: dict[str, float] = {}
    for error, value in errors.items():
        state = split_arrow(error)[0]
        totals[state] = totals.get(state, 0.0) + finite_number(value, f"The probability of {error}")
        if value < 0 or totals[state] >= 1:
            raise InputError(
                f"The probability of {error} is {value}. None may be negative, and those of true "
                f"state {state} must sum to less than 1."
            )
    return tuple(map(float, errors.values()))


def _sources(errors: Graph) -> Bool[np.ndarray, "recorded state"]:
    return errors.adjacent.T | np.eye(errors.size, dtype=bool)


class _Misreadings(ErrorFunction):
    """Its inputs are the states that the recorded code stands for, then the features."""

    errors: Graph = eqx.field(static=True)
    logits: LinearMap
    sources: Bool[Any, "recorded state"]

    def inputs(self, members: Array, features: Array) -> Array:
        return jnp.vstack([members, features])

    def probabilities(self, coefficients: Array, features: Array) -> Array:
        def of(recorded: Array) -> Array:
            members = jnp.broadcast_to(recorded[:, None], (len(recorded), features.shape[1]))
            return jnp.exp(self.log_prob(coefficients, self.inputs(members, features)))

        return jax.vmap(of, out_axes=1)(jnp.eye(self.errors.size))

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, "state row"]:
        size = self.errors.size
        odds = jnp.unstack(jnp.exp(self.logits.compact(coefficients, inputs[size:])))
        inside, sums = list(jnp.unstack(inputs[:size])), [jnp.ones_like(odds[0])] * size
        for line, (true, recorded) in zip(odds, self.errors.edges, strict=True):
            inside[true], sums[true] = inside[true] + line * inputs[recorded], sums[true] + line
        return logarithm(barrier(jnp.stack(inside))) - jnp.log(jnp.stack(sums))

    def sample(
        self, key: Array, coefficients: Array, state: Array, inputs: Array
    ) -> tuple[Array, Array]:
        errors = self.errors
        odds = jnp.exp(self.logits(coefficients, inputs[errors.size :]))
        odds = jnp.where(errors.sources[:, None] == state[None], odds, 0.0)
        error = choose(key, jnp.pad(odds, ((1, 0), (0, 0)), constant_values=1.0)) - 1
        recorded = jnp.where(error < 0, state, jnp.asarray(errors.targets)[error])
        return recorded, jnp.zeros(state.shape)

    def observe(
        self, inside: Array, code: Array, value: Array, inputs: Array
    ) -> tuple[Array, Array, Array]:
        allowed = (self.sources[:, :, None] & inside[:, None]).any(axis=0)
        return allowed, jnp.ones(code.shape, bool), inputs.at[: len(inside)].set(inside)
