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
    """Read a file with one row for each visit as a `Panel`.

    `Panel` says more about the arguments from `subject` to `day_first`, and `read_table` about the
    rest.

    Args:
        path: Delimited text, or an Excel, Parquet, Stata, SPSS, SAS or R file.
        subject: The column that identifies the subject.
        time: The column of times, which are numbers, dates or durations.
        state: The column of recorded states, or for a hidden model a list of outcomes.
        weights: A column that multiplies each subject's log-likelihood.
        cluster: A column that groups subjects for the robust variance and the bootstrap.
        known: For a hidden model, a column that is 1 where the recorded state is the true one.
        true_state: For a hidden model, a column with the true state where that is known.
        obstype: How each row was observed: "panel", "exact" or "death", or a column of those.
        unit: The unit in which to count dates or durations, such as "years". Dates written as text
            or in a workbook need one. Those that other formats store are otherwise counted in days,
            with a warning.
        origin: A column with each subject's time 0. By default dates count from their first row.
        day_first: Whether 01/02/2020 is in February, where the dates do not show that.
        sheet: A workbook's sheet, or the name of a data frame in an .rda file.
        encoding: The encoding of text that is neither Unicode nor Windows-1252.
        decimal: The decimal mark, "." or ",", where the file leaves that in doubt.
        missing: More codes for a missing value: a list, or a dict of lists by column.
        value_labels: Whether Stata's and SPSS's labels take the place of their codes.

    Returns:
        A `Panel` with all of the file's columns.

    Examples:
        >>> import jaxmsm as jm
        >>> path = jm.datasets.path("cohort.csv")
        >>> jm.read_panel(path, subject="id", time="time", state="state")
        Panel(600 subjects, 3,739 rows)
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
    """Read a file as a DataFrame, for data that need work before they become a `Panel`.

    Args:
        path: Delimited text, which may be compressed, or an Excel, Parquet, Stata, SPSS, SAS or R
            file. All but text need the extra `files`.
        identifiers: Columns that keep their spelling, so that 007 is not 7.
        sheet: A workbook's sheet, or the name of a data frame in an .rda file.
        encoding: The encoding of text that is neither Unicode nor Windows-1252, such as "cp1251".
        decimal: The decimal mark, "." or ",", where the file leaves that in doubt.
        missing: More codes for a missing value: a list, or a dict of lists by column. Empty cells,
            "NA" and "." are among those that need no mention.
        value_labels: Whether Stata's and SPSS's labels take the place of their codes.

    Returns:
        A DataFrame with the file's columns, indexed by the number of each row in the file. In text
        or a workbook, that number counts the header, and every column of numbers holds floats, even
        if all are whole. Only `identifiers` can be integers there.

    Examples:
        >>> import jaxmsm as jm
        >>> path = jm.datasets.path("cohort.csv")
        >>> table = jm.read_table(path, identifiers="id", missing={"marker": [999]})
        >>> print(table[["id", "time", "state", "marker"]].head(4))
           id    time  state  marker
        2   1  0.0000    2.0    25.0
        3   1  1.1200    2.0    17.0
        4   1  2.0700    2.0    17.0
        5   1  2.6267    4.0     NaN
    """
    roles = Roles([identifiers] if isinstance(identifiers, str) else list(identifiers))
    return table_from(path, roles, Reading(sheet, encoding, decimal, missing, value_labels))
