"""Runs side by side in the lanes of chunks, so that a step is in one period in every lane."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.batch import tuning
from jaxmsm.data import in_chunks, padded, positions_within
from jaxmsm.kernels import PathMask, PeriodRuns, Steps, chunk_rows
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._period_terms import PeriodChunk, PeriodTerms
from jaxmsm.models.multistate.likelihood._runs import PackedRuns, PeriodRows, Runs, SegmentSource

_LEAST_STEPS = 4
_MOST_LANES = 64
_FEW_PERIODS = 32  # up to which a column for each costs a single interval little
_MOST_ROWS = 64  # inside a run; a longer one would set the height of every chunk


def suits_periods(
    features: PeriodRows, runs: Runs, single: Bool[np.ndarray, " run"]
) -> Bool[np.ndarray, " run"]:
    """The runs to pack by period. Single intervals go with them, unless they are many."""
    crossed = features.period[runs.begin + runs.length - 1] - features.period[runs.begin]
    chosen = runs.length - crossed <= _MOST_ROWS
    if len(features.design.by_period) <= _FEW_PERIODS and 4 * single.sum() > runs.length.sum():
        return chosen & ~single
    return chosen


def pack_periods(table: SegmentSource, runs: Runs, room: Callable[..., int]) -> PackedRuns:
    features, segments = cast(PeriodRows, table.features), table.segments
    lanes = min(chunk_rows(table.histories.graph), _MOST_LANES)
    first, last = features.period[runs.begin], features.period[runs.begin + runs.length - 1]
    order = _order(first, last, runs.length, lanes)
    runs, used = runs.only(order), -(-len(order) // lanes)
    within = positions_within(runs.length)
    segment = np.repeat(runs.begin, runs.length) + within
    chunk, lane = np.divmod(np.repeat(np.arange(len(order)), runs.length), lanes)
    step, ends = _steps(chunk, features.period[segment], within, len(features.design.by_period))
    count = ends[:, -1]
    height = room(int(count.max()), _LEAST_STEPS, "steps")
    size = room(used, tuning().least_chunks, "chunks")
    period = np.zeros((size, height), int)
    period[chunk, step] = features.period[segment]
    layout = np.full((used * height, lanes), -1)
    layout[chunk * height + step, lane] = segment
    shape = np.append(segments.shape, -1)[layout]

    def by_step(values: np.ndarray, rows: np.ndarray, fill: float) -> Any:
        """With `fill` in row -1, where a lane has no segment."""
        values = np.concatenate([values, np.full((1, *values.shape[1:]), fill, values.dtype)])
        return in_chunks(values, rows, size * height).reshape(
            size, height, *values.shape[1:], lanes
        )

    masks = segments.shapes
    keep, jumps, stay, seen = (
        by_step(mask, shape, True) for mask in (masks.keep, masks.jumps, masks.stay, masks.seen)
    )
    gap, event = by_step(segments.gap, layout, 0.0), by_step(masks.event, shape, False)
    openings = padded(segments.shape[runs.begin], used * lanes).reshape(used, lanes)
    packed = PeriodRuns(
        in_chunks(masks.start, openings, size),
        Steps(PathMask(keep, jumps), gap, stay, event, seen),
        np.maximum.accumulate(period, axis=1),
        padded(count, size),
    )
    return PackedRuns(
        PeriodTerms(cast(LogLinearRates, table.arrays.rates), features.design, height, lanes),
        PeriodChunk(packed, by_step(features.covariates, layout, 0.0)),
        used,
        np.argsort(order),
    )


def _order(
    first: Int[np.ndarray, " run"], last: np.ndarray, length: np.ndarray, lanes: int
) -> Int[np.ndarray, " run"]:
    """So that the runs of a chunk begin and end in about the same periods.

    They are cut into strips by their first period, and each strip into chunks by their last. The
    number of strips makes the two spreads within a chunk about equal.
    """
    chunks = -(-len(first) // lanes)
    strips = np.sqrt(chunks * (first.std() + 0.3) / ((last - first).std() + 0.3))
    strip = np.argsort(np.lexsort((last, first))) // (lanes * int(np.ceil(chunks / strips)))
    return np.lexsort((length, first, last, strip))


def _steps(
    chunk: Int[np.ndarray, " segment"], period: np.ndarray, within: np.ndarray, periods: int
) -> tuple[Int[np.ndarray, " segment"], Int[np.ndarray, "chunk period"]]:
    """Each segment's step, and where each period's steps end.

    A period has as many steps as the most segments that any run of the chunk has in it.
    """
    opens = (within == 0) | (np.diff(period, prepend=-1) != 0)
    rank = positions_within(np.diff(np.flatnonzero(opens), append=len(opens)))
    need = np.zeros((chunk[-1] + 1, periods), int)
    np.maximum.at(need.reshape(-1), chunk * periods + period, rank + 1)
    ends = need.cumsum(axis=1)
    return (ends - need)[chunk, period] + rank, ends
