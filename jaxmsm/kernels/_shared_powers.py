"""Intervals that share their rates and their ends, and so the powers of A, but not their lengths.

One whose length is a fraction f of the longest has p = exp(-λf) Σ fᵏ/k! a' Aᵏ b. So one series
gives every member's probability and slopes. A second one, whose coefficients are summed over the
members, gives the sum of their second derivatives.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm._tuning import tuning
from jaxmsm.kernels import _series
from jaxmsm.kernels._batching import recompute_rows
from jaxmsm.kernels._graph import Graph, PathMask, total
from jaxmsm.kernels._interval import (
    Interval,
    closing_vector,
    second_with_events,
    slopes_with_events,
)
from jaxmsm.kernels._interval_derivatives import Expansion, Hazards, expand_stiff, uniformised
from jaxmsm.kernels._series import SCALE, Length, Matrices, Vectors
from jaxmsm.kernels._uniformisation import barrier, logarithm, reciprocal, transposed, vecmat

Members = Float[Array, "member row"]

_STIFF_ROWS = 4  # with all their members, are squared together


def shared_derivatives(
    graph: Graph, interval: Interval, log_hazards: Hazards, fractions: Members, weights: Members
) -> tuple[Float[Array, " row"], Hazards, Float[Array, "edge edge row"]]:
    """What `log_probability_derivatives` gives for an order of 2, summed over each row's members.

    The hazards are those of the whole length, and so is that of a closing event.
    """
    hazards = barrier(jnp.exp(log_hazards))
    log_p, slopes, second = _of_members(
        graph, tuning().unroll, interval, hazards, fractions, weights
    )
    slopes = barrier(slopes * hazards[:, None])
    weighted = barrier(slopes * weights[None])
    gradient, unit = barrier(total(weighted, 1)), np.eye(len(hazards))[:, :, None]
    pairs = zip(jnp.unstack(weighted, axis=1), jnp.unstack(slopes, axis=1), strict=True)
    hessian = second * hazards[:, None] * hazards[None] + unit * gradient[None]
    hessian -= sum(left[:, None] * right[None] for left, right in pairs)
    return total(jnp.where(weights == 0, 0.0, log_p) * weights, 0), gradient, hessian


@partial(jax.jit, static_argnums=(0, 1))
def _of_members(
    graph: Graph,
    unroll: int,
    interval: Interval,
    hazards: Hazards,
    fractions: Members,
    weights: Members,
) -> tuple[Members, Float[Array, "edge member row"], Float[Array, "edge edge row"]]:
    """log p and the slopes of p over p; and the weighted sum of its second derivatives over p."""
    path_mask, event = interval.path_mask, interval.event
    start = jnp.where(path_mask.keep, interval.start, 0.0)
    end = jnp.where(path_mask.keep, closing_vector(graph, interval, hazards), 0.0)
    matrix, shift, stiff, length = uniformised(graph, unroll, path_mask, hazards)
    is_open = path_mask.open_edges(graph).astype(float)
    powers = barrier(jnp.stack([fractions**term for term in range(unroll + 1)]))
    p, slopes = _ascending(graph, is_open, event, start, matrix, end, powers, length)
    inverse = barrier(reciprocal(p))
    summed = _summed_coefficients(weights * inverse, powers, length)
    found = _series.derivatives(graph, 2, graph.transient, is_open, start, matrix, end, summed)
    second = second_with_events(graph, event, Expansion(*found))
    return recompute_rows(
        partial(_by_squaring, graph),
        stiff,
        (path_mask, event, start, hazards, end, fractions, weights),
        (logarithm(p) - shift[None] * fractions, slopes * inverse[None], second),
        _STIFF_ROWS,
    )


def _ascending(
    graph: Graph,
    is_open: Hazards,
    event: Bool[Array, "edge row"],
    start: Vectors,
    matrix: Matrices,
    end: Vectors,
    powers: Float[Array, "term member row"],
    length: Length,
) -> tuple[Members, Float[Array, "edge member row"]]:
    """Σ fᵏ/k! a' Aᵏ b and its slopes in the hazards."""
    back, push = barrier(transposed(matrix) / SCALE), _series.column_push(graph, is_open)

    def climb(trip: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stack, power, sums = state
        for coefficient, own in zip(length.coefficients(trip), powers[:-1], strict=True):
            term = barrier(total(stack * start[None], 1) * coefficient[None])
            sums += term[:, None] * (power * own)[None]
            stack = barrier(vecmat(stack, back) + push(stack[0]))
        return stack, power * powers[-1], sums

    closing = event[:, None] * np.eye(graph.size)[graph.sources, :, None]
    first = (
        jnp.concatenate([end[None], closing]),
        powers[0],
        jnp.zeros((1 + len(event), *powers.shape[1:])),
    )
    sums = lax.fori_loop(0, length.trips, climb, first)[2]
    return sums[0], sums[1:]


def _summed_coefficients(
    weights: Members, powers: Float[Array, "term member row"], length: Length
) -> Length:
    """The series whose k-th coefficient is the weighted sum of the members' fᵏ/k!."""

    def add(trip: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, table = state
        sums = total(power[None] * powers[:-1], 1) * length.coefficients(trip)
        table = lax.dynamic_update_index_in_dim(table, sums, trip, 0, allow_negative_indices=False)
        return power * powers[-1], table

    zeros = jnp.zeros((*length.table.shape[:2], weights.shape[1]))
    return length._replace(table=lax.fori_loop(0, length.trips, add, (weights, zeros))[1])


def _by_squaring(
    graph: Graph,
    path_mask: PathMask,
    event: Bool[Array, "edge row"],
    start: Vectors,
    hazards: Hazards,
    end: Vectors,
    fractions: Members,
    weights: Members,
) -> tuple[Array, Array, Array]:
    """Each member as an interval of its own."""
    rows = (path_mask, event, start, hazards, end)
    path_mask, event, start, hazards, end = jax.tree.map(
        lambda array: jnp.tile(array, len(fractions)), rows
    )
    fraction = fractions.reshape(1, -1)
    own = expand_stiff(graph, path_mask, start, hazards * fraction, end)
    own = own._replace(
        by_hazard=own.by_hazard * fraction,
        by_hazard_hazard=own.by_hazard_hazard * fraction[None] ** 2,
        by_hazard_end=own.by_hazard_end * fraction[None],
    )
    found = (
        own.log_p,
        slopes_with_events(graph, event, own),
        second_with_events(graph, event, own),
    )
    log_p, slopes, second = (x.reshape(*x.shape[:-1], *fractions.shape) for x in found)
    return log_p, slopes, (second * weights[None, None]).sum(axis=2)
