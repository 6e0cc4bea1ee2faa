"""Simulated histories that differ only in their time of exit, pooled on Chebyshev nodes.

Their log-likelihood is a smooth function of that time, so its sum over a large group is a weighted
sum over a few of its members, once those are moved to the nodes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import chebyshev_nodes, chebyshev_tail, chebyshev_weights
from jaxmsm.models.base._study_model import SimulatedData
from jaxmsm.models.multistate.simulation._packed_sequences import in_order
from jaxmsm.models.multistate.simulation._population import PopulationModel


def _smooth(population: PopulationModel) -> Bool[np.ndarray, " code"]:
    """All codes but deaths that some state cannot jump to, whose density vanishes with the gap."""
    latent = population.space.latent
    direct = latent.graph.adjacent[~latent.graph.absorbing].all(axis=0)
    return ~population.space.is_death_code | (population.space.members[:, latent.parent] @ direct)


class Exits(NamedTuple):
    """Each subject's new time of exit and weight.

    Attributes:
        members: The subject at each node of each large group.
        counts: The sizes of those groups; 0 for padding.
    """

    time: Float[Array, " subject"]
    weight: Float[Array, " subject"]
    members: Int[Array, "group node"]
    counts: Float[Array, " group"]

    @classmethod
    def of(
        cls, population: PopulationModel, records: SimulatedData, nodes: int, wanted: Bool[Any, ""]
    ) -> "Exits":
        order, fresh = in_order(records._replace(time=records.time.at[-1].set(0.0)))
        subjects, groups = len(order), len(order) // (nodes + 1)
        smooth = wanted & records.seen[-1] & jnp.asarray(_smooth(population))[records.code[-1]]
        time, kind, place = records.time[-1][order], fresh.cumsum() - 1, jnp.arange(subjects)
        rank = place - jax.lax.cummax(jnp.where(fresh, place, 0))
        large = smooth[order] & (jnp.bincount(kind, length=subjects)[kind] > nodes)
        group = jnp.where(large, (fresh & large).cumsum() - 1, groups)
        low = jax.ops.segment_min(time, group, groups + 1)[group]
        span = jax.ops.segment_max(time, group, groups + 1)[group] - low
        point = (time - low) / jnp.where(span > 0, span, 1.0)
        weights = chebyshev_weights(point, group, groups, nodes)
        node = jnp.minimum(rank, nodes - 1)
        moved = jnp.where(large, low + span * jnp.asarray(chebyshev_nodes(nodes))[node], time)
        weight = jnp.where(large, weights[group, node] * (rank < nodes), 1.0)
        return cls(
            jnp.zeros(subjects).at[order].set(moved),
            jnp.zeros(subjects).at[order].set(weight),
            jnp.zeros((groups, nodes), int).at[group, rank].set(order, mode="drop"),
            weights.sum(axis=1),
        )

    def error(self, loglik: Float[Array, " subject"]) -> Float[Array, ""]:
        """The error that pooling leaves in the weighted sum of these log-likelihoods."""
        tails = chebyshev_tail(loglik[self.members])
        return jnp.where(self.counts > 0.5, self.counts * tails, 0.0).sum()
