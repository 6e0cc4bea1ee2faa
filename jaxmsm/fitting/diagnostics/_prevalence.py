"""Observed against expected prevalence."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, finite_number
from jaxmsm.data import MOST_ROWS, MOST_TIMES, Panel
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.prediction._estimate import estimate
from jaxmsm.models import Estimand, PrevalenceGrid, as_list

_DEFAULT_TIMES = 11


def prevalence(
    fitted: Fitted, times: Any, by: str | None, follow_up: Any, **limits: Any
) -> pd.DataFrame:
    fitted.require_converged("comparing prevalence")
    panel, used = fitted.bound.panel, np.flatnonzero(fitted.bound.sample.used)
    if times is None:
        times = np.linspace(panel.row_time.min(), panel.row_time.max(), _DEFAULT_TIMES)
    listed = as_list(times, "times", "[1, 5]", min(MOST_TIMES, MOST_ROWS // len(used)))
    times = np.unique([finite_number(time, "Each time") for time in listed])
    if not len(times) or times.max() < panel.row_time[panel.first_rows()[used]].min():
        raise InputError("Give one or more times by which some subject has been seen.")
    group, ends = np.zeros(panel.n_subjects, int), np.zeros(panel.n_subjects)
    group[used], names = panel.groups(by, panel.first_rows()[used])
    ends[used] = _follow_up(panel, follow_up, panel.first_rows()[used])
    found = fitted.bound.prevalence(PrevalenceGrid(times, group, ends))
    shares = estimate(fitted, [Estimand(found.expected, {}, {}, (0.0, 1.0))], **limits)
    at_risk = found.observed.sum(axis=1).repeat(len(found.states))
    columns = {"at_risk": at_risk, "observed": found.observed.ravel()}
    expected = {"expected": shares.value, "lower": shares.lower, "upper": shares.upper}
    columns |= {name: at_risk * share.ravel() for name, share in expected.items()}
    level = f"by_{by}" if by in ("time", "state") else by
    index = pd.MultiIndex.from_product([names, times, found.states], names=[level, "time", "state"])
    return pd.DataFrame(columns, index.droplevel(0) if by is None else index)


def _follow_up(panel: Panel, given: Any, rows: np.ndarray) -> Any:
    if isinstance(given, str):
        return panel.numbers(given, rows, "follow_up= needs a time on each subject's first row.")
    return np.inf if given is None else finite_number(given, "follow_up")
