"""The EM algorithm and Louis' information, for any `Incomplete` objective."""

from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm.inference._newton import trust_region
from jaxmsm.inference._objective import (
    Incomplete,
    Objective,
    Position,
    Quadratic,
    QuadraticFn,
    Weights,
)
from jaxmsm.inference._problem import Problem

ROUND = 25


def em_round(
    problem: Problem, position: Position, steps: Int[ArrayLike, ""]
) -> tuple[Position, Float[Array, " step"]]:
    """Up to `ROUND` iterations, and the value before each. The M-step is Newton's method."""
    objective = cast(Incomplete, problem.objective)

    def iterate(index: Array, state: tuple[Any, Array]) -> tuple[Position, Array]:
        position, values = state
        loglik, complete = objective.expect(position, problem.weights)
        # The M-step's last move is a Newton step, which leaves far less than this to gain.
        best = trust_region(problem.penalised(complete), problem.unit, position, 50, 1e-6)
        return best.position, values.at[index].set(loglik - problem.cost(position))

    return lax.fori_loop(0, steps, iterate, (position, jnp.full(ROUND, jnp.nan)))


class Louis(Objective):
    """An objective whose information is the complete less the missing (Louis, 1982)."""

    inner: Incomplete

    def by_subject(self, position: Position) -> Float[Array, " subject"]:
        return self.inner.by_subject(position)

    def expansion(self, weights: Weights) -> QuadraticFn:
        def expand(position: Position) -> Quadratic:
            loglik, complete = self.inner.expect(position, weights)
            _, gradient, information = complete(position)
            return Quadratic(
                loglik, gradient, information - self.inner.missing_information(position, weights)
            )

        return expand
