"""Simulated subjects, moved through a panel's own segments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmsm.kernels import choose
from jaxmsm.models.multistate.diagnostics._forward_filter import (
    Filtered,
    FilterInputs,
    ForwardFilter,
)
from jaxmsm.models.multistate.simulation._jumps import Paths, jump_until, of_class


class Lanes(NamedTuple):
    """The class and the state of the subject in each lane.

    With an initial time, `filtered` has their distribution among the living until they enter.
    """

    group: Int[Array, " lane"]
    state: Int[Array, " lane"]
    filtered: Filtered

    @classmethod
    def empty(cls, forward: ForwardFilter, segments: FilterInputs) -> "Lanes":
        return cls(0 * segments.subject[0], 0 * segments.subject[0], forward.zeros(segments))

    def through(
        self,
        forward: ForwardFilter,
        keys: Array,
        segment: FilterInputs,
        **records: Any,
    ) -> tuple["Lanes", Int[Array, " lane"], Paths]:
        """The lanes after one segment, the states in which it began, and the paths within it."""
        graph, filtered = forward.model.space.latent.graph, self.filtered

        def drawn(where: Array, shares: Filtered, *others: Array) -> Array:
            found = jnp.divmod(choose(keys[0], shares.reshape(-1, len(where))), graph.size)
            return jnp.where(where[None], jnp.stack(found), jnp.stack(others))

        group, old = drawn(segment.first, forward.begin(segment), self.group, self.state)
        rates = of_class(forward.rates(segment), group)
        visits, span = jnp.zeros((0, len(old))), (0 * segment.gap, segment.gap)
        paths = jump_until(graph, keys[1], rates, Paths.begun(old, visits, **records), span, visits)
        new = paths.state
        if segment.alive is not None:
            filtered = forward.advance(filtered, segment)
            group, new = drawn(segment.before_entry, filtered, group, new)
        return Lanes(group, new, filtered), old, paths
