"""Panels from tables of other shapes: a row for each subject, or for each interval."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, counted
from jaxmsm.data._panel import Panel
from jaxmsm.data._values import as_pandas, find_label_text, folded, label_text, without_blanks
from jaxmsm.data.tables import Reading, Roles, table_from

_PLACE, _KIND = "<place>", "<kind>"
_VISIT, _DEATH, _LAST_SEEN = range(3)
_CLOCK = ("unit", "origin", "day_first")


class _Source:
    """A table to be stacked into rows that have the new columns `time` and `state`."""

    def __init__(self, table: Any, roles: Roles, options: dict[str, Any]) -> None:
        """The reader's `options` are then spent."""
        how = {name: options.pop(name) for name in Reading._fields if name in options}
        if isinstance(table, str | os.PathLike):
            table = table_from(table, roles, Reading(**how))
        elif how:
            raise InputError(f"{next(iter(how))}= is for a file. Leave it out for a table.")
        self.frame, self.spent = as_pandas(table), set[int]()
        self.origin = find_label_text(options.get("origin"), list(self.frame.columns))

    def take(self, name: Hashable) -> np.ndarray:
        """A column, which the stacked rows then lack."""
        names = list(self.frame.columns)
        if (place := find_label_text(name, names)) is None:
            raise InputError(f"The table has no column {name!r}. {choices(name, names)}")
        self.spent |= {place} - {self.origin}
        return without_blanks(self.frame.iloc[:, place]).to_numpy(object)

    def stacked(self, parts: list[dict[str, Any]]) -> pd.DataFrame:
        rest = self.frame.iloc[:, [n not in self.spent for n in range(self.frame.shape[1])]]
        for name in {name for part in parts for name in part} & set(rest.columns):
            raise InputError(f"The panel will have a new column {name!r}. Rename the table's.")
        place = {_PLACE: np.arange(len(rest))}
        return pd.concat([rest.assign(**part | place) for part in parts]).infer_objects()


def _timed(rows: pd.DataFrame, subject: Hashable, options: dict[str, Any]) -> Panel:
    """With the times as numbers. The clock's options are then spent."""
    clock = {name: options.pop(name) for name in _CLOCK if name in options}
    return Panel(rows, subject=subject, time="time", state="state", **clock)


def _finished(timed: Panel, rows: pd.DataFrame, options: dict[str, Any]) -> Panel:
    rows = rows.drop(columns=[_PLACE, _KIND]).infer_objects()
    return Panel(rows, subject=timed.subject, time="time", state="state", **options)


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
    """A panel with the columns `time` and `state`, from a table or file with a row per subject.

    Args:
        times: For each visit, the column of its time or date, or one number for everyone.
        states: For each visit, the column of its state.
        deaths: By state, the column of the time at which it was entered; blank if never.
        last_seen: By censored code, the column of the time when a survivor was last known to be
            in one of that code's states. It adds a row if that is after their last visit.
        varying: By covariate, its column at each visit. Other columns are copied to every row.
        options: Those of `read_panel`, such as `unit`.
    """
    deaths = _by_state(deaths, "deaths", '{"dead": "date_of_death"}')
    last_seen = _by_state(last_seen, "last_seen", '{"alive": "last_contact"}')
    lists = {"state": states} | _by_state(varying, "varying", '{"bmi": ["bmi1", "bmi2"]}')
    for name, columns in lists.items():
        if isinstance(columns, str) or isinstance(times, str) or not 0 < len(columns) == len(times):
            raise InputError(
                f"times and the columns of {name} must be lists of one length, 1 or more."
            )
    source = _Source(table, Roles((subject, options.get("cluster")), states), options)
    visits = [
        {name: source.take(columns[visit]) for name, columns in lists.items()}
        | {"time": source.take(time) if isinstance(time, str) else time, _KIND: _VISIT}
        for visit, time in enumerate(times)
    ]
    ends = [
        {"time": source.take(column), "state": state, _KIND: kind}
        for kind, columns in ((_DEATH, deaths), (_LAST_SEEN, last_seen))
        for state, column in columns.items()
    ]
    rows = source.stacked(visits + ends)
    dated = np.repeat(
        [isinstance(time, str) for time in times] + [True] * len(ends), len(source.frame)
    )
    held = (rows["time"].notna() & dated) | (rows["state"].notna() & (rows[_KIND] == _VISIT))
    for place in np.setdiff1d(rows[_PLACE], rows[_PLACE][held])[:1]:
        raise InputError(
            f"Row {source.frame.index[place]} has no visit. Fill one in, or remove it."
        )
    timed = _timed(rows[held], subject, options)
    return _finished(timed, _with_ends(timed, list(lists)[1:]), options)


