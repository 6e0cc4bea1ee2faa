"""The likelihood of a linear transition model whose true covariate is a normal autoregression."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.inference import Affine, Objective
from jaxmsm.models.transition_glm._conditional_score import Regression, log_normal


class Structural(Objective):
    """The log-likelihood, by a Kalman filter along each subject's rows.

    The coefficients are the regression's, with its variance. Then come the true covariate's slopes
    and log variance where a run of visits opens, and the same for its later steps, whose last slope
    is on its previous value.

    Attributes:
        opening, later: The covariates of those two, with a constant first.
        order: Each subject's rows, and -1 past their last.
    """

    lift: Affine
    rows: Regression
    error: Float[Any, ""]
    opening: Float[Any, "opening row"]
    later: Float[Any, "later row"]
    opens: Bool[Any, " row"]
    order: Int[Any, "slot subject"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        rows, (own, first, step) = self.rows, jnp.split(self.lift(position), self.sizes)
        slope, variance, memory = own[-2], own[-1], step[-2]
        left = rows.outcome - own[0] - own[1:-2] @ rows.exact
        drift = jnp.where(self.opens, first[:-1] @ self.opening, step[:-2] @ self.later)
        noise = jnp.exp(jnp.where(self.opens, first[-1], step[-1]))

        def visit(state: tuple[Array, Array], row: list[Array]) -> tuple[Any, Array]:
            reading, left, drift, noise, kept = row
            mean, spread = drift + kept * state[0], noise + kept**2 * state[1]
            total = jnp.zeros_like(mean)
            for seen, factor, error in ((reading, 1.0, self.error), (left, slope, variance)):
                surprise, size = seen - factor * mean, factor**2 * spread + error
                total += log_normal(surprise, size)
                mean, spread = mean + factor * spread * surprise / size, spread * error / size
            return (mean, spread), total

        lines = (rows.noisy[0], left, drift, noise, jnp.where(self.opens, 0.0, memory))
        zeros = jnp.zeros(self.order.shape[1])
        _, totals = lax.scan(
            visit, (zeros, zeros), [jnp.asarray(line)[self.order] for line in lines]
        )
        return jnp.where(self.order >= 0, totals, 0.0).sum(axis=0)
