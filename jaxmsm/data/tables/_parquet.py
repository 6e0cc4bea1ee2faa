"""Parquet files."""

from pathlib import Path

import pandas as pd

from jaxmsm._errors import extra
from jaxmsm.data.tables._sizes import require_bytes, require_rows


def parquet(path: Path, _sheet: None, _encoding: None) -> pd.DataFrame:
    """Integers stay so beside missing values, and a stored index becomes columns."""
    library = extra("pyarrow.parquet", "files", "A Parquet file")
    about = library.read_metadata(path)
    require_rows(about.num_rows, about.num_columns)
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    require_bytes(size - 16 * about.num_rows * about.num_columns)  # what long text adds
    table = library.read_table(path)
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True, date_as_object=False)
