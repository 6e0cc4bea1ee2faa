"""PLINK's two binary filesets. Both store the haploid calls of males as 0 or 2."""

import csv
import os
import re
import struct
import threading
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm._errors import InputError, counted, extra
from jaxmsm._files import DamageError
from jaxmsm.data.genotypes._selection import chromosome_code
from jaxmsm.data.genotypes._sex import pseudo_autosomal
from jaxmsm.data.genotypes._source import (
    BED_DOSAGES,
    MULTI_ALLELIC,
    GenotypeBlock,
    Request,
    Source,
    Unread,
    reading,
    require_file,
    variant_name,
    variant_table,
)
from jaxmsm.data.genotypes.formats._samples import plink_samples

_BED_MAGIC = b"\x6c\x1b\x01"
_BAD_BYTES = re.compile(r"error [46]$")  # pgenlib's codes for a short read and malformed input
_LINES = 16384  # of a list of variants, held at once


class _Fileset(Source):
    seekable = True

    def __init__(self, path: Path, variants: Path, samples: Path) -> None:
        role = f"It must lie beside {path.name}."
        self.path, self.name = path, str(path)
        self.files = (path, require_file(variants, role), require_file(samples, role))
        with reading(samples):
            self.spellings, self.male = plink_samples(samples)

    @abstractmethod
    def _variants(self) -> Iterator[pd.DataFrame]:
        """Consecutive tables, indexed by position in the file."""

    @abstractmethod
    def _read(self, variants: pd.DataFrame, samples: np.ndarray | None) -> np.ndarray:
        """Dosages of these samples, or with None the packed calls."""

    def _packs(self, request: Request) -> bool:
        return False

    def blocks(self, request: Request) -> Iterator[GenotypeBlock]:
        for block in self.listed(request):
            yield from self.read(block, request.samples, len(block.variants))

    def read(self, block: Unread, samples: np.ndarray, size: int) -> Iterator[GenotypeBlock]:
        for low in range(0, len(block.variants), size):
            variants = block.variants.iloc[low : low + size]
            with reading(self.path):
                calls = self._read(variants, None if block.packed else samples)
            if block.haploid is None or self.legacy:
                yield GenotypeBlock(variants, calls, block.haploid)
            else:
                yield from _by_ploidy(variants, calls, block.haploid)

    def listed(self, request: Request) -> Iterator[Unread]:
        males = self.male[request.samples] == 1
        for run, on_x in self._runs(request):
            haploid = males if on_x and males.any() else None
            packed = haploid is None and self._packs(request)
            size = request.packed_size if packed else request.size
            for low in range(0, len(run), size):
                yield Unread(run.iloc[low : low + size], packed, haploid)

    def _runs(self, request: Request) -> Iterator[tuple[pd.DataFrame, bool]]:
        """The selected variants, split where chromosome X begins or ends."""
        for table in self._variants():
            if not request.selection.everything:
                keys = (table[name].tolist() for name in table.columns[:3])
                table = table[np.fromiter(map(self._keeps(request.selection), *keys), bool)]
            codes, names = pd.factorize(table["chromosome"])
            on_x = np.array([chromosome_code(name) == "X" for name in names], bool)[codes]
            for part in _stretches(on_x):
                yield table.iloc[part], bool(on_x[part.start])


def _stretches(flags: np.ndarray) -> Iterator[slice]:
    """Those over which the flags do not change."""
    edges = [0, *(np.flatnonzero(np.diff(flags)) + 1), len(flags)]
    return (slice(low, high) for low, high in pairwise(edges) if high > low)


def _by_ploidy(
    variants: pd.DataFrame, calls: np.ndarray, males: np.ndarray
) -> Iterator[GenotypeBlock]:
    """Variants of chromosome X, split where a pseudo-autosomal region begins or ends."""
    lines = zip(variants["base_pair_location"].tolist(), calls, strict=True)
    diploid = np.array([pseudo_autosomal(position, line, males) for position, line in lines])
    for part in _stretches(diploid):
        yield GenotypeBlock(
            variants.iloc[part], calls[part], None if diploid[part.start] else males
        )


