"""The files of Stata, SPSS and SAS."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmsm._errors import extra
from jaxmsm.data._dates import DAY
from jaxmsm.data.tables._labels import VALUE_LABELS
from jaxmsm.data.tables._sizes import require_rows
from jaxmsm.data.tables._times import durations, instants

READSTAT = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
# Display formats, the seconds in a unit of their numbers, and their origin: none for a duration.
_WIDTH = r"\d*\.?\d*"
_STATA = (
    (r"%-?t[cC](?:[hH]{2}|MM|mm|SS|ss|\.s+|[aA]\.?[mM]|!.|[\W_])+", 1e-3, None),
    (r"%-?t[cC].*", 1e-3, "1960-01-01"),
    (r"%-?t?d.*", DAY, "1960-01-01"),
)
_SPSS = (
    (rf"[DM]?TIME{_WIDTH}", 1.0, None),
    (rf"(?:[AEJS]?DATE|DATETIME|YMDHMS){_WIDTH}", 1.0, "1582-10-14"),
)
_SAS = (
    (rf"(?:TIME|TIMEAMPM|NLTIME|TOD|HHMM|MMSS|HOUR|(?:IS|E|B)8601T[MZ]){_WIDTH}", 1.0, None),
    (rf"(?:DATETIME|DTDATE|(?:DATE|MDY)AMPM|(?:IS|E|B)8601D[TNZ]){_WIDTH}", 1.0, "1960-01-01"),
    (
        rf"(?:DATE|(?:WEEK|WORD)DAT[EX]|(?:MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(?:IS|E|B)8601DA){_WIDTH}",
        DAY,
        "1960-01-01",
    ),
)
_CLOCKS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def readstat(path: Path, _sheet: None, encoding: str | None) -> pd.DataFrame:
    """The library would make a duration a time of day, and so lose its whole days."""
    library = extra("pyreadstat", "files", "A Stata, SPSS or SAS file")
    kind = READSTAT[path.suffix.lower()]
    read, options = getattr(library, f"read_{kind}"), {"encoding": encoding} if encoding else {}
    about = read(str(path), metadataonly=True, **options)[1]
    require_rows(about.number_rows or 0, about.number_columns)
    table, about = read(str(path), disable_datetime_conversion=True, **options)
    for name, form in about.original_variable_types.items():
        if form and about.readstat_variable_types[name] != "string":
            table[name] = _as_times(table[name], form if kind == "dta" else form.upper(), kind)
    table.attrs[VALUE_LABELS] = about.variable_value_labels
    return table


def _as_times(column: pd.Series, form: str, kind: str) -> pd.Series | np.ndarray:
    for pattern, unit, origin in _CLOCKS[kind]:
        if re.fullmatch(pattern, form):
            seconds = unit * column.to_numpy(float)
            return durations(seconds) if origin is None else instants(seconds, origin)
    return column
