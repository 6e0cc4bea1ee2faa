"""What a test needs of a block of genotypes: their products with columns computed once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8

from jaxmsm.kernels import WORD, call_mask, count_calls, count_made, in_planes, unpack_calls


class Columns(NamedTuple):
    """`linear` is to be multiplied by the markers, and `quadratic` by their squares.

    Attributes:
        weights: A subject's share in the markers' means: their copies, halved if they are haploid.
        informative: Their copies if they inform the test, and otherwise 0.
    """

    linear: Float[Any, "subject column"]
    quadratic: Float[Any, "subject square"]
    weights: Float[Any, " subject"]
    copies: Float[Any, " subject"]
    informative: Float[Any, " subject"]


class Counts(NamedTuple):
    """Of the calls that were made: the number, their total weight, and their mean and range.

    Attributes:
        informative: The number among the subjects who inform the test.
        fractional: 0 if every call is a whole number, and otherwise more.
    """

    n: Float[Any, "*member marker"]
    weight: Float[Any, "*member marker"]
    mean: Float[Any, "*member marker"]
    low: Float[Any, "*member marker"]
    high: Float[Any, "*member marker"]
    informative: Float[Any, "*member marker"]
    fractional: Float[Any, "*member marker"]


class Sums(NamedTuple):
    """For tests of one or more members each, with missing calls at their means.

    Attributes:
        gram: The weighted sums of the members' products.
    """

    linear: Float[Any, "member column marker"]
    quadratic: Float[Any, "member member square marker"]
    gram: Float[Any, "member member marker"]
    counts: Counts


def imputed(dosages: Float[Array, "*lead subject"], columns: Columns) -> tuple[Array, Counts]:
    called = ~jnp.isnan(dosages)
    lines = jnp.stack([columns.weights, columns.copies, columns.informative], axis=1)
    weight, n, informative = jnp.moveaxis(called.astype(float) @ lines, -1, 0)
    made = jnp.where(called, dosages, 0)
    mean = made.astype(float) @ columns.weights / jnp.where(n > 0, weight, 1.0)
    low = jnp.where(n > 0, jnp.where(called, dosages, jnp.inf).min(axis=-1), mean)
    high = jnp.where(n > 0, jnp.where(called, dosages, -jnp.inf).max(axis=-1), mean)
    fractional = (made - jnp.floor(made)).max(axis=-1).astype(float)
    filled = jnp.where(called, dosages, mean[..., None])
    return filled, Counts(n, weight, mean, low, high, informative, fractional)


def products(markers: Float[Array, "member marker subject"]) -> Array:
    return markers[:, None] * markers[None]


def _times(markers: Array, columns: Array) -> Array:
    return jnp.swapaxes(markers @ columns, -1, -2)


def _in_chunks(function: Any, lines: Array, chunk: int) -> Sums:
    """`function` of so few markers at a time that they stay in the cache. They are on axis -2."""
    chunk = min(chunk, lines.shape[-2])
    chunks = jnp.moveaxis(lines.reshape(*lines.shape[:-2], -1, chunk, lines.shape[-1]), -3, 0)
    return jax.tree.map(
        lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], lines.shape[-2]),
        lax.map(function, chunks),
    )


def dense_sums(
    dosages: Float[Array, "member marker subject"], columns: Columns, chunk: int
) -> Sums:
    def local(dosages: Array) -> Sums:
        filled, counts = imputed(dosages, columns)
        pairs = products(filled)
        linear, quadratic = _times(filled, columns.linear), _times(pairs, columns.quadratic)
        return Sums(linear, quadratic, pairs @ columns.weights, counts)

    return _in_chunks(local, dosages, chunk)


class PackedColumns(NamedTuple):
    """`Columns` with weights of 1, for every sample of a line, in the order of unpacked calls.

    Attributes:
        mask, informative: The samples who are subjects, and those who inform the test.
    """

    linear: Float[Any, "sample column"]
    quadratic: Float[Any, "sample square"]
    mask: UInt8[Any, " byte"]
    informative: UInt8[Any, " byte"]
    subjects: Float[Any, ""]

    @classmethod
    def of(cls, columns: Columns) -> "PackedColumns":
        """From a row for each sample of a line, with zeros for those who are no subjects."""
        spare = (0, -len(columns.copies) % (4 * WORD))
        linear, quadratic = (in_planes(np.pad(x, (spare, (0, 0)))) for x in columns[:2])
        mask, informative = (call_mask(np.pad(x > 0, spare)) for x in columns[-2:])
        return cls(linear, quadratic, mask, informative, np.array(columns.copies.sum()))


def packed_sums(calls: UInt8[Array, "marker byte"], columns: PackedColumns, chunk: int) -> Sums:
    def local(calls: Array) -> Sums:
        none, one, two = count_calls(calls, columns.mask).astype(float)
        n = none + one + two
        mean = (one + 2 * two) / jnp.maximum(n, 1.0)
        low = jnp.where(none > 0, 0.0, jnp.where(one > 0, 1.0, mean))
        high = jnp.where(two > 0, 2.0, jnp.where(one > 0, 1.0, mean))
        gram = one + 4 * two + (columns.subjects - n) * mean**2
        informative = count_made(calls, columns.informative).astype(float)
        filled = unpack_calls(calls, mean)[None]
        return Sums(
            _times(filled, columns.linear),
            _times(products(filled), columns.quadratic),
            gram[None, None],
            Counts(*(field[None] for field in (n, n, mean, low, high, informative, 0 * n))),
        )

    return _in_chunks(local, calls, chunk)
