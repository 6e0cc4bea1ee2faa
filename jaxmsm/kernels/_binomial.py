"""The cumulant function of binomial counts with logits linear in a few columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.kernels._uniformisation import barrier

_LOG_TERMS = 17  # each is under a ninth of the one before


class Rows(NamedTuple):
    """A design in chunks, both ways round, since each product is fastest from one of them."""

    wide: Float[Any, "chunk column row"]
    tall: Float[Any, "chunk row column"]
    weights: Float[Any, "chunk row"]

    @classmethod
    def of(cls, columns: Float[np.ndarray, "row column"], weights: np.ndarray, most: int) -> "Rows":
        chunks = -(-len(weights) // most)
        spare = -len(weights) % (8 * chunks)
        tall = np.pad(columns, ((0, spare), (0, 0))).reshape(chunks, -1, columns.shape[1])
        wide = np.ascontiguousarray(tall.swapaxes(1, 2))
        return cls(wide, tall, np.pad(weights, (0, spare)).reshape(chunks, -1))

    def like(self, values: Float[np.ndarray, " row"]) -> Float[np.ndarray, "chunk row"]:
        return np.pad(values, (0, self.weights.size - len(values))).reshape(self.weights.shape)


def _log_one_plus(small: Array) -> Array:
    """From 0 to 1, as 2 atanh(x/(2 + x)). XLA's own logarithm does not vectorise on a CPU."""
    ratio = small / (2 + small)
    total = jnp.zeros_like(small)
    for term in reversed(range(_LOG_TERMS)):
        total = total * ratio**2 + 2 / (2 * term + 1)
    return ratio * total


def binomial_cumulant(
    rows: Rows, coefficients: Float[Array, " column"], offset: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, " column"], Float[Array, "column column"]]:
    """Σ w log(1 + exp(offset + x'β)), with the mean and variance of Σ x y for y ~ binomial(w)."""

    def add(total: tuple[Array, ...], chunk: Rows) -> tuple[Any, None]:
        logits = offset + coefficients @ chunk.wide
        small = barrier(jnp.exp(-jnp.abs(logits)))
        share = barrier(chunk.weights / (1 + small))
        parts = (
            barrier(chunk.weights * (jnp.maximum(logits, 0.0) + _log_one_plus(small))).sum(),
            chunk.wide @ barrier(jnp.where(logits > 0, share, share * small)),
            (chunk.wide * barrier(share * small / (1 + small))[None]) @ chunk.tall,
        )
        return jax.tree.map(jnp.add, total, parts), None

    zeros: Any = tuple(jnp.zeros(coefficients.shape * rank) for rank in range(3))
    return lax.scan(add, zeros, rows)[0]
