"""Dates, however they are written, as lengths of time."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm._errors import InputError, choices
from jaxmsm.data._values import label_text

Refuse = Callable[[Bool[np.ndarray, " cell"], str], None]

DAY = 86_400.0
_UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_UNITS |= {"months": 365.25 / 12 * DAY, "years": 365.25 * DAY}
_PACKED = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)([T ].*)?|({_PACKED})")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(,? .*)?")
_DAY_MONTH = re.compile(r"(\d\d?)[-/. ]*([A-Za-z]{3,9})[-/., ]*(\d{4}|\d\d)([: ].*)?")
_MONTH_DAY = re.compile(r"([A-Za-z]{3,9})\.? (\d\d?),? (\d{4})(,? .*)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("s")  # nanoseconds would end in the year 2262


def unit_seconds(unit: Any) -> float:
    name = str(unit).strip().lower().removesuffix("s") + "s"
    if name not in _UNITS:
        raise InputError(f"unit={unit!r} is unknown. {choices(unit, _UNITS)}")
    return _UNITS[name]


def is_date(value: Any) -> bool:
    patterns = (_YEAR_FIRST, _YEAR_LAST, _DAY_MONTH, _MONTH_DAY)
    return isinstance(value, datetime.date) or any(p.fullmatch(label_text(value)) for p in patterns)


def has_short_year(value: Any) -> bool:
    found = _YEAR_LAST.fullmatch(str(value)) or _DAY_MONTH.fullmatch(str(value))
    return found is not None and len(found[3]) == 2


def holds_dates(column: pd.Series) -> bool:
    """Or durations. It is judged by most of the first values."""
    first = column.dropna().head(20).tolist()
    return column.dtype.kind in "mM" or 2 * sum(map(is_date, first)) > len(first)


def seconds(
    column: pd.Series, day_first: bool | None, refuse: Refuse
) -> tuple[Float[np.ndarray, " cell"], bool | None]:
    """Since 1970, or the length of a duration; NaN where missing. Then `day_first`, if known."""
    if column.dtype.kind in "mM":
        lengths = column if column.dtype.kind == "m" else pd.to_datetime(column, utc=True) - _EPOCH
        return lengths.dt.total_seconds().to_numpy(float, na_value=np.nan), day_first
    codes, values = pd.factorize(column)
    texts = [label_text(value) for value in values.tolist()]

    def refuse_among(bad: Any, problem: str) -> None:
        refuse(np.append(bad, False).astype(bool)[codes], problem)

    day_first = _day_first(texts, day_first, refuse_among)
    found = np.array([_instant(text, bool(day_first)) for text in texts], float)
    refuse_among(np.isnan(found), "That is no date. Write it as 2021-03-25, or correct it.")
    return np.append(found, np.nan)[codes], day_first


def _day_first(texts: list[str], given: bool | None, refuse: Refuse) -> bool | None:
    parts = [_YEAR_LAST.fullmatch(text) for text in texts]
    a, b = np.array([(p[1], p[2]) if p else (0, 0) for p in parts], int).reshape(-1, 2).T
    if given is None and (a > 12).any() == (b > 12).any():
        refuse(
            b > 12 if (b > 12).any() else a != b,
            "The dates do not show whether the day or the month comes first. Give the panel "
            "day_first=True or False, or write them as 2021-03-25.",
        )
    return bool((a > 12).any()) if given is None and (np.maximum(a, b) > 12).any() else given


def _instant(text: str, day_first: bool) -> float:
    """A year of two digits is the latest such that is not in the future."""
    year: Any
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock, packed = found.groups()
        if packed:
            year, month, day = packed[:4], packed[4:6], packed[6:]
    elif found := _YEAR_LAST.fullmatch(text):
        day, month, year, clock = found.groups()
        day, month = (day, month) if day_first else (month, day)
    elif found := _DAY_MONTH.fullmatch(text):
        day, month, year, clock = found.groups()
    elif found := _MONTH_DAY.fullmatch(text):
        month, day, year, clock = found.groups()
    else:
        return np.nan
    if len(year) == 2:
        now = datetime.date.today().year
        year = now - (now - int(year)) % 100
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        moment = pd.Timestamp(f"{datetime.date(int(year), number, int(day))} {(clock or '')[1:]}")
    except ValueError:
        return np.nan
    return moment.timestamp()
