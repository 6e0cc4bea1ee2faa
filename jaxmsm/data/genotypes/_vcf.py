"""VCF and BCF files. The alternative allele is counted, by DS where given and else by GT."""

import math
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsm._errors import InputError, extra
from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._source import (
    MULTI_ALLELIC,
    Block,
    Record,
    Request,
    Source,
    in_blocks,
    joined_spellings,
    reading,
    variant_name,
)

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_NO_ALLELE = -2  # after the alleles of a sample whose ploidy is below the record's; -1 is missing


class Vcf(Source):
    def __init__(self, path: Path) -> None:
        self.open = extra("cyvcf2", "genetics", "A VCF or BCF file").VCF
        self.path, self.name, self.files = path.absolute(), str(path), (path,)
        _require_whole(path)
        with reading(path), closing(self.open(self.path)) as reader:
            self.spellings = joined_spellings(list(reader.samples))
        if not self.spellings[0]:
            raise InputError(f"{path} lists sites only. Use a file with the samples' genotypes.")

    def blocks(self, request: Request) -> Iterator[Block]:
        with reading(self.path), closing(self.open(self.path)) as reader:
            yield from in_blocks(self._records(reader, request), request.size)

    def _variants(self, reader: Any, selection: Selection) -> Iterator[Any]:
        """Through the index, if there is one and a region."""
        indexed = any(Path(f"{self.path}{ending}").exists() for ending in (".tbi", ".csi"))
        if selection.region is None or not indexed:
            yield from reader
            return
        end = "" if selection.end == math.inf else selection.end
        for name in filter(selection.covers, reader.seqnames):
            yield from reader(f"{name}:{max(selection.start, 1)}-{end}")

    def _records(self, reader: Any, request: Request) -> Iterator[Record]:
        for variant in self._variants(reader, request.selection):
            row = (variant.CHROM, variant.POS, ",".join(variant.ALT) or ".", variant.REF)
            name = variant_name(variant.ID, *row)
            if request.selection.keeps(name, variant.CHROM, variant.POS):
                yield _record(variant, (name, *row), request.samples)


def _record(variant: Any, row: tuple[Any, ...], samples: np.ndarray) -> Record:
    fields = variant.FORMAT
    if len(variant.ALT) > 1:
        return Record.untested(row, MULTI_ALLELIC, len(samples))
    if "GT" not in fields and "DS" not in fields:
        return Record.untested(row, "no GT or DS field", len(samples))
    dosages, single = np.full(len(samples), np.nan, np.float32), np.zeros(len(samples), bool)
    if "GT" in fields:
        alleles = variant.genotype.array()[:, :-1].T.take(samples, axis=1)
        if len(alleles) > 2 and (alleles[2] != _NO_ALLELE).any():
            return Record.untested(row, "more than two copies in a call", len(samples))
        dosages = (alleles > 0).sum(axis=0, dtype=np.float32)
        missing = (alleles == -1).any(axis=0) | (alleles[0] == _NO_ALLELE)
        dosages[missing] = np.nan
        single = (alleles[1:] == _NO_ALLELE).all(axis=0)
        if chromosome_code(variant.CHROM) not in ("X", "Y", "MT"):
            single &= ~missing  # a lone full stop often stands for ./.
    if "DS" in fields:
        given = variant.format("DS")[samples, 0].astype(np.float32)
        dosages = np.where(np.isnan(given), dosages, given)
    return Record((*row, ""), dosages, single)


def _require_whole(path: Path) -> None:
    """Blocked gzip ends with an empty block, and text with a line break. Plain gzip has a sum."""
    with open(path, "rb") as file:
        head = file.read(16)
        file.seek(max(path.stat().st_size - len(_BGZF_END), 0))
        tail = file.read()
    blocked = head[:4] == _BGZF_END[:4] and head[12:14] == b"BC"
    if (blocked and tail != _BGZF_END) or (head.startswith(b"##") and not tail.endswith(b"\n")):
        raise InputError(f"{path} is truncated: it lacks its ending. Copy or export it again.")
