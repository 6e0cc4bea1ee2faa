"""Single cells and columns: labels as text, text as numbers, other frames as pandas."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import InputError

STATE_CODES = "jaxmsm.state_codes"  # in a table's attrs: the code behind each state's label
_WHOLE = re.compile(r"(-?\d+)\.0*")


def label_text(label: Any) -> str:
    """The text by which labels match, so that 1, 1.0 and "1" are one state."""
    text = str(label).strip()
    whole = "." in text and _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def folded(label: Any) -> str:
    """Its text without regard to letter case, spacing, or the way an accent is encoded."""
    return " ".join(unicodedata.normalize("NFKC", label_text(label)).casefold().split())


def find_label_text(label: Any, known: Sequence[Any]) -> int | None:
    """Its position as it is spelt, or else that of the only one that it equals once folded."""
    if label in known:
        return known.index(label)
    text = folded(label)
    places = [place for place, other in enumerate(known) if folded(other) == text]
    return places[0] if len(places) == 1 else None


def label_codes(column: pd.Series) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """Each row's position in the list of the column's labels; -1 where it is missing or blank."""
    codes, values = pd.factorize(column)
    merged, labels = pd.factorize(
        np.array([label_text(v) or None for v in values.tolist()], dtype=object)
    )
    return np.append(merged, -1)[codes], list(labels)


def without_blanks(column: pd.Series) -> pd.Series:
    """The column with its text stripped of spaces, and missing where none is left."""
    if column.dtype.kind != "O":
        return column
    texts = (value for value in column.unique().tolist() if isinstance(value, str))
    changes = {text: text.strip() or None for text in texts if text != text.strip() or not text}
    if not changes:
        return column
    cleaned = column.astype(object).map(lambda value: changes.get(value, value))
    if column.dtype != "category":
        return cleaned
    levels = pd.Index([changes.get(level, level) for level in column.cat.categories])
    return cleaned.astype(pd.CategoricalDtype(levels.dropna().unique()))


def as_numbers(column: pd.Series) -> Float[np.ndarray, " row"]:
    """The column as floats, with NaN for whatever is no number."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = pd.factorize(column)
    return np.array([*map(_number, values), np.nan])[codes]


def finite_numbers(column: pd.Series, name: str) -> Float[np.ndarray, " row"]:
    numbers = as_numbers(column)
    for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise InputError(f"The value of {name} must be a finite number, not {column.iloc[row]!r}.")
    return numbers


def advanced(frame: pd.DataFrame, slopes: Mapping[str, float], elapsed: Any) -> pd.DataFrame:
    """The table after this much time, in which those of its columns that have slopes have grown."""
    grown = {k: finite_numbers(frame[k], k) + v * elapsed for k, v in slopes.items() if k in frame}
    return frame.assign(**grown)


def state_column(
    code: Int[Any, " row"], value: Float[Any, " row"], labels: Sequence[Any]
) -> pd.Series:
    """Each code's label, or the value where the code is -1. Whole numbers become numbers again."""
    whole = (isinstance(x, str) and x.isdecimal() and str(int(x)) == x for x in labels)
    written = [int(x) if is_whole else x for x, is_whole in zip(labels, whole, strict=True)]
    cells = np.where(code < 0, value, np.array([*written, None], dtype=object)[code])
    return pd.Series(cells).infer_objects()


def _number(value: Any) -> float:
    try:
        return np.nan if "_" in str(value) else float(value)  # Python reads 1_2 as 12
    except (TypeError, ValueError):
        return np.nan


def as_pandas(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    if type(frame).__module__.startswith("polars"):
        return pd.DataFrame(
            {column.name: _from_polars(column) for column in frame.lazy().collect()}
        )
    if not isinstance(frame, Mapping):
        raise InputError(
            "Panel takes a pandas or polars DataFrame or a dict of columns, not "
            f"{type(frame).__name__}. To read a file, use read_panel."
        )
    try:
        return pd.DataFrame(
            {k: np.asarray(v) if hasattr(v, "device") else v for k, v in frame.items()}
        )
    except ValueError as error:
        raise InputError(f"The dict must hold columns of one length: {error}") from None


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which polars' own conversion needs. An Enum keeps its order."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():  # floats would round long IDs
        return pd.array(column.to_list())
    return column.to_numpy()
