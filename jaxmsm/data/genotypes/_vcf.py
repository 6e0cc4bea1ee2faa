"""VCF and BCF files. The alternative allele is counted, by DS where given and else by GT."""

import math
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, dropwhile, starmap, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, extra
from jaxmsm.data.genotypes._records import Calls, Entry, RecordFile
from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._source import MULTI_ALLELIC, joined_spellings, reading, variant_name

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_NO_ALLELE = -2  # after the alleles of a sample whose ploidy is below the record's; -1 is missing
_COPYING = 2  # seconds by which a copied index may precede its file
_WINDOW = 2**14  # bases. An index leads to the start of a window, and the rest is read through.


class Vcf(RecordFile):
    """It is seekable if it has an index. One that is older than the file may lack variants, so it
    lists none, and what it finds is checked against a list made without it."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.open = extra("cyvcf2", "genetics", "A VCF or BCF file").VCF
        self.files = (path, Path(f"{path}.tbi"), Path(f"{path}.csi"))
        self.seekable = any(index.exists() for index in self.files[1:])
        _require_whole(path)
        indexed = (index.stat().st_mtime for index in self.files[1:] if index.exists())
        self._fresh = min(indexed, default=-math.inf) > path.stat().st_mtime - _COPYING
        with reading(path), closing(self._opened()) as reader:
            self.spellings = joined_spellings(list(reader.samples))
        if not self.spellings[0]:
            raise InputError(f"{path} lists sites only. Use a file with the samples' genotypes.")

    def _opened(self) -> Any:
        return self.open(self.path)

    def _entries(self, selection: Selection, calls: bool) -> Iterator[Entry]:
        with closing(self.open(self.path, samples=None if calls else [])) as reader:
            variants = reader
            if selection.region is not None and self._fresh:
                end = "" if selection.end == math.inf else selection.end
                variants = chain.from_iterable(
                    reader(f"{name}:{max(selection.start, 1)}-{end}")
                    for name in filter(selection.covers, reader.seqnames)
                )
            yield from starmap(_entry, enumerate(variants))

    def _may_part(self, before: Entry, after: Entry) -> bool:
        return (before.row[2] - 1) // _WINDOW != (after.row[2] - 1) // _WINDOW

    def _sought(self, opened: Any, variants: pd.DataFrame) -> Iterator[Entry]:
        """A region also gives what only reaches into it, as a long deletion does."""
        chromosome, names = variants["chromosome"].iloc[0], set(variants["marker"])
        positions = variants["base_pair_location"].to_numpy(int)
        for near in np.split(positions, np.flatnonzero(np.diff(positions) > _WINDOW) + 1):
            found, query = 0, f"{chromosome}:{near[0]}-{near[-1]}"
            for variant in opened(query) if near[0] else self._from_telomere(chromosome, near[-1]):
                entry = _entry(found, variant)
                if near[0] <= entry.row[2] <= near[-1] and entry.row[0] in names:
                    found += 1
                    yield entry
            if found != len(near):
                raise InputError(
                    f"The index of {self.name} does not find its variants from {chromosome}:"
                    f"{near[0]}. Make it again, with bcftools index --force, or remove it."
                )

    def _from_telomere(self, chromosome: str, end: int) -> Iterator[Any]:
        """The index of a BCF file cannot find position 0."""
        with closing(self._opened()) as reader:
            own = dropwhile(lambda variant: chromosome != variant.CHROM, reader)
            yield from takewhile(lambda v: chromosome == v.CHROM and end >= v.POS, own)

    def _calls(self, variant: Any, samples: np.ndarray) -> Calls:
        fields = variant.FORMAT
        if len(variant.ALT) > 1:
            return Calls.untested(MULTI_ALLELIC, len(samples))
        if "GT" not in fields and "DS" not in fields:
            return Calls.untested("no GT or DS field", len(samples))
        calls = _genotypes(variant, samples) if "GT" in fields else Calls.untested("", len(samples))
        if "DS" not in fields or calls.note:
            return calls
        given = variant.format("DS")[samples, 0].astype(np.float32)
        return calls._replace(dosages=np.where(np.isnan(given), calls.dosages, given))


def _entry(place: int, variant: Any) -> Entry:
    row = (variant.CHROM, variant.POS, ",".join(variant.ALT) or ".", variant.REF)
    return Entry(place, (variant_name(variant.ID, *row), *row), variant)


def _genotypes(variant: Any, samples: np.ndarray) -> Calls:
    alleles = variant.genotype.array()[:, :-1].T.take(samples, axis=1)
    if len(alleles) > 2 and (alleles[2] != _NO_ALLELE).any():
        return Calls.untested("more than two copies in a call", len(samples))
    dosages = (alleles > 0).sum(axis=0, dtype=np.float32)
    missing = (alleles == -1).any(axis=0) | (alleles[0] == _NO_ALLELE)
    dosages[missing] = np.nan
    single = (alleles[1:] == _NO_ALLELE).all(axis=0)
    if chromosome_code(variant.CHROM) not in ("X", "Y", "MT"):
        single &= ~missing  # a lone full stop often stands for ./.
    return Calls(dosages, single)


def _require_whole(path: Path) -> None:
    """Blocked gzip ends with an empty block, and text with a line break. Plain gzip has a sum."""
    with open(path, "rb") as file:
        head = file.read(16)
        file.seek(max(path.stat().st_size - len(_BGZF_END), 0))
        tail = file.read()
    blocked = head[:4] == _BGZF_END[:4] and head[12:14] == b"BC"
    if (blocked and tail != _BGZF_END) or (head.startswith(b"##") and not tail.endswith(b"\n")):
        raise InputError(f"{path} is truncated: it lacks its ending. Copy or export it again.")
