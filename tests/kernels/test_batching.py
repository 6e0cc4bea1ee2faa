"""Under `vmap`, hard cases cost work in proportion to their number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmsm import _tuning
from jaxmsm.kernels import (
    _interval_derivatives,
    compacting_while_loop,
    log_probability_derivatives,
    recompute_rows,
    shared_derivatives,
)
from tests.kernels.test_transition import CAV, panel_bridge


def test_a_compacting_loop_gives_what_a_plain_one_gives():
    def collatz(loop, start, factor):
        def step(state):
            return jnp.where(state[0] % 2, factor * state[0] + 1, state[0] // 2), state[1] + 1

        return loop(lambda state: state[0] > 1, step, (start, 0))[1]

    assert collatz(compacting_while_loop, jnp.array(27), 3) == 111
    for starts in (np.arange(1, 6), np.arange(1, 201)):
        factors = np.where(starts % 3, 3, 1)
        found, expected = (
            jax.vmap(collatz, (None, 0, 0))(loop, starts, factors)
            for loop in (compacting_while_loop, jax.lax.while_loop)
        )
        np.testing.assert_array_equal(found, expected)


def test_rows_are_recomputed_in_nested_batches_and_under_derivatives():
    def function(x, y):
        return recompute_rows(lambda x, y: jnp.sin(x) * y[None], x[0] > 1, (x, y), -x, 2)

    def plain(x, y):
        return jnp.where((x[0] > 1)[None], jnp.sin(x) * y[None], -x)

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3, 4, 2, 9)), rng.normal(size=(4, 9))
    for transform in (lambda f: f, jax.jacfwd):
        found, expected = (
            jax.vmap(jax.vmap(transform(f)), (0, None))(x, y) for f in (function, plain)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_one_stiff_row_does_not_send_a_batch_down_the_slow_branch(monkeypatch):
    squared, by_squaring = [], _interval_derivatives._by_squaring

    def watched(*arguments):
        jax.debug.callback(lambda end: squared.append(end.shape[-1]), arguments[-1])
        return by_squaring(*arguments)

    monkeypatch.setattr(_interval_derivatives, "_by_squaring", watched)
    rng = np.random.default_rng(0)
    interval = panel_bridge(CAV, rng.integers(0, 3, 67), rng.integers(0, 4, 67))
    batch = jax.jit(jax.vmap(lambda x: log_probability_derivatives(CAV, 0, interval, x)[0]))
    log_hazards = rng.normal(-1, 0.5, (256, 7, 67))
    mild = np.array(batch(log_hazards))
    assert not squared
    log_hazards[5, :, 3] += 9
    found = np.array(batch(log_hazards))
    assert 0 < sum(squared) <= mild.size / 32
    assert np.argwhere(np.abs(found - mild) > 1e-13).tolist() == [[5, 3]]


@pytest.mark.parametrize("unroll", [1, 4, pytest.param(16, marks=pytest.mark.slow)])
def test_shared_powers_give_the_sum_over_single_intervals(unroll):
    """The rows are from very slow to stiff, and the last ends in a death."""
    rng = np.random.default_rng(1)
    interval = panel_bridge(CAV, [0, 1, 2, 0, 0], [2, 0, 3, 1, 2])
    dies = np.arange(5) == 4
    event = (CAV.targets == 3)[:, None] & dies
    interval = interval._replace(end=interval.end & ~dies, event=event)
    log_hazards = rng.normal(size=(7, 5)) + np.log([1e-5, 0.5, 3, 500, 1])[None]
    fractions, weights = 10 ** rng.uniform(-3, 0, (6, 5)), rng.integers(0, 3, (6, 5)) * 1.0
    with _tuning.tuned(_tuning.tuning()._replace(unroll=unroll)):
        found = shared_derivatives(CAV, interval, log_hazards, fractions, weights)
    each = jax.tree.map(lambda x: np.tile(x, 6), interval)
    shorter = np.tile(log_hazards, 6) + np.log(fractions).reshape(1, -1)
    value, *rest = log_probability_derivatives(CAV, 2, each, shorter)
    value -= (np.log(fractions) * dies[None]).ravel()
    for ours, single in zip(found, (value, *rest), strict=True):
        expected = (np.asarray(single).reshape(*single.shape[:-1], 6, 5) * weights).sum(axis=-2)
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-11)
