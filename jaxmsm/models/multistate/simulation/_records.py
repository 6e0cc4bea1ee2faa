"""The rows that a study records of its subjects' paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm.kernels import barrier
from jaxmsm.models.base._study_model import SimulatedData
from jaxmsm.models.multistate.simulation._jumps import Paths
from jaxmsm.models.multistate.simulation._paths import Cohort, Readings
from jaxmsm.models.multistate.simulation._slots import looked_up, over_slots


def recorded(cohort: Cohort, paths: Paths, readings: Readings) -> SimulatedData:
    """The rows of time 0, of the visits attended and of the exit. None follows a final reading.

    The visits that a subject attends fill their first slots.
    """
    population, first, leaves = cohort.population, cohort.first, cohort.follow.exit
    at_visits = {name: column[1:] for name, column in cohort.columns.items()}
    if readings.attended is not None:
        filled, readings, at_visits = _without_missed(
            readings.attended, (readings.attended, readings, at_visits)
        )
        readings = readings._replace(time=jnp.where(filled, readings.time, jnp.inf))
    space, visits = population.space, readings.time
    last = looked_up(space.latent.parent, paths.state)
    died = looked_up(population.space.is_death_code, last)
    if "dropout" in paths.records:
        leaves = jnp.minimum(leaves, paths.records["dropout"].time)
        died &= paths.entered <= leaves
    exit_time = barrier(jnp.where(died, paths.entered, leaves))
    attended = (visits < exit_time[None]) | ((visits == exit_time[None]) & ~died[None])
    number = lax.broadcasted_iota(np.int32, visits.shape, 0)
    final_visit = over_slots(jnp.minimum, jnp.where(readings.final & attended, number, len(visits)))
    final_visit = barrier(jnp.where(looked_up(space.graph.absorbing, first), -1, final_visit))
    seen = barrier(attended & (number <= final_visit[None]))
    latest = over_slots(jnp.maximum, jnp.where(seen, visits, 0.0))
    closed = (final_visit == len(visits)) & (exit_time > latest) & bool(space.deaths)
    zeros, no_values = jnp.zeros(first.shape), jnp.zeros(readings.value.shape[1:])
    return SimulatedData(
        cohort.follow.profile,
        _in_slots(zeros, visits, exit_time),
        _in_slots(first, readings.code, jnp.where(died, last, space.alive)).astype(int),
        _in_slots(no_values, readings.value, no_values),
        _in_slots(jnp.ones(first.shape, bool), seen, closed),
        {name: _carried(cohort.columns[name][0], x, seen) for name, x in at_visits.items()},
    )


def _without_missed(attended: Bool[Array, "visit subject"], arrays: tuple) -> tuple:
    """Each array with the visits attended moved up, and zeros after them."""
    place = jnp.where(attended, jnp.cumsum(attended, axis=0, dtype=np.int32) - 1, len(attended))
    subject = np.arange(attended.shape[1])[None]
    return jax.tree.map(lambda x: jnp.zeros_like(x).at[place, subject].set(x, mode="drop"), arrays)


def _carried(first: Array, visits: Array, seen: Array) -> Float[Array, "slot subject"]:
    """A covariate in every slot. That of the exit repeats the last value seen."""
    both = jnp.concatenate([first[None], visits])
    return _in_slots(first, visits, jnp.take_along_axis(both, seen.sum(axis=0)[None], 0)[0])


def _in_slots(first: Array, visits: Array, last: Array) -> Array:
    """The parts are finished first, since XLA does not vectorise what it fuses into a join."""
    parts = (first[None], visits.astype(first.dtype), last[None].astype(first.dtype))
    return barrier(jnp.concatenate([barrier(part) for part in parts]))
