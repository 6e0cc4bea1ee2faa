"""The derivatives of hidden models whose rows share a few steps, against plain autodiff."""

from contextlib import nullcontext
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm._tuning import ACCELERATOR, tuned
from jaxmsm.batch import compiled
from jaxmsm.fitting._likelihood import bind

EDGES = {"1->2": (0, 1), "1->3": (0, 2), "2->1": (1, 0), "2->3": (1, 2)}
MODEL = jm.Hidden(
    jm.Markov(list(EDGES), deaths=[3], covariates={"1->2": "x"}),
    jm.Misclassification(["1->2", "2->1"]),
    initial=[1, 2],
)
SUBJECTS, VISITS, GAPS = 360, 7, np.array([0.5, 1.0, 3.0])
_rng = np.random.default_rng(0)
X, WEIGHTS = _rng.integers(2, size=SUBJECTS), _rng.uniform(0.5, 2, SUBJECTS)
KINDS = _rng.integers(len(GAPS), size=(SUBJECTS, VISITS))
READ = _rng.integers(2, size=(SUBJECTS, VISITS))
READ[::3, -1] = 2
FRAME = pd.DataFrame(
    {
        "id": np.arange(SUBJECTS).repeat(VISITS),
        "time": GAPS[KINDS].cumsum(axis=1).ravel(),
        "state": READ.ravel() + 1,
        "x": X.repeat(VISITS),
    }
)
PANEL = jm.Panel(FRAME, subject="id", time="time", state="state")


def plain_loglik(coef):
    """Over the living states, whose exp(Qt) has a closed form in the two eigenvalues."""
    a, b, c, d = (jnp.exp(coef[e] + (e == "1->2") * coef["1->2:x"] * X) for e in EDGES)
    q = jnp.stack([jnp.stack([-a - b, a], -1), jnp.stack([c, -c - d], -1)], -2)
    low = -(a + b + c + d + jnp.sqrt((a + b - c - d) ** 2 + 4 * a * c)) / 2
    high, low = (x[:, None, None] for x in ((a * d + b * c + b * d) / low, low))
    errors = jax.nn.sigmoid(jnp.stack([coef["error[1->2]"], coef["error[2->1]"]]))
    misread = jnp.where(
        READ.T[:, :, None] == np.arange(2), 1 - errors[None, None], errors[None, None]
    )
    seen = jnp.where(READ.T[:, :, None] == 2, jnp.stack([b, d], -1)[None], misread)

    def step(vector, row):
        gap, unit = row[0][:, None, None], np.eye(2)[None]
        p = jnp.exp(high * gap) * (q - low * unit) - jnp.exp(low * gap) * (q - high * unit)
        return (vector[:, :, None] * p / (high - low)).sum(axis=1) * row[1], None

    first = jax.nn.softmax(jnp.stack([0.0, coef["initial[2]"]]))[None] * seen[0]
    return (
        jnp.log(jax.lax.scan(step, first, (GAPS[KINDS].T[1:], seen[1:]))[0].sum(axis=1)) @ WEIGHTS
    )


@pytest.mark.parametrize(
    ("shared", "accelerator"),
    [
        (True, False),
        pytest.param(False, False, marks=pytest.mark.slow),
        pytest.param(True, True, marks=pytest.mark.slow),
        pytest.param(False, True, marks=pytest.mark.slow),
    ],
)
def test_the_expansion_equals_plain_autodiff(shared, accelerator):
    """At the second point the longer steps are too stiff for a series."""
    with tuned(ACCELERATOR) if accelerator else nullcontext():
        bound = bind(MODEL, PANEL)
        objective, parameters = bound.objective, bound.parameters
        (terms,) = objective.groups
        assert terms.function.steps is not None
        if not shared:
            terms = replace(terms, function=replace(terms.function, steps=None))
            objective = replace(objective, groups=(terms,))
        weights = jnp.pad(WEIGHTS, (0, len(bound.sample.weights) - SUBJECTS))
        expand = compiled()(lambda objective, at: objective.expansion(weights)(at))

        def plain(position):
            return plain_loglik(
                dict(zip(parameters.labels, parameters.values(position), strict=True))
            )

        expected = jax.jit(lambda at: (*jax.value_and_grad(plain)(at), -jax.hessian(plain)(at)))
        for fast in (-1.0, 3.0):
            values = {"1->2": fast, "2->1": fast - 0.3, "1->3": -2.0, "1->2:x": 0.4}
            position = parameters.position(values)
            for found, wanted in zip(expand(objective, position), expected(position), strict=True):
                np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


def test_batches_of_subjects_have_equal_shapes():
    structures = {
        str(jax.tree.map(np.shape, jax.tree.leaves(part)))
        for part in jm.minibatches(MODEL, PANEL, size=50)
    }
    assert len(structures) == 1


@pytest.mark.slow
def test_the_table_serves_classes_phases_cuts_and_exact_times():
    inner = jm.Markov(list(EDGES), deaths=[3], phases={1: 2}, cuts=[4.0])
    hidden = jm.Hidden(inner, jm.Misclassification(["1->2", "2->1"]), initial=[1, 2])
    model = jm.Mixture(hidden, classes={"all": list(EDGES), "ill": ["1->2", "1->3", "2->3"]})
    frame = FRAME.assign(how=np.select([FRAME["state"] == 3, FRAME.index % 5 == 0], [3, 2], 1))
    bound = bind(model, jm.Panel(frame, subject="id", time="time", state="state", obstype="how"))
    (terms,) = bound.objective.groups
    assert terms.function.steps is not None
    apart = replace(terms, function=replace(terms.function, steps=None))
    expand = compiled()(lambda objective, weights, at: objective.expansion(weights)(at))
    position = np.random.default_rng(0).normal(0, 0.5, bound.parameters.starts.shape[1])
    found, expected = (
        expand(replace(bound.objective, groups=(own,)), bound.sample.weights, position)
        for own in (terms, apart)
    )
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, wanted, rtol=1e-9, atol=1e-9, equal_nan=False)
