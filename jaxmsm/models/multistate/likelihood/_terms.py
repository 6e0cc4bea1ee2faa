"""The functions that turn coefficients and a chunk of steps into terms of a log-likelihood.

Coefficients are the process's own, then an observer's, then one gate per edge: 0 if the edge is
open and -inf if it is closed, added to its log rate.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm.inference import Affine
from jaxmsm.kernels import (
    Graph,
    Interval,
    PathMask,
    Sequences,
    barrier,
    forward_loglik,
    log_transition_probability,
)

LogRates = Float[Array, "edge row"]


def gated(lift: Affine, is_open: Bool[np.ndarray, "*lead edge"]) -> Affine:
    """The lift with the gates appended to its coefficients."""
    rows = np.zeros((*is_open.shape, lift.matrix.shape[-1]))
    gates = np.where(is_open, 0.0, -np.inf)
    return Affine(np.concatenate([lift.matrix, rows], -2), np.concatenate([lift.offset, gates], -1))


class RateFunction(eqx.Module):
    """The log rates of the edges, from `size` coefficients and a column of features per step."""

    graph: Graph = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @abstractmethod
    def evaluate(self, coefficients: Array, features: Array) -> LogRates: ...

    def covariates(self, features: Float[np.ndarray, "step feature"]) -> np.ndarray:
        """The features that are known when a step begins."""
        return features

    def __call__(self, coefficients: Array, features: Array) -> LogRates:
        gates = coefficients[-len(self.graph.edges) :, None]
        return self.evaluate(coefficients[: self.size], features) + gates


class EmissionModel(eqx.Module):
    """How hidden states show in the data."""

    @abstractmethod
    def __call__(
        self, coefficients: Array, inputs: Float[Array, "mark row"]
    ) -> Float[Array, "state row"]:
        """Each row's log density by state, with the initial probability on a first row."""


class Chunk(NamedTuple):
    """Steps along the last axis. Bridges have neither `inputs` nor `layout`."""

    shapes: Any
    gap: Float[Any, " row"]
    features: Float[Any, "feature row"]
    inputs: Any = None
    layout: Any = None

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
    def __call__(self, coefficients: Array, chunk: Chunk) -> Float[Array, " row"]: ...

    def outcomes(self, coefficients: Array, chunk: Chunk) -> Float[Array, "state row"]:
        def if_seen(state: Bool[Array, " state"]) -> Array:
            seen = state[:, None] | ~chunk.shapes.closes[None]
            shapes = chunk.shapes._replace(keep=jnp.ones_like(seen), seen=seen)
            return self(coefficients, chunk._replace(shapes=shapes))

        return lax.map(if_seen, jnp.eye(self.rates.graph.size, dtype=bool))


class IntervalTerms(_Trials):
    """Runs of one step."""

    def __call__(self, coefficients: Array, chunk: Chunk) -> Float[Array, " row"]:
        shapes, log_gap = chunk.shapes, jnp.log(chunk.gap)
        interval = Interval(
            chunk.path_mask, shapes.start, shapes.seen & shapes.stay[None], shapes.event
        )
        log_hazards = self.rates(coefficients, chunk.features) + log_gap[None]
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
    """Runs of any length, each a term at the place of its first step."""

    emission_model: EmissionModel | None

    def __call__(self, coefficients: Array, chunk: Chunk) -> Float[Array, " row"]:
        rates, seen, log_scale = self.inputs(self.natural(coefficients, chunk), chunk)
        return forward_loglik(self.rates.graph, chunk.sequences, rates, seen) + log_scale

    def natural(self, coefficients: Array, chunk: Chunk) -> _Natural:
        log_rates, log_seen = (
            self.rates(coefficients, chunk.features),
            jnp.zeros(chunk.shapes.seen.shape),
        )
        if self.emission_model is not None:
            densities = self.emission_model(coefficients[self.rates.size :], chunk.inputs)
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
