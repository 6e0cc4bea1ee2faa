"""What can be predicted of a continuous-time process, each as a function of its rates.

A functional is called with the rates of consecutive segments. One more, of no length, has those
that hold from then on.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import Graph, Totals, for_ever, probabilities_after, stationary, totals


class RatePath(NamedTuple):
    """One class at one set of covariates. `start` has a line for each starting distribution."""

    rates: Float[Array, "edge segment"]
    gaps: Float[Array, " segment"]
    start: Float[Array, "start state"]
    group: Int[Array, ""]


class Functional(eqx.Module):
    """`members` takes the process's own states, which may be phases, to those reported."""

    graph: Graph = eqx.field(static=True)
    members: Float[Any, "state reported"]

    @abstractmethod
    def __call__(self, path: RatePath) -> Array: ...


class RateMatrix(Functional):
    def __call__(self, path: RatePath) -> Array:
        return self.graph.rate_matrix(path.rates[:, -1])


class RateRatio(Functional):
    edges: Int[Any, " 2"]

    def __call__(self, path: RatePath) -> Array:
        above, below = path.rates[self.edges, -1]
        return above / below


class Occupancy(Functional):
    """At the ends of these `segments`."""

    segments: Int[Any, " time"]

    def __call__(self, path: RatePath) -> Float[Array, "time start reported"]:
        matrices = probabilities_after(self.graph, path.rates, path.gaps)[self.segments]
        return path.start @ matrices @ self.members


class Sojourn(Functional):
    """One stay in each state from its first phase: its mean length, then where it leads.

    Attributes:
        left: By class, the states that can be left.
    """

    left: Bool[Any, "class state"]
    length: bool = eqx.field(static=True)

    def __call__(self, path: RatePath) -> Array:
        own, matrix = (
            (self.members @ self.members.T) > 0,
            self.graph.rate_matrix(path.rates[:, -1]),
        )
        left = self.left[path.group]
        within = jnp.where(own & left[:, None] & left[None], -matrix, np.eye(len(own)))
        time = jnp.linalg.solve(within.T, (path.start * left[None]).T).T
        return (
            time.sum(axis=1) if self.length else time @ jnp.where(own, 0.0, matrix) @ self.members
        )


class Horizon(NamedTuple):
    """How far to count, with some edges shut. `passing` is by class, and None for a finite time.

    `delay` is the time from the start until counting begins, which is at the end of a segment.
    """

    is_open: Bool[Any, " edge"]
    discount: Float[Any, ""]
    passing: Bool[Any, "class state"] | None
    delay: Float[Any, ""] | None = None

    def totals(self, graph: Graph, path: RatePath) -> Totals:
        rates, gaps, start = path.rates * self.is_open[:, None], path.gaps, path.start
        if self.delay is not None:
            early = jnp.where(jnp.cumsum(gaps) - gaps / 2 < self.delay, gaps, 0.0)
            start, gaps = start @ totals(graph, rates, early, self.discount).end, gaps - early
        found = totals(graph, rates, gaps, self.discount)
        if self.passing is not None:
            found = for_ever(graph, found, rates[:, -1], self.discount, self.passing[path.group])
        return Totals(*(start @ part for part in found))


class TimeIn(Functional):
    horizon: Horizon

    def __call__(self, path: RatePath) -> Float[Array, "start reported"]:
        return self.horizon.totals(self.graph, path).time @ self.members


class ExpectedEntries(Functional):
    horizon: Horizon

    def __call__(self, path: RatePath) -> Float[Array, "start reported"]:
        entered = self.members[self.graph.targets] * ~self.graph.is_inner[:, None]
        return self.horizon.totals(self.graph, path).jumps @ entered


class Passage(Functional):
    """`horizons` has one for each reported state, in which that state cannot be left."""

    horizons: Horizon

    def __call__(self, path: RatePath) -> Float[Array, "start reported"]:
        def reached(item: tuple[Horizon, Array]) -> Array:
            return item[0].totals(self.graph, path).end @ item[1]

        return lax.map(reached, (self.horizons, self.members.T)).T


class SteadyState(Functional):
    """`together` marks, by class, the pairs of states in one closed class."""

    horizon: Horizon
    together: Bool[Any, "class state state"]

    def __call__(self, path: RatePath) -> Float[Array, "start reported"]:
        shares = stationary(self.graph, path.rates[:, -1], self.together[path.group])
        return self.horizon.totals(self.graph, path).end @ shares @ self.members
