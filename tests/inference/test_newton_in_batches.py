"""The solver as an accelerator runs it: thousands of fits in step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmsm import _tuning
from jaxmsm.inference import Quadratic, _step
from jaxmsm.inference._curvature import BOUNDARY, CONVERGED
from jaxmsm.inference._newton import trust_region

DESIGN = np.kron(np.eye(3), np.ones((2, 1))) @ (np.eye(3) + 0.1)


def tallied(tally):
    """A function of one array that adds to `tally` each time that it runs, for a whole batch."""

    @jax.custom_batching.custom_vmap
    def count(array):
        jax.debug.callback(lambda x: tally.append(len(x)), array)
        return array

    @count.def_vmap
    def in_batch(size, _batched, array):
        return count(array.reshape(-1, *array.shape[2:])).reshape(array.shape), True

    return lambda array: count(array[None])[0]


def poisson_fit(counts, count=lambda position: position):
    def expand(position):
        linear = DESIGN @ count(position) + 3
        means = jnp.exp(linear)
        information = DESIGN.T @ (means[:, None] * DESIGN)
        return Quadratic((counts * linear - means).sum(), (counts - means) @ DESIGN, information)

    return trust_region(expand, jnp.ones(()), jnp.zeros(3), 200, 1e-8)


@pytest.fixture(scope="module")
def counts():
    """5% have no event in a group, and so end on a boundary after many steps."""
    counts = np.random.default_rng(0).poisson(20, (2048, 6)) * 1.0
    counts[::20, :2] = 0
    return counts


def test_hard_fits_do_not_hold_up_the_rest_and_few_need_eigenvalues(counts, monkeypatch):
    alone = jax.jit(lambda counts: jax.lax.map(poisson_fit, counts))(counts)
    hard = np.arange(len(counts)) % 20 == 0
    np.testing.assert_array_equal(alone.status, np.where(hard, BOUNDARY, CONVERGED))
    assert alone.iterations[hard].min() > 3 * np.median(alone.iterations)

    steps, decomposed, by_eigenvalues = [], [], _step._by_eigenvalues
    monkeypatch.setattr(_step, "_DECOMPOSED", 64)
    monkeypatch.setattr(
        _step,
        "_by_eigenvalues",
        lambda at: by_eigenvalues(at._replace(radius=tallied(decomposed)(at.radius))),
    )
    with _tuning.tuned(_tuning.ACCELERATOR):
        together = jax.jit(jax.vmap(lambda counts: poisson_fit(counts, tallied(steps))))(counts)
    np.testing.assert_array_equal(together.status, alone.status)
    np.testing.assert_array_equal(together.iterations[~hard], alone.iterations[~hard])
    np.testing.assert_allclose(together.position[~hard], alone.position[~hard], atol=1e-12)
    np.testing.assert_allclose(together.loglik, alone.loglik, atol=1e-6)
    needed = (alone.iterations + 1).sum()
    assert needed <= sum(steps) <= 1.5 * needed
    assert 0 < sum(decomposed) < needed / 4
