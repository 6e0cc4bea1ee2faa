"""A chunk of segments, and what the functions that turn it into terms have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm.inference import TermFunction
from jaxmsm.kernels import PathMask, Sequences
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs
from jaxmsm.models.multistate.likelihood._intensity import (
    LogLinearRates,
    LogRates,
    PaddedRates,
    RateFunction,
)


def marker_effects(effects: Array, count: int, markers: Array | None) -> Any:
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
    deviates: Float[Any, "effect row"] | None = None

    @property
    def path_mask(self) -> PathMask:
        return PathMask(self.shapes.keep, self.shapes.jumps)

    @property
    def sequences(self) -> Sequences:
        shapes = self.shapes
        return Sequences(
            self.layout, self.path_mask, shapes.start, self.gap, shapes.stay, shapes.event
        )


class Trials(TermFunction):
    """Terms that are intervals between visits, each with one of the states as its outcome."""

    rates: RateFunction

    @abstractmethod
    def __call__(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, " row"]: ...

    def padded(self, chunks: Chunk, lift: CoefficientMap) -> tuple[Self, Chunk, Any, int] | None:
        found = self.rates.padded(chunks.gap.size, narrow=self.narrow(chunks))
        if found.columns is None:
            return None
        lift = lift.padded(found.spread)
        chunks = chunks._replace(features=found.features(chunks.features))
        return self._with_rates(found), chunks, lift, lift.affine.matrix.shape[1]

    def narrow(self, chunks: Chunk) -> bool:
        """Whether each column of the design costs much. All groups of an objective must agree."""
        return chunks.inputs is not None or not isinstance(self.rates, LogLinearRates)

    def _with_rates(self, padded: PaddedRates) -> Self:
        return replace(self, rates=padded.function)

    def log_rates(self, coefficients: Coefficients, chunk: Chunk) -> LogRates:
        found = self.rates(coefficients, chunk.features)
        if chunk.deviates is not None:
            loadings = coefficients.loadings.reshape(len(found), -1, 1)
            found += (loadings * chunk.deviates[None]).sum(axis=1)
        return found + marker_effects(coefficients.marker_rates, len(found), chunk.markers)

    def outcomes(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, "state row"]:
        def if_seen(state: Bool[Array, " state"]) -> Array:
            seen = state[:, None] | ~chunk.shapes.closes[None]
            shapes = chunk.shapes._replace(keep=jnp.ones_like(seen), seen=seen)
            return self(coefficients, chunk._replace(shapes=shapes))

        return lax.map(if_seen, jnp.eye(self.rates.graph.size, dtype=bool))
