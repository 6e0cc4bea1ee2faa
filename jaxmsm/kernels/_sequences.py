"""The layout of runs of intervals, and the sweeps of the forward-backward algorithm over it.

Many sequences lie end to end in each lane, so short and long ones share a scan without padding.
Row `step * lanes + lane` holds one interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmsm.kernels._graph import PathMask
from jaxmsm.kernels._interval_derivatives import Vectors
from jaxmsm.kernels._uniformisation import barrier, per_row


class SequenceLayout(NamedTuple):
    """Where the rows are.

    Attributes:
        owner: For each row, the row at which its sequence begins.
        blocks: All rows, grouped by their gaps, so that a long gap lengthens few series.
        place: For each row, its position in `blocks`.
    """

    owner: Int[Any, "step lane"]
    blocks: Int[Any, "block member"]
    place: Int[Any, " row"]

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
        return jnp.moveaxis(barrier(array).reshape(*array.shape[:-1], *self.owner.shape), -2, 0)

    def by_row(self, array: Shaped[Array, "step *lead lane"]) -> Shaped[Array, "*lead row"]:
        return barrier(jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], self.owner.size))

    def blockwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function` of arrays whose last axis is the row, applied to one block at a time."""

        def take(array: Array, rows: Array) -> Array:
            # From the flat array: a gather along the last axis would leave the rows outermost.
            lines = np.arange(0, array.size, array.shape[-1], dtype=np.int32).reshape(
                *array.shape[:-1], 1
            )
            flat = array.ravel().at[lines + per_row(rows.astype(np.int32), array)]
            return barrier(flat.get(mode="promise_in_bounds", wrap_negative_indices=False))

        def restore(array: Array) -> Array:
            return take(
                barrier(jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)), self.place
            )

        arguments = jax.tree.map(barrier, arguments)
        results = lax.map(
            lambda rows: function(*jax.tree.map(lambda x: take(x, rows), arguments)), self.blocks
        )
        return jax.tree.map(restore, results)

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
        _, entering = lax.scan(lambda carried, row: (move(carried, *row), carried), nothing, rows)
        return self.by_row(entering[..., :lanes]), self.by_row(entering[::-1, :, lanes:])


class Sequences(NamedTuple):
    """Each row follows `path_mask` for `gap`, then stays if it may, or jumps on an `event` edge.

    A sequence begins in the states that `start` marks at its first row.
    """

    layout: SequenceLayout
    path_mask: PathMask
    start: Bool[Array, "state row"]
    gap: Float[Array, " row"]
    stay: Bool[Array, " row"]
    event: Bool[Array, "edge row"]
