"""The terms of a log-likelihood that are single intervals."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.inference import ChunkSum, Quadratic, weighted_sum
from jaxmsm.kernels import (
    Interval,
    log_probability_derivatives,
    log_transition_probability,
    series_floats,
)
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._intensity import (
    LogLinearRates,
)
from jaxmsm.models.multistate.likelihood._terms import Chunk, Trials


class IntervalTerms(Trials):
    """Runs of one segment."""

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

        def local(chunk: Chunk, weights: Array) -> tuple[Array, ...]:
            interval, log_hazards, offset = self._intervals(coefficients, chunk)
            log_p, gradient, hessian = log_probability_derivatives(
                rates.graph, 2, interval, log_hazards
            )
            pulled = rates.linear.pull_back(gradient, hessian, chunk.features, weights)
            return weighted_sum(log_p - offset, weights), *pulled

        (value, gradient, hessian), matrix = summed(local), lift.parts().rates.matrix
        return Quadratic(value, gradient @ matrix, -matrix.T @ hessian @ matrix)

    def working_floats(self, parameters: int) -> int:
        return series_floats(self.rates.graph) + 3 * len(self.rates.graph.edges) * parameters

    def outcome(self, chunk: Chunk) -> Float[Array, "state row"]:
        return chunk.shapes.seen.astype(float)
