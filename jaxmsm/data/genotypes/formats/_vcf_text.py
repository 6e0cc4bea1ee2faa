"""A VCF file read line by line, so that what htslib refuses can be rewritten before it is parsed.

Those are a phase mark before the first allele, as VCF 4.4 allows; fractions in a dosage that is
declared Integer; NA for a missing value; a byte-order mark; and blank lines.
"""

import codecs
import gzip
import os
import re
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any, NamedTuple

from jaxmsm._errors import InputError
from jaxmsm._files import DamageError
from jaxmsm.data.genotypes.formats._vcf_fields import DOSAGE_FIELDS

DECLARATIONS = [f'##FORMAT=<ID={x},Number=.,Type=Float,Description="">' for x in DOSAGE_FIELDS]
_FIXED = 9  # columns before those of the samples
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_NOT_AVAILABLE = re.compile(r"(?<=[\t:,])NA(?![^\t:,])")
_WHOLE_CALL = re.compile(rb"\t[|/]?[\d.][|/][\d.]\r?\Z")


class Line(NamedTuple):
    chromosome: str
    position: int
    text: str


class Site(NamedTuple):
    """A record without its calls, under the names that cyvcf2 gives."""

    CHROM: str
    POS: int
    ID: str
    REF: str
    ALT: list[str]

    @classmethod
    def of(cls, line: Line) -> "Site":
        _, _, name, reference, others, *_ = (*line.text.split("\t", 5), ".", ".")
        return cls(line.chromosome, line.position, name, reference, others.split(","))


class _Parsed:
    """A record that cyvcf2 parsed from a string, for which it cannot look up a field's type."""

    def __init__(self, variant: Any) -> None:
        self._variant = variant

    def __getattr__(self, name: str) -> Any:
        return getattr(self._variant, name)

    def format(self, field: str) -> Any:
        return self._variant.format(field, "Float")


def _opened(path: Path) -> IO[bytes] | gzip.GzipFile:
    with open(path, "rb") as file:
        zipped = file.read(2) == _BGZF_END[:2]
    return gzip.open(path) if zipped else open(path, "rb")


def is_text(path: Path) -> bool:
    """Whether it is a VCF file and not a BCF file. Anything else is an error."""
    with _opened(path) as file:
        start = file.read(32).removeprefix(codecs.BOM_UTF8)
    if not start.startswith((b"BCF", b"#")):
        raise InputError(
            f"Cannot read {path}: it is no VCF or BCF file. Check its name and ending."
        )
    return start.startswith(b"#")


def require_whole(path: Path) -> None:
    """Blocked gzip ends with an empty block, and text with a line break. Plain gzip has a sum."""
    with open(path, "rb") as file:
        head = file.read(16)
        file.seek(max(path.stat().st_size - len(_BGZF_END), 0))
        tail = file.read()
    if head[:4] == _BGZF_END[:4] and head[12:14] == b"BC" and tail != _BGZF_END:
        raise InputError(f"{path} is truncated: it lacks its ending. Copy or export it again.")
    if b"##" in head[:5] and not tail.endswith(b"\n") and not _WHOLE_CALL.search(tail):
        raise InputError(
            f"{path} does not end with a line break, so its last value may be truncated. Copy it "
            "again, or add the line break if it is whole."
        )


def require_sound_compression(path: Path) -> None:
    """It reads the whole file, so it is for finding the cause of an error."""
    with _opened(path) as file:
        while file.read(2**22):
            pass


def starts_irregularly(path: Path) -> bool:
    """Whether htslib is sure to refuse its first lines."""
    with _opened(path) as file:
        if not file.readline().startswith(b"##fileformat"):
            return True
        first = next((line for line in file if not line.startswith(b"#")), b"")
    return b"\t|" in first or b"\t/" in first


class RecordReader:
    """A file's records. It moves forward, and starts again for a stretch that it has passed."""

    def __init__(self, path: Path, library: Any) -> None:
        self.path = path
        with closing(self._texts()) as texts:
            header = self._header(texts)
        self.samples = header[-1].split("\t")[_FIXED:]
        if len(set(self.samples)) < len(self.samples):
            raise InputError(
                f"{path} has two samples of one name. Rename one, as with bcftools reheader."
            )
        self._parser = library.Writer.from_string(os.devnull, "\n".join([*header, ""]))
        self._start()

    def _texts(self) -> Any:
        with _opened(self.path) as file:
            for line in file:
                if text := line.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n"):
                    yield text.decode(errors="replace")

    def _header(self, texts: Iterator[str]) -> list[str]:
        """With the dosages declared as numbers, whatever the file says of them."""
        theirs = tuple(f"##FORMAT=<ID={name}," for name in DOSAGE_FIELDS)
        header, self.declared = ["##fileformat=VCFv4.2", *DECLARATIONS], []
        for text in texts:
            if not text.startswith("##"):
                if text.startswith("#CHROM\t"):
                    return [*header, text.rstrip()]
                break
            if text.startswith(theirs):
                self.declared.append(text)
            elif not text.startswith("##fileformat"):
                header.append(text)
        raise InputError(
            f"Cannot read {self.path}: its header does not end with the line #CHROM, POS and so "
            "on, separated by tabs. Export it again."
        )

    def _start(self) -> None:
        self._rest = (self._line(text) for text in self._texts() if not text.startswith("#"))
        self._passed: dict[str, int] = {}
        self._next = next(self._rest, None)

    def _line(self, text: str) -> Line:
        fields = text.split("\t", 2)
        if len(fields) < 3 or not fields[1].isdigit():
            raise DamageError(f"the line {text[:40]!r} has no position")
        return Line(fields[0], int(fields[1]), text)

    def _take(self, line: Line) -> None:
        self._passed[line.chromosome], self._next = line.position, next(self._rest, None)

    def variants(self, wanted: Callable[[str, int], bool], calls: bool) -> Iterator[Any]:
        """Those that are left and `wanted`, by their chromosome and position."""
        while (line := self._next) is not None:
            if wanted(line.chromosome, line.position):
                yield self._parsed(line) if calls else Site.of(line)
            self._take(line)

    def between(self, chromosome: str, start: int, end: int) -> Iterator[Any]:
        """In a file that is sorted, as one with an index is."""
        if self._passed.get(chromosome, -1) >= start:
            self._start()
        while (line := self._next) is not None:
            own = line.chromosome == chromosome
            if line.position > end if own else chromosome in self._passed:
                return
            self._take(line)
            if own and line.position >= start:
                yield self._parsed(line)

    def _parsed(self, line: Line) -> Any:
        where = f"the record at {line.chromosome}:{line.position}"
        text = line.text.rstrip("\t")
        if (found := text.count("\t") + 1) != (needed := _FIXED + len(self.samples)):
            raise DamageError(f"{where} has {found:,} columns, and the header {needed:,}")
        *fixed, cells = text.split("\t", _FIXED)
        cells = f"\t{cells}".replace("\t|", "\t").replace("\t/", "\t")
        cells = _NOT_AVAILABLE.sub(".", cells) if "NA" in cells else cells
        try:
            return _Parsed(self._parser.variant_from_string("\t".join(fixed) + cells))
        except Exception as error:
            require_sound_compression(self.path)
            raise InputError(
                f"Cannot read {self.path}: htslib cannot parse {where}. Check that its values "
                "have the types that the header declares, or remove it."
            ) from error
