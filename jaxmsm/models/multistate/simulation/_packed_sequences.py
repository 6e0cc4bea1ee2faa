"""Simulated histories laid end to end in lanes, inside a compiled program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmsm.kernels import SequenceLayout
from jaxmsm.models.base._study_model import SimulatedData


class PackedSequences(NamedTuple):
    """Equal histories are stored once. A lane holds those of one length, and at least two.

    Attributes:
        subject, slot: The record at each place. A spare place repeats the very first.
        begin: The place in its lane at which each place's history begins.
        term: For each subject, the row of all chunks at which their sequence begins.
        parts: The segments into which each interval is cut.
        width: The lanes in a chunk.
    """

    subject: Int[Array, "place lane"]
    slot: Int[Array, "place lane"]
    begin: Int[Array, "place lane"]
    term: Int[Array, " subject"]
    used: Int[Array, ""]
    parts: int
    width: int

    @classmethod
    def of(cls, records: SimulatedData, parts: int, rows: int) -> "PackedSequences":
        slots, subjects = records.seen.shape
        height = 2 * slots
        width = max(4 * rows // (height * parts) // 8, 1) * 8
        room = -(-(subjects // 2 + slots + 1) // width) * width
        order, fresh = in_order(records)
        length, fit = records.seen.sum(axis=0)[order], height // np.arange(slots + 1).clip(1)
        counts = jnp.zeros(slots + 1, int).at[length].add(fresh)
        lanes = -(-counts // fit)
        rank = fresh.cumsum() - 1 - (counts.cumsum() - counts)[length]
        lane, turn = jnp.divmod(rank, jnp.asarray(fit)[length])
        lane, begin = lane + (lanes.cumsum() - lanes)[length], turn * length
        seen = records.seen[:, order]
        place = jnp.where(seen & fresh[None], begin[None] + seen.cumsum(axis=0) - 1, height)
        source = np.arange(slots)[:, None] * subjects + order[None]
        buffer = jnp.zeros((height, room), int).at[place, lane[None]].set(source, mode="drop")
        slot, subject = jnp.divmod(buffer, subjects)
        begins = lax.cummax(jnp.where(slot == 0, np.arange(height)[:, None], 0))
        term = (lane // width * height + begin) * parts * width + lane % width
        used = -(-lanes.sum() // width)
        by_subject = jnp.zeros_like(term).at[order].set(term)
        return cls(subject, slot, begins, by_subject, used, parts, width)

    @property
    def first(self) -> Bool[Array, "place lane"]:
        return self.slot == 0

    def chunked(self, array: Array) -> Array:
        """Cut into chunks an array by part of an interval, anything else, and place with lane."""
        middle, chunks = array.shape[1:-1], self.slot.shape[1] // self.width
        array = array.reshape(self.parts, *middle, len(self.slot), chunks, self.width)
        array = jnp.moveaxis(array, (-2, 0), (0, -2))
        return array.reshape(len(array), *middle, len(self.slot) * self.parts * self.width)

    def layout(self, rows: int) -> SequenceLayout:
        lane = np.arange(self.slot.shape[1])[None] % self.width
        owner = self.begin * self.parts * self.width + lane
        owner = self.chunked(jnp.broadcast_to(owner.ravel(), (self.parts, owner.size)))
        owner = owner.reshape(len(owner), -1, self.width)
        size = owner[0].size
        members = max(count for count in range(1, rows + 1) if size % count == 0)
        blocks = np.arange(size).reshape(1, -1, members)
        return SequenceLayout(owner, jnp.repeat(blocks, len(owner), axis=0), None)


def in_order(records: SimulatedData) -> tuple[Int[Array, " subject"], Bool[Array, " subject"]]:
    """Subjects by length with equal ones together, and whether each differs from the one before.

    The hash only orders them: equality is checked in full.
    """
    values = [records.value] if records.value.ndim == 2 else jnp.unstack(records.value, axis=2)
    fields = (records.code.astype(float), records.time, *values, *records.columns.values())
    lines = jnp.vstack([records.profile[None], *(jnp.where(records.seen, x, -2.0) for x in fields)])
    scatter = jnp.sin(1e3 * jnp.sqrt(np.arange(2.0, len(lines) + 2)) @ lines)
    order = jnp.argsort(records.seen.sum(axis=0) + jnp.nan_to_num(scatter) / 4)
    lines = lines[:, order]
    return order, jnp.append(True, (lines[:, 1:] != lines[:, :-1]).any(axis=0))
