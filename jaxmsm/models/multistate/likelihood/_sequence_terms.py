"""The terms of a log-likelihood that take the forward algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.kernels import (
    barrier,
    forward_loglik,
    series_floats,
)
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import (
    EmissionModel,
)
from jaxmsm.models.multistate.likelihood._intensity import (
    LogRates,
)
from jaxmsm.models.multistate.likelihood._terms import Chunk, Trials, marker_effects


class _Natural(NamedTuple):
    """Given the whole path, the log-likelihood is linear in these."""

    log_rates: LogRates
    log_seen: Float[Array, "state row"]
    exit_rates: Float[Array, "state row"]


class SequenceTerms(Trials):
    """Runs of any length, each a term at the place of its first segment."""

    emission_model: EmissionModel | None

    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]:
        rates, seen, log_scale = self.inputs(self.natural(coefficients, chunk), chunk)
        return forward_loglik(self.rates.graph, chunk.sequences, rates, seen) + log_scale

    def working_floats(self, parameters: int) -> int:
        graph = self.rates.graph
        return series_floats(graph) + 12 * (len(graph.edges) + graph.size) * (
            parameters + graph.size
        )

    def natural(self, coefficients: Coefficients, chunk: Chunk) -> _Natural:
        log_rates, log_seen = (
            self.log_rates(coefficients, chunk),
            jnp.zeros(chunk.shapes.seen.shape),
        )
        if self.emission_model is not None and chunk.inputs is not None:
            states = len(coefficients.initial)
            shift = marker_effects(coefficients.marker_initial, states, chunk.markers)
            densities = self.emission_model(coefficients, chunk.inputs, shift)
            log_seen = jnp.where(chunk.shapes.closes[None], densities, 0.0)
        log_seen = jnp.where(chunk.shapes.seen, log_seen, -jnp.inf)
        return _Natural(log_rates, log_seen, self._exits(jnp.exp(log_rates)))

    def inputs(self, natural: _Natural, chunk: Chunk) -> tuple[Array, Array, Array]:
        """The rates and weights of `forward_loglik`, and the log scale taken out of the weights."""
        log_rates, log_seen = barrier(natural[:2])
        peak = lax.stop_gradient(log_seen).max(axis=0)
        peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
        return (
            jnp.exp(log_rates),
            jnp.exp(log_seen - peak[None]),
            chunk.layout.sum(peak),
        )

    def cumulant(self, natural: _Natural, chunk: Chunk) -> Float[Array, " row"]:
        """The terms with the exit rates free of the edges' own, which they equal in sum."""
        rates, seen, log_scale = self.inputs(natural, chunk)
        with_leaks = jnp.concatenate([rates, natural.exit_rates - self._exits(rates)])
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

    def _exits(self, rates: Array) -> Float[Array, "state row"]:
        return self.rates.graph.matrix(rates).sum(axis=1)
