"""Genotype calls packed as in a PLINK .bed file: four to a byte, the first in the lowest bits.

00 is two copies of the counted allele, 01 a missing call, 10 one copy and 11 none.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt8

WORD = 8  # bytes; a line of calls is padded to a multiple of this


def call_mask(wanted: np.ndarray) -> UInt8[np.ndarray, " byte"]:
    """The lower bit of each wanted sample's call."""
    return np.packbits(np.stack([wanted, np.zeros_like(wanted)], axis=1), bitorder="little")


def _words(lines: UInt8[Array, "line byte"]) -> Array:
    return lax.bitcast_convert_type(lines.reshape(len(lines), -1, WORD), jnp.uint64)


def count_calls(
    calls: UInt8[Array, "marker byte"], mask: UInt8[Array, " byte"]
) -> Int[Array, "copies marker"]:
    """The samples in the mask that have no copy, one and two."""
    low, wanted = _words(calls), _words(mask[None])
    high = low >> 1
    kinds = (high & low, high & ~low, ~high & ~low)
    return jnp.stack([lax.population_count(kind & wanted).sum(axis=1) for kind in kinds])


def count_made(
    calls: UInt8[Array, "marker byte"], mask: UInt8[Array, " byte"]
) -> Int[Array, " marker"]:
    """The samples in the mask whose call is not missing."""
    low = _words(calls)
    return lax.population_count((low >> 1 | ~low) & _words(mask[None])).sum(axis=1)


def unpack_calls(
    calls: UInt8[Array, "marker byte"], missing: Float[Array, " marker"]
) -> Float[Array, "marker sample"]:
    """Copies of the counted allele, with the samples in the order of `in_planes`."""
    codes = jnp.concatenate([(calls >> shift) & 3 for shift in (0, 2, 4, 6)], axis=1)
    called = jnp.where(codes == 0, 2.0, jnp.where(codes == 2, 1.0, 0.0))
    return jnp.where(codes == 1, missing[:, None], called)


def in_planes(values: np.ndarray) -> np.ndarray:
    """Rows by sample reordered so that each byte's first sample comes before any byte's second."""
    return np.concatenate([values[first::4] for first in range(4)])
