"""Mixtures: a closed form, EM, and the simulation of Jiang and Cook's section 3.2."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special

import jaxmsm as jm
from tests.support import cohort

EDGES = ["0->1", "0->2", "1->3", "2->3"]
CLASSES = {"none": [], "left": ["0->1"], "right": ["0->2"], "both": EDGES}
MODEL = jm.Mixture(jm.Markov(EDGES), classes=CLASSES, membership="x1")
# Each label's true value, and its mean model SE for 2,000 subjects with 15 visits on average.
TABLE = {
    "0->1": (0.475885, 0.0901),
    "0->2": (0.475885, 0.0908),
    "1->3": (0.666021, 0.2154),
    "2->3": (0.666021, 0.2130),
    "class[left]": (-0.229108, 0.1517),
    "class[right]": (-0.229108, 0.1502),
    "class[both]": (-0.496947, 0.1621),
    "class[left]:x1": (0.095310, 0.1697),
    "class[both]:x1": (0.182322, 0.1587),
}
TRUTH, ASE = (pd.Series(column, list(TABLE)) for column in zip(*TABLE.values(), strict=True))


def simulate(seed, subjects=2000):
    rng = np.random.default_rng(seed)
    x1 = rng.integers(0, 2, subjects)
    logits = np.array([0, *TRUTH[4:7]]) + np.outer(x1, np.log([1, 1.1, 1.1, 1.2]))
    group = (rng.random((subjects, 1)) > scipy.special.softmax(logits, axis=1).cumsum(axis=1)).sum(
        axis=1
    )
    left, right = rng.exponential(np.exp(-TRUTH["0->1"]), (2, subjects))
    left[np.isin(group, (0, 2))], right[np.isin(group, (0, 1))] = np.inf, np.inf
    first = np.minimum(left, right)
    second = np.where(group == 3, first + rng.exponential(np.exp(-TRUTH["1->3"]), subjects), np.inf)
    who = np.arange(subjects).repeat(rng.poisson(15, subjects))
    who, time = (
        np.append(np.arange(subjects), who),
        np.append(np.zeros(subjects), rng.random(len(who))),
    )
    state = np.select([time < first[who], time < second[who]], [0, 1 + (right < left)[who]], 3)
    frame = pd.DataFrame({"id": who, "time": time, "state": state, "x1": x1[who]}).sort_values(
        ["id", "time"]
    )
    return cohort.panel(frame[~((frame["state"] == 3) & frame.duplicated(["id", "state"]))])


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, simulate(0))


@pytest.mark.slow
@pytest.mark.optimised
def test_recovers_the_truth_with_the_published_standard_errors():
    fits = [jm.fit(MODEL, simulate(seed)) for seed in range(20)]
    coef, se = (
        pd.DataFrame([getattr(fit, name)[TRUTH.index] for fit in fits]) for name in ("coef", "se")
    )
    assert (np.abs(coef.mean() - TRUTH) < 3.5 * ASE / np.sqrt(20)).all()
    # The published means have a Monte Carlo error of up to 1%.
    assert (np.abs(se.mean() - ASE) < 3.5 * np.hypot(se.sem(), 0.01 * ASE)).all()


def test_posterior_classes(fit):
    classes, last = fit.classes(), simulate(0).frame.groupby("id").last()
    assert list(classes.columns) == list(CLASSES)
    assert (classes["both"][last["state"] == 3] == 1).all()
    assert (classes[["none", "right"]][last["state"] == 1] == 0).all(axis=None)
    subject = last.query("state == 0 and x1 == 0").iloc[0]
    rates, odds = np.exp(fit.coef[:2].to_numpy()), np.exp([0, *fit.coef[4:7]])
    joint = odds * np.exp(-subject["time"] * np.array([0, *rates, rates.sum()]))
    np.testing.assert_allclose(classes.loc[subject.name], joint / joint.sum(), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_em_and_louis(fit):
    found = jm.fit(MODEL, simulate(0), method="em", starts=1)
    assert (np.diff(found.history) > -1e-9).all()
    assert found.history[-1] == pytest.approx(fit.loglik, abs=1e-5)
    np.testing.assert_allclose([found.coef, found.se], [fit.coef, fit.se], rtol=1e-5)
    lik = jm.likelihood(MODEL, simulate(0))
    np.testing.assert_allclose(
        lik.information(lik.start, louis=True), -jax.hessian(lik)(lik.start), rtol=0, atol=1e-8
    )


def test_transition_matrix_weighs_the_classes(fit):
    by_class = [fit.transition_matrix(1, at={"class": name}).value for name in CLASSES]
    assert (by_class[0] == np.eye(4)).all()
    assert by_class[1][0, 1] == pytest.approx(1 - np.exp(-np.exp(fit.coef["0->1"])))
    shares = scipy.special.softmax(
        [0, *(fit.coef[f"class[{c}]"] + fit.coef[f"class[{c}]:x1"] for c in list(CLASSES)[1:])]
    )
    np.testing.assert_allclose(
        fit.transition_matrix(1, at={"x1": 1}).value, np.tensordot(shares, by_class, 1)
    )


def test_mover_stayer_has_a_closed_form():
    """With 40% moved by time 1 and 60% by time 2, 80% are movers with a half-life of 1."""
    histories = [[0, 1]] * 40 + [[0, 0, 1]] * 20 + [[0, 0, 0]] * 40
    rows = [
        (who, time, state)
        for who, states in enumerate(histories)
        for time, state in enumerate(states)
    ]
    model = jm.Mixture(jm.Markov(["0->1"]), classes={"stayer": [], "mover": ["0->1"]})
    found = jm.fit(model, cohort.panel(pd.DataFrame(rows, columns=["id", "time", "state"])))
    np.testing.assert_allclose(np.exp(found.coef), [np.log(2), 4], rtol=1e-8)
    runs = found.bootstrap(30, seed=0)
    assert runs.converged.all()
    assert runs.coef["0->1"].median() == pytest.approx(found.coef["0->1"], abs=found.se["0->1"])


def test_ties_and_separate_rates_have_their_labels():
    model = jm.Mixture(
        jm.Markov(EDGES),
        classes=CLASSES,
        membership="x1",
        separate=["0->1"],
        equal=[["class[left]:x1", "class[right]:x1"]],
    )
    names = jm.likelihood(model, simulate(0, 100)).names
    assert names[:3] == ("0->1[left]", "0->1[both]", "0->2")
    assert names[-2:] == ("class[left]:x1", "class[both]:x1")


def test_a_subject_who_fits_no_class_is_named():
    frame = {"id": list("aabbb"), "time": [0, 1, 0, 1, 2], "state": [0, 1, 0, 2, 3]}
    model = jm.Mixture(
        jm.Markov(EDGES), classes={"left": ["0->1", "1->3"], "right": ["0->2"], "late": ["2->3"]}
    )
    with pytest.raises(jm.InputError, match="Subject b, row 4: this subject fits no class"):
        jm.fit(model, cohort.panel(frame))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"classes": {"all": EDGES}}, "two or more classes"),
        ({"classes": {"a": [], "b": EDGES[:3]}}, "2->3 is open in no class"),
        ({"classes": {"a": ["0->3"], "b": EDGES}}, "no transition"),
        ({"classes": CLASSES, "membership": {"none": "x1"}}, "no class after the first"),
        ({"classes": CLASSES, "separate": ["0->3"]}, "no parameter"),
    ],
)
def test_bad_mixtures(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(jm.Mixture(jm.Markov(EDGES), **arguments), simulate(0, 50))
