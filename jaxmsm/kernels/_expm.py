"""Whole transition matrices, by scaling and squaring."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmsm._errors import InputError, require_float64
from jaxmsm._tuning import tuning
from jaxmsm.kernels._batching import largest
from jaxmsm.kernels._graph import Graph, PathMask, total
from jaxmsm.kernels._uniformisation import per_row, shifted, terms_for, vecmat

_SERIES_NORM = 1.0  # rates are halved until no exit rate exceeds this
MOST_SQUARINGS = 480  # beyond rate * gap = 2**480, whose square still fits a float, all is NaN
_MOST_REVERSIBLE = 64  # the same where reverse mode must apply
_ROUNDING = 1e-13  # a row of Q that sums to less than this share of its exit rate sums to zero


class Scaled(NamedTuple):
    """Transition matrices as `matrix * exp(log_scale)`, which cannot underflow as a whole.

    `change` is the derivative of exp(Q) along a direction C, on the same scale:
    ∫ exp(Q(1-u)) C exp(Qu) du.
    """

    matrix: Float[Array, "state state row"]
    log_scale: Float[Array, " row"]
    change: Float[Array, "state state row"] | None = None


def scaled_matrices(
    graph: Graph,
    path_mask: PathMask,
    hazards: Float[Array, "edge row"],
    direction: Float[Array, "state state row"] | None = None,
) -> Scaled:
    """Matrices over the paths of `path_mask`; `hazards` are rates times gaps. Forward mode only."""
    return _exponential(*path_mask.split(graph, hazards), path_mask.keep, graph.depth, direction)


def transition_matrices(
    graph: Graph, hazards: Float[Array, "edge row"]
) -> Float[Array, "state state row"]:
    """exp(Q) for each column of `hazards`, the edges' rates times the gap. Forward mode only."""
    flows = graph.matrix(hazards)
    return _probabilities(flows, jnp.zeros_like(flows[0]), graph.depth, reversible=False)


def expm(
    rates: Float[ArrayLike, "*batch state state"], gap: Float[ArrayLike, "*#batch"] = 1.0
) -> Float[Array, "*batch state state"]:
    """Compute the transition probabilities exp(Q t) of a rate matrix Q over a time t.

    It works with `jax.grad`, `jax.jit` and `jax.vmap`. For a matrix that is not a rate matrix, use
    `scipy.linalg.expm`.

    Args:
        rates: The matrix Q, or an array of them. It has no negative entry off its diagonal, and its
            rows sum to zero, or to less if some states are left out.
        gap: The time t, which is 0 or more. An array of times is broadcast against the leading axes
            of `rates`.

    Returns:
        A JAX array. Its last two axes are the state at the start and the state at the end.

    Raises:
        InputError: If `rates` is not a rate matrix, or `gap` is negative. Under `jit` or `vmap`,
            where values cannot be checked, the result is NaN instead.

    Examples:
        >>> import jaxmsm as jm
        >>> print(jm.expm([[-0.3, 0.3], [0.1, -0.1]], 5.0).round(2))
        [[0.35 0.65]
         [0.22 0.78]]
    """
    require_float64()
    try:
        rates, gap = jnp.asarray(rates, dtype=float), jnp.asarray(gap, dtype=float)
        jnp.broadcast_shapes(rates.shape[:-2], gap.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"expm needs a rate matrix, and gaps that match its leading axes: {error}"
        ) from None
    if rates.ndim < 2 or rates.shape[-1] != rates.shape[-2]:
        raise InputError(f"expm needs a square rate matrix, not an array of shape {rates.shape}.")
    probabilities, valid = _expm(rates, gap)
    if not isinstance(valid, jax.core.Tracer) and not valid:
        raise InputError(
            "expm needs a gap of 0 or more and a rate matrix: no negative entry off the diagonal, "
            "rows that sum to zero or less, and rate * gap finite and under 1e19."
        )
    return probabilities


@jax.jit
def _expm(rates: Array, gap: Array) -> tuple[Array, Bool[Array, ""]]:
    size = rates.shape[-1]
    batch = jnp.broadcast_shapes(rates.shape[:-2], gap.shape)
    rates = jnp.moveaxis(
        jnp.broadcast_to(rates, (*batch, size, size)).reshape(-1, size, size), 0, 2
    )
    gap = jnp.broadcast_to(gap, batch).reshape(1, -1)
    flows, leak = rates * (1 - np.eye(size))[:, :, None], -total(rates, 1)
    rounding = jnp.abs(leak) <= _ROUNDING * total(flows, 1)
    leak -= lax.stop_gradient(jnp.where(rounding, leak, 0.0))
    matrices = _probabilities(flows * gap[None], leak * gap, size - 1, reversible=True)
    valid = ((flows >= 0) & (leak >= 0)[None] & (gap >= 0)[None] & (matrices >= 0)).all((0, 1))
    matrices = jnp.where(valid[None, None], matrices, jnp.nan)
    return jnp.moveaxis(matrices, 2, 0).reshape(*batch, size, size), valid.all()


