"""Rates that change at many cuts, against plain autodiff of a plain product of matrices."""

import itertools
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm._tuning import ACCELERATOR, tuned
from jaxmsm.models.base._linear_predictor import whiten
from jaxmsm.models.multistate.likelihood import _pack_panel
from jaxmsm.models.multistate.likelihood._period_terms import PeriodTerms
from jaxmsm.models.multistate.likelihood._runs import DistinctRows, PeriodRows
from tests.support import cohort

EDGES = {"1->2": (0, 1), "1->3": (0, 2), "2->1": (1, 0), "2->3": (1, 2)}
CUTS = np.arange(1, 12) / 4
MODEL = jm.Markov(
    list(EDGES),
    covariates={"1->2": "x + z", "2->3": "x"},
    deaths=[3],
    censored={9: [1, 2]},
    cuts=CUTS,
    equal=[["1->3:period3", "2->3:period3"]],
    fixed={"2->1:period5": 0.2},
)
MEMBERS = {1: [1.0, 0, 0], 2: [0, 1.0, 0], 3: [0, 0, 1.0], 9: [1.0, 1.0, 0]}


@cache
def frame():
    """Visits on and between cuts, censored states, exact times, and covariates that change."""
    rng, rows = np.random.default_rng(0), []
    for subject in range(40):
        times = np.sort(rng.choice(np.arange(70) / 20, 4, replace=False))
        states = [rng.choice([1, 2]), *rng.choice([1, 2, 9], 2), rng.choice([1, 2, 3, 9])]
        for time, state in zip(times, states, strict=True):
            how = 3 if state == 3 else rng.choice([1, 1, 2])
            rows.append((subject, time, state, how, *rng.normal(size=2), subject % 3))
    return pd.DataFrame(rows, columns=["id", "time", "state", "how", "x", "z", "w"])


def panel(rows=None):
    rows = frame() if rows is None else rows
    return jm.Panel(rows, subject="id", time="time", state="state", obstype="how")


def plain(labels):
    """Each subject's log-likelihood in the values of the labels."""
    steps = np.zeros((40, len(CUTS) + 4), object)
    nothing = (np.zeros((4, len(labels))), 0.0, 1, 0.0, 0.0, np.ones(3))
    steps.fill(nothing)
    for subject, rows in frame().groupby("id"):
        place = itertools.count()
        for old, new in itertools.pairwise(rows.itertuples()):
            times = [old.time, *CUTS[(old.time < CUTS) & (new.time > CUTS)], new.time]
            for begin, end in itertools.pairwise(times):
                terms = {"": 1, ":x": old.x, ":z": old.z, f":period{(begin >= CUTS).sum() + 1}": 1}
                design = np.zeros((4, len(labels)))
                for (edge, name), term in itertools.product(enumerate(EDGES), terms):
                    if name + term in labels:
                        design[edge, labels.index(name + term)] = terms[term]
                closes = end == new.time
                seen = np.array(MEMBERS[new.state]) if closes else np.ones(3)
                event, stays = closes and new.how > 1, not (closes and new.how == 3)
                step = (design, end - begin, new.how, 1.0 * event, 1.0 - stays, seen)
                steps[subject, next(place)] = step
    fields = [np.array([[step[k] for step in own] for own in steps]) for k in range(6)]
    first = np.array([MEMBERS[state] for state in frame().groupby("id")["state"].first()])
    units = np.array([np.outer(np.eye(3)[a], np.eye(3)[b]) for a, b in EDGES.values()])

    def one(values, start, *own):
        def move(vector, step):
            design, gap, how, event, leaves, seen = step
            flows = jnp.tensordot(jnp.exp(design @ values), units, 1)
            q = (flows * (how != 2) - jnp.diag(flows.sum(axis=1))) * gap
            moved = jax.lax.fori_loop(0, 30, lambda k, v: vector + v @ q / (30 - k), vector)
            return moved @ (np.eye(3) * (1 - leaves) + flows * event) * seen, None

        return jnp.log(jax.lax.scan(move, start, own)[0].sum())

    return lambda values: jax.vmap(lambda *own: one(values, *own))(first, *fields)


@cache
def expected():
    bound = MODEL.bind(panel())
    own, weights = bound.parameters, np.arange(40.0) % 3
    position = np.random.default_rng(1).normal(0, 0.1, len(own.scaling))
    function = plain(own.labels)

    def gradient(at):
        values, scores = function(own.values(at)), jax.jacfwd(lambda x: function(own.values(x)))(at)
        return weights @ scores, (values, scores)

    hessian, (values, scores) = jax.jit(jax.jacfwd(gradient, has_aux=True))(position)
    return position, weights, values, scores, hessian


def check_expansion():
    position, weights, values, scores, hessian = expected()
    objective = MODEL.bind(panel()).objective
    assert [type(terms.function) for terms in objective.groups] == [PeriodTerms]
    padded = jnp.pad(weights, (0, objective.subjects - 40))
    found = jax.jit(lambda own, at: own.expansion(padded)(at))(objective, position)
    np.testing.assert_allclose(found.value, weights @ values, rtol=1e-12)
    np.testing.assert_allclose(found.gradient, weights @ scores, atol=1e-10)
    np.testing.assert_allclose(found.information, -hessian, atol=1e-10)


