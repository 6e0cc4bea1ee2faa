"""The solver needs no tuning, and says how it ended."""

import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize

import jaxmsm as jm
from benchmarks.peer import rate_matrix
from tests.support import cohort
from tests.support.compiles import compilations
from tests.support.simulator import follow

AGE = {"1->2": "age"}


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates=AGE), cohort.panel())


def simulated(subjects, seed, rates=cohort.RATES, gap=1.0):
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 8, subjects)
    matrices = rate_matrix(rates) * np.ones((subjects, 1, 1))
    matrices[:, 0, 1] *= np.exp(0.03 * (age - 60))
    visits = gap * rng.uniform(0.5, 1.5, (subjects, 3)).cumsum(axis=1)
    who, time, state = follow(matrices, rng.integers(0, 2, subjects), visits, rng)
    return pd.DataFrame({"id": who, "time": time, "state": state + 1, "age": age[who]})


def test_exact_times_give_events_over_time_at_risk():
    frame = {"id": [1, 1, 1, 2, 2, 3, 3], "time": [0, 2, 5, 0, 4, 1, 8], "state": list("abaaaab")}
    found = jm.fit(jm.Markov(["a->b", "b->a"]), cohort.panel(frame, obstype="exact"))
    np.testing.assert_allclose(np.exp(found.coef), [2 / 13, 1 / 3], rtol=1e-10)
    np.testing.assert_allclose(found.se, [2**-0.5, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("unit", "scale", "shift"), [(365.25, 1, 0), (3e7, 1e-6, 0), (1e-3, 1e4, 1e9)]
)
def test_units_do_not_matter(fit, unit, scale, shift):
    frame = cohort.frame()
    frame = frame.assign(time=frame["time"] * unit, age=frame["age"] * scale + shift)
    other = jm.fit(fit.model, cohort.panel(frame))
    assert other.status == "converged"
    deaths = (frame["state"] == 4).sum()
    assert other.loglik == pytest.approx(fit.loglik - deaths * np.log(unit), abs=1e-7)
    assert other.coef["1->2:age"] * scale == pytest.approx(fit.coef["1->2:age"], rel=1e-7)
    assert other.se["1->2:age"] * scale == pytest.approx(fit.se["1->2:age"], rel=1e-5)
    ours = other.transition_matrix(2 * unit, at={"age": 70 * scale + shift})
    theirs = fit.transition_matrix(2, at={"age": 70})
    np.testing.assert_allclose([ours.value, ours.se], [theirs.value, theirs.se], rtol=1e-5)


@pytest.mark.slow
def test_100_000_subjects_in_days_with_raw_age():
    frame = simulated(100_000, seed=0)
    found = jm.fit(
        cohort.model(covariates=AGE), cohort.panel(frame.assign(time=frame["time"] * 365))
    )
    truth = np.append(np.log(np.array(list(cohort.RATES.values())) / 365), 0.03)
    truth[0] -= 0.03 * 60
    assert found.status == "converged"
    assert (np.abs(found.coef - truth) < 3.5 * found.se).all()


@pytest.mark.filterwarnings("ignore:The starts found")
@pytest.mark.parametrize("value", [-60.0, -12.0, 4.0, 12.0])
@pytest.mark.slow
@pytest.mark.optimised
def test_bad_starts_reach_the_same_maximum(fit, value):
    for labels in (cohort.TRANSITIONS, ["2->4"]):
        other = jm.fit(fit.model, cohort.panel(), start=dict.fromkeys(labels, value))
        np.testing.assert_allclose(other.coef, fit.coef, atol=1e-7)


def test_a_start_at_the_maximum_is_used(fit):
    assert jm.fit(fit.model, cohort.panel(), start=fit.coef).iterations == 0


@pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")
@pytest.mark.slow
@pytest.mark.optimised
def test_small_random_cohorts_reach_what_a_search_from_the_truth_reaches():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rates = {edge: rate * np.exp(rng.normal()) for edge, rate in cohort.RATES.items()}
        panel = cohort.panel(simulated(rng.integers(40, 200), seed, rates))
        model = cohort.model(covariates=AGE)
        found, lik = jm.fit(model, panel), jm.likelihood(model, panel)

        def loss(x, lik=lik):
            return -float(lik(np.array([x[0] - 6 * x[6], *x[1:6], x[6] / 10])))

        search = scipy.optimize.minimize(
            loss, [*np.log(list(rates.values())), 0.3], method="L-BFGS-B"
        )
        assert found.converged
        assert found.loglik > -search.fun - 1e-5


def test_a_stiff_model_is_recovered():
    rates = cohort.RATES | {"1->2": 30.0, "2->1": 60.0}
    frame = pd.concat(
        [simulated(1500, 1, rates, gap=0.01), simulated(500, 2, rates).eval("id = id + 5000")]
    )
    found = jm.fit(cohort.model(covariates=AGE), cohort.panel(frame))
    labels = cohort.TRANSITIONS[1:]
    assert found.converged
    assert (
        np.abs(found.coef[labels] - np.log([rates[k] for k in labels])) < 3.5 * found.se[labels]
    ).all()


TWO = jm.Markov(["a->b", "b->a"])


def pairs(counts):
    histories = [history for history, count in counts.items() for _ in range(count)]
    ids = np.repeat(np.arange(len(histories)), 2)
    return cohort.panel(
        {"id": ids, "time": [0, 1] * len(histories), "state": list("".join(histories))}
    )


def test_a_rate_that_runs_to_zero():
    with pytest.warns(jm.FitWarning, match="b->a runs to -infinity"):
        found = jm.fit(TWO, pairs({"aa": 30, "ab": 10, "bb": 20}))
    assert (found.status, found.converged) == ("boundary", True)
    assert found.loglik == pytest.approx(30 * np.log(0.75) + 10 * np.log(0.25), abs=1e-6)
    rate = -np.log(0.75)
    assert found.coef["a->b"] == pytest.approx(np.log(rate), abs=1e-6)
    assert found.se["a->b"] == pytest.approx((0.25 / 0.75 / 40) ** 0.5 / rate, rel=1e-4)
    assert list(found.summary()["note"]) == ["", "boundary"]
    assert np.isfinite(found.transition_matrix(1).value).all()


def test_rates_that_run_to_infinity():
    with pytest.warns(jm.FitWarning, match=r"a->b, b->a run to \+infinity"):
        found = jm.fit(TWO, pairs({"aa": 10, "ab": 30, "ba": 30, "bb": 10}))
    assert found.status == "boundary"
    assert found.loglik == pytest.approx(80 * np.log(0.5), abs=1e-6)


def test_a_curved_ridge_is_unidentified():
    with pytest.warns(jm.FitWarning, match="cannot identify a->b, b->a"):
        found = jm.fit(TWO, pairs({"aa": 30, "ab": 10}))
    assert (found.status, found.converged) == ("unidentified", True)
    assert found.se.isna().all()
    matrix = found.transition_matrix(1)
    assert matrix.value[0, 1] == pytest.approx(0.25)
    assert matrix.se[0, 1] == pytest.approx((0.25 * 0.75 / 40) ** 0.5, rel=1e-4)
    assert np.isnan(matrix.se[1]).all()


def test_collinear_covariates_leave_the_rest_as_it_was(fit):
    frame = cohort.frame().eval("months = 12 * age")
    with pytest.warns(jm.FitWarning, match="cannot identify 1->2:age, 1->2:months apart"):
        found = jm.fit(cohort.model(covariates={"1->2": "age + months"}), cohort.panel(frame))
    assert found.status == "unidentified"
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-8)
    np.testing.assert_allclose(found.se, [*fit.se[:6], np.nan, np.nan], rtol=1e-5)
    assert found.aic == pytest.approx(fit.aic)


