"""The public readers of files."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxmsm._errors import DataWarning, warn
from jaxmsm.data._panel import Panel
from jaxmsm.data._values import find_label_text
from jaxmsm.data.tables import Reading, Roles, table_from


def read_panel(
    path: str | os.PathLike[str],
    *,
    subject: str,
    time: str,
    state: str | list[str],
    weights: str | None = None,
    cluster: str | None = None,
    known: str | None = None,
    true_state: str | None = None,
    obstype: str | int | None = None,
    unit: str | None = None,
    origin: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Any = None,
    value_labels: bool = True,
) -> Panel:
    """Read a file as a `Panel`. The arguments are that class's, then those of `read_table`.

    If the file stores the times as dates or durations and there is no `unit`, they are counted in
    days, with a warning.
    """
    states = state if isinstance(state, list) else [state]
    roles = Roles(
        (subject, cluster), (*states, true_state), (time, weights, known, obstype, origin)
    )
    table = table_from(path, roles, Reading(sheet, encoding, decimal, missing, value_labels))
    place = find_label_text(time, list(table.columns))
    if unit is None and place is not None and table.dtypes.iloc[place].kind in "mM":
        unit = "days"
        warn(
            f"The time column {time!r} holds dates or durations. They are counted in days, so "
            'rates are per day. Give unit="days" to say so, or another such as "years".',
            DataWarning,
        )
    return Panel(
        table,
        subject=subject,
        time=time,
        state=state,
        weights=weights,
        cluster=cluster,
        known=known,
        true_state=true_state,
        obstype=obstype,
        unit=unit,
        origin=origin,
        day_first=day_first,
    )


def read_table(
    path: str | os.PathLike[str],
    *,
    identifiers: Iterable[str] | str = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Any = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Stata, SPSS, SAS or R file, indexed by row number.

    Args:
        identifiers: Columns that keep their spelling, so that 007 is not 7.
        sheet: A workbook's sheet, or the name of a data frame in an .rda file.
        encoding: Of text that is neither Unicode nor Windows' Western code page.
        decimal: "." or ",", where the file leaves that in doubt.
        missing: More codes for a missing value: a list, or a dict of lists by column.
        value_labels: Whether Stata's and SPSS's labels take the place of their codes.
    """
    roles = Roles([identifiers] if isinstance(identifiers, str) else list(identifiers))
    return table_from(path, roles, Reading(sheet, encoding, decimal, missing, value_labels))
