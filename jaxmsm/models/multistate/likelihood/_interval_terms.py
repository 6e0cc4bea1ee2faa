"""The terms of a log-likelihood that are single intervals."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.batch import tuning
from jaxmsm.inference import ChunkSum, Quadratic, weighted_sum
from jaxmsm.kernels import (
    Interval,
    log_probability_derivatives,
    log_transition_probability,
    series_floats,
    shared_derivatives,
)
from jaxmsm.models.base._linear_map import Rows
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._terms import Chunk, Trials

MEMBERS = 32  # of a row of intervals that share their rates


class IntervalTerms(Trials):
    """Runs of one segment."""

    by_row: ClassVar[bool] = True

    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]:
        interval, log_hazards, offset = self._intervals(coefficients, chunk)
        return log_transition_probability(self.rates.graph, interval, log_hazards) - offset

    def _intervals(self, coefficients: Coefficients, chunk: Chunk) -> tuple[Interval, Array, Array]:
        """The kernel closes with a hazard where the density has a rate, which the offset mends."""
        shapes, log_gap = chunk.shapes, jnp.log(chunk.gap)
        interval = Interval(
            chunk.path_mask, shapes.start, shapes.seen & shapes.stay[None], shapes.event
        )
        log_hazards = self.log_rates(coefficients, chunk) + log_gap[None]
        return interval, log_hazards, jnp.where(shapes.stay, 0.0, log_gap)

    def expansion(self, lift: CoefficientMap, position: Array, summed: ChunkSum) -> Quadratic:
        """For log-linear rates, the kernel's derivatives times the design."""
        coefficients, rates = lift(position), self.rates
        if coefficients.marker_rates.size or not isinstance(rates, LogLinearRates):
            return super().expansion(lift, position, summed)

        def rows(chunk: Chunk, weights: Array) -> Rows:
            log_p, gradient, hessian, weights = self._derivatives(coefficients, chunk, weights)
            features = chunk.features
            if chunk.deviates is not None:
                features = jnp.concatenate([features, chunk.deviates])
            return weighted_sum(log_p, weights), gradient, hessian, features, weights

        linear, parts = rates.linear, lift.parts()
        matrix = parts.rates.matrix
        if effects := coefficients.loadings.size // len(linear.index):
            linear = linear.with_features(effects, len(matrix))
            matrix = jnp.concatenate([matrix, parts.loadings.matrix])
        value, gradient, hessian = linear.pull_back(rows, summed)
        return Quadratic(value, gradient @ matrix, -matrix.T @ hessian @ matrix)

    def _derivatives(self, coefficients: Coefficients, chunk: Chunk, weights: Array) -> tuple:
        """Each row's value, its derivatives in the log rates, and the weight that they get."""
        interval, log_hazards, offset = self._intervals(coefficients, chunk)
        log_p, *rest = log_probability_derivatives(self.rates.graph, 2, interval, log_hazards)
        return log_p - offset, *rest, weights

    def working_floats(self, parameters: int) -> int:
        return series_floats(self.rates.graph) + 3 * len(self.rates.graph.edges) * parameters

    def outcome(self, chunk: Chunk) -> Float[Array, "state row"]:
        return chunk.shapes.seen.astype(float)


class SharedIntervalTerms(IntervalTerms):
    """Intervals in rows whose members differ only in their gaps, which are the lines of `gap`."""

    by_row: ClassVar[bool] = False

    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " term"]:
        alone = IntervalTerms(self.rates)
        together = len(chunk.gap) if tuning().chunks_together else None
        values = lax.map(
            lambda gap: alone(coefficients, chunk._replace(gap=gap)), chunk.gap, batch_size=together
        )
        return values.ravel()

    def gradient(
        self, lift: CoefficientMap, position: Array, summed: ChunkSum
    ) -> tuple[Array, Array]:
        """Only the expansion shares the powers of the rate matrix."""
        return self.expansion(lift, position, summed)[:2]

    def _derivatives(self, coefficients: Coefficients, chunk: Chunk, weights: Array) -> tuple:
        longest, weights = chunk.gap.max(axis=0), weights.reshape(chunk.gap.shape)
        interval, log_hazards, offset = self._intervals(coefficients, chunk._replace(gap=longest))
        fractions = chunk.gap / jnp.where(longest > 0, longest, 1.0)[None]
        log_p, *rest = shared_derivatives(
            self.rates.graph, interval, log_hazards, fractions, weights
        )
        counts = weights.sum(axis=0)
        return log_p - jnp.where(counts == 0, 0.0, offset) * counts, *rest, jnp.ones_like(longest)

    def working_floats(self, parameters: int) -> int:
        return 2 * len(self.rates.graph.edges) + super().working_floats(parameters) // MEMBERS
