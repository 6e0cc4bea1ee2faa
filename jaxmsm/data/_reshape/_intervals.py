"""Panels from tables with a row for each interval, or for each possible move in one."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, counted, warn
from jaxmsm.data._panel import Panel
from jaxmsm.data._reshape._spells import Spells
from jaxmsm.data._reshape._stacking import KIND, PLACE, Stackable, finished, with_times
from jaxmsm.data._values import as_numbers, find_label_text, folded, label_text
from jaxmsm.data.tables import Roles


def panel_from_intervals(
    table: Any,
    *,
    subject: str,
    start: str,
    stop: str,
    target: str,
    source: str | None = None,
    initial: Any = None,
    status: str | None = None,
    no_move: Iterable[Any] | Any = (),
    obstype: str | int | None = "exact",
    **options: Any,
) -> Panel:
    """Make a panel from a start-stop table, which has a row for each interval of time.

    Args:
        table: A DataFrame, a dict of columns, or the path of a file.
        subject: The column that identifies the subject.
        start: The column of the time at which each interval begins.
        stop: The column of the time at which it ends. A subject's intervals may not overlap.
        target: The column of the state at `stop`. A blank means no change.
        source: The column of the state at `start`. Give either this or `initial`.
        initial: The state in which every subject begins.
        status: A column that is 1 where the move to `target` was made, and 0 where it was not. An
            interval may then have a row for each possible move, as in mstate's long form. Columns
            that differ between those rows are left out.
        no_move: One or more values of `target` that mean no change, such as "censored".
        obstype: How the targets were seen, as for `Panel`. By default moves are exactly timed.
        **options: Other arguments of `read_panel`, such as `unit` and `weights`.

    Returns:
        A `Panel` with the new columns `time`, `state` and `obstype`, and the table's unused ones.

    Examples:
        >>> import jaxmsm as jm
        >>> spells = {"id": 1, "t0": [0, 2], "t1": [2, 5], "event": ["ill", "censored"]}
        >>> panel = jm.panel_from_intervals(
        ...     spells, subject="id", start="t0", stop="t1", target="event",
        ...     initial="well", no_move="censored",
        ... )
        >>> panel.frame[["time", "state"]].to_dict("list")
        {'time': [0, 2, 5], 'state': ['well', 'ill', 'ill']}
    """
    if (source is None) == (initial is None):
        raise InputError("Give source=, the column of the state at each start, or else initial=.")
    roles = Roles((subject, options.get("cluster")), (source, target), (start, stop, status))
    given = Stackable(table, roles, options)
    codes = {*map(folded, no_move if isinstance(no_move, list | tuple | set) else [no_move])}
    targets = np.array([None if folded(x) in codes else x for x in given.take(target)], object)
    sources = None if source is None else given.take(source)
    made = None if status is None else as_numbers(pd.Series(given.take(status)))
    timed = _ends(given, subject, {start: sources, stop: targets}, options)
    rows = timed.frame
    ends = np.lexsort((rows[PLACE], rows[KIND])).reshape(2, -1)  # each place's start and stop
    spells = _spells(timed, ends, made)
    if made is None:
        spells.require_one_row_each()
        _warn_of_status(rows, spells)
    else:
        varying = _varying(rows.take(ends[0, spells.table.index]), spells.stretches())
        needed = [find_label_text(x, varying) for x in (obstype, options.get("known"))]
        rows = rows.drop(columns=[x for n, x in enumerate(varying) if n not in needed])
        spells.merge_moves(made)
    spells.join(None if initial is None else label_text(initial))
    rows, gap = _joined(rows, ends, spells.table, (obstype, options.get("known")))
    if obstype is not None:
        probe = finished(timed, rows, {"obstype": obstype}).row_obstype
        rows["obstype"], obstype = np.where(gap, 1, np.asarray(probe)), "obstype"
    return finished(timed, rows, options | {"obstype": obstype})


def _ends(given: Stackable, subject: str, states: dict[str, Any], options: dict[str, Any]) -> Panel:
    """A row for each start and each stop, from the states at them by the column of their times."""
    if len(states) < 2:
        raise InputError(
            "start= and stop= name one column. Give the columns of an interval's ends."
        )
    times = [given.take(name) for name in states]
    for name, blank in zip(states, map(pd.isna, times), strict=True):
        if blank.any():
            raise InputError(
                f"In row {given.frame.index[blank.argmax()]}, {name} is missing "
                f"({counted(blank.sum(), 'row')} in all). Fill it in or remove the row."
            )
    if list(given.frame.columns).count("time") == 1:  # mstate's holds each interval's length
        first, last = (as_numbers(pd.Series(column)) for column in times)
        if np.allclose(as_numbers(given.frame["time"]), last - first):
            given.take("time")
    pairs = enumerate(zip(times, states.values(), strict=True))
    parts = [{"time": time, "state": state, KIND: kind} for kind, (time, state) in pairs]
    return with_times(given.stacked(parts), subject, options)


def _spells(timed: Panel, ends: np.ndarray, made: np.ndarray | None) -> Spells:
    """Without the rows that repeat another."""
    codes, labels = timed.state_codes()
    (start, stop), (source, target) = timed.row_time[ends], np.array([*labels, None])[codes[ends]]
    table = pd.DataFrame({"owner": timed.row_subject[ends[0]], "start": start, "stop": stop})
    table = table.join(pd.DataFrame({"source": source, "target": target}, dtype=object))
    spells = Spells(table, lambda place: timed.where(ends[0, place]))
    alike = table.assign(made=made)[table.duplicated(keep=False)]
    cells = timed.frame.take(ends[0, alike.index]).drop(columns=PLACE).set_axis(alike.index)
    copies = pd.concat([alike, cells], axis=1, ignore_index=True).astype(str).duplicated()
    spells.drop(
        copies.reindex(spells.table.index, fill_value=False),
        "that repeated another in every column",
    )
    return spells


def _warn_of_status(rows: pd.DataFrame, spells: Spells) -> None:
    """Where each state has one way out, the long form looks like a table of moves made."""
    place = find_label_text("status", list(rows.columns))
    flags = set() if place is None else set(as_numbers(rows.iloc[:, place]))
    source, target = spells.table["source"], spells.table["target"]
    if flags == {0, 1} and (target.notna() & (target != source)).all():
        warn(
            "Every interval was taken to end in a move. If the column status says which moves "
            'were made, give status="status".',
            DataWarning,
        )


def _varying(rows: pd.DataFrame, stretch: pd.Series) -> list[Any]:
    """The user's columns that differ between the rows of one interval."""
    first = np.unique(stretch, return_index=True)[1][stretch]
    own = rows.drop(columns=["time", "state", PLACE, KIND])
    codes = ((name, pd.factorize(column.astype(str))[0]) for name, column in own.items())
    return [name for name, code in codes if (code != code[first]).any()]


def _joined(
    rows: pd.DataFrame, ends: np.ndarray, spells: pd.DataFrame, of_target: Iterable[Any]
) -> tuple[pd.DataFrame, np.ndarray]:
    """One row where intervals meet, and which rows open a history or follow a gap in it.

    Such a row has the later interval's covariates, and the earlier one's columns `of_target`.
    """
    meets, order = spells["meets"].to_numpy(), ends[:, spells.index].T.ravel()
    follows = np.c_[meets, np.zeros_like(meets)].ravel()
    kept, seen = ~np.roll(follows, -1), np.where(follows, np.roll(order, 1), order)
    states = spells[["source", "target"]].to_numpy().ravel()
    joined = rows.take(order[kept]).assign(state=states[kept])
    names = (name for name in of_target if isinstance(name, str))
    for place in {find_label_text(name, list(rows.columns)) for name in names} - {None}:
        joined.isetitem(place, rows.iloc[seen[kept], place].array)
    return joined, np.c_[~meets, np.zeros_like(meets)].ravel()[kept]
