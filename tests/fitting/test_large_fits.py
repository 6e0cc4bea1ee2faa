"""The ways that only many rows take: shared powers of the rate matrix, and all cores."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm import _tuning
from jaxmsm.fitting.solving import _on_host
from jaxmsm.models.base import _compiled_objective
from jaxmsm.models.multistate.likelihood import _pack_intervals
from jaxmsm.models.multistate.likelihood._interval_terms import SharedIntervalTerms
from tests.support.simulator import follow

RATES = np.array([[0, 0.3, 0.05], [0.2, 0, 0.15], [0, 0, 0]])
MODEL = jm.Markov(["0->1", "0->2", "1->0", "1->2"], deaths=[2], covariates={"0->1": "x"})


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    x, times = rng.integers(0, 2, 700), rng.exponential(1.0, (700, 5)).cumsum(axis=1)
    who, time, state = follow(np.tile(RATES, (700, 1, 1)), rng.integers(0, 2, 700), times, rng)
    frame = pd.DataFrame({"id": who, "t": time, "s": state, "x": x[who], "w": 1 + who % 3})
    frame = frame.assign(u=who % 5 - 2, v=who % 7 - 3)
    return jm.Panel(frame, subject="id", time="t", state="s", weights="w")


def test_shared_powers_change_no_result(panel, monkeypatch):
    assert isinstance(MODEL.bind(panel).repeated_objective.groups[0].function, SharedIntervalTerms)
    monkeypatch.setattr(_pack_intervals, "_LEAST_ALONE", 0)
    assert isinstance(MODEL.bind(panel).objective.groups[0].function, SharedIntervalTerms)
    shared = jm.fit(MODEL, panel, variance="robust")
    monkeypatch.setattr(_pack_intervals, "_LEAST_SHARED", np.inf)
    plain = jm.fit(MODEL, panel, variance="robust")
    assert shared.loglik == pytest.approx(plain.loglik, abs=1e-9)
    np.testing.assert_allclose(shared.coef, plain.coef, atol=1e-10)
    np.testing.assert_allclose(shared.se, plain.se, rtol=1e-9)


def test_all_cores_take_the_steps_of_one(panel, monkeypatch):
    one, calls, of_last = (
        jm.fit(MODEL, panel, penalty=0.5),
        [],
        _compiled_objective._hot_part.of_last,
    )
    monkeypatch.setattr(_compiled_objective, "_WORK_FOR_A_CORE", 1.0)
    monkeypatch.setattr(
        _compiled_objective._hot_part, "of_last", lambda *x: calls.append(x[2]) or of_last(*x)
    )
    with _tuning.tuned(_tuning.tuning()._replace(threads=3)):
        shared = jm.fit(MODEL, panel, penalty=0.5)
        with pytest.warns(jm.FitWarning):
            assert jm.fit(MODEL, panel, max_iterations=1).status == "stopped"
    assert set(calls) == {(0, 3), (1, 3), (2, 3)}
    assert (shared.status, shared.iterations) == (one.status, one.iterations)
    np.testing.assert_allclose(shared.coef, one.coef, atol=1e-11)
    np.testing.assert_allclose(shared.se, one.se, rtol=1e-10)


def fit_from_a_sample(model, panel, monkeypatch, unfair=1.0):
    """The fit, and the start of each run of the solver."""
    monkeypatch.setattr(_on_host, "_STRIDE", 2)
    monkeypatch.setattr(_compiled_objective, "_WORK_FOR_A_CORE", 1.0)
    monkeypatch.setattr(_compiled_objective, "_LEAST_SAMPLED", 1)
    monkeypatch.setattr(_compiled_objective, "_UNFAIR", unfair)
    starts, solve = [], _on_host.trust_region_on_host
    monkeypatch.setattr(
        _on_host, "trust_region_on_host", lambda *x: starts.append(x[2]) or solve(*x)
    )
    return jm.fit(model, panel), starts


def test_a_sample_that_only_fits_noise_gives_no_start(panel, monkeypatch):
    """With the rates held at the truth, the default start of each effect is its true value."""
    truth = dict(zip(MODEL.transitions, np.log(RATES[RATES > 0]), strict=True))
    model = MODEL.replace(covariates="x + u + v", fixed=truth)
    fit, starts = fit_from_a_sample(model, panel, monkeypatch)
    assert (fit.status, [start.any() for start in starts]) == ("converged", [False, False])


@pytest.mark.parametrize("unfair", [1.0, 0.0])
def test_a_large_fit_starts_from_a_fair_sample_of_its_terms(panel, monkeypatch, unfair):
    plain = jm.fit(MODEL, panel)
    large, starts = fit_from_a_sample(MODEL, panel, monkeypatch, unfair)
    assert [start.any() for start in starts] == [False] + [True] * bool(unfair)
    np.testing.assert_allclose(large.coef, plain.coef, atol=1e-9)
    np.testing.assert_allclose(large.se, plain.se, rtol=1e-5)


def test_a_batch_pays_for_no_padding(panel):
    """An objective that a CPU has packed may be sent to a worker with a GPU."""
    objective = MODEL.bind(panel).objective
    (padded,), (trimmed,) = objective.groups, jax.device_get(objective).trimmed().groups
    assert trimmed.room == padded.used < padded.room
    assert len(trimmed.term) <= panel.n_rows - panel.n_subjects < len(padded.term)
    weights = jax.numpy.arange(float(objective.subjects))
    np.testing.assert_allclose(trimmed.weights(weights), padded.weights(weights)[: trimmed.room])
