"""Life expectancy, and arithmetic on estimates."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit

import jaxmsm as jm
from tests.support import ageing, cohort
from tests.support.ageing import MODEL, TRUTH, gompertz, life_expectancy, panel

FRAME = ageing.cohort(gompertz(TRUTH), 400, seed=0)
WELL, AT = np.array([1.0, 0, 0]), {"x": 1}


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, panel(FRAME))


def standard_error(function, fit):
    steps = 0.01 * np.linalg.cholesky(fit.cov).T
    return np.linalg.norm([function(fit.coef + s) - function(fit.coef - s) for s in steps]) / 0.02


def test_by_state_and_age(fit):
    rates, found = gompertz(fit.coef), fit.life_expectancy([75, 65], at=AT)
    assert found.axes == {"time": (75, 65), "state": ("1", "2", "total")}
    expected = [life_expectancy(rates, WELL, age, 1) for age in (75, 65)]
    np.testing.assert_allclose(found.value, expected, atol=1e-4)
    found = fit.life_expectancy(65, state={1: 0.25, 2: 0.75}, until=80, at=AT)
    np.testing.assert_allclose(
        found.value[0], life_expectancy(rates, [0.25, 0.75, 0], 65, 1, 80), atol=1e-4
    )
    onset = fit.life_expectancy(65, dead=[2, 3], at=AT)
    expected = life_expectancy(lambda *x: rates(*x) * np.array([[1], [1], [0], [1]]), WELL, 65, 1)
    np.testing.assert_allclose(onset.value, [[expected[0]] * 2], atol=1e-4)


def test_a_table_by_a_covariate_and_age(fit):
    def years(coef, x):
        return ageing.moved(gompertz(coef), WELL[None], np.array([65.0]), 110, x, 150)[1][0, 0]

    found = fit.life_expectancy([65, 75], until=110, by={"x": np.array([1, 0])})
    assert found.axes == {"x": (1, 0), "time": (65, 75), "state": ("1", "2", "total")}
    assert found.at == {}
    table = found.to_frame()
    for x in (0, 1):
        for age in (65, 75):
            expected = life_expectancy(gompertz(fit.coef), WELL, age, x, 110)
            np.testing.assert_allclose(table.loc[(x, age, slice(None)), "value"], expected, 1e-4)
    gap = found[1, 65, "1"] - found[0, 65, "1"]
    expected = standard_error(lambda coef: years(coef, 1) - years(coef, 0), fit)
    assert gap.se == pytest.approx(expected, rel=1e-3)
    against = fit.life_expectancy(65, until=110, by={"x": [0, 1]}, versus={"x": 0})[:, 65, "1"]
    np.testing.assert_allclose([against.value, against.se], [[0, gap.value], [0, gap.se]], 1e-3)
    assert against.versus == {"age": 65, "x": 0}
    assert (found["1"] / found["total"]).upper.max() < 1
    with pytest.raises(jm.InputError, match=r"For the x write \[1, :\], .* state \[:, :, 1\]"):
        found[1]


@pytest.mark.parametrize(
    "interval", ["delta", "normal", pytest.param("bootstrap", marks=pytest.mark.slow), "replicates"]
)
def test_a_table_has_the_intervals_of_its_entries(fit, interval):
    options = {"state": "prevalence", "until": 110, "interval": interval}
    if interval == "replicates":
        options["interval"] = fit.bootstrap(8)
    elif interval != "delta":
        options["draws"] = 8
    each = {x: fit.life_expectancy([70, 80], at={"x": x}, **options).to_frame() for x in (0, 1)}
    found = fit.life_expectancy([70, 80], by={"x": [0, 1]}, **options)
    pd.testing.assert_frame_equal(found.to_frame(), pd.concat(each, names=["x"]))


def test_a_table_of_hidden_states_from_a_saved_fit(tmp_path):
    model = cohort.MISREAD.replace(model=cohort.model(covariates={"1->2": "age + site"}))
    jm.fit(model, cohort.panel(state="misread"), starts=1).save(tmp_path / "fit.json")
    fit = jm.load(tmp_path / "fit.json")
    found = fit.life_expectancy(by={"site": ["west", "east"], "age": [60, 70.5]})
    for site, age in itertools.product(found.axes["site"], found.axes["age"]):
        rates, effects = np.zeros((4, 4)), {"1->2": fit.coef.get(f"1->2:site[{site}]", 0)}
        effects["1->2"] += fit.coef["1->2:age"] * age
        for name in cohort.TRANSITIONS:
            rates[int(name[0]) - 1, int(name[3]) - 1] = np.exp(
                fit.coef[name] + effects.get(name, 0)
            )
        years = np.linalg.inv((np.diag(rates.sum(axis=1)) - rates)[:3, :3])[0]
        np.testing.assert_allclose(found[site, age].value, [[*years, years.sum()]])


def test_over_a_population(fit):
    people = pd.DataFrame({"x": np.linspace(-1, 2, 70), "age": 20})
    times = ageing.moved(
        gompertz(fit.coef),
        np.tile(WELL, (70, 1)),
        np.full(70, 65.0),
        115,
        people["x"].to_numpy(),
        1500,
    )[1]
    found = fit.life_expectancy(65, population=people)
    np.testing.assert_allclose(found.value[0, :2], times[:, :2].mean(axis=0), atol=1e-4)


def test_at_constant_rates_with_a_discount():
    fit = jm.fit(jm.Markov(ageing.TRANSITIONS, deaths=[3]), panel(FRAME))
    for discount in (0.0, 0.03):
        expected = np.linalg.inv(discount * np.eye(2) - fit.rates().value[:2, :2])[0]
        found = fit.life_expectancy([60, 70], discount=discount)
        np.testing.assert_allclose(found.value, [[*expected, expected.sum()]] * 2)


def test_from_the_prevalence_at_entry(fit):
    """Its error is that of a logistic regression of the first rows, added to the fit's."""
    entry = FRAME.groupby("id").first()
    design = np.column_stack([np.ones(len(entry)), entry["age"] - 75, entry["x"] - 1])
    ill = entry["state"].to_numpy() - 1
    best = minimize(
        lambda b: (np.logaddexp(0, design @ b) - ill * (design @ b)).sum(), np.zeros(3)
    ).x
    shares, share = expit(design @ best), expit(best[0])
    variance = np.linalg.inv(design.T * shares * (1 - shares) @ design)[0, 0]
    well, unwell = (fit.life_expectancy(75, state=state, at=AT)[75, "1"] for state in (1, 2))
    mixed = (1 - share) * well + share * unwell
    extra = (share * (1 - share) * (well.value - unwell.value)) ** 2 * variance
    found = fit.life_expectancy([75, 95], state="prevalence", at=AT)
    assert found[75, "1"].value == pytest.approx(mixed.value, rel=1e-3)
    assert found[75, "1"].se == pytest.approx(np.sqrt(mixed.se**2 + extra), rel=2e-3)
    last, rates = entry["age"].quantile(0.975, "nearest"), gompertz(fit.coef)
    then = expit(best[0] + best[1] * (last - 75))
    later = ageing.moved(rates, np.array([[1 - then, then, 0]]), np.array([last]), 95, 1)[0]
    expected = life_expectancy(rates, later * [1, 1, 0] / later[0, :2].sum(), 95, 1)
    np.testing.assert_allclose(found[95].value, expected, atol=1e-3)


