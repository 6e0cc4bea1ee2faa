"""The steps from a table of another shape to a row for each visit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices
from jaxmsm._files import is_path
from jaxmsm.data._panel import CLOCK, Panel
from jaxmsm.data._values import as_pandas, find_label_text, without_blanks
from jaxmsm.data.tables import Reading, Roles, table_from

PLACE, KIND = "<place>", "<kind>"


class Stackable:
    """A table to be stacked into rows that have the new columns `time` and `state`."""

    def __init__(self, table: Any, roles: Roles, options: dict[str, Any]) -> None:
        """The reader's `options` are then spent."""
        how = {name: options.pop(name) for name in Reading._fields if name in options}
        if is_path(table):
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
        place = {PLACE: np.arange(len(rest))}
        return pd.concat([rest.assign(**part | place) for part in parts]).infer_objects()


def with_times(rows: pd.DataFrame, subject: Hashable, options: dict[str, Any]) -> Panel:
    """With the times as numbers. The clock's options are then spent."""
    clock = {name: options.pop(name) for name in CLOCK if name in options}
    return Panel(rows, subject=subject, time="time", state="state", **clock)


def finished(timed: Panel, rows: pd.DataFrame, options: dict[str, Any]) -> Panel:
    rows = rows.drop(columns=[PLACE, KIND]).infer_objects()
    return Panel(rows, subject=timed.subject, time="time", state="state", **options)
