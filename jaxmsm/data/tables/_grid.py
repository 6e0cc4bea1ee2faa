"""Rows of cells to a table: where its header is, and which rows and columns belong to it."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, counted, warn
from jaxmsm.data._values import folded, label_text
from jaxmsm.data.tables._sizes import require_rows

HEAD = 200  # rows in which the header is looked for


class CellGrid(NamedTuple):
    """A workbook's has no `separator`, its cells may be numbers and dates, and it leaves out its
    empty rows, so it gives the `numbers` of the others."""

    rows: list[list[Any]]
    separator: str | None
    numbers: Sequence[int] | None = None


def named(row: Sequence[Any], wanted: Collection[Hashable]) -> int:
    return len({*map(folded, wanted)} & {*map(folded, row)})


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(label_text(cell)) for cell in row)


def _header(rows: list[list[Any]], wanted: Collection[Hashable]) -> int:
    """Among the rows with most `wanted` names, the first that is not too short for a header."""
    counts = [_filled(row) for row in rows]
    if not any(counts):
        raise InputError("It is empty: it has no header and no rows.")
    usual = Counter(filter(None, counts)).most_common(1)[0][0]
    merits = [
        (named(row, wanted), count >= max(usual - 1, min(usual, 2)))
        for row, count in zip(rows, counts, strict=True)
    ]
    return merits.index(max(merits))


def below_header(grid: CellGrid, wanted: Collection[Hashable]) -> pd.DataFrame:
    """Its cells, indexed by row number, without the columns that have no name."""
    top = _header(grid.rows[:HEAD], wanted)
    header = grid.rows[top]
    numbers = grid.numbers or range(1, len(grid.rows) + 1)
    numbered = zip(numbers[top + 1 :], grid.rows[top + 1 :], strict=True)
    rows = {number: row for number, row in numbered if row != header and row.count("") < len(row)}
    names = [""] * _has_row_names(header, list(rows.values()), grid.separator) + header
    require_rows(len(rows), len(names))
    _even_out(rows, len(names), grid.separator)
    cells = np.empty((len(rows), len(names)), object)
    if rows:
        cells[:] = list(rows.values())
    names = [" ".join(label_text(name).split()) for name in names]
    kept = np.flatnonzero(names)
    table = pd.DataFrame(cells[:, kept], list(rows), [names[place] for place in kept], dtype=object)
    return table if len(kept) == len(names) else table[(cells[:, kept] != "").any(axis=1)]


def _has_row_names(header: list[Any], rows: list[list[Any]], separator: str | None) -> bool:
    """As R's write.table makes. With commas, the extra field could be half of a number."""
    longer = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    return separator != "," and longer and len({row[0] for row in rows}) == len(rows)


def _even_out(rows: dict[int, list[Any]], width: int, separator: str | None) -> None:
    short = []
    for number, row in rows.items():
        if len(row) == width:
            continue
        if _filled(row[width:]) or separator == " ":
            raise InputError(
                f"Row {number} has {counted(len(row), 'field')}, and the header {width}. Put text "
                f"that holds {separator!r} in quotes, and give every column a name: from R, write "
                "it with row.names = FALSE."
            )
        if len(row) < width and _filled(row):
            short.append(number)
        rows[number] = row[:width] + [""] * (width - len(row))
    if short:
        warn(
            f"Took the last cells of {counted(len(short), 'row')} as missing, for want of fields. "
            f"The first is row {short[0]}: check that none was lost from its middle.",
            DataWarning,
        )
