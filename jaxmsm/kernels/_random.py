"""Random draws with the rows last.

They equal those of `jax.random`. On a CPU its generator is a loop that passes over the array many
times, and the same rounds written out here fuse into one pass.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32, UInt64

from jaxmsm.kernels._uniformisation import barrier

_GENERATOR = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


class ColumnRange(NamedTuple):
    """Draws that are the columns from `first` on of an array with `total` columns.

    Both may be traced, so that one program gives the draws of an array of any size, in blocks.
    """

    first: ArrayLike
    total: ArrayLike

    def in_row(self, row: ArrayLike) -> "ColumnRange":
        return ColumnRange(self.first + row * self.total, self.total)

    def counters(self, shape: tuple[int, ...]) -> UInt32[Array, " draw"]:
        first, total = (jnp.asarray(x).astype(np.uint32) for x in self)
        rows, columns = (lax.iota(np.uint32, size) for size in (math.prod(shape[:-1]), shape[-1]))
        return (first + rows[:, None] * total + columns[None]).ravel()


def random_key(seed: ArrayLike, number: ArrayLike) -> Array:
    """The key of one replicate, whichever generator the user has made JAX's default."""
    return _keys(jax.random.key(seed, impl=_GENERATOR), jnp.asarray(number).astype(np.uint32))


def split(key: Array, count: int) -> Array:
    """`jax.random.split`."""
    if not _by_counter(key):
        return jax.random.split(key, count)
    return _keys(key, lax.iota(np.uint32, count))


def _by_counter(key: Array) -> bool:
    return jax.threefry_partitionable.value and jax.random.key_impl(key) == _GENERATOR


def _keys(key: Array, counter: UInt32[Array, "..."]) -> Array:
    bits = barrier(_threefry(barrier(jax.random.key_data(key)), counter))
    words = bits[..., None] >> lax.expand_dims(np.array([32, 0], np.uint64), range(bits.ndim))
    return jax.random.wrap_key_data(words.astype(np.uint32), impl=_GENERATOR)


@jax.jit
def _threefry(key: UInt32[Array, " 2"], counter: UInt32[Array, "..."]) -> UInt64[Array, "..."]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), for counters whose high word is 0."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    high, low = words[0], counter + words[1]
    for step in range(1, 6):
        for bits in _ROTATIONS[(step - 1) % 2]:
            high = high + low
            low = high ^ ((low << np.uint32(bits)) | (low >> np.uint32(32 - bits)))
        high, low = high + words[step % 3], low + (words[(step + 1) % 3] + np.uint32(step))
    return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)


def uniform(
    key: Array, shape: tuple[int, ...], part: ColumnRange | None = None
) -> Float[Array, "..."]:
    """`jax.random.uniform`, or a `part` of it, which needs JAX's partitionable generator."""
    size = math.prod(shape)
    if part is None and (not _by_counter(key) or size >= 2**32):
        return jax.random.uniform(key, shape)
    counters = lax.iota(np.uint32, size) if part is None else part.counters(shape)
    bits = _threefry(barrier(jax.random.key_data(key)), counters)
    from_one = (bits >> np.uint64(12)) | np.float64(1).view(np.uint64)
    return barrier(lax.bitcast_convert_type(from_one, np.float64) - 1).reshape(shape)


def exponential(
    key: Array, shape: tuple[int, ...], part: ColumnRange | None = None, wanted: ArrayLike = True
) -> Array:
    """`jax.random.exponential` where it is `wanted`, and elsewhere 0, whose logarithm is quick."""
    return -jnp.log1p(-jnp.where(wanted, uniform(key, shape, part), 0.0))


def normal(
    key: Array, shape: tuple[int, ...], part: ColumnRange | None = None
) -> Float[Array, "..."]:
    """`jax.random.normal`."""
    levels = 2 * uniform(key, shape, part) + np.nextafter(-1.0, 0.0)
    return barrier(np.sqrt(2) * lax.erf_inv(levels))


def choose(
    key: Array, weights: Float[Array, "option row"], part: ColumnRange | None = None
) -> Int[Array, " row"]:
    """An option for each row, in proportion to its weights. One of weight 0 is never drawn."""
    totals = [weights[0]]
    for line in weights[1:]:
        totals.append(totals[-1] + line)
    point = uniform(key, totals[-1].shape, part) * totals[-1]
    passed = ((point >= total).astype(int) for total in totals[:-1])
    return sum(passed, jnp.zeros(point.shape, int))
