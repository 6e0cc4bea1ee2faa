"""One fit inside a compiled program, as fits, bootstraps, replicates and refits all make it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm._serialisation import by_field, keyed
from jaxmsm.inference import STOPPED, Affine, Observed, Problem, Solution, Variance, solve

ITERATIONS = 200  # of Newton steps, by default
TOLERANCE = 1e-12
BATCH_TOLERANCE = 1e-8  # of the log-likelihood, before the last Newton step
# A checkpoint's keys, with the fields that hold them. A field may be renamed, and a key may not.
_KEYS = {"coef": "coef", "se": "se", "drifting": "drifting", "loglik": "loglik", "status": "status"}


class FitArrays(NamedTuple):
    """What is kept of each fit in a batch."""

    coef: Float[Any, "*replicate label"]
    se: Float[Any, "*replicate label"]
    drifting: Bool[Any, "*replicate label"]
    loglik: Float[Any, "*replicate"]
    status: Int[Any, "*replicate"]

    def saved(self) -> dict[str, Any]:
        return keyed(self, _KEYS)

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "FitArrays":
        return cls(**by_field(saved, _KEYS))


class SolvedProblem(NamedTuple):
    solution: Solution
    covariance: Float[Array, "free free"]

    def arrays(self, values: Affine) -> FitArrays:
        """For the labels that `values` gives from the position."""
        solution, matrix = self.solution, values.matrix
        variances = (matrix @ self.covariance * matrix).sum(axis=1)
        known = solution.estimable(matrix) & (matrix != 0).any(axis=1)
        se = jnp.where(known, jnp.sqrt(jnp.maximum(variances, 0.0)), jnp.nan)
        drifting = (solution.drifting(matrix) != 0) & (solution.status != STOPPED)
        return FitArrays(values(solution.position), se, drifting, solution.loglik, solution.status)


def solve_one(
    problem: Problem,
    start: Array,
    estimator: Variance | None = None,
    *,
    copies: Array | None = None,
    limit: ArrayLike = ITERATIONS,
    tolerance: ArrayLike = TOLERANCE,
) -> SolvedProblem:
    """By default with the observed variance. `copies` are as for `Robust`, and 1 by default."""
    solution = solve(problem, start, limit, tolerance)
    copies = jnp.ones_like(problem.weights) if copies is None else copies
    estimator = Observed() if estimator is None else estimator
    return SolvedProblem(solution, estimator(problem, solution, copies))