def _with_ends(panel: Panel, varying: list[str]) -> pd.DataFrame:
    """Without the last sightings that add nothing."""
    rows, owner = panel.frame, panel.row_subject
    place, kind = rows[_PLACE].to_numpy(), rows[_KIND].to_numpy()
    content = pd.util.hash_pandas_object(rows.drop(columns=_PLACE), index=False)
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


def panel_from_intervals(
    table: Any,
    *,
    subject: str,
    start: str,
    stop: str,
    target: str,
    source: str | None = None,
    initial: Any = None,
    no_move: Iterable[Any] | Any = (),
    obstype: str | int | None = "exact",
    **options: Any,
) -> Panel:
    """A panel with the columns `time` and `state`, from a start-stop table or file.

    Args:
        target: The column of the state at `stop`. A blank, or a value in `no_move`, is no change.
        source, initial: The column of the state at `start`; or else everyone's first state.
        obstype: How the targets were seen, as for `Panel`. By default moves are exactly timed.
        options: Those of `read_panel`, such as `unit`.
    """
    if (source is None) == (initial is None):
        raise InputError("Give source=, the column of the state at each start, or else initial=.")
    given = _Source(table, Roles((subject, options.get("cluster")), (source, target)), options)
    codes = {*map(folded, no_move if isinstance(no_move, list | tuple | set) else [no_move])}
    targets = [None if folded(x) in codes else x for x in given.take(target)]
    sources = None if source is None else given.take(source)
    ends = ((start, sources), (stop, np.array(targets, object)))
    parts = [{"time": given.take(t), "state": s, _KIND: n} for n, (t, s) in enumerate(ends)]
    timed = _timed(given.stacked(parts), subject, options)
    rows, gap = _joined(timed, initial)
    if obstype is not None:
        probe = _finished(timed, rows, {"obstype": obstype}).row_obstype
        rows["obstype"], obstype = np.where(gap, 1, np.asarray(probe)), "obstype"
    return _finished(timed, rows, options | {"obstype": obstype})


def _joined(panel: Panel, initial: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """One row where intervals meet, and which rows open a history or follow a gap in it."""
    rows = panel.frame
    copies = rows.drop(columns=_PLACE).astype(str).duplicated().to_numpy()
    order = np.lexsort((-rows[_KIND].to_numpy(), panel.row_time, panel.row_subject))
    order = order[~copies[order]]
    rows, owner, time = rows.take(order), panel.row_subject[order], panel.row_time[order]
    stops, place = rows[_KIND].to_numpy() == 1, rows[_PLACE].to_numpy()
    first = np.diff(owner, prepend=-1) != 0

    def refuse(bad: np.ndarray, problem: str) -> None:
        for row in order[bad][:1]:
            raise InputError(f"{panel.where(row)}: {problem} ({counted(bad.sum(), 'row')} in all).")

    paired = np.where(stops, place == np.roll(place, 1), place == np.roll(place, -1))
    refuse(
        ~paired | (stops != (np.arange(len(rows)) % 2 == 1)),
        "this interval overlaps another, or does not end after it starts. Keep one row for each "
        "stretch of time, with the move that ended it",
    )
    state = rows["state"].map(label_text, na_action="ignore").astype(object)
    if initial is not None:
        state = state.mask(first, label_text(initial))
    refuse(first & state.isna().to_numpy(), "the state at the first start is missing. Fill it in")
    state = state.ffill().to_numpy()
    meets = ~first & ~stops & (time == np.roll(time, 1))
    refuse(
        meets & (state != np.roll(state, 1)),
        "it starts in another state than the last interval ended in. Correct one, or no_move=",
    )
    return rows.assign(state=state)[~np.roll(meets, -1)], (~stops & ~meets)[~np.roll(meets, -1)]
