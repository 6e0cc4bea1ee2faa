"""Paths of a continuous-time model, and what a study records of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import Graph, choose
from jaxmsm.models.base._study_model import FollowUp, SimulatedData
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.simulation._population import PopulationModel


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
    class_key, start_key, path_key, reading_key = jax.random.split(key, 4)
    coefficients, latent = population.coefficients(position), population.space.latent
    shape, group = follow.exit.shape, jnp.zeros(follow.exit.shape, int)
    if population.prior is not None:
        group = choose(class_key, jnp.exp(population.prior(position))[:, follow.profile])
    initial = jax.vmap(population.initial_probabilities, out_axes=1)(coefficients)[:, group]
    first = choose(start_key, initial)
    entry = jnp.asarray(np.flatnonzero(latent.phase == 0))[first]
    paths = _paths(population, path_key, coefficients, group, entry, follow)
    parent = jnp.asarray(latent.parent)
    last = parent[paths.state]
    died = jnp.asarray(population.dead)[last]
    exit_time = jnp.where(died, paths.entered, follow.exit)
    attended = (follow.visits <= exit_time[None]) & ~(
        died[None] & (follow.visits == exit_time[None])
    )
    code, value, final = _readings(
        population, reading_key, coefficients, group, parent[paths.at_visits], follow.profile
    )
    code, value = jnp.vstack([first[None], code]), jnp.vstack([jnp.zeros((1, *shape)), value])
    attended = jnp.vstack([jnp.ones((1, *shape), bool), attended])
    final = (
        jnp.vstack([jnp.asarray(population.space.graph.absorbing)[first][None], final]) & attended
    )
    over = lax.associative_scan(jnp.logical_or, final)  # nothing follows a row known to be absorbed
    seen = attended & ~jnp.vstack([jnp.zeros_like(over[:1]), over[:-1]])
    time = jnp.vstack([jnp.zeros((1, *shape)), follow.visits])
    closed = (
        ~over[-1]
        & (exit_time > jnp.where(seen, time, 0.0).max(axis=0))
        & bool(population.space.deaths)
    )
    return SimulatedData(
        follow.profile,
        jnp.vstack([time, exit_time[None]]),
        jnp.vstack([code, jnp.where(died, last, population.space.alive)[None]]),
        jnp.vstack([value, value[:1]]),
        jnp.vstack([seen, closed[None]]),
        {},
    )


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
) -> Paths:
    """Jump by jump, over a span of time in which the rates are constant."""

    def jump(state: tuple) -> tuple:
        paths, now, moving, key = state
        key, wait_key, edge_key = jax.random.split(key, 3)
        own = jnp.where(graph.sources[:, None] == paths.state[None], rates, 0.0)
        now = now + jax.random.exponential(wait_key, now.shape) / own.sum(axis=0)
        moved = moving & (now < span[1])
        target = jnp.where(moved, jnp.asarray(graph.targets)[choose(edge_key, own)], paths.state)
        later = moved[None] & (visits >= now[None])
        paths = Paths(
            target,
            jnp.where(moved, now, paths.entered),
            jnp.where(later, target[None], paths.at_visits),
        )
        return paths, now, moved & ~jnp.asarray(graph.absorbing)[target], key

    start = (paths, span[0], span[1] > span[0], key)
    return lax.while_loop(lambda state: state[2].any(), jump, start)[0]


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
        span = (end - gap, end)
        return jump_until(population.rates.graph, key, rates, paths, span, follow.visits), None

    segments = (jax.random.split(key, len(gaps)), features, gaps, jnp.cumsum(gaps, axis=0))
    return lax.scan(through, Paths.begun(entry, follow.visits), segments)[0]


def _readings(
    population: PopulationModel,
    key: Array,
    coefficients: Coefficients,
    group: Array,
    states: Int[Array, "visit subject"],
    profile: Array,
) -> tuple[Array, Array, Bool[Array, "visit subject"]]:
    """The code and value of each visit, and whether it leaves only absorbing states possible."""
    absorbing = jnp.asarray(population.space.graph.absorbing)
    if population.emission_model is None:
        return states, jnp.zeros(states.shape), absorbing[states]
    profile, group = jnp.tile(profile, len(states)), jnp.tile(group, len(states))
    inputs, sample = population.inputs[:, profile], population.emission_model.function.sample
    drawn = jax.vmap(lambda own: sample(key, own, states.ravel(), inputs))(coefficients.emissions)
    code, value = (of_class(part, group) for part in drawn)
    allowed, _ = population.observe(profile, code, value, jnp.zeros(code.shape, bool))
    final = ~(allowed & ~absorbing[:, None]).any(axis=0)
    return code.reshape(states.shape), value.reshape(states.shape), final.reshape(states.shape)