class Bed(_Fileset):
    """Counts the .bim file's first allele, A1, which PLINK 2 takes to be the alternative."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, path.with_suffix(".bim"), path.with_suffix(".fam"))
        with open(self.files[1], "rb") as lines:
            self.count = sum(not line.isspace() for line in lines)
        self.width = -(-len(self.male) // 4)
        with open(path, "rb") as file:
            if file.read(3) != _BED_MAGIC:
                raise InputError(
                    f"{path} is no variant-major PLINK .bed file. Write one with plink2 --make-bed."
                )
        size, expected = path.stat().st_size, 3 + self.count * self.width
        if size != expected:
            raise InputError(
                f"{path} has {size:,} bytes, where the {self.count:,} variants of its .bim file "
                f"and the {len(self.male):,} samples of its .fam file need {expected:,}. It is "
                "truncated, or the three do not match. Copy or export them again."
            )
        if self._has_more_samples(min(self.count, 1000)):
            raise InputError(
                f"{path} holds calls for more than the {len(self.male):,} samples of its .fam "
                "file, so the two do not match. Export them again."
            )

    def _lines(self, count: int) -> np.ndarray:
        return np.memmap(self.path, np.uint8, "r", 3, (count, self.width))

    def _has_more_samples(self, lines: int) -> bool:
        """Up to three would not change the size, but the bits after the last sample would vary."""
        last = len(self.male) % 4 or 4
        return (
            bool(lines * self.width)
            and np.ptp(self._lines(lines)[:, -1].astype(int) >> 2 * last) > 0
        )

    def _variants(self) -> Iterator[pd.DataFrame]:
        if not self.count:
            return
        with (
            reading(self.files[1]),
            pd.read_csv(
                self.files[1],
                sep=r"\s+",
                header=None,
                dtype=object,
                na_filter=False,
                quoting=csv.QUOTE_NONE,
                chunksize=_LINES,
                encoding_errors="replace",
            ) as chunks,
        ):
            yield from map(_of_bim, chunks)

    def _packs(self, request: Request) -> bool:
        """A packed block costs as much for a sample who is not wanted as for one who is."""
        return request.packed_size > 0 and 8 * len(request.samples) > len(self.male)

    def _read(self, variants: pd.DataFrame, samples: np.ndarray | None) -> np.ndarray:
        lines = self._lines(variants.index[-1] + 1)[variants.index.to_numpy()]
        if samples is None:
            return np.asarray(lines)
        if 4 * len(samples) < len(self.male):
            return BED_DOSAGES[lines[:, samples // 4], samples % 4]
        return BED_DOSAGES.take(lines, axis=0).reshape(len(lines), -1).take(samples, axis=1)


def _of_bim(lines: pd.DataFrame) -> pd.DataFrame:
    """The column of centimorgans may be absent."""
    if lines.shape[1] not in (5, 6) or (lines.iloc[:, -1].to_numpy() == "").any():
        raise DamageError("a line does not have the six fields of a .bim file")
    chromosome, name, *_, position, effect, other = lines.to_numpy().T
    table = {
        "marker": list(map(variant_name, name, chromosome, position, effect, other)),
        "chromosome": chromosome,
        "base_pair_location": position.astype(np.int64),
        "effect_allele": effect,
        "other_allele": other,
        "note": "",
    }
    return variant_table(table).set_axis(lines.index)


def _beside(path: Path, *endings: str) -> Path:
    """The first of these files that exists, or else the first."""
    others = [path.with_suffix(ending) for ending in endings]
    return next(filter(Path.exists, others), others[0])


@contextmanager
def _decoding(number: int) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if _BAD_BYTES.search(str(error)):
            raise DamageError(f"variant number {number + 1:,} cannot be decoded") from error
        raise


class Pgen(_Fileset):
    """Counts the alternative allele, by its dosage where the file has one."""

    def __init__(self, path: Path) -> None:
        pgenlib = extra("pgenlib", "genetics", "A .pgen file")
        variants = _beside(path, ".pvar", ".pvar.zst", ".bim")
        super().__init__(path, variants, _beside(path, ".psam", ".fam"))
        self._lock = threading.Lock()  # the reader has one buffer
        with reading(variants):
            self.pvar = pgenlib.PvarReader(os.fsencode(variants))
        self.count: int = self.pvar.get_variant_ct()
        self._require_same_counts()
        with reading(path):
            self.reader = pgenlib.PgenReader(os.fsencode(path), len(self.male), pvar=self.pvar)
            with _decoding(self.count - 1):  # the last variant shows whether it is truncated
                self.reader.count(self.count - 1, np.empty(4, np.uint32))

    def _require_same_counts(self) -> None:
        """The header holds them, unless it is that of a .bed file."""
        with open(self.path, "rb") as file:
            head = file.read(11)
        if not head.startswith(_BED_MAGIC[:2]):
            raise InputError(f"Cannot read {self.path}: it is no .pgen file. Check its name.")
        if head.startswith(_BED_MAGIC) or len(head) < 11:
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

    def _variants(self) -> Iterator[pd.DataFrame]:
        for low in range(0, self.count, _LINES):
            numbers = range(low, min(low + _LINES, self.count))
            with reading(self.files[1]):
                table = variant_table([self._row(number) for number in numbers])
            yield table.set_axis(numbers)

    def _row(self, number: int) -> tuple:
        pvar = self.pvar
        other, *effects = (
            pvar.get_allele_code(number, allele).decode()
            for allele in range(pvar.get_allele_ct(number))
        )
        place = (pvar.get_variant_chrom(number).decode(), pvar.get_variant_pos(number))
        row = (*place, ",".join(effects), other)
        name = variant_name(pvar.get_variant_id(number).decode(), *row)
        return name, *row, MULTI_ALLELIC * (len(effects) > 1)

    def _read(
        self, variants: pd.DataFrame, samples: Int[np.ndarray, " subject"] | None
    ) -> np.ndarray:
        assert samples is not None
        dosages = np.empty((len(variants), len(samples)), np.float32)
        line = np.empty(len(self.male), np.float32)
        for place, (number, note) in enumerate(variants["note"].items()):
            if note:
                line[:] = np.nan
            else:
                with self._lock, _decoding(number):
                    self.reader.read_dosages(number, line)
            dosages[place] = line[samples]
        dosages[dosages < 0] = np.nan
        return dosages
