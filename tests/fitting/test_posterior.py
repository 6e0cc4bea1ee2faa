"""Posteriors, against quadrature and closed forms. Tolerances are about 4 Monte Carlo errors."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import jaxmsm as jm
from benchmarks.speed import posteriors
from jaxmsm.cli import _cache, main
from tests.support import cohort, frail, saved

MODEL = jm.Markov(["0->1", "0->2"])


def visits(counts, **options):
    """So many subjects are in each state after one unit of time."""
    state = np.repeat(range(3), counts)
    rows = {"id": np.arange(len(state)).repeat(2), "time": [0, 1] * len(state)}
    return frail.panel(rows | {"state": np.c_[0 * state, state].ravel(), "w": 30.5}, **options)


@pytest.fixture(scope="module")
def sparse():
    with pytest.warns(jm.FitWarning, match="never seen"):
        return jm.fit(MODEL, visits([25, 6, 0]))


@pytest.fixture(scope="module")
def posterior(sparse):
    return sparse.sample(2000, chains=2, prior={"0->1": (-1, 0.5)}, target_acceptance=0.95)


def on_grid(prior, counts):
    first, second = (x.ravel() for x in np.meshgrid(*[np.linspace(-18, 3, 700)] * 2))
    total = np.exp(first) + np.exp(second)
    logs = -counts[0] * total + counts[1] * (first + np.log(-np.expm1(-total) / total))
    logs += stats.norm.logpdf(np.c_[first, second], prior["mean"], prior["sd"]).sum(axis=1)
    return pd.DataFrame({"0->1": first, "0->2": second}), softmax(logs)


def test_it_is_that_of_quadrature_where_the_fit_is_on_a_boundary(sparse, posterior):
    np.testing.assert_allclose(posterior.prior.iloc[0], [-1, 0.5])
    assert posterior.prior["sd"]["0->2"] == pytest.approx(2.5)
    table, (points, chances) = posterior.summary(), on_grid(posterior.prior, [25, 6])
    mean = chances @ points
    error = table["sd"] / np.sqrt(table["ess"])
    assert (abs(table["mean"] - mean) < 4 * error).all()
    np.testing.assert_allclose(table["sd"], np.sqrt(chances @ (points - mean) ** 2), rtol=0.08)
    rate = sparse.rates(interval=posterior)[0, 2]
    below = [chances @ (points["0->2"] < np.log(x)) for x in (rate.lower, rate.upper)]
    np.testing.assert_allclose(below, [0.025, 0.975], atol=0.02)
    assert rate.value == pytest.approx(np.exp(table["mean"]["0->2"]))


def test_it_saves_and_loads_and_belongs_to_its_fit(sparse, posterior, tmp_path):
    posterior.save(tmp_path / "posterior.json")
    sparse.save(tmp_path / "fit.json")
    opened, fit = jm.load(tmp_path / "posterior.json"), jm.load(tmp_path / "fit.json")
    assert str(opened) == str(posterior)
    assert str(fit.rates(interval=opened)) == str(sparse.rates(interval=posterior))
    with pytest.raises(jm.InputError, match="its own posterior"):
        jm.fit(MODEL, visits([25, 6, 3])).rates(interval=posterior)


def test_a_table_takes_its_limits_from_the_draws():
    rows = visits([25, 12, 0]).frame
    fit = jm.fit(jm.Markov(["0->1"], covariates="x"), frail.panel(rows.assign(x=rows["id"] % 2)))
    posterior = fit.sample(chains=2)
    found = fit.life_expectancy(by={"x": [0, 1]}, interval=posterior)["total"]
    logs = posterior.coef.to_numpy() @ [[1, 1], [0, 1]]
    expected = [np.exp(-logs.mean(axis=0)), *np.quantile(np.exp(-logs), [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(found.to_frame()[["value", "lower", "upper"]].T, expected)


def test_version_1_opens():
    opened = jm.load(saved.FOLDER / "posterior.v1.json")
    assert f"{opened}\n" == (saved.FOLDER / "posterior.v1.expected").read_text()


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
def test_arviz_has_the_same_diagnostics(posterior):
    import arviz

    data, table = posterior.to_arviz(), posterior.summary()
    for label in table.index:
        assert float(arviz.rhat(data)[label]) == pytest.approx(table["r_hat"][label], abs=1e-6)
        assert float(arviz.ess(data)[label]) == pytest.approx(table["ess"][label], rel=0.02)


@pytest.mark.slow
def test_a_gamma_prior_of_ones_own_is_conjugate():
    rows = {"id": np.arange(8).repeat(2), "time": [0, 2.5] * 8, "state": [0, 1] * 3 + [0, 0] * 5}
    fit = jm.fit(jm.Markov(["0->1"], deaths=[1]), frail.panel(rows))
    found = fit.sample(prior=lambda coef: 2 * coef["0->1"] - 10 * jnp.exp(coef["0->1"]))
    thinned = np.exp(found.coef["0->1"][::8])
    assert stats.kstest(thinned, stats.gamma(2 + 3, scale=1 / (10 + 20)).cdf).pvalue > 0.01
    with pytest.raises(jm.InputError, match="pure JAX function"):
        fit.sample(prior=lambda coef: coef["1->2"])


@pytest.mark.slow
def test_sampling_weights_give_the_spread_of_the_sandwich():
    fit = jm.fit(MODEL, visits([150, 60, 40], weights="w"))
    found = fit.sample(2000, chains=2, target_acceptance=0.95)
    assert found.adjusted
    np.testing.assert_allclose(found.summary()["sd"], fit.se, rtol=0.08)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("form", ["normal", "function"])
def test_a_prior_counts_against_the_clusters_and_not_their_members(form):
    """Each cluster is ten copies of one subject, so the posterior is that of the subjects."""
    once = visits([150, 60, 40]).frame
    copies = pd.concat(once.assign(id=once["id"] * 10 + k, family=once["id"]) for k in range(10))
    priors = {
        "normal": {"0->1": (-0.8, 0.1), "0->2": (-1.6, 1.0)},
        "function": lambda c: -(((c["0->1"] + 0.8) / 0.1) ** 2 + (c["0->2"] + 1.6) ** 2) / 2,
    }
    found, expected = (
        jm.fit(MODEL, panel).sample(2000, chains=2, prior=priors[x]).summary()
        for panel, x in (
            (frail.panel(copies, cluster="family"), form),
            (frail.panel(once), "normal"),
        )
    )
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.015)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.08)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")
@pytest.mark.parametrize(
    "kind", ["misread", "mixture", "ageing", "effects", "subjects", "case_control"]
)
def test_every_kind_of_likelihood_is_near_its_normal_approximation(kind):
    fit = jm.fit(*saved.KINDS[kind]())
    table, sure = fit.sample(60, chains=2, warmup=40).summary(), fit.se < 0.3
    assert sure.any()
    assert (abs(table["mean"] - fit.coef) < fit.se)[sure].all()
    assert (table["sd"] / fit.se)[sure].mean() == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.optimised
def test_simulation_based_calibration():
    ranks = posteriors.ranks(100)
    assert min(stats.kstest(own, "uniform").pvalue for own in ranks.T) > 0.002


@pytest.mark.slow
def test_short_chains_are_warned_of_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n[sample]\ndraws = 20\n'
        f"warmup = 30\n[model]\ndeaths = [4]\ntransitions = {json.dumps(cohort.TRANSITIONS)}\n"
    )
    files = (tmp_path / "model.toml", cohort.FOLDER / "cohort.csv")
    assert main(["fit", *map(str, files), "--posterior", str(tmp_path / "p.json"), "--json"]) == 0
    printed = capsys.readouterr()
    assert "effective sample size" in printed.err
    assert json.loads(printed.out)["posterior"]["problems"] == jm.load(tmp_path / "p.json").problems


def test_bad_input(sparse):
    for options, message in (({"draws": 1}, "draws"), ({"prior": {"1->0": 1}}, "prior names")):
        with pytest.raises(jm.InputError, match=message):
            sparse.sample(**options)
