"""A table of visits, sorted and checked for everything that does not depend on the model."""

import copy
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import DataWarning, InputError, choices, counted, warn
from jaxmsm.data import _dates
from jaxmsm.data._formula import Formula, advice_from_r
from jaxmsm.data._join import by_subject
from jaxmsm.data._limits import MOST_ROWS
from jaxmsm.data._values import (
    STATE_CODES,
    as_numbers,
    as_pandas,
    find_label_text,
    folded,
    label_codes,
    label_text,
    without_blanks,
)

PANEL, EXACT, DEATH = 1, 2, 3
_OBSTYPES = {"panel": PANEL, "exact": EXACT, "death": DEATH, "1": PANEL, "2": EXACT, "3": DEATH}
CLOCK = ("unit", "origin", "day_first")  # the arguments that turn dates into times
_OPTIONAL_COLUMNS = ("weights", "cluster", "known", "true_state")
_MOST_LABELS = 200
_MOST_GROUPS = 50
_FEW_SUBJECTS = 30
_ROUNDED = re.compile(r"\d(\.\d+)?[eE]\+\d\d")
_OBSTYPE_HELP = 'Use "panel", "exact" or "death", or 1, 2 or 3.'


class Panel:
    """A table of subjects' visits, with one row for each, checked and ready for `jm.fit`.

    To start from a file, use `jm.read_panel`. For tables of other shapes, see `jm.panel_from_wide`
    and `jm.panel_from_intervals`.

    Args:
        frame: A pandas or polars DataFrame, or a dict of columns. It is copied, and sorted by
            subject and time. Messages name a row by its index in this frame.
        subject: The column that identifies the subject.
        time: The column of times, which are numbers, dates or durations.
        state: The column of recorded states. For a hidden model, it may be a list of outcomes
            that are measured at the same visits, any of which may be blank.
        weights: A column, constant within a subject, that multiplies their log-likelihood.
        cluster: A column that groups subjects for the robust variance and the bootstrap.
        known: For a hidden model, a column that is 1 where the recorded state is the true one.
        true_state: For a hidden model, a column that has the true state beside what was recorded,
            and is blank where that is not known.
        obstype: How each row was observed: a column, or one value for all rows. "panel" (1) is a
            state seen at a visit; "exact" (2) is a jump, if any, at this time, with none since
            the row before; "death" (3) is an exact entry from an unknown state. Where given, it
            overrides the model's `deaths`.
        unit: If the times are dates or durations, the unit to count them in, such as "years".
        origin: A column with each subject's time 0. By default dates count from their first row.
        day_first: Whether 01/02/2020 is in February, where the dates do not show that.

    Attributes:
        frame: The sorted table.
        subjects: The subjects' identifiers, sorted. Results by subject come in this order.
        outcomes: The columns of `state`, if that is a list. Otherwise it is empty.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [2, 2, 1, 1], "years": [0.9, 0, 0, 1.1], "stage": [3, 1, 1, 2]}
        >>> panel = jm.Panel(visits, subject="id", time="years", state="stage")
        >>> print(panel.frame)
           id  years  stage
        2   1    0.0      1
        3   1    1.1      2
        1   2    0.0      1
        0   2    0.9      3
    """

    drops_incomplete_rows = holds_time = False
    state: Any

    def __init__(
        self,
        frame: Any,
        *,
        subject: Hashable,
        time: Hashable,
        state: Hashable | list[str],
        weights: Hashable | None = None,
        cluster: Hashable | None = None,
        known: Hashable | None = None,
        true_state: Hashable | None = None,
        obstype: str | int | None = None,
        unit: str | None = None,
        origin: Hashable | None = None,
        day_first: bool | None = None,
    ) -> None:
        self._frame = as_pandas(frame)
        self._cleaned: dict[Hashable, pd.Series] = {}
        self.subject, self.time, self.state = subject, time, state
        self.weights, self.cluster, self.known, self.obstype = weights, cluster, known, obstype
        self.unit, self.origin, self.day_first = unit, origin, day_first
        self.true_state, self.outcomes = true_state, _outcome_names(state)
        self._check_columns()
        self.row_subject, self.subjects = self._number_subjects()
        self.row_time = self._times()
        self._take(self._order())
        self._drop_duplicates()
        self.subject_weight = self._weights()
        self.subject_cluster = self._clusters()
        self.row_known = self._known()
        self.row_obstype = self._obstypes()

    def _order(self) -> Int[np.ndarray, " row"]:
        """By subject and time, in which most tables already are."""
        subjects, times = np.diff(self.row_subject), np.diff(self.row_time)
        if ((subjects > 0) | ((subjects == 0) & (times >= 0))).all():
            return np.arange(len(self.row_time))
        return np.lexsort((self.row_time, self.row_subject))

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table, sorted by subject and time, with any dates of visits as numbers."""
        return self._frame.copy()

    @property
    def n_subjects(self) -> int:
        """The number of subjects in the table."""
        return len(self.subjects)

    @property
    def n_rows(self) -> int:
        """The number of rows in the table."""
        return len(self._frame)

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments that make a panel of another table with the columns of `frame`."""
        names = ("subject", "time", "state", *_OPTIONAL_COLUMNS, "obstype")
        return {name: getattr(self, name) for name in names}

    def __len__(self) -> int:
        return self.n_rows

    def __repr__(self) -> str:
        return f"Panel({counted(self.n_subjects, 'subject')}, {counted(self.n_rows, 'row')})"

    def join(
        self, table: Any, *, on: Hashable | None = None, columns: Any = None, missing: Any = None
    ) -> Self:
        """Add the columns of a table that has one row for each subject.

        Args:
            table: A DataFrame, or a file that `read_table` takes, such as plink2's or regenie's
                covariates. A subject who is not in it gets blanks, with a warning.
            on: Its column of IDs. By default that is the one named as the panel's, or else IID.
            columns: The columns to add. By default they are all but the IDs. One that the panel
                already has must agree with it.
            missing: For a file, more codes for a missing value, as in `read_table`.

        Returns:
            A new panel, in which each subject's values are on all of their rows.

        Examples:
            >>> import jaxmsm as jm
            >>> visits = {"id": [1, 1, 2, 2], "years": [0, 1.1, 0, 0.9], "stage": [1, 2, 1, 1]}
            >>> panel = jm.Panel(visits, subject="id", time="years", state="stage")
            >>> panel.join({"id": [2, 1], "sex": ["F", "M"]}).frame["sex"].tolist()
            ['M', 'M', 'F', 'F']
        """
        added = by_subject(table, on, self.subjects, columns, missing).take(self.row_subject)
        added = added.set_axis(self._frame.index)
        known = [name for name in added if self.has(name)]
        for name in known:
            own, new = self.column(name), without_blanks(added[name])
            same = np.isclose(as_numbers(own), as_numbers(new), rtol=1e-5)
            same |= own.astype(str).to_numpy() == new.astype(str).to_numpy()
            remedy = "The joined table has another value. Rename its column, or choose columns=."
            self.refuse(~same & new.notna().to_numpy(), name, remedy)
        frame = pd.concat([self._frame, added.drop(columns=known)], axis=1)
        frame.attrs = self._frame.attrs
        return self._replaced(_frame=frame, _cleaned=dict(self._cleaned))

    def _replaced(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def state_table(self) -> pd.DataFrame:
        """Count the pairs of states at consecutive visits, as msm's `statetable.msm` does.

        Rows with no state are passed over. Each pair counts with its subject's weight, if any.

        Returns:
            A DataFrame with the earlier state in the rows (`from`) and the later one in the columns
            (`to`).

        Examples:
            >>> import jaxmsm as jm
            >>> print(jm.datasets.cohort().state_table())
            to       1    2    3    4
            from
            1     1361  311   51  104
            2      118  562  134  116
            3        0    0  263  119
            4        0    0    0    0
        """
        if self.outcomes:
            raise InputError(
                "This needs one column of states, and the panel has a list of outcomes."
            )
        codes, labels = self.state_codes()
        if len(labels) > _MOST_LABELS:
            raise InputError(
                f"{self.state} has {len(labels):,} values, too many to be states. Cut it into "
                f"{_MOST_LABELS} or fewer."
            )
        subject, codes, size = self.row_subject[codes >= 0], codes[codes >= 0], len(labels)
        later = np.flatnonzero(np.diff(subject) == 0) + 1
        weights = None if self.weights is None else self.subject_weight[subject[later]]
        counts = np.bincount(size * codes[later - 1] + codes[later], weights, size**2)
        column, ranks = self.column(self.state), as_numbers(pd.Series(labels, dtype=object))
        if column.dtype == "category":
            ranks = pd.Index(map(label_text, column.cat.categories)).get_indexer_for(labels)
        order = np.argsort(ranks, kind="stable")
        axes = (pd.Index(labels, name=name)[order] for name in ("from", "to"))
        return pd.DataFrame(counts.reshape(size, size)[np.ix_(order, order)], *axes)

    def has(self, name: Hashable) -> bool:
        return find_label_text(name, list(self._frame.columns)) is not None

    def _name(self, name: Hashable, role: str = "The model uses") -> Hashable:
        """The frame's own spelling."""
        names = list(self._frame.columns)
        if (place := find_label_text(name, names)) is None:
            raise InputError(
                f"{role} the column {name!r}, which is not in the data.{advice_from_r(str(name))} "
                f"{choices(name, names)}"
            )
        if names.count(names[place]) > 1:
            raise InputError(f"The data have more than one column named {name!r}. Rename one.")
        return names[place]

    def column(self, name: Hashable, role: str = "The model uses") -> pd.Series:
        """One column in sorted order; `role` opens the message if there is none of that name."""
        if name not in self._cleaned:
            self._cleaned[name] = without_blanks(self._frame[self._name(name, role)])
        return self._cleaned[name]

    def carried_forward(self, names: Iterable[Hashable], rows: Int[np.ndarray, " row"]) -> Self:
        """A copy whose `column` fills the blanks on these rows from the subject's earlier ones."""
        if not len(rows):
            return self
        filled, own = {}, np.arange(self.n_rows)
        for name in names:
            column = self.column(name)
            source = np.maximum.accumulate(np.where(column.notna(), own, 0))
            carried = self.row_mask(rows) & (self.row_subject[source] == self.row_subject)
            filled[name] = column.take(np.where(carried, source, own)).set_axis(column.index)
        return self.with_columns(filled)

    def with_columns(self, columns: Mapping[Any, pd.Series]) -> Self:
        """A copy whose `column` gives these."""
        return self._replaced(_cleaned=self._cleaned | dict(columns))

    def of_outcome(self, name: Hashable) -> Self:
        """A copy whose one state column is this."""
        other = self._replaced(state=self._name(name), outcomes=())
        for cached in ("_state_codes", "state_values", "row_blank"):
            vars(other).pop(cached, None)
        return other

    def dropping_incomplete_rows(self) -> Self:
        """A copy from which every model drops each incomplete row, as some saved fits did."""
        return self._replaced(drops_incomplete_rows=True)

    def holding_time(self) -> Self:
        """A copy whose time column advances in no formula unasked, as in some saved fits."""
        return self._replaced(holds_time=True)

    def row_mask(self, rows: Any) -> Bool[np.ndarray, " row"]:
        """True on these rows, and False on the others."""
        mask = np.zeros(self.n_rows, bool)
        mask[rows] = True
        return mask

    def groups(
        self, name: Hashable | None, rows: Int[np.ndarray, " row"]
    ) -> tuple[Int[np.ndarray, " row"], list[Any]]:
        """The position of each of these rows among the column's sorted values on them."""
        if name is None:
            return np.zeros(len(rows), int), [None]
        if isinstance(name, list | set | np.ndarray):
            raise InputError("by= names one column. To group by several, join them in a new one.")
        column = self.column(name, "by= names")
        blank = self.row_mask(rows) & column.isna().to_numpy()
        self.refuse(blank, name, "Give every such row a group.")
        codes, values = pd.factorize(column.take(rows), sort=True)
        if len(values) > _MOST_GROUPS:
            raise InputError(
                f"{name} has {len(values):,} values. Cut it into {_MOST_GROUPS} groups or fewer."
            )
        return codes, values.tolist()

    def numbers(self, name: Hashable, rows: Any, remedy: str) -> Float[np.ndarray, " row"]:
        """The column on these rows, on each of which it must be a finite number."""
        values = as_numbers(self.column(name))
        self.refuse(self.row_mask(rows) & ~np.isfinite(values), name, remedy)
        return values[rows]

    def numbers_or_blanks(self, name: Hashable, role: str) -> Float[np.ndarray, " row"]:
        remedy = "It must be a finite number, or blank where missing."
        return self._valid_or_blank(name, role, np.isfinite, remedy)

    def flags(self, name: Hashable, role: str, remedy: str) -> Float[np.ndarray, " row"]:
        """A column of 0, 1, and NaN for a blank."""
        return self._valid_or_blank(name, role, lambda values: np.isin(values, (0, 1)), remedy)

    def _valid_or_blank(
        self, name: Hashable, role: str, valid: Callable[[np.ndarray], Any], remedy: str
    ) -> Float[np.ndarray, " row"]:
        column = self.column(name, role)
        values = as_numbers(column)
        self.refuse(~valid(values) & column.notna().to_numpy(), name, remedy)
        return values

    def admit(self, formula: Formula, given: Collection[str] = ()) -> None:
        """Refuse a formula that cannot be evaluated on these rows, with any columns `given`."""
        for name in formula.columns:
            if name not in given:
                self.column(name, f"The formula {formula.text!r} uses")

    def is_time(self, name: Hashable) -> bool:
        return self.has(name) and self._name(name) == self.time

    def singles_out(self, levels: int) -> bool:
        """Whether a factor of so many levels is as good as an ID."""
        return levels > 0.9 * self.n_subjects > _FEW_SUBJECTS

    def shaping(self, rows: Int[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
        """Which of these rows count towards a formula's knots and means."""
        return np.ones(len(rows), bool)

    def state_codes(self) -> tuple[Int[np.ndarray, " row"], list[str]]:
        """Each row's position in the list of recorded labels; -1 where the state is missing."""
        return self._state_codes

    def states_as(self, known: Sequence[str]) -> list[str]:
        """The recorded labels, spelt as in `known` where they are among them.

        States that a file gave both labels and codes match by either.
        """
        labels, codes = self.state_codes()[1], self._frame.attrs.get(STATE_CODES, {})
        if codes and not any(find_label_text(label, known) is not None for label in labels):
            labels = [codes.get(label, label) for label in labels]
        places = {folded(name): name for name in known}
        if len(places) < len(known):
            return labels
        return [places.get(folded(label), label) for label in labels]

    @cached_property
    def _state_codes(self) -> tuple[Int[np.ndarray, " row"], list[str]]:
        """A label of several outcomes lists their values."""
        if not self.outcomes:
            return label_codes(self._frame[self.state])
        each = (label_codes(self._frame[name]) for name in self.outcomes)
        texts = [np.array([*labels, "blank"], object)[codes] for codes, labels in each]
        joined = pd.Series(texts[0]).str.cat([*map(pd.Series, texts[1:])], sep=", ")
        return label_codes(joined.mask(self._all_blank(self.outcomes)))

    @property
    def state_columns(self) -> tuple[Any, ...]:
        return self.outcomes or (self.state,)

    @property
    def recorded_columns(self) -> tuple[Any, ...]:
        """The state columns, and that of any true state."""
        return self.state_columns + (self.true_state,) * (self.true_state is not None)

    def _all_blank(self, names: Iterable[Hashable]) -> Bool[np.ndarray, " row"]:
        return np.logical_and.reduce([self.column(name).isna().to_numpy() for name in names])

    @cached_property
    def row_blank(self) -> Bool[np.ndarray, " row"]:
        """The rows that record nothing of the state."""
        return (self.state_codes()[0] < 0) & self._all_blank(self.recorded_columns[-1:])

    @cached_property
    def state_values(self) -> Float[np.ndarray, " row"]:
        """The state column as numbers, for models in which it is a measurement; or the first."""
        return as_numbers(self.column(self.state_columns[0]))

    def row_name(self, row: int) -> str:
        return f"row {self._frame.index[row]}"

    def where(self, row: int) -> str:
        """The opening of a message about one row."""
        name = self.subjects[self.row_subject[row]]
        return (
            f"Subject {label_text(name) if isinstance(name, float) else name}, {self.row_name(row)}"
        )

    def refuse(self, bad: Bool[np.ndarray, " row"], name: Hashable, problem: str) -> None:
        """Raise for the first bad cell of a column, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            value = self._frame[self._name(name)].iloc[row]
            shown = (
                "missing" if pd.isna(value) else repr(value) if isinstance(value, str) else value
            )
            others = f" ({counted(bad.sum(), 'row')} in all)" if bad.sum() > 1 else ""
            raise InputError(f"{self.where(row)}: {name} is {shown}{others}. {problem}")

    def _check_columns(self) -> None:
        """The columns that have a role take the spelling that it gives them."""
        spellings = {}
        required = [("subject", self.subject), ("time", self.time)]
        required += [("state", name) for name in self.state_columns]
        optional = ((role, getattr(self, role)) for role in (*_OPTIONAL_COLUMNS, "origin"))
        for role, name in (*required, *(pair for pair in optional if pair[1] is not None)):
            if not isinstance(name, Hashable):
                raise InputError(
                    f"{role}= takes the name of a column. Add the values to the table."
                )
            spellings[self._name(name, f"{role}= names")] = name
        if self._frame.empty:
            raise InputError("The table has no rows. It needs one row for each visit.")
        if len(self._frame) > MOST_ROWS:
            raise InputError(
                f"The table has {len(self._frame):,} rows, and the limit is {MOST_ROWS:,}. Fit a "
                "sample of the subjects, or merge equal histories with weights=."
            )
        self._frame = self._frame.rename(columns=spellings)

    def _number_subjects(self) -> tuple[Int[np.ndarray, " row"], pd.Index]:
        codes, subjects = pd.factorize(self.column(self.subject), sort=True)
        if (codes < 0).any():
            raise InputError(
                f"In {self.row_name(int(codes.argmin()))}, {self.subject} is missing. "
                "Every row needs its subject: fill it in or remove the row."
            )
        for number in np.flatnonzero(_rounded(subjects))[:1]:
            raise InputError(
                f"In {self.row_name(int((codes == number).argmax()))}, {self.subject} is "
                f"{subjects[number]}, a long ID that was stored as a number and may have lost "
                "digits. Export the IDs again as text."
            )
        return codes, pd.Index(subjects, name=self.subject)

    def _times(self) -> Float[np.ndarray, " row"]:
        """The times as numbers, which also replace any dates in the table."""
        names = [self.time] + [self.origin] * (self.origin is not None)
        column = self.column(self.time)
        dated = _dates.holds_dates(column)
        self._require_unit(dated)
        values = self._seconds(names) if dated else [as_numbers(self.column(n)) for n in names]
        remedy = "Times must be finite numbers or dates: correct it or remove the row."
        self.refuse(~np.isfinite(values[0]), self.time, remedy)
        if not dated and self.origin is None:
            return values[0]
        starts = pd.Series(values[-1]).groupby(self.row_subject).transform("min").to_numpy()
        if self.origin is not None:
            given = self.column(self.origin).notna().to_numpy()
            odd = ~np.isfinite(starts) | (given & (values[1] != starts))
            self.refuse(odd, self.origin, "Give each subject one origin, written as the times are.")
            early = values[0] < starts
            early[early] = self.column(self.origin)[early].map(_dates.has_short_year)
            self.refuse(early, self.origin, "That is after this visit. Write the year in full.")
            self._warn_of_rows_before(values[0] < starts)
        elif column.dtype.kind == "m":
            starts = 0 * starts
        times = (values[0] - starts) / (_dates.unit_seconds(self.unit) if dated else 1.0)
        self._frame[self.time] = times
        return times

    def _warn_of_rows_before(self, early: Bool[np.ndarray, " row"]) -> None:
        """Where most subjects have rows before their origin, that is the design of the study."""
        count = len(np.unique(self.row_subject[early]))
        if 0 < count < self.n_subjects / 2:
            warn(
                f"{counted(count, 'subject')} of {self.n_subjects:,} had rows before their "
                f"{self.origin}, which get negative times. The first: "
                f"{self.where(int(early.argmax()))}. Unless that is meant, correct the dates: a "
                "spreadsheet may have put a year of two digits in the wrong century.",
                DataWarning,
            )

    def _require_unit(self, dated: bool) -> None:
        if dated and self.unit is None:
            raise InputError(
                f'The time column {self.time!r} holds dates or durations. Give unit="years", or '
                "months, weeks or days, to count them from each subject's first row or origin=."
            )
        if not dated and not (self.unit is self.day_first is None):
            raise InputError(
                f"unit= and day_first= are for dates, and {self.time!r} holds values such as "
                f"{self._frame[self.time].iloc[0]}. Leave them out, or write dates as 2021-03-25."
            )
        if self.day_first not in (None, True, False):
            raise InputError(f"day_first must be True or False, not {self.day_first!r}.")

    def _seconds(self, names: list[Hashable]) -> list[np.ndarray]:
        """Read together, so that one column can show the other's order of day and month."""

        def refuse(bad: np.ndarray, problem: str) -> None:
            for name, part in zip(names, np.split(bad, len(names)), strict=True):
                self.refuse(part, name, problem)

        cells = pd.concat(map(self.column, names), ignore_index=True)
        seconds, self.day_first = _dates.seconds(cells, self.day_first, refuse)
        return np.split(seconds, len(names))

    def _take(self, rows: Int[np.ndarray, " kept"]) -> None:
        self._frame, self._cleaned = self._frame.take(rows), {}
        self.row_subject, self.row_time = self.row_subject[rows], self.row_time[rows]

    def _drop_duplicates(self) -> None:
        tied = (np.diff(self.row_subject) == 0) & (np.diff(self.row_time) == 0)
        suspects = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
        if not len(suspects):
            return
        copies = suspects[self._frame.take(suspects).astype(str).duplicated().to_numpy()]
        if len(copies):
            warn(
                f"Dropped {counted(len(copies), 'row')} that repeated another in every column. "
                f"The first: {self.where(copies[0])}.",
                DataWarning,
            )
            self._take(np.delete(np.arange(self.n_rows), copies))

    def first_rows(self) -> Int[np.ndarray, " subject"]:
        return np.searchsorted(self.row_subject, np.arange(self.n_subjects))

    def _per_subject(self, values: np.ndarray, name: Hashable) -> np.ndarray:
        firsts = values[self.first_rows()]
        remedy = "It differs from the subject's first row; give each subject one value."
        self.refuse(values != firsts[self.row_subject], name, remedy)
        return firsts

    def _weights(self) -> Float[np.ndarray, " subject"]:
        if self.weights is None:
            return np.ones(self.n_subjects)
        weights = as_numbers(self._frame[self.weights])
        usable = np.isfinite(weights) & (weights >= 0)
        self.refuse(~usable, self.weights, "Weights must be finite numbers, 0 or more.")
        return self._per_subject(weights, self.weights)

    def _clusters(self) -> Int[np.ndarray, " subject"]:
        if self.cluster is None:
            return np.arange(self.n_subjects)
        codes, _ = pd.factorize(self.column(self.cluster))
        self.refuse(codes < 0, self.cluster, "Give every subject a cluster.")
        return self._per_subject(codes, self.cluster)

    def _known(self) -> Bool[np.ndarray, " row"]:
        if self.known is None:
            return np.zeros(self.n_rows, bool)
        remedy = "Use 1 where the recorded state is the true one, else 0."
        return self.flags(self.known, "known= names", remedy) == 1

    def _obstypes(self) -> Int[np.ndarray, " row"] | None:
        if self.obstype is None:
            return None
        single = _OBSTYPES.get(label_text(self.obstype).lower())
        is_column = isinstance(self.obstype, str) and (
            self.obstype in self._frame.columns if single else self.has(self.obstype)
        )
        if single and is_column:
            raise InputError(
                f"obstype={self.obstype!r} is both a column and a type of observation. Rename the "
                f"column, or pass the number {single} for the type."
            )
        if single:
            return np.full(self.n_rows, single)
        if not is_column:
            raise InputError(f"obstype={self.obstype!r} is no column and no type. {_OBSTYPE_HELP}")
        codes, labels = label_codes(self.column(self.obstype))
        kinds = np.array([*(_OBSTYPES.get(label.lower(), 0) for label in labels), 0])[codes]
        firsts = self.first_rows()  # no interval ends on these, so they may be blank
        kinds[firsts[codes[firsts] < 0]] = PANEL
        self.refuse(kinds == 0, self.obstype, _OBSTYPE_HELP)
        return kinds


def _outcome_names(state: Any) -> tuple[str, ...]:
    if not isinstance(state, list):
        return ()
    are_names = all(isinstance(name, str) for name in state)
    if not state or not are_names or len({*map(folded, state)}) < len(state):
        raise InputError(
            "state= takes the name of a column, or a list of different names. Add any values to "
            "the table."
        )
    return tuple(state)


def _rounded(ids: Any) -> Any:
    if ids.dtype.kind == "f":
        return np.abs(np.asarray(ids)) >= 2.0**53
    return ids.dtype.kind == "O" and [bool(_ROUNDED.fullmatch(str(one))) for one in ids]
