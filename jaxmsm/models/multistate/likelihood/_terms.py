"""A chunk of segments, and what the functions that turn it into terms have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm.data import rounded_up
from jaxmsm.inference import TermFunction
from jaxmsm.kernels import PathMask, Sequences
from jaxmsm.models.base._linear_map import PaddedLinearMap
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates, LogRates, RateFunction

_LEAST_COLUMNS, _MOST_COLUMNS = 16, 32  # of a padded design, with its intercept
_FEW_COLUMNS = 4  # for a hidden model, which pays for them in every direction of its Hessian
_MOST_CELLS = 2**23  # past this, a fit takes about as long as compiling for its own formula does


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
        if not isinstance(self.rates, LogLinearRates):
            return None
        linear = self.rates.linear
        count, is_hidden = len(linear.index[0]), chunks.inputs is not None
        few = is_hidden and count <= _FEW_COLUMNS
        columns = _FEW_COLUMNS if few else rounded_up(count, _LEAST_COLUMNS)
        if columns > _MOST_COLUMNS or columns * chunks.gap.size > _MOST_CELLS:
            return None

        def pad(features: Any) -> np.ndarray:
            found = np.zeros((*features.shape[:-2], columns - 1, features.shape[-1]))
            found[..., : features.shape[-2], :] = features
            return found

        (edge, column), count = linear.places, len(linear.index) * columns
        rates = LogLinearRates(self.rates.graph, count, PaddedLinearMap.of(linear, columns))
        lift = lift.padded(edge * columns + column, count)
        chunks = chunks._replace(features=pad(chunks.features))
        return self._with_rates(rates, pad), chunks, lift, lift.affine.matrix.shape[1]

    def _with_rates(self, rates: LogLinearRates, pad: Callable[[Any], np.ndarray]) -> Self:
        return replace(self, rates=rates)

    def log_rates(self, coefficients: Coefficients, chunk: Chunk) -> LogRates:
        found = self.rates(coefficients, chunk.features)
        return found + marker_effects(coefficients.marker_rates, len(found), chunk.markers)

    def outcomes(self, coefficients: Coefficients, chunk: Chunk) -> Float[Array, "state row"]:
        def if_seen(state: Bool[Array, " state"]) -> Array:
            seen = state[:, None] | ~chunk.shapes.closes[None]
            shapes = chunk.shapes._replace(keep=jnp.ones_like(seen), seen=seen)
            return self(coefficients, chunk._replace(shapes=shapes))

        return lax.map(if_seen, jnp.eye(self.rates.graph.size, dtype=bool))
