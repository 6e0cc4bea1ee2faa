"""PLINK 2's .pgen files."""

import os
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, counted, extra
from jaxmsm._files import DamageError
from jaxmsm.data.genotypes._lines import Layout, Lines, SparseLines, line_buffer, pack, runs_of
from jaxmsm.data.genotypes._source import LineSizes, Unread, reading
from jaxmsm.data.genotypes.formats._fileset import BED_MAGIC, Fileset

_BAD_BYTES = re.compile(r"error [46]$")  # pgenlib's codes for a short read and malformed input
_UNPACKED = 2**19  # bytes of hard calls that are packed at once, within the cache
_ENTRIES = 2**18  # of sparse lines that are handed over at once
_INDEXED = 2**16  # variants in each part of the header
_HAS_DOSAGES = 0x60  # in the type of a variant's record
_last = threading.local()  # a reader holds an index of its file, so each thread keeps only one


def _beside(path: Path, *endings: str) -> Path:
    """The first of these files that exists, or else the first."""
    others = [path.with_suffix(ending) for ending in endings]
    return next(filter(Path.exists, others), others[0])


@contextmanager
def _decoding(numbers: Any) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if _BAD_BYTES.search(str(error)):
            first, last = numbers[0] + 1, numbers[-1] + 1
            which = f"variant number {first:,}" + f", or one up to {last:,}," * bool(last > first)
            raise DamageError(f"{which} cannot be decoded") from error
        raise


