"""Segments packed as the terms of a log-likelihood.

A run is the segments between two rows whose states are certain. Most runs are one segment, and
take the interval kernel; the others take the forward algorithm, by period if the rates change at
cuts. Equal runs are stored once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.batch import tuning
from jaxmsm.data import (
    PadPolicy,
    distinct,
    first_of_each,
    in_chunks,
    padded,
    positions_within,
    renumbered,
    sequence_ids,
)
from jaxmsm.inference import Terms
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import SegmentMasks, Segments
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs
from jaxmsm.models.multistate.likelihood._pack_intervals import interval_packing, pack_intervals
from jaxmsm.models.multistate.likelihood._pack_periods import pack_periods, suits_periods
from jaxmsm.models.multistate.likelihood._pack_sequences import pack_sequences
from jaxmsm.models.multistate.likelihood._runs import (
    DistinctRows,
    Features,
    PackedRuns,
    PeriodRows,
    Runs,
)
from jaxmsm.models.multistate.likelihood._terms import Chunk

_LESS_PADDING = 8  # times, for small data that are fitted many times
_LEAST_TRIPLES = 128  # for each chunk that every program has room for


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
    features: Features
    inputs: EmissionInputs | None = None
    unbroken: bool = False
    emission_columns: tuple[str, ...] = ()

    def with_first_rows(self, wanted: Bool[np.ndarray, " row"]) -> "SegmentTable":
        """One run per subject, opened by a segment of no length if their first row is `wanted`."""
        firsts = np.setdiff1d(np.flatnonzero(self.histories.first & wanted), self.segments.row)
        places = np.searchsorted(self.segments.row, firsts)
        row = np.insert(self.segments.row, places, firsts)
        gap = np.insert(self.segments.gap, places, 0.0)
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
        repeated: bool = False,
    ) -> tuple[Terms, ...]:
        """The terms of these subjects, numbered from 0 and padded to `size`.

        Without `merge_stays`, each term is one trial, whose other outcomes can be evaluated. Terms
        that will be `repeated` in many fits repay a program of their own, with less padding.
        """
        number = renumbered(subjects, self.histories.panel.n_subjects, size)
        table = self._with_conditions()
        runs, single = table._runs()
        if merge_stays:
            table, runs = table._with_merged_stays(runs, single)
        sign = np.where(table.segments.row[runs.begin] < len(self.histories.rows), 1, -1)
        runs = runs._replace(subject=number[runs.subject], multiple=sign * runs.multiple)
        groups = []
        by_period = np.zeros_like(single)
        if merge_stays and self.inputs is None and isinstance(table.features, PeriodRows):
            by_period = suits_periods(table.features, runs, single)
        single, longer = single & ~by_period, ~single & ~by_period
        shared = merge_stays and single.any()
        intervals = (
            interval_packing(table, runs.only(single), repeated) if shared else pack_intervals
        )
        kinds = ((intervals, single), (pack_sequences, longer), (pack_periods, by_period))
        for build, members in kinds:
            if members.any():
                chosen = members & (runs.subject < size)
                chosen[members.argmax()] |= not chosen.any()  # every subset has the same groups
                groups.append(table._terms(build, runs.only(chosen), size, room, repeated))
        return tuple(groups)

    def conditions(self, size: int, room: PadPolicy) -> tuple[Terms, ...]:
        """The terms of being alive at entry alone, if the model has an initial time."""
        table = self._with_conditions()
        runs, _ = table._runs()
        runs = runs.only(table.segments.row[runs.begin] >= len(self.histories.rows))
        if not len(runs.begin):
            return ()
        return (table._terms(pack_sequences, runs._replace(multiple=-runs.multiple), size, room),)

    def _with_conditions(self) -> "SegmentTable":
        """After all rows, those of each subject's being alive at entry, which count against it."""
        h, count = self.histories, len(self.histories.rows)
        if h.alive is None:
            return self
        copied = np.flatnonzero(~h.recorded | h.first_recorded)
        rows, added = np.append(np.arange(count), copied), np.arange(count + len(copied)) >= count
        both, own = h.only(rows), np.flatnonzero(np.isin(self.segments.row, copied))
        code = np.where(added & both.recorded, len(h.members), both.code)
        both = replace(
            both, code=code, members=np.vstack([h.members, h.alive]), resumes=both.origins
        )
        row = np.append(self.segments.row, count + np.searchsorted(copied, self.segments.row[own]))
        index = np.append(np.arange(len(self.segments.row)), own)
        inputs = jax.tree.map(lambda array: array[rows], self.inputs)
        return replace(
            self,
            histories=both,
            segments=Segments.of(both, row, self.segments.gap[index]),
            features=self.features.take(index),
            inputs=inputs and inputs._replace(noisy=inputs.noisy & ~added),
        )

    def whole(
        self, room: PadPolicy, subject: int | None = None
    ) -> tuple[Terms, Int[np.ndarray, " segment"]]:
        """Every history as a sequence, or one subject's last; and each segment's place."""
        runs, _ = self._runs()
        runs = runs if subject is None else runs.only(np.flatnonzero(runs.subject == subject)[-1:])
        count = len(runs.begin)  # each as its own subject, or two equal ones would be merged
        return self._whole(runs._replace(subject=np.arange(count)), count, room)

    def _whole(self, runs: Runs, size: int, room: PadPolicy) -> tuple[Terms, np.ndarray]:
        terms = self._terms(pack_sequences, runs, size, room)
        lanes = terms.chunks.layout.owner.shape[-1]
        firsts = np.repeat(terms.term[: len(runs.begin)], runs.length)
        return terms, firsts + positions_within(runs.length) * lanes

    def apart(self, size: int, room: PadPolicy) -> tuple[Terms, Int[np.ndarray, "chunk row"]]:
        """Terms that share no segment, and so suit any outcomes; and the segment in each row.

        The table must have its first rows.
        """
        h, segments = self.histories, np.arange(len(self.segments.row))
        table = replace(self, features=DistinctRows(self.features.values, segments))
        plain = self.inputs is None and not h.graph.inner and len(segments) == len(h.rows)
        if plain and (h.certain | h.last).all():
            segments = segments[~h.first]
            runs = Runs(
                segments, np.ones_like(segments), h.subject[segments], np.ones(len(segments))
            )
            terms = table._terms(pack_intervals, runs, size, room)
            place = terms.term[: len(segments)]
        else:
            terms, place = table._whole(table._runs()[0], size, room)
        rows = np.zeros(terms.chunks.gap.shape, int)
        rows.flat[place] = segments
        return terms, rows

    def _runs(self) -> tuple[Runs, Bool[np.ndarray, " run"]]:
        """The runs, and which of them are single intervals."""
        h, segments = self.histories, self.segments
        opens = np.diff(np.cumsum(h.first)[segments.row], prepend=0) != 0
        if not self.unbroken:
            opens |= (np.diff(segments.row, prepend=-1) != 0) & h.certain[segments.row - 1]
        begin = np.flatnonzero(opens)
        length = np.diff(begin, append=len(opens))
        either_way = segments.shapes.stay & segments.shapes.event.any(axis=1)
        single = (length == 1) & ~either_way[segments.shape[begin]] & (not self.unbroken)
        return Runs(begin, length, h.subject[segments.row[begin]], np.ones(len(begin))), single

    def _with_merged_stays(self, runs: Runs, single: np.ndarray) -> tuple["SegmentTable", Runs]:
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
        columns = [self.segments.gap, self.features.ids, self.segments.shape]
        if self.inputs is not None:
            by_row = DistinctRows.of(np.column_stack(jax.tree.leaves(self.inputs)))
            columns.append(by_row.ids[self.segments.row])
        return distinct(columns)

    def _terms(
        self,
        build: Callable[..., PackedRuns],
        runs: Runs,
        size: int,
        room: PadPolicy,
        repeated: bool = False,
    ) -> Terms:
        def padded_size(need: int, least: int, use: str) -> int:
            if repeated and use in ("chunks", "triples"):
                least = -(-least // _LESS_PADDING)
            return room(need, least, (self.histories.graph, build.__name__, use, repeated))

        ids = sequence_ids(self._segment_ids, runs.begin, runs.length)
        function, chunks, used, place = build(self, runs.only(first_of_each(ids)), padded_size)
        triple = (
            distinct([ids, runs.subject, runs.multiple < 0]) if ids.max() + 1 < len(ids) else ids
        )
        kept = first_of_each(triple)
        length = padded_size(len(kept), _LEAST_TRIPLES * tuning().least_chunks, "triples")
        term, subject = padded(place[ids[kept]], length), padded(runs.subject[kept], length, size)
        multiple = padded(np.bincount(triple, runs.multiple), length)
        return Terms(function, chunks, np.array(used), term, subject, multiple, chunks.gap[0].size)

    def chunks(self, layout: Int[np.ndarray, "chunk row"], room: int) -> Chunk:
        shape = self.segments.shape[layout]
        return Chunk(
            SegmentMasks(*(in_chunks(field, shape, room) for field in self.segments.shapes)),
            in_chunks(self.segments.gap, layout, room),
            in_chunks(self.features.values, layout, room),
            jax.tree.map(lambda x: in_chunks(x, self.segments.row[layout], room), self.inputs),
        )
