"""Formats that hold a record for each variant, with the ploidy of each call: BGEN and VCF."""

import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._sex import Males
from jaxmsm.data.genotypes._source import (
    GenotypeBlock,
    Request,
    Source,
    Unread,
    reading,
    variant_table,
)

POLYPLOID = "more than two copies in a call"
_LISTED = 16384  # variants that are held at once without their calls


class Entry(NamedTuple):
    """A variant whose calls are yet to be decoded. `row` is its ID, position and alleles."""

    place: int
    row: tuple[Any, ...]
    variant: Any


class Calls(NamedTuple):
    """Dosages run from 0 to 2, also for those to whom the file gives a `single` copy."""

    dosages: Float[np.ndarray, " subject"]
    single: Bool[np.ndarray, " subject"]
    note: str = ""
    caution: str = ""

    @classmethod
    def untested(cls, note: str, subjects: int) -> "Calls":
        return cls(np.full(subjects, np.nan, np.float32), np.zeros(subjects, bool), note)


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
        keeps, everything = self._keeps(selection), selection.everything
        with reading(self.path):
            entries = self._entries(selection, calls)
            yield from entries if everything else (e for e in entries if keeps(*e.row[:3]))

    def variants(self, selection: Selection) -> Iterator[pd.DataFrame]:
        rows = ((*entry.row, "") for entry in self._selected(selection, calls=False))
        while part := list(islice(rows, _LISTED)):
            yield variant_table(part)

    def blocks(self, request: Request) -> Iterator[GenotypeBlock]:
        entries = self._selected(request.selection, calls=True)
        males = Males(self._stated(request.samples), None)
        return self._decoded(entries, request.samples, request.size, males)

    def listed(self, request: Request) -> Iterator[GenotypeBlock | Unread]:
        if not self.seekable:
            yield from self.blocks(request)
            return
        males = Males(self._stated(request.samples), None)
        for run in self._runs(request):
            table = variant_table([(*entry.row, "") for entry in run])
            table.index = [entry.place for entry in run]
            on_x = chromosome_code(run[0].row[1]) == "X"
            if on_x and not males.settled:
                yield from self._decoded(self._found(table), request.samples, request.size, males)
            else:
                as_lines = self._as_lines(request, run[0])
                yield Unread(table, as_lines, males.known if on_x else None)

    def _as_lines(self, request: Request, entry: Entry) -> bool:
        return False

    def _runs(self, request: Request) -> Iterator[list[Entry]]:
        """Each lies on one chromosome."""
        run, size = list[Entry](), request.size
        for entry in self._selected(request.selection, calls=False):
            if len(run) == 1:
                size = request.lines_size if self._as_lines(request, run[0]) else request.size
            full = len(run) >= size and self._may_part(run[-1], entry)
            if full or (run and run[-1].row[1] != entry.row[1]):
                yield run
                run = []
            run.append(Entry(entry.place, entry.row, None))
        if run:
            yield run

    def read(self, block: Unread, samples: np.ndarray, size: int) -> Iterator[GenotypeBlock]:
        males = Males(self._stated(samples), block.haploid)
        return self._decoded(self._found(block.variants), samples, size, males)

    def _found(self, variants: pd.DataFrame) -> Iterator[Entry]:
        if not hasattr(self._own, "opened"):
            self._own.opened = self._opened()
        yield from self._sought(self._own.opened, variants)

    def _decoded(
        self, entries: Iterable[Entry], samples: np.ndarray, size: int, males: Males
    ) -> Iterator[GenotypeBlock]:
        """A block ends early where the haploid samples change."""
        rows: list[tuple[Any, ...]] = []
        lines: list[np.ndarray] = []
        current = None
        with reading(self.path):
            for _, row, variant in entries:
                calls, haploid = self._calls(variant, samples), None
                if chromosome_code(row[1]) == "X":
                    haploid = males.haploid(row[2], calls.dosages, calls.single)
                if rows and (len(rows) == size or not np.array_equal(haploid, current)):  # type: ignore[arg-type]
                    yield _block(rows, lines, current)
                    rows, lines = [], []
                current = haploid
                rows.append((*row, calls.note, calls.caution))
                lines.append(calls.dosages)
        if rows:
            yield _block(rows, lines, current)


def _block(rows: list[tuple], lines: list[np.ndarray], haploid: np.ndarray | None) -> GenotypeBlock:
    variants, cautions = variant_table([row[:-1] for row in rows]), [row[-1] for row in rows]
    if any(cautions):
        variants["caution"] = pd.Series(cautions, dtype=object)
    return GenotypeBlock(variants, np.stack(lines), haploid)
