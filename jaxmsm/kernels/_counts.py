"""Cumulant functions of counts, right to their second derivatives."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

_POINTS, _BELOW = 64, 28  # in the window of counts, and below the mode
_MODE_STEPS = 8


def softplus(logits: Array) -> Array:
    """log(1 + exp(x)), with no logarithm in its derivatives."""
    high = logits > 0
    return jnp.where(high, logits, 0.0) + jnp.log1p(jnp.exp(jnp.where(high, -logits, logits)))


def tilted_poisson(linear: Float[Array, " row"], square: Float[Array, ""]) -> Float[Array, " row"]:
    """log Σₖ exp(linear k - square k²/2)/k!, which is exp(linear) if `square` is 0.

    The sum is over a window about the mode, in strides of under half a standard deviation, where
    the trapezoid rule is exact to rounding. Autodiff sees only its Taylor series.
    """
    a, c = lax.stop_gradient((linear, square))
    # The mode has log(k + ½) + c k = a. Newton's method on the log comes down to it.
    target = a + c / 2
    u = jnp.minimum(target, jnp.log(jnp.maximum(jnp.abs(target) / (c + 1e-300), 1.0)))
    for _ in range(_MODE_STEPS):
        u -= (u + c * jnp.exp(u) - target) / (1 + c * jnp.exp(u))
    stride = jnp.maximum(jnp.floor(lax.rsqrt(jnp.exp(-u) + c) / 2), 1.0)
    low = jnp.maximum(jnp.floor(jnp.exp(u)) - _BELOW * stride, 0.0)
    counts = low[None] + stride[None] * np.arange(_POINTS)[:, None]
    terms = counts * (a[None] - c * counts / 2) - gammaln(counts + 1)
    peak = terms.max(axis=0)
    weights = jnp.exp(terms - peak[None])
    total = weights.sum(axis=0)
    statistics = jnp.stack([counts, -(counts**2) / 2])
    means = (statistics * weights[None]).sum(axis=1) / total[None]
    spread = statistics - means[:, None]
    squares = spread[None] * spread[:, None] * weights[None, None]
    variance = squares.sum(axis=2) / total[None, None]
    change = jnp.stack([linear - a, jnp.broadcast_to(square - c, a.shape)])
    curved = (variance * change[None] * change[:, None]).sum(axis=(0, 1)) / 2
    return peak + jnp.log(total * stride) + (means * change).sum(axis=0) + curved
