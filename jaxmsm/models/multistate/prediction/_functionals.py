"""What can be predicted of a continuous-time process, each as a function of its rates.

A functional is a `Partial` of one of these, and is called with the rates of consecutive segments.
One more, of no length, has those that hold from then on. `members` takes the process's own states,
which may be phases, to those reported. Results have a lane for each profile of covariates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import (
    Graph,
    Totals,
    for_ever,
    probabilities_after,
    stationary,
    step_integrals,
    sums_from,
    total,
    totals,
    vecmat,
)

Members = Float[Array, "state reported"]
Reported = Float[Array, "start reported lane"]


class RatePath(NamedTuple):
    """One class. `start` has a line for each starting distribution.

    Attributes:
        ends: The number of segments up to each of the times asked about.
        entry: For a prediction from the prevalence, the distribution at entry by each time.
        entered: The number of segments up to the last time at which subjects enter.
    """

    graph: Graph
    rates: Float[Array, "edge segment lane"]
    gaps: Float[Array, "segment lane"]
    ends: Int[Array, "time lane"]
    start: Float[Array, "start state lane"]
    group: Int[Array, ""]
    entry: Float[Array, "time state lane"] | None
    entered: Int[Array, " lane"]

    def at_ends(self, values: Float[Array, "segment_and_1 ..."]) -> Float[Array, "time ..."]:
        return jnp.take_along_axis(values, lax.expand_dims(self.ends, range(1, values.ndim - 1)), 0)


def reported(values: Float[Array, "*lead state lane"], members: Members) -> Array:
    return vecmat(values, members[:, :, None])


def at_instants(function: Callable[..., Array], path: RatePath) -> Float[Array, "time ... lane"]:
    """A function of a `RateMatrix`, where a segment of no length is at each time."""
    rates = path._replace(ends=path.ends - 1).at_ends(path.rates.swapaxes(0, 1))

    def one(rates: Array) -> Array:
        return function(RateMatrix(rates, path.graph.rate_matrix(rates), path.group))

    return jax.vmap(jax.vmap(one, -1, -1))(rates)


class RateMatrix(NamedTuple):
    by_edge: Float[Array, " edge"]
    matrix: Float[Array, "state state"]
    group: Int[Array, ""]


def rate_matrix(rates: RateMatrix) -> Float[Array, "state state"]:
    return rates.matrix


def rate_ratio(edges: Int[Array, " 2"], rates: RateMatrix) -> Float[Array, ""]:
    above, below = rates.by_edge[edges]
    return above / below


def _stay(
    members: Members, start: Array, left: Bool[Array, "class state"], rates: RateMatrix
) -> tuple[Float[Array, "start state"], Float[Array, "state state"]]:
    """One stay in each state from its first phase: its mean time in each phase, and the rates out.

    `left` marks, by class, the states that can be left.
    """
    own, matrix, left = members @ members.T > 0, rates.matrix, left[rates.group]
    within = jnp.where(own & left[:, None] & left[None], -matrix, np.eye(len(own)))
    return jnp.linalg.solve(within.T, (start * left[None]).T).T, jnp.where(own, 0.0, matrix)


def sojourn(members: Members, start: Array, left: Array, rates: RateMatrix) -> Array:
    return _stay(members, start, left, rates)[0].sum(axis=1)


def next_state(members: Members, start: Array, left: Array, rates: RateMatrix) -> Array:
    time, exits = _stay(members, start, left, rates)
    return time @ exits @ members


def occupancy(members: Members, path: RatePath) -> Float[Array, "time start reported lane"]:
    steps, _ = step_integrals(path.graph, path.rates, path.gaps)
    return reported(path.at_ends(probabilities_after(path.start, steps)), members)


class Horizon(NamedTuple):
    """How to count, from the first of the times, with some edges shut.

    `passing` is by class, and None for a finite time.
    """

    is_open: Bool[Any, " edge"]
    discount: Float[Any, ""]
    passing: Bool[Any, "class state"] | None

    def rates(self, path: RatePath) -> Float[Array, "edge segment lane"]:
        return path.rates * self.is_open[:, None, None]

    def totals(self, path: RatePath) -> Totals:
        counted = jnp.arange(len(path.gaps))[:, None] >= path.ends[:1]
        found = totals(path.graph, path.start, self.rates(path), path.gaps, self.discount, counted)
        return self.for_ever(path, found)

    def for_ever(self, path: RatePath, so_far: Totals) -> Totals:
        if self.passing is None:
            return so_far
        lane = partial(
            for_ever, path.graph, discount=self.discount, passing=self.passing[path.group]
        )
        return jax.vmap(lane, -1, -1)(so_far, self.rates(path)[:, -1])


def time_in(members: Members, horizon: Horizon, path: RatePath) -> Reported:
    return reported(horizon.totals(path).time, members)


def entries(members: Members, horizon: Horizon, path: RatePath) -> Reported:
    entered = members[path.graph.targets] * ~path.graph.is_inner[:, None]
    return reported(horizon.totals(path).jumps, entered)


def passage(members: Members, horizons: Horizon, path: RatePath) -> Reported:
    """`horizons` has one for each reported state, in which that state cannot be left."""

    def reached(item: tuple[Horizon, Array]) -> Array:
        return reported(item[0].totals(path).end, item[1][:, None])[:, 0]

    return lax.map(reached, (horizons, members.T)).swapaxes(0, 1)


def steady_state(
    members: Members, horizon: Horizon, together: Bool[Array, "class state state"], path: RatePath
) -> Reported:
    """`together` marks, by class, the pairs of states in one closed class."""
    shares = jax.vmap(lambda rates: stationary(path.graph, rates, together[path.group]), -1, -1)
    return reported(vecmat(horizon.totals(path).end, shares(path.rates[:, -1])), members)


def remaining_life(
    members: Members, horizon: Horizon, path: RatePath
) -> Float[Array, "time reported_and_1 lane"]:
    """From each time on, the time in the living states, and last the probability of being alive.

    The last column of `members` marks those states. One backward sweep serves all times. With an
    `entry`, the start marks the states to condition on.
    """
    graph, rates, living = path.graph, horizon.rates(path), path.graph.transient
    steps, integrals = step_integrals(graph, rates, path.gaps, horizon.discount, transient=True)
    unit = jnp.zeros_like(rates[:1, :1]) + np.eye(graph.size)[living, :, None]
    nothing = Totals(unit, 0 * unit, jnp.zeros((len(unit), *rates[:, 0].shape)))
    last = reported(horizon.for_ever(path, nothing).time, members)
    later = path.at_ends(sums_from(steps, reported(integrals, members[living]), last))
    now = jnp.broadcast_to(path.start[:, living], later[:, :, 0].shape)
    if path.entry is not None:
        entry, moving = path.entry[:, living], np.arange(len(steps))[:, None] >= path.entered[None]
        steps = jnp.where(moving[:, None, None], steps, unit[None, :, living])
        moved = path.at_ends(probabilities_after(entry[-1:], steps))[:, 0]
        now = jnp.where((path.ends > path.entered[None])[:, None], moved, entry) * now
    years = total(now[:, :, None] * later, 1)
    return jnp.concatenate([years, reported(now, members[living, -1:])], axis=1)
