"""Linear predictors inside a compiled program, with the chain rule back to their coefficients."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.batch import tuning
from jaxmsm.inference import ChunkSum
from jaxmsm.kernels import barrier, take

_PAIRS = 4  # of columns, in one trip of the loop over them

Rows = tuple[
    Float[Array, ""],
    Float[Array, "outcome row"],
    Float[Array, "outcome outcome row"],
    Float[Array, "feature row"],
    Float[Array, " row"],
]
"""A chunk's value; each row's gradient and Hessian in its outcomes; its features and its weight."""


def _columns(features: Array, weights: Array) -> tuple[Array, Array]:
    """The intercept and the features, and the same times the weights."""
    columns = barrier(jnp.concatenate([jnp.ones_like(weights)[None], features]))
    return columns, barrier(columns * weights[None])


def _pairs(columns: int) -> tuple[Int[np.ndarray, "2 pair"], Int[np.ndarray, "column column"]]:
    """The pairs of columns, with those of the first columns first; and the number of each."""
    pairs, number = np.array(np.tril_indices(columns)), np.zeros((columns, columns), int)
    number[*pairs] = number[*pairs[::-1]] = np.arange(pairs.shape[1])
    return pairs, number


class LinearMap(eqx.Module):
    """Outcomes from features. `index` places coefficients by outcome and feature; -1 is none."""

    index: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __call__(
        self, coefficients: Array, features: Float[Array, "feature row"]
    ) -> Float[Array, "outcome row"]:
        return jnp.broadcast_to(
            self.compact(coefficients, features), (len(self.index), features.shape[1])
        )

    def compact(self, coefficients: Array, features: Array) -> Float[Array, "outcome row_or_1"]:
        """With one column for all rows if there are no features."""
        matrix = jnp.append(coefficients, 0.0)[np.array(self.index)]
        if not len(features):
            return matrix
        if tuning().in_step:  # a GPU fuses this, and its compiler fails on some narrow products
            return matrix[:, :1] + (matrix[:, 1:, None] * features[None]).sum(axis=1)
        return matrix[:, :1] + matrix[:, 1:] @ features

    def with_features(self, count: int, first: int) -> "LinearMap":
        """With more features that act on every outcome, whose coefficients begin at `first`."""
        added = first + np.arange(len(self.index) * count).reshape(len(self.index), count)
        return LinearMap(tuple(map(tuple, np.hstack([self.index, added]).tolist())))

    def slopes(self, coefficients: Array) -> Float[Array, "outcome feature"]:
        return jnp.append(coefficients, 0.0)[np.array(self.index)[:, 1:]]

    @property
    def places(self) -> tuple[Int[np.ndarray, " coefficient"], Int[np.ndarray, " coefficient"]]:
        """The outcome and the column of each coefficient."""
        index = np.array(self.index)
        outcome, column = (x[np.argsort(index[index >= 0])] for x in np.nonzero(index >= 0))
        return outcome, column

    def pull_back(self, rows: Callable[[Any, Array], Rows], summed: ChunkSum) -> tuple[Array, ...]:
        """The sum over all chunks, with its gradient and Hessian in the coefficients."""
        (outcome, column), ((left, right), pair) = self.places, _pairs(len(self.index[0]))
        by_pair = len(left) <= len(self.index) * len(outcome)  # whichever takes less room

        def local(chunk: Any, weights: Array) -> tuple[Array, ...]:
            value, gradient, hessian, features, weights = rows(chunk, weights)
            columns, weighted = _columns(features, weights)
            first = jnp.einsum("or,cr->oc", gradient, weighted)
            if by_pair:
                products = barrier(take(columns, left) * take(weighted, right))
                return value, first, jnp.einsum("abr,pr->abp", hessian, products)
            spread = barrier(take(hessian, outcome, axis=1) * take(columns, column)[None])
            return value, first, jnp.einsum("okr,cr->okc", spread, weighted)

        value, first, second = summed(local)
        own = (outcome[:, None], outcome[None], pair[np.ix_(column, column)])
        return value, first[outcome, column], second[own] if by_pair else second[outcome, :, column]


class PaddedLinearMap(LinearMap):
    """Every outcome has a coefficient for every feature, so the formulas are not in its shape.

    Only the first `used` columns, the intercept among them, are other than zero.
    """

    used: Int[Any, ""]

    @classmethod
    def of(cls, linear: LinearMap, columns: int) -> "PaddedLinearMap":
        index = np.arange(len(linear.index) * columns).reshape(-1, columns)
        return cls(tuple(map(tuple, index.tolist())), np.array(len(linear.index[0])))

    def compact(self, coefficients: Array, features: Array) -> Float[Array, "outcome row"]:
        matrix = coefficients.reshape(len(self.index), -1)
        return matrix[:, :1] + matrix[:, 1:] @ features

    def pull_back(self, rows: Callable[[Any, Array], Rows], summed: ChunkSum) -> tuple[Array, ...]:
        """The work follows the columns in use."""
        outcomes, count = len(self.index), len(self.index[0])
        (pairs, pair), trips = _pairs(count), -(-self.used * (self.used + 1) // (2 * _PAIRS))
        by_trip = jnp.asarray(pairs.reshape(2, -1, _PAIRS).swapaxes(0, 1))

        def add(total: tuple[Array, ...], chunk: Any, weights: Array) -> tuple[Array, ...]:
            value, gradient, hessian, features, weights = rows(chunk, weights)
            (columns, weighted), hessian = _columns(features, weights), barrier(hessian)

            def add_pairs(trip: Array, second: Array) -> Array:
                left, right = by_trip[trip]
                products = barrier(columns[left] * weighted[right])
                sums = second[trip] + jnp.einsum("abr,pr->abp", hessian, products)
                return lax.dynamic_update_index_in_dim(second, sums, trip, 0)

            first = total[1] + jnp.einsum("or,cr->oc", gradient, weighted)
            return total[0] + value, first, lax.fori_loop(0, trips, add_pairs, total[2])

        shapes = ((), (outcomes, count), (len(by_trip), outcomes, outcomes, _PAIRS))
        value, first, second = summed.into(tuple(map(jnp.zeros, shapes)), add)
        second = jnp.moveaxis(second, 3, 1).reshape(-1, outcomes, outcomes)[pair]
        return value, first.ravel(), second.transpose(2, 0, 3, 1).reshape(first.size, -1)
