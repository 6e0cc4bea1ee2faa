"""The data frames in R's own files."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm._errors import extra
from jaxmsm.data.tables._binary import VALUE_LABELS, chosen

_UNITS: dict[str, Any] = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def data_frame(path: Path, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    rdata = extra("rdata", "files", "An R data file")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of other classes
        parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
        converter = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=encoding or "utf-8")
        found = {
            str(converter.convert(tag) if tag else path.stem): value
            for tag, value in _objects(parsed.object)
            if _is_frame(converter, value)
        }
        return converter.convert(found[chosen([*found], [*found], sheet, "data frame")])


def _objects(node: Any) -> Iterator[tuple[Any, Any]]:
    """A workspace is a chain of named objects. The others are left alone, whatever they are."""
    if node.info.type.name != "LIST":
        yield None, node
    while node.info.type.name == "LIST":
        yield node.tag.referenced_object or node.tag, node.value[0]
        node = node.value[1]


def _is_frame(converter: Any, node: Any) -> bool:
    attributes = (
        _objects(node.attributes) if node.info.type.name == "VEC" and node.attributes else ()
    )
    return any(
        tag.value.value == b"class" and "data.frame" in converter.convert(value)
        for tag, value in attributes
    )


class _Labelled(NamedTuple):
    values: Any
    labels: dict[Any, str]


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _frame(columns: Mapping[str, Any], _attributes: Any) -> pd.DataFrame:
    """A column that is a matrix of several, or a table, is left out."""
    kept, labels = {}, {}
    for name, values in columns.items():
        if isinstance(values, _Labelled):
            values, labels[str(name)] = values
        if isinstance(values, list):
            values = pd.Series(values, dtype=object)
        if getattr(values, "ndim", 0) == 2 and values.shape[1] == 1:
            values = np.asarray(values)[:, 0]
        if getattr(values, "ndim", 0) == 1:
            kept[str(name)] = _unmasked(values)
    table = pd.DataFrame(kept)
    table.attrs[VALUE_LABELS] = labels
    return table


def _unmasked(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return _floats(values)
    return np.asarray(values) if hasattr(values, "coords") else values


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = np.array([None, *(x and str(x) for x in attributes["levels"])], object)
    return pd.Categorical(levels[np.ma.filled(codes, 0)], levels[pd.notna(levels)])


def _long(bits: Any, _attributes: Any) -> Any:
    whole = np.ascontiguousarray(np.ma.getdata(bits), float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """As haven keeps Stata's and SPSS's columns."""
    if np.asarray(values).dtype.kind not in "fiu":
        return values
    values, (low, high) = _floats(values), attributes.get("na_range", (np.inf, np.inf))
    absent = np.isin(values, attributes.get("na_values", ())) | ((low <= values) & (values <= high))
    codes = attributes.get("labels")
    names = [] if codes is None else codes.coords[codes.dims[0]].values.tolist()
    labels = dict(zip(() if codes is None else codes.values.tolist(), names, strict=True))
    return _Labelled(np.where(absent, np.nan, values), labels)


_CLASSES = {
    "data.frame": _frame,
    "factor": _factor,
    "integer64": _long,
    "haven_labelled": _labelled,
    "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
    "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s"),
    "difftime": lambda n, about: pd.to_timedelta(_floats(n), _UNITS[about["units"][0]]),
}
