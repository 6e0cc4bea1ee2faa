"""PLINK's two binary filesets. Both store the haploid calls of males as 0 or 2."""

import csv
import os
import threading
from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm._errors import InputError, extra
from jaxmsm.data.genotypes._selection import chromosome_code
from jaxmsm.data.genotypes._source import (
    MULTI_ALLELIC,
    Block,
    Request,
    Source,
    Unread,
    reading,
    require_file,
    variant_name,
    variant_table,
)

_BED_MAGIC = b"\x6c\x1b\x01"
_DOSAGES = np.array([2, np.nan, 1, 0], np.float32)[
    np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
]
_FAM_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX")
_LINES = 16384  # of a list of variants, held at once


class _Fileset(Source):
    seekable = True
    male: Bool[np.ndarray, " sample"]

    def __init__(self, path: Path, variants: Path, samples: Path) -> None:
        role = f"It must lie beside {path.name}."
        self.path, self.name = path, str(path)
        self.files = (path, require_file(variants, role), require_file(samples, role))
        with reading(samples):
            self.spellings, self.male = _read_samples(samples)

    @abstractmethod
    def _variants(self) -> Iterator[pd.DataFrame]:
        """Consecutive tables, indexed by position in the file."""

    @abstractmethod
    def _read(self, variants: pd.DataFrame, samples: np.ndarray | None) -> np.ndarray:
        """Dosages of these samples, or with None the packed calls."""

    def _packs(self, request: Request) -> bool:
        return False

    def blocks(self, request: Request) -> Iterator[Block]:
        for block in self.listed(request):
            yield from self.read(block, request.samples, len(block.variants))

    def read(self, block: Unread, samples: np.ndarray, size: int) -> Iterator[Block]:
        for low in range(0, len(block.variants), size):
            variants = block.variants.iloc[low : low + size]
            with reading(self.path):
                calls = self._read(variants, None if block.packed else samples)
            yield Block(variants, calls, block.haploid)

    def listed(self, request: Request) -> Iterator[Unread]:
        males = self.male[request.samples]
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
                table = table[np.fromiter(map(request.selection.keeps, *keys), bool)]
            codes, names = pd.factorize(table["chromosome"])
            on_x = np.array([chromosome_code(name) == "X" for name in names], bool)[codes]
            edges = [0, *(np.flatnonzero(np.diff(on_x)) + 1), len(table)]
            for low, high in pairwise(edges):
                if high > low:
                    yield table.iloc[low:high], bool(on_x[low])


def _read_samples(path: Path) -> tuple[list[list[str]], Bool[np.ndarray, " sample"]]:
    """A .psam file's last line that starts with # names its columns. A .fam file has none."""
    lines = [line.split() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    headers = [line for line in lines if line[0] in ("#FID", "#IID")]
    names = [name.lstrip("#") for name in headers[-1]] if headers else _FAM_COLUMNS
    rows = [line for line in lines if not line[0].startswith("#")]
    for row in rows:
        if len(row) < len(names):
            raise InputError(
                f"{path} has a line with {len(row)} fields where {len(names)} are needed: "
                f"{' '.join(row)[:60]!r}. Export the files again."
            )
    columns = {name: [row[index] for row in rows] for index, name in enumerate(names[:6])}
    if "SEX" in names:
        columns["SEX"] = [row[names.index("SEX")] for row in rows]
    spellings = [columns["IID"]]
    if "FID" in columns:
        spellings.append([f"{a}_{b}" for a, b in zip(columns["FID"], columns["IID"], strict=True)])
    return spellings, np.isin(columns.get("SEX", [""] * len(rows)), ("1", "M", "m"))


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
            return _DOSAGES[lines[:, samples // 4], samples % 4]
        return _DOSAGES.take(lines, axis=0).reshape(len(lines), -1).take(samples, axis=1)


def _of_bim(lines: pd.DataFrame) -> pd.DataFrame:
    """The column of centimorgans may be absent."""
    if lines.shape[1] not in (5, 6) or (lines.iloc[:, -1].to_numpy() == "").any():
        raise ValueError("a line does not have the six fields of a .bim file")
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


class Pgen(_Fileset):
    """Counts the alternative allele, by its dosage where the file has one."""

    def __init__(self, path: Path) -> None:
        pgenlib = extra("pgenlib", "genetics", "A .pgen file")
        plain, packed = path.with_suffix(".pvar"), path.with_suffix(".pvar.zst")
        variants = packed if packed.exists() and not plain.exists() else plain
        super().__init__(path, variants, path.with_suffix(".psam"))
        self._lock = threading.Lock()  # the reader has one buffer
        with reading(variants):
            self.pvar = pgenlib.PvarReader(os.fsencode(variants))
        with reading(path):
            self.reader = pgenlib.PgenReader(os.fsencode(path), len(self.male), pvar=self.pvar)
            self.count: int = self.pvar.get_variant_ct()
            self.reader.count(self.count - 1, np.empty(4, np.uint32))  # fails if it is truncated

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
        dosages, line = (
            np.empty((len(variants), len(samples)), np.float32),
            np.empty(len(self.male), np.float32),
        )
        for place, (number, note) in enumerate(variants["note"].items()):
            if note:
                line[:] = np.nan
            else:
                with self._lock:
                    self.reader.read_dosages(number, line)
            dosages[place] = line[samples]
        dosages[dosages < 0] = np.nan
        return dosages
