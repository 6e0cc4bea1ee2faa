"""Excel and OpenDocument workbooks."""

import io
from collections.abc import Collection, Hashable, Iterator
from itertools import islice
from typing import Any

from jaxmsm._errors import InputError, extra
from jaxmsm.data.tables._choice import chosen
from jaxmsm.data.tables._gaps import without_gaps
from jaxmsm.data.tables._grid import HEAD, CellGrid, named
from jaxmsm.data.tables._streams import ZIP

WORKBOOK_MAGIC = (ZIP, b"\xd0\xcf\x11\xe0")
_EXCEL_DIGITS = 1e15


def workbook(content: bytes, sheet: str | None, wanted: Collection[Hashable]) -> CellGrid:
    """By default the one sheet that has the `wanted` columns."""
    library = extra("python_calamine", "files", "A workbook")
    content, numbers, too_large = (
        without_gaps(content) if content.startswith(ZIP) else (content, {}, {})
    )
    try:
        book = library.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except library.PasswordError:
        raise InputError("It is protected by a password. Save a copy without one.") from None
    sheets, merits, failures = {}, {}, dict[str, Exception]()
    for name in (name for name in book.sheet_names if sheet in (None, name)):
        try:
            if name in too_large:
                raise too_large[name]
            sheets[name] = book.get_sheet_by_name(name, load_merged_cells=False)
        except (InputError, library.CalamineError) as error:
            failures[name] = error
            continue
        if head := [row for _, row in islice(_rows(sheets[name]), HEAD)]:
            merits[name] = max(named(row, wanted) for row in head)
    best = max(merits.values(), default=0)
    if failures and (not best or best < named(list(wanted), wanted)):  # the table may be there
        raise next(iter(failures.values()))
    likely = [name for name, merit in merits.items() if merit == best]
    name = chosen(book.sheet_names, likely, sheet, "sheet")
    rows = dict(_rows(sheets[name]))
    places = [numbers[name][place] if name in numbers else place + 1 for place in rows]
    return CellGrid([[*map(_as_shown, row)] for row in rows.values()], None, places)


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """Those that are not empty, after their places from 0."""
    rows = enumerate(sheet.iter_rows()) if sheet.start is not None else ()
    return ((place, row) for place, row in rows if row.count("") < len(row))


def _as_shown(cell: Any) -> Any:
    """Excel keeps 15 digits, so a longer number must not pass for an exact ID."""
    return f"{cell:.14E}" if isinstance(cell, int | float) and abs(cell) >= _EXCEL_DIGITS else cell
