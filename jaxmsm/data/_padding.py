"""Rows to the fixed shapes that a compiled program takes."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

PadPolicy = Callable[[int, int, Hashable], int]
"""Gives a padded length, as `capacity` does."""

_ALIGNMENT = 64  # bytes
_HEADROOM = 1.25
_MOST_SLACK = 4
_REMEMBERED = 1024
_capacities: OrderedDict[tuple[Hashable, int], None] = OrderedDict()


def capacity(need: int, least: int, use: Hashable) -> int:
    """A padded length for `need` items, a power of two times `least`.

    A length already given out for this `use` is preferred, so that data of a similar size share a
    compiled program even on either side of a power of two. Results never depend on the padding.
    """
    fresh = least
    while fresh < _HEADROOM * need:
        fresh *= 2
    known = (size for size in (fresh // 2, fresh, fresh * 2) if (use, size) in _capacities)
    size = next((size for size in known if need <= size <= _MOST_SLACK * need), fresh)
    _capacities[use, size] = None
    if len(_capacities) > _REMEMBERED:
        _capacities.popitem(last=False)
    return size


def renumbered(
    chosen: Int[np.ndarray, " chosen"], count: int, rest: int
) -> Int[np.ndarray, " item"]:
    """For each of `count` items, its position among the chosen ones, or else `rest`."""
    numbers = np.full(count, rest)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


def padded(values: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    return np.concatenate([values, np.full(length - len(values), fill, values.dtype)])


def distinct(columns: Iterable[np.ndarray]) -> Int[np.ndarray, " row"]:
    """Numbers that are equal for rows equal in every column, in order of first appearance."""
    first, *rest = map(np.asarray, columns)
    ids = _factorised(first)
    for column in rest:
        examples = first_of_each(ids)
        if len(examples) == len(ids):
            break
        if np.array_equal(column[examples][ids], column):  # it tells no more rows apart
            continue
        codes = _factorised(column)
        ids = codes if len(examples) == 1 else _factorised(ids * (codes.max() + 1) + codes)
    return ids


def _factorised(column: np.ndarray) -> Int[np.ndarray, " row"]:
    """Whole numbers within a short range need no hash table, which is slow for many values."""
    if column.dtype.kind != "i" or not len(column) or column.min() < 0:
        return pd.factorize(column, use_na_sentinel=False)[0]
    if column.max() > 2 * len(column):
        return pd.factorize(column)[0]
    rows, first = np.arange(len(column)), np.full(column.max() + 1, len(column))
    np.minimum.at(first, column, rows)
    own = first[column]
    return (np.cumsum(own == rows) - 1)[own]


def first_of_each(ids: Int[np.ndarray, " row"]) -> Int[np.ndarray, " id"]:
    """The row on which each number from `distinct` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(ids), prepend=-1))


def sequence_ids(
    items: Int[np.ndarray, " row"],
    begins: Int[np.ndarray, " run"],
    lengths: Int[np.ndarray, " run"],
) -> Int[np.ndarray, " run"]:
    """`distinct` for runs of consecutive items."""
    ids, alive = items[begins], np.arange(len(begins))
    if lengths.max() == 1:
        return distinct([ids])
    for position in range(1, lengths.max()):
        alive = alive[lengths[alive] > position]
        ids[alive] = len(items) * position + distinct([ids[alive], items[begins[alive] + position]])
        if len(np.unique(ids[alive])) == len(alive):
            break
    return distinct([lengths, ids])


def aligned_zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """An array that JAX takes on a CPU without a copy, so its padding need never be written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _ALIGNMENT)


def in_chunks(values: np.ndarray, rows: Int[np.ndarray, "chunk row"], room: int) -> np.ndarray:
    """`values[rows]` with the rows last, and zeros for more chunks up to `room`."""
    chunks = aligned_zeros((room, *values.shape[1:], rows.shape[1]), values.dtype)
    chunks[: len(rows)] = np.moveaxis(values[rows], 1, -1)
    return chunks


def in_lanes(
    lengths: Int[np.ndarray, " run"], steps: int
) -> tuple[Int[np.ndarray, " run"], Int[np.ndarray, " run"]]:
    """The lane and first step of each run, packed longest first into lanes of `steps` steps."""
    order = np.argsort(-lengths, kind="stable")
    sizes, cursor, left = np.unique(-lengths[order], return_index=True, return_counts=True)
    sizes = -sizes
    lane, offset, lanes = np.empty_like(lengths), np.empty_like(lengths), 0
    while left.any():
        takes, room = np.zeros_like(left), steps
        for kind in np.flatnonzero(left):
            takes[kind] = min(left[kind], room // sizes[kind])
            room -= takes[kind] * sizes[kind]
        repeats, filled = (left[takes > 0] // takes[takes > 0]).min(), 0
        for kind in np.flatnonzero(takes):
            count = repeats * takes[kind]
            runs = order[cursor[kind] : cursor[kind] + count]
            copy, place = np.divmod(np.arange(count), takes[kind])
            lane[runs], offset[runs] = lanes + copy, filled + place * sizes[kind]
            filled += takes[kind] * sizes[kind]
        cursor, left, lanes = cursor + repeats * takes, left - repeats * takes, lanes + repeats
    return lane, offset


def positions_within(lengths: Int[np.ndarray, " run"]) -> Int[np.ndarray, " item"]:
    """Each item's position in its run."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
