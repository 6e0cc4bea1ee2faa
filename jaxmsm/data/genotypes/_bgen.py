"""BGEN files, which name no reference. The first allele is counted, which is PLINK 2's ALT."""

import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, extra
from jaxmsm.data.genotypes._records import Calls, Entry, RecordFile
from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._source import MULTI_ALLELIC, joined_spellings, reading, variant_name

_QUIET = threading.Lock()  # the filters of warnings are the whole process's


class Bgen(RecordFile):
    """A variant's place is its offset in bytes."""

    seekable = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.open = extra("bgen", "genetics", "A BGEN file").BgenReader
        beside = path.with_suffix(".sample")
        self.files = (path, beside)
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

    def _entries(self, selection: Selection, calls: bool) -> Iterator[Entry]:
        size = self.path.stat().st_size
        with self.open(self.path, delay_parsing=True) as reader:
            for variant in reader:
                if variant.next_variant_offset > size:
                    raise ValueError(f"the variant {variant.rsid} runs past the end of the file")
                yield _entry(variant)

    def _opened(self) -> Any:
        """The reader, and how it would pickle a variant: its class, stream, offset and the rest.

        Its other way to a variant, by number, holds those of the whole file in memory.
        """
        reader = self.open(self.path, delay_parsing=True)
        with _QUIET, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pickling BgenVar")
            return reader, next(reader).__reduce__()

    def _sought(self, opened: Any, variants: pd.DataFrame) -> Iterator[Entry]:
        _, (make, (stream, _, *rest)) = opened
        return (_entry(make(stream, offset, *rest)) for offset in variants.index)

    def _calls(self, variant: Any, samples: np.ndarray) -> Calls:
        if len(variant.alleles) != 2:
            return Calls.untested(MULTI_ALLELIC, len(samples))
        ploidy, second = variant.ploidy[samples], variant.alt_dosage[samples]
        first = np.where(ploidy > 0, ploidy - second, np.nan)
        if variant.layout == 1 and chromosome_code(variant.chrom) == "X":  # it has no ploidy
            return Calls(np.where(self.male[samples], first / 2, first), self.male[samples])
        return Calls(first, ploidy == 1)


def _entry(variant: Any) -> Entry:
    effect, *others = variant.alleles
    row = (variant.chrom, variant.pos, effect, ",".join(others))
    name = variant_name(variant.rsid if variant.rsid.strip(".") else variant.varid, *row)
    return Entry(variant.fileoffset, (name, *row), variant)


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
