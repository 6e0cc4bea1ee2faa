"""`jm.likelihood` against enumerated paths, and under JAX's transformations."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from tests.support import cohort, oracle

CUTS = [1.0, 2.5]


def random_case(seed):
    """Rows drawn one by one from what the model allows, with sets, exact times and cuts."""
    rng = np.random.default_rng(seed)
    size = 3 + seed
    pairs = [(a, b) for a in range(1, size) for b in range(1, size + 1) if a != b]
    edges = [f"{a}->{b}" for a, b in pairs if b == a + 1 or rng.random() < 0.4]
    sets = {f"s{k}": sorted(rng.choice(size, 2, replace=False) + 1) for k in range(3)}
    members = {str(s): [s] for s in range(1, size + 1)} | sets
    unit = oracle.log_linear(edges, size, dict.fromkeys(edges, 0.0))(None, 0)
    rows = []
    for subject in range(60):
        state, time = rng.integers(1, size), rng.choice([-1.0, 0.0, 1.0])
        for visit in range(rng.integers(2, 7)):
            how, gap = rng.integers(1, 4), rng.choice([0.5, 1.5, rng.random() * 3])
            if visit:
                time += gap
                state = 1 + rng.choice(
                    np.flatnonzero(
                        oracle.interval(lambda _: unit, [], 0, 1, how)[state - 1] > 1e-12
                    )
                )
            code = rng.choice([code for code, states in members.items() if state in states])
            rows.append((subject, time, code, how, rng.normal(), 1 + subject % 3 / 2))
            if state == size:
                break
    frame = pd.DataFrame(rows, columns=["id", "time", "state", "how", "x", "weight"])
    return size, edges, sets, members, frame


@pytest.mark.parametrize("seed", range(3))
def test_equals_the_sum_over_paths(seed):
    size, edges, sets, members, frame = random_case(seed)
    model = jm.Markov(edges, covariates="x", censored=sets, cuts=CUTS)
    lik = jm.likelihood(model, cohort.panel(frame, obstype="how", weights="weight"))
    theta = np.random.default_rng(seed).normal(-0.5, 0.7, len(lik.names))
    generator = oracle.log_linear(edges, size, dict(zip(lik.names, theta, strict=True)), "x", CUTS)
    expected = []
    for _, history in frame.groupby("id"):
        rows = list(history.itertuples())
        allowed = [np.isin(np.arange(1, size + 1), members[row.state]) for row in rows]
        found = oracle.paths(oracle.matrices(rows, generator, CUTS), allowed)
        expected.append(rows[0].weight * np.log(sum(p for _, p in found)))
    np.testing.assert_allclose(lik.by_subject(theta), expected, rtol=1e-10, atol=1e-11)


@pytest.fixture(scope="module")
def lik():
    return jm.likelihood(cohort.model(covariates={"1->2": "age"}), cohort.panel())


def test_names_and_start(lik):
    assert lik.names == (*cohort.TRANSITIONS, "1->2:age")
    assert lik.start.dtype == np.float64
    assert lik(lik.start) == pytest.approx(float(lik.by_subject(lik.start).sum()), abs=1e-9)


def test_is_a_pytree_under_jit_and_vmap(lik):
    thetas = np.asarray(lik.start) + np.array([[0.0], [0.01], [-0.02]])
    batched = jax.jit(lambda f, t: jax.vmap(f)(t))(lik, thetas)
    np.testing.assert_allclose(batched, [lik(theta) for theta in thetas], rtol=1e-13)
    assert float(jax.jit(lik)(thetas[0])) == pytest.approx(float(batched[0]))
    assert float(jax.jit(lik.by_subject)(thetas[0]).sum()) == pytest.approx(float(batched[0]))


def test_derivatives_equal_finite_differences(lik):
    theta, steps = np.asarray(lik.start), np.diag([1e-5] * 6 + [2e-7])
    gradient = jax.jit(jax.grad(lik))

    def differences(function):
        return np.array(
            [(function(theta + h) - function(theta - h)) / (2 * h.sum()) for h in steps]
        )

    np.testing.assert_allclose(gradient(theta), differences(lik), rtol=1e-6)
    np.testing.assert_allclose(jax.hessian(lik)(theta), differences(gradient), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(
        jax.jacfwd(lik.by_subject)(theta).sum(axis=0), gradient(theta), rtol=1e-10
    )


def test_solve_runs_under_jit_and_vmap_and_one_bad_member_harms_no_other(lik):
    starts = np.array([lik.start, lik.start + 0.02, np.full(7, np.nan)])
    solved = jax.jit(jax.vmap(lik.solve))(starts)
    fit = jm.fit(cohort.model(covariates={"1->2": "age"}), cohort.panel())
    assert [jm.STATUSES[code] for code in solved.status] == ["converged", "converged", "stopped"]
    for member in (0, 1):
        np.testing.assert_allclose(solved.theta[member], fit.coef, rtol=1e-8)
        np.testing.assert_allclose(solved.se[member], fit.se, rtol=1e-5)
    assert np.isnan(solved.se[2]).all()


def test_a_wrong_shape_is_refused(lik):
    with pytest.raises(jm.InputError, match="7 numbers"):
        lik(np.zeros(3))
    with pytest.raises(jm.InputError, match="one entry per subject"):
        lik.solve(weights=np.ones(3))


def test_float32_is_refused(lik):
    with jax.enable_x64(False):
        for call in (lambda: lik(np.zeros(7)), lambda: jm.fit(cohort.model(), cohort.panel())):
            with pytest.raises(jm.InputError, match="float64"):
                call()


def test_a_users_batch_of_fits_lowers_for_cuda():
    model = cohort.model(covariates="dose", censored=cohort.CENSORED, cuts=[3])
    lik = jm.likelihood(model, cohort.panel(state="blurred"))
    starts = np.array([lik.start] * 2)
    text = jax.export.export(jax.jit(jax.vmap(lik.solve)), platforms=["cuda"])(starts).mlir_module()
    assert "while" in text
    assert not any(word in text for word in ("callback", "lapack", "outfeed"))


def test_long_censored_runs_do_not_underflow():
    visits = 3000
    frame = {"id": [1] * visits, "time": np.arange(visits), "state": [1] + ["alive"] * (visits - 1)}
    model = jm.Markov(["1->2", "1->3", "2->3"], censored={"alive": [1, 2]})
    lik = jm.likelihood(model, cohort.panel(frame))
    assert lik(np.log([0.4, 0.7, 0.7])) == pytest.approx(-0.7 * (visits - 1), rel=1e-12)


def test_lanes_hold_every_run_once():
    from jaxmsm.data import in_lanes

    lengths = np.random.default_rng(0).geometric(0.2, 500).clip(max=32)
    lane, offset = in_lanes(lengths, 32)
    cells = list(
        itertools.chain(
            *(range(a, a + n) for a, n in zip(lane * 32 + offset, lengths, strict=True))
        )
    )
    assert len(set(cells)) == lengths.sum()
    assert (offset + lengths <= 32).all()
    assert (lane.max() + 1) * 32 < 1.1 * lengths.sum()
