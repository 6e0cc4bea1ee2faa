"""Runs of any length, laid end to end in the lanes of chunks."""

from collections.abc import Callable

import numpy as np

from jaxmsm.batch import tuning
from jaxmsm.data import (
    in_lanes,
    padded,
    positions_within,
)
from jaxmsm.kernels import SequenceLayout, chunk_rows
from jaxmsm.models.multistate.likelihood._runs import PackedRuns, Runs, SegmentSource
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms

_LEAST_SEGMENTS = 16
_BLOCKS = 4  # in a chunk of sequences, unless these are very long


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
    return PackedRuns(
        SequenceTerms(table.arrays.rates, table.arrays.emission_model),
        chunks._replace(layout=SequenceLayout.of(owners, np.argsort(chunks.gap, axis=1), rows)),
        used,
        place,
    )
