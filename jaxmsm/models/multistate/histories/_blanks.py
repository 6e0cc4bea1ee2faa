"""The histories that remain of a panel with blank cells.

A blank may cost information, but must not change what another row means. So a row goes only where
the intervals on either side of it can be joined, and a later row takes the place of a first one
only if the model can condition on it. Whether an interval is used never depends on how it ends.
docs/data.md states the rules.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import chdtrc

from jaxmsm._errors import DataWarning, counted, listing, warn
from jaxmsm.data import DEATH, EXACT, PANEL, Panel
from jaxmsm.models.base._rows import (
    Missing,
    causes,
    lacking_for_intervals,
    require_subjects,
    short_subjects,
    usable_rows,
)
from jaxmsm.models.multistate.histories._histories import Histories

Rows = Bool[np.ndarray, " row"]

_DEPENDENT = 1e-3  # the p-value under which blanks are taken to depend on what a visit recorded
_MOST_OUTCOMES = 20  # more recorded values than this are measurements, and are grouped by quartile


class Needs(NamedTuple):
    """What a model needs of a panel's rows.

    Attributes:
        rates: For each covariate of the rates, the states that have an exit whose rate uses it.
        resumable: The states that are all that matters of the past, so that a history can go on
            from them after an interval is left out.
        subjects: The rows of subjects who lack a covariate of their own, such as one of a mixture.
        readings: If first rows are outcomes, as in a hidden model, the rows whose reading lacks a
            covariate. Else None.
    """

    rates: Mapping[str, Bool[np.ndarray, " state"]]
    resumable: Bool[np.ndarray, " state"]
    subjects: Missing
    readings: Missing | None = None

    @property
    def hidden(self) -> bool:
        return self.readings is not None


def usable_histories(whole: Histories, needs: Needs) -> Histories:
    """From every row of a panel, with the code -1 for a blank state. A warning counts the losses.

    The code of a row whose reading lacks a covariate must stand for what is known without it.
    """
    panel, least = whole.panel, 1 if needs.hidden else 2
    state = [(listing(panel.state_columns), whole.code < 0), *(needs.readings or [])]
    lacking = [*state, *lacking_for_intervals(panel, needs.rates), *needs.subjects]
    if panel.drops_incomplete_rows or not _any(lacking, panel).any():
        return whole.only(usable_rows(panel, lacking, least))

    whole = _with_unknown_states(whole, _any(state, panel))
    wanted = whole.only((panel.subject_weight > 0)[panel.row_subject])
    h = wanted.only(~_any(needs.subjects, panel)[wanted.rows])
    _require_known_jumps(h)
    h = _without_blank_visits(h)
    h = h.only(~_lacking_throughout(h, needs))
    if _can_join(h, needs):
        h = h.only(~(_passable(h) & _can_carry(h, needs)))
    carried, lost = _carried_and_lost(h, needs)
    ends = h.rows[np.roll(lost, -1) & ~h.blank]
    h = _cut(h, lost, needs)
    require_subjects(panel, h.rows, least, causes(lacking, panel.subject_weight[whole.subject] > 0))
    carried = np.intersect1d(carried, h.rows[~h.last])
    if notes := _notes(wanted, h, lacking, needs, carried, ends):
        warn(" ".join(notes), DataWarning)
    return replace(h, panel=panel.carried_forward(needs.rates, carried))


def _any(lacking: Missing, panel: Panel) -> Rows:
    return np.logical_or.reduce([np.zeros(panel.n_rows, bool), *(rows for _, rows in lacking)])


def _latest(marked: Rows) -> Int[np.ndarray, " row"]:
    """The last marked row up to each, or -1."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))


def _so_far(h: Histories, marked: Rows) -> Rows:
    """Whether the subject has a marked row up to each."""
    return _latest(marked) >= _latest(h.entry)


def _ever(h: Histories, marked: Rows) -> Rows:
    """Whether each row's subject has a marked row."""
    return np.bincount(h.subject, marked, h.panel.n_subjects)[h.subject] > 0


def _blank_in(h: Histories, column: str) -> Rows:
    return h.panel.column(column).isna().to_numpy()[h.rows]


def _recorded_by(h: Histories, column: str) -> Rows:
    """Whether the subject has a value up to each row, if only on a row that is not used."""
    latest = _latest(h.panel.column(column).notna().to_numpy())[h.rows]
    return latest >= h.panel.first_rows()[h.subject]


def _ends_in(h: Histories, obstype: int) -> Rows:
    return ~h.first & (h.obstype == obstype)


def _passable(h: Histories) -> Rows:
    """The visits whose time says nothing: an exact row would rule out any jump since then."""
    return _ends_in(h, PANEL) & ~np.roll(_ends_in(h, EXACT), -1)


