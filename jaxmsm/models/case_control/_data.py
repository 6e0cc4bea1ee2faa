"""The rows of a case-control panel, checked and read as moves of the chain."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm._errors import InputError, choices, listing
from jaxmsm.data import Panel, as_numbers, label_text
from jaxmsm.models.base._rows import usable_rows

_LAST_VISIT = 1000
_MOST_LEVELS = 12


class CountPanel(Panel):
    """Tables of counts as weighted rows: a subject for each entry, and one for each kind of move.

    Attributes:
        moves: The subjects who stand for moves, whose first rows are therefore given.
        visits: The mean number of moves of those who entered.
    """

    moves: Bool[np.ndarray, " subject"]
    visits: float


class OnsetRows(NamedTuple):
    """The rows used, in order. `onset` is 0 for a control. A `given` row is conditioned on."""

    rows: Int[np.ndarray, " row"]
    subject: Int[np.ndarray, " row"]
    time: Int[np.ndarray, " row"]
    level: Int[np.ndarray, " row"]
    diseased: Bool[np.ndarray, " row"]
    onset: Int[np.ndarray, " row"]
    given: Bool[np.ndarray, " row"]

    @property
    def first(self) -> Bool[np.ndarray, " row"]:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def steps(self) -> Int[np.ndarray, " row"]:
        return np.where(self.first, self.time, np.diff(self.time, prepend=0))

    @property
    def converts(self) -> Bool[np.ndarray, " row"]:
        """The first diseased row of a control."""
        was_healthy = np.where(self.first, self.onset == 0, ~np.roll(self.diseased, 1))
        return self.diseased & ~self.given & was_healthy

    @property
    def moves_at_onset(self) -> Bool[np.ndarray, " row"]:
        moves = self.level != np.roll(self.level, 1)
        return self.converts & ~self.first & (self.steps == 1) & moves


def read_levels(
    panel: Panel, levels: tuple[str, ...] | None, cuts: tuple[float, ...], descending: bool
) -> tuple[Int[np.ndarray, " row"], tuple[str, ...]]:
    """Each row's level, or -1 where there is none, and the levels from the reference up."""
    codes, texts = panel.state_codes()
    if cuts:
        panel.numbers(panel.state, codes >= 0, "cuts needs a finite number.")
        level = np.searchsorted(cuts, panel.state_values, side="right")
        names = levels or tuple(map(str, range(len(cuts) + 1)))
        return np.where(codes < 0, -1, len(cuts) - level if descending else level), names
    names = levels or _in_order(panel, texts)
    texts = panel.states_as(names)
    level = np.array([*(names.index(t) if t in names else -2 for t in texts), -1])[codes]
    if (level == -2).any():
        hint = choices(texts[codes[level.argmin()]], names)
        panel.refuse(level == -2, panel.state, f"That is not among levels=. {hint}")
    return level, names


def _in_order(panel: Panel, texts: list[str]) -> tuple[str, ...]:
    if not 2 <= len(texts) <= _MOST_LEVELS:
        raise InputError(
            f"The marker {panel.state!r} has {len(texts):,} levels, where 2 to {_MOST_LEVELS} are "
            "needed. For a continuous marker, give cuts=."
        )
    column = panel.column(panel.state)
    if column.dtype == "category":
        return tuple(text for text in map(label_text, column.cat.categories) if text in texts)
    if set(texts) == {"False", "True"}:
        return ("False", "True")
    if np.isnan(as_numbers(pd.Series(texts, dtype=object))).any():
        raise InputError(
            f"The levels {listing(texts)} have no order. List them in levels=, the reference first."
        )
    return tuple(sorted(texts, key=float))


