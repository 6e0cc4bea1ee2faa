"""The allowed transitions of a process, and the part of them that an interval may use."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


@dataclass(frozen=True)
class Graph:
    """States `0..size-1` and the edges between them. Hashable, so static under `jit`.

    `inner` numbers the edges between phases of one state, which no observer would call a jump. An
    edge from a state to itself is a leak: it adds to the exit rate, and leads nowhere.
    """

    size: int
    edges: tuple[tuple[int, int], ...]
    inner: tuple[int, ...] = ()

    def only(self, kept: Bool[np.ndarray, " edge"]) -> "Graph":
        edges = tuple(edge for edge, keep in zip(self.edges, kept, strict=True) if keep)
        return Graph(self.size, edges, tuple(np.flatnonzero(self.is_inner[kept]).tolist()))

    def with_leaks(self) -> "Graph":
        return Graph(self.size, self.edges + tuple((s, s) for s in range(self.size)), self.inner)

    @cached_property
    def is_inner(self) -> Bool[np.ndarray, " edge"]:
        return np.isin(np.arange(len(self.edges)), self.inner)

    @cached_property
    def sources(self) -> Int[np.ndarray, " edge"]:
        return np.array([source for source, _ in self.edges], dtype=int)

    @cached_property
    def targets(self) -> Int[np.ndarray, " edge"]:
        return np.array([target for _, target in self.edges], dtype=int)

    @cached_property
    def adjacent(self) -> Bool[np.ndarray, "state state"]:
        adjacent = np.zeros((self.size, self.size), dtype=bool)
        adjacent[self.sources, self.targets] = True
        return adjacent

    @cached_property
    def distance(self) -> Float[np.ndarray, "state state"]:
        """The fewest jumps from one state to another; infinite where there is no path."""
        distance = np.where(self.adjacent, 1.0, np.inf)
        np.fill_diagonal(distance, 0)
        for via in range(self.size):
            distance = np.minimum(distance, distance[:, [via]] + distance[[via]])
        return distance

    @cached_property
    def reach(self) -> Bool[np.ndarray, "state state"]:
        return np.isfinite(self.distance)

    @cached_property
    def absorbing(self) -> Bool[np.ndarray, " state"]:
        return self.adjacent.sum(axis=1) == 0

    @cached_property
    def transient(self) -> Int[np.ndarray, " state"]:
        """The states that are not absorbing."""
        return np.flatnonzero(~self.absorbing)

    @cached_property
    def depth(self) -> int:
        """An upper bound on the jumps in a path that repeats no state."""
        component = (self.reach & self.reach.T).sum(axis=1)
        beyond = self.reach & ~self.reach.T
        longest = np.zeros(self.size, dtype=int)
        for state in np.argsort(self.reach.sum(axis=1)):
            longest[state] = component[state] + longest[beyond[state]].max(initial=0)
        return int(longest.max()) - 1

    def matrix(self, values: Float[Array, "edge ..."]) -> Float[Array, "state state ..."]:
        """One value per edge, laid out by source and target, with zeros elsewhere."""
        position = np.zeros((self.size, self.size), np.int32)
        position[self.sources, self.targets] = np.arange(len(self.edges))
        present = self.adjacent.reshape(position.shape + (1,) * (values.ndim - 1))
        return jnp.where(present, jnp.take(values, position, axis=0, mode="clip"), 0.0)

    def exits(self, values: Float[Array, "edge ..."]) -> Float[Array, "state ..."]:
        """The sum over the edges that leave each state."""
        return total(self.matrix(values), 1)

    def rate_matrix(self, rates: Float[Array, " edge"]) -> Float[Array, "state state"]:
        """The intensity matrix Q, whose rows sum to 0."""
        flows = self.matrix(rates)
        return flows - jnp.diag(flows.sum(axis=1))


class PathMask(NamedTuple):
    """The paths that count in each row: those within `keep`, with no jump unless `jumps`.

    Leaving out the states that the data rule out keeps their rates from setting the work, and
    lets a probability such as exp(-10000) be returned on the log scale.
    """

    keep: Bool[Array, "state row"]
    jumps: Bool[Array, " row"]

    def open_edges(self, graph: Graph) -> Bool[Array, "edge row"]:
        moves = graph.sources != graph.targets
        allowed = (self.jumps[None] | graph.is_inner[:, None]) & moves[:, None]
        return self.keep[graph.sources] & self.keep[graph.targets] & allowed

    def split(
        self, graph: Graph, hazards: Float[Array, "edge row"]
    ) -> tuple[Float[Array, "state state row"], Float[Array, "state row"]]:
        """The flows between kept states, and each kept state's leak along closed edges."""
        is_open = self.open_edges(graph)
        closed = jnp.where(self.keep[graph.sources] & ~is_open, hazards, 0.0)
        return graph.matrix(jnp.where(is_open, hazards, 0.0)), graph.exits(closed)


def total(values: Array, axis: int) -> Array:
    """A sum over a short axis, written out so that XLA fuses and vectorises it over rows."""
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)
