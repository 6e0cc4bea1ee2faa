"""Covariates that are drawn visit by visit, by functions of (key, times, covariates so far)."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, choices, finite_number, require_distribution
from jaxmsm.data import as_numbers
from jaxmsm.models.base._arguments import as_items, as_list
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import FollowUp

_NOISES: dict[str, Callable[[Array, tuple[int]], Array]] = {
    "normal": jax.random.normal,
    "gumbel": jax.random.gumbel,
    "mixture": lambda key, shape: (
        jax.random.normal(key, shape) + jax.random.rademacher(jax.random.fold_in(key, 1), shape) / 2
    ),
}
_QUANTILES = 4096


class Autoregressive(eqx.Module):
    """An autoregressive covariate for the population of a `Study`, drawn anew at each visit.

    Each value is intercept + Σ slopes · past values + Σ effects · covariates + noise.

    Args:
        intercept: The constant term.
        slopes: The coefficient of the value one visit back, or a list for one, two and more visits
            back. Values before time 0 equal that at time 0.
        variance: The noise is multiplied by the square root of this.
        first: The mean at time 0, where the covariate is normal.
        first_variance: The variance at time 0.
        effects: The coefficients of other covariates, by name. Each must come before this one in
            the population.
        noise: The distribution of the noise: standard "normal", standard "gumbel", or "mixture",
            which is standard normal plus or minus 0.5.

    Examples:
        Without noise, this covariate halves its distance from 2 at each visit.

        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2", "2->1"], covariates={"1->2": "x"}),
        ...     truth={"1->2": -1.0, "2->1": -1.0, "1->2:x": 0.5},
        ...     protocol=jm.Protocol(3, end=3),
        ...     population={"x": jm.Autoregressive(intercept=1, slopes=0.5, variance=0)},
        ... )
        >>> study.simulate(200).frame.query("subject == 1")["x"].tolist()
        [0.0, 1.0, 1.5, 1.75]
    """

    intercept: Float[Any, ""]
    slopes: Float[Any, " lag"]
    variance: Float[Any, ""]
    first: Float[Any, ""]
    first_variance: Float[Any, ""]
    effects: dict[str, Float[Any, ""]]
    noise: str = eqx.field(static=True)

    def __init__(
        self,
        intercept: float,
        slopes: float | Iterable[float],
        variance: float,
        *,
        first: float = 0.0,
        first_variance: float = 0.0,
        effects: Mapping[str, float] | None = None,
        noise: str = "normal",
    ) -> None:
        if noise not in _NOISES:
            raise InputError(f"noise={noise!r} is unknown. {choices(noise, _NOISES)}")
        self.intercept = finite_number(intercept, "intercept")
        self.first = finite_number(first, "first")
        listed = as_list(slopes, "slopes", "[0.8]")
        self.slopes = np.array([finite_number(x, "Each slope") for x in listed])
        self.variance = finite_number(variance, "variance")
        self.first_variance = finite_number(first_variance, "first_variance")
        if min(self.variance, self.first_variance) < 0:
            raise InputError("variance and first_variance must be 0 or more.")
        self.effects = {
            name: finite_number(x, f"effects[{name!r}]")
            for name, x in as_items(effects, "effects", '{"z": 0.5}')
        }
        self.noise = noise

    def __call__(self, key: Array, times: Array, covariates: Mapping[str, Array]) -> Array:
        first_key, key = jax.random.split(key)
        first = self.first + jnp.sqrt(self.first_variance) * jax.random.normal(first_key)
        drift = self.intercept + jnp.zeros(len(times))
        drift += sum(size * covariates[name] for name, size in self.effects.items())
        moves = drift[1:] + jnp.sqrt(self.variance) * _NOISES[self.noise](key, (len(times) - 1,))

        def visit(past: Array, move: Array) -> tuple[Array, Array]:
            value = move + (self.slopes * past).sum()
            return jnp.append(value, past)[:-1], value

        return jnp.append(first, lax.scan(visit, jnp.full(len(self.slopes), first), moves)[1])


class _Independent(eqx.Module):
    """A new value at each visit."""

    values: Float[Any, " value"]
    cumulative: Float[Any, " value"]

    def __call__(self, key: Array, times: Array, covariates: Any) -> Array:
        levels = jax.random.uniform(key, times.shape) * self.cumulative[-1]
        return jnp.asarray(self.values)[jnp.searchsorted(self.cumulative, levels, side="right")]


def _as_pytree(process: Any) -> Any:
    if isinstance(process, Autoregressive | _Independent):
        return process
    return jax.tree_util.Partial(process)


def is_process(given: Any) -> bool:
    return callable(given) and not hasattr(given, "ppf")


def initial_process(initial: Any) -> Any:
    """For the outcomes that come before the first modelled one."""
    if is_process(initial):
        return _as_pytree(initial)
    law = initial.law() if hasattr(initial, "law") else initial
    if hasattr(law, "ppf"):
        quantiles = law.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        values, counts = np.unique(quantiles, return_counts=True)
        chances = law.pmf(values) if hasattr(law, "pmf") else 1.0 * counts
        return _Independent(values, np.cumsum(chances))
    pairs = law.items() if hasattr(law, "items") else [(law or 0.0, 1.0)]
    numbers = [[finite_number(x, "initial") for x in pair] for pair in pairs]
    values, chances = np.reshape(numbers, (-1, 2)).T
    require_distribution(chances, "in initial")
    return _Independent(values, np.cumsum(chances))


class Processes(eqx.Module):
    """A population's numbers by profile, and its processes, which are drawn in their order."""

    constant: dict[str, Float[Any, " profile"]]
    functions: tuple[Any, ...]
    processes: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, context: StudyContext) -> "Processes":
        numeric = context.profiles.select_dtypes(["number", "bool"])
        constant = {name: as_numbers(column) for name, column in numeric.items()}
        functions = tuple(map(_as_pytree, context.processes.values()))
        return cls(constant, functions, tuple(context.processes))

    def _one(self, function: Any, name: str, key: Array, times: Array, known: dict) -> Array:
        try:
            found = jnp.asarray(function(key, times, known), dtype=float)
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{name} must be a pure JAX function of (key, times, covariates), which are "
                f"{list(known)}. It failed with: {error!r}"
            ) from error
        if found.shape not in ((), times.shape):
            raise InputError(
                f"The function for {name} must give one number, or one for each of the "
                f"{len(times)} times, 0 included. It gave shape {found.shape}."
            )
        return found

    def _drawn(self, function: Any, name: str, key: Array, follow: FollowUp, known: dict) -> Array:
        """By subject, and by slot too if it varies."""
        keys = jax.random.split(key, len(follow.profile))
        times = jnp.pad(follow.visits, ((1, 0), (0, 0)))
        one = jax.vmap(lambda *own: self._one(function, name, *own), (0, -1, -1), -1)
        return one(keys, times, known)

    def _natural(self, key: Array, follow: FollowUp) -> dict[str, Array]:
        known = {name: jnp.asarray(line)[follow.profile] for name, line in self.constant.items()}
        for index, (name, function) in enumerate(zip(self.processes, self.functions, strict=True)):
            own_key = jax.random.fold_in(key, index)
            known[name] = self._drawn(function, name, own_key, follow, dict(known))
        return known

    def __call__(
        self, key: Array, follow: FollowUp, initial: Any
    ) -> tuple[dict[str, Array], Array]:
        """Every covariate, and the values of `initial`, by slot and subject."""
        keys = jax.random.split(key)
        known = self._natural(keys[0], follow)
        drawn = (known, self._drawn(initial, "initial", keys[1], follow, known))
        shape = (len(follow.visits) + 1, len(follow.profile))
        return jax.tree.map(lambda values: jnp.broadcast_to(values, shape), drawn)

    def at_visits(self, key: Array, follow: FollowUp) -> dict[str, Float[Array, "slot subject"]]:
        """The processes alone, at time 0 and at each visit."""
        known, shape = self._natural(key, follow), (len(follow.visits) + 1, len(follow.profile))
        return {name: jnp.broadcast_to(known[name], shape) for name in self.processes}

    def varying(self, visits: int) -> list[str]:
        follow = FollowUp(jnp.zeros(1, int), jnp.ones((visits, 1)), jnp.ones(1))
        shapes = jax.eval_shape(self._natural, jax.random.key(0, impl="threefry2x32"), follow)
        return [name for name, like in shapes.items() if like.ndim == 2]