def read_visits(
    panel: Panel, level: np.ndarray, onset: str, diseased: str, lookback: int
) -> OnsetRows:
    time = panel.row_time
    whole = (time == np.round(time)) & (time >= 0) & (time <= _LAST_VISIT)
    panel.refuse(~whole, panel.time, "Times must number the visits 0, 1, 2 and so on.")
    later = np.diff(panel.row_subject, prepend=-1) == 0
    panel.refuse(later & (time == np.roll(time, 1)), panel.time, "Keep one row for each visit.")
    status = panel.flags(diseased, "diseased= names", "Use 1 for the disease, else 0.")
    began = _onsets(panel, onset, lookback)
    given = ~later & getattr(panel, "moves", np.zeros(panel.n_subjects, bool))[panel.row_subject]
    panel.refuse(
        (status == 1) & (time == 0) & (began == 0) & ~given,
        onset,
        f"A subject diseased at visit 0 is a case, and needs an onset from 1 to {lookback}.",
    )
    ever = pd.Series(status == 1).groupby(panel.row_subject).cummax().to_numpy()
    panel.refuse(
        (status == 0) & ever,
        diseased,
        "The subject was diseased before, and the model has no recovery. Correct the data.",
    )
    panel.refuse(
        (status == 0) & (began > 0),
        diseased,
        f"A subject with a value of {onset} is a case, diseased from visit 0. Leave it blank for "
        "every control, also one who falls ill in follow-up.",
    )
    lacking = [(str(panel.state), level < 0), (diseased, np.isnan(status))]
    rows = usable_rows(panel, lacking, least=1)
    fields = (panel.row_subject, time.astype(int), level, status == 1, began, given)
    return OnsetRows(rows, *(field[rows] for field in fields))


def _onsets(panel: Panel, name: str, lookback: int) -> Int[np.ndarray, " row"]:
    """A subject's onset may be on any of their rows. A cohort needs no such column."""
    if not lookback and not panel.has(name):
        return np.zeros(panel.n_rows, int)
    column = panel.column(name, "onset= names")
    values, present = as_numbers(column), column.notna().to_numpy()
    remedy = (
        f"An onset must be a whole number from 1 to lookback={lookback}, which is visit 0, and "
        "blank for every control."
    )
    panel.refuse(present & ~np.isin(values, np.arange(1, lookback + 1)), name, remedy)
    own = pd.Series(values).groupby(panel.row_subject).transform("first").fillna(0).to_numpy()
    panel.refuse(present & (values != own), name, "Give each subject one onset.")
    return own.astype(int)


def count_panel(
    tables: dict[str, Any], lookback: int, onset: str, diseased: str, levels: tuple[str, ...] | None
) -> CountPanel:
    size = len(levels or np.atleast_1d(tables["controls"]))
    shapes = {"controls": (size,), "cases": (size, lookback), "transitions": (2 * size, 2 * size)}
    controls, cases, moves = (_counts(tables[name], name, shape) for name, shape in shapes.items())
    if not controls.sum() + cases.sum():
        raise InputError("controls and cases count nobody. Give their numbers at visit 0.")
    names = np.resize(levels or np.arange(size), 2 * size)
    rows = [(f"controls[{j}]", 0, names[j], 0, np.nan, count) for j, count in enumerate(controls)]
    rows += [(f"cases[{j}][{t}]", 0, names[j], 1, t + 1, n) for (j, t), n in np.ndenumerate(cases)]
    for old, new in np.argwhere(moves):
        for time, state in enumerate((old, new)):
            name = f"transitions[{old}][{new}]"
            rows.append((name, time, names[state], state // size, np.nan, moves[old, new]))
    frame = pd.DataFrame(rows, columns=["cell", "visit", "level", diseased, onset, "count"])
    panel = CountPanel(frame, subject="cell", time="visit", state="level", weights="count")
    panel.moves = np.asarray(panel.subjects.str.startswith("transitions"))
    panel.visits = float(moves.sum() / (controls.sum() + cases.sum()))
    return panel


def _counts(given: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        counts = np.zeros(shape) if given is None else np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        counts = np.array(np.nan)
    whole = np.isfinite(counts) & (counts >= 0) & (counts == counts.round())
    if counts.shape != shape or not whole.all():
        raise InputError(f"{name} must be whole numbers, 0 or more, in a table of shape {shape}.")
    return counts
