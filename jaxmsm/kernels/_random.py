"""Random draws with the rows last."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


def random_key(seed: ArrayLike, number: ArrayLike) -> Array:
    """The key of one replicate, whichever generator the user has made JAX's default."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)


def choose(key: Array, weights: Float[Array, "option row"]) -> Int[Array, " row"]:
    """An option for each row, in proportion to its weights. One of weight 0 is never drawn."""
    totals = [weights[0]]
    for line in weights[1:]:
        totals.append(totals[-1] + line)
    point = jax.random.uniform(key, totals[-1].shape) * totals[-1]
    passed = ((point >= total).astype(int) for total in totals[:-1])
    return sum(passed, jnp.zeros(point.shape, int))
