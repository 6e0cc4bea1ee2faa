"""The terms of a log-likelihood that take the forward algorithm."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.inference import ChunkSum, Quadratic, weighted_sum
from jaxmsm.kernels import (
    barrier,
    forward_gradient,
    forward_loglik,
    scaled_weights,
    series_floats,
    take,
)
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._distinct_steps import DistinctSteps
from jaxmsm.models.multistate.likelihood._emission_model import EmissionModel
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates, LogRates, PaddedRates
from jaxmsm.models.multistate.likelihood._terms import Chunk, Trials, marker_effects


class _Natural(NamedTuple):
    """Given the whole path, the log-likelihood is linear in these."""

    log_rates: LogRates
    log_seen: Float[Array, "state row"]
    exit_rates: Float[Array, "state row"]


class SequenceTerms(Trials):
    """Runs of any length, each a term at the place of its first segment.

    Attributes:
        steps: If the rows share a few steps, these. Only `expansion` uses them.
    """

    emission_model: EmissionModel | None
    steps: DistinctSteps | None = None

    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]:
        rates, seen, log_scale = self.inputs(self.natural(coefficients, chunk), chunk)
        return forward_loglik(self.rates.graph, chunk.sequences, rates, seen) + log_scale

    def expansion(self, lift: CoefficientMap, position: Array, summed: ChunkSum) -> Quadratic:
        """The kernel's gradient is pulled back to the position, and differentiated there."""
        graph, coefficients = self.rates.graph, lift(position)
        has_markers = coefficients.marker_rates.size or coefficients.marker_initial.size
        steps = None if has_markers or coefficients.loadings.size else self.steps
        table = steps and steps.table(self.rates, lift, position)

        def local(chunk: Chunk, weights: Array) -> tuple[Quadratic, Array | None]:
            weights = barrier(weights[chunk.layout.owner.ravel()])
            sequences = chunk.sequences._replace(table=table)

            def inputs(at: Array) -> tuple[Array, Array]:
                log_rates, log_seen, _ = self.natural(lift(at), chunk)
                cheap = isinstance(self.rates, LogLinearRates)
                return log_rates if cheap else barrier(log_rates), log_seen

            def gradient(at: Array) -> tuple[Array, tuple[Array, ...]]:
                logs, pull_back = jax.vjp(inputs, at)
                log_p, slopes, by_matrix = forward_gradient(graph, sequences, weights, logs)
                (slope,) = pull_back(slopes)
                impossible = ((log_p == -jnp.inf) & (weights != 0)).any()
                value = jnp.where(impossible, -jnp.inf, weighted_sum(log_p, weights))
                return slope, (value, slope, by_matrix)

            one_sided, (value, slope, by_matrix) = lift.jacobian(gradient, position)
            found = Quadratic(value, slope, -one_sided)
            if steps is None:
                return found, None
            by_matrix = jnp.moveaxis(take(by_matrix, graph.transient), 2, 0)
            return found, jax.ops.segment_sum(by_matrix, chunk.layout.step, steps.gap.size)

        (value, slope, information), by_step = summed(local)
        if steps and table:
            by_step = jnp.moveaxis(by_step, 0, 2)
            information -= steps.hessian(self.rates, lift, position, table, by_step)
        return Quadratic(value, slope, (information + information.T) / 2)

    def _with_rates(self, padded: PaddedRates) -> Self:
        steps = self.steps and self.steps._replace(features=padded.features(self.steps.features))
        return replace(self, rates=padded.function, steps=steps)

    def working_floats(self, parameters: int) -> int:
        graph = self.rates.graph
        inputs = len(graph.edges) + graph.size
        return series_floats(graph) + 12 * inputs * (parameters + graph.size)

    def natural(self, coefficients: Coefficients, chunk: Chunk) -> _Natural:
        log_rates = self.log_rates(coefficients, chunk)
        log_seen = jnp.zeros(chunk.shapes.seen.shape)
        if self.emission_model is not None and chunk.inputs is not None:
            states = len(self.emission_model.initial)
            shift = marker_effects(coefficients.marker_initial, states, chunk.markers)
            densities = self.emission_model(coefficients, chunk.inputs, shift)
            log_seen = jnp.where(chunk.shapes.closes[None], densities, 0.0)
        log_seen = jnp.where(chunk.shapes.seen, log_seen, -jnp.inf)
        return _Natural(log_rates, log_seen, self.rates.graph.exits(jnp.exp(log_rates)))

    def inputs(self, natural: _Natural, chunk: Chunk) -> tuple[Array, Array, Array]:
        """The rates and weights of `forward_loglik`, and the log scale taken out of the weights."""
        log_rates, log_seen = barrier(natural[:2])
        seen, log_scale = scaled_weights(log_seen)
        return jnp.exp(log_rates), seen, chunk.layout.sum(log_scale)

    def cumulant(self, natural: _Natural, chunk: Chunk) -> Float[Array, " row"]:
        """The terms with the exit rates free of the edges' own, which they equal in sum."""
        rates, seen, log_scale = self.inputs(natural, chunk)
        with_leaks = jnp.concatenate([rates, natural.exit_rates - self.rates.graph.exits(rates)])
        sequences = chunk.sequences._replace(
            event=jnp.pad(chunk.shapes.event, ((0, len(seen)), (0, 0)))
        )
        return (
            forward_loglik(self.rates.graph.with_leaks(), sequences, with_leaks, seen) + log_scale
        )

    def outcome(self, chunk: Chunk) -> Float[Array, "state row"]:
        return jax.vmap(chunk.layout.sum)(
            (chunk.shapes.seen & chunk.shapes.closes[None]).astype(float)
        )
