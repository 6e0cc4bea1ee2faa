"""BGEN files, which name no reference. The first allele is counted, which is PLINK 2's ALT."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsm._errors import InputError, extra
from jaxmsm.data.genotypes._selection import chromosome_code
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


class Bgen(Source):
    def __init__(self, path: Path) -> None:
        self.open = extra("bgen", "genetics", "A BGEN file").BgenReader
        beside = path.with_suffix(".sample")
        self.path, self.name, self.files = path, str(path), (path, beside)
        with reading(path), self.open(path, delay_parsing=True) as reader:
            header, names = reader.header, reader.samples
        self.count, self.spellings = header.nvariants, []
        self.male = np.zeros(header.nsamples, bool)
        if beside.exists():
            with reading(beside):
                self.spellings, self.male = _read_samples(beside, header.nsamples)
        if header.has_sample_ids:
            own = joined_spellings(names)
            _require_same_order(beside, self.spellings, own)
            self.spellings += own
        if not self.spellings:
            raise InputError(f"{path} holds no sample IDs. Put {beside.name} beside it.")

    def blocks(self, request: Request) -> Iterator[Block]:
        with reading(self.path), self.open(self.path, delay_parsing=True) as reader:
            yield from in_blocks(self._records(reader, request), request.size)

    def _records(self, reader: Any, request: Request) -> Iterator[Record]:
        size = self.path.stat().st_size
        for variant in reader:
            if variant.next_variant_offset > size:
                raise ValueError(f"the variant {variant.rsid} runs past the end of the file")
            effect, *others = variant.alleles
            row = (variant.chrom, variant.pos, effect, ",".join(others))
            name = variant_name(variant.rsid if variant.rsid.strip(".") else variant.varid, *row)
            if not request.selection.keeps(name, variant.chrom, variant.pos):
                continue
            if len(others) != 1:
                yield Record.untested((name, *row), MULTI_ALLELIC, len(request.samples))
                continue
            ploidy, second = variant.ploidy[request.samples], variant.alt_dosage[request.samples]
            first = np.where(ploidy > 0, ploidy - second, np.nan)
            single = ploidy == 1
            if variant.layout == 1 and chromosome_code(variant.chrom) == "X":  # it has no ploidy
                single = self.male[request.samples]
                first = np.where(single, first / 2, first)
            yield Record((name, *row, ""), first, single)


def _read_samples(path: Path, count: int) -> tuple[list[list[str]], np.ndarray]:
    """The IDs, and who is male. Two lines of headings come before a line for each sample."""
    headings, _, *rows = (
        line.split() for line in path.read_text("utf-8-sig").splitlines() if line.strip()
    )
    if len(rows) != count:
        raise InputError(
            f"{path} lists {len(rows):,} samples, and its BGEN file has {count:,}. Use the "
            ".sample file that was made with it."
        )
    firsts, names = [row[0] for row in rows], [heading.lower() for heading in headings]
    male = np.array(["sex" in names and row[names.index("sex")] in ("1", "M") for row in rows])
    if headings[1:2] != ["ID_2"]:
        return joined_spellings(firsts), male
    return [[row[1] for row in rows], [f"{row[0]}_{row[1]}" for row in rows], firsts], male


def _require_same_order(path: Path, listed: list[list[str]], own: list[list[str]]) -> None:
    """A .sample file may rename the samples, but the same names in another order are a mistake."""
    if not any(a == b for a in listed for b in own) and any(
        sorted(a) == sorted(b) for a in listed for b in own
    ):
        raise InputError(
            f"{path} lists the samples of its BGEN file in another order. Remove it, or use the "
            "one that was made with it."
        )
