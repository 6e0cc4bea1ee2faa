"""Very many small symmetric systems at once, which a library would solve one call at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm._tuning import tuning


class Swept(NamedTuple):
    """U' V⁻¹ U, V⁻¹ U and the diagonal of V⁻¹. They mean nothing unless V is `definite`."""

    form: Float[Array, " row"]
    solved: Float[Array, "size row"]
    diagonal: Float[Array, "size row"]
    definite: Bool[Array, " row"]


def sweep(
    matrix: Float[Array, "size size row"],
    vector: Float[Array, "size row"],
    least: Float[Array, "size row"],
) -> Swept:
    """Gauss-Jordan elimination of V. It counts as definite if each pivot is above its `least`."""
    size = len(vector)
    unit = jnp.eye(size, dtype=bool)

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, vector, form, definite = state
        here, pivot, lead = unit[k][:, None], matrix[k, k], vector[k]
        line = jnp.where(here, -1.0, matrix[k])
        share = line / pivot[None]
        return (
            jnp.where(here[None] | here[:, None], 0.0, matrix) - line[:, None] * share[None],
            jnp.where(here, 0.0, vector) - share * lead[None],
            form + lead**2 / pivot,
            definite & (pivot > least[k]),
        )

    first = (matrix, vector, jnp.zeros(vector.shape[1]), jnp.ones(vector.shape[1], bool))
    matrix, vector, form, definite = lax.fori_loop(
        0, size, eliminate, first, unroll=size <= tuning().unroll
    )
    return Swept(form, vector, -jnp.diagonal(matrix).T, definite)
