"""A multistate model's coefficients by name, and the map to them from the solver's position."""

import itertools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.data import rounded_up
from jaxmsm.inference import Affine

Part = TypeVar("Part")

LEAST_POSITION = 64  # entries, when it is padded
_DIRECTIONS = 3  # of the position, differentiated together


class Coefficients(NamedTuple, Generic[Part]):
    """Each is a vector, or has a line for each class. One that a model lacks is empty.

    Saved fits hold the first four end to end, in this order.

    Attributes:
        initial: For each state of a hidden model, the intercept and effects of its logit at entry.
        log_open: For each edge, 0 if it is open and -inf if it is closed.
        marker_rates, marker_initial: The effects of markers, by edge or state and then marker.
        loadings: The effects of the standard normal deviates behind random effects, by edge and
            then deviate.
    """

    rates: Part
    emissions: Part
    initial: Part
    log_open: Part
    marker_rates: Part
    marker_initial: Part
    loadings: Part

    def of_class(self, index: Any) -> "Coefficients":
        return jax.tree.map(lambda part: part[index], self)


class CoefficientMap(eqx.Module):
    """One affine map gives all the coefficients, of which each part has one of `sizes`.

    If the position is padded, only its first `used` entries have an effect.
    """

    affine: Affine
    sizes: tuple[int, ...] = eqx.field(static=True)
    used: Int[Any, ""] | None = None

    @classmethod
    def of(cls, parts: Coefficients[Affine]) -> Self:
        matrices, offsets = zip(*parts, strict=True)
        affine = Affine(np.concatenate(matrices, -2), np.concatenate(offsets, -1))
        return cls(affine, tuple(offset.shape[-1] for offset in offsets))

    @classmethod
    def split(cls, affine: Affine, rates: int, initial: int, edges: int) -> Self:
        """From the map of a model without markers, which is hidden if it has coefficients left."""
        left = affine.offset.shape[-1] - rates - edges
        initial = initial if left else 0
        return cls(affine, (rates, left - initial, initial, edges, 0, 0, 0))

    def _ranges(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def __call__(self, position: Any) -> Coefficients:
        whole = self.affine(position)
        return Coefficients(*(whole[..., own] for own in self._ranges()))

    def parts(self) -> Coefficients[Affine]:
        matrix, offset = self.affine
        return Coefficients(*(Affine(matrix[..., k, :], offset[..., k]) for k in self._ranges()))

    def padded(self, spread: Float[np.ndarray, "padded rate"]) -> Self:
        """With the coefficients of the rates spread among more. Not for `jit`."""
        parts = jax.device_get(self).parts()
        whole = self.of(parts._replace(rates=Affine(*(spread @ x for x in parts.rates))))
        (matrix, offset), used = whole.affine, self.affine.matrix.shape[1]
        room = min(rounded_up(used, LEAST_POSITION), len(offset))
        affine = Affine(np.pad(matrix, ((0, 0), (0, room - used))), offset)
        return type(self)(affine, whole.sizes, np.array(used))

    def jacobian(self, function: Callable[[Array], tuple[Array, Any]], position: Array) -> Any:
        """`jax.jacfwd` with `has_aux`, of a gradient. The work follows the entries in use."""
        if self.used is None:
            return jax.jacfwd(function, has_aux=True)(position)
        _, linear, rest = jax.linearize(function, position, has_aux=True)
        room = len(position)

        def fill(trip: Array, columns: Array) -> Array:
            entries = trip * _DIRECTIONS + np.arange(_DIRECTIONS)
            found = jax.vmap(linear)(1.0 * (entries[:, None] == np.arange(room)[None]))
            return lax.dynamic_update_index_in_dim(columns, found, trip, 0)

        zeros = jnp.zeros((-(-room // _DIRECTIONS), _DIRECTIONS, room))
        columns = lax.fori_loop(0, -(-self.used // _DIRECTIONS), fill, zeros)
        return columns.reshape(-1, room)[:room].T, rest

    @property
    def n_classes(self) -> int:
        return len(self.affine.offset)

    def of_class(self, index: Any) -> Self:
        return jax.tree.map(lambda array: array[index], self)

    @property
    def is_open(self) -> Bool[np.ndarray, "class edge"]:
        return self.parts().log_open.offset == 0

    def with_open(self, is_open: Bool[np.ndarray, "class edge"]) -> Self:
        matrix = np.zeros((*is_open.shape, self.affine.matrix.shape[-1]))
        log_open = Affine(matrix, np.where(is_open, 0.0, -np.inf))
        return self.of(self.parts()._replace(log_open=log_open))
