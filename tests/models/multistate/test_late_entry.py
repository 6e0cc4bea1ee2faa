"""Subjects who enter late, against the forward equations and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import expit

import jaxmsm as jm
from tests.support import ageing
from tests.support.ageing import MODEL, TRUTH, gompertz, panel

FRAME = ageing.cohort(gompertz(TRUTH), 400, seed=2)
ENTRY = FRAME.groupby("id").first()
WRONG = (np.random.default_rng(0).uniform(size=len(FRAME)) < 0.05) & (FRAME["state"] < 3)
MISREAD = FRAME.assign(state=np.where(WRONG, 3 - FRAME["state"], FRAME["state"]))
ERRORS = np.array([[0.95, 0.05, 0], [0.05, 0.95, 0], [0, 0, 1]])
HIDDEN = jm.Hidden(MODEL, jm.Misclassification({"1->2": 0.05, "2->1": 0.05}))


def among_the_living(coef, age, x):
    first = np.eye(3)[[0] * len(age)]
    living = ageing.moved(gompertz(coef), first, np.full(len(age), 50.0), age, x)[0] * [1, 1, 0]
    return living / living.sum(axis=1, keepdims=True)


def assert_life_from_prevalence(fit, prevalence, tmp_path):
    fit.save(tmp_path / "fit.json")
    expected = ageing.life_expectancy(gompertz(fit.coef), prevalence, 75, 1)
    for one in (fit, jm.load(tmp_path / "fit.json")):
        found = one.life_expectancy(75, state="prevalence", at={"x": 1})
        np.testing.assert_allclose(found.value[0], expected, atol=1e-4)


@pytest.mark.parametrize("hidden", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_from_an_initial_time(hidden, tmp_path):
    model, frame, errors = (HIDDEN, MISREAD, ERRORS) if hidden else (MODEL, FRAME, None)
    frame = frame[(frame["id"] % 7 > 0) | ~frame["id"].duplicated()]  # some have one row only
    fit = jm.fit(model.replace(initial_time=50), panel(frame), starts=1)
    first = among_the_living(fit.coef, ENTRY["age"].to_numpy(), ENTRY["x"].to_numpy())
    expected = np.log(ageing.forward(gompertz(fit.coef), frame, first, errors)).sum()
    assert (fit.status, fit.n_subjects, fit.n_rows) == ("converged", len(ENTRY), len(frame))
    assert fit.loglik == pytest.approx(expected, abs=0.01)
    assert_life_from_prevalence(fit, among_the_living(fit.coef, np.array([75.0]), 1), tmp_path)


@pytest.mark.slow
def test_the_checks_of_a_fit_know_that_all_entered_alive():
    fit = jm.fit(MODEL.replace(initial_time=50), panel(FRAME))
    age, x = ENTRY.query("age <= 80")[["age", "x"]].to_numpy().T
    each, _ = ageing.moved(gompertz(fit.coef), among_the_living(fit.coef, age, x), age, 80, x)
    table = fit.prevalence([80])
    np.testing.assert_allclose(table["expected"] / table["at_risk"], each.mean(axis=0), atol=2e-5)
    plain = jm.fit(MODEL, panel(FRAME))
    np.testing.assert_array_equal(table["observed"], plain.prevalence([80])["observed"])
    test = fit.pearson_test(12)
    assert test.table["observed"].sum() == len(FRAME) - len(ENTRY)
    assert abs(test.statistic - np.mean(test.simulated)) < 3 * np.std(test.simulated)


def test_initial_probabilities_with_covariates(tmp_path):
    def first(coef, age, x):
        ill = expit(coef["initial[2]"] + coef["initial[2]:age"] * age + coef["initial[2]:x"] * x)
        return np.column_stack([1 - ill, ill, 0 * ill])

    model = HIDDEN.replace(initial=[1, 2], initial_covariates="age + x")
    fit = jm.fit(model, panel(MISREAD), starts=1)
    each = first(fit.coef, ENTRY["age"], ENTRY["x"])
    expected = np.log(ageing.forward(gompertz(fit.coef), MISREAD, each, ERRORS)).sum()
    assert fit.loglik == pytest.approx(expected, abs=0.01)
    assert_life_from_prevalence(fit, first(fit.coef, 75, 1), tmp_path)


@pytest.mark.slow
def test_a_study_draws_its_first_states_by_their_covariates():
    inner = jm.Markov(ageing.TRANSITIONS, deaths=[3])
    study = jm.Study(
        HIDDEN.replace(model=inner, initial=[1, 2], initial_covariates="x"),
        truth=ageing.AT_70 | {"initial[2]": -1.0, "initial[2]:x": 2.0},
        protocol=jm.Protocol(visits=2, end=4),
        population={"x": jm.Bernoulli(0.5)},
    )
    first = study.simulate(8000).frame.query("time == 0")
    shares = (first["state"] == 2).groupby(first["x"]).mean()
    np.testing.assert_allclose(shares, expit([-1, 1]), atol=3.5 * 0.007)
    # First states are known, so the variance is that of a log odds ratio.
    assert study.variance("initial[2]:x") == pytest.approx(4 / (expit(1) * expit(-1)))


def survival_panel(entry, end, died):
    count = len(entry)
    rows = {"id": np.tile(range(count), 2), "age": np.append(entry, end)}
    return panel(rows | {"state": np.append([0] * count, 1 * died)})


def test_a_mixture_loses_its_frail_before_entry():
    rng = np.random.default_rng(0)
    life = rng.exponential(np.where(rng.uniform(size=3000) < 0.6, 1.0, 8.0))
    entry = rng.uniform(0, 2, 3000)
    entry, life = entry[life > entry], life[life > entry]
    end, died = np.minimum(life, entry + 15), life < entry + 15
    classes = {"a": ["0->1"], "b": ["0->1"]}
    model = jm.Mixture(
        jm.Markov(["0->1"], deaths=[1]), classes=classes, separate=["0->1"], initial_time=0
    )
    fit = jm.fit(model, survival_panel(entry, end, died))

    def joint(coef, time, event):
        rates = np.exp(coef[["0->1[a]", "0->1[b]"]].to_numpy())[:, None]
        return (
            expit(np.array([[-1], [1]]) * coef["class[b]"]) * rates**event * np.exp(-rates * time)
        )

    def loglik(coef):
        return np.log(joint(coef, end, died).sum(axis=0) / joint(coef, entry, 0).sum(axis=0)).sum()

    assert fit.loglik == pytest.approx(loglik(fit.coef), abs=1e-8)
    for step in 0.01 * np.linalg.cholesky(fit.cov).T:
        second = loglik(fit.coef + step) + loglik(fit.coef - step) - 2 * fit.loglik
        assert second == pytest.approx(-1e-4, rel=1e-3)
    frail = np.sign(fit.coef["0->1[b]"] - fit.coef["0->1[a]"]) * fit.coef["class[b]"]
    assert abs(frail - np.log(1.5)) < 3 * fit.se["class[b]"]
    shares = joint(fit.coef, end, died)
    np.testing.assert_allclose(fit.classes(), (shares / shares.sum(axis=0)).T, atol=1e-10)
    alive, rates = joint(fit.coef, 3, 0)[:, 0], np.exp(fit.coef[["0->1[a]", "0->1[b]"]])
    for state in ("prevalence", 0):
        found = fit.life_expectancy(3, state=state)[3, "total"]
        assert found.value == pytest.approx((alive / rates).sum() / alive.sum())
    with pytest.warns(jm.FitWarning, match="weighs the classes as at initial_time=0"):
        fit.survival([5], start=3)
    with pytest.raises(jm.InputError, match="membership would take age"):
        model.replace(membership="age").bind(survival_panel(entry, end, died))


def test_classes_at_each_age_asked_about():
    values = {"0->1[a]": 0.0, "0->1[b]": -2.0, "class[b]": -3.0, "class[b]:age": 1.0}
    inner, classes = jm.Markov(["0->1"], deaths=[1]), {"a": ["0->1"], "b": ["0->1"]}
    model = jm.Mixture(inner, classes=classes, separate=["0->1"], membership="age", fixed=values)
    fit = jm.fit(model, survival_panel(np.arange(6.0), np.arange(6.0) + 1, np.arange(6) % 2))
    for state in (0, "prevalence"):
        found = fit.life_expectancy([4, 1], state=state)["total"]
        np.testing.assert_allclose(found.value, 1 + np.expm1(2) * expit([1, -2]))


def test_phases_have_moved_on_by_entry():
    values = {"0.1->0.2": -0.5, "0.1->1": -2.0, "0.2->1": 0.0}
    model = jm.Markov(["0->1"], deaths=[1], phases={0: 2}, fixed=values, initial_time=1)
    entry, end, died = np.array([1, 2, 3.5]), np.array([2, 4, 4.0]), np.array([1, 0, 1])
    fit, (on, early, late) = (
        jm.fit(model, survival_panel(entry, end, died)),
        np.exp([*values.values()]),
    )
    alive = np.array(
        [expm((t - 1) * np.array([[-on - early, on], [0, -late]]))[0] for t in (*entry, *end)]
    )
    last = np.where(died, alive[3:] @ [early, late], alive[3:].sum(axis=1))
    assert fit.loglik == pytest.approx(np.log(last / alive[:3].sum(axis=1)).sum())
    assert list(fit.decode()["age"]) == [1, 2, 2, 4, 3.5, 4]


DEAD = pd.concat([FRAME, pd.DataFrame([{"id": -1, "age": 70, "state": 3, "x": 0}])])


def test_an_absorbing_state_that_keeps_nobody_out_is_named():
    with pytest.warns(jm.DataWarning, match="keep nobody out.*Subject -1"):
        MODEL.replace(deaths=None, initial_time=50).bind(panel(DEAD))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.replace(initial_time=70).bind(panel(FRAME)), "before initial_time=70"),
        (lambda: MODEL.replace(initial_time=50).bind(panel(DEAD)), "Subject -1.*died before entry"),
        (lambda: HIDDEN.replace(initial_covariates="x"), r"such as initial=\[1, 2\]"),
        (lambda: HIDDEN.replace(initial=[1, 2], initial_covariates={1: "x"}), "after the first"),
        (
            lambda: HIDDEN.replace(initial=[1, 2], initial_covariates="age", initial_time=50).bind(
                panel(MISREAD)
            ),
            "Leave out one of the two",
        ),
        (
            lambda: HIDDEN.replace(model=MODEL.replace(initial_time=0), initial_time=50),
            "0 in the inner model",
        ),
        (
            lambda: jm.fit(HIDDEN.replace(initial_time=50), panel(MISREAD), method="em"),
            "initial_time",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_a_screen_is_given_the_age_at_entry():
    """Those who enter later have survived longer, so a marker of survival is commoner in them."""
    markers = ((ENTRY[["age"]] - 60) / 12.5).add_prefix("by ")
    plain = jm.Markov(["1->2", "1->3", "2->1", "2->3"], deaths=[3])
    early, late = (
        jm.screen(jm.fit(model, panel(FRAME)), markers, on="1->2", adjust_for=[]).iloc[0]
        for model in (plain, plain.replace(initial_time=50))
    )
    assert early["p_value"] < 0.01
    assert late["note"] == "the covariates explain the marker"
