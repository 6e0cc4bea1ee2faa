"""The two expectations that are summed along a tree of histories.

Each carries a stack of arrays through the forward algorithm. The first of the stack holds the
probabilities under the truth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.inference import with_jacobian
from jaxmsm.kernels import reciprocal

Nodes = Float[Array, "stack state node"]
Chances = Float[Array, "stack outcome node"]
Matrices = Float[Array, "stack state outcome"]
Children = Float[Array, "stack state reading node"]


def _inverse(chances: Array) -> Array:
    """One over each chance, or 0 for an outcome that cannot happen."""
    return reciprocal(jnp.where(chances > 1e-150, chances, 0.0))


class ScoreProducts(NamedTuple):
    """The sum for the information, Σ ∇p ∇p'/p. The rest of a stack holds the derivatives."""

    position: Float[Array, " free"]

    def stacked(self, function: Callable[[Array], Any]) -> Any:
        return jax.tree.map(
            lambda value, slope: jnp.concatenate([value[None], jnp.moveaxis(slope, -1, 0)]),
            *with_jacobian(function, self.position),
        )

    def certain(self, nodes: Float[Array, "node state"]) -> Float[Array, "node stack state"]:
        """The stacks of nodes at which the state is known."""
        return jnp.pad(nodes[:, None], ((0, 0), (0, len(self.position)), (0, 0)))

    def product(self, nodes: Nodes, matrix: Matrices) -> Chances:
        changed = jnp.einsum("jso,sn->jon", matrix.at[0].set(0.0), nodes[0])
        return jnp.einsum("so,jsn->jon", matrix[0], nodes) + changed

    def gain(self, chances: Chances, weights: Float[Array, " outcome"]) -> Array:
        scaled = chances[1:] * (weights[:, None] * _inverse(chances[0]))[None]
        return jnp.einsum("pon,qon->pq", scaled, chances[1:])

    def children(self, arrived: Nodes, readings: Matrices, chances: Chances) -> Children:
        """The derivatives are the new filter's, so the change in the reading's chance comes off."""
        joint = arrived[0][:, None] * readings[0][..., None]
        change = (
            arrived[1:, :, None] * readings[:1, ..., None]
            + arrived[:1, :, None] * readings[1:, ..., None]
        )
        scores = chances[1:] * _inverse(chances[0])[None]
        return jnp.concatenate([joint[None], change - joint[None] * scores[:, None]])


class LogRatios(NamedTuple):
    """The sum for the Kullback-Leibler divergence from the truth to another position, Σ p log(p/q).

    The second of a stack holds the filter at that position, times the history's true probability.
    """

    positions: Float[Array, "2 free"]

    def stacked(self, function: Callable[[Array], Any]) -> Any:
        return jax.vmap(function)(self.positions)

    def certain(self, nodes: Float[Array, "node state"]) -> Float[Array, "node stack state"]:
        return jnp.stack([nodes, nodes], axis=1)

    def product(self, nodes: Nodes, matrix: Matrices) -> Chances:
        return jnp.einsum("jso,jsn->jon", matrix, nodes)

    def gain(self, chances: Chances, weights: Float[Array, " outcome"]) -> Array:
        """q - p is added, which sums to 0 and makes every term positive and of second order."""
        ratio = jnp.where(chances[0] > 1e-150, chances[1] * _inverse(chances[0]), 1.0)
        return weights @ (chances[0] * (ratio - 1 - jnp.log(ratio))).sum(axis=1)

    def children(self, arrived: Nodes, readings: Matrices, chances: Chances) -> Children:
        shares = chances[:1] * _inverse(chances)
        return arrived[:, :, None] * readings[..., None] * shares[:, None]
