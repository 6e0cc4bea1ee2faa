"""The covariance of a solution's position."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.inference._curvature import Solution
from jaxmsm.inference._estimating_equations import Equations, Linearised
from jaxmsm.inference._objective import Objective
from jaxmsm.inference._problem import Problem


class Observed(NamedTuple):
    """The inverse of the information that the solver used."""

    def __call__(
        self, problem: Problem, solution: Solution, copies: Any
    ) -> Float[Array, "free free"]:
        return solution.cov_factor @ solution.cov_factor.T


class Expected(NamedTuple):
    """The inverse of the information of `scored`, within the directions that the data determine."""

    scored: Objective

    def __call__(
        self, problem: Problem, solution: Solution, copies: Any
    ) -> Float[Array, "free free"]:
        information = (
            problem._replace(objective=self.scored).expansion()(solution.position).information
        )
        root = solution.cov_factor
        within = root.T @ information @ root + jnp.diag((root == 0).all(axis=0).astype(float))
        return root @ jnp.linalg.solve(within, root.T)


def sandwich_bread(
    problem: Problem, solution: Solution
) -> tuple[Float[Array, "free free"], Float[Array, " free"]]:
    """How the solution moves with the scores, and with one SE of any estimate from other data."""
    root, objective = solution.cov_factor, problem.objective
    if not isinstance(objective, Equations):
        return root @ root.T, jnp.zeros(len(root))
    at = Linearised.of(problem, root, solution.position, 1.0)
    inverse = root @ jnp.linalg.inv(at.information)
    return inverse @ root.T, inverse @ at.by_share * objective.share_error()


class Robust(NamedTuple):
    """The sandwich, with no small-sample factor.

    `copies` says how often each cluster is in the problem's weights, as in a bootstrap sample.
    """

    cluster: Int[Any, " subject"]

    def __call__(
        self, problem: Problem, solution: Solution, copies: Any
    ) -> Float[Array, "free free"]:
        scores = problem.objective.scores(solution.position)[1] * problem.weights[:, None]
        summed = jax.ops.segment_sum(scores, self.cluster, len(self.cluster))
        bread, outside = sandwich_bread(problem, solution)
        influence = summed @ bread.T
        own = influence.T @ (influence / jnp.maximum(copies, 1.0)[:, None])
        return own + jnp.outer(outside, outside)


Variance = Observed | Expected | Robust
