"""The one reader of tables: it tells the format, and hands the file to its library."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm._files import expanded, is_path, unreadable
from jaxmsm.data._values import find_label_text, label_text
from jaxmsm.data.tables import _r, _text
from jaxmsm.data.tables._cells import Roles, typed, with_typed_text
from jaxmsm.data.tables._grid import below_header
from jaxmsm.data.tables._labels import labelled
from jaxmsm.data.tables._parquet import parquet
from jaxmsm.data.tables._readstat import READSTAT, readstat
from jaxmsm.data.tables._streams import within_limits
from jaxmsm.data.tables._workbook import WORKBOOK_MAGIC, workbook

_TYPED: dict[str, Callable[..., pd.DataFrame]] = {
    **dict.fromkeys((".parquet", ".pq"), parquet),
    **dict.fromkeys(READSTAT, readstat),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _r.data_frame),
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


class Reading(NamedTuple):
    """The options of `read_table`."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Any = None
    value_labels: bool = True


def table_from(path: Any, roles: Roles, how: Reading) -> pd.DataFrame:
    """Indexed by the rows' numbers in the file."""
    if not is_path(path):
        raise InputError("Give the path of a file. For a table in memory, use jm.Panel.")
    if how.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {how.decimal!r}.')
    with _failing(path):
        return _without_codes(_read(expanded(path), roles, how), roles, how)


def _read(path: Path, roles: Roles, how: Reading) -> pd.DataFrame:
    """The user's missing codes go before cells are typed or labelled, as well as after."""
    ending = path.suffix.lower()
    if ending in _TYPED:
        path.open("rb").close()
        _unused(how.encoding, "encoding", ending not in (".parquet", ".pq", ".por"))
        _unused(how.sheet, "sheet", ending in (".rda", ".rdata"))
        table = _TYPED[ending](path, how.sheet, how.encoding)
        _require_plain(roles, table.attrs.get(_r.LEFT_OUT, []))
        table = labelled(_without_codes(table, roles, how), roles, how.value_labels)
        return with_typed_text(table, roles, how.decimal)
    with within_limits(path, text=True) as file:
        content = file.read()
    if content.startswith(WORKBOOK_MAGIC):
        _unused(how.encoding, "encoding", False)
        grid = workbook(content, how.sheet, roles.names)
    else:
        _unused(how.sheet, "sheet", False)
        grid = _text.split(_text.decode(content, how.encoding, ending in _WORKBOOKS), roles.names)
    cells = _without_codes(below_header(grid, roles.names), roles, how)
    return typed(cells, roles, how.decimal, grid.separator, workbook=grid.separator is None)


def _require_plain(roles: Roles, left_out: list[str]) -> None:
    for name in (name for name in roles.names if name in left_out):
        raise InputError(
            f"The column {name!r} is a matrix, a table or a list of objects. Save each of its "
            "parts as a column, with one value for each row."
        )


def _unused(value: Any, option: str, applies: bool) -> None:
    if value is not None and not applies:
        raise InputError(f"{option}= does not apply to this kind of file. Leave it out.")


@contextmanager
def _failing(path: Any) -> Iterator[None]:
    """The libraries raise whatever their parsers suggest, down to a bare Exception."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyboardInterrupt, MemoryError, SystemExit, Warning):
        raise
    except BaseException as error:  # a panic in a library written in Rust is no Exception
        raise unreadable(path, error) from error


def _without_codes(table: pd.DataFrame, roles: Roles, how: Reading) -> pd.DataFrame:
    """`missing` lists codes for every column but the identifiers, or is a dict of lists."""
    missing, names = how.missing, list(table.columns)
    if missing is None:
        return table
    if not isinstance(missing, Mapping):
        kept = {find_label_text(name, names) for name in roles.identifiers}
        missing = {name: missing for place, name in enumerate(names) if place not in kept}
    for name, codes in missing.items():
        if (place := find_label_text(name, names)) is None:
            raise InputError(f"missing= names the column {name!r}, which is not in the file.")
        listed = [codes] if isinstance(codes, str) or not isinstance(codes, Iterable) else codes
        column, texts = table.iloc[:, place], {*map(label_text, listed)}
        table.isetitem(place, column.mask(column.astype(object).map(label_text).isin(texts)))
    return table
