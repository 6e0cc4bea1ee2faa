"""VCF and BCF files. The alternative allele is counted."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, dropwhile, islice, starmap, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, extra
from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._sex import perhaps_pseudo_autosomal, surely_pseudo_autosomal
from jaxmsm.data.genotypes._source import MULTI_ALLELIC, is_newer, reading, variant_name
from jaxmsm.data.genotypes.formats import _vcf_text
from jaxmsm.data.genotypes.formats._records import Calls, Entry, RecordFile
from jaxmsm.data.genotypes.formats._samples import joined_spellings
from jaxmsm.data.genotypes.formats._vcf_fields import ABOVE_ONE, DOSAGE_FIELDS, record_calls

_WINDOW = 2**14  # bases. An index leads to the start of a window, and the rest is read through.
_PROBED = 500  # variants of chromosome X that show the scale of the males' dosages
_NUMBER = re.compile(r"^##FORMAT=<ID=(\w+),.*?\bNumber=([^,>]+)", re.MULTILINE)


class Vcf(RecordFile):
    """It is seekable if it has an index.

    An index that is older than the file may lack variants. The variants are then listed without
    it, and what it finds is checked against that list.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.library = extra("cyvcf2", "genetics", "A VCF or BCF file")
        self.files = (path, Path(f"{path}.tbi"), Path(f"{path}.csi"))
        indexes = list(filter(Path.exists, self.files[1:]))
        self.seekable = bool(indexes)
        self._fresh = self.seekable and all(is_newer(index, path) for index in indexes)
        with reading(path):
            _vcf_text.require_whole(path)
            self._text = _vcf_text.is_text(path)
            self._by_line = self._text and _vcf_text.starts_irregularly(path)
            names, header = next(self._either(self._header, self._header_by_line))
        if not names:
            raise InputError(f"{path} lists sites only. Use a file with the samples' genotypes.")
        self.spellings, self.male = joined_spellings(names), np.full(len(names), np.nan)
        declared = dict(_NUMBER.findall(header))
        self._numbers = {name: declared.get(name, ".") for name in DOSAGE_FIELDS}
        self._halved: dict[bytes, bool] = {}

    def _header(self) -> Iterator[tuple[list[str], str]]:
        with closing(self.library.VCF(self.path)) as reader:
            found = list(reader.samples), reader.raw_header
        yield found

    def _header_by_line(self) -> Iterator[tuple[list[str], str]]:
        lines = self._lines()
        yield lines.samples, "\n".join(lines.declared)

    def _either(
        self, directly: Callable[[], Iterator[Any]], by_line: Callable[[], Iterator[Any]]
    ) -> Iterator[Any]:
        """The same items by two ways. Once htslib has refused the text, the second takes over."""
        done = 0
        if not self._by_line:
            try:
                for item in directly():
                    yield item
                    done += 1
                return
            except Exception:
                if not self._text:
                    _vcf_text.require_sound_compression(self.path)
                    raise
                self._by_line = True
        yield from islice(by_line(), done, None)

    def _reader(self, calls: bool = True) -> Any:
        reader = self.library.VCF(self.path, samples=None if calls else [])
        for line in _vcf_text.DECLARATIONS if self._text else ():  # the file's own take precedence
            reader.add_to_header(line)
        return reader

    def _lines(self) -> _vcf_text.RecordReader:
        return _vcf_text.RecordReader(self.path, self.library)

    def _opened(self) -> dict[str, Any]:
        """The readers, each made when it is first needed."""
        return {}

    def _entries(self, selection: Selection, calls: bool) -> Iterator[Entry]:
        def directly() -> Iterator[Any]:
            with closing(self._reader(calls)) as reader:
                if selection.region is None or not self._fresh:
                    variants = reader
                else:
                    end = "" if selection.end == math.inf else selection.end
                    variants = chain.from_iterable(
                        reader(f"{name}:{max(selection.start, 1)}-{end}")
                        for name in filter(selection.covers, reader.seqnames)
                    )
                for variant in variants:
                    if self._text and variant.end <= variant.start:  # asking for REF would crash
                        raise ValueError("a line has no alleles")
                    if selection.spans(variant.CHROM, variant.POS):
                        yield variant

        variants = self._either(directly, lambda: self._lines().variants(selection.spans, calls))
        return starmap(_entry, enumerate(variants))

    def _may_part(self, before: Entry, after: Entry) -> bool:
        return (before.row[2] - 1) // _WINDOW != (after.row[2] - 1) // _WINDOW

    def _sought(self, opened: Any, variants: pd.DataFrame) -> Iterator[Entry]:
        chromosome, names = variants["chromosome"].iloc[0], set(variants["marker"])
        positions = variants["base_pair_location"].to_numpy(int)
        for near in np.split(positions, np.flatnonzero(np.diff(positions) > _WINDOW) + 1):
            found, stretch = 0, (opened, chromosome, near[0], near[-1])
            ways = (partial(way, *stretch) for way in (self._by_index, self._by_reading_on))
            for variant in self._either(*ways):
                if (entry := _entry(found, variant)).row[0] in names:
                    found += 1
                    yield entry
            if found != len(near):
                raise InputError(
                    f"The index of {self.name} does not find its variants from {chromosome}:"
                    f"{near[0]}. Make it again, with bcftools index --force, or remove it."
                )

    def _by_index(self, opened: Any, chromosome: str, start: int, end: int) -> Iterator[Any]:
        """A region also gives what only reaches into it, as a long deletion does."""
        if not start:  # the index of a BCF file cannot find position 0
            with closing(self._reader()) as reader:
                own = dropwhile(lambda variant: chromosome != variant.CHROM, reader)
                yield from takewhile(lambda v: chromosome == v.CHROM and end >= v.POS, own)
            return
        if "index" not in opened:
            opened["index"] = self._reader()
        yield from (
            v for v in opened["index"](f"{chromosome}:{start}-{end}") if start <= v.POS <= end
        )

    def _by_reading_on(self, opened: Any, chromosome: str, start: int, end: int) -> Iterator[Any]:
        if "lines" not in opened:
            opened["lines"] = self._lines()
        return opened["lines"].between(chromosome, start, end)

    def _calls(self, variant: Any, samples: np.ndarray) -> Calls:
        calls, failed = self._dosages(variant, samples), not self.legacy and variant.FILTER
        return calls._replace(caution=f"caution: FILTER is {failed}") if failed else calls

    def _dosages(self, variant: Any, samples: np.ndarray) -> Calls:
        if len(variant.ALT) > 1:
            return Calls.untested(MULTI_ALLELIC, len(samples))
        numbers = {"DS": self._numbers["DS"]} if self.legacy else self._numbers
        calls = record_calls(variant, samples, numbers)
        if self.legacy or not _lacks_ploidy(variant) or calls.single.any():
            return calls
        males = self.male[samples] == 1
        two_copies = surely_pseudo_autosomal(variant.POS) or (
            perhaps_pseudo_autosomal(variant.POS) and (calls.dosages[males] > ABOVE_ONE).any()
        )
        if two_copies or not males.any() or not self._males_reach_one():
            return calls
        return calls._replace(
            dosages=np.where(males, 2, 1).astype("f4") * calls.dosages, single=males
        )

    def _males_reach_one(self) -> bool:
        """Whether the males' DS on X runs from 0 to 1 and not to 2, as its first variants show.

        One rare variant cannot show it, and every worker must come to the same answer.
        """
        males = np.flatnonzero(self.male == 1)
        if (key := males.tobytes()) not in self._halved:
            variants = (entry.variant for entry in self._entries(Selection("X"), calls=True))
            telling = (
                variant
                for variant in variants
                if _lacks_ploidy(variant)
                and len(variant.ALT) == 1
                and not perhaps_pseudo_autosomal(variant.POS)
            )
            carriers = above = 0
            for variant in islice(telling, _PROBED):
                dosages = record_calls(variant, males, self._numbers).dosages
                carriers += int((dosages > 0.5).sum())
                above += int((dosages > ABOVE_ONE).sum())
            self._halved[key] = above < 0.05 * carriers  # a few may be women recorded as men
        return self._halved[key]


def _lacks_ploidy(variant: Any) -> bool:
    """Whether it is on X and has DS alone."""
    fields = {"GT", *DOSAGE_FIELDS}
    return chromosome_code(variant.CHROM) == "X" and fields & set(variant.FORMAT) == {"DS"}


def _entry(place: int, variant: Any) -> Entry:
    row = (variant.CHROM, variant.POS, ",".join(variant.ALT) or ".", variant.REF)
    return Entry(place, (variant_name(variant.ID, *row), *row), variant)
