"""BGEN files, which name no reference allele. The first is counted.

That is the alternative in PLINK 2's exports, and the reference in UK Biobank's imputed files.
"""

import mmap
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, extra
from jaxmsm._files import DamageError
from jaxmsm.data.genotypes._lines import Lines, line_buffer, runs_of
from jaxmsm.data.genotypes._selection import Selection, chromosome_code, variant_ids
from jaxmsm.data.genotypes._source import (
    MULTI_ALLELIC,
    LineSizes,
    Request,
    Unread,
    reading,
    variant_name,
)
from jaxmsm.data.genotypes.formats._bgen_dosages import DosageDecoder
from jaxmsm.data.genotypes.formats._bgen_index import indexed_variants
from jaxmsm.data.genotypes.formats._records import POLYPLOID, Calls, Entry, RecordFile
from jaxmsm.data.genotypes.formats._samples import joined_spellings, oxford_samples

_QUIET = threading.Lock()  # the filters of warnings are the whole process's


class Bgen(RecordFile):
    """A variant's place is its offset in bytes. `sample` is by default the file beside it."""

    seekable = True

    def __init__(self, path: Path, sample: Path | None = None) -> None:
        super().__init__(path)
        self.open = extra("bgen", "genetics", "A BGEN file").BgenReader
        sample = sample or path.with_suffix(".sample")
        self.files = (path, sample)
        _require_bgen(path)
        with reading(path), self.open(path, delay_parsing=True) as reader:
            header, names = reader.header, reader.samples
        self.count, self.spellings = header.nvariants, []
        self._decoder = DosageDecoder(header.layout, header.compression, header.nsamples)
        self.male = np.full(header.nsamples, np.nan)
        if sample.exists():
            with reading(sample):
                self.spellings, self.male = oxford_samples(sample, header.nsamples)
        if header.has_sample_ids:
            own = joined_spellings(names)
            _require_same_order(sample, self.spellings, own)
            self.spellings += own
        if not self.spellings:
            raise InputError(
                f"{path} holds no sample IDs. Put {sample.name} beside it, or name its .sample "
                "file in sample=."
            )

    def _arguments(self) -> tuple[Path, ...]:
        return tuple(path.absolute() for path in self.files)

    def _entries(self, selection: Selection, calls: bool) -> Iterator[Entry]:
        asked = () if self.legacy else selection.names or ()
        listed = None if self.legacy else indexed_variants(self.path, selection)
        for entry in self._every() if listed is None else self._indexed(listed):
            if asked and (other := entry.variant.varid) not in variant_ids(entry.row[0]):
                both = f"{entry.row[0]};{other}"
                if other in asked or both in asked:
                    entry = entry._replace(row=(both, *entry.row[1:]))
            yield entry

    def _every(self) -> Iterator[Entry]:
        size = self.path.stat().st_size
        with self.open(self.path, delay_parsing=True) as reader:
            for variant in reader:
                if variant.next_variant_offset > size:
                    raise DamageError(f"the variant {variant.rsid} runs past the end of the file")
                yield _entry(variant)

    def _indexed(self, listed: list[tuple[int, int]]) -> Iterator[Entry]:
        opened = self._opened()
        for offset, position in listed:
            try:
                entry = _entry(_variant_at(opened, offset))
            except Exception:
                entry = None
            if entry is None or entry.row[2] != position:
                raise InputError(
                    f"The index of {self.name} does not find its variant at position {position:,}. "
                    "Make it again, with bgenix -index -clobber, or remove it."
                )
            yield entry

    def _as_lines(self, request: Request, entry: Entry) -> bool:
        return request.lines_size > 0 and chromosome_code(entry.row[1]) != "X"

    def lines(self, block: Unread, samples: np.ndarray, sizes: LineSizes) -> Iterator[Lines]:
        offsets, ordered = block.variants.index.to_numpy(), np.flatnonzero(np.bincount(samples))
        calls = line_buffer(sizes.dosages, len(samples), packed=False)
        with reading(self.path), self.path.open("rb") as file:
            for places in runs_of(np.arange(len(offsets)), sizes.dosages):
                notes = {}
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                    left = self._decoder(content, offsets[places].tolist(), ordered, calls)
                for row in left:
                    (entry,) = self._found(block.variants.iloc[places[[row]]])
                    calls[row], _, notes[int(places[row])], _ = self._calls(entry.variant, ordered)
                yield Lines(places, calls, notes)

    def _opened(self) -> Any:
        """The reader, and how it would pickle a variant: its class, stream, offset and the rest.

        Its other way to a variant, by number, holds those of the whole file in memory.
        """
        reader = self.open(self.path, delay_parsing=True)
        with _QUIET, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pickling BgenVar")
            return reader, next(reader).__reduce__()

    def _sought(self, opened: Any, variants: pd.DataFrame) -> Iterator[Entry]:
        for offset, name in variants["marker"].items():
            entry = _entry(_variant_at(opened, offset))
            yield entry._replace(row=(name, *entry.row[1:]))

    def _calls(self, variant: Any, samples: np.ndarray) -> Calls:
        if len(variant.alleles) != 2:
            note = MULTI_ALLELIC if len(variant.alleles) > 2 else "monomorphic"
            return Calls.untested(note, len(samples))
        everyone = variant.ploidy
        ploidy = everyone[samples]
        if everyone.max() <= 2:
            second = variant.alt_dosage[samples]
        elif ploidy.max() <= 2:
            second = _second_allele(variant.probabilities[samples], ploidy, variant.is_phased)
        else:
            return Calls.untested(POLYPLOID, len(samples))
        first, single = np.where(ploidy > 0, ploidy - second, np.nan), ploidy == 1
        if self.legacy and variant.layout == 1 and chromosome_code(variant.chrom) == "X":
            return Calls(first, self.male[samples] == 1)
        return Calls(np.where(single, 2 * first, first), single)


def _variant_at(opened: Any, offset: int) -> Any:
    _, (make, (stream, _, *rest)) = opened
    return make(stream, offset, *rest)


def _second_allele(chances: np.ndarray, ploidy: np.ndarray, phased: bool) -> np.ndarray:
    """Its dosage in calls of one or two copies. The library gives none if any call has more."""
    more = chances[:, 3] if phased else 2 * chances[:, 2]
    return np.clip(chances[:, 1] + np.where(ploidy == 2, more, 0), 0, ploidy)


def _entry(variant: Any) -> Entry:
    effect, *others = variant.alleles
    row = (variant.chrom, variant.pos, effect, ",".join(others) or ".")
    name = variant_name(variant.rsid if variant.rsid.strip(".") else variant.varid, *row)
    return Entry(variant.fileoffset, (name, *row), variant)


def _require_bgen(path: Path) -> None:
    """The header starts with the offset of the variants. Older files have zeros for its mark."""
    with reading(path), open(path, "rb") as file:
        head = file.read(20)
        if head[16:] not in (b"bgen", bytes(4)):
            raise InputError(f"Cannot read {path}: it is no BGEN file. Check its name and ending.")
        if 4 + int.from_bytes(head[:4], "little") > path.stat().st_size:
            raise DamageError("its header runs past the end of the file")


def _require_same_order(path: Path, listed: list[list[str]], own: list[list[str]]) -> None:
    """A .sample file may rename the samples, but the same names in another order are a mistake."""
    if not any(a == b for a in listed for b in own) and any(
        sorted(a) == sorted(b) for a in listed for b in own
    ):
        raise InputError(
            f"{path} lists the samples of its BGEN file in another order. Remove it, or use the "
            "one that was made with it."
        )
