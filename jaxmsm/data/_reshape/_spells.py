"""The intervals of a start-stop table: checked, and reduced to one for each stretch of time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, counted, warn

_STRETCH = ["owner", "start", "stop"]


class Spells:
    """Intervals in order of subject and time, indexed by their places in the user's table.

    Args:
        table: The columns owner, start and stop as numbers, and source and target as text. A
            missing source is the state in which the last interval ended, and a missing target is
            no move.
        where: The opening of a message about the row at a place.
    """

    def __init__(self, table: pd.DataFrame, where: Callable[[int], str]) -> None:
        self.table = table.sort_values(_STRETCH, kind="stable")
        self._where, self._noun = where, "row"

    def refuse(self, bad: pd.Series, problem: str, remedy: str) -> None:
        for place in bad.index[bad][:1]:
            count = counted(bad.sum(), self._noun)
            raise InputError(f"{self._where(place)}: {problem} ({count} in all). {remedy}")

    def drop(self, unwanted: pd.Series, reason: str) -> None:
        for place in unwanted.index[unwanted][:1]:
            count = counted(unwanted.sum(), self._noun)
            warn(f"Dropped {count} {reason}. The first: {self._where(place)}.", DataWarning)
            self.table = self.table[~unwanted]

    def stretches(self) -> pd.Series:
        """A number for each row, which those with the same subject, start and stop share."""
        return self.table.groupby([*_STRETCH, "source"], dropna=False, sort=False).ngroup()

    def merge_moves(self, status: np.ndarray) -> None:
        """From a row for each possible move, of which that with the `status` 1 was made."""
        made = pd.Series(status[self.table.index], self.table.index)
        remedy = "Use 1 on the row of the move that was made, and 0 on the others."
        self.refuse(~made.isin((0, 1)), "the status is neither 0 nor 1", remedy)
        made, stretch = made == 1, self.stretches()
        self.refuse(made & self.table["target"].isna(), "the status is 1, with no target", remedy)
        target = self.table["target"].where(made)
        several = made & (target.groupby(stretch).transform("nunique") > 1)
        self.refuse(several, "more than one move ends this interval", remedy)
        kept = (~made).groupby(stretch).idxmin()
        self.table, self._noun = self.table.assign(target=target).loc[kept], "interval"

    def require_one_row_each(self) -> None:
        targets = self.table["target"].groupby(self.stretches()).transform("nunique")
        self.refuse(
            targets > 1,
            "this interval has several rows with different targets",
            "If there is a row for each possible move, as in mstate's long form, name in status= "
            "the column that is 1 for the move that was made. Otherwise keep one row.",
        )

    def join(self, initial: str | None) -> None:
        """Fill in the states, and mark as `meets` those that start where the last one stopped."""
        spells = self.table
        self.refuse(
            spells["stop"] < spells["start"],
            "this interval stops before it starts",
            "Correct its start or its stop.",
        )
        owner, empty = spells["owner"], spells["start"] == spells["stop"]
        reached = spells["stop"].mask(empty, -np.inf).groupby(owner).cummax().groupby(owner).shift()
        self.refuse(
            ~empty & (spells["start"] < reached),
            "this interval overlaps an earlier one",
            "Keep one row for each stretch of time, with the move that ended it.",
        )
        self._fill_states(initial)
        self.drop(empty, "with no length and no move")
        if self.table.empty:
            raise InputError("Every interval stops when it starts. Check start= and stop=.")
        self.table = self.table.assign(meets=self._meeting())

    def _meeting(self) -> pd.Series:
        return self.table["start"] == self.table.groupby("owner")["stop"].shift()

    def _fill_states(self, initial: str | None) -> None:
        spells = self.table
        first = ~spells["owner"].duplicated()
        source = spells["source"] if initial is None else spells["source"].mask(first, initial)
        self.refuse(first & source.isna(), "the state at the first start is missing", "Fill it in.")
        in_turn = pd.Series(np.c_[source, spells["target"]].ravel(), dtype=object)
        known = np.maximum.accumulate(np.where(in_turn.notna(), in_turn.index, 0))
        source, target = in_turn.to_numpy()[known].reshape(-1, 2).T
        spells = self.table = spells.assign(source=source, target=target)
        self.refuse(
            (spells["start"] == spells["stop"]) & (spells["source"] != spells["target"]),
            "this interval has no length, yet ends in a move",
            "Two states cannot hold at one time. Make its stop, and any next start, a little "
            "later, or remove it and let the last interval end in its target.",
        )
        self.refuse(
            self._meeting() & (spells["source"] != spells["target"].shift()),
            "it starts in another state than the last interval ended in",
            "Correct one, or list in no_move= the targets that mean no change.",
        )
