"""The simulator against transition probabilities, and replicates against fits of their panels."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats

import jaxmsm as jm
from jaxmsm._tuning import ACCELERATOR, tuned
from jaxmsm.kernels import (
    chebyshev_nodes,
    chebyshev_tail,
    chebyshev_weights,
    exponential,
    likely_tail,
    normal,
    split,
    uniform,
)
from jaxmsm.models.multistate.likelihood._interval_terms import SharedIntervalTerms
from jaxmsm.models.multistate.simulation._interval_pooling import Pieces
from jaxmsm.studies._sampling import draw_records
from tests.models.multistate import test_mixture
from tests.studies.test_design import EFFECT, moon, reversible
from tests.support import cohort, oracle
from tests.support.compiles import compilations


@pytest.mark.parametrize(
    ("generator", "partitionable"), [("threefry2x32", True), ("threefry2x32", False), ("rbg", True)]
)
def test_draws_are_those_of_jax(generator, partitionable):
    key, shape = jax.random.key(2**40 + 7, impl=generator), (3, 101)

    def both(key):
        draws = (uniform, exponential, normal)
        return [
            (draw(key, shape), getattr(jax.random, draw.__name__)(key, shape)) for draw in draws
        ]

    with jax.threefry_partitionable(partitionable):
        found = jax.jit(both)(key)
        keys = (jax.random.key_data(f(key, 5)) for f in (split, jax.random.split))
        np.testing.assert_array_equal(*keys)
    np.testing.assert_array_equal(*found[0])
    np.testing.assert_allclose(*zip(*found, strict=True), rtol=1e-13)


def test_a_seed_gives_the_data_of_earlier_releases():
    frame = moon().simulate(80_000, seed=3).frame
    assert frame["state"].value_counts().to_dict() == {
        0: 298679,
        1: 38424,
        "alive": 27279,
        2: 15909,
    }
    assert frame["time"] @ frame["subject"] == pytest.approx(6290042741.306271, rel=1e-12)


def test_states_at_visits_follow_the_transition_probabilities():
    effects = {
        f"{edge}:period2": 0.3 * index - 0.7 for index, edge in enumerate(cohort.TRANSITIONS)
    } | {"1->2:x": 0.8}
    model = cohort.model(covariates={"1->2": "x"}, cuts=[1.5], deaths=None)
    study = reversible(
        model,
        jm.Protocol([1, 3]),
        truth=effects,
        population={"x": jm.Bernoulli(0.4)},
        initial={1: 0.6, 2: 0.4},
    )
    frame = study.simulate(60_000, seed=1).frame
    wide = frame.pivot(index=["subject", "x"], columns="time", values="state").reset_index()
    assert (wide["x"].mean(), (wide[0] == 1).mean()) == pytest.approx((0.4, 0.6), abs=0.007)
    generator = oracle.log_linear(cohort.TRANSITIONS, 4, study.truth, ["x"], [1.5])
    for start, end in ((0, 1), (1, 3)):
        for (x, state), group in wide.query("@wide[@start] < 4").groupby(["x", start]):
            row = pd.Series({"x": x})
            p = oracle.interval(lambda t, row=row: generator(row, t), [1.5], start, end, 1)[
                int(state) - 1
            ]
            counts = np.bincount(group[end].astype(int) - 1, minlength=4)
            assert not counts[p == 0].any()
            assert scipy.stats.chisquare(counts[p > 0], len(group) * p[p > 0]).pvalue > 1e-4


def test_deaths_dropout_and_misreading_have_the_planned_probabilities():
    frame = moon(false_positive=0.1, false_negative=0.2).simulate(80_000).frame.query("x == 0")
    subjects, rates = frame["subject"].nunique(), np.exp(moon().truth)
    assert (frame["state"] == 2).sum() / subjects == pytest.approx(0.2, abs=0.006)
    q = [[-rates["0->1"] - rates["0->2"], rates["0->1"]], [0, -rates["1->2"]]]
    expected = (
        scipy.linalg.expm(q)[0] @ [[0.9, 0.1], [0.2, 0.8]] * np.exp(-moon().protocol.dropout_rate)
    )
    np.testing.assert_allclose(
        frame.query("time == 1")["state"].value_counts()[[0, 1]] / subjects, expected, atol=0.007
    )
    assert (frame["known"] == (frame["time"] == 0)).all()


def test_jittered_and_poisson_visits():
    still = jm.Study(
        jm.Markov(["0->1", "1->0"]),
        truth={"0->1": 0, "1->0": 0},
        protocol=jm.Protocol(2, end=2, jitter=0.1),
    )
    times = still.simulate(5000).frame["time"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(
        [times.mean(axis=0), times.std(axis=0)], [[0, 1, 2], [0, 0.1, 0.1]], atol=0.005
    )
    frame = still.replace(protocol=jm.Protocol(jm.PoissonVisits(4), end=2)).simulate(5000).frame
    counts = frame.groupby("subject").size() - 1
    assert (counts.mean(), counts.var()) == pytest.approx((4, 4), rel=0.07)
    assert scipy.stats.kstest(frame.query("time > 0")["time"] / 2, "uniform").pvalue > 1e-3


def assert_replicate_is_the_fit_of_its_panel(runs, model, replicate=1, **arguments):
    fit = jm.fit(model, runs.panel(replicate), start=runs.coef.loc[replicate], **arguments)
    assert runs.loglik[replicate] == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(runs.coef.loc[replicate], fit.coef, atol=1e-6)
    np.testing.assert_allclose(runs.se.loc[replicate], fit.se, rtol=1e-3)


def assert_calibrated(runs):
    table = runs.summary()
    assert runs.converged.all()
    assert (table["bias"].abs() < 4 * table["bias_mcse"] + 0.1 * table["empirical_se"]).all()


@pytest.fixture(scope="module")
def runs():
    return moon().replicate(3290, 2000, seed=0)


def test_replicates_agree_with_the_design(runs):
    table, ase = runs.summary(), np.sqrt(np.diag(moon().variance(list(moon().truth.index))) / 3290)
    assert (np.abs(table["empirical_se"] - ase) < 3.5 * table["empirical_se_mcse"]).all()
    assert (np.abs(table["coverage"] - 0.95) < 3.5 * table["coverage_mcse"]).all()
    np.testing.assert_allclose(table["model_se"], ase, rtol=0.01)
    row = table.loc[EFFECT]
    assert row["rejection"] == pytest.approx(
        0.82, abs=3.5 * 2**0.5 * row["rejection_mcse"]
    )  # as published
    assert row["rejection_mcse"] == pytest.approx(
        (row["rejection"] * (1 - row["rejection"]) / 1999) ** 0.5
    )
    assert (row["n_used"], row["n_failed"]) == (2000, 0)
    assert_replicate_is_the_fit_of_its_panel(runs, moon().model)


def test_a_replicate_depends_only_on_the_seed_and_its_number(runs):
    with tuned(ACCELERATOR._replace(batch_size=3, unroll=4)):
        together = moon().replicate(3290, 7, seed=0)
    np.testing.assert_allclose(together.coef, runs.coef[:7], rtol=1e-9)
    np.testing.assert_allclose(together.loglik, runs.loglik[:7], rtol=1e-12)
    assert (moon().replicate(3290, 7, seed=1).coef != runs.coef[:7]).all(axis=None)


def test_a_grid_of_scenarios_compiles_once(runs):
    with compilations() as compiled:
        other = moon(p_ill=0.2, hazard_ratio=0.5, prevalence=0.4, p_seen_dead=0.15).replicate(
            3290, 50
        )
    assert not compiled
    assert_calibrated(other)


def test_small_studies_count_their_failures_and_refit_where_pooling_is_not_accurate():
    study = moon().replace(truth={"0->2": -4.5})
    runs = study.replicate(200, 40, seed=0)
    lost = runs.se["0->2"].isna()
    assert runs.summary().loc["0->2", "n_failed"] == lost.sum() > 3
    with pytest.warns(jm.FitWarning, match="0->2 runs to -infinity"):
        fit = jm.fit(study.model, runs.panel(int(lost.idxmax())))
    assert runs.loglik[lost.idxmax()] == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.slow
def test_a_misread_study():
    study = moon(false_positive=0.1, false_negative=0.2)
    runs = study.replicate(1000, 30)
    assert_calibrated(runs)
    assert_replicate_is_the_fit_of_its_panel(runs, study.model)


@pytest.mark.parametrize(("norm", "nodes"), [(0.3, 8), (1, 8), (1, 10), (4, 10), (4, 20)])
def test_the_likely_error_of_pooling_bounds_that_of_two_competing_paths(norm, nodes):
    odds = np.linspace(-6, 6, 49)[:, None]
    tails = chebyshev_tail(np.logaddexp(odds, -norm * chebyshev_nodes(nodes)))
    bound = likely_tail(norm, nodes)  # it leaves out the 1/k in the series of a logarithm
    assert bound / (2 * nodes) < tails.max() < bound


@pytest.mark.parametrize(("batch_size", "groups"), [(1, 3), (1, 70), (8, 3)])
def test_chebyshev_weights_sum_a_polynomial_over_each_group(batch_size, groups):
    rng, polynomial = np.random.default_rng(0), np.polynomial.Polynomial(np.arange(1.0, 11))
    points, group = np.append(rng.random(499), [0, 1]), rng.integers(groups + 1, size=501)
    with tuned(ACCELERATOR._replace(batch_size=batch_size)):
        weights = jax.jit(lambda *x: chebyshev_weights(*x, groups, 10))(points, group)
    expected = np.bincount(group, polynomial(points), groups + 1)[:-1]
    np.testing.assert_allclose(weights @ polynomial(chebyshev_nodes(10)), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("nodes", "levels"), [(0, 2), (20, 2), pytest.param(20, 7, marks=pytest.mark.slow)]
)
def test_packed_intervals_give_the_likelihood_of_the_records(nodes, levels):
    """With missed visits, gaps equal but for rounding, and more nodes than one chunk holds."""
    edges = ["0->1", "0->2", "1->0", "1->2"]
    truth = dict(zip([*edges, "0->1:x"], [-0.5, -2, -0.3, -1, 0.6], strict=True))
    prepared = jm.Study(
        jm.Markov(edges, covariates={"0->1": "x"}, deaths=[2]),
        truth=truth,
        protocol=jm.Protocol(7, end=2, dropout_rate=0.2),
        population=pd.DataFrame({"x": np.linspace(0, 1, levels)}),
    )._prepared
    records = jax.device_get(draw_records(prepared.sampler, 0, 0, subjects=150))
    missed = np.pad(np.random.default_rng(0).random((7, 150)) < 0.15, ((1, 1), (0, 0)))
    records = records._replace(seen=records.seen & ~missed)
    expected = np.zeros(150)
    for subject, x in enumerate(prepared.population.profiles["x"][records.profile]):
        q = np.zeros((3, 3))
        q[[0, 0, 1, 1], [1, 2, 0, 2]] = np.exp([-0.5 + 0.6 * x, -2, -0.3, -1])
        q -= np.diag(q.sum(axis=1))
        ends = [[1, 0, 0], [0, 1, 0], q[:, 2], [1, 1, 0]]
        time, code = (a[records.seen[:, subject], subject] for a in (records.time, records.code))
        for gap, old, new in zip(np.diff(time), code[:-1], code[1:], strict=True):
            expected[subject] += np.log(scipy.linalg.expm(q * gap)[old] @ ends[new])

    @jax.jit
    def evaluate(records, position):
        packer = replace(prepared.plan.simulator, pieces=Pieces(2.0, 0.5, 2, 3) if nodes else None)
        objective, _, correction, _ = packer.pack(records, nodes)
        return objective.by_subject(position) + correction(position)[0], objective.groups[0]

    found, terms = evaluate(records, prepared.position)
    np.testing.assert_allclose(found, expected.sum() if nodes else expected, rtol=1e-11)
    if nodes:
        assert terms.used > 1
        assert isinstance(terms.function, SharedIntervalTerms) == (levels > 2)
    else:
        assert (terms.subject < 150).sum() < 0.8 * records.seen[1:].sum()


@pytest.mark.slow
@pytest.mark.parametrize("levels", [5, 1000])
def test_replicates_with_moves_back_and_many_profiles(levels):
    """Five profiles are pooled with shared powers, and a thousand are not pooled."""
    study = reversible(
        cohort.model(covariates={"1->2": "x"}),
        jm.Protocol(5, end=2, dropout_rate=0.1),
        truth={"1->2:x": 0.3},
        population=pd.DataFrame({"x": np.linspace(-1, 1, levels)}),
    )
    assert_replicate_is_the_fit_of_its_panel(study.replicate(3000, 2), study.model)


@pytest.mark.parametrize("direct", [["0->2"], []])
def test_pooled_exits_give_the_likelihood_of_the_panel(direct):
    """With no direct way to die, the log density of an early death is not smooth."""
    markov = jm.Markov(["0->1", "1->2", *direct], deaths=[2])
    study = jm.Study(
        jm.Hidden(markov, jm.Misclassification({"0->1": 0.1, "1->0": 0.2})),
        truth=dict.fromkeys(markov.transitions, -0.7),
        protocol=jm.Protocol([0.5, 1], end=1.4, dropout_rate=0.5),
    )
    prepared, n, nodes = study._prepared, 1500, 10
    records = draw_records(prepared.sampler, 0, 0, subjects=n)

    @jax.jit
    def pooled(records, position):
        objective, _, shortfall, _ = prepared.plan.simulator.pack(records, nodes)
        kept = (objective.groups[0].multiple != 0).sum()
        return objective.by_subject(position)[0], shortfall(position)[1], kept

    value, error, kept = pooled(records, prepared.position)
    lik = jm.likelihood(study.model, study.simulate(n))
    assert abs(value - lik(study.truth[list(lik.names)].to_numpy())) < 1e-8
    assert error < 1e-6
    assert kept < n / 3


@pytest.mark.slow
def test_a_mixture_with_poisson_visits():
    truth = test_mixture.TRUTH.to_dict() | {"class[right]:x1": np.log(1.1)}
    protocol = jm.Protocol(jm.PoissonVisits(15), end=1)
    study = jm.Study(
        test_mixture.MODEL, truth=truth, protocol=protocol, population={"x1": jm.Bernoulli(0.5)}
    )
    runs = study.replicate(2000, 12)
    assert_calibrated(runs)
    assert_replicate_is_the_fit_of_its_panel(runs, study.model)
    ase = np.sqrt(np.diag(study.variance(list(test_mixture.ASE.index))) / 2000)
    np.testing.assert_allclose(
        ase, test_mixture.ASE, rtol=0.07
    )  # the published ones are finite-sample means


@pytest.mark.slow
def test_measurements_with_cuts():
    tied = [f"{edge}:period2" for edge in cohort.TRANSITIONS]
    emissions = {1: jm.Normal("x"), 2: jm.Normal(), 3: jm.Poisson(), 4: jm.Exactly(999)}
    truth = {
        "mean[1]": 30,
        "mean[1]:x": 2,
        "mean[2]": 20,
        "log_sd[1]": 1,
        "log_sd[2]": 1,
        "log_mean[3]": 2,
        tied[0]: 0.3,
    }
    model = jm.Hidden(cohort.model(cuts=[2.2], equal=[tied]), emissions)
    rows = pd.DataFrame({"x": [-1.0, 0.0, 0.0, 2.5]})
    study = reversible(
        model, jm.Protocol(5, end=5, dropout_rate=0.05), truth=truth, population=rows
    )
    runs = study.replicate(600, 12)
    assert_calibrated(runs)
    assert_replicate_is_the_fit_of_its_panel(runs, study.model)


@pytest.mark.slow
def test_another_analysis_and_a_statistic():
    analysis = jm.Markov(["0->1", "0->2", "1->2"], covariates="x", deaths=[2])

    def statistic(data, fit):
        return {
            "deaths": ((data["state"] == 2).sum(axis=1) * data["x"]).sum(),
            "ratio": jnp.exp(fit["coef"][EFFECT]),
        }

    runs = moon().replicate(2000, 20, analysis=analysis, variance="robust", statistic=statistic)
    assert_replicate_is_the_fit_of_its_panel(
        runs, moon().replace(model=analysis, truth=runs.coef.loc[0]).model, variance="robust"
    )
    assert runs.statistics.loc[1, "deaths"] == len(
        runs.panel(1).frame.query("state == 2 and x == 1")
    )
    np.testing.assert_allclose(runs.statistics["ratio"], np.exp(runs.coef[EFFECT]))
    assert np.isnan(runs.summary().loc["1->2:x", "coverage"])
    assert runs.summary(truth={"1->2:x": 0}).loc["1->2:x", "coverage"] > 0.7
    with pytest.raises(
        jm.InputError, match=r"analysis cannot be fitted.*impossible transition 1->0"
    ):
        moon(false_positive=0.1, false_negative=0.2).replicate(100, 2, analysis=analysis)


@pytest.mark.slow
def test_rates_that_change_with_time():
    def rates(p, x, t):
        return jnp.exp(jnp.array([p[0] + p[1] * t + p[2] * x["x"], p[3], p[3] + 0.5]))

    model = jm.Custom(
        ["0->1", "0->2", "1->2"], rates, np.zeros(4), columns=["x"], deaths=[2], step=1
    )
    truth = {f"params[{index}]": value for index, value in enumerate([-1.5, 0.4, 0.5, -2])}
    study = jm.Study(
        model,
        truth=truth,
        protocol=jm.Protocol(2, end=3, dropout_rate=0.1),
        population={"x": jm.Bernoulli(0.5)},
    )
    runs = study.replicate(300, 10)
    assert_calibrated(runs)
    assert_replicate_is_the_fit_of_its_panel(runs, study.model)


def test_phases_with_binary_and_own_measurements():
    own = jm.Density(
        lambda p, y, x: jax.scipy.stats.uniform.logpdf(y, p, 1),
        5.0,
        sample=lambda key, p, x: p + jax.random.uniform(key),
    )
    model = jm.Hidden(jm.Markov(["1->2"], phases={1: 2}), {1: jm.Bernoulli(), 2: own})
    truth = {
        "1.1->1.2": 0.0,
        "1.1->2": np.log(0.1),
        "1.2->2": np.log(2),
        "logit[1]": 1.0,
        "params[2]": 7.0,
    }
    values = (
        jm.Study(model, truth=truth, protocol=jm.Protocol([1]))
        .simulate(20_000)
        .frame.query("time == 1")["state"]
    )
    moved = 1 - scipy.linalg.expm([[-1.1, 1], [0, -2]])[0].sum()
    found = ((values > 1).mean(), values[values <= 1].mean(), values[values > 1].mean())
    assert found == pytest.approx(
        (moved, 1 / (1 + np.exp(-1)), 7.5), abs=0.015
    )  # four standard errors