def _probabilities(
    flows: Array, leak: Array, depth: int, reversible: bool
) -> Float[Array, "state state row"]:
    scaled = _exponential(flows, leak, jnp.ones(leak.shape, bool), depth, reversible=reversible)
    return scaled.matrix * jnp.exp(scaled.log_scale)[None, None]


def _exponential(
    flows: Float[Array, "state state row"],
    leak: Float[Array, "state row"],
    keep: Bool[Array, "state row"],
    depth: int,
    direction: Float[Array, "state state row"] | None = None,
    reversible: bool = False,
) -> Scaled:
    """A last column collects the leak, so each row of the working matrix is known to sum to 1.

    Restoring that sum after each squaring stops rounding errors from doubling with it. Reverse
    mode needs a loop of fixed length, which `reversible` pays for.
    """
    size = len(leak)
    flows = jnp.pad(jnp.concatenate([flows, leak[:, None]], axis=1), ((0, 1), (0, 0), (0, 0)))
    matrix, shift = shifted(flows, jnp.zeros_like(flows[0]))
    halvings = jnp.where(shift > _SERIES_NORM, jnp.frexp(shift / _SERIES_NORM)[1], 0)
    most = _MOST_REVERSIBLE if reversible else MOST_SQUARINGS
    step = jnp.where(halvings > most, jnp.nan, jnp.ldexp(1.0, -halvings))
    start = jnp.where(keep[:, None], np.eye(size, size + 1)[:, :, None], _last(size + 1))
    norm = _SERIES_NORM if reversible else largest(jnp.fmin(shift, _SERIES_NORM))
    power = _taylor(start, matrix, direction, step, depth + terms_for(norm))
    needed = jnp.minimum(largest(halvings), most)

    def square(done: Array, power: Scaled) -> Scaled:
        return _square(power, done < halvings)

    def square_if_needed(done: Array, power: Scaled) -> Scaled:
        return lax.cond(done < needed, square, lambda _, same: same, done, power)

    if reversible:
        power = lax.fori_loop(0, most, square_if_needed, power)
    else:
        power = lax.fori_loop(0, needed, square, power)
    return power._replace(matrix=power.matrix[:, :-1])


def _last(size: int) -> Float[np.ndarray, "1 other 1"]:
    return np.eye(size)[None, -1, :, None]


def _taylor(
    start: Array, matrix: Array, direction: Array | None, step: Array, terms: Any
) -> Scaled:
    """start · Σ (A step)ᵏ/k! by Horner's rule, divided by its row sums.

    The inner loop has a fixed length, so a GPU's host waits only after each trip of the outer one.
    """
    unroll = tuning().unroll
    trips = (terms + unroll - 1) // unroll

    def trip(done: Array, state: tuple) -> tuple:
        highest = (trips - done) * unroll
        return lax.fori_loop(0, unroll, lambda k, state: horner(highest - k, state), state)

    def horner(term: Array, state: tuple) -> tuple:
        partial, change = state
        factor = step[None, None] * (1 / term.astype(float))
        if direction is not None:
            change = vecmat(change, matrix[:-1, :-1]) + vecmat(partial[:, :-1], direction)
            change *= factor
        return start + vecmat(partial, matrix) * factor, change

    first = (start, None if direction is None else jnp.zeros_like(direction))
    series, change = lax.fori_loop(0, trips, trip, first)
    inverse = 1 / total(series, 1)[:, None]
    change = None if change is None else change * inverse
    return Scaled(series / total(series, 1)[:, None], jnp.zeros_like(step), change)


def _square(power: Scaled, wanted: Bool[Array, " row"]) -> Scaled:
    """Square a power whose matrix carries the leak column, which `log_scale` does not apply to."""
    matrix, log_scale, change = power
    block, last = matrix[:, :-1], _last(matrix.shape[1])
    scale = jnp.exp(log_scale)[None, None]
    squared = vecmat(block, matrix) * jnp.where(last, scale, 1.0) + matrix * last
    sums = total(squared * jnp.where(last, 1.0, scale**2), 1)
    peak = lax.stop_gradient(squared[:, :-1]).max(axis=(0, 1))
    inverse = (1 / peak)[None, None]
    squared /= sums[:, None] * jnp.where(last, 1.0, peak[None, None])
    change = None if change is None else (vecmat(change, block) + vecmat(block, change)) * inverse
    new = Scaled(squared, 2 * log_scale + jnp.log(peak), change)
    return jax.tree.map(lambda a, b: jnp.where(per_row(wanted, a), a, b), new, power)
