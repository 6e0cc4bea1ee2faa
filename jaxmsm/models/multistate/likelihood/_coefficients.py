"""A multistate model's coefficients by name, and the map to them from the solver's position."""

import itertools
from typing import Any, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from jaxmsm.inference import Affine

Part = TypeVar("Part")


class Coefficients(NamedTuple, Generic[Part]):
    """Each is a vector, or has a line for each class. One that a model lacks is empty.

    Saved fits hold the first four end to end, in this order.

    Attributes:
        initial: A hidden model's log probability of each state at entry, up to a constant.
        log_open: For each edge, 0 if it is open and -inf if it is closed.
        marker_rates, marker_initial: The effects of markers, by edge or state and then marker.
    """

    rates: Part
    emissions: Part
    initial: Part
    log_open: Part
    marker_rates: Part
    marker_initial: Part

    def of_class(self, index: Any) -> "Coefficients":
        return jax.tree.map(lambda part: part[index], self)


class CoefficientMap(eqx.Module):
    """One affine map gives all the coefficients, of which each part has one of `sizes`."""

    affine: Affine
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, parts: Coefficients[Affine]) -> Self:
        matrices, offsets = zip(*parts, strict=True)
        affine = Affine(np.concatenate(matrices, -2), np.concatenate(offsets, -1))
        return cls(affine, tuple(offset.shape[-1] for offset in offsets))

    @classmethod
    def split(cls, affine: Affine, rates: int, states: int, edges: int) -> Self:
        """From the map of a model without markers, which is hidden if it has coefficients left."""
        left = affine.offset.shape[-1] - rates - edges
        initial = states if left else 0
        return cls(affine, (rates, left - initial, initial, edges, 0, 0))

    def _ranges(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def __call__(self, position: Any) -> Coefficients:
        whole = self.affine(position)
        return Coefficients(*(whole[..., own] for own in self._ranges()))

    def parts(self) -> Coefficients[Affine]:
        matrix, offset = self.affine
        return Coefficients(*(Affine(matrix[..., k, :], offset[..., k]) for k in self._ranges()))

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
