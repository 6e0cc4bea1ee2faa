"""Runs of any length, laid end to end in the lanes of chunks."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from jaxmsm.batch import tuning
from jaxmsm.data import distinct, in_lanes, padded, positions_within, renumbered
from jaxmsm.kernels import PathMask, SequenceLayout, chunk_rows
from jaxmsm.models.multistate.likelihood._distinct_steps import DistinctSteps
from jaxmsm.models.multistate.likelihood._runs import PackedRuns, Runs, SegmentSource
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms

_LEAST_SEGMENTS = 16
_BLOCKS = 4  # in a chunk of sequences, unless these are very long
# A table of distinct steps is used for so many segments, if they have few enough steps.
_LEAST_SHARING, _SEGMENTS_A_STEP, _MOST_STEPS = 2048, 8, 1024


def pack_sequences(table: SegmentSource, runs: Runs, room: Callable[..., int]) -> PackedRuns:
    height = room(int(runs.length.max()), _LEAST_SEGMENTS, "segments")
    rows = chunk_rows(table.histories.graph)
    lanes = max(_BLOCKS * rows // height, 8)
    lane, offset = in_lanes(runs.length, height)
    place = (lane // lanes * height + offset) * lanes + lane % lanes
    used, width = int(lane.max()) // lanes + 1, height * lanes
    within = positions_within(runs.length)
    places = np.repeat(place, runs.length) + within * lanes
    # A place left over holds the shortest segment, as a sequence of its own that nobody has.
    layout, owner = np.full(used * width, table.segments.gap.argmin()), np.arange(used * width)
    layout[places] = np.repeat(runs.begin, runs.length) + within
    owner[places] = np.repeat(place, runs.length)
    chunks = table.chunks(
        layout.reshape(used, width), room(used, -(-tuning().least_chunks // _BLOCKS), "chunks")
    )
    owners = padded(owner % width, chunks.gap.size).reshape(-1, height, lanes)
    order = np.zeros(chunks.gap.shape, int) + np.arange(width)
    order[:used] = np.argsort(chunks.gap[:used], axis=1)
    steps, step = _distinct_steps(table, layout, room)
    step = None if step is None else padded(step, chunks.gap.size).reshape(-1, width)
    return PackedRuns(
        SequenceTerms(table.arrays.rates, table.arrays.emission_model, steps),
        chunks._replace(layout=SequenceLayout.of(owners, order, rows)._replace(step=step)),
        used,
        place,
    )


def _distinct_steps(
    table: SegmentSource, layout: Int[np.ndarray, " row"], room: Callable[..., int]
) -> tuple[DistinctSteps | None, Int[np.ndarray, " row"] | None]:
    """The steps of these segments, and the number of each one's step.

    The whole table decides whether there are any, so that its subsets share a program.
    """
    segments, shapes = table.segments, table.segments.shapes
    if len(segments.gap) < _LEAST_SHARING:
        return None, None
    paths = distinct([shapes.jumps, *shapes.keep.T])[segments.shape]
    ids = distinct([paths, segments.gap, table.features.ids])
    if ids.max() >= min(len(ids) // _SEGMENTS_A_STEP, _MOST_STEPS):
        return None, None
    example = np.full(ids.max() + 1, -1)
    example[ids[layout]] = layout
    example = example[example >= 0]
    example = example[np.argsort(segments.gap[example], kind="stable")]
    number = renumbered(ids[example], ids.max() + 1, 0)
    members = max(chunk_rows(table.histories.graph) // 4, 16)
    blocks = room(-(-len(example) // members), 1, "steps")
    example = padded(example, members * blocks, example[0])
    shape = segments.shape[example]
    steps = DistinctSteps(
        PathMask(shapes.keep[shape].T, shapes.jumps[shape]),
        segments.gap[example].reshape(-1, members),
        table.features.values[example].T,
    )
    return steps, number[ids[layout]].astype(np.int32)
