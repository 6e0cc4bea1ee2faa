"""What can be predicted of a continuous-time process, each as a function of its rates.

A quantity is called with the rates of consecutive steps. One more, of no length, has those that
hold from then on.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import (
    Graph,
    Totals,
    for_ever,
    generator,
    probabilities_after,
    stationary,
    totals,
)


class Course(NamedTuple):
    """One class at one set of covariates. `start` has a line for each starting distribution."""

    rates: Float[Array, "edge step"]
    gaps: Float[Array, " step"]
    start: Float[Array, "start state"]
    group: Int[Array, ""]


class Quantity(eqx.Module):
    """`members` takes the process's own states, which may be phases, to those reported."""

    graph: Graph = eqx.field(static=True)
    members: Float[Any, "state reported"]

    @abstractmethod
    def __call__(self, course: Course) -> Array: ...


class Rates(Quantity):
    def __call__(self, course: Course) -> Array:
        return generator(self.graph, course.rates[:, -1])


class RateRatio(Quantity):
    edges: Int[Any, " 2"]

    def __call__(self, course: Course) -> Array:
        above, below = course.rates[self.edges, -1]
        return above / below


class Occupancy(Quantity):
    """At the ends of these `steps`."""

    steps: Int[Any, " time"]

    def __call__(self, course: Course) -> Float[Array, "time start reported"]:
        matrices = probabilities_after(self.graph, course.rates, course.gaps)[self.steps]
        return course.start @ matrices @ self.members


class Stay(Quantity):
    """One stay in each state from its first phase: its mean length, then where it leads.

    Attributes:
        left: By class, the states that can be left.
    """

    left: Bool[Any, "class state"]
    length: bool = eqx.field(static=True)

    def __call__(self, course: Course) -> Array:
        own, matrix = (
            (self.members @ self.members.T) > 0,
            generator(self.graph, course.rates[:, -1]),
        )
        left = self.left[course.group]
        within = jnp.where(own & left[:, None] & left[None], -matrix, np.eye(len(own)))
        time = jnp.linalg.solve(within.T, (course.start * left[None]).T).T
        return (
            time.sum(axis=1) if self.length else time @ jnp.where(own, 0.0, matrix) @ self.members
        )


class Horizon(NamedTuple):
    """How far to count, with some edges shut. `passing` is by class, and None for a finite time.

    `delay` is the time from the start until counting begins, which is at the end of a step.
    """

    is_open: Bool[Any, " edge"]
    discount: Float[Any, ""]
    passing: Bool[Any, "class state"] | None
    delay: Float[Any, ""] | None = None

    def totals(self, graph: Graph, course: Course) -> Totals:
        rates, gaps, start = course.rates * self.is_open[:, None], course.gaps, course.start
        if self.delay is not None:
            early = jnp.where(jnp.cumsum(gaps) - gaps / 2 < self.delay, gaps, 0.0)
            start, gaps = start @ totals(graph, rates, early, self.discount).end, gaps - early
        found = totals(graph, rates, gaps, self.discount)
        if self.passing is not None:
            found = for_ever(graph, found, rates[:, -1], self.discount, self.passing[course.group])
        return Totals(*(start @ part for part in found))


class TimeIn(Quantity):
    horizon: Horizon

    def __call__(self, course: Course) -> Float[Array, "start reported"]:
        return self.horizon.totals(self.graph, course).time @ self.members


class Entries(Quantity):
    horizon: Horizon

    def __call__(self, course: Course) -> Float[Array, "start reported"]:
        entered = self.members[self.graph.targets] * ~self.graph.is_inner[:, None]
        return self.horizon.totals(self.graph, course).jumps @ entered


class Passage(Quantity):
    """`horizons` has one for each reported state, in which that state cannot be left."""

    horizons: Horizon

    def __call__(self, course: Course) -> Float[Array, "start reported"]:
        def reached(item: tuple[Horizon, Array]) -> Array:
            return item[0].totals(self.graph, course).end @ item[1]

        return lax.map(reached, (self.horizons, self.members.T)).T


class Limit(Quantity):
    """`together` marks, by class, the pairs of states in one closed class."""

    horizon: Horizon
    together: Bool[Any, "class state state"]

    def __call__(self, course: Course) -> Float[Array, "start reported"]:
        shares = stationary(self.graph, course.rates[:, -1], self.together[course.group])
        return self.horizon.totals(self.graph, course).end @ shares @ self.members
