"""Predictions, against SciPy's exponential, differential equations and closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import expit

import jaxmsm as jm
from tests.support import cohort

AT = {"age": 70}


def matrix(coef, age=70.0, period=0):
    q = np.zeros((4, 4))
    for name in cohort.TRANSITIONS:
        effects = coef.get(f"{name}:age", 0) * age + coef.get(f"{name}:period2", 0) * period
        q[int(name[0]) - 1, int(name[3]) - 1] = np.exp(coef[name] + effects)
    return q - np.diag(q.sum(axis=1))


def solved(rates, start, end, first=(1, 0, 0, 0), discount=0.0):
    """The probabilities at the end, the time in each state, and the entries to each."""

    def change(t, y):
        q, weighted = rates(t), y[:4] * np.exp(-discount * (t - start))
        return np.concatenate([y[:4] @ q, weighted, weighted @ (q - np.diag(np.diag(q)))])

    found = solve_ivp(change, (start, end), np.pad(first, (0, 8)) * 1.0, rtol=1e-10, atol=1e-12)
    return found.y[:, -1].reshape(3, 4)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates={"1->2": "age"}, cuts=[3]), cohort.panel())


def in_periods(fit, age=lambda t: 70.0):
    coef = fit.coef
    return lambda t: matrix(coef, age(t), t >= 3)


def test_rates_and_stays(fit):
    q, rates = matrix(fit.coef, period=1), fit.rates(at=AT, time=3)
    np.testing.assert_allclose(rates.value, q)
    line, zero = fit.summary().loc["2->3"], fit.rates(at=AT)
    np.testing.assert_allclose(
        [zero.lower[1, 2], zero.upper[1, 2]], line[["lower", "upper"]].astype(float)
    )
    assert (rates.se[q == 0] == 0).all()
    stay = fit.sojourn(at=AT, time=3)
    np.testing.assert_allclose(stay.value, -1 / np.diag(q)[:3])
    np.testing.assert_allclose(stay.lower, -1 / np.diag(rates.lower)[:3])
    np.testing.assert_allclose(
        fit.next_state(at=AT, time=3).value[:3],
        (q * stay.value[[0, 1, 2, 2], None] + np.eye(4))[:3],
        atol=1e-14,
    )
    ratio, test = fit.rate_ratio("2->3", "2->1"), fit.wald_test({"2->3": 1, "2->1": -1})
    assert (np.log(ratio.value) * ratio.value / ratio.se) ** 2 == pytest.approx(test.statistic)


@pytest.mark.parametrize(("time", "discount"), [(8, 0.0), (8, 0.1), (np.inf, 0.1), (np.inf, 0.0)])
def test_time_and_entries(fit, time, discount):
    options = {"at": AT, "start": 1, "state": {1: 0.75, 2: 0.25}, "discount": discount}
    _, spent, entries = solved(in_periods(fit), 1, min(time, 400), (0.75, 0.25, 0, 0), discount)
    spent[3] = spent[3] if discount or time < np.inf else np.inf
    found = fit.time_in_states(time, **options)
    np.testing.assert_allclose(found.value, spent, rtol=1e-7)
    np.testing.assert_array_equal(np.isnan(found.se), np.isinf(spent))
    np.testing.assert_allclose(fit.expected_visits(time, **options).value, entries, rtol=1e-7)


def test_passage(fit):
    def stopped(t):
        return in_periods(fit)(t) * np.array([1, 1, 0, 1])[:, None]

    for time in (6, np.inf):
        expected = [solved(stopped, 0, min(time, 400), first)[0, 2] for first in np.eye(4)]
        found = fit.passage_probabilities(time, at=AT)
        np.testing.assert_allclose(found.value[:, 2], expected, rtol=1e-7)
        np.testing.assert_array_equal(np.diag(found.value), 1)
    expected = [solved(stopped, 0, 400, first)[1, :2].sum() for first in np.eye(4)]
    np.testing.assert_allclose(fit.first_passage_time([3, 4], at=AT).value, expected, rtol=1e-7)
    np.testing.assert_array_equal(
        fit.first_passage_time(3, at=AT).value, [np.inf, np.inf, 0, np.inf]
    )


def test_age_advances_and_populations_average(fit):
    times, people = [6, 1, 2.5], pd.DataFrame({"age": [50, 50, 80], "other": None})
    each = {
        age: np.array(
            [
                solved(in_periods(fit, lambda t, age=age: age + t - 1), 1, t + 1e-12)[0]
                for t in times
            ]
        )
        for age in (50, 80)
    }
    with pytest.warns(jm.FitWarning, match="the fit held"):
        found = fit.occupancy(times, start=1, population=people, advancing="age")
    np.testing.assert_allclose(found.value, (2 * each[50] + each[80]) / 3, atol=1e-6)
    assert "age = those of 3 rows" in repr(found)
    with pytest.raises(jm.InputError, match="never stop changing"):
        fit.time_in_states(advancing=["age"])


def test_contrasts_and_own_functions(fit):
    ratio = fit.rates(at={"age": 71}, versus={"age": 70}, contrast="ratio")
    own = fit.estimate(lambda coef: jnp.exp(coef["1->2:age"]), bounds=(0, None))
    expected = fit.summary().loc["1->2:age", ["estimate", "lower", "upper"]].astype(float)
    np.testing.assert_allclose([x[0, 1] for x in (ratio.value, ratio.lower, ratio.upper)], expected)
    np.testing.assert_allclose([own.value, own.lower, own.upper], expected)
    assert "at age = 71, versus age = 70" in repr(ratio)

    def difference(coef):
        return (expm(2 * matrix(coef, 80)) - expm(2 * matrix(coef, 60)))[0, 1]

    steps = 1e-6 * pd.DataFrame(np.eye(len(fit.coef)), columns=fit.coef.index)
    slopes = (
        np.array([difference(fit.coef + d) - difference(fit.coef - d) for _, d in steps.iterrows()])
        / 2e-6
    )
    found = fit.transition_matrix(2, at={"age": 80}, versus={"age": 60})
    assert found.value[0, 1] == pytest.approx(difference(fit.coef))
    assert found.se[0, 1] == pytest.approx(np.sqrt(slopes @ fit.cov @ slopes), rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_normal_and_bootstrap_intervals(fit):
    delta, drawn = (fit.rates(interval=kind) for kind in ("delta", "normal"))
    # A 2.5% quantile of 1,000 draws has an error of 0.085 SD.
    assert np.log(drawn.lower[1, 2] / delta.lower[1, 2]) == pytest.approx(
        0, abs=0.3 * fit.se["2->3"]
    )
    runs = fit.bootstrap(41, seed=2)
    for found in (fit.rates(interval=runs), fit.rates(interval="bootstrap", draws=41, seed=2)):
        assert found.upper[1, 2] == pytest.approx(np.exp(runs.summary().loc["2->3", "upper"]))


@pytest.mark.slow
def test_a_mixture_with_phases():
    values = {"0.1->0.2": 0.0, "0.1->1": -1.0, "0.2->1": 0.5, "1->0.1": -0.5, "class[mover]": 1.0}
    inner = jm.Markov(["0->1", "1->0"], phases={0: 2})
    model = jm.Mixture(inner, classes={"stayer": [], "mover": ["0->1", "1->0"]}, fixed=values)
    rows = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 2], "s": [0, 1, 0, 0]}
    fit = jm.fit(model, jm.Panel(rows, subject="id", time="t", state="s"))
    (on, early, late, back), share = np.exp(list(values.values())[:4]), expit(1.0)
    healthy = (1 + on / late) / (on + early)
    np.testing.assert_allclose(fit.sojourn(at={"class": "mover"}).value, [healthy, 1 / back])
    assert np.isinf(fit.sojourn(at={"class": "stayer"}).value).all()
    assert fit.steady_state().value[1] == pytest.approx(share / (1 + back * healthy))
    assert fit.passage_probabilities().value[0, 1] == pytest.approx(share)
    assert np.isinf(fit.first_passage_time(1).value[0])
    assert np.isinf(fit.expected_visits().value).all()
    with pytest.raises(jm.InputError, match="Name one"):
        fit.rates()

    step = expm(np.array([[-on - early, on, early], [0, -late, late], [back, 0, -back]]))
    seen = (step @ step)[0] * [share, share, 0]
    assert fit.forecast(2, [3]).value[0, 1] == pytest.approx(
        seen @ step[:, 2] / (seen.sum() + 1 - share)
    )


@pytest.mark.slow
def test_a_forecast_for_a_new_subject_keeps_the_fitted_spline():
    inner = cohort.model(covariates={"1->2": "bs(age, df=4)"})
    model = jm.Hidden(
        inner,
        jm.Misclassification({"1->2": 0.1, "2->1": 0.2, "2->3": 0.1, "3->2": 0.1}),
        initial={1: 0.7, 2: 0.3},
    )
    fit = jm.fit(model, cohort.panel(state="misread"), starts=1)
    rows = pd.DataFrame({"time": [0, 1.5], "misread": [1, 2], "age": 55.0})
    q, errors = fit.rates(at={"age": 55}).value, fit.error_matrix().value
    belief = (np.array([0.7, 0.3, 0, 0]) * errors[:, 0]) @ expm(1.5 * q) * errors[:, 1]
    found = fit.forecast(rows, [1.5, 4])
    np.testing.assert_allclose(
        found.value, [belief / belief.sum(), belief @ expm(2.5 * q) / belief.sum()], atol=1e-10
    )
    own = cohort.frame().query("id == 2")
    for name in ("value", "se"):
        np.testing.assert_allclose(
            *(getattr(fit.forecast(who, [20, 30]), name) for who in (2, own)), atol=1e-9
        )


@pytest.mark.slow
def test_rates_that_change_with_time():
    def weibull(params, x, t):
        return [jnp.exp(params["shape"] + params["rate"]) * t ** jnp.expm1(params["shape"])]

    frame = cohort.frame().assign(state=lambda f: 1 * (f["state"] == 4))
    fit = jm.fit(
        jm.Custom(["0->1"], weibull, {"rate": -2.0, "shape": 0.0}, deaths=[1]), cohort.panel(frame)
    )
    rate, shape = np.exp(fit.coef[["rate", "shape"]])
    times = np.array([0, 0.3, 4])
    np.testing.assert_allclose(
        fit.occupancy(times).value[:, 0], np.exp(-rate * times**shape), rtol=1e-5
    )
    assert fit.rates(time=2).value[0, 1] == pytest.approx(rate * shape * 2 ** (shape - 1))


def test_a_forecast_reads_dates_as_the_panel_did():
    seen = {"id": [1, 1, 2, 2], "seen": ["25/01/2020", "04/02/2020"] * 2, "state": [1, 2, 1, 1]}
    panel = jm.Panel(seen, subject="id", time="seen", state="state", unit="days")
    fit = jm.fit(jm.Markov(["1->2"]), panel)  # half stay for 10 days
    for dates, stayed in ((["01/03/2021"], 0.25), (["01/03/2021", "11/03/2021"], 0.5)):
        found = fit.forecast({"seen": dates, "state": 1}, [20])
        assert found.value[0, 0] == pytest.approx(stayed)
    assert fit.prevalence([0], by="state").index.names == ["by_state", "time", "state"]


def test_a_forecast_from_one_visit(fit):
    found = fit.forecast({"time": [1], "state": [2], "age": [70]}, [6])
    np.testing.assert_allclose(
        found.value[0], solved(in_periods(fit), 1, 6, (0, 1, 0, 0))[0], rtol=1e-7
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.rates(at={"aeg": 1}), "no covariate"),
        (lambda f: f.rates(at={"age": [1, 2]}), "population="),
        (lambda f: f.rates(levle=0.9), "Did you mean 'level'"),
        (lambda f: f.rates(contrast="ratio"), "versus="),
        (lambda f: f.rates(seed=1), "draws and seed"),
        (lambda f: f.rates(population={"years": [1]}), "columns among"),
        (lambda f: f.rates(population={"age": [1, None]}), "missing in row 1"),
        (lambda f: f.occupancy([1], state=9), "state names 9"),
        (lambda f: f.time_in_states(5, discount=-1), "discount"),
        (lambda f: f.forecast(1000, [9]), "no rows of subject 1000"),
        (lambda f: f.forecast(2, [0]), "last visit is at time"),
        (lambda f: f.forecast(2, ["2025-01-01"]), "from the subject's time 0"),
        (lambda f: f.prevalence([1], by=["age", "id"]), "one column"),
        (lambda f: f.forecast({"time": [0, 1], "state": [3, 1], "age": 60}, [9]), r"\(new\).*3->1"),
        (lambda f: f.estimate(lambda coef: coef["9->9"]), "pure JAX function"),
        (lambda f: f.estimate(lambda coef: coef["1->2"], bounds=(0, 1)), "not within"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(fit)


@pytest.mark.parametrize(
    ("end", "after", "discount"), [(8, 2, 0.0), (8, 5, 0.03), (np.inf, 6, 0.1)]
)
def test_totals_after_a_time(fit, end, after, discount):
    options = {"start": 1, "after": after, "discount": discount, "at": AT}
    whole, early = (
        solved(in_periods(fit), 1, min(t, 300), discount=discount) for t in (end, after)
    )
    np.testing.assert_allclose(fit.time_in_states(end, **options).value, (whole - early)[1], 1e-6)
    np.testing.assert_allclose(fit.expected_visits(end, **options).value, (whole - early)[2], 1e-6)
    for wrong in (0.5, 9):
        with pytest.raises(jm.InputError, match="must lie between start=1 and time=8"):
            fit.time_in_states(8, start=1, after=wrong)


@pytest.mark.parametrize(
    "ages",
    [
        [50, np.nan, 70, np.nan],
        pd.array([50, None, 70, None]),
        ["50", "", "70", " "],
        pd.Categorical(["50", None, "70", ""]),
    ],
)
def test_a_blank_in_a_population_is_refused_by_its_row(fit, ages):
    people = pd.DataFrame({"age": ages, "w": [1, 0, 1, 0], "unused": None}, index=list("abcd"))
    with pytest.raises(jm.InputError, match=r"age is missing in row b and 1 other\. Fill.*at="):
        fit.rates(population=people)
    expected = (matrix(fit.coef, 50) + matrix(fit.coef, 70)) / 2
    np.testing.assert_allclose(fit.rates(population=people, weights="w").value, expected)
    np.testing.assert_allclose(fit.rates(population=people, at=AT).value, matrix(fit.coef))


def test_a_table_names_covariates_in_any_letter_case():
    frame = cohort.frame().rename(columns={"age": "Age"})
    fit = jm.fit(cohort.model(covariates={"1->2": "age", "2->3": "x"}), cohort.panel(frame))
    people, expected = {"Age": [80], "x": [0]}, matrix(fit.coef, 80)
    np.testing.assert_allclose(fit.rates(population=people).value, expected)
    np.testing.assert_allclose(fit.rates(path=people | {"time": [0]}).value, expected)
    visit = {"time": [1], "state": [1], "Age": [50], "x": [1]}
    found = fit.forecast(visit, [6], path=people | {"time": [0]})
    np.testing.assert_allclose(found.value[0], expm(5 * expected)[0])


def test_a_population_has_the_fits_weights(tmp_path):
    fit = jm.fit(cohort.model(covariates={"1->2": "age"}), cohort.panel(weights="weight"))
    people = pd.DataFrame(
        {"age": [50, 70, 70, None], "Weight": [6, 1, 1, 0], "other": [1, 3, 0, 0]}
    )
    young, old = (expm(5 * matrix(fit.coef, age))[0] for age in (50, 70))
    fit.save(tmp_path / "fit.json")
    for one in (fit, jm.load(tmp_path / "fit.json")):
        found = one.occupancy([5], population=people)
        np.testing.assert_allclose(found.value[0], 0.75 * young + 0.25 * old)
        assert found.at == {"age": "those of 3 rows weighted by Weight"}
    for weights, share in (("other", 0.25), (False, 1 / 3)):
        found = fit.occupancy([5], population=people.dropna(), weights=weights)
        np.testing.assert_allclose(found.value[0], share * young + (1 - share) * old)
    for options, message in (
        ({"weights": "other"}, "Give that table too"),
        ({"population": people, "weights": "w"}, "no column 'w'"),
        ({"population": people.assign(Weight=[1, -1, 1, 0])}, "Weight is -1 in row 1"),
    ):
        with pytest.raises(jm.InputError, match=message):
            fit.occupancy([5], **options)


def test_bands_in_a_far_tail():
    """Survival at one rate is monotone in it, so the rate's limits give the exact ones."""
    life = np.random.default_rng(0).exponential(1, 30)
    rows = {
        "id": np.tile(range(30), 2),
        "time": np.append(0 * life, life),
        "state": np.repeat([1, 2], 30),
    }
    fit, times = (
        jm.fit(jm.Markov(["1->2"], deaths=[2]), cohort.panel(rows)),
        np.array([0.5, 8, 20, 40]),
    )
    found, rate = fit.occupancy(times), fit.summary().iloc[0]
    exact = np.outer([rate["upper"], rate["lower"]], times)
    # A percentile of 1,000 draws has an error of 0.085 SD, which is 1.6% of the rate.
    np.testing.assert_allclose(-np.log([found.lower[:, 0], found.upper[:, 0]]), exact, rtol=0.05)
    np.testing.assert_allclose(1 - found.lower[:3, 1], found.upper[:3, 0], rtol=1e-6)
    assert found.lower[3, 1] < 1
    np.testing.assert_allclose(fit.rates().upper[0, 1], rate["upper"], rtol=1e-12)


