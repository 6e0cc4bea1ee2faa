"""What can be predicted of a continuous-time process, each as a function of its rates.

A functional is a `Partial` of one of these, and is called with the rates of consecutive segments.
One more, of no length, has those that hold from then on. `members` takes the process's own states,
which may be phases, to those reported.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import Graph, Totals, for_ever, probabilities_after, stationary, totals

Members = Float[Array, "state reported"]


class RatePath(NamedTuple):
    """One class at one set of covariates. `start` has a line for each starting distribution.

    `ends` are the segments that end at the times asked about.
    """

    graph: Graph
    rates: Float[Array, "edge segment"]
    gaps: Float[Array, " segment"]
    ends: Int[Array, " time"]
    start: Float[Array, "start state"]
    group: Int[Array, ""]


def rate_matrix(path: RatePath) -> Float[Array, "state state"]:
    return path.graph.rate_matrix(path.rates[:, -1])


def rate_ratio(edges: Int[Array, " 2"], path: RatePath) -> Float[Array, ""]:
    above, below = path.rates[edges, -1]
    return above / below


def occupancy(members: Members, path: RatePath) -> Float[Array, "time start reported"]:
    return path.start @ probabilities_after(path.graph, path.rates, path.gaps)[path.ends] @ members


def _stay(
    members: Members, left: Bool[Array, "class state"], path: RatePath
) -> tuple[Float[Array, "start state"], Float[Array, "state state"]]:
    """One stay in each state from its first phase: its mean time in each phase, and the rates out.

    `left` marks, by class, the states that can be left.
    """
    own, matrix, left = members @ members.T > 0, rate_matrix(path), left[path.group]
    within = jnp.where(own & left[:, None] & left[None], -matrix, np.eye(len(own)))
    return jnp.linalg.solve(within.T, (path.start * left[None]).T).T, jnp.where(own, 0.0, matrix)


def sojourn(members: Members, left: Array, path: RatePath) -> Float[Array, " start"]:
    return _stay(members, left, path)[0].sum(axis=1)


def next_state(members: Members, left: Array, path: RatePath) -> Float[Array, "start reported"]:
    time, exits = _stay(members, left, path)
    return time @ exits @ members


class Horizon(NamedTuple):
    """How far to count, with some edges shut. `passing` is by class, and None for a finite time.

    `delay` is the time from the start until counting begins, which is at the end of a segment.
    """

    is_open: Bool[Any, " edge"]
    discount: Float[Any, ""]
    passing: Bool[Any, "class state"] | None
    delay: Float[Any, ""] | None = None

    def totals(self, path: RatePath) -> Totals:
        graph, gaps, start = path.graph, path.gaps, path.start
        rates = path.rates * self.is_open[:, None]
        if self.delay is not None:
            early = jnp.where(jnp.cumsum(gaps) - gaps / 2 < self.delay, gaps, 0.0)
            start, gaps = start @ totals(graph, rates, early, self.discount).end, gaps - early
        found = totals(graph, rates, gaps, self.discount)
        if self.passing is not None:
            found = for_ever(graph, found, rates[:, -1], self.discount, self.passing[path.group])
        return Totals(*(start @ part for part in found))


def time_in(members: Members, horizon: Horizon, path: RatePath) -> Float[Array, "start reported"]:
    return horizon.totals(path).time @ members


def entries(members: Members, horizon: Horizon, path: RatePath) -> Float[Array, "start reported"]:
    entered = members[path.graph.targets] * ~path.graph.is_inner[:, None]
    return horizon.totals(path).jumps @ entered


def passage(members: Members, horizons: Horizon, path: RatePath) -> Float[Array, "start reported"]:
    """`horizons` has one for each reported state, in which that state cannot be left."""

    def reached(item: tuple[Horizon, Array]) -> Array:
        return item[0].totals(path).end @ item[1]

    return lax.map(reached, (horizons, members.T)).T


def steady_state(
    members: Members, horizon: Horizon, together: Bool[Array, "class state state"], path: RatePath
) -> Float[Array, "start reported"]:
    """`together` marks, by class, the pairs of states in one closed class."""
    shares = stationary(path.graph, path.rates[:, -1], together[path.group])
    return horizon.totals(path).end @ shares @ members
