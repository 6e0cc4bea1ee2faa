"""Formats that hold a record for each variant, with the ploidy of each call: BGEN and VCF."""

import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._source import Block, Request, Source, Unread, reading, variant_table

_ENOUGH = 8  # calls on chromosome X that settle a sample's sex, since a miscall may look diploid


class Entry(NamedTuple):
    """A variant whose calls are yet to be decoded. `row` is its ID, position and alleles."""

    place: int
    row: tuple[Any, ...]
    variant: Any


class Calls(NamedTuple):
    """The dosages of those with a `single` copy are not yet doubled."""

    dosages: Float[np.ndarray, " subject"]
    single: Bool[np.ndarray, " subject"]
    note: str = ""

    @classmethod
    def untested(cls, note: str, subjects: int) -> "Calls":
        return cls(np.full(subjects, np.nan, np.float32), np.zeros(subjects, bool), note)


class _Sexes:
    """Who is male, learnt from the variants of chromosome X that have haploid calls.

    Writers differ on the ploidy of a missing call, so after the first such variant only calls
    that were made are believed. Once settled it never changes, so any worker can go on from it.
    """

    def __init__(self, males: Bool[np.ndarray, " subject"] | None = None) -> None:
        self.males, self.settled, self._calls = males, males is not None, np.zeros(1, int)

    def haploid(self, calls: Calls) -> Bool[np.ndarray, " subject"] | None:
        called = ~np.isnan(calls.dosages)
        if not (made := calls.single & called).any():
            return None
        males = calls.single if self.males is None else self.males | made
        if not self.settled:
            self.males, self._calls = males, self._calls + called
            self.settled = self._calls.min() >= _ENOUGH
        return males


class RecordFile(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.name, self._own = path.absolute(), str(path), threading.local()

    @abstractmethod
    def _entries(self, selection: Selection, calls: bool) -> Iterator[Entry]:
        """In order, at least those selected. Without `calls`, only their rows will be used."""

    @abstractmethod
    def _opened(self) -> Any:
        """What `_sought` needs, made once in each thread."""

    @abstractmethod
    def _sought(self, opened: Any, variants: pd.DataFrame) -> Iterator[Entry]: ...

    @abstractmethod
    def _calls(self, variant: Any, samples: np.ndarray) -> Calls: ...

    def _may_part(self, before: Entry, after: Entry) -> bool:
        return True

    def _selected(self, selection: Selection, calls: bool) -> Iterator[Entry]:
        with reading(self.path):
            yield from (e for e in self._entries(selection, calls) if selection.keeps(*e.row[:3]))

    def blocks(self, request: Request) -> Iterator[Block]:
        entries = self._selected(request.selection, calls=True)
        return self._decoded(entries, request.samples, request.size, _Sexes())

    def listed(self, request: Request) -> Iterator[Block | Unread]:
        if not self.seekable:
            yield from self.blocks(request)
            return
        sexes = _Sexes()
        for run in self._runs(request):
            table = variant_table([(*entry.row, "") for entry in run])
            table.index = [entry.place for entry in run]
            on_x = chromosome_code(run[0].row[1]) == "X"
            if on_x and not sexes.settled:
                yield from self._decoded(self._found(table), request.samples, request.size, sexes)
            else:
                yield Unread(table, False, sexes.males if on_x else None)

    def _runs(self, request: Request) -> Iterator[list[Entry]]:
        """Each lies on one chromosome."""
        run: list[Entry] = []
        for entry in self._selected(request.selection, calls=False):
            full = len(run) >= request.size and self._may_part(run[-1], entry)
            if full or (run and run[-1].row[1] != entry.row[1]):
                yield run
                run = []
            run.append(entry._replace(variant=None))
        if run:
            yield run

    def read(self, block: Unread, samples: np.ndarray, size: int) -> Iterator[Block]:
        return self._decoded(self._found(block.variants), samples, size, _Sexes(block.haploid))

    def _found(self, variants: pd.DataFrame) -> Iterator[Entry]:
        if not hasattr(self._own, "opened"):
            self._own.opened = self._opened()
        yield from self._sought(self._own.opened, variants)

    def _decoded(
        self, entries: Iterable[Entry], samples: np.ndarray, size: int, sexes: _Sexes
    ) -> Iterator[Block]:
        """A block ends early where the haploid samples change."""
        rows: list[tuple[Any, ...]] = []
        lines: list[np.ndarray] = []
        current = None
        with reading(self.path):
            for _, row, variant in entries:
                calls = self._calls(variant, samples)
                haploid = sexes.haploid(calls) if chromosome_code(row[1]) == "X" else None
                if rows and (len(rows) == size or not np.array_equal(haploid, current)):  # type: ignore[arg-type]
                    yield Block(variant_table(rows), np.stack(lines), current)
                    rows, lines = [], []
                current = haploid
                rows.append((*row, calls.note))
                lines.append(np.where(calls.single, 2 * calls.dosages, calls.dosages))
        if rows:
            yield Block(variant_table(rows), np.stack(lines), current)
