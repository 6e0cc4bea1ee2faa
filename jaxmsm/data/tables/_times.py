"""Dates and durations, from the numbers and clock readings in which files hold them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data._dates import DAY

_FARTHEST = 4e12  # seconds, or about 127,000 years. Microseconds then fit in 64 bits.
_CLOCK = re.compile(r"(-?)(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_IN_1900 = re.compile(r"1900-\d\d-\d\d(T[\d:.]+)?")


def durations(seconds: Any) -> np.ndarray:
    """To the microsecond. An infinite one is missing."""
    seconds = np.asarray(seconds, float)
    known = np.abs(seconds) < _FARTHEST
    fraction, whole = np.modf(np.where(known, seconds, 0))
    ticks = whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
    return np.where(known, ticks.astype("m8[us]"), np.timedelta64("NaT", "us"))


def instants(seconds: Any, origin: str = "1970-01-01") -> np.ndarray:
    return np.datetime64(origin, "us") + durations(seconds)


def clock_text(value: datetime.time | datetime.timedelta) -> str:
    """As hours, minutes and seconds, where the hours may pass 24."""
    if isinstance(value, datetime.time):
        return value.replace(tzinfo=None).isoformat()
    hours, rest = divmod(abs(value), datetime.timedelta(hours=1))
    after_hours = (datetime.datetime.min + rest).time().isoformat()[2:]
    return f"{'-' * (value.days < 0)}{hours:02d}{after_hours}"


def from_clock_text(column: pd.Series) -> np.ndarray | None:
    """Durations, if it holds readings such as 36:00:00 and nothing else."""
    codes, texts = pd.factorize(column)
    if not any(_CLOCK.fullmatch(str(text)) for text in texts[:1000]):
        return None
    seconds = np.array([_seconds(str(text)) for text in texts])
    return None if np.isnan(seconds).any() else durations(np.append(seconds, np.nan)[codes])


def _seconds(text: str) -> float:
    """Excel gives a day or more in the format h:mm as a date in 1900, its supposed leap year."""
    if found := _CLOCK.fullmatch(text):
        sign, hours, minutes, seconds = found.groups()
        return (-1 if sign else 1) * (3600 * int(hours) + 60 * int(minutes) + float(seconds))
    if _IN_1900.fullmatch(text):
        since = pd.Timestamp(text) - pd.Timestamp("1899-12-31")
        return since.total_seconds() + DAY * (text >= "1900-03")
    return np.nan
