"""Prevalence and the Pearson test, against SciPy's exponential and direct counts."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.linalg import expm

import jaxmsm as jm
from tests.support import cohort, shared
from tests.support.simulator import follow

MODEL = cohort.model(covariates={"1->2": "x"})


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, cohort.panel())


def generator(fit, x):
    rates = np.zeros((4, 4))
    for name in cohort.TRANSITIONS:
        rates[int(name[0]) - 1, int(name[-1]) - 1] = np.exp(
            fit.coef[name] + x * fit.coef.get(f"{name}:x", 0)
        )
    return rates - np.diag(rates.sum(axis=1))


@shared.needed
@pytest.mark.parametrize("name", ["cav_basic", "cav_misclassification"])
def test_prevalence_is_msms(name):
    case = shared.CASES[name]
    wanted = case["derived"]["prevalence"]
    table = jm.fit(shared.model(case), shared.panel(case)).prevalence(wanted["times"])
    for column in ("observed", "expected"):
        found = table[column].to_numpy().reshape(-1, 4)
        np.testing.assert_allclose(found, np.array(wanted[column])[:, :4], rtol=1e-4, atol=1e-4)


def test_prevalence_follows_each_subjects_entry_and_covariates(fit):
    table, time = fit.prevalence([4.0], by="site", follow_up=10), 4.0
    for site, rows in cohort.frame().groupby("site"):
        chances, counts = [], np.zeros(4)
        for _, own in rows.sort_values("time").groupby("id"):
            past = own[own["time"] <= time]
            if past.empty or len(own) < 2:
                continue
            belief, carried = np.eye(4)[own["state"].iloc[0] - 1], own["x"].iloc[:-1].tolist()
            gaps = np.diff([*past["time"], time])
            for gap, x in zip(gaps, [*carried, carried[-1]], strict=False):
                belief = belief @ expm(gap * generator(fit, x))
            chances.append(belief)
            state = past["state"].iloc[-1]
            counts[state - 1] += state == 4 or own["time"].max() >= time
        np.testing.assert_array_equal(table.loc[site, "observed"], counts)
        expected = counts.sum() * np.mean(chances, axis=0)
        np.testing.assert_allclose(table.loc[site, "expected"], expected, rtol=1e-9)
    assert (table["lower"] < table["expected"]).all()
    assert not fit.prevalence([time], follow_up=3)["observed"].any()


def test_a_subject_enters_the_prevalence_with_their_first_definite_state():
    table = jm.fit(
        cohort.model(censored=cohort.CENSORED), cohort.panel(state="blurred")
    ).prevalence([0])
    np.testing.assert_allclose(table["expected"], table["observed"], atol=1e-9)


def test_the_figure_of_prevalence(fit):
    table, ax = fit.prevalence([1, 3]), jm.plot.prevalence(fit, [1, 3])
    shares = (table["observed"] / table["at_risk"]).xs("2", level="state")
    np.testing.assert_allclose(ax.lines[3].get_ydata(), shares)
    pyplot.close("all")


def test_the_pearson_table_by_hand(fit):
    test = fit.pearson_test(40, time_groups=1, gap_groups=1, risk_groups=1)
    frame = cohort.frame().sort_values(["id", "time"])
    later = frame.groupby("id")[["time", "state"]].shift(-1).add_prefix("next_")
    observed, expected = np.zeros((2, 3, 4))
    for row in frame.join(later).dropna(subset="next_time").itertuples():
        source, target = row.state - 1, int(row.next_state) - 1
        alive = expm((row.next_time - row.time) * generator(fit, row.x))[source, :3]
        observed[source, target] += 1
        expected[source] += [*alive / alive.sum() * (target < 3), -np.log(alive.sum())]
    table = test.table.groupby(["from", "to"]).sum().unstack(fill_value=0)
    np.testing.assert_array_equal(table["observed"], observed)
    np.testing.assert_allclose(table["expected"], expected, rtol=1e-9)
    by_hand = ((observed - expected) ** 2 / expected.clip(1)).sum()
    assert test.statistic == pytest.approx(by_hand)
    assert test.p_value == (1 + (test.simulated >= test.statistic).sum()) / 41
    again = fit.pearson_test(20, time_groups=1, gap_groups=1, risk_groups=1)
    np.testing.assert_array_equal(again.simulated, test.simulated[:20])


def two_states(rng, frailty):
    rates = np.array([[0, 0.4], [0.3, 0]]) * frailty[:, None, None]
    visits = np.cumsum(rng.choice([0.5, 1, 3], (len(frailty), 5)), axis=1)
    rows = follow(rates, rng.integers(2, size=len(frailty)), visits, rng)
    frame = pd.DataFrame(dict(zip(("id", "time", "state"), rows, strict=True)))
    return jm.fit(jm.Markov(["0->1", "1->0"]), cohort.panel(frame))


@pytest.mark.slow
def test_the_simulated_statistic_is_chi_square_and_a_wrong_model_is_found():
    rng = np.random.default_rng(0)
    test = two_states(rng, np.ones(1000)).pearson_test(400, time_groups=1)
    # Three gaps and two states make six binomials, less two parameters: mean 4, variance 8.
    assert test.simulated.mean() == pytest.approx(4, abs=3.5 * (8 / 400) ** 0.5)
    assert test.p_value > 0.01
    mixed = two_states(rng, rng.choice([0.1, 4], 1000)).pearson_test(99, time_groups=1)
    assert mixed.p_value == 0.01


def test_a_rehearsal_of_the_real_rows_has_the_fits_likelihood():
    inner = cohort.model(censored=cohort.CENSORED, cuts=[3], phases={1: 2})
    hidden = jm.Hidden(inner, jm.Misclassification(cohort.ERRORS, covariates="x"), initial=[1, 2])
    classes = {"all": cohort.TRANSITIONS, "no recovery": [*{*cohort.TRANSITIONS} - {"2->1"}]}
    bound = jm.Mixture(hidden, classes=classes).bind(cohort.panel(state="blurred"))
    position = bound.parameters.starts[1]
    parametric_bootstrap, _ = bound.parametric_bootstrap(position)
    found = parametric_bootstrap.objective(parametric_bootstrap.observed).by_subject(position)
    np.testing.assert_allclose(found, bound.objective.by_subject(position), rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.prevalence([-5]), "some subject has been seen"),
        (lambda f: f.prevalence(by="age"), "Cut it into 50 groups"),
        (lambda f: f.prevalence(follow_up="site"), "Subject 1, row 0: site"),
        (lambda f: f.prevalence(at={"x": 1}), "no option 'at'"),
        (lambda f: f.pearson_test(gap_groups=50), "20 or less"),
        (lambda f: jm.plot.prevalence(f, by="site"), "one group"),
        (
            lambda f: jm.fit(MODEL, cohort.panel(cluster="id")).pearson_test(),
            "no clusters or weights",
        ),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(fit)


HELD = jm.Markov(["1->2"], covariates="age", advancing={"age": 0})


def ageing(subjects=1500):
    """Yearly visits, with the rate held at the age of each."""
    rng, years = np.random.default_rng(0), np.arange(13)
    age = rng.uniform(70, 85, (subjects, 1)) + years
    dies = rng.random(age.shape) < -np.expm1(-np.exp(-3.5 + 0.11 * (age - 70)))
    dead = np.pad(dies.cumsum(axis=1)[:, :-1], ((0, 0), (1, 0))) > 0
    who, time = np.nonzero(dead.cumsum(axis=1) < 2)
    return pd.DataFrame(
        {"id": who, "time": time, "state": 1 + dead[who, time], "age": age[who, time]}
    )


@pytest.mark.parametrize("written", [lambda x: x, np.floor, lambda x: (x / 10).round(3)])
def test_the_dead_go_on_ageing_in_the_expected_prevalence(written):
    frame = ageing()
    entry = frame.groupby("id")["age"].first().to_numpy()
    panel = cohort.panel(frame.assign(age=written(frame["age"])))
    fit = jm.fit(HELD, panel)
    rates = np.exp(fit.coef["1->2"] + fit.coef["1->2:age"] * written(entry[:, None] + range(12)))
    alive = [np.exp(-rates[:, :years].sum(axis=1)).sum() for years in (5, 12)]
    np.testing.assert_allclose(fit.prevalence([5, 12])["expected"][::2], alive, rtol=1e-6)


def test_age_does_not_advance_where_the_fit_held_it_throughout():
    rng = np.random.default_rng(0)
    age = rng.uniform(70, 85, 500)
    life = np.minimum(rng.exponential(np.exp(3 - 0.1 * (age - 70))), 20)
    rows = {"id": np.tile(range(500), 2), "time": np.append(0 * life, life)}
    rows |= {"state": np.append(np.ones(500), 1 + (life < 20)), "age": np.append(age, age + life)}
    fit = jm.fit(HELD, cohort.panel(rows, obstype="exact"))
    alive = np.exp(-19 * np.exp(fit.coef["1->2"] + fit.coef["1->2:age"] * age)).sum()
    assert fit.prevalence([19])["expected"].iloc[0] == pytest.approx(alive)


def test_prevalence_says_when_a_covariates_path_is_unknown():
    frame = ageing(400).eval("old = 1 * (age > 80)")
    with pytest.warns(jm.DataWarning, match="later path of old cannot be known for"):
        jm.fit(jm.Markov(["1->2"], covariates="old"), cohort.panel(frame)).prevalence([12])
    fit = jm.fit(HELD.replace(covariates="bs(age, df=3)"), cohort.panel(frame))
    with pytest.warns(jm.DataWarning, match="past the values of age"):
        fit.prevalence([20])
