"""A zipped workbook without the empty rows and columns of its sparse sheets.

The library holds a sheet as a rectangle, so one far cell would cost it gigabytes.
"""

import io
import posixpath
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

from jaxmsm._errors import InputError
from jaxmsm.data.tables._sizes import require_bytes, require_rows

_SMALL = 2**20  # cells of a rectangle that costs little, however empty it is
_MOST_EMPTY = 20_000_000  # cells of a sheet's rectangle, once its empty rows and columns are gone

_WIDE_COLUMN = re.compile(rb"""r=["']([A-Z]{2,3})\d""")
_ROW_NUMBER = re.compile(rb"""row\s[^>]*?\br=["'](\d+)""")
_ROW = re.compile(rb"<((?:\w+:)?row)\b([^>]*?)(?:/>|>(.*?)</\1>)", re.DOTALL)
_CELL = re.compile(rb"<((?:\w+:)?c)\b([^>]*?)(?:/>|>(.*?)</\1>)", re.DOTALL)
_REFERENCE = re.compile(rb"""\sr=["']([A-Z]*)(\d+)["']""")

_ODS_TABLE = re.compile(rb"(<table:table\s[^>]*?(?<!/)>)(.*?</table:table>)", re.DOTALL)
_ODS_ROW = re.compile(rb"<table:table-row(\s[^>]*?)?(?:/>|>(.*?)</table:table-row>)", re.DOTALL)
_ODS_CELL = re.compile(rb"<table:(?:covered-)?table-cell\b([^>]*)>")
_ODS_NAME = re.compile(rb'table:name=("[^"]*")')
_ODS_REPEATS = re.compile(rb'-repeated="(\d+)"')


class Compact(NamedTuple):
    """The workbook. Then by sheet, the numbers that its rows had, or why it was emptied."""

    content: bytes
    numbers: dict[str, list[int]]
    too_large: dict[str, InputError]


def without_gaps(content: bytes) -> Compact:
    found, changed = Compact(content, {}, {}), {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_bytes(sum(member.file_size for member in archive.infolist()))
        for name, part in _sheet_parts(archive).items():
            if _is_sparse(archive, part):
                changed[part] = _compact_sheet(archive.read(part), name, found)
        if "content.xml" in archive.namelist():
            changed["content.xml"] = _ODS_TABLE.sub(
                lambda table: table[1] + _compact_table(table[1], table[2], found),
                archive.read("content.xml"),
            )
        if not changed:
            return found
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as written:
            for part in archive.namelist():
                written.writestr(part, changed.get(part) or archive.read(part))
    return found._replace(content=copy.getvalue())


def _too_large(name: str, rows: int, columns: int, cells: int) -> InputError | None:
    require_rows(rows)
    if rows * columns - cells <= max(_MOST_EMPTY, 10 * cells):
        return None
    return InputError(
        f"The sheet {name!r} has {cells:,} cells scattered over {rows:,} rows and {columns:,} "
        "columns. Delete those outside the table, or save it as CSV."
    )


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """By the name of each sheet of an .xlsx file, the member of the archive that holds it."""
    members, listings = set(archive.namelist()), ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if not members.issuperset(listings):
        return {}
    book, links = (ElementTree.fromstring(archive.read(part)) for part in listings)
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    parts = {
        sheet.get("name", ""): posixpath.join("xl", targets.get(value, "")).lstrip("/")
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }
    return {name: part for name, part in parts.items() if part in members}


def _is_sparse(archive: zipfile.ZipFile, part: str) -> bool:
    """Whether its rectangle may have far more cells than its text could fill."""
    last, width, rows, before = 0, 26, 0, b""
    with archive.open(part) as file:
        while piece := file.read(2**22):
            require_rows(rows := rows + piece.count(b"row>"), more_to_come=True)
            text, before = before + piece, piece[-256:]
            last = max([last, *map(int, _ROW_NUMBER.findall(text))])
            width = max([width, *map(_column_number, set(_WIDE_COLUMN.findall(text)))])
    return max(last, rows) * width > max(_SMALL, archive.getinfo(part).file_size // 4)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _compact_sheet(text: bytes, name: str, found: Compact) -> bytes:
    """A row or a cell that does not state its place follows the one before."""
    rows: dict[int, list[tuple[int, bytes, bytes, bytes]]] = {}
    number = 0
    for row in _ROW.finditer(text):
        stated = _REFERENCE.search(row[2])
        number, column = int(stated[2]) if stated else number + 1, 0
        for tag, attributes, value in _CELL.findall(row[3] or b""):
            stated = _REFERENCE.search(attributes)
            column = _column_number(stated[1]) if stated else column + 1
            if value:
                rows.setdefault(number, []).append(
                    (column, tag, _REFERENCE.sub(b"", attributes), value)
                )
    used = sorted({cell[0] for cells in rows.values() for cell in cells})
    if error := _too_large(name, len(rows), len(used), sum(map(len, rows.values()))):
        found.too_large[name], rows = error, {}
    found.numbers[name] = sorted(rows)
    letters = {column: _column_letters(place) for place, column in enumerate(used, start=1)}
    lines = [b"<worksheet><sheetData>"]
    for place, number in enumerate(found.numbers[name], start=1):
        cells = (
            b'<%s r="%s%d"%s>%s</%s>' % (tag, letters[column], place, attributes, value, tag)
            for column, tag, attributes, value in rows[number]
        )
        lines.append(b'<row r="%d">%s</row>' % (place, b"".join(cells)))
    return b"".join([*lines, b"</sheetData></worksheet>"])


def _repeats(attributes: bytes | None) -> int:
    stated = _ODS_REPEATS.search(attributes or b"")
    return int(stated[1]) if stated else 1


def _compact_table(opening: bytes, text: bytes, found: Compact) -> bytes:
    """An OpenDocument sheet, in which a row or a cell may stand for any number of equal ones."""
    stated = _ODS_NAME.search(opening)
    name = ElementTree.fromstring(b"<a b=%s/>" % stated[1]).get("b", "") if stated else ""
    kept, spans, number, width, cells = [], [], 1, 0, 0
    for row in _ODS_ROW.finditer(text):
        count, column = _repeats(row[1]), 0
        if row[2] and (b"value-type" in row[2] or b"<text:p" in row[2]):
            kept.append(row[0])
            spans.append(range(number, number + count))
            for attributes in _ODS_CELL.findall(row[2]):
                column += (repeats := _repeats(attributes) if b"-repeated" in attributes else 1)
                if b"value-type" in attributes:
                    width, cells = max(width, column), cells + count * repeats
        number += count
    require_rows(rows := sum(map(len, spans)), cells // max(rows, 1))
    if error := _too_large(name, rows, width, cells):
        found.too_large[name], kept, spans = error, [], []
    found.numbers[name] = [number for span in spans for number in span]
    return b"".join([*kept, b"</table:table>"])
