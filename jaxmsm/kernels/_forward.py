"""The scaled forward algorithm, for runs of intervals whose states in between are not known.

A row's step matrix is G = exp(Q gap) C diag(seen), where C holds the stay and the events' rates.
Between its forward vector a and backward vector b, the row is a single interval a' G b, so the
derivative rules need only that interval's own derivatives, never those of a whole matrix.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.kernels._expm import scaled_matrices
from jaxmsm.kernels._graph import Graph, total
from jaxmsm.kernels._interval_derivatives import Expansion, Vectors, expand
from jaxmsm.kernels._sequences import Sequences
from jaxmsm.kernels._uniformisation import (
    barrier,
    logarithm,
    product,
    reciprocal,
    transposed,
    vecmat,
)

Rates = Float[Array, "edge row"]
Matrices = Float[Array, "state state row"]
Inputs = Float[Array, "input row"]  # the rates, then `seen`
_LEAST_OVERLAP = 1e-290


def forward_loglik(
    graph: Graph, sequences: Sequences, rates: Rates, seen: Vectors
) -> Float[Array, " row"]:
    """log(start' G₁ G₂ … 1) at the first row of each sequence, and 0 at the others.

    `seen` weighs the states at the end of each row, as emission probabilities do. An impossible
    sequence gives -inf, with finite derivatives. One whose rows contradict each other by a factor
    beyond the range of floats gives NaN or -inf.
    """
    return _forward_loglik(graph, sequences, barrier(jnp.concatenate([rates, seen])))


class Smoothed(NamedTuple):
    """Each row between its forward and backward vectors, scaled so that before · step · after = 1.

    Attributes:
        matrices: exp(Q gap), up to a factor.
        closing: C.
        steps: G, up to the same factor.
        reached: before · step.
        shrink: What rescales `reached` to the next row's `before`.
    """

    log_p: Float[Array, " row"]
    matrices: Matrices
    closing: Matrices
    steps: Matrices
    before: Vectors
    reached: Vectors
    after: Vectors
    shrink: Float[Array, " row"]


def smooth(graph: Graph, sequences: Sequences, rates: Rates, seen: Vectors) -> Smoothed:
    layout, hazards = sequences.layout, rates * sequences.gap[None]
    matrices, log_scale, _ = layout.blockwise(
        partial(scaled_matrices, graph), sequences.path_mask, hazards
    )
    closing = graph.matrix(jnp.where(sequences.event, rates, 0.0))
    closing = barrier(closing + np.eye(graph.size)[:, :, None] * sequences.stay[None, None])
    steps = barrier(vecmat(matrices, closing) * seen[None])
    start, finish = sequences.start.astype(float), jnp.ones_like(seen)

    def move(carried: Array, step: Array, restart: Array, begins: Array) -> Array:
        moved = vecmat(jnp.where(begins[None], restart, carried), step)
        return moved * reciprocal(total(moved, 0))[None]

    before, after = layout.sweep(
        move, (steps, start, layout.first), (transposed(steps), finish, layout.last)
    )
    before, after = (
        barrier(jnp.where(layout.first[None], start, before)),
        jnp.where(layout.last[None], finish, after),
    )
    reached = product(before, steps)
    mass, overlap = total(reached, 0), barrier(total(reached * after, 0))
    log_p = layout.sum(log_scale + logarithm(mass))
    # If the two sweeps share no state, one of them has lost to underflow a state that mattered.
    log_p += jnp.where(
        jnp.isfinite(log_p), layout.sum(jnp.where(overlap < _LEAST_OVERLAP, jnp.nan, 0.0)), 0.0
    )
    scale = barrier(reciprocal(overlap))
    after = barrier(after * scale[None])
    return Smoothed(log_p, matrices, closing, steps, before, reached, after, reciprocal(mass))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward_loglik(graph: Graph, sequences: Sequences, inputs: Inputs) -> Float[Array, " row"]:
    return smooth(graph, sequences, *jnp.split(inputs, [len(graph.edges)])).log_p


@_forward_loglik.defjvp
def _forward_loglik_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    log_p, gradient = _with_gradient(graph, *primals)
    return log_p, primals[0].layout.sum((gradient * tangents[1]).sum(axis=0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(graph: Graph, sequences: Sequences, inputs: Inputs) -> tuple[Array, Inputs]:
    row = _Row.of(graph, 1, sequences, inputs)
    return row.at.log_p, row.gradient


@_with_gradient.defjvp
def _with_gradient_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The sweeps are differentiated with their scalings held constant."""
    layout, d_inputs = primals[0].layout, tangents[1]
    row = _Row.of(graph, 2, *primals)
    at, (forward, backward, curvature) = row.at, _second_derivatives(graph, primals[0], row)
    ahead = jnp.where(layout.last, 0.0, at.shrink)[None, None]
    back = jnp.where(layout.first, 0.0, jnp.roll(at.shrink, layout.owner.shape[1]))[None, None]
    d_before, d_after = layout.sweep(
        lambda carried, step, source: vecmat(carried, step) + source,
        (at.steps * ahead, product(d_inputs, forward * ahead)),
        (transposed(at.steps) * back, product(d_inputs, backward * back)),
    )
    # Each block is a second derivative of a' G b, less the product of first ones that the log adds.
    firsts = (row.gradient, product(at.after, transposed(at.steps)), at.reached)
    seconds = (curvature, transposed(backward), transposed(forward))
    by_inputs, by_before, by_after = (
        vecmat(tangent, barrier(second - first[:, None] * row.gradient[None]))
        for tangent, first, second in zip(
            (d_inputs, d_before, d_after), firsts, seconds, strict=True
        )
    )
    d_log_p = layout.sum((row.gradient * d_inputs).sum(axis=0))
    return (at.log_p, row.gradient), (d_log_p, barrier(by_inputs + by_before + by_after))


class _Row(NamedTuple):
    """One row as the interval a' exp(Q gap) end, with end = C diag(seen) b.

    Attributes:
        closed: a' exp(Q gap) C.
        jumping: For each edge, what a' G gains per unit of its rate as an event, before `seen`.
        gradient: Of a' G b in the inputs.
    """

    at: Smoothed
    seen: Vectors
    interval: Expansion
    closed: Vectors
    jumping: Rates
    gradient: Inputs

    @classmethod
    def of(cls, graph: Graph, order: int, sequences: Sequences, inputs: Inputs) -> "_Row":
        rates, seen = jnp.split(inputs, [len(graph.edges)])
        at = smooth(graph, sequences, rates, seen)
        weighted, gap = barrier(seen * at.after), sequences.gap[None]
        end = vecmat(weighted, transposed(at.closing))
        interval = sequences.layout.blockwise(
            partial(expand, graph, order, linked=True),
            sequences.path_mask,
            at.before,
            rates * gap,
            end,
        )
        closed, jumping = (
            product(interval.by_end, at.closing),
            sequences.event * interval.by_end[graph.sources],
        )
        by_rate = gap * interval.by_hazard + jumping * weighted[graph.targets]
        return cls(
            at,
            seen,
            interval,
            closed,
            jumping,
            barrier(jnp.concatenate([by_rate, closed * at.after])),
        )


def _second_derivatives(
    graph: Graph, sequences: Sequences, row: _Row
) -> tuple[
    Float[Array, "input state row"],
    Float[Array, "input state row"],
    Float[Array, "input input row"],
]:
    """The derivatives of a' G and of G b in the inputs, and the Hessian of a' G b."""
    at, unit, gap = row.at, np.eye(graph.size)[:, :, None], sequences.gap[None, None]

    def no_seen(array: Array, axes: int = 1) -> Array:
        """Zeros for the inputs that are not rates."""
        return jnp.pad(array, [(0, graph.size)] * axes + [(0, 0)] * (3 - axes))

    arrived = barrier(gap * row.interval.by_hazard_end)
    by_event = (sequences.event * (row.seen * at.after)[graph.targets])[:, None] * unit[
        graph.sources
    ]
    end = barrier(jnp.concatenate([by_event, transposed(at.closing) * at.after[:, None]]))
    landing = barrier(vecmat(arrived, at.closing) + row.jumping[:, None] * unit[graph.targets])
    forward = jnp.concatenate([landing * row.seen[None], unit * row.closed[None]])
    backward = no_seen(gap * row.interval.by_hazard_start) + vecmat(end, transposed(at.matrices))
    with_events = vecmat(arrived, transposed(end[: len(graph.edges)]))
    mixed = barrier(no_seen(jnp.concatenate([with_events, landing * at.after[None]], axis=1)))
    curvature = no_seen(gap**2 * row.interval.by_hazard_hazard, axes=2) + mixed + transposed(mixed)
    return barrier(forward), barrier(backward), curvature
