"""Cells to columns of numbers or text. Each distinct cell is read once."""

import datetime
import math
import re
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.data._values import find_label_text, label_text
from jaxmsm.data.tables._times import clock_text, from_clock_text

_MISSING = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "#null!", "\\n"}
# These could be levels of a factor, so they count only among numbers. .a is Stata's and SAS's.
_NO_NUMBER = re.compile(r"[-\u2013\u2014?]+|(?-i:None)|missing|unknown|\.[a-z_]", re.IGNORECASE)
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf}
_EXCEL_TEXT = re.compile(r'="(.*)"')
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_R_WHOLE = re.compile(r"[1-9](\.\d+)?e\+(0[5-9]|1[0-4])")  # R writes 100000 as 1e+05
_GAPS = " '\u2019\xa0\u202f"  # between thousands


def _pattern(mark: str, between: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{between}{_GAPS}]\d{{3}})+|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?")


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", "," + _GAPS), str.maketrans(",", ".", "." + _GAPS)


class Roles(NamedTuple):
    """Columns that the caller will use. `identifiers` and `labels` keep their spelling."""

    identifiers: Collection[Hashable] = ()
    labels: Collection[Hashable] = ()
    numbers: Collection[Hashable] = ()

    @property
    def names(self) -> list[Hashable]:
        return [name for names in self for name in names if name is not None]


def marked(columns: pd.Index, names: Collection[Hashable]) -> np.ndarray:
    places = [find_label_text(name, list(columns)) for name in names if name is not None]
    return np.isin(np.arange(len(columns)), [place for place in places if place is not None])


def _read(cell: Any) -> tuple[str | None, float, float]:
    """Its text, and its value if the decimal mark is a point, and if it is a comma."""
    if isinstance(cell, int | float):
        return label_text(cell), cell, cell
    if isinstance(cell, datetime.time | datetime.timedelta):
        return clock_text(cell), math.nan, math.nan
    text = cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
    text = text.strip().strip("\u200b\ufeff")
    if text.startswith("=") and (inner := _EXCEL_TEXT.fullmatch(text)):
        text = inner[1]
    plain = text.lower().replace("\u2212", "-")
    if plain in _MISSING:
        return None, math.nan, math.nan
    word = _WORDS.get(plain, math.nan)
    point = float(plain.translate(_FROM_POINT)) if _POINT.fullmatch(plain) else word
    return text, point, float(plain.translate(_FROM_COMMA)) if _COMMA.fullmatch(plain) else word


class _Cells:
    """`code` gives each cell's place in the other arrays, whose last entry is a missing value."""

    def __init__(self, table: pd.DataFrame) -> None:
        codes, distinct = pd.factorize(table.to_numpy(object).ravel())
        self.table, self.code = table, codes.astype(np.int32).reshape(table.shape)
        text, point, comma = zip(*map(_read, [*distinct, ""]), strict=True)
        self.text, self.value = np.array(text, object), np.array([point, comma], float)
        self.present, self.number = pd.notna(self.text), ~np.isnan(self.value)
        self.words = self.present & ~self.number.any(axis=0)
        self.vague = self.words.copy()
        self.vague[self.words] = [bool(_NO_NUMBER.fullmatch(x)) for x in self.text[self.words]]

    def in_columns(self, among: np.ndarray) -> np.ndarray:
        return among[self.code].any(axis=0)

    def refuse(self, among: np.ndarray, columns: np.ndarray, problem: str) -> None:
        if among.any():
            for row, column in np.argwhere(among[self.code] & columns[None])[:1]:
                shown = self.text[self.code[row, column]][:40]
                where = f"In row {self.table.index[row]}, {self.table.columns[column]}"
                raise InputError(f"{where} is {shown!r}{problem}")

    def decimal_commas(self, own: np.ndarray, decimal: str | None, separator: str | None) -> Any:
        """Whether each of the `own` columns has them, by its cells or else by the others'."""
        if decimal is not None:
            return own & (decimal == ",")
        either = self.number.all(axis=0) & (self.value[0] != self.value[1])
        points, commas = (
            own & self.in_columns(a & ~b) for a, b in (self.number, self.number[::-1])
        )
        clean = ~self.in_columns(self.words & ~self.vague)
        by_point, by_comma = (points & ~commas & clean).any(), (commas & ~points & clean).any()
        if separator == "," and by_point:  # "1,2" is then more likely a list
            return np.zeros_like(own)
        dotted = either & (np.abs(self.value[0]) < np.abs(self.value[1]))
        usual = separator == "," or (separator != ";" and not by_comma)
        undecided = own & ~points & ~commas & ~(self.in_columns(dotted) & usual)
        if by_point == by_comma:
            self.refuse(either, undecided & clean, _AMBIGUOUS)
        return (commas & ~points) | (undecided & by_comma)


