"""Histories cut into segments: stretches of time over which the rates are constant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import DEATH, EXACT, MOST_ROWS, PANEL, distinct, first_of_each, positions_within
from jaxmsm.kernels import Graph
from jaxmsm.models.multistate.histories._histories import Histories


class TimeSpans(NamedTuple):
    """Consecutive stretches of time, each inside the interval that it names."""

    interval: Int[np.ndarray, " segment"]
    start: Float[np.ndarray, " segment"]
    end: Float[np.ndarray, " segment"]


def split_at(cuts: Sequence[float] | np.ndarray, start: np.ndarray, end: np.ndarray) -> TimeSpans:
    """Intervals split at the cuts strictly inside them, so none starts at its own end."""
    edges = np.array([-np.inf, *cuts, np.inf])
    period = np.searchsorted(cuts, start, side="right")
    counts = np.maximum(np.searchsorted(cuts, end, side="left") - period, 0) + 1
    if counts.sum() > max(MOST_ROWS, len(start)):
        raise InputError(
            f"The cuts would split the intervals into {counts.sum():,} pieces, and the limit is "
            f"{MOST_ROWS:,}. Use fewer cuts."
        )
    interval = np.repeat(np.arange(len(start)), counts)
    period = period[interval] + positions_within(counts)
    return TimeSpans(
        interval,
        np.maximum(start[interval], edges[period]),
        np.minimum(end[interval], edges[period + 1]),
    )


class SegmentMasks(NamedTuple):
    """What the data say of the path during a segment and at its end.

    Attributes:
        start: The states recorded at the start of the segment's interval.
        keep, jumps: The paths that count, as in `kernels.PathMask`.
        stay: Whether the segment may end without a jump at its last instant.
        event: The edges on which it may end with one.
        seen: The states allowed after that.
        closes: Whether a row of the data is at its end.
    """

    start: Bool[np.ndarray, "segment state"]
    keep: Bool[np.ndarray, "segment state"]
    jumps: Bool[np.ndarray, " segment"]
    stay: Bool[np.ndarray, " segment"]
    event: Bool[np.ndarray, "segment edge"]
    seen: Bool[np.ndarray, "segment state"]
    closes: Bool[np.ndarray, " segment"]


class Segments(NamedTuple):
    """Segments in order. `row` is the row of the histories on which a segment's interval ends.

    `shape` gives each segment's line of `shapes`.
    """

    row: Int[np.ndarray, " segment"]
    gap: Float[np.ndarray, " segment"]
    shape: Int[np.ndarray, " segment"]
    shapes: SegmentMasks

    @classmethod
    def of(
        cls, histories: Histories, row: Int[np.ndarray, " segment"], gap: np.ndarray
    ) -> "Segments":
        """A segment that ends on a subject's first row has no length, and starts there too."""
        first, closes = histories.first[row], np.diff(row, append=-1) != 0
        how = np.where(first, PANEL, histories.how[row])
        keys = (histories.code[row - ~first], histories.code[row], how, closes)
        codes = len(histories.members)
        shape = distinct(
            [np.ravel_multi_index(keys, (codes, codes, max(PANEL, EXACT, DEATH) + 1, 2))]
        )
        examples = first_of_each(shape)
        old, new, how, closes = (key[examples] for key in keys)
        members = histories.members
        masks = segment_masks(histories.graph, members[old], members[new], how, closes)
        return cls(row, gap, shape, masks)


def segment_masks(
    graph: Graph,
    start: Bool[Any, "segment state"],
    end: Bool[Any, "segment state"],
    how: Int[Any, " segment"],
    closes: Bool[Any, " segment"],
) -> SegmentMasks:
    """For segments of intervals between these sets of states, in NumPy or JAX."""
    how, closes = how[:, None], closes[:, None]
    jump, within = graph.only(~graph.is_inner).adjacent, graph.only(graph.is_inner).reach
    just_before = (end & (how != DEATH)) | ((end @ jump.T) & (how != PANEL))
    passed, stayed = ((start @ reach) & (just_before @ reach.T) for reach in (graph.reach, within))
    keep = (stayed & (how == EXACT)) | (passed & (how != EXACT))
    event = (
        closes
        & (how != PANEL)
        & keep[:, graph.sources]
        & end[:, graph.targets]
        & ~graph.is_inner[None]
    )
    stay = ~closes | ((how != DEATH) & (keep & end).any(axis=1, keepdims=True))
    return SegmentMasks(
        start, keep, (how != EXACT)[:, 0], stay[:, 0], event, end | ~closes, closes[:, 0]
    )
