"""Pan, Zeng and Lin's pseudo conditional score, for a regression on a covariate read with error.

With error variance σ², the statistic τ = w + σ² β y/φ is sufficient for the true covariate, so the
density of y given τ is free of it. The equations are that density's gradient with τ held fixed.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm.inference import Affine, Equations, Objective, QuadraticFn, quadratic
from jaxmsm.kernels import barrier, softplus, tilted_poisson

FAMILIES = ("gaussian", "binomial", "poisson")
SCORES = ("pseudo", "linear")


class Regression(NamedTuple):
    """Rows with their centred covariates. Padding has a subject past the last."""

    outcome: Float[Any, " row"]
    exact: Float[Any, "exact row"]
    noisy: Float[Any, "lag row"]
    subject: Int[Any, " row"]


class Errors(NamedTuple):
    """Squared errors whose mean is the error variance, over its first estimate `scale`."""

    square: Float[Any, " error"]
    df: Float[Any, " error"]
    subject: Int[Any, " error"]
    scale: Float[Any, ""]


class _RegressionCoefficients(NamedTuple):
    intercept: Array
    exact: Array
    noisy: Array
    variance: Any
    error: Any

    def predictor(self, rows: Regression, noisy: Array) -> Float[Array, " row"]:
        return self.intercept + self.exact @ rows.exact + (self.noisy[:, None] * noisy).sum(axis=0)

    def spread(self, error: Any) -> Array:
        """The variance that errors add to the predictor."""
        return error * (self.noisy**2).sum()


def log_normal(residual: Array, variance: Any) -> Array:
    precision, constant = barrier((1 / variance, jnp.log(2 * jnp.pi * variance)))
    return -(residual**2 * precision + constant) / 2


def _of_rows(weights: Array, subject: Array) -> Float[Array, " row"]:
    return weights.at[subject].get(mode="fill", fill_value=0.0)


class Conditional(Equations):
    """The coefficients are the intercept, the slopes, then any variance and any error variance.

    Attributes:
        error, error_se: The error variance and its standard error, unless `errors` estimates it.
        linear: Whether the equations are instead the residuals given τ times the covariates, with
            τ less its part from the mean outcome for the noisy one.
    """

    lift: Affine
    rows: Regression
    error: Float[Any, ""]
    error_se: Float[Any, ""]
    errors: Errors | None
    family: str = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    subjects: int = eqx.field(static=True)

    def _coefficients(self, position: Array) -> _RegressionCoefficients:
        vector, exact = self.lift(position), 1 + len(self.rows.exact)
        slopes = exact + len(self.rows.noisy)
        return _RegressionCoefficients(
            vector[0],
            vector[1:exact],
            vector[exact:slopes],
            vector[slopes] if self.family == "gaussian" else 1.0,
            self.error if self.errors is None else vector[-1],
        )

    def _sufficient(self, held: _RegressionCoefficients, error: Any) -> Float[Array, "lag row"]:
        rows = self.rows
        return rows.noisy + (error * held.noisy / held.variance)[:, None] * rows.outcome[None]

    def _given(
        self, own: _RegressionCoefficients, noisy: Array, error: Any
    ) -> Float[Array, " row"]:
        """The log density of y given `noisy`, without the term in log y!.

        An `error` of None is 0. A gaussian's other parameters absorb it.
        """
        y, predictor = self.rows.outcome, own.predictor(self.rows, noisy)
        if self.family == "gaussian":
            return log_normal(y - predictor, own.variance)
        if error is None and self.family == "poisson":
            return y * predictor - jnp.exp(predictor)
        spread = own.spread(0.0 if error is None else error)
        return y * (predictor - y * spread / 2) - self._cumulant(predictor, spread)

    def _cumulant(self, predictor: Array, spread: Array) -> Float[Array, " row"]:
        if self.family == "binomial":
            return softplus(predictor - spread / 2)
        return tilted_poisson(predictor, spread)

    def _linear(
        self, own: _RegressionCoefficients, at: _RegressionCoefficients, error: Any
    ) -> Float[Array, " row"]:
        rows, spread = self.rows, at.spread(error)
        predictor = at.predictor(rows, self._sufficient(at, error))
        residual = rows.outcome - jax.grad(lambda x: self._cumulant(x, spread).sum())(predictor)
        estimate = rows.noisy + (error * at.noisy)[:, None] * residual[None]
        return residual * own.predictor(rows, estimate)

    def _densities(self, position: Array, held: Array, share: ArrayLike) -> Float[Array, " row"]:
        own, at, rows = self._coefficients(position), self._coefficients(held), self.rows
        error = share * at.error
        if self.family != "gaussian" and self.linear:
            return self._linear(own, at, error)
        if self.family != "gaussian":
            return self._given(own, self._sufficient(at, error), error)
        # The density of the residual, given τ rescaled as an estimate of the true covariate. It
        # has the same roots as that of y, and no pole where the variance passes through 0.
        residual = rows.outcome - at.predictor(rows, rows.noisy)
        shares = barrier(error * at.noisy / (at.variance + at.spread(error)))
        estimate = rows.noisy + shares[:, None] * residual[None]
        moved = residual + at.predictor(rows, estimate) - own.predictor(rows, estimate)
        return log_normal(moved, own.variance + own.spread(error))

    def _terms(self, densities: Array, position: Array) -> list[tuple[Array, Array]]:
        """The terms and their subjects. Squared errors count as normal, which gives their mean."""
        terms = [(densities, self.rows.subject)]
        if (errors := self.errors) is not None:
            deviation = errors.square - self._coefficients(position).error / errors.scale
            terms.append((-errors.df * deviation**2 / 4, errors.subject))
        return terms

    def _total(self, densities: Array, position: Array, weights: Array) -> Array:
        terms = self._terms(densities, position)
        return jnp.stack([values @ _of_rows(weights, who) for values, who in terms]).sum()

    def _constant(self) -> Any:
        return -gammaln(self.rows.outcome + 1) if self.family == "poisson" else 0.0

    def _by_subject(self, densities: Array, position: Array) -> Float[Array, " subject"]:
        terms = self._terms(densities + self._constant(), position)
        return jnp.stack([jax.ops.segment_sum(*pair, self.subjects) for pair in terms]).sum(axis=0)

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        densities = self._densities(position, lax.stop_gradient(position), 1.0)
        return self._by_subject(densities, position)

    def equations(self, position: Array, share: ArrayLike, weights: Array) -> Array:
        slope = jax.grad(lambda at: self._total(self._densities(at, position, share), at, weights))
        return slope(position)

    def likelihood(self, weights: Array) -> QuadraticFn:
        constant = self._constant()

        def total(at: Array) -> Array:
            densities = self._given(self._coefficients(at), self.rows.noisy, None)
            return self._total(densities + constant, at, weights)

        return lambda position: quadratic(total, position)

    def guide(self) -> "Conditional | None":
        """As counts grow, the pseudo score's Jacobian at the truth passes through singular."""
        return replace(self, linear=True) if self.family == "poisson" and not self.linear else None

    def moves(self) -> Array:
        return jnp.asarray(self.error > 0) | (self.errors is not None)

    def admissible(self, position: Array) -> Array:
        return jnp.asarray(self._coefficients(position).variance > 0)

    def share_error(self) -> Array:
        return self.error_se / jnp.where(self.error > 0, self.error, 1.0)

    def perturbed(self, deviate: Array) -> "Conditional":
        """Draw the error variance from a log-normal with its mean and standard error."""
        spread = jnp.log1p(self.share_error() ** 2)
        return replace(self, error=self.error * jnp.exp(jnp.sqrt(spread) * deviate - spread / 2))

    def given(self, position: Any) -> Objective:
        """The pseudo-likelihood, with τ and the error variance as they are at this position."""
        at = self._coefficients(position)
        rows = self.rows._replace(noisy=self._sufficient(at, at.error))
        return _Given(replace(self, rows=rows, error=at.error, errors=None))


class _Given(Objective):
    inner: Conditional

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        inner = self.inner
        densities = inner._given(inner._coefficients(position), inner.rows.noisy, inner.error)
        return inner._by_subject(densities, position)
