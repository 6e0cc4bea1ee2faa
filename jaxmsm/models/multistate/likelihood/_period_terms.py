"""The terms of a log-likelihood whose rates change at cuts, with derivatives summed by period."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.inference import ChunkSum, Quadratic, TermFunction, weighted_sum
from jaxmsm.kernels import (
    PeriodRuns,
    cross_derivatives,
    hessian_times,
    period_derivatives,
    period_loglik,
    series_floats,
    steps_to_take,
    take,
)
from jaxmsm.models.base._period_design import PeriodDesign
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._terms import marker_effects


class PeriodChunk(NamedTuple):
    """A run in each lane."""

    runs: PeriodRuns
    covariates: Float[Any, "step covariate lane"]

    @property
    def gap(self) -> Float[Any, " lane"]:
        """The length of each run."""
        return self.runs.steps.gap.sum(axis=-2)


class _PeriodSums(NamedTuple):
    """The derivatives in the log rates of each period, and in the effects of the covariates."""

    value: Float[Array, ""]
    by_period: Float[Array, "period edge"]
    same_step: Float[Array, "period edge edge"]
    two_steps: Float[Array, "later earlier earlier_edge later_edge"]
    by_effect: Float[Array, " effect"]
    by_period_effect: Float[Array, "period effect edge"]
    by_effect_effect: Float[Array, "effect effect"]

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and Hessian, with the periods' log rates first."""
        size, periods = self.by_period.size, len(self.by_period)
        half = self.two_steps + np.eye(periods)[:, :, None, None] * self.same_step[None] / 2
        half = half.transpose(0, 3, 1, 2).reshape(size, size)
        mixed = self.by_period_effect.transpose(0, 2, 1).reshape(size, len(self.by_effect))
        hessian = jnp.block([[half + half.T, mixed], [mixed.T, self.by_effect_effect]])
        return jnp.append(self.by_period, self.by_effect), hessian


class PeriodTerms(TermFunction):
    """Runs of any length, in chunks of `height` steps.

    A segment's log rates are those of its period, plus the effects of its covariates.
    """

    rates: LogLinearRates
    design: PeriodDesign
    height: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)

    def __call__(self, coefficients: Coefficients, chunk: PeriodChunk) -> Float[Array, " lane"]:
        features = jnp.asarray(self.design.by_period)[chunk.runs.period]
        log_rates = _log_rates(*self._parts(coefficients, features), chunk)
        return period_loglik(self.rates.graph, chunk.runs, log_rates)

    def _parts(
        self, coefficients: Coefficients, features: Float[Array, "period feature"]
    ) -> tuple[Float[Array, "period edge"], Float[Array, "edge covariate"]]:
        """The log rates in these periods where the covariates are 0, and the effects."""
        base = self.rates(coefficients, features.T)
        base += marker_effects(coefficients.marker_rates, len(base), None)
        return base.T, self.rates.linear.slopes(coefficients.rates) @ self.design.by_covariate.T

    @property
    def _effects(self) -> tuple[Int[np.ndarray, " effect"], ...]:
        """The edge and the covariate of each effect that the model has."""
        index = np.array(self.rates.linear.index)[:, 1:]
        return np.nonzero(index[:, list(self.design.columns)] >= 0)

    def expansion(self, lift: CoefficientMap, position: Array, summed: ChunkSum) -> Quadratic:
        def parts(at: Array) -> tuple[Array, tuple[Array, Array]]:
            base, effects = self._parts(lift(at), self.design.by_period)
            return jnp.append(base, effects[self._effects]), (base, effects)

        matrix, (base, effects) = jax.jacfwd(parts, has_aux=True)(position)
        sums = summed(lambda chunk, weights: self._sums(base, effects, chunk, weights))
        gradient, hessian = sums.derivatives()
        return Quadratic(sums.value, gradient @ matrix, -matrix.T @ hessian @ matrix)

    def _sums(self, base: Array, effects: Array, chunk: PeriodChunk, weights: Array) -> _PeriodSums:
        runs, (edge, covariate), (periods, edges) = chunk.runs, self._effects, base.shape
        log_rates = _log_rates(base[runs.period], effects, chunk)
        log_p, found = period_derivatives(self.rates.graph, 2, runs, log_rates)

        def tangents(covariates: Array) -> Float[Array, "effect edge lane"]:
            return take(covariates, covariate)[:, None] * np.eye(edges)[edge, :, None]

        def by_period(values: Array) -> Array:
            return jax.ops.segment_sum(values @ weights, runs.period, periods)

        if len(edge):
            changes = hessian_times(found, tangents, chunk.covariates, steps_to_take(runs))
        else:
            changes = jnp.zeros((self.height, 0, edges, self.lanes))
        weighted = chunk.covariates * weights[None, None]
        return _PeriodSums(
            weighted_sum(log_p, weights),
            by_period(found.gradient),
            by_period(found.hessian),
            cross_derivatives(runs, found, weights, periods),
            jnp.einsum("sel,scl->sec", found.gradient, weighted).sum(axis=0)[edge, covariate],
            by_period(changes),
            jnp.einsum("skel,scl->skec", changes, weighted).sum(axis=0)[:, edge, covariate],
        )

    def working_floats(self, parameters: int) -> int:
        graph, periods = self.rates.graph, len(self.design.by_period)
        lines = len(graph.edges) * (min(self.height, periods) + len(self._effects[0]))
        step = series_floats(graph) + 4 * (len(graph.edges) + graph.size) ** 2
        sums = 2 * periods * (periods + self.height) * len(graph.edges) ** 2 // self.lanes
        return self.height * (step + 2 * lines) + sums


def _log_rates(
    base: Float[Array, "step edge"], effects: Float[Array, "edge covariate"], chunk: PeriodChunk
) -> Float[Array, "step edge lane"]:
    return base[:, :, None] + jnp.einsum("ec,scl->sel", effects, chunk.covariates)
