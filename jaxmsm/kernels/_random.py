"""Random draws with the rows last.

They equal those of `jax.random`. On a CPU its generator is a loop that passes over the array many
times, and the same rounds written out here fuse into one pass.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32, UInt64

from jaxmsm.kernels._uniformisation import barrier

_GENERATOR = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def random_key(seed: ArrayLike, number: ArrayLike) -> Array:
    """The key of one replicate, whichever generator the user has made JAX's default."""
    return jax.random.fold_in(jax.random.key(seed, impl=_GENERATOR), number)


@jax.jit
def _threefry(key: UInt32[Array, " 2"], counter: UInt32[Array, " draw"]) -> UInt64[Array, " draw"]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), for counters whose high word is 0."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    high, low = words[0], counter + words[1]
    for step in range(1, 6):
        for bits in _ROTATIONS[(step - 1) % 2]:
            high = high + low
            low = high ^ ((low << np.uint32(bits)) | (low >> np.uint32(32 - bits)))
        high, low = high + words[step % 3], low + (words[(step + 1) % 3] + np.uint32(step))
    return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)


def uniform(key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`jax.random.uniform`."""
    size = math.prod(shape)
    by_counter = jax.threefry_partitionable.value and jax.random.key_impl(key) == _GENERATOR
    if not by_counter or size >= 2**32:
        return jax.random.uniform(key, shape)
    bits = _threefry(barrier(jax.random.key_data(key)), lax.iota(np.uint32, size))
    from_one = (bits >> np.uint64(12)) | np.float64(1).view(np.uint64)
    return barrier(lax.bitcast_convert_type(from_one, np.float64) - 1).reshape(shape)


def exponential(key: Array, shape: tuple[int, ...], wanted: ArrayLike = True) -> Array:
    """`jax.random.exponential` where it is `wanted`, and elsewhere 0, whose logarithm is quick."""
    return -jnp.log1p(-jnp.where(wanted, uniform(key, shape), 0.0))


def normal(key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`jax.random.normal`."""
    return barrier(np.sqrt(2) * lax.erf_inv(2 * uniform(key, shape) + np.nextafter(-1.0, 0.0)))


def choose(key: Array, weights: Float[Array, "option row"]) -> Int[Array, " row"]:
    """An option for each row, in proportion to its weights. One of weight 0 is never drawn."""
    totals = [weights[0]]
    for line in weights[1:]:
        totals.append(totals[-1] + line)
    point = uniform(key, totals[-1].shape) * totals[-1]
    passed = ((point >= total).astype(int) for total in totals[:-1])
    return sum(passed, jnp.zeros(point.shape, int))
