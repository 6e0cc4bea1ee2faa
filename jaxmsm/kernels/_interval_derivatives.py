"""The probability p = a' exp(Q) b of one interval, with its derivatives in the interval's hazards.

Most rows take a series, whose length follows the largest rate * gap among them. A stiff row would
need too many terms, and squares whole matrices instead. This is the engine of the derivative rules
in `_interval` and `_forward`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.kernels import _series
from jaxmsm.kernels._batching import largest, recompute_rows
from jaxmsm.kernels._expm import scaled_matrices
from jaxmsm.kernels._graph import Graph, PathMask, total
from jaxmsm.kernels._series import Length, Matrices, Vectors
from jaxmsm.kernels._uniformisation import (
    logarithm,
    longest_norm,
    per_row,
    reciprocal,
    shifted,
    take,
    terms_for,
    transposed,
    vecmat,
)

Hazards = Float[Array, "edge row"]

STIFF_ROWS = 256  # are squared together, at the least
_UNSET: Any = None


class Expansion(NamedTuple):
    """log p, and the derivatives of p divided by p. Those past the order asked for are not set."""

    log_p: Float[Array, " row"]
    by_hazard: Hazards = _UNSET
    by_end: Vectors = _UNSET
    by_hazard_hazard: Float[Array, "edge edge row"] = _UNSET
    by_hazard_end: Float[Array, "edge state row"] = _UNSET
    by_hazard_start: Float[Array, "edge state row"] = _UNSET


def expand(
    graph: Graph,
    order: int,
    path_mask: PathMask,
    start: Vectors,
    hazards: Hazards,
    end: Vectors,
    *,
    linked: bool = False,
) -> Expansion:
    """Unless the interval is `linked` to others, only the slopes that its own rule needs are given.

    Those are none in a, and in b those of `graph.transient` states.
    """
    return _expand(graph, order, linked, tuning().unroll, path_mask, start, hazards, end)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _expand(
    graph: Graph,
    order: int,
    linked: bool,
    unroll: int,
    path_mask: PathMask,
    start: Vectors,
    hazards: Hazards,
    end: Vectors,
) -> Expansion:
    start, end = jnp.where(path_mask.keep, start, 0.0), jnp.where(path_mask.keep, end, 0.0)
    matrix, shift, stiff, length = uniformised(graph, unroll, path_mask, hazards)
    is_open = path_mask.open_edges(graph).astype(float)
    if order == 0:
        found: tuple = (total(_series.exponential(start[None], matrix, length)[0] * end, 0),)
    else:
        states = _states(graph, linked)
        found = _series.derivatives(graph, order, states, is_open, start, matrix, end, length)
    if order == 2 and linked:
        found += (_series.backward_derivatives(graph, is_open, matrix, end, length),)
    found = recompute_rows(
        partial(_by_squaring, graph, order, linked),
        stiff,
        (path_mask, start, hazards, end),
        (-shift, *found),
        STIFF_ROWS,
    )
    return _relative(*found)


def expand_stiff(
    graph: Graph, path_mask: PathMask, start: Vectors, hazards: Hazards, end: Vectors
) -> Expansion:
    """`expand` to the second order with no series, for ends that are within `path_mask`."""
    return _relative(*_by_squaring(graph, 2, False, path_mask, start, hazards, end))


def _relative(log_scale: Array, p: Array, *derivatives: Array) -> Expansion:
    inverse = reciprocal(p)
    relative = (part * per_row(inverse, part) for part in derivatives)
    return Expansion(log_scale + logarithm(p), *relative)


def _states(graph: Graph, linked: bool) -> Int[np.ndarray, " state"]:
    return np.arange(graph.size) if linked else graph.transient


def uniformised(
    graph: Graph, unroll: int, path_mask: PathMask, hazards: Hazards
) -> tuple[Matrices, Float[Array, " row"], Bool[Array, " row"], Length]:
    """A and λ, the rows that are too stiff for a series, and the length that serves the others."""
    flows, leak = path_mask.split(graph, hazards)
    matrix, shift = shifted(flows, leak)
    norm = shift - jnp.where(path_mask.keep, lax.stop_gradient(leak), jnp.inf).min(axis=0)
    stiff = norm > longest_norm()
    depth = jnp.clip(largest(total(path_mask.keep.astype(int), 0)) - 1, 0, graph.depth)
    terms = depth + terms_for(largest(jnp.where((norm > 0) & ~stiff, norm, 0.0)))
    return matrix, shift, stiff, Length.of(graph, terms, unroll)


def _by_squaring(
    graph: Graph,
    order: int,
    linked: bool,
    path_mask: PathMask,
    start: Vectors,
    hazards: Hazards,
    end: Vectors,
) -> tuple[Array, ...]:
    """The log of a scale, then what the series gives, from whole matrices.

    The derivative of exp(Q) along b a', transposed, is the gradient of p in Q.
    """

    def evaluate(bump: Float[Array, " edge"]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        direction = end[:, None] * start[None] if order else None
        matrix, log_scale, change = scaled_matrices(
            graph, path_mask, hazards + bump[:, None], direction
        )
        arrived = vecmat(start, matrix)
        found = (log_scale, total(arrived * end, 0))
        if change is None:
            return (), found
        entered = path_mask.open_edges(graph) * change[graph.targets, graph.sources]
        by_hazard = entered - change[graph.sources, graph.sources]
        first = (by_hazard, take(arrived, _states(graph, linked)))
        return (*first, vecmat(end, transposed(matrix)))[: 2 + linked], found + first

    zero = jnp.zeros(len(graph.edges))
    if order < 2:
        return evaluate(zero)[1]
    along = jax.vmap(
        lambda unit: jax.jvp(evaluate, (zero,), (unit,), has_aux=True)[1:], 0, (0, None)
    )
    second, found = along(jnp.eye(len(zero)))
    return (*found, *second)
