"""Smoothed state probabilities and Viterbi paths, for the sequences of `_forward`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels._graph import Graph
from jaxmsm.kernels._interval_derivatives import Vectors
from jaxmsm.kernels._sequences import Rates, SequenceLayout, Sequences, smooth
from jaxmsm.kernels._series import Matrices
from jaxmsm.kernels._uniformisation import vecmat


class Decoded(NamedTuple):
    """The state at the end of each row, given all of its sequence.

    Attributes:
        log_share: At a sequence's first row, the log probability of its best path given the data.
    """

    probabilities: Vectors
    path: Int[Array, " row"]
    log_share: Float[Array, " row"]


def decode_sequences(
    graph: Graph,
    sequences: Sequences,
    rates: Rates,
    seen: Vectors,
    visits: Bool[Array, " row"],
) -> Decoded:
    """The best path is over the ends of the rows marked as `visits`; the others are summed over.

    The first row of each sequence must be a visit of no length.
    """
    at, layout = smooth(graph, sequences, rates, seen), sequences.layout
    probabilities = at.reached * at.after
    # On this scale the paths of a sequence sum to 1.
    steps = at.steps * at.shrink[None, None]
    scores, pointers = _best_scores(layout, at.before, steps, visits)
    path = _trace_back(layout, scores.argmax(axis=0), pointers)
    return Decoded(probabilities, path, layout.sum(jnp.where(layout.last, scores.max(axis=0), 0.0)))


def _best_scores(
    layout: SequenceLayout, start: Vectors, steps: Matrices, visits: Array
) -> tuple[Array, Array]:
    """For each row and state, the best path's log probability and its state at the visit before."""
    size, lanes = len(start), layout.owner.shape[1]
    unit = jnp.broadcast_to(np.eye(size)[:, :, None], (size, size, lanes))

    def advance(carried: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        first, visit, start, step = row
        scores = jnp.where(first[None], jnp.log(start), carried[0])
        since_visit = vecmat(jnp.where(first[None, None], unit, carried[1]), step)
        candidates = scores[:, None] + jnp.log(since_visit)
        scores = jnp.where(visit[None], candidates.max(axis=0), scores)
        pointers = jnp.where(visit[None], candidates.argmax(axis=0), np.arange(size)[:, None])
        return (scores, jnp.where(visit[None, None], unit, since_visit)), (scores, pointers)

    rows = tuple(map(layout.by_step, (layout.first, visits, start, steps)))
    scores, pointers = lax.scan(advance, (unit[0], unit), rows)[1]
    return layout.by_row(scores), layout.by_row(pointers)


def _trace_back(
    layout: SequenceLayout, best: Int[Array, " row"], pointers: Int[Array, "state row"]
) -> Array:
    def retreat(carried: Array, row: tuple) -> tuple[Array, Array]:
        last, best, pointers = row
        state = jnp.where(last, best, carried)
        return jnp.take_along_axis(pointers, state[None], axis=0)[0], state

    rows = tuple(map(layout.by_step, (layout.last, best, pointers)))
    return layout.by_row(lax.scan(retreat, rows[1][0], rows, reverse=True)[1])
