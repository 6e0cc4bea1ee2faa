"""Robust and expected variances, profile intervals and penalties, against direct calculations."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxmsm as jm
from tests.support import cohort, oracle


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(), cohort.panel())


def slopes(function, theta):
    return np.stack(
        [(function(theta + h) - function(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))], -1
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_sandwich_by_subject_and_by_cluster():
    frame = cohort.frame().eval("w = weight / 7").eval("family = id // 4")
    observed = jm.fit(cohort.model(), cohort.panel(frame, weights="w"), variance="observed")
    scores = slopes(
        jm.likelihood(cohort.model(), cohort.panel(frame, weights="w")).by_subject,
        observed.coef.to_numpy(),
    )
    for cluster in (None, "family"):
        found = jm.fit(cohort.model(), cohort.panel(frame, weights="w", cluster=cluster))
        groups = frame.groupby("id")[cluster or "id"].first().to_numpy()
        influence = (
            (groups == np.unique(groups)[:, None]) @ np.asarray(scores) @ observed.cov.to_numpy()
        )
        assert found.variance == "robust"
        np.testing.assert_allclose(found.cov, influence.T @ influence, rtol=1e-5, atol=1e-9)
    with pytest.raises(jm.InputError, match="not chi-square"):
        found.profile()
    # An SD from 300 draws has a relative error of 4%.
    table = found.bootstrap(300, seed=0).summary().loc[["1->2", "2->3", "3->4"]]
    np.testing.assert_allclose(table["empirical_se"], found.se[table.index], rtol=0.15)
    np.testing.assert_allclose(table["model_se"], found.se[table.index], rtol=0.1)


def test_too_few_clusters_are_reported():
    with pytest.warns(jm.FitWarning, match="rests on 3 clusters"):
        jm.fit(cohort.model(), cohort.panel(cluster="site"))


@pytest.mark.slow
@pytest.mark.optimised
def test_expected_information_and_fisher_scoring():
    frame, cuts = cohort.frame().query("id <= 150").assign(how=1), [3.0]
    tied = [[f"{edge}:period2" for edge in cohort.TRANSITIONS]]
    model = cohort.model(deaths=None, cuts=cuts, equal=tied)
    found = jm.fit(model, cohort.panel(frame), method="scoring")
    pairs = [(old, new) for old, new in itertools.pairwise(frame.itertuples()) if old.id == new.id]

    def chances(theta):
        coef = dict(zip(cohort.TRANSITIONS, theta[:6], strict=True)) | dict.fromkeys(
            tied[0], theta[6]
        )
        generator = oracle.log_linear(cohort.TRANSITIONS, 4, coef, cuts=cuts)
        return np.concatenate(
            [oracle.matrices(pair, generator, cuts)[0][pair[0].state - 1] for pair in pairs]
        )

    theta = found.coef.to_numpy()[:7]
    p, gradients = chances(theta), slopes(chances, theta)
    information = gradients[p > 0].T @ (gradients[p > 0] / p[p > 0, None])
    assert found.variance == "expected"
    np.testing.assert_allclose(
        found.cov.iloc[:7, :7], np.linalg.inv(information), rtol=1e-5, atol=1e-9
    )
    direct = jm.fit(model, cohort.panel(frame), variance="expected")
    np.testing.assert_allclose([direct.coef, direct.se], [found.coef, found.se], rtol=1e-6)


def test_where_a_method_is_not_defined_it_says_so():
    with pytest.raises(
        jm.InputError, match="Subject 1, row 1: the expected information is defined only"
    ):
        jm.fit(cohort.model(), cohort.panel(), variance="expected")
    with pytest.raises(jm.InputError, match="expected information"):
        jm.fit(cohort.MISREAD, cohort.panel(), method="scoring")
    with pytest.raises(jm.InputError, match="Hidden and Mixture"):
        jm.fit(cohort.model(), cohort.panel(), method="em")


def test_a_profile_limit_is_where_the_refit_loses_half_a_chi_square(fit):
    limits = fit.profile(level=0.9)
    assert list(limits.index) == cohort.TRANSITIONS
    for value in limits.loc["2->4", ["lower", "upper"]]:
        held = jm.fit(cohort.model(fixed={"2->4": value}), cohort.panel())
        assert fit.lr_test(held).p_value == pytest.approx(0.1, abs=1e-6)


def exactly_timed(events):
    """Ten subjects at risk in each of two states for one unit of time."""
    states = ["a", "b"] * 4 + ["a", "a"] * 6 + ["b", "a"] * events + ["b", "b"] * (10 - events)
    return cohort.panel(
        {"id": np.arange(20).repeat(2), "time": [0, 1] * 20, "state": states}, obstype="exact"
    )


TWO = jm.Markov(["a->b", "b->a"])


def test_a_rate_on_the_boundary_has_an_upper_limit_only():
    with pytest.warns(jm.FitWarning):
        found = jm.fit(TWO, exactly_timed(0))
    limits = found.profile("b->a").iloc[0]
    assert limits["lower"] == -np.inf
    assert np.exp(limits["upper"]) == pytest.approx(
        scipy.stats.chi2.ppf(0.95, 1) / 2 / 10, rel=1e-5
    )


def test_a_penalty_gives_a_boundary_rate_an_estimate():
    found = jm.fit(TWO, exactly_timed(0), penalty={"b->a": (-2, 1.5)})
    mode = scipy.optimize.brentq(lambda x: 10 * np.exp(x) + (x + 2) / 1.5**2, -9, 0, xtol=1e-14)
    assert found.status == "converged"
    np.testing.assert_allclose(found.coef, [np.log(0.4), mode], rtol=1e-9)
    assert found.se["b->a"] == pytest.approx((10 * np.exp(mode) + 1.5**-2) ** -0.5, rel=1e-5)
    assert found.loglik == pytest.approx(4 * np.log(0.4) - 4 - 10 * np.exp(mode))
    runs = found.bootstrap(8)
    assert (runs.coef["b->a"] > -6).all()


def test_one_penalty_is_for_the_effects_in_their_own_units():
    model = cohort.model(covariates={"1->2": "age"})
    found, lik = jm.fit(model, cohort.panel(), penalty=0.01), jm.likelihood(model, cohort.panel())
    pull = np.append(np.zeros(6), found.coef["1->2:age"] / 0.01**2)
    np.testing.assert_allclose(slopes(lik, found.coef.to_numpy()), pull, atol=1e-3)
    for penalty in ({"1->2": 0}, {"1->3": 1}, {"1->2": (1, 2, 3)}):
        with pytest.raises(jm.InputError):
            jm.fit(model, cohort.panel(), penalty=penalty)


def test_a_penalised_fit_says_so():
    model = cohort.model(covariates={"1->2": "age"})
    plain, fit = (jm.fit(model, cohort.panel(), penalty=penalty) for penalty in (None, 0.01))
    assert (plain.penalised, fit.penalised) == (False, True)
    assert "enalised" not in str(plain)
    for text in (str(fit), fit._repr_html_()):
        assert "Penalised fit: 1 estimate shrunk" in text
        assert "AIC" not in text
    assert fit.summary()["note"].tolist() == [""] * 6 + ["penalised"]
