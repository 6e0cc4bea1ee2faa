"""How a covariate changes within subjects: not at all, in step with time as age does, or freely."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, counted
from jaxmsm.data._panel import Panel
from jaxmsm.data._values import as_numbers

_EXPLAINED = 0.8  # of the variance within subjects, by time
_SLACK = 0.02  # of the usual change within a subject, as from counting 365 days to the year
_LOOSE = 0.1  # of a slope, by which that of all the rows together may differ
_SAMPLED = 20_000  # rows
_FEW_VALUES = 5  # a column with no more is a category, and its steps are no rounding


def growth_rate(panel: Panel, name: Hashable, rows: np.ndarray) -> float | None:
    """The change in a unit of time on these rows, if all share one up to rounding; else None."""
    column = panel.column(name)
    known = column.notna().to_numpy() & panel.row_mask(rows)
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


def with_advanced(panel: Panel, name: str, slope: float) -> Panel:
    """With the blanks of a column that grows at this slope filled in. Its values must agree."""
    role, subject, time = "advancing names", panel.row_subject, panel.row_time
    values = panel.numbers_or_blanks(name, role)
    known = np.flatnonzero(np.isfinite(values) & (panel.subject_weight > 0)[subject])
    first = known[np.searchsorted(subject[known], subject[known])]
    change, expected = values[known] - values[first], slope * (time[known] - time[first])
    unit, excess = _rounding_unit(change) * change.any(), change - expected
    wrong = np.abs(excess) > unit + _SLACK * np.abs(expected) + 1e-9 * np.abs(values[known])
    # Rounding can excuse each row of a wrong slope, but not all of them together.
    noise = 3 * unit * np.sqrt(np.square(np.bincount(subject[known])).sum() / 12)
    if not wrong.any() and abs(excess.sum()) > noise + _LOOSE * np.abs(expected).sum():
        wrong = np.abs(excess) == np.abs(excess).max()
    for place in np.flatnonzero(wrong)[:1]:
        row, start, rate = known[place], first[place], growth_rate(panel, name, known)
        remedy = "Correct the values, or leave it out of advancing."
        if rate == 0:
            remedy = (
                f"It is the same on all of a subject's rows: add the time since then to {name}."
            )
        elif rate is not None and abs(rate - slope) > _SLACK * abs(slope):
            remedy = (
                f"In the data its slope is {rate:.3g}: give advancing={{{name!r}: {rate:.3g}}}."
            )
        others = f" ({counted(wrong.sum(), 'row')} in all)" * bool(wrong.sum() > 1)
        raise InputError(
            f"{panel.where(row)}: {name} is {values[row]:.6g}, but it was {values[start]:.6g} at "
            f"time {time[start]:.6g}, and advancing would make it "
            f"{values[start] + expected[place]:.6g} at time {time[row]:.6g}{others}. {remedy}"
        )
    if np.isfinite(values).all():
        return panel
    origins = pd.Series(values - slope * time).groupby(subject).ffill().groupby(subject).bfill()
    filled = np.where(np.isnan(values), origins + slope * time, values)
    return panel.with_columns({name: pd.Series(filled, panel.column(name).index, name=name)})


def steady_growth(panel: Panel, name: str, rows: np.ndarray) -> float | None:
    """`growth_rate`, with a quick look at whether a number mostly moves one way."""
    if not pd.api.types.is_numeric_dtype(column := panel.column(name)):
        return None
    rows = rows[:_SAMPLED]
    steps = np.diff(as_numbers(column.take(rows)))[np.diff(panel.row_subject[rows]) == 0]
    fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return growth_rate(panel, name, rows) if more > 10 * fewer else None


def _rounding_unit(values: np.ndarray) -> float:
    """The last decimal place that is in use, or 0."""
    exact = (10.0**-d for d in range(7) if np.allclose(values, values.round(d), 0, 1e-9))
    return next(exact, 0.0)