@pytest.mark.slow
def test_the_expansion_is_that_of_plain_autodiff():
    check_expansion()


@pytest.mark.slow
def test_an_accelerator_finds_the_same_expansion():
    with tuned(ACCELERATOR):
        check_expansion()


@pytest.mark.slow
def test_an_accelerator_spans_the_periods_between_two_waves_of_entry():
    rng, entry = np.random.default_rng(0), np.repeat([0.0, 20.0], 30)
    times = (entry + rng.uniform(0, 3, 60))[:, None] + np.arange(2)[None]
    rows = {"id": np.arange(120) // 2, "time": times.ravel(), "state": rng.integers(1, 3, 120)}
    bound = jm.Markov(["1->2", "2->1"], cuts=range(1, 24)).bind

    def information():
        own = bound(jm.Panel(rows, subject="id", time="time", state="state"))
        expand = jax.jit(lambda objective, weights, at: objective.expansion(weights)(at))
        return expand(own.objective, own.sample.weights, own.parameters.starts[0]).information

    expected = information()
    with tuned(ACCELERATOR):
        np.testing.assert_allclose(information(), expected, atol=1e-10)


@pytest.mark.slow
def test_autodiff_gives_the_scores_and_the_hessian_in_reverse_mode():
    position, weights, values, scores, hessian = expected()
    objective = MODEL.bind(panel()).objective
    found = jax.jit(type(objective).scores)(objective, position)
    np.testing.assert_allclose(found[0][:40], values, rtol=1e-12)
    np.testing.assert_allclose(found[1][:40], scores, atol=1e-11)
    gradient = jax.grad(lambda at: objective.by_subject(at)[:40] @ weights)
    product = jax.jit(jax.grad(lambda at: gradient(at) @ position))(position)
    np.testing.assert_allclose(product, hessian @ position, atol=1e-10)


@pytest.mark.slow
def test_stiff_rates_agree_with_the_forward_algorithm():
    bound = MODEL.bind(panel())
    features, weights = bound.table.features, bound.sample.weights
    table = replace(bound.table, features=DistinctRows(features.values, features.ids))
    position = bound.parameters.position({"1->2": 6.0, "2->1": 5.5})
    found, general = (
        jax.jit(lambda own: own.expansion(jnp.asarray(weights))(position))(own.objective)
        for own in (bound, replace(bound, table=table))
    )
    for mine, theirs in zip(found, general, strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(mine, theirs, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize("formula", [None, "x + z", "x + twice + late"])
@pytest.mark.parametrize("cuts", [CUTS, [-2, -1, 1, 2, 8, 9]])
def test_the_features_are_the_whitened_indicators(formula, cuts):
    """Also where a period is empty, or a covariate repeats another or marks a period."""
    rows = frame().assign(time=np.tile([0, 1, 1.7, 3.2], 40), twice=lambda f: 2 * f["x"])
    rows = rows.assign(late=1.0 * (rows["time"] >= 1))
    model = jm.Markov(list(EDGES), covariates=formula, censored={9: [1, 2]}, cuts=cuts)
    bound = model.bind(panel(rows))
    features, names = bound.table.features, formula.split(" + ") if formula else []
    assert isinstance(features, PeriodRows)
    covariates = rows[names].to_numpy(float)[bound.table.segments.row - 1]
    white, factor = whiten(np.hstack([covariates, np.eye(len(cuts) + 1)[features.period, 1:]]))
    np.testing.assert_allclose(features.values, white, atol=1e-11)
    np.testing.assert_allclose(bound.predictor.intensity.linear.bases[0].factor, factor, atol=1e-12)


@pytest.mark.slow
def test_what_follows_from_a_fit_agrees_with_the_forward_algorithm(monkeypatch):
    model = jm.Markov(cohort.TRANSITIONS, deaths=[4], covariates={"1->2": "age"}, cuts=[1, 2, 4])
    data = cohort.panel()
    counts = np.random.default_rng(0).binomial(2, 0.3, (data.n_subjects, 2))
    markers = pd.DataFrame(counts, data.subjects, ["a", "b"])

    def results():
        fit = jm.fit(model, data, penalty=0.5, variance="robust")
        screen = jm.screen(jm.fit(model, data), markers, on=["1->2"], test="observed")
        batches = [lik(lik.start) for lik in jm.minibatches(model, data, size=200)]
        refits = fit.bootstrap(2, progress=False).coef
        return fit.coef, fit.se, refits, screen.select_dtypes(float), batches

    found = results()
    monkeypatch.setattr(_pack_panel, "suits_periods", lambda _, runs, single: single & False)
    for mine, general in zip(found, results(), strict=True):
        np.testing.assert_allclose(mine, general, rtol=1e-6, atol=1e-8)
