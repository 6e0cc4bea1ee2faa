"""The layout of runs of intervals, and the sweeps of the forward-backward algorithm over it.

Many sequences lie end to end in each lane, so short and long ones share a scan without padding.
Row `step * lanes + lane` holds one interval.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmsm._tuning import tuning
from jaxmsm.kernels._batching import recompute_rows
from jaxmsm.kernels._expm import scaled_matrices
from jaxmsm.kernels._graph import Graph, PathMask, total
from jaxmsm.kernels._interval_derivatives import STIFF_ROWS, uniformised
from jaxmsm.kernels._series import Matrices, Vectors, exponential
from jaxmsm.kernels._uniformisation import (
    barrier,
    logarithm,
    product,
    reciprocal,
    transposed,
    vecmat,
)

Rates = Float[Array, "edge row"]
LEAST_OVERLAP = 1e-290


class SequenceLayout(NamedTuple):
    """Where the rows are.

    Attributes:
        owner: For each row, the row at which its sequence begins.
        blocks: All rows, grouped by their gaps, so that a long gap lengthens few series.
        place: For each row, its position in `blocks`. None if the blocks hold the rows in order.
        step: For each row, its column in a table of distinct steps, if there is one.
    """

    owner: Int[Any, "step lane"]
    blocks: Int[Any, "block member"]
    place: Int[Any, " row"] | None
    step: Any = None

    @classmethod
    def of(
        cls,
        owners: Int[np.ndarray, "chunk step lane"],
        order: Int[np.ndarray, "chunk row"],
        most: int,
    ) -> "SequenceLayout":
        """For several chunks, with their rows in this order in blocks of at most `most`."""
        blocks = -(-order.shape[1] // most)
        members = -(-order.shape[1] // blocks)
        order = np.concatenate(  # rows in order within a block are quicker to gather
            [np.sort(order[:, k * members : (k + 1) * members]) for k in range(blocks)], axis=1
        )
        filled = np.pad(order, ((0, 0), (0, blocks * members - order.shape[1])))
        return cls(owners, filled.reshape(-1, blocks, members), np.argsort(order, axis=1))

    @property
    def first(self) -> Bool[Array, " row"]:
        return self.owner.ravel() == jnp.arange(self.owner.size)

    @property
    def last(self) -> Bool[Array, " row"]:
        return jnp.roll(self.first, -self.owner.shape[1])

    def sum(self, values: Float[Array, " row"]) -> Float[Array, " row"]:
        """Each sequence's sum at its first row, and 0 at the others."""
        return jax.ops.segment_sum(values, self.owner.ravel(), self.owner.size)

    def by_step(self, array: Shaped[Array, "*lead row"]) -> Shaped[Array, "step *lead lane"]:
        return _split(barrier(array), self.owner.shape)

    def by_row(self, array: Shaped[Array, "step *lead lane"]) -> Shaped[Array, "*lead row"]:
        return barrier(jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1))

    def blockwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function` of arrays whose last axis is the row, applied to one block at a time.

        A platform that takes many chunks together has no use for blocks.
        """
        arguments, place = jax.tree.map(barrier, arguments), self.place
        if tuning().chunks_together:
            return function(*arguments)
        if place is None:
            split = jax.tree.map(lambda x: _split(x, self.blocks.shape), arguments)
            return jax.tree.map(self.by_row, lax.map(lambda own: function(*own), split))
        block, member = barrier(jnp.divmod(place.astype(np.int32), self.blocks.shape[1]))

        def visit(rows: Array) -> Any:
            return function(*jax.tree.map(lambda x: columns(x, rows), arguments))

        def restore(array: Array) -> Array:
            return _gathered(array, array.shape[1:], block * array[0].size + member)

        return jax.tree.map(restore, lax.map(visit, self.blocks))

    def sweep(
        self, move: Callable[..., Array], forward: tuple, backward: tuple
    ) -> tuple[Vectors, Vectors]:
        """The vectors that enter each row from the one before, and from the one after.

        Each direction has its inputs by row. `move` turns a row's entering vector and inputs into
        the next row's. The two directions share one scan, side by side.
        """

        def both(ahead: Array, back: Array) -> Array:
            return barrier(
                jnp.concatenate([self.by_step(ahead), self.by_step(back)[::-1]], axis=-1)
            )

        rows, lanes = tuple(map(both, forward, backward)), self.owner.shape[1]
        nothing = jnp.zeros((len(forward[0]), 2 * lanes))
        _, entering = _scan(lambda carried, row: (move(carried, *row), carried), nothing, rows)
        return self.by_row(entering[..., :lanes]), self.by_row(entering[::-1, :, lanes:])

    def accumulate(self, steps: Matrices, sources: Vectors) -> tuple[Vectors, Vectors]:
        """The vectors that enter and leave each row, where v leaves as v · step + source."""
        rows, lanes = barrier((self.by_step(steps), self.by_step(sources))), self.owner.shape[1]
        last, entering = _scan(
            lambda carried, row: (vecmat(carried, row[0]) + row[1], carried),
            jnp.zeros_like(rows[1][0]),
            rows,
        )
        found = self.by_row(barrier(jnp.concatenate([entering, last[None]])))
        return found[:, :-lanes], found[:, lanes:]


def _scan(step: Callable[[Array, Any], Any], first: Array, rows: Any) -> Any:
    """On a GPU, a trip of a loop costs several kernels beside those of its steps."""
    return lax.scan(step, first, rows, unroll=tuning().unroll if tuning().in_step else 1)


def _split(array: Shaped[Array, "*lead row"], shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], *shape), -2, 0)


def columns(array: Shaped[Array, "*lead column"], chosen: Int[Array, " row"]) -> Array:
    return _gathered(array, array.shape, chosen)


def _gathered(array: Array, shape: tuple[int, ...], places: Int[Array, " row"]) -> Array:
    """From the flat array: a gather along the last axis would leave the rows outermost."""
    lines = np.arange(0, np.prod(shape), shape[-1], dtype=np.int32).reshape(*shape[:-1], 1)
    flat = array.ravel().at[lines + lax.expand_dims(places.astype(np.int32), range(len(shape) - 1))]
    return barrier(flat.get(mode="promise_in_bounds", wrap_negative_indices=False))


class StepTable(NamedTuple):
    """exp(Q gap) for each distinct step, divided by a scale.

    Attributes:
        slopes: Those of its `Graph.transient` lines in the hazards, on the same scale.
    """

    matrices: Float[Array, "state state step"]
    log_scale: Float[Array, " step"]
    slopes: Float[Array, "edge transient state step"]


class Sequences(NamedTuple):
    """Each row follows `path_mask` for `gap`, then stays if it may, or jumps on an `event` edge.

    A sequence begins in the states that `start` marks at its first row. A `table` is read in
    place of the series, and must have been made from the same rates.
    """

    layout: SequenceLayout
    path_mask: PathMask
    start: Bool[Array, "state row"]
    gap: Float[Array, " row"]
    stay: Bool[Array, " row"]
    event: Bool[Array, "edge row"]
    table: StepTable | None = None


class Smoothed(NamedTuple):
    """Each row between its forward and backward vectors, scaled so that before · step · after = 1.

    Attributes:
        log_p: The row's share of the log probability of its sequence.
        matrices: exp(Q gap), up to a factor.
        closing: C, which holds the stay and the events' rates.
        moves: exp(Q gap) C, up to the same factor.
        steps: moves · diag(seen).
        closed: before · moves.
        reached: before · step.
        shrink: What rescales `reached` to the next row's `before`.
    """

    log_p: Float[Array, " row"]
    matrices: Matrices
    closing: Matrices
    moves: Matrices
    steps: Matrices
    before: Vectors
    closed: Vectors
    reached: Vectors
    after: Vectors
    shrink: Float[Array, " row"]


def smooth(graph: Graph, sequences: Sequences, rates: Rates, seen: Vectors) -> Smoothed:
    layout, table = sequences.layout, sequences.table
    if table is None:
        matrices, log_scale = layout.blockwise(
            partial(_matrices, graph), sequences.path_mask, rates * sequences.gap[None]
        )
    else:
        matrices, log_scale = (columns(part, layout.step) for part in table[:2])
    closing = graph.matrix(jnp.where(sequences.event, rates, 0.0))
    closing = barrier(closing + np.eye(graph.size)[:, :, None] * sequences.stay[None, None])
    moves = product(matrices, closing)
    steps = barrier(moves * seen[None])

    def move(carried: Array, step: Array, restart: Array, begins: Array) -> Array:
        moved = vecmat(jnp.where(begins[None], restart, carried), step)
        return moved * reciprocal(total(moved, 0))[None]

    start, first, last = sequences.start.astype(float), layout.first, layout.last
    before, after = layout.sweep(
        move, (steps, start, first), (transposed(steps), jnp.ones_like(seen), last)
    )
    before = barrier(jnp.where(first[None], start, before))
    after = jnp.where(last[None], 1.0, after)
    closed = product(before, moves)
    reached = closed * seen
    mass, overlap = barrier((total(reached, 0), total(reached * after, 0)))
    # If the two sweeps share no state, one of them has lost to underflow a state that mattered.
    lost = jnp.where((overlap < LEAST_OVERLAP) & (mass > 0), jnp.nan, 0.0)
    after = barrier(after * barrier(reciprocal(overlap))[None])
    log_p, shrink = log_scale + logarithm(mass) + lost, reciprocal(mass)
    return Smoothed(log_p, matrices, closing, moves, steps, before, closed, reached, after, shrink)


def _matrices(
    graph: Graph, path_mask: PathMask, hazards: Rates
) -> tuple[Matrices, Float[Array, " row"]]:
    """exp(Q) divided by a scale, and the log of that scale. Forward mode only."""
    matrix, shift, stiff, length = uniformised(graph, tuning().unroll, path_mask, hazards)
    lines = barrier(np.eye(graph.size)[:, :, None] * path_mask.keep[None])
    return recompute_rows(
        lambda *rows: scaled_matrices(graph, *rows)[:2],
        stiff,
        (path_mask, hazards),
        (exponential(lines, matrix, length), -shift),
        STIFF_ROWS,
    )
