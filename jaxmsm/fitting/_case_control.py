"""What goes with a `CaseControl` model: adjusting its marker, and testing its Markov assumption."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, FitWarning, InputError, counted, warn
from jaxmsm.data import Formula, Panel, as_pandas, encode
from jaxmsm.fitting._likelihood import require_model, require_panel
from jaxmsm.fitting.intervals._hypotheses import ChiSquareTest
from jaxmsm.models import CaseControl, whiten


def adjust_marker(frame: Any, *, marker: str, covariates: str, reference: Any) -> pd.Series:
    """Adjust a continuous marker for covariates, by a linear regression in a reference group.

    Args:
        frame: The table whose marker is to be adjusted.
        marker: The column of the marker.
        covariates: A formula, such as "age + sex".
        reference: A table of the reference group, such as healthy people, with the same columns.

    Returns:
        A Series of the marker less its predicted value, with the index of `frame`. It is missing
        wherever the marker or a covariate is.

    Examples:
        >>> import jaxmsm as jm
        >>> healthy = {"volume": [50, 48, 46], "age": [60, 70, 80]}
        >>> cases = {"volume": [45, 44], "age": [65, 75]}
        >>> adjusted = jm.adjust_marker(cases, marker="volume", covariates="age", reference=healthy)
        >>> adjusted.round(2).tolist()
        [-4.0, -3.0]
    """
    frame, reference, formula = as_pandas(frame), as_pandas(reference), Formula(covariates)
    names = np.repeat(["in frame", "in reference"], [len(frame), len(reference)])
    for name in (marker, *formula.columns):
        if name not in frame or name not in reference:
            raise InputError(f"frame and reference must both have the column {name!r}.")
    both = pd.concat([frame, reference])[list(dict.fromkeys([marker, *formula.columns]))]
    rows = both.assign(**{"<table>": names, "<row>": np.arange(len(both))})
    panel = Panel(rows, subject="<table>", time="<row>", state=marker)
    values = panel.numbers_or_blanks(marker, "marker= names")
    complete = np.flatnonzero(np.logical_and.reduce([panel.column(name).notna() for name in both]))
    columns = (
        whiten(encode(formula, panel, complete, complete[:0])[1])[0]
        if len(complete)
        else np.zeros((0, 0))
    )
    design = np.column_stack([np.ones(len(complete)), columns])
    known = complete >= len(frame)
    slopes, _, rank, _ = np.linalg.lstsq(design[known], values[complete[known]], rcond=1e-9)
    if not known.any() or rank < np.linalg.matrix_rank(design):
        raise InputError(
            f"The reference group's {counted(known.sum(), 'complete row')} cannot give every "
            f"effect of {covariates!r}. It needs each level, and covariates that vary."
        )
    if lost := len(reference) - known.sum():
        warn(f"Left out {counted(lost, 'row')} of the reference with missing values.", DataWarning)
    adjusted = np.full(len(both), np.nan)
    adjusted[complete] = values[complete] - design @ slopes
    return pd.Series(adjusted[: len(frame)], frame.index, name=marker)


def markov_test(model: CaseControl, panel: Panel) -> ChiSquareTest:
    """Test the Markov assumption for the marker of a `CaseControl` model.

    This is Pearson's test that, given the level at one visit, those before and after it are
    independent. It uses every three consecutive visits with no onset among them, and takes the
    healthy and the diseased apart (Anderson and Goodman, 1957).

    Args:
        model: A `jm.CaseControl`.
        panel: The data, as a `jm.Panel`. Any weights must be whole numbers.

    Returns:
        A `ChiSquareTest`. A small `p_value` is evidence against the assumption.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.CaseControl(lookback=5, onset="onset", diseased="diseased")
        >>> test = jm.markov_test(model, jm.datasets.case_control())
        >>> test.df, round(test.p_value, 2)
        (4, 0.55)
    """
    v, levels = require_model(model, CaseControl).read(require_panel(panel))
    steady = ~v.first & (v.steps == 1) & ~v.converts
    last = np.flatnonzero(steady & np.roll(steady, 1))
    counts = np.zeros((2, *[len(levels)] * 3))
    cells = (v.diseased[last] * 1, v.level[last - 1], v.level[last - 2], v.level[last])
    np.add.at(counts, cells, panel.subject_weight[v.subject[last]])
    if (counts != counts.round()).any():
        raise InputError("The test needs counts, so any weights must be whole numbers.")
    before, after = counts.sum(axis=3), counts.sum(axis=2)
    expected = (
        before[..., None] * after[:, :, None] / np.maximum(before.sum(axis=2), 1)[..., None, None]
    )
    each = np.maximum((before > 0).sum(axis=2) - 1, 0) * ((after > 0).sum(axis=2) - 1)
    if not each.sum():
        raise InputError(
            "The test needs subjects' rows at three consecutive visits, with levels that change."
        )
    tested = (expected > 0) & (each > 0)[..., None, None]
    if expected[tested].min() < 1:
        warn(
            f"An expected count is only {expected[tested].min():.2g}, so the p-value is rough. "
            "Fewer levels would give larger ones.",
            FitWarning,
        )
    return ChiSquareTest.of(
        ((counts - expected)[tested] ** 2 / expected[tested]).sum(), int(each.sum())
    )
