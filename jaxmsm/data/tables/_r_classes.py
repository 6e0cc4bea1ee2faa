"""The columns of R's classes, each made from its values and attributes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.data._dates import DAY, unit_seconds
from jaxmsm.data.tables._times import durations, instants

_UNITS = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_PERIODS = ("minute", "hour", "day", "month", "year")


class Labelled(NamedTuple):
    values: Any
    labels: dict[Any, str]


def floats(values: Any) -> np.ndarray:
    values = values.values if hasattr(values, "coords") else values
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)  # arithmetic on R's own NA would warn


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = np.array([None, *(x and str(x) for x in attributes["levels"])], object)
    places = np.nan_to_num(floats(codes)).astype(int)
    return pd.Categorical(levels[places], pd.unique(levels[pd.notna(levels)]))


def _long(bits: Any, _attributes: Any) -> Any:
    whole = np.ascontiguousarray(np.ma.getdata(bits), float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """As haven keeps Stata's and SPSS's columns."""
    if np.asarray(values).dtype.kind not in "fiu":
        return values
    values, (low, high) = floats(values), attributes.get("na_range", (np.inf, np.inf))
    absent = np.isin(values, attributes.get("na_values", ())) | ((low <= values) & (values <= high))
    codes = attributes.get("labels")
    names = [] if codes is None else codes.coords[codes.dims[0]].values.tolist()
    labels = dict(zip(() if codes is None else codes.values.tolist(), names, strict=True))
    return Labelled(np.where(absent, np.nan, values), labels)


def _calendar(parts: Mapping[str, Any], attributes: Mapping[str, Any]) -> np.ndarray:
    """POSIXlt, in UTC as POSIXct is. Its parts may be out of range, or shorter than the rest."""
    names = ("year", "mon", "mday", "hour", "min", "sec", "isdst", "gmtoff")
    given = [floats(parts.get(name, [np.nan])) for name in names]
    length = max(map(len, given[:6]))
    year, month, day, hour, minute, second, summer, offset = (np.resize(x, length) for x in given)
    months = 12 * (year - 70) + month
    firsts = np.nan_to_num(months).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float)
    clock = np.where(np.isnan(months), np.nan, firsts + day - 1) * DAY
    clock += 3600 * hour + 60 * minute + second
    for zone in filter(None, map(str, attributes.get("tzone", ())[:1])):
        try:
            local = pd.DatetimeIndex(instants(clock)).tz_localize(
                zone, ambiguous=summer > 0, nonexistent="shift_forward"
            )
        except (KeyError, ValueError):  # a zone that is unknown here
            break
        return local.tz_convert(None).to_numpy()
    known = not np.isnan(offset[np.isfinite(clock)]).any() and offset.any()
    return instants(clock - (offset if known else 3600 * (summer > 0)))


def _period(seconds: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """lubridate's, whose values are only its seconds."""
    rest = sum(unit_seconds(name) * floats(attributes[name]) for name in _PERIODS)
    return durations(floats(seconds) + rest)


CLASSES = {
    "factor": _factor,
    "integer64": _long,
    "haven_labelled": _labelled,
    "Date": lambda days, _: instants(DAY * floats(days)),
    "POSIXct": lambda seconds, _: instants(floats(seconds)),
    "POSIXlt": _calendar,
    "difftime": lambda n, about: durations(floats(n) * _UNITS[about["units"][0]]),
    "Period": _period,
    **dict.fromkeys(("ITime", "Duration"), lambda seconds, _: durations(floats(seconds))),
}
