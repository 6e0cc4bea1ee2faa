"""Sums of a smooth function over many points in [0, 1], as weighted sums over a few nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.kernels._graph import total
from jaxmsm.kernels._uniformisation import barrier

_FEW_GROUPS = 64
_COPIES = 4  # of a few sums, taken in turn, so that a CPU need not wait for the last addition


def _angles(nodes: int) -> Float[np.ndarray, " node"]:
    return np.pi * (np.arange(nodes) + 0.5) / nodes


def _to_coefficients(nodes: int) -> Float[np.ndarray, "degree node"]:
    matrix = 2 / nodes * np.cos(np.outer(np.arange(nodes), _angles(nodes)))
    matrix[0] /= 2
    return matrix


def chebyshev_nodes(nodes: int) -> Float[np.ndarray, " node"]:
    return (np.cos(_angles(nodes)) + 1) / 2


class ChebyshevSums(NamedTuple):
    """Weights that sum the interpolating polynomial over each group's points, as these are added.

    Points whose group is one past the last are left out. An accelerator's threads would queue to
    add to a few sums, so there each of a few groups takes its own pass over the points.
    """

    sums: Float[Array, "group_and_1 copy node"]

    @classmethod
    def empty(cls, groups: int, nodes: int, busy: int | None = None) -> "ChebyshevSums":
        """`busy` is the number of groups that will get most of the points."""
        few = (busy or groups) <= _FEW_GROUPS and not tuning().in_step
        return cls(jnp.zeros((groups + 1, _COPIES if few else 1, nodes)))

    def added(self, points: Float[Array, " row"], group: Int[Array, " row"]) -> "ChebyshevSums":
        lines, copies, nodes = self.sums.shape
        if tuning().in_step and lines - 1 <= _FEW_GROUPS:
            weights = _moments(points, group, lines - 1, nodes) @ _to_coefficients(nodes)
            return ChebyshevSums(self.sums + jnp.pad(weights, ((0, 1), (0, 0)))[:, None])
        place = group * copies + (jnp.arange(len(group), dtype=group.dtype) & (copies - 1))
        sums = _add_lines(self.sums.reshape(-1, nodes), place, _lagrange_basis(points, nodes))
        return ChebyshevSums(sums.reshape(self.sums.shape))

    @property
    def weights(self) -> Float[Array, "group node"]:
        return total(self.sums[:-1], 1)


def chebyshev_weights(
    points: Float[Array, " row"], group: Int[Array, " row"], groups: int, nodes: int
) -> Float[Array, "group node"]:
    return ChebyshevSums.empty(groups, nodes).added(points, group).weights


def _moments(points: Array, group: Array, groups: int, nodes: int) -> Float[Array, "group degree"]:
    """The sums of the Chebyshev polynomials, in one reduction that stores none of them."""
    inside = group[None] == jnp.arange(groups, dtype=group.dtype)[:, None]
    x = jnp.where(inside, 2 * points[None] - 1, 0.0)
    polynomials = [inside.astype(float), x]
    while len(polynomials) < nodes:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    sums = lax.reduce(polynomials, [0.0] * nodes, lambda a, b: jax.tree.map(jnp.add, a, b), [1])
    return jnp.stack(sums, axis=1)


def _lagrange_basis(points: Float[Array, " row"], nodes: int) -> Float[Array, "row node"]:
    """As products over the other nodes, which a CPU forms for all nodes in one vector."""
    at = chebyshev_nodes(nodes)
    others = np.array([np.roll(at, -shift) for shift in range(1, nodes)])
    basis, points = 1 / (at - others).prod(axis=0, keepdims=True), barrier(points)[:, None]
    for line in others:
        basis = basis * (points - line[None])
    return basis


def _add_lines(sums: Array, group: Int[Array, " row"], lines: Float[Array, "row node"]) -> Array:
    numbers = lax.ScatterDimensionNumbers((1,), (0,), (0,))
    return lax.scatter_add(sums, group[:, None], lines, numbers, mode="promise_in_bounds")


def chebyshev_tail(values: Float[Array, "group node"]) -> Float[Array, " group"]:
    """The size of the last two coefficients, which estimates the error of interpolation."""
    return jnp.abs(values @ _to_coefficients(values.shape[1])[-2:].T).sum(axis=1)


def likely_tail(norm: float, nodes: int) -> float:
    """About `chebyshev_tail` of a log-likelihood in a gap, where no rate * gap exceeds `norm`.

    The log of a sum of such exponentials is analytic within π/norm of the real line, so its
    coefficients fall by norm/4π with each degree.
    """
    return min(norm / (4 * np.pi), 1.0) ** (nodes - 2)