_AMBIGUOUS = ', whose mark could be decimal or part the thousands. Give decimal="." or decimal=",".'


def typed(
    table: pd.DataFrame,
    roles: Roles,
    decimal: str | None,
    separator: str | None,
    workbook: bool = False,
) -> pd.DataFrame:
    """Floats where every cell is a number or missing, and otherwise text.

    Clock readings are durations where numbers are wanted, and in a workbook.
    """
    cells = _Cells(table)
    identifier, label = (marked(table.columns, names) for names in roles[:2])
    if separator is not None:
        _require_closed_quotes(cells, separator)
    comma = cells.decimal_commas(~identifier, decimal, separator)
    values = cells.value[comma * 1, cells.code]
    lacking = np.isnan(values)
    some = ~lacking.all(axis=0) | ~cells.in_columns(cells.present)
    numeric = some & ~(lacking & (cells.present & ~cells.vague)[cells.code]).any(axis=0)
    numeric &= ~identifier & ~label
    others, timed = {}, marked(table.columns, roles.numbers) | (workbook & ~identifier & ~label)
    for place in np.flatnonzero(~numeric):
        codes, rows = np.unique(cells.code[:, place], return_inverse=True)
        texts = cells.text[codes]
        if not identifier[place]:
            texts = np.array([*map(_plain, texts, cells.value[int(comma[place]), codes])], object)
        if timed[place] and (lengths := from_clock_text(pd.Series(texts))) is not None:
            others[place] = lengths[rows]
            continue
        others[place] = (_labels(texts) if identifier[place] or label[place] else texts)[rows]
    parts = [
        pd.DataFrame(values[:, numeric], columns=np.flatnonzero(numeric)),
        pd.DataFrame(others),
    ]
    frame = pd.concat(parts, axis=1).sort_index(axis=1)
    frame = frame.set_axis(table.columns, axis=1).set_axis(table.index)
    return frame[cells.present[cells.code].any(axis=1)]


def _require_closed_quotes(cells: _Cells, separator: str) -> None:
    width, swallowed = cells.code.shape[1], cells.words.copy()
    swallowed[cells.words] = [
        ("\n" in x or "\r" in x) and x.count(separator) >= width - 1 for x in cells.text[swallowed]
    ]
    problem = " and runs on over the next rows. Close or remove its opening quote."
    cells.refuse(swallowed, np.ones(width, bool), problem)


def _plain(text: str | None, value: float) -> str | None:
    """A number that Python would not read as such is written again."""
    try:
        same = text is None or math.isnan(value) or text.isalpha() or float(text) == value
    except ValueError:
        same = False
    return text if same else label_text(value)


def _labels(texts: np.ndarray) -> np.ndarray:
    """Integers if that changes no spelling, so 007 stays distinct from 7."""
    texts = np.array([float(x) if x and _R_WHOLE.fullmatch(x) else x for x in texts], object)
    labels = np.array([text and label_text(text) for text in texts], object)
    whole = all(text is not None and _WHOLE.fullmatch(text) for text in labels)
    return labels.astype(np.int64) if whole else labels


def with_typed_text(table: pd.DataFrame, roles: Roles, decimal: str | None) -> pd.DataFrame:
    """For a format that has types: its columns of text are read as a text file's would be."""
    table = table.set_axis([" ".join(str(name).split()) for name in table.columns], axis=1)
    table = table.set_axis(range(1, len(table) + 1))
    for place, (_, column) in enumerate(table.items()):
        if column.dtype == "category":  # R's factors keep a missing code as a level
            levels = column.cat.categories
            absent = [level for level in levels if _read(level)[0] is None]
            table.isetitem(place, column.cat.remove_categories(absent))
    kinds = [pd.api.types.infer_dtype(column) for _, column in table.items()]
    for place in (place for place, kind in enumerate(kinds) if kind == "time"):
        readings = table.iloc[:, place].map(clock_text, na_action="ignore")
        table.isetitem(place, from_clock_text(readings))
    text = [place for place, kind in enumerate(kinds) if kind == "string"]
    if text:
        found = typed(table.iloc[:, text], roles, decimal, None).reindex(table.index)
        for place, (_, column) in zip(text, found.items(), strict=True):
            table.isetitem(place, column)
    return table.dropna(how="all")
