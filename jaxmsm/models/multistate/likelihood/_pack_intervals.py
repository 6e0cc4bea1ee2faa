"""Runs of one segment, laid out in chunks."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from jaxmsm.batch import tuning
from jaxmsm.data import (
    distinct,
    first_of_each,
    padded,
    positions_within,
)
from jaxmsm.kernels import chunk_rows
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._interval_terms import IntervalTerms, SharedIntervalTerms
from jaxmsm.models.multistate.likelihood._runs import PackedRuns, Runs, SegmentSource

_MEMBERS, _SHARED_ROWS = 32, 32  # the shape of a chunk of intervals that share their rates
_LEAST_SHARED = 512  # distinct intervals, fewer of which take no time either way


def interval_packing(table: SegmentSource, runs: Runs) -> Callable[..., PackedRuns]:
    """Powers of the rate matrix are shared if that fills at least half of the places."""
    if not isinstance(table.arrays.rates, LogLinearRates):
        return pack_intervals
    kinds = _kinds(table, runs)
    if kinds.max() * _MEMBERS > len(kinds):
        return pack_intervals
    counts = np.bincount(kinds[first_of_each(distinct([kinds, table.segments.gap[runs.begin]]))])
    places = _MEMBERS * (-(-counts // _MEMBERS)).sum()
    return pack_shared if counts.sum() >= max(_LEAST_SHARED, places / 2) else pack_intervals


def _kinds(table: SegmentSource, runs: Runs) -> Int[np.ndarray, " run"]:
    return distinct([table.segments.shape[runs.begin], table.features.ids[runs.begin]])


def pack_shared(table: SegmentSource, runs: Runs, room: Callable[..., int]) -> PackedRuns:
    """Each row has intervals of one kind and of similar lengths. Rows are sorted by length."""
    kinds, gaps = _kinds(table, runs), table.segments.gap[runs.begin]
    order, counts = np.lexsort((gaps, kinds)), np.bincount(kinds)
    rank, rows = positions_within(counts), -(-counts // _MEMBERS)
    row = np.repeat(np.cumsum(rows) - rows, counts) + rank // _MEMBERS
    longest = order[np.flatnonzero(np.diff(row, append=-1))]
    by_length = np.argsort(gaps[longest], kind="stable")
    chunk, column = np.divmod(np.argsort(by_length)[row], _SHARED_ROWS)
    used, examples = int(chunk.max()) + 1, runs.begin[longest[by_length]]
    layout = padded(examples, used * _SHARED_ROWS, examples[0]).reshape(used, -1)
    chunks = table.chunks(layout, room(used, -(-tuning().least_chunks // 8), "chunks"))
    place, members = np.empty_like(order), np.repeat(chunks.gap[:, None], _MEMBERS, axis=1)
    place[order] = (chunk * _MEMBERS + rank % _MEMBERS) * _SHARED_ROWS + column
    members.flat[place] = gaps
    terms = SharedIntervalTerms(table.arrays.rates)
    return PackedRuns(terms, chunks._replace(gap=members), used, place)


def pack_intervals(table: SegmentSource, runs: Runs, room: Callable[..., int]) -> PackedRuns:
    """Sorted by length of time, so that a long interval lengthens the series for few others."""
    moving = table.segments.shapes.keep.sum(axis=1) > 1
    order = np.argsort(
        table.segments.gap[runs.begin] * moving[table.segments.shape[runs.begin]], kind="stable"
    )
    width = chunk_rows(table.histories.graph)
    used = -(-len(order) // width)
    layout = padded(runs.begin[order], used * width, runs.begin[order[-1]]).reshape(used, width)
    chunks = table.chunks(layout, room(used, tuning().least_chunks, "chunks"))
    return PackedRuns(IntervalTerms(table.arrays.rates), chunks, used, np.argsort(order))
