"""What the two forms of the exponential series share.

For a rate matrix Q and any λ at least its largest exit rate, A = Q + λI has no negative entry,
and exp(Q) = exp(-λ) Σ Aᵏ/k! has no cancellation: tiny probabilities keep their relative accuracy,
equal rates are no special case, and a structural zero is a sum of zeros.

Every walk of k jumps is a loop-free path of d ≤ `depth` jumps with loops attached. So if no row
of A sums to more than x, stopping after `depth` + m terms leaves every entry with a relative
error under Σ_{j>m} xʲ/j!.
"""

from functools import cache
from math import lgamma
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int, Shaped

from jaxmsm._tuning import tuning
from jaxmsm.kernels._graph import total

TOLERANCE = 1e-15
MOST_TERMS = 128


@cache
def _norm_limits() -> Float[np.ndarray, " term"]:
    """Entry m is the largest x for which m terms meet `TOLERANCE`.

    In that range each term of the tail is under a third of the one before, so the tail is under
    1.5 times its first term.
    """
    first_omitted = np.arange(1, MOST_TERMS + 2)
    log_factorial = np.array([lgamma(j + 1) for j in first_omitted])
    return np.exp((np.log(TOLERANCE / 1.5) + log_factorial) / first_omitted)


def terms_for(norm: Any) -> Any:
    """The terms beyond `depth` that this norm needs, or `MOST_TERMS` + 1 if that is too many.

    There are never fewer than two, for the second derivatives at a norm of 0.
    """
    return 2 + (norm > _norm_limits()[2:]).sum()


def longest_norm() -> float:
    """The largest that `MOST_TERMS` serve."""
    return float(_norm_limits()[-1])


def shifted(
    flows: Float[Array, "state state row"], leak: Float[Array, "state row"]
) -> tuple[Float[Array, "state state row"], Float[Array, " row"]]:
    """A and λ. The result does not depend on λ, so no derivative flows through it."""
    exits = total(flows, 1) + leak
    shift = lax.stop_gradient(exits).max(axis=0)
    return flows + np.eye(len(leak))[:, :, None] * (shift[None] - exits)[None], shift


def vecmat(
    vectors: Float[Array, "*lead state row"], matrix: Float[Array, "state other row"]
) -> Float[Array, "*lead other row"]:
    """Row vectors times a matrix, separately for each row of data."""
    columns = jnp.unstack(vectors[..., None, :], axis=-3)
    first, *rest = (
        column * lax.expand_dims(line, range(vectors.ndim - 2))
        for column, line in zip(columns, jnp.unstack(matrix), strict=True)
    )
    return sum(rest, first)


def product(
    vectors: Float[Array, "*lead state row"], matrix: Float[Array, "state other row"]
) -> Float[Array, "*lead other row"]:
    """`vecmat`, computed once from finished operands.

    Left alone, XLA fuses the operands' own computation into the product and repeats it for every
    entry and every tangent, which costs up to twenty times as much.
    """
    return barrier(vecmat(barrier(vectors), barrier(matrix)))


def barrier(array: Any) -> Any:
    """The same array, kept in memory rather than recomputed by each user."""
    return lax.optimization_barrier(array)


_called_barrier = jax.jit(barrier)


def strict_barrier(array: Any) -> Any:
    """A `barrier` that also holds where the compiler drops them, at the cost of a copy there."""
    if not tuning().drops_barriers:
        return barrier(array)
    with set_xla_metadata(inlineable="false"):  # nothing is fused across a call that stays one
        return _called_barrier(array)


def take(array: Array, lines: Int[np.ndarray, " line"], axis: int = 0) -> Array:
    """Lines that are known when the program is traced, with no check of their bounds."""
    if np.array_equal(lines, np.arange(len(lines))):
        return lax.slice_in_dim(array, 0, len(lines), axis=axis)
    return jnp.take(array, lines.astype(np.int32), axis=axis, mode="clip")


def transposed(matrix: Float[Array, "state other row"]) -> Float[Array, "other state row"]:
    return jnp.swapaxes(matrix, 0, 1)


def per_row(values: Shaped[Array, " row"], like: Array) -> Array:
    """One value per row, shaped to broadcast against `like`."""
    return lax.expand_dims(values, range(like.ndim - 1))


def reciprocal(value: Array) -> Array:
    """1/value, and 0 with zero derivatives where the value is 0."""
    return jnp.where(value == 0, 0.0, 1 / jnp.where(value == 0, 1.0, value))


def logarithm(value: Array) -> Array:
    """log(value), and -inf with zero derivatives where the value is 0."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))
