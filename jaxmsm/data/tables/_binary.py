"""Workbooks, and the files of Arrow, Stata, SPSS and SAS."""

import re
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxmsm._errors import DataWarning, InputError, choices, extra, listing, warn
from jaxmsm.data._values import STATE_CODES, label_text
from jaxmsm.data.tables._cells import Roles, marked
from jaxmsm.data.tables._grid import HEAD, Grid, named

READSTAT = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
VALUE_LABELS = "value_labels"
_EXCEL_DIGITS = 1e15
_STATA_CLOCK = re.compile(r"%-?(?:t?d|(t[cC]))")


def chosen(names: list[str], likely: list[str], sheet: str | None, what: str) -> str:
    if sheet is not None and sheet not in names:
        raise InputError(f"It has no {what} {sheet!r}. {choices(sheet, names)}")
    if sheet is None and not likely:
        raise InputError("It holds no table. Save the visits as a data frame or a sheet.")
    if sheet is None and len(likely) > 1:
        raise InputError(f"It has more than one {what}: {listing(likely)}. Name one in sheet=.")
    return likely[0] if sheet is None else sheet


def workbook(file: IO[bytes], sheet: str | None, wanted: Collection[Hashable]) -> Grid:
    """By default the one sheet that has the `wanted` columns."""
    book = extra("python_calamine", "files", "A workbook").CalamineWorkbook.from_filelike(file)
    sheets = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in book.sheet_names
        if sheet in (None, name)
    }
    merits = {k: max(named(row, wanted) for row in v[:HEAD]) for k, v in sheets.items() if v}
    likely = [name for name, merit in merits.items() if merit == max(merits.values())]
    rows = sheets[chosen(book.sheet_names, likely, sheet, "sheet")]
    return Grid([[*map(_as_shown, row)] for row in rows], None)


def _as_shown(cell: Any) -> Any:
    """Excel keeps 15 digits, so a longer number must not pass for an exact ID."""
    return f"{cell:.14E}" if isinstance(cell, int | float) and abs(cell) >= _EXCEL_DIGITS else cell


def parquet(path: Path, _sheet: None, _encoding: None) -> pd.DataFrame:
    """Integers stay so beside missing values, and a stored index becomes columns."""
    table = extra("pyarrow.parquet", "files", "A Parquet file").read_table(path)
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True)


def readstat(path: Path, _sheet: None, encoding: str | None) -> pd.DataFrame:
    library = extra("pyreadstat", "files", "A Stata, SPSS or SAS file")
    read = getattr(library, f"read_{READSTAT[path.suffix.lower()]}")
    table, about = read(str(path), **{"encoding": encoding} if encoding else {})
    for name, form in about.original_variable_types.items():  # it knows only the usual formats
        if (clock := _STATA_CLOCK.match(form or "")) and table[name].dtype.kind in "fiu":
            unit: Any = "ms" if clock[1] else "D"
            table[name] = pd.to_datetime(table[name], unit=unit, origin="1960-01-01")
    table.attrs[VALUE_LABELS] = about.variable_value_labels
    return table


def labelled(table: pd.DataFrame, roles: Roles, wanted: bool) -> pd.DataFrame:
    """A column whose every value has a label becomes a factor, in the order of its codes."""
    labels, table.attrs = table.attrs.get(VALUE_LABELS, {}) if wanted else {}, {}
    plain = table.columns[marked(table.columns, [*roles.identifiers, *roles.numbers])]
    states = table.columns[marked(table.columns, roles.labels)]
    for name in table.columns.intersection(labels).difference(plain):
        codes = sorted(table[name].dropna().unique().tolist())
        own = {code: labels[name][code] for code in codes if code in labels[name]}
        if len(set(own.values())) == len(codes):
            table[name] = pd.Categorical(table[name].map(own), list(own.values()))
            if name in states:
                table.attrs[STATE_CODES] = {label_text(v): label_text(k) for k, v in own.items()}
        elif own:
            shown = listing(f"{label_text(code)} = {text}" for code, text in own.items())
            warn(
                f"{name} is read as numbers, since only some have labels of their own ({shown}). "
                "If those stand for missing values, list them in missing=.",
                DataWarning,
            )
    return table
