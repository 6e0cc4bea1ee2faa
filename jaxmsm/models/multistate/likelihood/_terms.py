"""The functions that turn coefficients and a chunk of segments into terms of a log-likelihood."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm.kernels import (
    Interval,
    PathMask,
    Sequences,
    barrier,
    forward_loglik,
    log_transition_probability,
)
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import (
    EmissionInputs,
    EmissionModel,
)
from jaxmsm.models.multistate.likelihood._intensity import (
    LogRates,
    RateFunction,
)


def _marker_effects(effects: Array, count: int, markers: Array | None) -> Any:
    """On `count` outcomes. If no markers are given, each is 1 in every row."""
    if not effects.size:
        return 0.0
    matrix = effects.reshape(count, -1)
    return matrix.sum(axis=1, keepdims=True) if markers is None else matrix @ markers


class Chunk(NamedTuple):
    """Segments along the last axis. Single intervals have neither `inputs` nor `layout`."""

    shapes: Any
    gap: Float[Any, " row"]
    features: Float[Any, "feature row"]
    inputs: EmissionInputs | None = None
    layout: Any = None
    markers: Float[Any, "member row"] | None = None

    @property
    def path_mask(self) -> PathMask:
        return PathMask(self.shapes.keep, self.shapes.jumps)

    @property
    def sequences(self) -> Sequences:
        shapes = self.shapes
        return Sequences(
            self.layout, self.path_mask, shapes.start, self.gap, shapes.stay, shapes.event
        )


class _Trials(eqx.Module):
    """Terms that are intervals between visits, each with one of the states as its outcome."""

    rates: RateFunction

    @abstractmethod
    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]: ...

    def log_rates(self, coefficients: Coefficients, chunk: Chunk) -> LogRates:
        found = self.rates(coefficients, chunk.features)
        return found + _marker_effects(coefficients.marker_rates, len(found), chunk.markers)

    def outcomes(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, "state row"]:
        def if_seen(state: Bool[Array, " state"]) -> Array:
            seen = state[:, None] | ~chunk.shapes.closes[None]
            shapes = chunk.shapes._replace(keep=jnp.ones_like(seen), seen=seen)
            return self(coefficients, chunk._replace(shapes=shapes))

        return lax.map(if_seen, jnp.eye(self.rates.graph.size, dtype=bool))


class IntervalTerms(_Trials):
    """Runs of one segment."""

    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]:
        shapes, log_gap = chunk.shapes, jnp.log(chunk.gap)
        interval = Interval(
            chunk.path_mask, shapes.start, shapes.seen & shapes.stay[None], shapes.event
        )
        log_hazards = self.log_rates(coefficients, chunk) + log_gap[None]
        # The kernel closes with a hazard, where the density has a rate.
        return log_transition_probability(self.rates.graph, interval, log_hazards) - jnp.where(
            shapes.stay, 0.0, log_gap
        )

    def outcome(self, chunk: Chunk) -> Float[Array, "state row"]:
        return chunk.shapes.seen.astype(float)


class _Natural(NamedTuple):
    """Given the whole path, the log-likelihood is linear in these."""

    log_rates: LogRates
    log_seen: Float[Array, "state row"]
    exit_rates: Float[Array, "state row"]


class SequenceTerms(_Trials):
    """Runs of any length, each a term at the place of its first segment."""

    emission_model: EmissionModel | None

    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]:
        rates, seen, log_scale = self.inputs(self.natural(coefficients, chunk), chunk)
        return forward_loglik(self.rates.graph, chunk.sequences, rates, seen) + log_scale

    def natural(self, coefficients: Coefficients, chunk: Chunk) -> _Natural:
        log_rates, log_seen = (
            self.log_rates(coefficients, chunk),
            jnp.zeros(chunk.shapes.seen.shape),
        )
        if self.emission_model is not None and chunk.inputs is not None:
            states = len(coefficients.initial)
            shift = _marker_effects(coefficients.marker_initial, states, chunk.markers)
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
