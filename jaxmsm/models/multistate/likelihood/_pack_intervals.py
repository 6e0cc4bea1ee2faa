"""Runs of one segment, laid out in chunks."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from jaxmsm.batch import tuning
from jaxmsm.data import distinct, first_of_each, padded, positions_within
from jaxmsm.kernels import chunk_rows
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._interval_terms import (
    MEMBERS,
    IntervalTerms,
    SharedIntervalTerms,
)
from jaxmsm.models.multistate.likelihood._runs import PackedRuns, Runs, SegmentSource

_SHARED_ROWS = 32  # in a chunk
_LEAST_SHARED = 512  # distinct intervals, fewer of which take no time either way
_LEAST_ALONE = 100_000  # intervals


def interval_packing(table: SegmentSource, runs: Runs, repeated: bool) -> Callable[..., PackedRuns]:
    """Powers of the rate matrix are shared if that fills at least half of the places.

    A small fit that is not `repeated` would gain less than a second program costs to compile.
    """
    small = not repeated and len(runs.begin) < _LEAST_ALONE
    if (
        small
        or table.arrays.random is not None
        or not isinstance(table.arrays.rates, LogLinearRates)
    ):
        return pack_intervals
    kinds = _kinds(table, runs)
    if kinds.max() * MEMBERS > len(kinds):
        return pack_intervals
    counts = np.bincount(kinds[first_of_each(distinct([kinds, table.segments.gap[runs.begin]]))])
    places = MEMBERS * (-(-counts // MEMBERS)).sum()
    return pack_shared if counts.sum() >= max(_LEAST_SHARED, places / 2) else pack_intervals


def _kinds(table: SegmentSource, runs: Runs) -> Int[np.ndarray, " run"]:
    return distinct([table.segments.shape[runs.begin], table.features.ids[runs.begin]])


def pack_shared(table: SegmentSource, runs: Runs, room: Callable[..., int]) -> PackedRuns:
    """Each row has intervals of one kind and of similar lengths. Rows are sorted by length."""
    kinds, gaps = _kinds(table, runs), table.segments.gap[runs.begin]
    order, counts = np.lexsort((gaps, kinds)), np.bincount(kinds)
    rank, rows = positions_within(counts), -(-counts // MEMBERS)
    row = np.repeat(np.cumsum(rows) - rows, counts) + rank // MEMBERS
    longest = order[np.flatnonzero(np.diff(row, append=-1))]
    by_length = np.argsort(gaps[longest], kind="stable")
    chunk, column = np.divmod(np.argsort(by_length)[row], _SHARED_ROWS)
    used, examples = int(chunk.max()) + 1, runs.begin[longest[by_length]]
    layout = padded(examples, used * _SHARED_ROWS, examples[0]).reshape(used, -1)
    chunks = table.chunks(layout, room(used, -(-tuning().least_chunks // 8), "chunks"))
    place, members = np.empty_like(order), np.repeat(chunks.gap[:, None], MEMBERS, axis=1)
    place[order] = (chunk * MEMBERS + rank % MEMBERS) * _SHARED_ROWS + column
    members.flat[place] = gaps
    terms = SharedIntervalTerms(table.arrays.rates)
    return PackedRuns(terms, chunks._replace(gap=members), used, place)


def pack_intervals(table: SegmentSource, runs: Runs, room: Callable[..., int]) -> PackedRuns:
    """Sorted by length of time, so that a long interval lengthens the series for few others."""
    moving = table.segments.shapes.keep.sum(axis=1) > 1
    gaps = table.segments.gap[runs.begin] * moving[table.segments.shape[runs.begin]]
    leading_bits = (gaps.astype(np.float32).view(np.uint32) >> 15).astype(np.uint16)
    order = np.argsort(leading_bits, kind="stable")  # by radix, and to within 0.4%
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    width = chunk_rows(table.histories.graph)
    used = -(-len(order) // width)
    layout = padded(runs.begin[order], used * width, runs.begin[order[-1]]).reshape(used, width)
    chunks = table.chunks(layout, room(used, tuning().least_chunks, "chunks"))
    return PackedRuns(IntervalTerms(table.arrays.rates), chunks, used, place)
