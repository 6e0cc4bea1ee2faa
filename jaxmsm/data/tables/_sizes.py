"""The limits on a table, held before it is in memory."""

from jaxmsm._errors import InputError
from jaxmsm.data import _limits


def require_rows(rows: int, columns: int = 1, more_to_come: bool = False) -> None:
    over = "over " * more_to_come
    if rows > _limits.MOST_ROWS:
        raise InputError(
            f"It has {over}{rows:,} rows, and the limit is {_limits.MOST_ROWS:,}. Keep a sample of "
            "the subjects, or merge equal histories with weights=."
        )
    require_cells(rows * columns, more_to_come)


def require_cells(cells: int, more_to_come: bool = False) -> None:
    if cells > _limits.MOST_CELLS:
        raise InputError(
            f"It has {'over ' * more_to_come}{cells:,} cells, and the limit is "
            f"{_limits.MOST_CELLS:,}. Keep only the columns that you use."
        )


def require_bytes(size: int) -> None:
    if size > _limits.MOST_BYTES:
        raise InputError(
            f"It holds over {_limits.MOST_BYTES >> 30} GiB, which is the limit. Keep only the "
            "columns that you use, or save it as Parquet."
        )
