"""Segments packed as the terms of a log-likelihood.

A run is the segments between two rows whose states are certain. Most runs are one segment, and
take the interval kernel; the others take the forward algorithm. Equal runs are stored once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.batch import tuning
from jaxmsm.data import (
    PadPolicy,
    distinct,
    in_chunks,
    in_lanes,
    padded,
    positions_within,
    renumbered,
    sequence_ids,
)
from jaxmsm.inference import Terms
from jaxmsm.kernels import SequenceLayout
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import SegmentMasks, Segments
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._emission_model import (
    EmissionInputs,
)
from jaxmsm.models.multistate.likelihood._terms import Chunk, IntervalTerms, SequenceTerms

_LEAST_CHUNKS = 64
_LEAST_SEGMENTS = 16
_BLOCKS = 4  # in a chunk of sequences, unless these are very long


class DistinctRows(NamedTuple):
    """A line of numbers for each segment, and identifiers that are equal where the lines are."""

    values: Float[np.ndarray, "segment column"]
    ids: Int[np.ndarray, " segment"]

    @classmethod
    def of(cls, values: np.ndarray) -> "DistinctRows":
        return cls(values, distinct([np.zeros(len(values)), *values.T]))

    def take(self, rows: Int[np.ndarray, " segment"]) -> "DistinctRows":
        return DistinctRows(self.values[rows], self.ids[rows])


class _Runs(NamedTuple):
    begin: Int[np.ndarray, " run"]
    length: Int[np.ndarray, " run"]
    subject: Int[np.ndarray, " run"]
    multiple: Float[np.ndarray, " run"]

    def only(self, chosen: np.ndarray) -> "_Runs":
        return _Runs(*(field[chosen] for field in self))


@dataclass(frozen=True)
class SegmentTable:
    """Every segment of every subject, with what the term functions need of it.

    Attributes:
        inputs: A hidden model's, by row of the histories.
        unbroken: Whether each subject's segments are one run.
        emission_columns: The covariates behind those.
    """

    histories: Histories
    segments: Segments
    arrays: ModelArrays
    features: DistinctRows
    inputs: EmissionInputs | None = None
    unbroken: bool = False
    emission_columns: tuple[str, ...] = ()

    def with_first_rows(self, wanted: Bool[np.ndarray, " row"]) -> "SegmentTable":
        """One run per subject, opened by a segment of no length if their first row is `wanted`."""
        firsts = np.setdiff1d(np.flatnonzero(self.histories.first & wanted), self.segments.row)
        places = np.searchsorted(self.segments.row, firsts)
        row, gap = (
            np.insert(self.segments.row, places, firsts),
            np.insert(self.segments.gap, places, 0.0),
        )
        features = self.features.take(np.insert(np.arange(len(self.segments.row)), places, 0))
        return replace(
            self, segments=Segments.of(self.histories, row, gap), features=features, unbroken=True
        )

    def pack(
        self,
        subjects: Int[np.ndarray, " chosen"],
        size: int,
        room: PadPolicy,
        merge_stays: bool = True,
    ) -> tuple[Terms, ...]:
        """The terms of these subjects, numbered from 0 and padded to `size`."""
        number = renumbered(subjects, self.histories.panel.n_subjects, size)
        runs, single = self._runs()
        table = self
        if merge_stays:
            table, runs = self._with_merged_stays(runs, single)
        runs = runs._replace(subject=number[runs.subject])
        groups = []
        for build, members in ((table._intervals, single), (table._sequences, ~single)):
            if members.any():
                chosen = members & (runs.subject < size)
                chosen[members.argmax()] |= not chosen.any()  # every subset has the same groups
                groups.append(table._terms(build, runs.only(chosen), size, room))
        return tuple(groups)

    def whole(
        self, room: PadPolicy, subject: int | None = None
    ) -> tuple[Terms, Int[np.ndarray, " segment"]]:
        """Every history as a sequence, or one subject's last; and each segment's place."""
        runs, _ = self._runs()
        runs = runs if subject is None else runs.only(np.flatnonzero(runs.subject == subject)[-1:])
        count = len(runs.begin)  # each as its own subject, or two equal ones would be merged
        return self._whole(runs._replace(subject=np.arange(count)), count, room)

    def _whole(self, runs: _Runs, size: int, room: PadPolicy) -> tuple[Terms, np.ndarray]:
        terms = self._terms(self._sequences, runs, size, room)
        lanes = terms.chunks.layout.owner.shape[-1]
        return terms, np.repeat(terms.term[: len(runs.begin)], runs.length) + positions_within(
            runs.length
        ) * lanes

    def apart(self, size: int, room: PadPolicy) -> tuple[Terms, Int[np.ndarray, "chunk row"]]:
        """Terms that share no segment, and so suit any outcomes; and the segment in each row.

        The table must have its first rows.
        """
        h, segments = self.histories, np.arange(len(self.segments.row))
        table = replace(self, features=self.features._replace(ids=segments))
        plain = self.inputs is None and not h.graph.inner and len(segments) == len(h.rows)
        if plain and (h.certain | h.last).all():
            segments = segments[~h.first]
            runs = _Runs(
                segments, np.ones_like(segments), h.subject[segments], np.ones(len(segments))
            )
            terms = table._terms(table._intervals, runs, size, room)
            place = terms.term[: len(segments)]
        else:
            terms, place = table._whole(table._runs()[0], size, room)
        rows = np.zeros(terms.chunks.gap.shape, int)
        rows.flat[place] = segments
        return terms, rows

    def _runs(self) -> tuple[_Runs, Bool[np.ndarray, " run"]]:
        """The runs, and which of them are single intervals."""
        h, segments = self.histories, self.segments
        opens = np.diff(np.cumsum(h.first)[segments.row], prepend=0) != 0
        if not self.unbroken:
            opens |= (np.diff(segments.row, prepend=-1) != 0) & h.certain[segments.row - 1]
        begin = np.flatnonzero(opens)
        length = np.diff(begin, append=len(opens))
        either_way = segments.shapes.stay & segments.shapes.event.any(axis=1)
        single = (length == 1) & ~either_way[segments.shape[begin]] & (not self.unbroken)
        return _Runs(begin, length, h.subject[segments.row[begin]], np.ones(len(begin))), single

    def _with_merged_stays(self, runs: _Runs, single: np.ndarray) -> tuple["SegmentTable", _Runs]:
        """Staying put has a log probability in proportion to the gap, so one term serves all."""
        segments = self.segments
        still = (segments.shapes.keep.sum(axis=1) == 1) & segments.shapes.stay
        stays = single & still[segments.shape[runs.begin]] & (segments.gap[runs.begin] > 0)
        if not stays.any():
            return self, runs
        gaps = segments.gap.copy()
        gaps[runs.begin[stays]] = segments.gap[runs.begin[stays]].max()
        multiple = np.where(stays, segments.gap[runs.begin] / gaps[runs.begin[stays][0]], 1.0)
        return replace(self, segments=segments._replace(gap=gaps)), runs._replace(multiple=multiple)

    @cached_property
    def _segment_ids(self) -> Int[np.ndarray, " segment"]:
        inputs = (
            []
            if self.inputs is None
            else [DistinctRows.of(np.column_stack(self.inputs)).ids[self.segments.row]]
        )
        return distinct([self.segments.shape, self.segments.gap, self.features.ids, *inputs])

    def _terms(self, build: Callable[..., tuple], runs: _Runs, size: int, room: PadPolicy) -> Terms:
        def padded_size(need: int, least: int, use: str) -> int:
            return room(need, least, (self.histories.graph, build.__name__, use))

        ids = sequence_ids(self._segment_ids, runs.begin, runs.length)
        function, chunks, used, place = build(
            runs.only(np.unique(ids, return_index=True)[1]), padded_size
        )
        triple = distinct([runs.subject, ids])
        kept = np.unique(triple, return_index=True)[1]
        length = padded_size(len(kept), _LEAST_CHUNKS * tuning().rows, "triples")
        term, subject = padded(place[ids[kept]], length), padded(runs.subject[kept], length, size)
        multiple = padded(np.bincount(triple, runs.multiple), length)
        return Terms(function, chunks, np.array(used), term, subject, multiple, chunks.gap.shape[1])

    def _intervals(
        self, runs: _Runs, room: Callable[..., int]
    ) -> tuple[Any, Chunk, int, np.ndarray]:
        """Sorted by length of time, so that a long interval lengthens the series for few others."""
        moving = self.segments.shapes.keep.sum(axis=1) > 1
        order = np.argsort(
            self.segments.gap[runs.begin] * moving[self.segments.shape[runs.begin]], kind="stable"
        )
        width = tuning().rows
        used = -(-len(order) // width)
        layout = padded(runs.begin[order], used * width, runs.begin[order[-1]]).reshape(used, width)
        chunks = self._chunks(layout, room(used, _LEAST_CHUNKS, "chunks"))
        return IntervalTerms(self.arrays.rates), chunks, used, np.argsort(order)

    def _sequences(
        self, runs: _Runs, room: Callable[..., int]
    ) -> tuple[Any, Chunk, int, np.ndarray]:
        height = room(int(runs.length.max()), _LEAST_SEGMENTS, "segments")
        lanes = max(_BLOCKS * tuning().rows // height, tuning().rows // 16)
        lane, offset = in_lanes(runs.length, height)
        place = (lane // lanes * height + offset) * lanes + lane % lanes
        used, width = int(lane.max()) // lanes + 1, height * lanes
        within = positions_within(runs.length)
        places = np.repeat(place, runs.length) + within * lanes
        # A place left over holds the shortest segment, as a sequence of its own that nobody has.
        layout, owner = np.full(used * width, self.segments.gap.argmin()), np.arange(used * width)
        layout[places] = np.repeat(runs.begin, runs.length) + within
        owner[places] = np.repeat(place, runs.length)
        chunks = self._chunks(
            layout.reshape(used, width), room(used, _LEAST_CHUNKS // _BLOCKS, "chunks")
        )
        owners = padded(owner % width, chunks.gap.size).reshape(-1, height, lanes)
        return (
            SequenceTerms(self.arrays.rates, self.arrays.emission_model),
            chunks._replace(
                layout=SequenceLayout.of(owners, np.argsort(chunks.gap, axis=1), tuning().rows)
            ),
            used,
            place,
        )

    def _chunks(self, layout: Int[np.ndarray, "chunk row"], room: int) -> Chunk:
        shape = self.segments.shape[layout]
        return Chunk(
            SegmentMasks(*(in_chunks(field, shape, room) for field in self.segments.shapes)),
            in_chunks(self.segments.gap, layout, room),
            in_chunks(self.features.values, layout, room),
            self.inputs
            and EmissionInputs(
                *(in_chunks(np.asarray(x), self.segments.row[layout], room) for x in self.inputs)
            ),
        )
