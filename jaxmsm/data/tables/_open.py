"""The one reader of tables: it tells the format, and hands the file to its library."""

import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.data._limits import MOST_BYTES
from jaxmsm.data._values import find_label_text, label_text
from jaxmsm.data.tables import _binary, _r, _text
from jaxmsm.data.tables._cells import Roles, typed, with_typed_text
from jaxmsm.data.tables._grid import below_header

_TYPED: dict[str, Callable[..., pd.DataFrame]] = {
    **dict.fromkeys((".parquet", ".pq"), _binary.parquet),
    **dict.fromkeys(_binary.READSTAT, _binary.readstat),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _r.data_frame),
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Reading(NamedTuple):
    """The options of `read_table`."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Any = None
    value_labels: bool = True


def table_from(path: Any, roles: Roles, how: Reading) -> pd.DataFrame:
    """Indexed by the rows' numbers in the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("Give the path of a file. For a table in memory, use jm.Panel.")
    if how.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {how.decimal!r}.')
    with _failing(path):
        return _without_codes(_read(Path(path).expanduser(), roles, how), roles, how)


def _read(path: Path, roles: Roles, how: Reading) -> pd.DataFrame:
    """The user's missing codes go before cells are typed or labelled, as well as after."""
    ending = path.suffix.lower()
    if ending in _TYPED:
        path.open("rb").close()
        _unused(how.encoding, "encoding", ending not in (".parquet", ".pq"))
        _unused(how.sheet, "sheet", ending in (".rda", ".rdata"))
        table = _without_codes(_TYPED[ending](path, how.sheet, how.encoding), roles, how)
        return with_typed_text(_binary.labelled(table, roles, how.value_labels), roles, how.decimal)
    content = _content(path)
    if content.startswith(_WORKBOOK_MAGIC):
        _unused(how.encoding, "encoding", False)
        grid = _binary.workbook(io.BytesIO(content), how.sheet, roles.names)
    else:
        _unused(how.sheet, "sheet", False)
        grid = _text.split(_text.decode(content, how.encoding, ending in _WORKBOOKS), roles.names)
    cells = _without_codes(below_header(grid, roles.names), roles, how)
    return typed(cells, roles, how.decimal, grid.separator)


def _content(path: Path) -> bytes:
    content = b""
    with path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        if path.stat().st_size <= MOST_BYTES:
            content = b"".join(_at_most(source))
        if max(path.stat().st_size, len(content)) > MOST_BYTES:
            raise InputError(
                f"It holds over {MOST_BYTES >> 30} GiB. Keep only the columns that you use, or "
                "save it as Parquet."
            )
    return content


def _at_most(source: Any, piece: int = 2**24) -> Iterator[bytes]:
    for _ in range(MOST_BYTES // piece + 1):
        yield source.read(piece)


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
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        reason = (
            "its compression is broken"
            if isinstance(error, zlib.error)
            else str(error) or repr(error)
        )
        raise InputError(
            f"Cannot read {path}: {reason.strip().rstrip('.')[:200]}. It is damaged, or not of the "
            "format that its name says. Copy or export it again."
        ) from error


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
