"""What the two score tests have in common."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.kernels import sweep
from jaxmsm.screens.score_tests._sums import Sums

_CONSTANT = 1e-6  # a marker whose range is under this does not vary
EXPLAINED = 1e-9  # a variance under this share of the terms that it is the difference of is 0


class Result(NamedTuple):
    """The statistic is NaN where its variance is not positive definite."""

    statistic: Float[Any, " marker"]
    beta: Float[Any, "effect marker"]
    se: Float[Any, "effect marker"]

    @classmethod
    def of(
        cls,
        score: Float[Array, "member component marker"],
        variance: Float[Array, "member component member component marker"],
        least: Float[Array, "member component marker"],
        varies: Bool[Array, "member marker"],
    ) -> "Result":
        """U' V⁻¹ U, with one Newton step from 0 as the effects. Constant members are left out."""
        size = score.shape[0] * score.shape[1]
        kept = jnp.broadcast_to(varies[:, None], score.shape).reshape(size, -1)
        unit = np.eye(size)[:, :, None]
        found = sweep(
            jnp.where(kept[None] & kept[:, None], variance.reshape(size, size, -1), unit),
            jnp.where(kept, score.reshape(size, -1), 0.0),
            jnp.where(kept, least.reshape(size, -1), 0.0),
        )
        statistic = jnp.where(found.definite, found.form, jnp.nan)
        return cls(statistic, found.solved, jnp.sqrt(found.diagonal))


class ScoreTest(eqx.Module):
    @abstractmethod
    def __call__(self, sums: Sums) -> Result:
        """The statistic before any correction of its tail, which permutations compare."""

    def explained(self, sums: Sums) -> Bool[np.ndarray, " marker"]:
        """Whether the covariates leave so little of a marker that its tail is in doubt."""
        return np.zeros(sums.gram.shape[-1], bool)

    def log_p_of_adjusted(self, sums: Sums) -> Float[np.ndarray, "member marker"]:
        """Roughly, of an effect on the adjusted transitions; 0 if that is too small to matter."""
        return np.zeros(sums.counts.n.shape)

    def error_of_adjusted(self, sums: Sums) -> Float[np.ndarray, "member marker"]:
        """The largest standard error of an effect on an adjusted transition, or 0."""
        return np.zeros(sums.counts.n.shape)

    def corrected(self, sums: Sums, result: Result, wanted: Bool[np.ndarray, " marker"]) -> Result:
        """For single markers, from Python. Only those `wanted` will be read."""
        return result


def varies(sums: Sums) -> Bool[Any, "member marker"]:
    return sums.counts.high - sums.counts.low > _CONSTANT * abs(sums.counts.mean)


def triangle(components: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each distinct entry of a symmetric matrix, and each entry's number."""
    rows, columns = np.triu_indices(components)
    number = np.zeros((components, components), int)
    number[rows, columns] = number[columns, rows] = np.arange(len(rows))
    return rows, columns, number


def contract(left: Array, right: Array) -> Array:
    """The sum of products over the last axis but one. XLA's batched product is slow this small."""
    return (left * right).sum(axis=-2)
