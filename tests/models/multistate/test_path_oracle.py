"""Hidden, phased and mixed models against every path of states, on small random data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import jaxmsm as jm
from tests.support import cohort, oracle

EDGES = ["1->2", "2->1", "2->3", "1->4", "2->4", "3->4"]
SETS = {"low": [1, 2], "alive": [1, 2, 3]}
MEMBERS = {str(state): [state] for state in range(1, 5)} | SETS
CUTS = [1.3]
ERRORS = ["1->2", "2->1", "2->3", "3->1"]
MARKOV = jm.Markov(EDGES, covariates={"1->2": "x"}, deaths=[4], censored=SETS, cuts=CUTS)


def true_rows(rng, exact=True):
    """Rows of true states that the graph allows: some known, some exact, some of one visit."""
    unit = oracle.log_linear(EDGES, 4, dict.fromkeys(EDGES, 0.0))(None, 0)
    for subject in range(30):
        state, time = rng.integers(1, 3), 0.0
        for visit in range(rng.integers(1, 6)):
            how = 2 if exact and rng.random() < 0.2 else 1
            if visit:
                time += rng.choice([1.0, rng.random() * 2])
                state = 1 + rng.choice(
                    np.flatnonzero(
                        oracle.interval(lambda _: unit, [], 0, 1, how)[state - 1] > 1e-12
                    )
                )
            how = 3 if state == 4 and how == 1 else how
            yield {
                "id": subject,
                "time": time,
                "true": state,
                "how": how,
                "x": rng.normal(),
                "known": rng.random() < 0.2,
            }
            if state == 4:
                break


def misread_frame(rng, exact=True):
    frame = pd.DataFrame(true_rows(rng, exact))

    def record(row):
        wrong = [int(error[-1]) for error in ERRORS if error[0] == str(row.true) and not row.known]
        shown = rng.choice([row.true, row.true, *wrong])
        return rng.choice(
            [str(shown)] * 4 + [code for code, states in SETS.items() if shown in states]
        )

    return frame.assign(state=[record(row) for row in frame.itertuples()])


def misread_weights(coef, row):
    inside = np.isin(np.arange(1, 5), MEMBERS[row.state])
    odds = np.eye(4)
    for error in ERRORS:
        odds[int(error[0]) - 1, int(error[-1]) - 1] = np.exp(
            coef[f"error[{error}]"] + coef[f"error[{error}]:x"] * row.x
        )
    return inside * 1.0 if row.known else odds @ inside / odds.sum(axis=1)


def check(model, panel, paths_of, seed):
    """`paths_of(coef, rows)` yields each path with its probability, once for each class."""
    with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        lik, bound = jm.likelihood(model, panel), model.bind(panel)
    theta = np.random.default_rng(seed).normal(-0.3, 0.6, len(lik.names))
    coef = dict(zip(lik.names, theta, strict=True))
    found, decoded = lik.by_subject(theta), bound.decode(bound.parameters.position(coef))
    states = [name[2:] for name in decoded.filter(like="p_")]
    for subject, table in decoded.groupby("id"):
        paths, chances = map(
            np.array,
            zip(
                *paths_of(coef, list(panel.frame.query(f"id == {subject}").itertuples())),
                strict=True,
            ),
        )
        assert float(found[subject]) == pytest.approx(np.log(chances.sum()), abs=1e-10)
        smoothed = np.tensordot(chances, np.eye(len(states))[paths], 1) / chances.sum()
        np.testing.assert_allclose(table.filter(like="p_"), smoothed, atol=1e-11)
        assert list(table["viterbi"]) == [states[state] for state in paths[chances.argmax()]]
    assert decoded["id"].nunique() > 15
    return lik, theta


def hidden_paths(weights_of, initial_of, edges=EDGES):
    def paths_of(coef, rows):
        weights = [weights_of(coef, row) for row in rows]
        weights[0] = weights[0] * initial_of(coef)
        generator = oracle.log_linear(edges, 4, coef, ["x"], CUTS)
        return oracle.paths(oracle.matrices(rows, generator, CUTS), weights)

    return paths_of


def estimated_initial(coef):
    return scipy.special.softmax([coef["initial[1]"], 0, -np.inf, -np.inf])


MISREAD = jm.Hidden(MARKOV, jm.Misclassification(ERRORS, covariates="x"), initial=[2, 1])


@pytest.mark.parametrize("seed", range(4))
def test_misclassification(seed):
    panel = cohort.panel(misread_frame(np.random.default_rng(seed)), obstype="how", known="known")
    check(MISREAD, panel, hidden_paths(misread_weights, estimated_initial), seed)


def test_one_initial_state_with_first_rows_known_or_not():
    frame = misread_frame(np.random.default_rng(1))
    frame = frame[frame.groupby("id")["true"].transform("first") == 1]
    frame = pd.concat(
        [frame, frame.assign(id=frame["id"] + 100, known=frame["known"] | (frame["time"] == 0))]
    )
    frame["state"] = np.where(frame["known"], frame["true"].astype(str), frame["state"])
    frame = frame.assign(id=pd.factorize(frame["id"])[0]).reset_index(drop=True)
    model = jm.Hidden(MARKOV, jm.Misclassification(ERRORS, covariates="x"))
    paths_of = hidden_paths(misread_weights, lambda _: np.eye(4)[0])
    check(model, cohort.panel(frame, obstype="how", known="known"), paths_of, 0)


def laplace(params, y, x):
    return -jnp.abs(y - params["centre"] * x["x"]) - jnp.log(2.0)


DENSITIES = {
    "normal": (
        jm.Normal("x"),
        lambda c, r, s: scipy.stats.norm.pdf(
            r.y, c[f"mean[{s}]"] + c[f"mean[{s}]:x"] * r.x, np.exp(c[f"log_sd[{s}]"])
        ),
    ),
    "poisson": (
        jm.Poisson("x"),
        lambda c, r, s: scipy.stats.poisson.pmf(
            r.y, np.exp(c[f"log_mean[{s}]"] + c[f"log_mean[{s}]:x"] * r.x)
        ),
    ),
    "bernoulli": (
        jm.Bernoulli("x"),
        lambda c, r, s: scipy.stats.bernoulli.pmf(
            r.y, scipy.special.expit(c[f"logit[{s}]"] + c[f"logit[{s}]:x"] * r.x)
        ),
    ),
    "own": (
        jm.Density(laplace, {"centre": 2.0}, columns=["x"]),
        lambda c, r, s: scipy.stats.laplace.pdf(r.y, c[f"centre[{s}]"] * r.x),
    ),
}


@pytest.mark.parametrize("families", [("normal", "poisson", "bernoulli"), ("own", "normal", "own")])
@pytest.mark.parametrize("seed", range(2))
def test_emissions(families, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(true_rows(rng))
    frame["y"] = np.where(
        frame["true"] == 3, rng.integers(0, 2, len(frame)), rng.integers(0, 5, len(frame))
    )
    frame["y"] += np.where(frame["true"] == 1, 0.25, 0)
    state = np.where(frame["known"], frame["true"], frame["y"]).astype(object)
    state[rng.random(len(frame)) < 0.1] = "alive"
    frame["state"] = np.where(frame["true"] == 4, "dead", state)

    def weights(coef, row):
        if row.state in ("dead", "alive") or row.known:
            return np.isin(np.arange(1, 5), SETS.get(row.state, [row.true])) * 1.0
        return np.array(
            [*(DENSITIES[name][1](coef, row, s) for s, name in enumerate(families, 1)), 0]
        )

    emissions = {s: DENSITIES[name][0] for s, name in enumerate(families, 1)} | {
        4: jm.Exactly("dead")
    }
    model = jm.Hidden(MARKOV, emissions, initial={1: 0.6, 2: 0.4})
    panel = cohort.panel(frame, obstype="how", known="known")
    check(model, panel, hidden_paths(weights, lambda _: np.array([0.6, 0.4, 0, 0])), seed)


@pytest.mark.parametrize("hidden", [False, True])
def test_phases(hidden):
    """Latent states 1.1, 1.2, 2, 3, 4. An exact row allows moves between phases."""
    frame = misread_frame(np.random.default_rng(0))
    parent, names = np.array([0, 0, 1, 2, 3]), ["1.1", "1.2", "2", "3", "4"]
    model = jm.Markov(EDGES, deaths=[4], censored=SETS, phases={1: 2})
    if hidden:
        model = jm.Hidden(model, jm.Misclassification(ERRORS, covariates="x"), initial=[2, 1])
    else:
        frame = frame.assign(
            state=frame["true"].astype(str).mask((frame["true"] < 3) & (frame["x"] > 0.8), "low"),
            known=True,
        )

    def paths_of(coef, rows):
        q = np.array([[np.exp(coef.get(f"{a}->{b}", -np.inf)) for b in names] for a in names])
        q -= np.diag(q.sum(axis=1))
        same = parent[:, None] == parent
        matrices = []
        for old, new in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            moved = scipy.linalg.expm(np.where(same | (new.how != 2), q, 0) * (new.time - old.time))
            matrices.append(moved @ {1: np.eye(5), 2: np.eye(5) + q * ~same, 3: q * ~same}[new.how])
        read = (
            misread_weights
            if hidden
            else lambda _, row: np.isin(np.arange(1, 5), MEMBERS[row.state]) * 1.0
        )
        weights = [read(coef, row)[parent] for row in rows]
        weights[0] = (
            weights[0] * [1, 0, 1, 1, 1] * (estimated_initial(coef)[parent] if hidden else 1)
        )
        return oracle.paths(matrices, weights)

    lik, _ = check(model, cohort.panel(frame, obstype="how", known="known"), paths_of, 0)
    assert lik.names[:4] == ("1.1->1.2", "1.1->2", "1.2->2", "2->1.1")


CLASSES = {"still": [], "forward": ["1->2", "2->3", "2->4", "3->4"], "free": EDGES}


@pytest.mark.parametrize("hidden", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_mixtures(hidden):
    frame = misread_frame(np.random.default_rng(1))
    if not hidden:
        frame = frame.assign(state=frame["true"].astype(str), known=True)
    model = jm.Mixture(
        MISREAD if hidden else MARKOV, classes=CLASSES, membership="x", separate=["1->2"]
    )

    def paths_of(coef, rows):
        logits = [
            0,
            *(coef[f"class[{c}]"] + coef[f"class[{c}]:x"] * rows[0].x for c in list(CLASSES)[1:]),
        ]
        for share, (name, edges) in zip(
            scipy.special.softmax(logits), CLASSES.items(), strict=True
        ):
            own = dict.fromkeys(f"error[{e}]{x}" for e in ERRORS for x in ("", ":x"))
            own = dict.fromkeys(own, 0.0) | coef | {"1->2": coef.get(f"1->2[{name}]")}
            within = hidden_paths(
                misread_weights, estimated_initial if hidden else lambda _: 1, edges
            )
            yield from ((path, share * chance) for path, chance in within(own, rows))

    lik, theta = check(model, cohort.panel(frame, obstype="how", known="known"), paths_of, 0)
    assert "1->2[still]" not in lik.names
    if hidden:  # here classes rule out paths, and rows rule out states
        np.testing.assert_allclose(
            lik.information(theta), -jax.hessian(lik)(theta), atol=1e-9, equal_nan=False
        )
