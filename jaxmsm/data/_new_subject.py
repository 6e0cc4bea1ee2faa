"""A panel with one more subject, who has no say in how formulas are encoded."""

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.data._dates import holds_dates
from jaxmsm.data._panel import CLOCK, Panel

NEW_SUBJECT = "(new)"  # it sorts before the others' numbers


class _Joined(Panel):
    def shaping(self, rows: np.ndarray) -> np.ndarray:
        return self.row_subject[rows] > 0


def with_new_subject(panel: Panel, rows: pd.DataFrame, copies: int = 1) -> Panel:
    if panel.subject in rows and rows[panel.subject].nunique() > 1:
        raise InputError(f"The table has more than one value of {panel.subject}. Give one's rows.")
    for name in (panel.time, *panel.state_columns):
        if name not in rows or rows.empty:
            raise InputError(f"The new subject needs one or more rows, with the column {name!r}.")
    if panel.unit is not None or panel.origin is not None:
        rows = _timed_like(panel, rows)
    old, rows = panel.frame, pd.concat([rows] * copies)
    old[panel.subject] = [f"{number:012d}" for number in panel.row_subject]
    own = {name: panel.column(name).name for name in rows if panel.has(name)}
    new = rows[list(own)].rename(columns=own).assign(**{"<row>": np.arange(len(rows))})
    new[panel.subject] = NEW_SUBJECT
    if panel.weights is not None:
        new[panel.weights] = 1.0
    frame = pd.concat([old, new])
    for name in new.columns.intersection(old.columns[old.dtypes == "category"]):
        levels = old[name].cat.categories.union(new[name].dropna().unique().tolist(), sort=False)
        frame[name] = pd.Categorical(frame[name], levels)
    joined = _Joined(frame, **panel.roles | {"cluster": None})
    return joined.holding_time() if panel.holds_time else joined


def _timed_like(panel: Panel, rows: pd.DataFrame) -> pd.DataFrame:
    """Numbers with no origin beside them are taken to be on the panel's clock."""
    if not holds_dates(rows[panel.time]) and (panel.unit is not None or panel.origin not in rows):
        return rows
    named = ("subject", "time", "state", *CLOCK)
    rows = rows.assign(**{str(panel.subject): NEW_SUBJECT})
    return Panel(rows, **{name: getattr(panel, name) for name in named}).frame
