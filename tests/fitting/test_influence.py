"""Tables that check a fit."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from tests.support import cohort

MODEL = cohort.model(covariates={"1->2": "age"})


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, cohort.panel())


def test_the_state_table():
    rows = {"id": [1, 1, 1, 1, 2, 2], "t": [0, 1, 2, 3, 0, 1], "s": [10, None, 2, 2, 2, 10]}
    panel = jm.Panel(
        rows | {"w": [1] * 4 + [3] * 2}, subject="id", time="t", state="s", weights="w"
    )
    assert panel.state_table().to_dict("index") == {"2": {"2": 1, "10": 3}, "10": {"2": 1, "10": 0}}
    frame = cohort.frame()
    expected = pd.crosstab(frame.groupby("id")["state"].shift(), frame["state"])
    np.testing.assert_array_equal(cohort.panel().state_table()[:3], expected)


def test_scores_and_influence_of_exponential_lifetimes():
    times = np.array([1.0, 2, 3, 10])
    rows = {"id": [*"abcd"] * 2, "t": [*0 * times, *times], "s": [0] * 4 + [1] * 4}
    panel = jm.Panel(rows, subject="id", time="t", state="s")
    fit = jm.fit(jm.Markov(["0->1"], deaths=[1]), panel, start={"0->1": -np.log(times.mean())})
    scores = 1 - times / times.mean()
    np.testing.assert_allclose(fit.score_residuals().loc[[*"abcd"], "0->1"], scores, atol=1e-8)
    np.testing.assert_allclose(fit.influence(), np.c_[scores**2, scores] / 4, atol=1e-8)


def test_influence_is_the_slope_in_a_subjects_weight(fit):
    frame, table = cohort.frame(), fit.influence()
    who = table["distance"].idxmax()
    lighter = cohort.panel(frame.assign(w=1 - 1e-3 * (frame["id"] == who)), weights="w")
    change = 1e3 * (fit.coef - jm.fit(MODEL, lighter, variance="observed").coef)
    np.testing.assert_allclose(table.loc[who, change.index] / fit.se, change / fit.se, atol=1e-3)
    np.testing.assert_allclose(fit.score_residuals() @ fit.cov, table[change.index], atol=1e-10)


def test_fits_are_compared(fit):
    plain = jm.fit(cohort.model(), cohort.panel())
    table = jm.compare_fits({"age": fit, "none": plain})
    assert table["delta_aic"].tolist() == pytest.approx([0, fit.lr_test(plain).statistic - 2])
    with pytest.raises(jm.InputError, match="different data"):
        jm.compare_fits([fit, jm.fit(MODEL, cohort.panel(cohort.frame().query("id != 2")))])
    with pytest.raises(jm.InputError, match="Fit 1 has a penalty"):
        jm.compare_fits([fit, jm.fit(MODEL, cohort.panel(), penalty=1.0)])
