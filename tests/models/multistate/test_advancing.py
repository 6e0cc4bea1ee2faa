"""Rates that change inside an interval, against the forward equations and rows split by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import jaxmsm as jm
from tests.support import ageing
from tests.support.ageing import MODEL, TRANSITIONS, TRUTH, gompertz, panel

FRAME = ageing.cohort(gompertz(TRUTH), 400, seed=0)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, panel(FRAME))


def assert_exact(fit, rates, frame):
    """The bias is the Newton step that the accurate likelihood would still take."""
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(ageing.loglik(rates(fit.coef), frame), abs=0.01)
    steps = 0.01 * np.linalg.cholesky(fit.cov).T
    up, down = ([ageing.loglik(rates(fit.coef + s * k), frame, 30) for s in steps] for k in (1, -1))
    assert np.linalg.norm(np.subtract(up, down) / 0.02) < 0.01


def test_gompertz_rates(fit):
    assert_exact(fit, gompertz, FRAME)
    lik, value = jm.likelihood(MODEL, panel(FRAME)), ageing.loglik(gompertz(TRUTH), FRAME)
    assert lik(np.array([TRUTH[name] for name in lik.names])) == pytest.approx(value, abs=0.01)


def test_steep_rates_and_gaps_of_ten_years():
    steep = TRUTH | {"1->2": -3.2 - 70 * 0.25, "1->2:age": 0.25, "2->1": -9.0, "2->1:age": 0.1}
    frame = ageing.cohort(gompertz(steep), 300, seed=1, gap=10, visits=2, entry=(55, 70))
    assert_exact(jm.fit(MODEL, panel(frame)), gompertz, frame)


def spline(age):
    return BSpline.design_matrix(age, [55] * 4 + [75] + [105] * 4, 3).toarray()[:, 1:].T


SHAPES = {
    "log(age - 59.9) + x:age": lambda age, x: [np.log(age - 59.9), x * age],
    "maximum(age - 78, 0)": lambda age, x: [np.maximum(age - 78, 0)],
    "bs(age, knots=[75], lower_bound=55, upper_bound=105)": lambda age, x: spline(age),
}


@pytest.mark.slow
@pytest.mark.parametrize("formula", SHAPES)
def test_any_term_in_an_advancing_column(formula):
    def rates(coef):
        def at(age, x):
            found = gompertz(coef[TRANSITIONS])(age, x)
            found[3] *= np.exp(coef.filter(like="2->3:").to_numpy() @ SHAPES[formula](age, x))
            return found

        return at

    assert_exact(jm.fit(MODEL.replace(covariates={"2->3": formula}), panel(FRAME)), rates, FRAME)


def test_another_clock_another_scale_and_blanks(fit):
    """Time is in months since entry, and age is recorded in decades at entry alone."""
    months = 12 * (FRAME["age"] - FRAME.groupby("id")["age"].transform("first"))
    frame = FRAME.assign(months=months, age=(FRAME["age"] / 10).where(months == 0))
    other = jm.fit(MODEL.replace(advancing={"age": 1 / 120}), panel(frame, time="months"))
    np.testing.assert_allclose(
        other.coef.filter(like="age"), 10 * fit.coef.filter(like="age"), 1e-4
    )
    later = other.transition_matrix(120, at={"age": 7, "x": 1})
    np.testing.assert_allclose(
        later.value, fit.transition_matrix(80, start=70, at={"x": 1}).value, 1e-3
    )
    with pytest.warns(jm.FitWarning, match="not as a value of age"):
        other.rates(time=700)


def test_a_rounded_copy_of_the_time_follows_it(fit):
    formulas = {name: text.replace("age", "decade") for name, text in ageing.FORMULAS.items()}
    model = MODEL.replace(covariates=formulas, advancing={"decade": 0.1})
    other = jm.fit(model, panel(FRAME.assign(decade=((FRAME["age"] - 70) / 10).round(3))))
    np.testing.assert_allclose(*(x.rates(time=85).value for x in (other, fit)), rtol=1e-3)


def test_a_blank_that_no_rate_uses_changes_nothing():
    """z is blank once ill, and only the ill have the level c."""
    ill = FRAME["state"] > 1
    frame = FRAME[~(ill.groupby(FRAME["id"]).cummax() & ~ill)].assign(z=FRAME["id"] % 5)
    frame = frame[frame["id"].duplicated(keep=False)].copy()
    frame["g"] = np.where(
        ill[frame.index] & (frame["id"] % 3 == 0), "c", frame["x"].map(str).radd("x")
    )
    formulas = {"2->3": "g + bs(age, df=3)", "1->2": "g + z + bs(age, df=3)"}
    blank = panel(frame.assign(z=frame["z"].mask(ill)))
    for edges in (["2->3", "1->3", "1->2"], ["1->2", "1->3", "2->3"]):
        model = jm.Markov(edges, covariates=formulas, deaths=[3], advancing="age")
        bound = model.bind(blank)
        coef = dict.fromkeys(bound.parameters.labels, 0.0) | {"2->3:g[x0]": 1.0, "2->3:g[x1]": 2.0}
        own = bound.predictor.coefficients(bound.parameters.position(coef)).rates[0]
        found = bound.table.arrays.rates.evaluate(own, bound.table.features.values.T)
        begins = frame["g"][frame["id"].duplicated(keep="last")]
        np.testing.assert_allclose(
            found[edges.index("2->3")], begins.map({"c": 0, "x0": 1, "x1": 2}), atol=1e-9
        )


def test_predictions_advance_unasked(fit):
    rates, at = gompertz(fit.coef), {"x": 1}
    expected, time = ageing.moved(rates, np.eye(3), np.full(3, 65.0), 90, 1)
    np.testing.assert_allclose(
        fit.transition_matrix(90, start=65, at=at).value, expected, atol=2e-5
    )
    np.testing.assert_allclose(fit.time_in_states(90, start=65, at=at).value, time[0], atol=2e-4)
    found = fit.rates(time=[80, 60], at=at)
    assert (list(found.axes), found.at) == (["time", "from", "to"], at)
    np.testing.assert_allclose(
        found.value[:, ageing.SOURCES, ageing.TARGETS].T, rates(np.array([80, 60]), 1)
    )
    with pytest.raises(jm.InputError, match="age is the time, so it cannot be 70 at time 0"):
        fit.transition_matrix(5, at={"age": 70})
    with pytest.raises(jm.InputError, match="advances in the model"):
        fit.transition_matrix(90, start=65, advancing={"age": 0})
    with pytest.warns(jm.FitWarning, match="from age = 0, and the data run from 60"):
        fit.transition_matrix(5)


def test_a_path_of_covariates(fit):
    rates, path = gompertz(fit.coef), {"age": [60, 72.5], "x": [0, 1]}
    early, _ = ageing.moved(rates, np.eye(3), np.full(3, 65.0), 72.5, 0)
    expected, _ = ageing.moved(rates, early, np.full(3, 72.5), 80, 1)
    np.testing.assert_allclose(
        fit.transition_matrix(80, start=65, path=path).value, expected, atol=2e-5
    )
    for wrong, message in (
        (path | {"age": [66, 70]}, "increase from 65 or earlier"),
        ({"x": [0]}, "column named 'age'"),
        ({"age": [0], "z": [0]}, r"columns among \['x'\]"),
    ):
        with pytest.raises(jm.InputError, match=message):
            fit.transition_matrix(80, start=65, path=wrong)


def test_a_saved_fit_advances_too(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for given in (None, panel(FRAME)):
        again = jm.load(tmp_path / "fit.json", panel=given)
        assert again.model == MODEL
        found, expected = (x.transition_matrix(90, start=65) for x in (again, fit))
        np.testing.assert_allclose([found.value, found.se], [expected.value, expected.se], 1e-12)
    with pytest.raises(jm.InputError, match="other data"):
        jm.load(tmp_path / "fit.json", panel=panel(FRAME.assign(x=1 - FRAME["x"])))


def test_a_held_age_is_warned_of():
    with pytest.warns(jm.DataWarning, match="age changes steadily.*advancing='age'") as seen:
        held = jm.fit(MODEL.replace(advancing=None), panel(FRAME))
    assert seen[0].filename == __file__
    assert jm.fit(MODEL.replace(advancing={"age": 0}), panel(FRAME)).loglik == held.loglik
    with pytest.warns(jm.DataWarning, match=r"advancing=\{'age': 0.1\}"):
        MODEL.replace(advancing=None).bind(panel(FRAME.assign(t=10 * FRAME["age"]), time="t"))
    with pytest.warns(jm.FitWarning, match="lets age advance, but the fit held"):
        found = held.transition_matrix(80, start=65, at={"x": 0}, advancing="age")
    expected, _ = ageing.moved(gompertz(held.coef), np.eye(3), np.full(3, 65.0), 80, 0)
    np.testing.assert_allclose(found.value, expected, atol=1e-5)
    assert held.rates().at["age"] == pytest.approx(FRAME["age"].mean())
    by_age = held.rates(time=[0, 85], at={"x": 0}).value[:, 0, 1]
    np.testing.assert_allclose(by_age, gompertz(held.coef)(np.array([0, 85]), 0)[0])


def split_by_hand(frame, cuts):
    """With a row at each cut inside an interval, which says only that the subject is alive."""
    later = frame.groupby("id")["age"].shift(-1)
    added = [frame[(frame["age"] < cut) & (cut < later)].assign(age=cut, state=9) for cut in cuts]
    return pd.concat([frame, *added], ignore_index=True)


def test_cuts_by_transition_and_effects_by_period():
    plain = jm.Markov(TRANSITIONS, deaths=[3], censored={9: [1, 2]})
    model = plain.replace(cuts={"1->2": [75], "2->3": [80, 88]}, covariates={"1->2": "x * period"})
    frame = split_by_hand(FRAME, [75, 80, 88])
    frame = frame.assign(late=1 * (frame["age"] >= 75), band=np.digitize(frame["age"], [80, 88]))
    by_hand = plain.replace(
        covariates={"1->2": "x * late", "2->3": "C(band)"}, advancing={"late": 0}
    )
    expected, fit = jm.fit(by_hand, panel(frame)), jm.fit(model, panel(FRAME))
    labels = ["1->2:x", "1->2:period2", "1->2:x:period2", "2->3:period2", "2->3:period3"]
    assert list(fit.coef.index[4:]) == labels
    np.testing.assert_allclose([fit.coef, fit.se], [expected.coef, expected.se], 1e-6)
    old = "I(age >= 75)"
    formulas = {"1->2": f"x * {old}", "2->3": "I((age >= 80) & (age < 88)) + I(age >= 88)"}
    written = jm.fit(plain.replace(covariates=formulas), panel(FRAME))
    np.testing.assert_allclose(written.coef, expected.coef, 1e-6)
    lives = (one.time_in_states(start=70, at={"x": 1}).value for one in (fit, written))
    np.testing.assert_allclose(*lives, 1e-6)


def test_a_threshold_falls_at_each_subjects_own_time():
    entry = FRAME.groupby("id")["age"].transform("first")
    model = jm.Markov(TRANSITIONS, deaths=[3], covariates={"2->3": "I(log(age) > log(80))"})
    found = jm.fit(
        model.replace(advancing="age"), panel(FRAME.assign(t=FRAME["age"] - entry), time="t")
    )
    expected = jm.fit(model.replace(covariates=None, cuts={"2->3": [80]}), panel(FRAME))
    np.testing.assert_allclose(found.coef, expected.coef, 1e-6)


def test_a_death_at_a_threshold_has_the_rate_from_before_it():
    frame = pd.DataFrame({"id": [0, 0, 1, 1], "age": [70.0, 80, 75, 85], "state": [1, 2, 1, 2]})
    model = jm.Markov(["1->2"], deaths=[2], covariates="age + I(age >= 80)", advancing="age")
    values = {"1->2": -3.0, "1->2:age": 0.0, "1->2:I(age >= 80)": 1.0}
    found = jm.fit(model.replace(fixed=values), panel(frame)).loglik
    assert found == pytest.approx(-3 - 2 - 15 * np.exp(-3) - 5 * np.exp(-2))


SINCE = FRAME.assign(t=FRAME["age"] - FRAME.groupby("id")["age"].transform("first"))


@pytest.mark.parametrize(
    ("changes", "columns", "message"),
    [
        ({}, {"age": SINCE["age"] - SINCE["t"]}, "Subject 1, row 1: age is .* same on all"),
        ({}, {"age": 12 * SINCE["age"]}, r"give advancing=\{'age': 12\}"),
        ({}, {"age": SINCE["age"].round() + 9 * (SINCE.index == 5)}, "row 5: age is"),
        ({"covariates": "log(t)", "advancing": "t"}, {}, "row 0: log.t. is -inf. The log of 0"),
        ({"advancing": "aeg"}, {}, "no formula uses"),
        ({"covariates": "C(age)"}, {}, "cannot take it as a factor"),
        ({"advancing": [["age"]]}, {}, "takes the name of a column"),
        ({"covariates": "x * period", "advancing": None}, {}, "give its transitions cuts="),
        ({"covariates": "age + period", "cuts": {"1->2": [3]}}, {}, "give its transitions cuts="),
        ({"covariates": "age + C(period)", "cuts": [3]}, {}, "already a factor"),
        ({"cuts": {"3->1": [3]}}, {}, "cuts names '3->1'"),
    ],
)
def test_bad_input(changes, columns, message):
    with pytest.raises(jm.InputError, match=message):
        MODEL.replace(**changes).bind(panel(SINCE.assign(**columns), time="t"))


def test_whole_years_of_age_are_no_contradiction():
    assert MODEL.bind(panel(SINCE.assign(age=SINCE["age"] // 1), time="t")).adaptive


@pytest.mark.slow
def test_what_follows_a_fit(fit):
    rates, last = gompertz(fit.coef), FRAME.query("id == 1").iloc[-1]
    first = np.eye(3)[[int(last["state"]) - 1]]
    expected, _ = ageing.moved(rates, first, last[["age"]].to_numpy(), 105, last["x"])
    np.testing.assert_allclose(fit.forecast(1, [105]).value, expected, atol=2e-5)
    entry = FRAME.groupby("id").first().query("age <= 80")
    each, _ = ageing.moved(
        rates, np.eye(3)[entry["state"] - 1], entry["age"].to_numpy(), 80, entry["x"].to_numpy()
    )
    table = fit.prevalence([80])
    np.testing.assert_allclose(table["expected"] / table["at_risk"], each.mean(axis=0), atol=2e-5)
    assert fit.pearson_test(9).p_value > 0.1
    marker = np.random.default_rng(0).binomial(2, 0.3, FRAME["id"].max() + 1)
    subjects = panel(FRAME).subjects
    hit = jm.screen(
        fit, pd.DataFrame({"g": marker[subjects]}, subjects), on="1->2", test="observed"
    )
    larger = MODEL.replace(covariates=ageing.FORMULAS | {"1->2": "x + age + g"})
    lik = jm.likelihood(larger, panel(FRAME.assign(g=marker[FRAME["id"]])))
    theta = fit.coef.reindex(lik.names, fill_value=0.0).to_numpy()
    score = jax.grad(lik)(theta)
    statistic = float(score @ np.linalg.solve(lik.information(theta), score))
    assert hit["statistic"].iloc[0] == pytest.approx(statistic, rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_study_ages_its_population():
    study = jm.Study(
        MODEL,
        truth=TRUTH,
        protocol=jm.Protocol(visits=3, end=12),
        population={"age": {65: 0.5, 80: 0.5}, "x": jm.Bernoulli(0.5)},
    )
    frame = study.simulate(40_000).frame
    assert set((frame["age"] - frame["time"]).round(9)) == {65, 80}
    start, x = np.array([65.0, 65, 80, 80]), np.array([0, 1, 0, 1])
    expected = ageing.moved(gompertz(TRUTH), np.eye(3)[[0] * 4], start, start + 8, x)[0].mean(
        axis=0
    )
    seen = frame.query("time == 8")["state"].value_counts()[[1, 2]] / 40_000
    np.testing.assert_allclose(seen, expected[:2], atol=3.5 * 0.0025)
    runs = study.replicate(1000, 20)
    refit = jm.fit(study.model, runs.panel(0))
    np.testing.assert_allclose((runs.coef.iloc[0] - refit.coef) / refit.se, 0, atol=0.01)
    # The mean of 20 standard errors is within about 2% of its limit.
    planned = np.sqrt(study.variance("1->2:age") / 1000)
    assert runs.se["1->2:age"].mean() == pytest.approx(planned, rel=0.06)