def _with_unknown_states(h: Histories, blank: Rows) -> Histories:
    """A blank state is any state; for an exactly timed entry, any that the others can enter."""
    timed, size = _ends_in(h, DEATH), len(h.members)
    entered = h.members[np.unique(h.code[timed & (h.code >= 0)])].any(axis=0)
    entered = next(s for s in (entered, h.graph.absorbing, ~h.graph.absorbing) if s.any())
    members = np.vstack([h.members, np.ones_like(entered), entered])
    return replace(
        h, code=np.where(h.code < 0, size + timed, h.code), members=members, unread=blank
    )


def _no_state(h: Histories) -> Rows:
    return h.panel.row_blank[h.rows]


def _require_known_jumps(h: Histories) -> None:
    """A blank on an exact row may or may not hide a jump, and no rule is right for both."""
    blank, own = _no_state(h), np.arange(len(h.rows))
    before, after = _latest(~blank), own[::-1][_latest(~blank[::-1])][::-1]
    returns = (h.members @ (h.graph.adjacent @ h.graph.reach).diagonal())[h.code]
    stays = h.certain & ~returns
    stays = stays[before] & (h.code[after] == h.code[before]) & (h.subject[after] == h.subject)
    unknown = blank & _ends_in(h, EXACT) & _so_far(h, ~blank) & ~h.absorbed[before]
    unknown &= ~(stays & (after > own))
    h.panel.refuse(
        h.panel.row_mask(h.rows[unknown]),
        h.panel.state_columns[0],
        "On an exactly timed row, that leaves unknown whether there was a jump. Fill in the state; "
        "or if the row records no jump, remove it; or else remove it and give the next row the "
        'obstype "panel".',
    )


def _without_blank_visits(h: Histories) -> Histories:
    blank = _no_state(h)
    informative = ~blank | _ends_in(h, DEATH)
    last = np.full(h.panel.n_subjects, -1)
    last[h.subject[informative]] = np.flatnonzero(informative)
    return h.only((np.arange(len(blank)) <= last[h.subject]) & ~(blank & _passable(h)))


def _needed(h: Histories, needs: Needs) -> dict[str, Rows]:
    """For each covariate, the rows that lack it and begin an interval with a rate that uses it.

    An exact interval uses the exits of its first state, and another any exit that can be reached.
    If a blank costs intervals of that other type, it costs the exact ones from the same state too,
    since the type may tell how an interval ends.
    """
    ahead = (h.members @ h.graph.reach)[h.code]
    possible = h.members[h.code] & ~np.column_stack([_so_far(h, ~line) for line in ahead.T])
    exact, needed = np.roll(_ends_in(h, EXACT), -1), {}
    for name, uses in needs.rates.items():
        blank = _blank_in(h, name) & ~h.last
        later = blank & (possible @ (h.graph.reach @ uses))
        alike = np.isin(h.code, h.code[later & ~exact])
        needed[name] = (blank & (possible @ uses)) | (later & alike)
    return needed


def _lacking_throughout(h: Histories, needs: Needs) -> Rows:
    """The rows of subjects who need a covariate at once and have none, as msm leaves them out.

    If others lack it at first and have it later, that would favour the subjects who are seen for
    longest, so nobody is left out here.
    """
    exact = np.roll(_ends_in(h, EXACT), -1)
    at_once = [(name, rows & ~exact) for name, rows in _needed(h, needs).items()]
    at_once += [(name, rows[h.rows]) for name, rows in needs.readings or []]
    found = np.zeros(len(h.rows), bool)
    for name, rows in at_once:
        lacking = _ever(h, rows & h.entry)
        if _blank_in(h, name)[lacking].all():
            found |= lacking
    return found


def _can_carry(h: Histories, needs: Needs) -> Rows:
    """The rows that lack a covariate which they need, and have an earlier value of each such.

    There are none if any row is exact: that type tells of a jump, and so could select intervals.
    """
    some, every = np.zeros(len(h.rows), bool), np.full(len(h.rows), not _ends_in(h, EXACT).any())
    for name, rows in _needed(h, needs).items():
        some |= rows
        every &= ~rows | _recorded_by(h, name)
    return some & every


def _can_join(h: Histories, needs: Needs) -> bool:
    """Whether dropping the visits that lack a covariate would not select visits by their state."""
    visits = _passable(h) & (~h.last | h.absorbed)
    outcomes = _outcomes(h)
    for name, needed in _needed(h, needs).items():
        blank = _blank_in(h, name)
        among = visits & _recorded_by(h, name)
        if (needed & among).any() and (
            (blank & ~needed & among).any() or _p_value(outcomes[among], blank[among]) < _DEPENDENT
        ):
            return False
    return True


