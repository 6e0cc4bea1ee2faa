"""Fitting hidden models: EM, starts, ragged data and bad input."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from benchmarks.peer import rate_matrix
from tests.support import cohort
from tests.support.simulator import follow


@pytest.fixture(scope="module")
def panel():
    return cohort.panel(state="misread")


@pytest.fixture(scope="module")
def fit(panel):
    return jm.fit(cohort.MISREAD, panel)


@pytest.mark.slow
def test_em_never_goes_down_and_reaches_the_direct_maximum(fit, panel):
    found = jm.fit(fit.model, panel, method="em", starts=1)
    assert len(found.history) > 20
    assert (np.diff(found.history) > -1e-10).all()
    assert found.history[0] < fit.loglik - 1
    assert found.history[-1] == pytest.approx(fit.loglik, abs=1e-5)
    np.testing.assert_allclose([found.coef, found.se], [fit.coef, fit.se], rtol=1e-5)


@pytest.mark.slow
def test_louis_information_is_the_hessian(panel):
    lik = jm.likelihood(cohort.MISREAD, panel)
    hessian = jax.hessian(lik)(lik.start)
    np.testing.assert_allclose(lik.information(lik.start, louis=True), -hessian, rtol=0, atol=1e-8)


def test_known_errors_are_no_parameters(fit, panel):
    matrix = fit.error_matrix().value
    known = {error: matrix[int(error[0]) - 1, int(error[-1]) - 1] for error in cohort.ERRORS} | {
        "1->3": 0.0
    }
    lik = jm.likelihood(
        jm.Hidden(cohort.model(), jm.Misclassification(known), initial=[1, 2]), panel
    )
    assert lik.names == (*cohort.TRANSITIONS, "initial[2]")
    assert float(lik(fit.coef[list(lik.names)].to_numpy())) == pytest.approx(fit.loglik, abs=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_bootstrap_serves_hidden_models(fit):
    runs = fit.bootstrap(40, seed=0)
    assert runs.converged.all()
    # An SD from 40 draws has a relative error of 11%.
    assert runs.summary().loc["2->3", "empirical_se"] == pytest.approx(fit.se["2->3"], rel=0.35)


@pytest.mark.filterwarnings("ignore:The starts found")
@pytest.mark.slow
def test_the_unit_of_a_measurement_does_not_matter():
    frame = cohort.frame()
    emissions = dict.fromkeys([1, 2, 3], jm.Normal()) | {4: jm.Exactly("dead")}
    model = jm.Hidden(cohort.model(), emissions, initial=[1, 2])
    fits = [
        jm.fit(
            model,
            cohort.panel(
                frame.assign(
                    state=(frame["marker"] * scale).astype(object).mask(frame["state"] == 4, "dead")
                )
            ),
        )
        for scale in (1, -1e6)
    ]
    np.testing.assert_allclose(fits[0].coef[:6], fits[1].coef[:6], atol=1e-7)
    assert fits[1].coef["mean[3]"] == pytest.approx(-8e6, rel=0.05)
    assert fits[1].se["mean[3]"] == pytest.approx(1e6 * fits[0].se["mean[3]"], rel=1e-5)


TWO = jm.Hidden(jm.Markov(["1->2", "2->1"]), {1: jm.Normal(), 2: jm.Normal()}, initial=[1, 2])


def test_rival_maxima_are_reported():
    """Three clusters for two states: either outer one can have a state to itself."""
    rng = np.random.default_rng(0)
    level = rng.choice([-6, 0, 7], (60, 3)).repeat(4)
    frame = {
        "id": np.arange(60).repeat(12),
        "time": np.tile(np.arange(12), 60),
        "state": rng.normal(level),
    }
    with pytest.warns(jm.FitWarning, match="more than one maximum"):
        found = jm.fit(TWO, cohort.panel(frame))
    assert found.loglik == found.maxima[0] > found.maxima[1] + 1
    other = jm.fit(
        TWO,
        cohort.panel(frame),
        start={"mean[1]": -6, "mean[2]": 3.5, "log_sd[1]": 0, "log_sd[2]": 1.3},
    )
    assert other.maxima == (pytest.approx(found.maxima[1]),)


def test_one_long_history_neither_underflows_nor_multiplies_the_work():
    rng = np.random.default_rng(0)
    short = pd.DataFrame(
        {"id": np.arange(10_000).repeat(5), "time": np.tile(np.arange(5.0), 10_000)}
    )
    frame = pd.concat([short, pd.DataFrame({"id": 10_000, "time": np.arange(500.0)})])
    frame["state"] = rng.normal(0, 30, len(frame))
    panel = cohort.panel(frame)
    (terms,) = TWO.bind(panel).objective.groups
    assert int(terms.used) * terms.width < 1.2 * len(frame)
    lik = jm.likelihood(TWO, panel)
    alike = {"mean[1]": 0, "mean[2]": 0, "log_sd[1]": np.log(30), "log_sd[2]": np.log(30)}
    found = lik.by_subject(np.array([alike.get(name, -1.0) for name in lik.names]))
    densities = -((frame["state"] / 30) ** 2) / 2 - np.log(30 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(found, densities.groupby(frame["id"]).sum(), rtol=1e-12)


def test_contradiction_beyond_the_range_of_floats_is_no_number():
    values = [[100, -500, 400, 400, 400, 400], [100, 90, 60, 60, 60, 60]]
    frame = {
        "id": np.arange(2).repeat(6),
        "time": np.tile(np.arange(6), 2),
        "state": np.ravel(values),
    }
    lik = jm.likelihood(
        jm.Hidden(jm.Markov(["1->2"]), {1: jm.Normal(), 2: jm.Normal()}), cohort.panel(frame)
    )
    assert list(np.isfinite(lik.by_subject(np.array([-1.4, 100, 1.6, 60, 1.6])))) == [False, True]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:The starts found more")  # one phase is a local maximum
def test_two_phases_are_recovered():
    truth = {"1.1->1.2": 0.6, "1.1->2": 0.9, "1.2->2": 0.1}
    rng = np.random.default_rng(0)
    rates = rate_matrix({"1->2": 0.6, "1->3": 0.9, "2->3": 0.1}) * np.ones((3000, 1, 1))
    who, time, state = follow(rates, np.zeros(3000, int), np.tile([1.0, 3.0, 8.0], (3000, 1)), rng)
    frame = {"id": who, "time": time, "state": np.where(state == 2, 2, 1)}
    found = jm.fit(jm.Markov(["1->2"], deaths=[2], phases={1: 2}), cohort.panel(frame))
    assert (np.abs(found.coef - np.log(pd.Series(truth))) < 3 * found.se).all()
    assert found.transition_matrix(1).axes["to"] == ("1.1", "1.2", "2")


NORMALS = {1: jm.Normal(), 2: jm.Normal(), 3: jm.Normal(), 4: jm.Exactly(999)}


@pytest.mark.parametrize(
    ("emissions", "arguments", "columns", "message"),
    [
        (
            jm.Misclassification(["2->3"]),
            {},
            {},
            "Subject 3, row 10: the first observation, 2, cannot",
        ),
        (jm.Misclassification(["1->5"]), {}, {}, "no state"),
        (jm.Misclassification(["1->2"]), {"initial": {1: 0.5, 2: 0.4}}, {}, "sum to 1"),
        (jm.Misclassification(["1->2"]), {"initial": [1, 1]}, {}, "each once"),
        (jm.Misclassification(["3->4"]), {}, {}, "involves a state in deaths"),
        (["1->2"], {}, {}, "jm.Misclassification"),
        ({1: jm.Normal()}, {}, {}, "one emission"),
        (NORMALS | {2: "normal"}, {}, {}, "no emission"),
        (NORMALS | {4: jm.Normal()}, {}, {}, "jm.Exactly"),
        (
            NORMALS,
            {},
            {"state": "site"},
            "Subject 1, row 0: site is 'north' (1,893 rows in all). No state's",
        ),
        (NORMALS | {3: jm.Bernoulli()}, {}, {"state": "age"}, "No recorded value can come from"),
    ],
)
def test_bad_input(emissions, arguments, columns, message):
    with pytest.raises(jm.InputError, match=re.escape(message)):
        jm.fit(jm.Hidden(cohort.model(), emissions, **arguments), cohort.panel(**columns))


def test_bad_misclassification():
    for errors, covariates in [
        ({"1->2": 0.6, "1->3": 0.5}, None),
        ({"1->2": 0.1}, "x"),
        (["1->2"], {"2->1": "x"}),
        ([], None),
    ]:
        with pytest.raises(jm.InputError):
            jm.Misclassification(errors, covariates=covariates)
