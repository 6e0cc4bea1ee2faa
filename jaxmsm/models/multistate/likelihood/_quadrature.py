"""Gauss-Hermite rules for integrating over random effects."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.data import padded, rounded_up

_NEGLIGIBLE = 1e-9  # the weight of a node in the corner of a grid
_LEAST_ROOM = 128  # nodes, so that one program serves many rules
_PRIOR_POINTS = (31, 15, 9)  # for one, two and three effects


class Quadrature(NamedTuple):
    """A Gauss-Hermite rule for standard normal effects. Only the first `used` nodes count."""

    nodes: Float[Any, "node effect"]
    weights: Float[Any, " node"]
    used: Int[Any, ""]

    @classmethod
    def of(cls, points: int, effects: int) -> "Quadrature":
        """With so many points for each effect, less the far corners of their grid."""
        line, own = np.polynomial.hermite_e.hermegauss(points)
        own /= own.sum()
        nodes = np.stack(np.meshgrid(*[line] * effects, indexing="ij"), -1).reshape(-1, effects)
        weights = np.ravel(reduce(np.multiply.outer, [own] * effects))
        kept = weights > min(_NEGLIGIBLE, own.min() * own.max() ** (effects - 1)) / 2
        return cls(nodes[kept], weights[kept] / weights[kept].sum(), np.array(kept.sum()))

    @classmethod
    def of_prior(cls, effects: int) -> "Quadrature":
        """For the mean of a prediction over all groups."""
        nodes, weights, _ = cls.of(_PRIOR_POINTS[effects - 1], effects)
        kept = weights > _NEGLIGIBLE / 10
        return cls(nodes[kept], weights[kept] / weights[kept].sum(), np.array(kept.sum()))

    def padded(self) -> "Quadrature":
        room = rounded_up(len(self.weights), _LEAST_ROOM)
        nodes = np.pad(self.nodes, ((0, room - len(self.nodes)), (0, 0)))
        return Quadrature(nodes, padded(self.weights, room), self.used)