def _outcomes(h: Histories) -> Int[np.ndarray, " row"]:
    codes, labels = h.panel.state_codes()
    values = h.panel.state_values[h.rows]
    if len(labels) <= _MOST_OUTCOMES or np.isnan(values).all():
        return codes[h.rows] + 1
    return np.searchsorted(np.nanquantile(values, [0.25, 0.5, 0.75]), values)


def _p_value(group: Int[np.ndarray, " row"], blank: Rows) -> float:
    """Of Pearson's test that each group has the same share of blanks."""
    sizes, share = np.bincount(group), blank.mean()
    excess, sizes = (np.bincount(group, blank) - share * sizes)[sizes > 0], sizes[sizes > 0]
    if len(sizes) < 2 or share == 1:
        return 1.0
    return float(chdtrc(len(sizes) - 1, (excess**2 / sizes).sum() / (share * (1 - share))))


def _carried_and_lost(h: Histories, needs: Needs) -> tuple[Int[np.ndarray, " carried"], Rows]:
    """The panel's rows that take earlier covariates, and the rows whose intervals are unusable."""
    needed = np.logical_or.reduce([np.zeros(len(h.rows), bool), *_needed(h, needs).values()])
    needed &= np.diff(h.time, append=np.inf) != 0
    carried = needed & _passable(h) & _can_carry(h, needs)
    lost = np.roll(needed & ~carried, 1)
    if not needs.hidden:
        lost |= np.roll(h.blank & h.first & ~h.last, 1)
    return h.rows[carried], lost


def _cut(h: Histories, lost: Rows, needs: Needs) -> Histories:
    """After a `lost` interval, a history goes on from the next row that it can be conditioned on.

    A row in no interval stays if it is a hidden model's only one, or follows one that is used.
    """
    resumable = h.certain & ~(h.members @ ~needs.resumable)[h.code]
    if needs.resumable.all():  # such a model takes any recorded row as a subject's first
        resumable |= ~h.blank & ~_so_far(h, ~lost & ~h.entry)
    kept = _latest(resumable | h.entry) >= _latest(lost)
    alone = needs.hidden & ~_ever(h, lost)[kept]
    h = replace(h, resumes=lost | ~np.roll(kept, 1)).only(kept)
    return h.only(alone | _so_far(h, ~h.last))


def _notes(
    wanted: Histories,
    h: Histories,
    lacking: Missing,
    needs: Needs,
    carried: Int[np.ndarray, " carried"],
    ends: Int[np.ndarray, " end"],
) -> list[str]:
    """`ends` are the rows that begin an unusable interval."""
    panel = h.panel

    def note(rows: Sequence[int] | np.ndarray, text: str, noun: str = "row") -> list[str]:
        if not len(rows):
            return []
        why = causes(lacking, panel.row_mask(rows))
        text = text.format(count=counted(len(rows), noun), why=f" ({why})" if why else "")
        return [f"{text} The first: {panel.where(rows[0])}."]

    gone = np.setdiff1d(wanted.rows, h.rows)
    inside = np.isin(np.searchsorted(h.rows, gone), np.flatnonzero(~h.first))
    incomplete = _any(lacking, panel)[gone]
    affected = panel.row_subject[_any(lacking, panel)]
    joined = "; the visits on either side are joined" * bool(inside.any())
    resumed = (
        "each goes on from its next row with a known state"
        if needs.resumable.any()
        else "the later rows are left out, since the model cannot be conditioned on them"
    )
    absent = np.setdiff1d(wanted.subject, h.subject)
    blank = wanted.blank & wanted.entry & _ever(wanted, ~wanted.blank)
    late = np.intersect1d(absent, np.append(panel.row_subject[ends], wanted.subject[blank]))
    late = late[:0] if needs.resumable.any() else late
    return [
        *note(gone[incomplete], f"Dropped {{count}} with missing values{{why}}{joined}."),
        *note(
            gone[~incomplete & np.isin(panel.row_subject[gone], affected)],
            "Missing values also cost {count} of the same subjects.",
            "complete row",
        ),
        *note(
            carried,
            "Gave {count} the last value recorded of a missing covariate{why}, since dropping "
            "them would select visits by their state.",
        ),
        *note(h.rows[h.blank], "Kept the time of {count} whose state cannot be read{why}."),
        *note(
            np.intersect1d(ends, h.rows),
            f"Cut the histories at {{count}}, where a missing value{{why}} leaves the next "
            f"interval unknown; {resumed}. Fill in the values to use these intervals.",
        ),
        *(
            [
                f"Left out {counted(len(late), 'subject')} with a missing value at entry, since "
                "the model describes each subject from their first row: "
                f"{listing(panel.subjects[late], 5)}. Fill it in, or remove any rows from before "
                "they entered."
            ]
            * bool(len(late))
        ),
        *short_subjects(panel, np.setdiff1d(absent, late)),
    ]
