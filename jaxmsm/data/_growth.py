"""How a covariate changes within subjects: not at all, in step with time as age does, or freely."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxmsm.data._panel import Panel
from jaxmsm.data._values import as_numbers

_EXPLAINED = 0.8  # of the variance within subjects, by time
_SLACK = 0.02  # of the usual change within a subject, as from counting 365 days to the year
_FEW_VALUES = 5  # a column with no more is a category, and its steps are no rounding


def growth_rate(panel: Panel, name: Hashable, rows: np.ndarray) -> float | None:
    """The change in a unit of time on these rows, if all share one up to rounding; else None."""
    column = panel.column(name)
    known = column.notna().to_numpy() & (np.bincount(rows, minlength=panel.n_rows) > 0)
    subject, codes = panel.row_subject[known], pd.factorize(column[known])[0]
    if not np.diff(codes)[np.diff(subject) == 0].any():
        return 0.0
    values = as_numbers(column)[known]
    if column.dtype == "category" or not np.isfinite(values).all():
        return None
    both = pd.DataFrame({"value": values, "time": panel.row_time[known]})
    value, time = (both - both.groupby(subject).transform("mean")).to_numpy().T
    if not time.any():
        return None
    slope = value @ time / (time @ time)
    left = value - slope * time
    unit = _rounding_unit(values) if codes.max() >= _FEW_VALUES else 0.0
    steady = left @ left <= (1 - _EXPLAINED) * (value @ value)
    return float(slope) if steady and np.abs(left).max() <= unit + _SLACK * value.std() else None


def _rounding_unit(values: np.ndarray) -> float:
    """The last decimal place that is in use, or 0."""
    exact = (10.0**-d for d in range(7) if np.allclose(values, values.round(d), 0, 1e-9))
    return next(exact, 0.0)
