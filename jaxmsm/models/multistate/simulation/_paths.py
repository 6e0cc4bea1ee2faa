"""Paths of a continuous-time model, and what a study records of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import ColumnRange, Graph, barrier, choose, exponential, largest, split
from jaxmsm.models.base._study_model import FollowUp, SimulatedData
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._slots import looked_up, over_slots


class Paths(NamedTuple):
    """Where each subject is, since when, and where they were at each visit so far."""

    state: Int[Array, " subject"]
    entered: Float[Array, " subject"]
    at_visits: Int[Array, "visit subject"]

    @classmethod
    def begun(cls, state: Array, visits: Array) -> "Paths":
        return cls(state, jnp.zeros(state.shape), jnp.broadcast_to(state, visits.shape))


def simulate(
    population: PopulationModel, key: Array, position: Array, follow: FollowUp
) -> SimulatedData:
    class_key, start_key, path_key, reading_key = split(key, 4)
    coefficients, latent = population.coefficients(position), population.space.latent
    shape, group = follow.exit.shape, jnp.zeros(follow.exit.shape, int)
    if population.prior is not None:
        group = choose(
            class_key, jnp.exp(population.prior(position))[:, follow.profile], follow.part
        )
    by_class = jax.vmap(population.initial_probabilities, (0, None))(coefficients, follow.profile)
    initial = of_class(by_class, group)
    first = choose(start_key, jnp.broadcast_to(initial, (len(initial), *shape)), follow.part)
    first = barrier(first.astype(np.min_scalar_type(-len(latent.parent) - len(population.dead))))
    entry = looked_up(np.flatnonzero(latent.phase == 0), first)
    paths = _paths(population, path_key, coefficients, group, entry, follow)
    states = looked_up(latent.parent, paths.at_visits)
    readings = _readings(population, reading_key, coefficients, group, states, follow)
    return _recorded(population, follow, first, paths, *readings)


def _recorded(
    population: PopulationModel,
    follow: FollowUp,
    first: Int[Array, " subject"],
    paths: Paths,
    code: Int[Array, "visit subject"],
    value: Float[Array, "visit subject"],
    final: Bool[Array, "visit subject"],
) -> SimulatedData:
    """The rows of time 0, of the visits attended and of the exit. None follows a `final` one."""
    space, visits = population.space, follow.visits
    last = looked_up(space.latent.parent, paths.state)
    died = looked_up(population.dead, last)
    exit_time = barrier(jnp.where(died, paths.entered, follow.exit))
    attended = (visits < exit_time[None]) | ((visits == exit_time[None]) & ~died[None])
    number = lax.broadcasted_iota(np.int32, visits.shape, 0)
    final_visit = over_slots(jnp.minimum, jnp.where(final & attended, number, len(visits)))
    final_visit = barrier(jnp.where(looked_up(space.graph.absorbing, first), -1, final_visit))
    seen = barrier(attended & (number <= final_visit[None]))
    latest = over_slots(jnp.maximum, jnp.where(seen, visits, 0.0))
    closed = (final_visit == len(visits)) & (exit_time > latest) & bool(space.deaths)
    zeros = jnp.zeros(first.shape)
    return SimulatedData(
        follow.profile,
        _in_slots(zeros, visits, exit_time),
        _in_slots(first, code, jnp.where(died, last, space.alive)).astype(int),
        _in_slots(zeros, value, zeros),
        _in_slots(jnp.ones(first.shape, bool), seen, closed),
        {},
    )


def _in_slots(first: Array, visits: Array, last: Array) -> Array:
    """The parts are finished first, since XLA does not vectorise what it fuses into a join."""
    parts = (first[None], visits.astype(first.dtype), last[None].astype(first.dtype))
    return barrier(jnp.concatenate([barrier(part) for part in parts]))


def of_class(values: Array, group: Int[Array, " row"]) -> Array:
    """Each row's own among values whose first axis is the class."""
    own = lax.expand_dims(group, range(values.ndim - 2))
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(own == index, values[index], chosen)
    return chosen


def jump_until(
    graph: Graph,
    key: Array,
    rates: Float[Array, "edge subject"],
    paths: Paths,
    span: tuple[Array, Array],
    visits: Float[Array, "visit subject"],
    part: ColumnRange | None = None,
) -> Paths:
    """Jump by jump, over a span of time in which the rates are constant."""

    def jump(state: tuple) -> tuple:
        paths, now, moving, key = state
        key, wait_key, edge_key = split(key, 3)
        own = jnp.where(graph.sources[:, None] == paths.state[None], rates, 0.0)
        now = barrier(now + exponential(wait_key, now.shape, part, moving) / own.sum(axis=0))
        moved = moving & (now < span[1])
        edge = choose(edge_key, own, part)
        target = looked_up(graph.targets, edge).astype(paths.state.dtype)
        target, moved = barrier((jnp.where(moved, target, paths.state), moved))
        later = moved[None] & (visits >= now[None])
        paths = Paths(
            target,
            jnp.where(moved, now, paths.entered),
            jnp.where(later, target[None], paths.at_visits),
        )
        return paths, now, moved & ~looked_up(graph.absorbing, target), key

    start = (paths, span[0], span[1] > span[0], key)
    return lax.while_loop(lambda state: largest(state[2].any()), jump, start)[0]


def _paths(
    population: PopulationModel,
    key: Array,
    coefficients: Coefficients,
    group: Array,
    entry: Array,
    follow: FollowUp,
) -> Paths:
    """Up to each subject's exit."""
    features, gaps = population.segments(
        follow.profile, jnp.zeros_like(follow.exit), follow.exit, whole=True
    )

    def through(paths: Paths, segment: tuple[Array, ...]) -> tuple[Paths, None]:
        key, features, gap, end = segment
        rates = jnp.exp(
            of_class(jax.vmap(population.rates, (0, None))(coefficients, features), group)
        )
        graph, span = population.rates.graph, (end - gap, end)
        return jump_until(graph, key, rates, paths, span, follow.visits, follow.part), None

    segments = (split(key, len(gaps)), features, gaps, jnp.cumsum(gaps, axis=0))
    return lax.scan(through, Paths.begun(entry, follow.visits), segments)[0]


def _readings(
    population: PopulationModel,
    key: Array,
    coefficients: Coefficients,
    group: Array,
    states: Int[Array, "visit subject"],
    follow: FollowUp,
) -> tuple[Array, Array, Bool[Array, "visit subject"]]:
    """The code and value of each visit, and whether it leaves only absorbing states possible."""
    absorbing = population.space.graph.absorbing
    if population.emission_model is None:
        return states, jnp.zeros(states.shape), looked_up(absorbing, states)
    # Rows are taken in the order that they have with no padding, which decides their draws.
    (visits, width), row = states.shape, jnp.arange(states.size)
    total = width if follow.part is None else follow.part.total
    visit, subject = jnp.divmod(row, total)
    true = states[jnp.minimum(visit, visits - 1), subject].astype(int)
    profile, group = follow.profile[subject], group[subject]
    inputs, sample = population.inputs[:, profile], population.emission_model.function.sample
    drawn = jax.vmap(lambda own: sample(key, own, true, inputs))(coefficients.emissions)
    code, value = (of_class(part, group) for part in drawn)
    allowed, _ = population.observe(profile, code, value, jnp.zeros(code.shape, bool))
    final = ~(allowed & ~absorbing[:, None]).any(axis=0)

    def by_visit(rows: Array) -> Array:
        return jax.vmap(lambda low: lax.dynamic_slice(rows, [low], [width]))(row[:visits] * total)

    return by_visit(code), by_visit(value), by_visit(final)
