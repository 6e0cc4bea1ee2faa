"""Expected information and design, against Moon, Zeng and Cook's tables and against simulation."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats

import jaxmsm as jm
from jaxmsm.studies._information import simulated
from tests.support import cohort

# The papers' Tables 1 to 3. The one misprint, 1,244,226, stands corrected as 1,344,230.
MOON = pd.read_csv(cohort.FOLDER / "moon.csv")
LABELS = {
    "log_lambda01": "0->1",
    "log_lambda02": "0->2",
    "log_lambda12": "1->2",
    "beta01": "0->1:x",
}
EFFECT = "0->1:x"


@functools.cache
def moon(**changes):
    given = {"p_ill": 0.25, "p_dead": 0.25, "p_seen_dead": 0.2, "death_ratio": 1.1}
    return jm.illness_death_study(
        **given | {"hazard_ratio": 0.75, "prevalence": 0.25, "visits": 5} | changes
    )


@pytest.mark.parametrize("table", [1, 2, 3])
def test_every_cell_of_the_published_tables(table):
    for cell in MOON.query(f"table == {table}").itertuples():
        names = ("p_ill", "p_dead", "end", "visits", "prevalence", "hazard_ratio")
        study = moon(
            **{k: getattr(cell, k) for k in names},
            false_positive=cell.misread,
            false_negative=cell.misread,
        )
        kind, _, name = cell.quantity.partition("_")
        if kind == "n":
            assert abs(study.sample_size(EFFECT, power=cell.power) - cell.printed) <= 2 * (
                table == 3
            )
        elif kind == "ASE":
            assert round((study.variance(LABELS[name]) / cell.n) ** 0.5, 5 - table) == cell.printed
        else:
            assert round(study.truth[LABELS[name]], 4 + (name == "beta01")) == cell.printed
        assert study.exact


def test_power_of_the_published_figure_3():
    for p_ill, p_dead, n, power in [
        (0.1, 0.1, 15_000, 0.8056568),
        (0.1, 0.5, 15_000, 0.0927868),
        (0.5, 0.1, 5000, 0.9716437),
    ]:
        assert moon(p_ill=p_ill, p_dead=p_dead, p_seen_dead=0.05).power(
            EFFECT, n=n
        ) == pytest.approx(power, abs=1e-7)


def assert_matches_simulated_scores(study):
    assert study.exact
    found = simulated(study._prepared.true_model(study.protocol, study._prepared.position), 100_000)
    z = (found.matrix - study._information.matrix) / (found.error + 1e-12)
    assert np.abs(z).max() < 4.5  # up to 100 entries, with errors estimated from 40 blocks
    assert found.visits == pytest.approx(study.expected_visits(), rel=0.005)


def reversible(model, protocol, **more):
    truth = {label: np.log(rate) for label, rate in cohort.RATES.items()} | more.pop("truth", {})
    return jm.Study(model, truth=truth, protocol=protocol, **more)


@pytest.mark.slow
def test_exact_information_of_a_reversible_model_with_cuts_and_a_continuous_covariate():
    tied = [f"{edge}:period2" for edge in cohort.TRANSITIONS]
    study = reversible(
        cohort.model(covariates={"1->2": "age", "2->3": "age"}, cuts=[1.7], equal=[tied]),
        jm.Protocol([0.5, 2, 2.5], end=4, dropout_rate=0.1),
        truth={"1->2": -3.2, "1->2:age": 0.03, "2->3:age": 0.0, tied[0]: 0.4},
        population={"age": jm.Normal(60, 10)},
        initial={1: 0.7, 2: 0.3},
    )
    assert_matches_simulated_scores(study)


@pytest.mark.slow
def test_exact_information_with_estimated_errors_and_initial_states():
    errors = {f"error[{error}]": -2.5 for error in cohort.ERRORS} | {"initial[2]": -1.0}
    assert_matches_simulated_scores(
        reversible(cohort.MISREAD, jm.Protocol(4, end=4, dropout_rate=0.1), truth=errors)
    )


@pytest.mark.slow
def test_sixteen_misread_visits_are_exact():
    assert_matches_simulated_scores(moon(visits=16, false_positive=0.1, false_negative=0.2))


def test_a_gompertz_death_has_its_closed_form():
    model = jm.Custom(
        ["alive->dead"], lambda p, x, t: jnp.exp(p[0] + p[1] * t), np.zeros(2), deaths=["dead"]
    )
    study = jm.Study(
        model,
        truth={"params[0]": -2, "params[1]": 0.3},
        protocol=jm.Protocol(0, end=5, dropout_rate=0.1),
    )

    def moment(power):
        def density(t):
            return t**power * np.exp(-2 + 0.3 * t - 0.1 * t - np.exp(-2) * np.expm1(0.3 * t) / 0.3)

        return scipy.integrate.quad(density, 0, 5)[0]

    expected = [[moment(0), moment(1)], [moment(1), moment(2)]]
    np.testing.assert_allclose(study.information(), expected, rtol=1e-6)
    deaths = study.simulate(20_000).frame.query("state == 'dead'")["time"]
    assert len(deaths) / 20_000 == pytest.approx(moment(0), abs=0.012)
    assert deaths.mean() == pytest.approx(moment(1) / moment(0), abs=4 * deaths.sem())


def one_rate(term, law):
    model = jm.Markov(["0->1"], covariates=term, deaths=[1])
    return jm.Study(
        model,
        truth={"0->1": -1, f"0->1:{term}": 0.3},
        protocol=jm.Protocol(2, end=1),
        population={"x": law},
    )


def test_a_threshold_on_a_continuous_covariate_is_not_passed_off_as_exact():
    study, share = one_rate("I(x > 80)", jm.Normal(60, 10)), scipy.stats.norm.sf(2)
    deaths = np.array([1 - share, share]) * -np.expm1(-np.exp([-1, -0.7]))
    assert not study.exact
    label = "0->1:I(x > 80)"
    assert study.variance(label) == pytest.approx(
        (1 / deaths).sum(), abs=3.5 * study.variance_error(label)
    )


def test_discrete_distributions_keep_their_values():
    for law, same in [
        (scipy.stats.rv_discrete(values=([0, 0.5], [0.7, 0.3])), {0: 0.7, 0.5: 0.3}),
        (scipy.stats.bernoulli(0.3, loc=-0.5), {-0.5: 0.7, 0.5: 0.3}),
    ]:
        assert one_rate("x", law).variance("0->1") == pytest.approx(
            one_rate("x", same).variance("0->1")
        )


def test_a_weibull_shape_has_its_known_variance():
    model = jm.Custom(
        ["0->1"],
        lambda p, x, t: jnp.exp(p[0] + p[1]) * t ** jnp.expm1(p[1]),
        np.zeros(2),
        deaths=[1],
    )
    study = jm.Study(
        model, truth={"params[0]": 0, "params[1]": np.log(0.5)}, protocol=jm.Protocol(1, end=1)
    )
    moments = [
        scipy.integrate.quad(lambda u, k=k: (1 + np.log(u)) ** k * np.exp(-u), 0, 1)[0]
        for k in range(3)
    ]
    expected = 1 / (moments[2] - moments[1] ** 2 / moments[0])
    assert study.variance("params[1]") == pytest.approx(expected, rel=0.01)


def test_random_visits_are_simulated_with_an_error():
    exact = moon()
    study = exact.replace(
        protocol=jm.Protocol(5, end=1, dropout_rate=exact.protocol.dropout_rate, jitter=1e-4)
    )
    error = study.variance_error(EFFECT)
    assert not study.exact
    assert 0 < error < 0.03 * exact.variance(EFFECT)
    assert study.variance(EFFECT) == pytest.approx(exact.variance(EFFECT), abs=3.5 * error)
    assert (exact.variance_error(EFFECT), exact.information_error().max(axis=None)) == (0, 0)


def test_a_joint_test_is_noncentral_chi_square():
    study, labels, null = moon(), ["1->2", EFFECT], [-1.0, 0.0]
    shift = study.truth[labels].to_numpy() - null
    strength = shift @ np.linalg.solve(study.variance(labels), shift)
    power = scipy.stats.ncx2.sf(scipy.stats.chi2.ppf(0.99, 2), 2, 3000 * strength)
    assert study.power(labels, n=3000, null=null, alpha=0.01) == pytest.approx(power)
    n = study.sample_size(labels, power=0.9, null=null)
    assert study.power(labels, n=n - 1, null=null) < 0.9 <= study.power(labels, n=n, null=null)


def test_the_detectable_effect_has_the_power_asked_for():
    effect = moon().detectable_effect(EFFECT, n=1500, power=0.9)
    assert effect < np.log(0.75)
    assert moon().replace(truth={EFFECT: effect}).power(EFFECT, n=1500) == pytest.approx(
        0.9, abs=1e-5
    )


def test_searches_agree_with_one_study_for_each_number_of_visits():
    costs = {"recruit_cost": 1, "visit_cost": 0.05}
    each = {visits: moon(visits=visits) for visits in range(1, 11)}
    totals = {visits: s.cost(s.sample_size(EFFECT), **costs) for visits, s in each.items()}
    best = moon().cheapest(EFFECT, **costs)
    assert (best.visits, best.cost) == (
        min(totals, key=totals.get),
        pytest.approx(min(totals.values())),
    )
    assert len(best.table) == 60
    rich = moon().most_powerful(EFFECT, budget=3500, **costs)
    assert rich.cost <= 3500 < each[rich.visits].cost(rich.n + 1, **costs)
    assert rich.power == pytest.approx(each[rich.visits].power(EFFECT, n=rich.n))
    assert moon().visits_needed(EFFECT, n=3290) == 5
    with pytest.warns(jm.DesignWarning, match="max_visits"):
        moon().cheapest(EFFECT, max_visits=2, **costs)


def test_the_best_time_of_one_visit_has_a_closed_form():
    """For an exponential time seen once, rate * time solves x = 2 (1 - exp(-x))."""
    study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": np.log(2)}, protocol=jm.Protocol(1, end=3))
    assert study.best_times("0->1").protocol.visits == pytest.approx([1.5936243 / 2], rel=1e-5)


def test_the_best_times_beat_their_neighbours():
    study = moon(visits=3, p_seen_dead=0.1)
    best = study.best_times(EFFECT)
    assert best.variance(EFFECT) < 0.99 * study.variance(EFFECT)
    for move in 0.01 * np.vstack([np.eye(3), -np.eye(3)]):
        times = np.minimum(best.protocol.visits + move, 1)
        assert (
            moon(visits=tuple(times), p_seen_dead=0.1).variance(EFFECT)
            >= best.variance(EFFECT) - 1e-9
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: moon(p_seen_dead=0.3), "p_seen_dead=0.3 conflicts with p_dead=0.25"),
        (lambda: moon(p_ill=0.9, p_dead=0.9, death_ratio=1e-9), "conflict"),
        (lambda: moon(false_positive=0.5, false_negative=0.5), "says nothing"),
        (lambda: moon(hazard_ratio=1).sample_size(EFFECT), "cannot be reached"),
        (lambda: moon().visits_needed(EFFECT, n=500), "cannot be reached with 500 subjects"),
        (lambda: moon().detectable_effect(EFFECT, n=20), "at any size of effect"),
        (lambda: moon().replace(population={"x": 1}).variance(EFFECT), "cannot identify 0->1:x"),
        (lambda: moon().replace(population={}), "in population="),
        (lambda: moon().replace(population={"x": jm.Bernoulli()}), "needs numbers"),
        (lambda: moon().replace(truth={"0->1": 40}), "log scale"),
        (lambda: moon().replace(model=moon().model, truth={"0->1": 0}), "truth lacks 0->2"),
        (lambda: moon().sample_size(EFFECT, power=80), "between 0 and 1"),
        (lambda: one_rate("scale(x)", jm.Bernoulli(0.1)), "something else in each"),
        (lambda: one_rate("x", scipy.stats.gamma), "valid parameters"),
        (lambda: jm.Protocol([2, 1]), "must increase"),
        (lambda: jm.Protocol(5), "end=5"),
        (lambda: jm.Normal(60), "neither an emission"),
    ],
)
def test_what_cannot_be_done_is_said(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_a_level_below_the_rounding_of_one():
    study, limit = moon(), scipy.stats.norm.isf(0.5e-20)
    each = study.truth[EFFECT] ** 2 / study.variance(EFFECT)
    n = study.sample_size(EFFECT, power=0.8, alpha=1e-20)
    assert n == np.ceil((limit + scipy.stats.norm.ppf(0.8)) ** 2 / each)
    expected = scipy.stats.ncx2.sf(limit**2, 1, n * each)
    assert study.power(EFFECT, n=n, alpha=1e-20) == pytest.approx(expected, abs=1e-9)
