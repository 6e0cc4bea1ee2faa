"""Panels from tables with a row for each subject."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.data._panel import Panel
from jaxmsm.data._reshape._stacking import KIND, PLACE, Stackable, finished, with_times
from jaxmsm.data.tables import Roles

_VISIT, _DEATH, _LAST_SEEN = range(3)


def _by_state(given: Any, what: str, example: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must be a dict of columns, such as {example}.")
    return dict(given or {})


def panel_from_wide(
    table: Any,
    *,
    subject: str,
    times: Sequence[Any],
    states: Sequence[str],
    deaths: Mapping[Any, str] | None = None,
    last_seen: Mapping[Any, str] | None = None,
    varying: Mapping[str, Sequence[str]] | None = None,
    **options: Any,
) -> Panel:
    """Make a panel from a wide table, which has one row for each subject.

    Args:
        table: A DataFrame, a dict of columns, or the path of a file.
        subject: The column that identifies the subject.
        times: For each visit, the column of its time or date, or one number for everyone.
        states: For each visit, the column of its state. A blank visit is skipped.
        deaths: By state, the column of the time at which it was entered, which is blank if it never
            was. List those states in the model's `deaths` too.
        last_seen: By censored code, the column of the time when a survivor was last known to be
            in one of that code's states. It adds a row if that is after their last visit. Give the
            model that code in `censored`.
        varying: By covariate, its column at each visit, as in `{"bmi": ["bmi1", "bmi2"]}`.
        **options: Other arguments of `read_panel`, such as `unit` and `weights`.

    Returns:
        A `Panel` with the new columns `time` and `state`, and those of `varying`. The unused
        columns are copied to each of the subject's rows.

    Examples:
        >>> import jaxmsm as jm
        >>> people = {"id": [1, 2], "stage0": [1, 1], "stage1": [2, 1], "died": [3.5, None]}
        >>> panel = jm.panel_from_wide(
        ...     people, subject="id", times=[0, 2], states=["stage0", "stage1"], deaths={3: "died"}
        ... )
        >>> print(panel.frame[["id", "time", "state"]].to_string(index=False))
         id  time  state
          1   0.0      1
          1   2.0      2
          1   3.5      3
          2   0.0      1
          2   2.0      1
    """
    deaths = _by_state(deaths, "deaths", '{"dead": "date_of_death"}')
    last_seen = _by_state(last_seen, "last_seen", '{"alive": "last_contact"}')
    lists = {"state": states} | _by_state(varying, "varying", '{"bmi": ["bmi1", "bmi2"]}')
    for name, columns in lists.items():
        if isinstance(columns, str) or isinstance(times, str) or not 0 < len(columns) == len(times):
            raise InputError(
                f"times and the columns of {name} must be lists of one length, 1 or more."
            )
    source = Stackable(table, Roles((subject, options.get("cluster")), states), options)
    visits = [
        {name: source.take(columns[visit]) for name, columns in lists.items()}
        | {"time": source.take(time) if isinstance(time, str) else time, KIND: _VISIT}
        for visit, time in enumerate(times)
    ]
    ends = [
        {"time": source.take(column), "state": state, KIND: kind}
        for kind, columns in ((_DEATH, deaths), (_LAST_SEEN, last_seen))
        for state, column in columns.items()
    ]
    rows, given = source.stacked(visits + ends), dict(options)
    dated = np.repeat(
        [isinstance(time, str) for time in times] + [True] * len(ends), len(source.frame)
    )
    held = (rows["time"].notna() & dated) | (rows["state"].notna() & (rows[KIND] == _VISIT))
    for place in np.setdiff1d(rows[PLACE], rows[PLACE][held])[:1]:
        raise InputError(
            f"Row {source.frame.index[place]} has no visit. Fill one in, or remove it."
        )
    try:
        timed = with_times(rows[held], subject, options)
    except InputError:  # raised again, with the user's own column beside the row
        names = np.repeat(
            [*map(str, times), *deaths.values(), *last_seen.values()], len(source.frame)
        )
        labels = [f"{row} ({name})" for row, name in zip(rows.index, names, strict=True)]
        with warnings.catch_warnings(action="ignore"):
            with_times(rows.set_axis(labels)[held.to_numpy()], subject, given)
        raise
    return finished(timed, _with_ends(timed, list(lists)[1:]), options)


def _with_ends(panel: Panel, varying: list[str]) -> pd.DataFrame:
    """Without the last sightings that add nothing."""
    rows, owner = panel.frame, panel.row_subject
    place, kind = rows[PLACE].to_numpy(), rows[KIND].to_numpy()
    content = pd.util.hash_pandas_object(rows.drop(columns=PLACE), index=False)
    other = place != place[panel.first_rows()][owner]
    copy = content.duplicated().to_numpy() & other
    panel.refuse(other & ~copy, panel.subject, "The table must have one row for each subject.")
    seen = np.where((kind == _VISIT) & (panel.state_codes()[0] >= 0), panel.row_time, -np.inf)
    last = np.maximum.reduceat(seen, panel.first_rows())[owner]
    alive = (kind == _LAST_SEEN) & (np.bincount(owner, kind == _DEATH)[owner] == 0)
    panel.refuse(alive & (panel.row_time < last), "time", "That last sighting is before a visit.")
    for name in varying:
        rows[name] = rows[name].where(kind == _VISIT, rows[name].groupby(owner).ffill())
    return rows[~copy & ((kind != _LAST_SEEN) | (alive & (panel.row_time > last)))]
