"""Rates from a user's own JAX function."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, counted, finite_number
from jaxmsm.batch import compiled
from jaxmsm.data import PANEL
from jaxmsm.inference import with_jacobian
from jaxmsm.kernels import logarithm
from jaxmsm.models.base._parameters import Constraints
from jaxmsm.models.base._rows import complete_rows
from jaxmsm.models.base._traced_function import TracedFunction
from jaxmsm.models.base._user_functions import (
    Params,
    StaticById,
    Tree,
    column_names,
    numeric_columns,
    traced,
    user_function,
)
from jaxmsm.models.multistate._model import IntensityModel
from jaxmsm.models.multistate._parts import BoundRates, RateSegments
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import (
    TransitionStructure,
    split_arrow,
)
from jaxmsm.models.multistate.likelihood._intensity import LogRates, RateFunction
from jaxmsm.models.multistate.likelihood._runs import DistinctRows
from jaxmsm.models.multistate.rates._dependence import dependent
from jaxmsm.models.multistate.rates._magnus import (
    OTHER_RATES,
    MagnusIntensity,
    half_step_rates,
    split_on_grid,
)

_DEFAULT_STEPS = 32  # over the whole range of times in the data
_PROBES = 512  # steps at which the parameters' scales are measured
_MOST_SCALED = 50  # a larger model, such as a network, keeps its own scales


@dataclass(frozen=True, init=False, repr=False)
class Custom(IntensityModel):
    """A multistate model whose rates come from a function of your own.

    It can be used wherever a `Markov` can. JAX differentiates the function, so write it with
    `jax.numpy`, without side effects, and with `jnp.where` in place of `if`. Rates that a formula
    can express are much quicker to fit with `Markov`.

    Args:
        transitions: The transitions allowed, such as `["well->ill", "ill->dead"]`.
        rates: A function `rates(params, x, t)` that gives one rate for each transition, as a list
            or array in their order or as a dict. `x` maps each of `columns` to its value on the
            interval's earlier row, and `t` is the time.
        params: The starting values, as a dict of numbers and arrays or any other nested container
            (a JAX pytree). They are fitted without bounds, under labels such as `slope` and
            `weights[0,1]`.
        columns: The numeric columns of the panel that `rates` needs.
        deaths: The absorbing states whose time of entry is exact.
        censored: Codes in the state column that stand for sets of states, as in `{99: [1, 2]}`.
        step: The longest step of integration, if the rates use `t`. By default it is a 32nd of the
            range of times in the data.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        >>> import jaxmsm as jm
        >>> import jax.numpy as jnp
        >>> def gompertz(params, x, t):
        ...     return [jnp.exp(params["level"] + params["slope"] * t)]
        >>> model = jm.Custom(["1->2"], gompertz, {"level": -1.0, "slope": 0.0})
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 2], "state": [1, 1, 1, 2]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="state")
        >>> jm.likelihood(model, panel).names
        ('level', 'slope')
    """

    space: TransitionStructure
    function: "_UserRates"
    start: Params
    step: float | None
    constraints: Constraints
    fineness: int = 1

    def __init__(
        self,
        transitions: Iterable[str],
        rates: Callable[..., Any],
        params: Any,
        *,
        columns: Iterable[str] | None = None,
        deaths: Iterable[Any] | None = None,
        censored: Mapping[Any, Iterable[Any]] | None = None,
        step: float | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        space, start = TransitionStructure.of(transitions, deaths, censored), Params.of(params)
        if step is not None and finite_number(step, "step") <= 0:
            raise InputError(f"step must be a length of time above 0, not {step!r}.")
        user = user_function(rates, "rates", "(params, x, t)")
        function = _UserRates(user, start.tree, column_names(columns), space.transitions)
        vars(self).update(
            space=space,
            function=function,
            start=start,
            step=step,
            constraints=Constraints.of(equal, fixed),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that the function `rates` is given."""
        return self.function.columns

    def edges_using(self, column: str) -> np.ndarray:
        marked, size = np.array([name == column for name in self.columns]), len(self.start.values)
        jaxpr = self.function.traced(size).jaxpr
        return dependent(jaxpr, np.zeros(size, bool), marked, np.False_)[0]

    def _integrated(self) -> "_Integrated":
        size = len(self.start.values)
        rates = self.function.traced(size)
        return _Integrated(self.space.graph, size, rates, _uses_time(rates), np.eye(size))

    def unflatten(self, values: Any) -> Any:
        """Put a vector of parameters back into the structure of `params`.

        Args:
            values: `fit.coef`, or a vector in the order of the labels.

        Returns:
            A copy of `params` that holds those values.

        Examples:
            >>> import jaxmsm as jm
            >>> import jax.numpy as jnp
            >>> def gompertz(params, x, t):
            ...     return [jnp.exp(params["level"] + params["slope"] * t)]
            >>> model = jm.Custom(["1->2"], gompertz, {"level": -1.0, "slope": 0.0})
            >>> float(model.unflatten([-9.0, 0.09])["slope"])
            0.09
        """
        return self.start.unflatten(values)

    def arguments(self) -> dict[str, Any]:
        space = {name: value for name, value in self.space.arguments().items() if name != "phases"}
        own = {
            "rates": self.function.user.value,
            "params": self.start.unflatten(),
            "columns": list(self.columns),
        }
        return space | own | {"step": self.step} | self.constraints.arguments()

    def refined(self) -> "Custom | None":
        if not self._integrated().timed:
            return None
        finer = self.replace()
        vars(finer)["fineness"] = 2 * self.fineness
        return finer

    def intensity(self, saved: Mapping[str, Any]) -> MagnusIntensity:
        function, step = replace(self._integrated(), unscaling=saved["unscaling"]), saved["step"]
        if len(function.unscaling) != function.size or function.timed != (step is not None):
            raise InputError(OTHER_RATES)
        return MagnusIntensity(function, saved["typical"], step)

    def bind_rates(
        self, histories: Histories, begins: np.ndarray, guesses: np.ndarray
    ) -> BoundRates:
        h, values, function = histories, np.array(self.start.values), self._integrated()
        step = (self.step or np.ptp(h.time) / _DEFAULT_STEPS or 1.0) / self.fineness
        step = step if function.timed else None
        covariates, typical = self._covariates(h, begins)
        spans, times = split_on_grid(
            step, h.time[begins], h.time[begins + 1], h.how[begins + 1] != PANEL
        )
        features = np.hstack([covariates[spans.interval], times])
        probes = np.linspace(0, len(features) - 1, _PROBES).astype(int)
        log_rates, slopes = jax.device_get(_probe(function, values, features[probes].T))
        for edge, probe in np.argwhere(~(log_rates < np.inf))[:1]:
            raise InputError(
                f"{h.panel.where(h.rows[begins[spans.interval[probes[probe]]]])}: at the starting "
                f"params, the rate of {self.transitions[edge]} is negative or not finite. rates "
                "must return rates, not their logs, and params must not make them overflow."
            )
        scaling = function.unscaling if slopes is None else _scaling(slopes)
        function = replace(function, unscaling=np.linalg.inv(scaling))
        return BoundRates(
            RateSegments(function, spans, DistinctRows.of(features)),
            self.start.block(scaling),
            MagnusIntensity(function, typical, step),
        )

    def _covariates(self, h: Histories, begins: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        """With their means. A blank, for which its row has no use, takes another row's value."""
        rows, weights = h.rows[begins], h.panel.subject_weight[h.subject[begins]]
        covariates, typical = np.zeros((len(rows), len(self.columns))), {}
        for line, name in zip(covariates.T, self.columns, strict=True):
            known = complete_rows(h.panel, [name], rows)
            line[:] = numeric_columns(h.panel, [name], np.where(known, rows, rows[known][0]))[:, 0]
            typical[name] = float(np.average(line, weights=weights * known))
        return covariates, typical


@dataclass(frozen=True)
class _UserRates:
    """The user's function, on a vector of parameters and a vector of covariates."""

    user: StaticById
    tree: Tree
    columns: tuple[str, ...]
    transitions: tuple[str, ...]

    def __call__(self, values: Array, covariates: Array, time: Array) -> Float[Array, " edge"]:
        named = dict(zip(self.columns, covariates, strict=True))
        found = self.user.value(self.tree(values), named, time)
        if isinstance(found, Mapping) and {*map(_as_transition, found)} == {*self.transitions}:
            found = [*map({_as_transition(k): v for k, v in found.items()}.get, self.transitions)]
        if isinstance(found, list | tuple) and found:
            found = jnp.concatenate([jnp.ravel(rate) for rate in found])
        is_array = not (found is None or isinstance(found, Mapping))
        rates = jnp.asarray(found, dtype=float) if is_array else None
        if rates is None or rates.size != len(self.transitions):
            raise InputError(
                f"rates must return {counted(len(self.transitions), 'rate')}, one for each of "
                f"{list(self.transitions)}, not "
                f"{type(found).__name__ if rates is None else f'an array of shape {rates.shape}'}."
            )
        return rates.ravel()

    def traced(self, size: int) -> TracedFunction:
        """As it is now, for so many parameters."""
        examples = (np.zeros(size), np.zeros(len(self.columns)), np.zeros(()))
        return traced(self, "rates", self.columns, *examples)


def _uses_time(rates: TracedFunction) -> bool:
    read = [variable for equation in rates.jaxpr.eqns for variable in equation.invars]
    return any(variable is rates.jaxpr.invars[-1] for variable in read)


def _as_transition(key: Any) -> str:
    return "->".join(split_arrow(key))


class _Integrated(RateFunction):
    """Features are the covariates, then if `timed` the two times that `split_on_grid` gives."""

    rates: TracedFunction = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    unscaling: Float[Any, "label label"]

    def covariates(self, features: np.ndarray) -> np.ndarray:
        return features[:, : features.shape[1] - 2 * self.timed]

    def evaluate(self, coefficients: Array, features: Array) -> LogRates:
        values, count = self.unscaling @ coefficients, len(features) - 2 * self.timed
        at = jax.vmap(lambda x, t: self.rates(values, x, t), in_axes=(1, 0), out_axes=1)
        if not self.timed:
            return logarithm(at(features, jnp.zeros(features.shape[1])))
        near, far = jax.vmap(at, in_axes=(None, 0))(features[:count], features[count:])
        return logarithm(half_step_rates(near, far))


@compiled()
def _probe(function: _Integrated, values: Array, features: Array) -> tuple[Array, Array | None]:
    if len(values) > _MOST_SCALED:
        return function.evaluate(values, features), None
    return with_jacobian(lambda at: function.evaluate(at, features), values)


def _scaling(slopes: Float[np.ndarray, "edge probe label"]) -> Float[np.ndarray, "label label"]:
    """Coefficients in which a step of length 1 changes the log rates by about 1, as a Markov's do.

    A parameter or combination that has no effect at the start keeps its size.
    """
    slopes = slopes.reshape(-1, slopes.shape[-1])
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0) / math.sqrt(_PROBES)
    sizes = np.linalg.norm(slopes, axis=0)
    sizes[sizes == 0] = 1.0
    _, spread, axes = np.linalg.svd(slopes / sizes, full_matrices=False)
    return np.where(spread < 1e-7, 1.0, spread)[:, None] * axes * sizes
