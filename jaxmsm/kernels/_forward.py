"""The scaled forward algorithm, for runs of intervals whose states in between are not known.

A row's step matrix is G = exp(Q gap) C diag(seen), where C holds the stay and the events' rates.
Between its forward vector a and backward vector b, the row is a single interval a' G b, so the
derivative rules need only that interval's own derivatives. Those of whole matrices are used only
where many rows share them, in a `StepTable`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.kernels._graph import Graph, total
from jaxmsm.kernels._interval_derivatives import Expansion, Vectors, expand
from jaxmsm.kernels._sequences import Rates, Sequences, Smoothed, columns, smooth
from jaxmsm.kernels._series import Matrices
from jaxmsm.kernels._uniformisation import (
    barrier,
    product,
    strict_barrier,
    take,
    transposed,
    vecmat,
)

Inputs = tuple[Rates, Vectors]  # the rates and `seen`, or derivatives in them
Shares = Float[Array, " row"]


def forward_loglik(
    graph: Graph, sequences: Sequences, rates: Rates, seen: Vectors
) -> Float[Array, " row"]:
    """log(start' G₁ G₂ … 1) at the first row of each sequence, and 0 at the others.

    `seen` weighs the states at the end of each row, as emission probabilities do. An impossible
    sequence gives -inf, with finite derivatives. One whose rows contradict each other by a factor
    beyond the range of floats gives NaN or -inf.
    """
    return _forward_loglik(graph, sequences, barrier((rates, seen)))


def scaled_weights(log_seen: Vectors) -> tuple[Vectors, Float[Array, " row"]]:
    """`seen` with a largest weight of 1 in each row, and the log of the scale taken out."""
    peak = lax.stop_gradient(log_seen).max(axis=0)
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    return jnp.exp(log_seen - peak[None]), peak


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward_gradient(
    graph: Graph, sequences: Sequences, weights: Float[Array, " row"], logs: Inputs
) -> tuple[Shares, Inputs, Matrices]:
    """Each row's share of `forward_loglik`, and the weighted gradient in the logs of the inputs.

    The rows of a sequence have one weight. The derivative of this gradient is not the Hessian, but
    a matrix whose symmetric part is: it counts each pair of rows twice at the later one, and so
    needs no backward sweep. The shares and weights are held constant.

    Last comes the weighted gradient in the row's scaled exp(Q gap). With a table of steps, the
    caller must add the Hessians of its entries times that gradient.
    """
    return _in_logs(graph, 1, sequences, weights, logs)[-1]


def _in_logs(
    graph: Graph, order: int, sequences: Sequences, weights: Array, logs: Inputs
) -> tuple[Inputs, "_Row", tuple[Shares, Inputs, Matrices]]:
    seen, log_scale = scaled_weights(barrier(logs[1]))
    inputs = barrier((jnp.exp(logs[0]), seen))
    row = _Row.of(graph, order, sequences, *inputs)
    by_rate, by_seen = (
        weights[None] * x * part for x, part in zip(inputs, row.gradient, strict=True)
    )
    by_matrix = (weights[None] * row.at.before)[:, None] * row.end[None]
    return inputs, row, (row.at.log_p + log_scale, (by_rate, by_seen), by_matrix)


@forward_gradient.defjvp
def _forward_gradient_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (sequences, weights, _), (d_rates, d_seen) = primals, tangents[2]
    (rates, seen), row, found = _in_logs(graph, 2, *primals)
    at, layout, (shares, (by_rate, by_seen), by_matrix) = row.at, sequences.layout, found
    forward, backward, curvature = _second_derivatives(graph, sequences, row)
    shrink, linked = strict_barrier(at.shrink)[None], jnp.where(layout.first, 0.0, 1.0)[None]
    d_weights = (
        d_seen - strict_barrier(total(strict_barrier(at.reached * at.after) * d_seen, 0))[None]
    )
    source = vecmat(d_rates, strict_barrier(rates[:, None] * forward * (seen * shrink)[None]))
    d_before, d_next = layout.accumulate(
        at.steps * (shrink * linked)[None], source + strict_barrier(at.reached * shrink) * d_weights
    )
    weighted = weights[None] * rates
    curvature = weighted[:, None] * rates[None] * curvature
    curvature += np.eye(len(rates))[:, :, None] * by_rate[None]
    backward = transposed(backward) * (2 * linked * weighted)[None]
    d_by_rate = vecmat(d_rates, strict_barrier(curvature))
    d_by_rate += vecmat(d_before, strict_barrier(backward))
    onward = strict_barrier(2 * weights[None] * total(at.reached, 0)[None] * at.after)
    d_by_seen = d_next * onward - strict_barrier(by_seen) * d_weights
    return found, (jnp.zeros_like(shares), (d_by_rate, d_by_seen), jnp.zeros_like(by_matrix))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward_loglik(graph: Graph, sequences: Sequences, inputs: Inputs) -> Float[Array, " row"]:
    return _totals(sequences, smooth(graph, sequences, *inputs).log_p)


def _totals(sequences: Sequences, shares: Shares) -> Float[Array, " row"]:
    """A sequence with an impossible row is impossible, whatever the other rows have lost."""
    owner = sequences.layout.owner.ravel()
    impossible = sequences.layout.sum(jnp.where(shares == -jnp.inf, 1.0, 0.0)) > 0
    return sequences.layout.sum(jnp.where(impossible[owner] & jnp.isnan(shares), 0.0, shares))


@_forward_loglik.defjvp
def _forward_loglik_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    sequences = primals[0]
    shares, gradient = _with_gradient(graph, *primals)
    return _totals(sequences, shares), sequences.layout.sum(_along(gradient, tangents[1]))


def _along(gradient: Inputs, tangents: Inputs) -> Shares:
    return total(gradient[0] * tangents[0], 0) + total(gradient[1] * tangents[1], 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(graph: Graph, sequences: Sequences, inputs: Inputs) -> tuple[Shares, Inputs]:
    row = _Row.of(graph, 1, sequences, *inputs)
    return row.at.log_p, row.gradient


@_with_gradient.defjvp
def _with_gradient_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Each of the two factors of G is rescaled so that a' G b stays 1 along the tangent."""
    (sequences, (rates, seen)), (d_rates, d_seen) = primals, tangents[1]
    row, layout = _Row.of(graph, 2, sequences, rates, seen), sequences.layout
    at, (by_rate, by_seen) = row.at, row.gradient
    forward, backward, curvature = strict_barrier(_second_derivatives(graph, sequences, row))
    d_log_seen = strict_barrier(total(by_seen * d_seen, 0))[None]
    d_weights, d_closed = d_seen - d_log_seen * seen, product(d_rates, forward)
    ahead = jnp.where(layout.last, 0.0, at.shrink)[None]
    back = jnp.where(layout.first, 0.0, jnp.roll(at.shrink, layout.owner.shape[1]))[None]
    d_end, moves_back = strict_barrier(d_weights * at.after), transposed(at.moves)
    centred = strict_barrier(backward - by_rate[:, None] * product(row.weighted, moves_back)[None])
    d_before, d_after = layout.sweep(
        lambda carried, step, source: vecmat(carried, step) + source,
        (at.steps * ahead[None], (d_closed * seen + at.closed * d_weights) * ahead),
        (
            transposed(at.steps) * back[None],
            (vecmat(d_end, moves_back) + vecmat(d_rates, centred)) * back,
        ),
    )
    d_by_rate = vecmat(d_before, transposed(backward))
    d_by_rate += product(d_after * seen + d_end, transposed(forward))
    d_by_seen = (vecmat(d_before, at.moves) + d_closed) * at.after + at.closed * d_after
    d_gradient = (d_by_rate + vecmat(d_rates, curvature), d_by_seen - d_log_seen * by_seen)
    return (at.log_p, row.gradient), (_along(row.gradient, tangents[1]), strict_barrier(d_gradient))


class _Row(NamedTuple):
    """One row as the interval a' exp(Q gap) end, with end = C diag(seen) b.

    Attributes:
        weighted: diag(seen) b.
        jumping: For each edge, what a' G gains per unit of its rate as an event, before `seen`.
        landing: For each edge, `weighted` at its target if it is an event.
        gradient: Of a' G b in the inputs.
    """

    at: Smoothed
    interval: Expansion
    weighted: Vectors
    end: Vectors
    jumping: Rates
    landing: Rates
    gradient: Inputs

    @classmethod
    def of(
        cls, graph: Graph, order: int, sequences: Sequences, rates: Rates, seen: Vectors
    ) -> "_Row":
        at = smooth(graph, sequences, rates, seen)
        weighted, gap = barrier(seen * at.after), sequences.gap[None]
        end = product(weighted, transposed(at.closing))
        if sequences.table is None:
            function, mask = partial(expand, graph, order, linked=True), sequences.path_mask
            interval = sequences.layout.blockwise(function, mask, at.before, rates * gap, end)
        else:
            slopes = columns(sequences.table.slopes, sequences.layout.step)
            interval = _from_slopes(graph, at, slopes, end)
        jumping = barrier(jnp.where(sequences.event, take(interval.by_end, graph.sources), 0.0))
        landing = barrier(jnp.where(sequences.event, take(weighted, graph.targets), 0.0))
        by_rate = gap * interval.by_hazard + jumping * take(weighted, graph.targets)
        gradient = barrier((by_rate, at.closed * at.after))
        return cls(at, interval, weighted, end, jumping, landing, gradient)


def _from_slopes(
    graph: Graph, at: Smoothed, slopes: Float[Array, "edge transient state row"], end: Vectors
) -> Expansion:
    """Without the second derivatives in the hazards."""
    by_end = barrier(total(take(at.before, graph.transient)[None, :, None] * slopes, 1))
    by_start = barrier(total(slopes * end[None, None], 2))
    by_start = vecmat(by_start, jnp.eye(graph.size)[graph.transient, :, None])
    by_hazard, none = total(by_end * end[None], 1), jnp.zeros(())
    return Expansion(at.log_p, by_hazard, product(at.before, at.matrices), none, by_end, by_start)


def _second_derivatives(
    graph: Graph, sequences: Sequences, row: _Row
) -> tuple[
    Float[Array, "edge state row"], Float[Array, "edge state row"], Float[Array, "edge edge row"]
]:
    """In the rates, with T = exp(Q gap) C and e = diag(seen) b.

    They are the slopes of a' T / (a' T e), the slopes of T e, and the Hessian of log(a' T e).
    """
    at, interval, gap = row.at, row.interval, sequences.gap[None, None]
    slopes, targets = row.gradient[0][:, None], np.eye(graph.size)[graph.targets, :, None]
    forward = gap * vecmat(interval.by_hazard_end, at.closing) + row.jumping[:, None] * targets
    leaving = barrier(take(transposed(at.matrices), graph.sources))
    backward = gap * interval.by_hazard_start + row.landing[:, None] * leaving
    mixed = barrier(take(interval.by_hazard_end, graph.sources, axis=1) * row.landing[None])
    second = gap * (gap * interval.by_hazard_hazard + mixed + transposed(mixed))
    return forward - slopes * at.closed[None], backward, second - slopes * transposed(slopes)
