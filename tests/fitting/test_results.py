"""Summaries, tests, predictions and the bootstrap."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats

import jaxmsm as jm
from jaxmsm._tuning import ACCELERATOR, tuned
from jaxmsm.fitting.resampling._bootstrap import draw
from tests.support import cohort, oracle

FORMULAS = {"1->2": "age + site", "2->3": "age"}


@pytest.fixture(scope="module")
def plain():
    return jm.fit(cohort.model(), cohort.panel())


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates=FORMULAS), cohort.panel())


def test_summary(fit):
    table = fit.summary(level=0.9)
    row, coef, se = (
        table.loc["1->2:site[west]"],
        fit.coef["1->2:site[west]"],
        fit.se["1->2:site[west]"],
    )
    assert (row["kind"], table.loc["1->2", "kind"]) == ("hazard ratio", "rate")
    limits = scipy.stats.norm.interval(0.9, coef, se)
    np.testing.assert_allclose(list(row[["estimate", "lower", "upper"]]), np.exp([coef, *limits]))
    assert row["p_value"] == pytest.approx(2 * scipy.stats.norm.sf(abs(coef / se)))
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * 10)
    assert fit.bic == pytest.approx(-2 * fit.loglik + np.log(300) * 10)
    assert f"{np.exp(coef):#.4g}" in str(fit)


def test_results_cannot_be_changed_by_accident(fit):
    before, taken = fit.coef.copy(), fit.coef
    taken.iloc[0] = 99
    pd.testing.assert_series_equal(fit.coef, before)
    for frozen in (fit, fit.model):
        with pytest.raises(dataclasses.FrozenInstanceError):
            frozen.cuts = ()


def test_labels_stay_text_in_html():
    frame = cohort.frame().replace({"site": {"west": "w<script>alert(1)</script>"}})
    html = jm.fit(cohort.model(covariates=FORMULAS), cohort.panel(frame))._repr_html_()
    assert "<script>" not in html
    assert "site[w&lt;script&gt;" in html


def test_wald_test(fit):
    labels = ["1->2:site[north]", "1->2:site[west]"]
    shift = fit.coef[labels].to_numpy() - [0.1, 0.2]
    statistic = shift @ np.linalg.solve(fit.cov.loc[labels, labels], shift)
    expected = (statistic, 2, scipy.stats.chi2.sf(statistic, 2))
    assert fit.wald_test(labels, null=[0.1, 0.2]) == pytest.approx(expected)
    contrast = pd.Series({"1->2:age": 1, "2->3:age": -1}).reindex(fit.coef.index, fill_value=0)
    statistic = (contrast @ fit.coef) ** 2 / (contrast @ fit.cov @ contrast)
    assert fit.wald_test({"1->2:age": 1, "2->3:age": -1}).statistic == pytest.approx(statistic)
    assert fit.wald_test(["1->2:age", "1->2:age"]) == pytest.approx(fit.wald_test("1->2:age"))
    with pytest.raises(jm.InputError, match="Did you mean '1->2:age'"):
        fit.wald_test("1->2:aeg")


def test_likelihood_ratio_test(fit, plain):
    statistic = 2 * (fit.loglik - plain.loglik)
    expected = (statistic, 4, scipy.stats.chi2.sf(statistic, 4))
    assert fit.lr_test(plain) == plain.lr_test(fit) == pytest.approx(expected)
    with pytest.raises(jm.InputError, match="different data"):
        fit.lr_test(jm.fit(plain.model, cohort.panel(cohort.frame().iloc[:-1])))
    with pytest.raises(jm.InputError, match="nested"):
        fit.lr_test(fit)


def test_transition_matrix_by_the_delta_method(fit):
    at = pd.Series({"age": 70.0, "site[north]": 0.0, "site[west]": 1.0})

    def matrix(coef):
        named = {k.replace("site[west]", "west"): v for k, v in coef.items()}
        row = pd.Series({"age": at["age"], "west": 1.0})
        q = oracle.log_linear(cohort.TRANSITIONS, 4, named, ["age", "west"])(row, 0)
        return scipy.linalg.expm(3 * q)

    slopes = (
        np.array([matrix(fit.coef + h) - matrix(fit.coef - h) for h in 1e-7 * np.eye(10)]) / 2e-7
    )
    se = np.sqrt(np.einsum("aij,ab,bij->ij", slopes, fit.cov, slopes))
    found = fit.transition_matrix(5, start=2, at={"age": 70, "site": "west"})
    np.testing.assert_allclose(found.value, matrix(fit.coef), atol=1e-13)
    np.testing.assert_allclose(found.se, se, atol=1e-8)
    p = found.value[0, 1]
    odds = p / (1 - p) * np.exp(np.array([-1, 1]) * 1.959964 * se[0, 1] / (p * (1 - p)))
    row = found.to_frame().loc["1", "2"]
    np.testing.assert_allclose([row["lower"], row["upper"]], odds / (1 + odds), rtol=1e-6)
    assert (found.lower[3] == [0, 0, 0, 1]).all()


def test_transition_matrix_shows_what_it_assumed_and_refuses_unknown_names(fit):
    assert fit.transition_matrix(1).at == {
        "age": pytest.approx(cohort.frame()["age"].mean()),
        "site": "east",
    }
    for arguments, message in [
        ({"at": {"agee": 1}}, "Did you mean 'age'"),
        ({"at": {"site": "south"}}, "no level 'south'"),
        ({"at": {"age": "old"}}, "finite number"),
        ({"start": 2}, "before start"),
        ({"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            fit.transition_matrix(1, **arguments)


def test_a_spline_spans_the_same_model_as_its_polynomial():
    spline, cubic = (
        jm.fit(cohort.model(covariates={"1->2": formula}), cohort.panel())
        for formula in ("bs(age,df=3)", "age + I(age**2) + I(age**3)")
    )
    assert "1->2:bs(age, df=3)[1]" in spline.coef
    assert spline.loglik == pytest.approx(cubic.loglik, abs=1e-8)
    one, other = (found.transition_matrix(2, at={"age": 52}) for found in (spline, cubic))
    np.testing.assert_allclose([one.value, one.se], [other.value, other.se], rtol=1e-6)
    with pytest.raises(jm.InputError, match="bs"):
        spline.transition_matrix(2, at={"age": 150})


def test_a_replicate_is_the_fit_of_its_resampled_subjects(plain):
    runs = plain.bootstrap(20, seed=3)
    for replicate in (0, 19):
        rows = cohort.resampled(cohort.frame(), draw(np.ones(300), 3, replicate))
        direct = jm.fit(plain.model, cohort.panel(rows))
        np.testing.assert_allclose(runs.coef.loc[replicate], direct.coef, atol=1e-6)
        np.testing.assert_allclose(runs.se.loc[replicate], direct.se, rtol=1e-3)
        assert runs.loglik[replicate] == pytest.approx(direct.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(plain.bootstrap(5, seed=3).coef, runs.coef[:5], check_exact=True)
    assert (plain.bootstrap(5, seed=4).coef != runs.coef[:5]).all(axis=None)


@pytest.mark.slow
@pytest.mark.optimised
def test_bootstrap_errors_agree_with_the_information_also_with_counts_as_weights(plain):
    weighted = jm.fit(plain.model, cohort.panel(cohort.frame().assign(w=9), weights="w"))
    table = weighted.bootstrap(400, seed=0).summary()
    # An SD from 400 draws has a relative error of 3.5%; the rest is the sandwich's own noise.
    np.testing.assert_allclose(table["empirical_se"], weighted.se, rtol=0.2)
    np.testing.assert_allclose(weighted.se * 3, plain.se, rtol=1e-6)


def test_percentiles_keep_boundary_estimates():
    frame = cohort.frame().query("id <= 120")
    runs = jm.fit(cohort.model(), cohort.panel(frame)).bootstrap(200, seed=0)
    table, lost = runs.summary(), runs.se["2->4"].isna()
    assert runs.converged.all()
    assert table.loc["2->4", "n_boundary"] == (runs.status == "boundary").sum() >= lost.sum() > 5
    assert table.loc["2->4", "n_used"] == 200 - lost.sum()
    assert table.loc["2->4", "lower"] == pytest.approx(runs.coef["2->4"].quantile(0.025))
    assert table.loc["2->4", "mean"] == pytest.approx(runs.coef["2->4"][~lost].mean())


def test_the_progress_bar_goes_to_standard_error(plain, capsys):
    plain.bootstrap(20, progress=True)
    shown = capsys.readouterr()
    assert "20/20" in shown.err
    assert not shown.out


def test_the_accelerator_form_gives_the_same_replicates(plain):
    expected = plain.bootstrap(6, seed=1)
    with tuned(ACCELERATOR._replace(batch_size=4, unroll=4, threads=1)):
        found = jm.fit(plain.model, cohort.panel()).bootstrap(6, seed=1)
    np.testing.assert_allclose(found.coef, expected.coef, rtol=1e-9)
