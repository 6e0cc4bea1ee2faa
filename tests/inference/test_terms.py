"""Sums over chunks, one at a time and several together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmsm import _tuning
from jaxmsm.data import in_chunks
from jaxmsm.inference import Affine, SumOfTerms, Terms

VALUES = np.arange(1.0, 11)


@pytest.mark.parametrize("together", [1, 3, 8])
def test_padding_reaches_no_value_or_derivative(together):
    """The terms are x to a power, whose slope is not finite in the chunks of zeros."""
    chunks = np.pad(VALUES, (0, 4)).reshape(7, 2)
    function = jax.tree_util.Partial(lambda power, x: jnp.exp(power[0] * jnp.log(x)))
    terms = Terms(function, chunks, np.array(5), np.arange(10), np.arange(10), np.ones(10), 2)
    objective = jax.device_put(SumOfTerms(Affine(np.eye(1), np.zeros(1)), (terms,), 10))
    position, weights = jnp.array([-0.5]), jnp.ones(10)
    with _tuning.tuned(_tuning.tuning()._replace(chunks=together)):
        slope = jax.jit(jax.grad(lambda at: objective.value(at, weights)))(position)
        found = jax.jit(objective.expansion(weights))(position)
    value, first, second = (VALUES**-0.5 @ np.log(VALUES) ** k for k in range(3))
    np.testing.assert_allclose([slope[0], found.gradient[0]], first, rtol=1e-13)
    np.testing.assert_allclose([found.value, found.information[0, 0]], [value, -second], rtol=1e-13)


@pytest.mark.parametrize("dtype", [bool, np.int32, float])
def test_chunks_reach_a_cpu_without_a_copy(dtype):
    values, rows = VALUES.astype(dtype), np.arange(10).reshape(5, 2)
    chunks = in_chunks(values, rows, 100_000)
    np.testing.assert_array_equal(chunks, np.pad(values[rows], ((0, 99_995), (0, 0))))
    placed = jax.device_put(chunks, jax.devices("cpu")[0])
    assert placed.unsafe_buffer_pointer() == chunks.ctypes.data