def test_one_late_entrant_does_not_set_the_prevalence():
    frame = FRAME.assign(t=FRAME["age"] - FRAME.groupby("id")["age"].transform("first"))
    late = pd.DataFrame({"id": -1, "t": [4, 5], "age": [74, 75], "state": 2, "x": 0})
    fits = (jm.fit(MODEL, panel(x, time="t")) for x in (frame, pd.concat([frame, late])))
    found = [x.life_expectancy([0, 1, 4], state="prevalence", at={"age": 70, "x": 1}) for x in fits]
    np.testing.assert_allclose(found[0].value, found[1].value, rtol=0.02)
    with pytest.raises(jm.InputError, match="both a time and a state"):
        found[0][1]


def test_a_label_that_is_both_a_level_and_a_state_is_refused():
    rows = FRAME.assign(grade=FRAME["x"].map({0: "1", 1: "2"}).astype("category"))
    graded = jm.fit(MODEL.replace(covariates={"1->2": "age + grade"}), panel(rows))
    spent = graded.time_in_states(75, start=65, by={"grade": ["1", "2"]})
    for key in ("2", 2, ["1", "2"]):
        with pytest.raises(jm.InputError, match="both a grade and a state"):
            spent[key]
    np.testing.assert_array_equal(spent["2", :].value, spent.value[1])
    np.testing.assert_array_equal(spent[:, "2"].value, spent.value[:, 1])
    np.testing.assert_array_equal(spent["3"].value, spent.value[:, 2])


