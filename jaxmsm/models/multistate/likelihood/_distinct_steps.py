"""The steps that many rows of sequences share: those with equal features, gaps and paths.

Each line of a step's matrix exp(Q gap) is an interval of its own, which starts in that state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.batch import tuning
from jaxmsm.kernels import Graph, PathMask, StepTable, barrier, expand, take
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._intensity import RateFunction


class DistinctSteps(NamedTuple):
    """In order of their gaps, and in blocks so that a long gap lengthens few series."""

    path_mask: PathMask
    gap: Float[Any, "block member"]
    features: Float[Any, "feature step"]

    def table(self, rates: RateFunction, lift: CoefficientMap, position: Array) -> StepTable:
        graph = rates.graph
        hazards = self._hazards(rates(lift(position), self.features))
        ends = jnp.ones((graph.size, graph.size, self.gap.size))
        log_p, lines, slopes = self._by_line(
            graph,
            np.arange(graph.size),
            hazards,
            ends,
            lambda found: (found.log_p, found.by_end, found.by_hazard_end),
        )
        peak = log_p.max(axis=0)
        scale = barrier(jnp.exp(log_p - jnp.where(peak == -jnp.inf, 0.0, peak)[None]))[:, None]
        slopes = take(jnp.swapaxes(slopes, 1, 2) * scale[None], graph.transient, axis=1)
        return barrier(StepTable(jnp.swapaxes(lines, 0, 1) * scale, peak, slopes))

    def hessian(
        self,
        rates: RateFunction,
        lift: CoefficientMap,
        position: Array,
        table: StepTable,
        weights: Float[Array, "transient state step"],
    ) -> Float[Array, "free free"]:
        """Of the weighted sum of the table's entries, with the hazards linear in the position."""
        graph = rates.graph
        hazards, push = jax.linearize(
            lambda at: self._hazards(rates(lift(at), self.features)), position
        )
        relative = self._by_line(
            graph, graph.transient, hazards, weights, lambda found: found.by_hazard_hazard
        )
        sums = (take(table.matrices, graph.transient) * weights).sum(axis=1)
        second = barrier((relative * sums[None, None]).sum(axis=2))

        def along(step: Array) -> tuple[Array, None]:
            change = (second * push(step)[None]).sum(axis=1)
            return jax.linear_transpose(push, position)(change)[0], None

        return lift.jacobian(along, position)[0]

    def _hazards(self, log_rates: Float[Array, "edge step"]) -> Float[Array, "edge step"]:
        return jnp.exp(log_rates) * self.gap.reshape(1, -1)

    def _by_line(
        self,
        graph: Graph,
        states: Int[np.ndarray, " line"],
        hazards: Float[Array, "edge step"],
        ends: Float[Array, "line state step"],
        wanted: Callable[[Any], Any],
    ) -> Any:
        """The `wanted` derivatives of the interval from each of `states`, by line and step last."""
        blocks, members = self.gap.shape
        lines, start = len(states), np.eye(graph.size)[:, states].repeat(members, axis=1)

        def in_blocks(array: Array) -> Array:
            """From an array that ends with the line and the step."""
            array = array.reshape(*array.shape[:-1], blocks, members)
            array = jnp.broadcast_to(array, (*array.shape[:-3], lines, blocks, members))
            return jnp.moveaxis(array, -2, 0).reshape(blocks, *array.shape[:-3], lines * members)

        def joined(array: Array) -> Array:
            array = jnp.moveaxis(array.reshape(*array.shape[:-1], lines, members), 0, -2)
            return barrier(array.reshape(*array.shape[:-2], blocks * members))

        def visit(block: tuple) -> Any:
            (path_mask, hazards), end = block
            return wanted(
                expand(graph, 2, path_mask, jnp.asarray(start), hazards, end, linked=True)
            )

        shared = jax.tree.map(lambda x: jnp.asarray(x)[..., None, :], (self.path_mask, hazards))
        inputs = barrier(jax.tree.map(in_blocks, (shared, jnp.swapaxes(ends, 0, 1))))
        together = blocks if tuning().chunks_together else None
        return jax.tree.map(joined, lax.map(visit, inputs, batch_size=together))
