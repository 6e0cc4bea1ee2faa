"""Predictions of a truth whose rates are Weibull in the time since entering a state.

One stay is integrated by quadrature. Anything longer is a mean over simulated paths.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError
from jaxmsm.kernels import Graph, Totals, choose, random_key, split
from jaxmsm.models.multistate.prediction import _functionals as q
from jaxmsm.models.multistate.prediction._requests import PredictionSpec
from jaxmsm.models.multistate.simulation._jumps import Paths, Stay, jump_until

_PATHS = 2**20
_LEAST_DRAWS = 16  # for each profile and starting state
_DISCOUNTED = 20.0  # the discount times the time, past which nothing is counted
_LOG_TIMES = np.arange(-100, 100, 0.01)  # for the trapezoid rule


class _DiscountedTotals(NamedTuple):
    """The discounted time in each state and jumps along each edge, while they are `counted`."""

    time: Float[Array, "state row"]
    jumps: Float[Array, "edge row"]
    discount: Float[Any, ""]
    counted: Bool[Array, " row"]

    def after(self, stay: Stay) -> "_DiscountedTotals":
        rate = self.discount
        early, late = (jnp.exp(-rate * jnp.nan_to_num(x)) for x in (stay.start, stay.end))
        length = jnp.where(rate > 0, (early - late) / rate, stay.end - stay.start)
        inside = np.arange(len(self.time))[:, None] == stay.state[None]
        along = (np.arange(len(self.jumps))[:, None] == stay.edge[None]) & stay.moved[None]
        return self._replace(
            time=self.time
            + jnp.where(inside & (self.counted & (length < np.inf))[None], length[None], 0.0),
            jumps=self.jumps + jnp.where(along & self.counted[None], late[None], 0.0),
        )


class _PathSample(eqx.Module):
    """So many `draws` of a path for each starting distribution and lane."""

    shapes: tuple[float, ...] = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    def run(
        self, path: q.RatePath, horizon: q.Horizon
    ) -> tuple[Float[Array, "segment start state lane"], Totals]:
        """The occupancy after each segment, and the totals from the first of the times on."""
        path = path._replace(rates=lax.stop_gradient(horizon.rates(path)))
        rates, gaps, graph, starts = path.rates, path.gaps, path.graph, len(path.start)
        if horizon.passing is not None:
            rates = rates.at[:, -1].multiply(horizon.passing[path.group][graph.sources, None])
            gaps = gaps.at[-1].set(_DISCOUNTED / horizon.discount)
        shape = (starts, self.draws, gaps.shape[1])

        def rows(values: Array) -> Array:
            """From an array with its lanes last."""
            return jnp.tile(values, (*[1] * (values.ndim - 1), starts * self.draws))

        def mean(values: Float[Array, "entry row"]) -> Float[Array, "start entry lane"]:
            return values.reshape(len(values), *shape).mean(axis=2).swapaxes(0, 1)

        def through(paths: Paths, segment: tuple[Array, ...]) -> tuple[Paths, Array]:
            key, own, start, end, counted = segment
            sums = paths.records["sums"]._replace(counted=rows(counted))
            paths, span = paths._replace(records={"sums": sums}), (rows(start), rows(end))
            paths = jump_until(
                graph, key, rows(own), paths, span, none, None, np.array(self.shapes)
            )
            return paths, mean(1.0 * (np.arange(graph.size)[:, None] == paths.state[None]))

        # Blocks of profiles get other draws, so that their errors average out.
        number = lax.bitcast_convert_type(rates.sum(), np.uint64) * (shape[2] > 1)
        keys = split(random_key(0, number), 1 + len(gaps))
        start = jnp.broadcast_to(path.start.swapaxes(0, 1)[:, :, None], (graph.size, *shape))
        state = choose(keys[0], lax.stop_gradient(start).reshape(graph.size, -1))
        none, ends = jnp.zeros((0, len(state))), jnp.cumsum(gaps, axis=0)
        zeros = (jnp.zeros((size, len(state))) for size in (graph.size, len(rates)))
        sums = _DiscountedTotals(*zeros, horizon.discount, state < 0)  # type: ignore[call-arg]
        counted = jnp.arange(len(gaps))[:, None] >= path.ends[:1]
        begins = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
        segments = (keys[1:], rates.swapaxes(0, 1), begins, ends, counted)
        paths, occupancy = lax.scan(through, Paths.begun(state, none, sums=sums), segments)
        return occupancy, Totals(occupancy[-1], *map(mean, paths.records["sums"][:2]))


class _SimulatedHorizon(NamedTuple):
    """It stands for a `Horizon` in the functionals of a Markov process."""

    simulation: _PathSample
    horizon: q.Horizon

    def totals(self, path: q.RatePath) -> Totals:
        return self.simulation.run(path, self.horizon)[1]


def _occupancy(simulation: _PathSample, members: Array, path: q.RatePath) -> Array:
    after, _ = simulation.run(path, q.Horizon(np.ones(len(path.rates), bool), 0.0, None))
    return q.reported(path.at_ends(jnp.concatenate([path.start[None], after])), members)


def _remaining_life(
    simulation: _PathSample, members: Array, horizon: q.Horizon, count: Array, path: q.RatePath
) -> Array:
    """At each of the first `count` times, a stay in the starting state has just begun."""

    def from_time(index: Array, found: Array) -> Array:
        later = jnp.arange(len(path.gaps))[:, None] >= path.ends[index][None]
        own = path._replace(gaps=path.gaps * later, ends=0 * path.ends)
        years = q.time_in(members, _SimulatedHorizon(simulation, horizon), own)  # type: ignore[arg-type]
        return found.at[index, :-1].set(years[0])

    shape = (len(path.ends), members.shape[1] + 1, path.gaps.shape[1])
    return lax.fori_loop(0, count, from_time, jnp.ones(shape))


class _OneStay(eqx.Module):
    """A functional of one stay, given the constant rates with the same mean and destinations."""

    functional: Partial
    shapes: tuple[float, ...] = eqx.field(static=True)
    graph: Graph = eqx.field(static=True)

    def __call__(self, rates: q.RateMatrix) -> Array:
        shapes, sources = np.array(self.shapes)[:, None], self.graph.sources
        powers = np.exp(np.minimum(shapes * _LOG_TIMES[None], 300.0))
        hazards = lax.stop_gradient(rates.by_edge)[:, None] * powers
        staying = jnp.exp(-(sources[:, None] == sources[None]).astype(float) @ hazards)
        by_edge = (shapes * hazards * staying).sum(axis=1) / (staying @ np.exp(_LOG_TIMES))
        return self.functional(q.RateMatrix(by_edge, self.graph.rate_matrix(by_edge), rates.group))


def semi_markov(
    spec: PredictionSpec, graph: Graph, shapes: tuple[float, ...], profiles: int
) -> PredictionSpec:
    """The same prediction, for a subject who has just entered the starting state."""
    function, arguments = spec.functional.func, spec.functional.args
    simulation = _PathSample(shapes, max(_PATHS // profiles, _LEAST_DRAWS))
    if function is q.at_instants and arguments[0].func in (q.sojourn, q.next_state):
        functional = Partial(function, _OneStay(arguments[0], shapes, graph))
    elif function is q.occupancy:
        functional = Partial(_occupancy, simulation, *arguments)
    elif function is q.remaining_life:
        functional = Partial(_remaining_life, simulation, *arguments, len(spec.times) - 1)
    elif function in (q.time_in, q.entries, q.passage):
        functional = Partial(function, arguments[0], _SimulatedHorizon(simulation, arguments[1]))
    else:
        raise InputError(
            "With shapes=, the truth has no one matrix of rates and no steady state to compare "
            "with. Ask about a sojourn time, an occupancy or a time in states."
        )
    return spec._replace(functional=functional)