def test_a_covariate_that_separates_is_a_boundary():
    frame = {"id": np.arange(20).repeat(2), "time": [0, 1] * 20, "state": [1, 1] * 10 + [1, 2] * 10}
    with pytest.warns(jm.FitWarning, match=r"1->2:id runs to \+infinity"):
        found = jm.fit(jm.Markov(["1->2"], covariates="id"), cohort.panel(frame))
    assert found.status == "boundary"
    assert found.loglik == pytest.approx(0, abs=1e-5)


def test_stopping_early_is_reported(fit):
    with pytest.warns(jm.FitWarning, match="stopped after 1 iteration"):
        found = jm.fit(fit.model, cohort.panel(), max_iterations=1)
    assert (found.status, found.converged) == ("stopped", False)
    assert found.se.isna().all()
    with pytest.raises(jm.InputError, match="stopped"):
        found.bootstrap(10)


def test_everything_fixed_gives_the_likelihood_there(fit):
    found = jm.fit(cohort.model(covariates=AGE, fixed=fit.coef), cohort.panel())
    assert (found.status, found.n_parameters) == ("converged", 0)
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert (found.transition_matrix(1).se == 0).all()


@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers(fit, optimiser):
    found = jm.fit(fit.model, cohort.panel(), method=optimiser)
    np.testing.assert_allclose([found.coef, found.se], [fit.coef, fit.se], rtol=1e-5)
    assert found.iterations > fit.iterations
    with pytest.warns(jm.FitWarning, match="stopped"):
        assert not jm.fit(fit.model, cohort.panel(), method=optimiser, max_iterations=2).converged


def test_a_second_fit_of_a_similar_size_compiles_nothing():
    model = jm.Markov([*cohort.TRANSITIONS, "3->2"], covariates=AGE, deaths=[4])
    rates = cohort.RATES | {"3->2": 0.2}

    def analyse(subjects):
        found = jm.fit(model, cohort.panel(simulated(subjects, subjects, rates)))
        return str(found), found.transition_matrix(subjects / 1000)

    with compilations() as first:
        analyse(2200)
    with compilations() as later:
        for subjects in (2300, 2500, 2700, 1800):  # across a power of two in every padded size
            analyse(subjects)
    assert first
    assert not later
