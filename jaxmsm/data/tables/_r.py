"""The data frames in R's own files."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import extra
from jaxmsm.data.tables._choice import chosen
from jaxmsm.data.tables._labels import VALUE_LABELS
from jaxmsm.data.tables._r_classes import CLASSES, Labelled, floats
from jaxmsm.data.tables._r_parser import parsed
from jaxmsm.data.tables._sizes import require_rows
from jaxmsm.data.tables._streams import within_limits

LEFT_OUT = "left_out"  # in a table's attrs: the columns that do not hold one value for each row


def data_frame(path: Path, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    conversion = extra("rdata.conversion", "files", "An R data file")
    converter = conversion.SimpleConverter(CLASSES, default_encoding=encoding or "utf-8")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of other classes
        with within_limits(path, text=False) as file:
            content, longest = parsed(file)
        found = {
            str(converter.convert(tag) if tag else path.stem): value
            for tag, value in _objects(content)
            if value.info.type.name == "VEC"
            and "data.frame" in _attribute(converter, value, b"class")
        }
        return _frame(converter, found[chosen([*found], [*found], sheet, "data frame")], longest)


def _objects(node: Any) -> Iterator[tuple[Any, Any]]:
    """A workspace is a chain of named objects. The others are left alone, whatever they are."""
    if node.info.type.name != "LIST":
        yield None, node
    while node.info.type.name == "LIST":
        yield node.tag.referenced_object or node.tag, node.value[0]
        node = node.value[1]


def _attribute(converter: Any, node: Any, name: bytes) -> Any:
    for tag, value in _objects(node.attributes) if node.attributes else ():
        if tag is not None and tag.value.value == name:
            return converter.convert(value)
    return ()


def _frame(converter: Any, node: Any, longest: int) -> pd.DataFrame:
    """Each column is converted alone, so that none which is not used can stop the rest."""
    row_names = _attribute(converter, node, b"row.names")
    rows = len(row_names)
    if rows == 2 and np.ma.is_masked(row_names):  # R's short form: NA, then the count
        rows = abs(int(row_names[1]))
    require_rows(rows or longest, len(node.value))
    kept, labels, left_out = [], {}, []
    for name, given in zip(
        map(str, _attribute(converter, node, b"names")), node.value, strict=True
    ):
        values = _column(converter, given)
        if isinstance(values, Labelled):
            values, labels[name] = values
        if getattr(values, "ndim", 0) == 1 and len(values) == rows:
            kept.append(pd.Series(values, name=name))
        else:
            left_out.append(name)
    table = pd.concat(kept, axis=1) if kept else pd.DataFrame()
    table.attrs = {VALUE_LABELS: labels, LEFT_OUT: left_out}
    return table


def _column(converter: Any, node: Any) -> Any:
    """A matrix of one column is that column. None for a table, or a list that cannot be read."""
    is_list = node.info.type.name not in ("LGL", "INT", "REAL", "STR")
    classes = set(_attribute(converter, node, b"class"))
    if "data.frame" in classes:
        return None
    try:
        values = converter.convert(node)
    except Exception:
        if not is_list or "POSIXlt" in classes:
            raise
        return None
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    if isinstance(values, np.ma.MaskedArray):
        values = floats(values)
    elif hasattr(values, "coords"):
        values = np.asarray(values)
    return values[:, 0] if getattr(values, "ndim", 0) == 2 and values.shape[1] == 1 else values