def test_estimates_combine(fit):
    def years(coef, x):
        return ageing.moved(gompertz(coef), WELL[None], np.array([65.0]), 110, x, 150)[1][0, :2]

    men, women = (fit.life_expectancy(65, until=110, at={"x": x}) for x in (1, 0))
    share, gap = (men["1"] / men["total"])[65], (women - men)[65, "total"]
    for found, function in (
        (share, lambda coef: years(coef, 1)[0] / years(coef, 1).sum()),
        (gap, lambda coef: years(coef, 0).sum() - years(coef, 1).sum()),
    ):
        assert found.value == pytest.approx(function(fit.coef), abs=1e-4)
        assert found.se == pytest.approx(standard_error(function, fit), rel=1e-3)
    half = 1.959964 * share.se / (share.value * (1 - share.value))
    np.testing.assert_allclose(
        [share.lower, share.upper], expit(logit(share.value) + np.array([-half, half]))
    )
    assert (gap.at, gap.upper - gap.value) == ({"age": 65}, pytest.approx(1.959964 * gap.se))
    np.testing.assert_allclose((100 * share).upper, 100 * share.upper)
    np.testing.assert_allclose((np.float64(1) - share).lower, 1 - share.upper)
    np.testing.assert_allclose((men[1] + men[2]).se, men["total"].se)
    assert (0 * gap).value == (0 * gap).se == 0
    assert (men / men["total"]).axes == men.axes
    assert men[:, ["total", "1"]].lower.tolist() == men.lower[:, [2, 0]].tolist()


