"""The bytes of a text file to rows of cells."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Collection, Hashable
from itertools import islice

from jaxmsm._errors import InputError
from jaxmsm.data.tables._grid import HEAD, CellGrid, named

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;,| "


def decode(content: bytes, encoding: str | None, named_as_workbook: bool) -> str:
    """By its byte-order mark, else as UTF-8 if it is that, else as Windows' Western code page."""
    for name in [encoding] if encoding else _guesses(content):
        try:
            text = content.decode(name)
            break
        except LookupError:
            raise InputError(f'encoding={name!r} is unknown. Use one such as "cp1251".') from None
        except UnicodeError as error:
            reason = error
    else:
        raise InputError(f"It is not {name} text ({reason}). Save it as UTF-8, or give encoding=.")
    if "\0" in text or (named_as_workbook and text.lstrip().startswith("<")):
        raise InputError(
            "It is not a table in any format that its name suggests. Save it as CSV, or give it "
            "its own ending, such as .xlsx, .parquet, .dta, .sav, .sas7bdat or .rds."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _guesses(content: bytes) -> list[str]:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return [name]
    head = content[:200]
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2:
            return [name]
    return ["utf-8", "cp1252", "latin-1"]


def split(text: str, wanted: Collection[Hashable]) -> CellGrid:
    """By the separator that shows most of the `wanted` names, or else the most regular table."""

    def merit(separator: str) -> tuple[int, bool, int]:
        try:
            rows = [row for row in _rows(text[: 2**22], separator, HEAD) if len(row) > 1]
        except csv.Error:
            rows = []
        alike = max(Counter(map(len, rows)).values(), default=0)
        found = max((named(row, wanted) for row in rows), default=0)
        return found, separator != " " and alike > 0, alike

    separator = max(_SEPARATORS, key=merit)
    try:
        return CellGrid(_rows(text, separator, None), separator)
    except csv.Error as error:
        raise InputError(f"It is not a table ({error}). Look for an unclosed quote.") from None


def _rows(text: str, separator: str, most: int | None) -> list[list[str]]:
    lines = io.StringIO(text, newline="")
    source = map(str.strip, lines) if separator == " " else lines
    return list(islice(csv.reader(source, delimiter=separator, skipinitialspace=True), most))
