"""Sums of a smooth function over many points in [0, 1], as weighted sums over a few nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def _angles(nodes: int) -> Float[np.ndarray, " node"]:
    return np.pi * (np.arange(nodes) + 0.5) / nodes


def _to_coefficients(nodes: int) -> Float[np.ndarray, "degree node"]:
    matrix = 2 / nodes * np.cos(np.outer(np.arange(nodes), _angles(nodes)))
    matrix[0] /= 2
    return matrix


def chebyshev_nodes(nodes: int) -> Float[np.ndarray, " node"]:
    return (np.cos(_angles(nodes)) + 1) / 2


def chebyshev_weights(
    points: Float[Array, " row"], group: Int[Array, " row"], groups: int, nodes: int
) -> Float[Array, "group node"]:
    """Weights that sum the interpolating polynomial over each group's points.

    Points of a group past the last are left out.
    """
    x = 2 * points - 1
    polynomials = [jnp.ones_like(x), x]
    while len(polynomials) < nodes:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return jax.ops.segment_sum(jnp.stack(polynomials, axis=1), group, groups) @ _to_coefficients(
        nodes
    )


def chebyshev_tail(values: Float[Array, "group node"]) -> Float[Array, " group"]:
    """The size of the last two coefficients, which estimates the error of interpolation."""
    return jnp.abs(values @ _to_coefficients(values.shape[1])[-2:].T).sum(axis=1)


def likely_tail(norm: float, nodes: int) -> float:
    """About `chebyshev_tail` of a log-likelihood in a gap, where no rate * gap exceeds `norm`.

    The log of a sum of such exponentials is analytic within π/norm of the real line, so its
    coefficients fall by norm/4π with each degree.
    """
    return min(norm / (4 * np.pi), 1.0) ** (nodes - 2)