def test_beyond_the_range_of_a_spline():
    frame = cohort.frame().rename(columns={"age": "donor age"})
    model = cohort.model(covariates={"1->2": "bs(`donor age`, df=3)"})
    low, high = frame["donor age"].min(), frame["donor age"].max()
    message = f"for `donor age` from {low:g} to {high:g}, and `donor age` reaches 100 .* fit again"
    with pytest.raises(jm.InputError, match=message):
        jm.fit(model, cohort.panel(frame)).rates(at={"donor age": 100})
    clipped = {"1->2": "bs(`donor age`, df=3, extrapolation='clip')"}
    fit = jm.fit(model.replace(covariates=clipped), cohort.panel(frame))
    np.testing.assert_allclose(*(fit.rates(at={"donor age": x}).value for x in (100, high)))


@pytest.mark.parametrize("coding", ["contr.treatment('west')", "levels=['west', 'east', 'north']"])
def test_a_factor_that_is_left_out_takes_the_reference_level_of_its_contrasts(coding, tmp_path):
    fit = jm.fit(cohort.model(covariates={"1->2": f"C(site, {coding})"}), cohort.panel())
    fit.save(tmp_path / "fit.json")
    for rates in (fit.rates(), jm.load(tmp_path / "fit.json").rates()):
        assert rates.at == {"site": "west"}
        assert rates.value[0, 1] == pytest.approx(np.exp(fit.coef["1->2"]))