def _may_have_dosages(path: Path, count: int) -> bool:
    """The header gives the type of each record, then its length, for so many variants at a time."""
    with open(path, "rb") as file:
        mode, widths = file.read(12).ljust(12, b"\0")[2::9]
        if mode != 0x10 or widths & 0x08:
            return mode > 2
        if not widths & 0x04:  # types of four bits have no room to mark a dosage
            return False
        file.seek(8 * -(-count // _INDEXED), os.SEEK_CUR)
        for low in range(0, count, _INDEXED):
            size = min(_INDEXED, count - low)
            if (np.frombuffer(file.read(size), np.uint8) & _HAS_DOSAGES).any():
                return True
            flags = -(-size // 8) * (widths >> 6 == 3)
            file.seek(size * (1 + (widths & 3) + (widths >> 4 & 3)) + flags, os.SEEK_CUR)
    return False


class Pgen(Fileset):
    """Counts the alternative allele, by its dosage where the file has one."""

    _may_be_multi_allelic = True

    def __init__(self, path: Path) -> None:
        self.library = extra("pgenlib", "genetics", "A .pgen file")
        variants = _beside(path, ".pvar", ".pvar.zst", ".bim")
        super().__init__(path, variants, _beside(path, ".psam", ".fam"))
        self._require_same_counts()
        self._key, self._absolute = object(), os.fsencode(path.absolute())
        self._alleles: np.ndarray | None = None
        with reading(path):
            try:
                reader = self._opened()
            except RuntimeError as error:
                if "multiallelic" not in str(error):
                    raise
                listed = self.library.PvarReader(os.fsencode(variants), True, True)
                self._alleles = np.array(listed.get_allele_idx_offsets())
                reader = self._opened()
            with _decoding([self.count - 1]):  # the last variant shows whether it is truncated
                reader.count(self.count - 1, np.empty(4, np.uint32))
            self._hard = not _may_have_dosages(path, self.count)

    def _require_same_counts(self) -> None:
        """The header holds them, unless it is that of a .bed file."""
        with open(self.path, "rb") as file:
            head = file.read(11)
        if not head.startswith(BED_MAGIC[:2]):
            raise InputError(f"Cannot read {self.path}: it is no .pgen file. Check its name.")
        if head.startswith(BED_MAGIC) or len(head) < 11:
            return
        listed = zip(
            self.files[1:], ("variant", "sample"), (self.count, len(self.male)), strict=True
        )
        for held, (other, noun, count) in zip(struct.unpack("<II", head[3:]), listed, strict=True):
            if held != count:
                raise InputError(
                    f"{self.path} holds {counted(held, noun)}, and so does not match {other.name}, "
                    f"which lists {count:,}. Copy or export them again."
                )

    def _opened(self) -> Any:
        counts = (len(self.male), self.count)
        return self.library.PgenReader(self._absolute, *counts, allele_idx_offsets=self._alleles)

    def _reader(self, samples: np.ndarray) -> Any:
        """This thread's, which gives those samples in the order of the file."""
        if getattr(_last, "key", None) is not self._key:
            _last.key, _last.reader = self._key, self._opened()
        if len(samples) == len(self.male):
            _last.reader.change_sample_subset(None)
        else:
            _last.reader.change_sample_subset(np.flatnonzero(np.bincount(samples)).astype("u4"))
        return _last.reader

    def lines(
        self, block: Unread, samples: np.ndarray, sizes: LineSizes
    ) -> Iterator[Lines | SparseLines]:
        numbers, width = block.variants.index.to_numpy(np.uint32), len(samples)
        wanted = np.flatnonzero(block.variants["note"].to_numpy() == "")
        size = sizes.packed if self._hard else sizes.dosages
        with reading(self.path), _decoding(numbers):
            reader, dense = self._reader(samples), list[int]()
            yield from _sparse(reader, numbers, wanted, sizes.sparse * width, dense)
            calls = line_buffer(size * bool(dense), width, self._hard)
            for places in runs_of(np.array(dense, int), size):
                if self._hard:
                    _read_packed(reader, numbers[places], calls)
                else:
                    _read_dosages(reader, numbers[places], calls[: len(places)])
                yield Lines(places, calls)

    def _read(self, variants: pd.DataFrame, samples: np.ndarray) -> np.ndarray:
        numbers, wanted = variants.index.to_numpy(np.uint32), variants["note"].to_numpy() == ""
        dosages = np.full((len(variants), len(samples)), np.nan, np.float32)
        if wanted.any():
            lines = np.empty((wanted.sum(), len(samples)), np.float32)
            with _decoding(numbers):
                _read_dosages(self._reader(samples), numbers[wanted], lines)
            dosages[wanted] = lines.take(Layout.of_requested(samples).positions, axis=1)
        return dosages


def _read_dosages(reader: Any, numbers: np.ndarray, lines: np.ndarray) -> None:
    reader.read_dosages_list(numbers, lines)
    for place in np.flatnonzero(lines.min(axis=1) < 0):
        np.copyto(lines[place], np.nan, where=lines[place] < 0)


def _read_packed(reader: Any, numbers: np.ndarray, calls: np.ndarray) -> None:
    size = max(_UNPACKED // (4 * calls.shape[1]), 1)
    copies = np.zeros((size, 4 * calls.shape[1]), np.int8)
    for low in range(0, len(numbers), size):
        part = copies[: len(numbers) - low]
        reader.read_list(numbers[low : low + size], part)
        calls[low : low + len(part)] = pack(part)


def _sparse(
    reader: Any, numbers: np.ndarray, wanted: np.ndarray, most: float, dense: list[int]
) -> Iterator[SparseLines]:
    """The variants that the file stores as lists of under `most` samples. `dense` gets the rest."""
    found, total = list[tuple[int, float, Any, Any]](), 0
    for place, number in zip(wanted.tolist(), numbers[wanted].tolist(), strict=True):
        allele = reader.has_sparse_dosages(number, 1)
        listed = most and (allele or reader.has_sparse_dosages(number, 0))
        positions, copies = reader.read_sparse_dosages32(number, allele) if listed else (None, None)
        if positions is None or len(positions) >= most:
            dense.append(place)
            continue
        found.append((place, 0.0 if allele else 2.0, positions, copies))
        if (total := total + len(positions)) > _ENTRIES:
            yield _joined(found)
            found, total = [], 0
    if found:
        yield _joined(found)


def _joined(found: list[tuple[int, float, Any, Any]]) -> SparseLines:
    """The entries count the allele that most samples lack."""
    places, common, positions, copies = zip(*found, strict=True)
    lines = np.repeat(np.arange(len(found)), list(map(len, positions)))
    usual, rarer = np.array(common, np.float32), np.concatenate(copies)
    missing = (rarer < 0) | (rarer > 2)  # where pgenlib counts REF, it gives just over 2
    dosages = np.where(missing, np.nan, np.abs(usual[lines] - rarer))
    return SparseLines(np.array(places), usual, lines, np.concatenate(positions), dosages)
