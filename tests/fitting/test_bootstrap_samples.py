"""A bootstrap sample leaves out the terms of those not drawn, and must still be their fit."""

import warnings

import jax
import numpy as np
import pytest

import jaxmsm as jm
from jaxmsm.fitting.resampling._bootstrap import _of_drawn, draw
from tests.support import frail
from tests.support.cohort import resampled

ROWS = frail.rows(1, 900, [0.7, 0.7, 0.7]).eval("w = 0.5 + id % 3 / 3")
LATE = ROWS.query("time >= 1").groupby("id").filter(lambda own: len(own) > 1)
CLASSES = {"resistant": ["1->3"], "susceptible": frail.MARKOV.transitions}
CASES = {
    "weights and blanks": (
        frail.MARKOV,
        ROWS.assign(x=ROWS["x"].mask(ROWS["id"] % 11 == 0)),
        {"weights": "w"},
        "robust",
    ),
    "censored states": (
        frail.MARKOV.replace(censored={99: [1, 2]}),
        ROWS.assign(state=ROWS["state"].mask((ROWS.index % 9 == 0) & (ROWS["state"] == 2), 99)),
        {},
        "robust",
    ),
    "classes": (jm.Mixture(frail.MARKOV, classes=CLASSES), ROWS, {}, "robust"),
    "late entry": (jm.Mixture(frail.MARKOV, classes=CLASSES, initial_time=0), LATE, {}, "observed"),
    "a random effect": (
        jm.RandomEffects(frail.MARKOV, on=[frail.MARKOV.transitions], nodes=21),
        ROWS,
        {},
        "robust",
    ),
}


def test_a_sample_takes_fewer_chunks_and_keeps_its_subjects_terms():
    bound = frail.MARKOV.bind(frail.panel(ROWS))
    objective, position = bound.objective, np.linspace(-0.3, 0.3, 4)
    weights = draw(bound.sample.weights, 0, 0)
    drawn = jax.jit(_of_drawn)(objective, weights)
    assert drawn.groups[0].used <= 0.7 * objective.groups[0].used + 1
    found, whole = (jax.jit(type(x).by_subject)(x, position) for x in (drawn, objective))
    np.testing.assert_allclose(found, whole * (weights > 0), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_replicate_is_the_fit_of_its_resampled_subjects(case):
    model, frame, options, variance = CASES[case]
    with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        fit = jm.fit(model, frail.panel(frame, **options), variance=variance)
        present = frame.groupby("id")["x"].first().notna().to_numpy(float)
        rows = resampled(frame, draw(present, 3, 1))
        direct = jm.fit(model, frail.panel(rows, **options), variance=variance)
    runs = fit.bootstrap(2, seed=3)
    assert (direct.status, runs.status[1]) == ("converged", "converged")
    np.testing.assert_allclose(runs.coef.loc[1], direct.coef, atol=1e-5)
    np.testing.assert_allclose(runs.se.loc[1], direct.se, rtol=1e-3)
    assert runs.loglik[1] == pytest.approx(direct.loglik, abs=1e-5)