def test_drawn_intervals_combine_draw_by_draw(fit):
    rates = fit.rates(time=[70, 80], at=AT, interval="normal", draws=400)
    ratio = rates[80, 1, 2] / rates[70, 1, 2]
    expected = fit.estimate(lambda coef: coef["1->2:age"], interval="normal", draws=400)
    np.testing.assert_allclose(
        np.log([ratio.lower, ratio.upper]) / 10, [expected.lower, expected.upper], 1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.life_expectancy(65, until=50), "not a duration"),
        (lambda f: f.life_expectancy(65, state=3), "one that is alive"),
        (lambda f: f.life_expectancy(65, dead=[2]), "State 3 is never left"),
        (lambda f: f.life_expectancy(20, state="prevalence"), "prevalence at time 20 is unknown"),
        (lambda f: f.life_expectancy(65, by="x"), "by must be a dict such as"),
        (lambda f: f.life_expectancy(65, by={"x": []}), "by gives x no values"),
        (lambda f: f.life_expectancy(65, by={"x": [0]}, at=AT), "Both at and by give x"),
        (lambda f: f.life_expectancy(65, by={"y": [0]}), "'y', which is no covariate"),
        (lambda f: f.life_expectancy(by={"age": [65, 75]}), "age is the time.*by=.*time="),
        (lambda f: f.rates(by={"x": range(99), "age": range(99)}), "9,801 combinations"),
        (lambda f: f.life_expectancy(65)["well"], "no label 'well'"),
        (lambda f: f.rates(time=[1, 2]) - f.rates(time=[1, 3]), "other values of time"),
        (lambda f: f.rates(time=70) - f.rates(time=70, level=0.9), "same level"),
        (lambda f: f.rates(time=70) - jm.fit(MODEL, panel(FRAME[9:])).rates(time=70), "of one fit"),
        (lambda f: pickle.loads(pickle.dumps(f.rates(time=70)))[1], "copy without its fit"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(fit)


def test_where_nobody_dies():
    def fitted(transitions, **arguments):
        model = jm.Markov(transitions, **arguments)
        return jm.fit(
            model, panel(FRAME.query("state < 3").groupby("id").filter(lambda x: len(x) > 1))
        )

    with pytest.raises(jm.InputError, match="nobody dies"):
        fitted(["1->2", "2->1"]).life_expectancy(65)
    fading = jm.fit(MODEL.replace(fixed={"1->3:age": -0.1, "2->3:age": -0.1}), panel(FRAME))
    with pytest.raises(jm.InputError, match="some people never die"):
        fading.life_expectancy(90)


def test_the_prevalence_counts_weights_as_people_and_follows_a_robust_variance():
    model = jm.Markov(ageing.TRANSITIONS, deaths=[3])
    weighted = FRAME.assign(copies=1 + 4 * (FRAME.groupby("id")["age"].transform("first") > 75))
    rows = weighted.loc[weighted.index.repeat(weighted["copies"])]
    people = rows.assign(id=10 * rows["id"] + rows.groupby(level=0).cumcount(), family=rows["id"])
    for variance, cluster in (("observed", None), ("robust", "family")):
        fits = (
            jm.fit(model, own, variance=variance)
            for own in (panel(weighted, weights="copies"), panel(people, cluster=cluster))
        )
        found, expected = (x.life_expectancy(80, state="prevalence").to_frame() for x in fits)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)  # the ridge is scaled by rows


def test_a_covariate_that_the_ill_lack_does_not_take_them_out_of_the_prevalence():
    model = jm.Markov(["1->2", "1->3", "2->3"], deaths=[3], covariates={"1->2": "x"})
    frame = FRAME.assign(state=FRAME.groupby("id")["state"].cummax())
    fit = jm.fit(model, panel(frame.assign(x=frame["x"].mask(frame["state"] > 1))))
    with pytest.warns(jm.DataWarning, match="prevalence does not depend on x"):
        found = fit.life_expectancy(72, state="prevalence", at=AT)["1"].value
    first = frame.groupby("id").first()
    well = found / fit.life_expectancy(72, at=AT)["1"].value
    assert well == pytest.approx((first["state"] == 1).mean(), abs=0.04)


def test_a_table_overrides_an_age_that_all_share_and_takes_a_contrast():
    frame = FRAME.assign(years=FRAME["age"] - FRAME.groupby("id")["age"].transform("first"))
    fit = jm.fit(MODEL, panel(frame.assign(age=70 + frame["years"]), time="years"))
    older = fit.occupancy(5, population=pd.DataFrame({"age": [80.0]}), at=AT)
    np.testing.assert_allclose(older.value, fit.occupancy(5, at=AT | {"age": 80}).value)
    gap = fit.occupancy(5, population=pd.DataFrame({"x": [1, 1]}), versus={"x": 0})
    np.testing.assert_allclose(gap.value, fit.occupancy(5, at=AT, versus={"x": 0}).value)
    with pytest.warns(jm.FitWarning, match="not as a value of age"):
        fit.life_expectancy(20)


def test_an_age_is_not_taken_for_a_time_since_entry():
    model = cohort.model(covariates={"1->4": "time"}, advancing="time")
    with pytest.warns(jm.FitWarning, match="from time = 65, far beyond the data"):
        jm.fit(model, cohort.panel()).rates(time=65)
