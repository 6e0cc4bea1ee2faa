"""Runs of one segment, laid out in chunks."""

from collections.abc import Callable

import numpy as np

from jaxmsm.batch import tuning
from jaxmsm.data import (
    padded,
)
from jaxmsm.kernels import chunk_rows
from jaxmsm.models.multistate.likelihood._interval_terms import IntervalTerms
from jaxmsm.models.multistate.likelihood._runs import PackedRuns, Runs, SegmentSource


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
