"""Barriers under a user's own jit, whose compiler options drop the ordinary kind."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmsm.kernels._uniformisation import strict_barrier


def test_a_strict_barrier_keeps_its_operand_out_of_later_fusions():
    def outer(x):
        held = strict_barrier(jnp.exp(x))
        return held[:, None] * held[None]

    x = np.linspace(0, 1, 64)
    program = jax.jit(outer).lower(x).compile()
    assert " call(" in program.as_text()
    np.testing.assert_allclose(program(x), np.exp(x[:, None] + x), rtol=1e-14)
    np.testing.assert_allclose(jax.grad(lambda x: outer(x).trace())(x), 2 * np.exp(2 * x))
