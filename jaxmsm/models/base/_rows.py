"""Which rows of a panel a model can use."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm._errors import DataWarning, InputError, choices, counted, listing, warn
from jaxmsm.data import DEATH, MOST_STATES, PANEL, Panel

Missing = list[tuple[str, Bool[np.ndarray, " row"]]]
"""Columns, each with the rows that cannot be used for want of it."""


def recorded_codes(panel: Panel, codes: Sequence[str]) -> Int[np.ndarray, " row"]:
    """Each row's position in `codes`; -1 where the state is missing."""
    recorded, labels = panel.state_codes()[0], panel.states_as(codes)
    position = np.array([*(codes.index(text) if text in codes else -2 for text in labels), -1])
    code = position[recorded]
    if (code == -2).any():
        hint = choices(labels[recorded[code.argmin()]], codes)
        remedy = "Correct it, add its transitions, or declare it in censored=."
        if len(labels) > MOST_STATES:
            remedy = (
                f"The column has {len(labels):,} values: if it is a measurement, cut it into "
                "states or use jm.Hidden."
            )
        panel.refuse(code == -2, panel.state, f"That is an unknown state. {remedy} {hint}")
    return code


def obstypes(panel: Panel, deaths: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    return np.where(deaths, DEATH, PANEL) if panel.row_obstype is None else panel.row_obstype


def lacking_on(panel: Panel, columns: Iterable[str], needed: Bool[np.ndarray, " row"]) -> Missing:
    return [(name, panel.column(name).isna().to_numpy() & needed) for name in columns]


def lacking_for_intervals(panel: Panel, columns: Iterable[str]) -> Missing:
    """An interval takes its covariates from its earlier row, so a subject's last row needs none."""
    return lacking_on(panel, columns, np.diff(panel.row_subject, append=-1) == 0)


def lacking_for_subjects(panel: Panel, columns: Iterable[str]) -> Missing:
    """A subject's covariates come from their first row. Without them, no row is of use."""
    first = panel.first_rows()[panel.row_subject]
    return [(name, panel.column(name).isna().to_numpy()[first]) for name in columns]


def complete_rows(
    panel: Panel, columns: Sequence[str], rows: Int[np.ndarray, " row"]
) -> Bool[np.ndarray, " row"]:
    """Which of these rows have all the columns. One or more must."""
    complete = np.ones(len(rows), bool)
    for name in columns:
        complete &= panel.column(name).notna().to_numpy()[rows]
    if not complete.any():
        raise InputError(
            f"No interval begins on a row that has {listing(columns)}, so there is no effect to "
            "estimate. Fill in the missing values, or take that out of the model."
        )
    return complete


def causes(lacking: Missing, among: Bool[np.ndarray, " row"]) -> str:
    """Each column that some of these rows lack, with their number."""
    missing: dict[str, np.ndarray] = {}
    for name, rows in lacking:
        missing[name] = missing.get(name, False) | (rows & among)
    return listing(f"{name}: {rows.sum():,}" for name, rows in missing.items() if rows.any())


def require_subjects(panel: Panel, rows: Int[np.ndarray, " kept"], least: int, why: str) -> None:
    if not (np.bincount(panel.row_subject[rows]) >= least).any():
        raise InputError(
            f"No subject has {counted(least, 'complete row')} and a weight above 0, so there is "
            f"nothing to fit. Check that {panel.subject!r} identifies subjects"
            + (f", and fill in the missing values ({why})." if why else ".")
        )


def short_subjects(panel: Panel, subjects: Int[np.ndarray, " short"]) -> list[str]:
    """A sentence on the subjects who are left out, if there are any."""
    return [
        f"Left out {counted(len(subjects), 'subject')} with too few usable rows: "
        f"{listing(panel.subjects[subjects], 5)}."
    ] * bool(len(subjects))


def usable_rows(panel: Panel, lacking: Missing, least: int) -> Int[np.ndarray, " kept"]:
    """The complete rows of subjects who have `least` or more, with a warning that counts the rest.

    Subjects with a weight of 0 were left out by the user, and are not counted.
    """
    wanted = (panel.subject_weight > 0)[panel.row_subject]
    dropped = wanted & np.logical_or.reduce([np.zeros_like(wanted), *(x for _, x in lacking)])
    rows, why = np.flatnonzero(~dropped & wanted), causes(lacking, wanted)
    require_subjects(panel, rows, least, why)
    counts = np.bincount(panel.row_subject[rows], minlength=panel.n_subjects)
    notes = short_subjects(panel, np.flatnonzero((counts < least) & (panel.subject_weight > 0)))
    if dropped.any():
        notes.insert(
            0,
            f"Dropped {counted(dropped.sum(), 'row')} with missing values ({why}); the rows on "
            f"either side are joined. The first: {panel.where(int(dropped.argmax()))}.",
        )
    if notes:
        warn(" ".join(notes), DataWarning)
    return rows[counts[panel.row_subject[rows]] >= least]


def warn_of_tied_covariates(
    panel: Panel, rows: Int[np.ndarray, " row"], columns: Iterable[str]
) -> None:
    """Of two rows at one time, the later in the table gives the next interval its covariates."""
    same = np.diff(panel.row_subject[rows]) == 0
    tied = np.flatnonzero(same & (np.diff(panel.row_time[rows]) == 0) & np.append(same[1:], False))
    for name in columns if len(tied) else ():
        column = panel.column(name)
        known = column.notna().to_numpy()
        both = tied[known[rows[tied]] & known[rows[tied + 1]]]
        earlier, later = (column.to_numpy()[rows[both + shift]] for shift in (0, 1))
        if len(differing := both[earlier != later]):
            warn(
                f"{counted(len(differing), 'row')} share a time with the row before, but not its "
                f"{name}. The later row in the table is used. The first: "
                f"{panel.where(rows[differing[0] + 1])}.",
                DataWarning,
            )
