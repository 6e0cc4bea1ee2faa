"""The true paths of a study's subjects, and what is read at their visits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import barrier, choose, exponential, largest, split, uniform
from jaxmsm.models.base._study_model import FollowUp, SimulatedPaths
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.simulation._jumps import Dropout, Jumps, Paths, jump_until, of_class
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._slots import looked_up

_ROUNDING = 1e-9  # a visit within this share of the time of exit is at that time


class Readings(NamedTuple):
    """What each visit would record if it is `attended`, which all are if that is None.

    A `final` reading leaves only absorbing states possible.
    """

    time: Float[Array, "visit subject"]
    code: Int[Array, "visit subject"]
    value: Float[Array, "visit subject *outcome"]
    final: Bool[Array, "visit subject"]
    attended: Bool[Array, "visit subject"] | None


class Cohort(NamedTuple):
    """Subjects with their classes, their first states and the covariates that are drawn.

    `shifts` are the changes in their log rates by any random effects.
    """

    population: PopulationModel
    coefficients: Coefficients
    follow: FollowUp
    group: Int[Array, " subject"]
    first: Int[Array, " subject"]
    columns: dict[str, Float[Array, "slot subject"]]
    shifts: Float[Array, "edge subject"] | None

    def carried_on(self, key: Array, paths: Paths, span: tuple[Array, Array], slot: Array) -> Paths:
        """The paths after a span of time, over which the covariates are those of a slot."""
        population, follow = self.population, self.follow
        values = {name: column[slot] for name, column in self.columns.items()}
        features, gaps = population.segments(follow.profile, *span, whole=True, values=values)
        visits, graph = follow.visits[: len(paths.at_visits)], population.rates.graph

        def through(paths: Paths, segment: tuple[Array, ...]) -> tuple[Paths, None]:
            key, features, gap, end = segment
            by_class = jax.vmap(population.rates, (0, None))(self.coefficients, features)
            log_rates, own = of_class(by_class, self.group), (end - gap, end)
            rates = jnp.exp(log_rates if self.shifts is None else log_rates + self.shifts)
            shapes = population.shapes
            return jump_until(graph, key, rates, paths, own, visits, follow.part, shapes), None

        segments = (split(key, len(gaps)), features, gaps, span[0][None] + jnp.cumsum(gaps, axis=0))
        return lax.scan(through, paths, segments)[0]

    def read(self, keys: Array, time: Array, latent: Int[Array, "visit subject"]) -> Readings:
        """The readings of visits at which subjects are in these states or phases."""
        space, chances = self.population.space, self.follow.by_state.attendance
        states, attended = looked_up(space.latent.parent, latent), None
        if chances is not None:
            attended = uniform(keys[1], states.shape, self.follow.part) < chances[states]
        if self.population.emission_model is not None:
            return Readings(time, *self._emitted(keys[0], states), attended)
        final = looked_up(space.graph.absorbing, states)
        return Readings(time, states, jnp.zeros(states.shape), final, attended)

    def _emitted(self, key: Array, states: Array) -> tuple[Array, Array, Array]:
        """Rows are taken in the order that they have with no padding, which decides their draws."""
        population, follow = self.population, self.follow
        (visits, width), row = states.shape, jnp.arange(states.size)
        total = width if follow.part is None else follow.part.total
        visit, subject = jnp.divmod(row, total)
        true = states[jnp.minimum(visit, visits - 1), subject].astype(int)
        profile, group = follow.profile[subject], self.group[subject]
        inputs = population.inputs[:, profile]
        code, value, final = emitted(population, self.coefficients, key, group, true, inputs)

        def by_visit(rows: Array) -> Array:
            lows = row[:visits] * total
            return jax.vmap(lambda low: lax.dynamic_slice_in_dim(rows.T, low, width))(lows)

        return by_visit(code), by_visit(value), by_visit(final)


def emitted(
    arrays: ModelArrays,
    coefficients: Coefficients,
    key: Array,
    group: Int[Array, " row"],
    state: Int[Array, " row"],
    inputs: Float[Array, "input row"],
) -> tuple[Int[Array, " row"], Float[Array, "*outcome row"], Bool[Array, " row"]]:
    """Each row's code or value, and whether that leaves only absorbing states possible."""
    assert arrays.emission_model is not None
    function, space = arrays.emission_model.function, arrays.space
    sample = jax.vmap(lambda own: function.sample(key, own, state, inputs))
    code, value = (of_class(part, group) for part in sample(coefficients.emissions))
    members = jnp.asarray(space.members.T)[:, code]
    allowed, has_density, _ = function.observe(members, code, value, inputs)
    dead = (code >= 0) & jnp.asarray(space.is_death_code)[code]
    allowed = jnp.where((has_density & ~dead)[None], allowed, members)
    return code, value, ~(allowed & ~space.graph.absorbing[:, None]).any(axis=0)


def followed(
    population: PopulationModel, key: Array, position: Array, follow: FollowUp, **records: Jumps
) -> tuple[Cohort, Paths, Readings]:
    """Draw a cohort, and follow it up to each subject's exit."""
    class_key, start_key, path_key, reading_key = split(key, 4)
    process_key, dropout_key, attendance_key = split(key, 7)[4:]
    coefficients, latent = population.coefficients(position), population.space.latent
    shape, group = follow.exit.shape, jnp.zeros(follow.exit.shape, int)
    if population.prior is not None:
        shares = jnp.exp(population.prior(position))[:, follow.profile]
        group = choose(class_key, shares, follow.part)
    by_class = jax.vmap(population.initial_probabilities, (0, None))(coefficients, follow.profile)
    initial = of_class(by_class, group)
    first = choose(start_key, jnp.broadcast_to(initial, (len(initial), *shape)), follow.part)
    first = barrier(
        first.astype(np.min_scalar_type(-len(latent.parent) - len(population.space.codes)))
    )
    columns = population.processes.at_visits(process_key, follow) if population.processes else {}
    random = population.random and population.random.for_subjects(follow.profile, len(group))
    shifts = None if random is None else random.drawn(class_key, position)
    cohort = Cohort(population, coefficients, follow, group, first, columns, shifts)
    kept: dict[str, Jumps | Dropout] = dict(records)
    if (rates := follow.by_state.dropout_rate) is not None:
        hazard = exponential(dropout_key, shape, follow.part)
        kept["dropout"] = Dropout(rates[latent.parent], hazard, jnp.full(shape, jnp.inf))
    entry = looked_up(np.flatnonzero(latent.phase == 0), first)
    keys = jnp.stack([path_key, reading_key, attendance_key])
    if columns or follow.by_state.gap is not None:
        return cohort, *_visit_by_visit(cohort, keys, Paths.begun(entry, follow.visits[:0], **kept))
    paths, span = Paths.begun(entry, follow.visits, **kept), (jnp.zeros(shape), follow.exit)
    paths = cohort.carried_on(path_key, paths, span, jnp.zeros((), int))
    return cohort, paths, cohort.read(keys[1:], follow.visits, paths.at_visits)


def _visit_by_visit(cohort: Cohort, keys: Array, paths: Paths) -> tuple[Paths, Readings]:
    """For rates or visits that depend on what the visit before has drawn or recorded."""
    follow, gaps = cohort.follow, cohort.follow.by_state.gap
    planned = jnp.pad(follow.visits, ((0, 1), (0, 0)), constant_values=jnp.inf)
    keys = jax.vmap(lambda key: split(key, len(planned)), out_axes=1)(keys)

    def visit(state: tuple) -> tuple:
        number, paths, then, code, readings = state
        time = planned[number]
        if gaps is not None:
            time = then + jnp.abs(gaps[code] + time)
            last = (jnp.abs(time - follow.exit) < _ROUNDING * follow.exit) & (then < follow.exit)
            time = jnp.where(last, follow.exit, time)
        now = jnp.minimum(time, follow.exit)
        paths = cohort.carried_on(keys[number, 0], paths, (then, now), number)
        new = cohort.read(keys[number, 1:], time[None], paths.state[None])
        seen = True if new.attended is None else new.attended[0]
        code = jnp.where(seen, new.code[0].astype(code.dtype), code)
        readings = jax.tree.map(lambda x, y: x.at[number].set(y[0], mode="drop"), readings, new)
        return number + 1, paths, now, code, readings

    like = jax.eval_shape(cohort.read, keys[0, 1:], planned[:1], paths.state[None])
    none = jax.tree.map(lambda x: jnp.zeros(follow.visits.shape + x.shape[2:], x.dtype), like)
    none = none._replace(time=jnp.full(follow.visits.shape, jnp.inf))
    start = (jnp.zeros((), int), paths, jnp.zeros(follow.exit.shape), cohort.first, none)
    _, paths, *_, readings = lax.while_loop(
        lambda state: largest((state[2] < follow.exit).any()), visit, start
    )
    return paths, readings


def whole_paths(
    population: PopulationModel, key: Array, position: Array, follow: FollowUp, room: int
) -> SimulatedPaths:
    """The paths, with `room` for so many jumps. A move between phases repeats the state."""
    empty, latent = Jumps.empty(room, len(follow.exit)), population.space.latent
    cohort, paths, _ = followed(population, key, position, follow, jumps=empty)
    time, edge, count = paths.records["jumps"]
    states = looked_up(latent.parent[latent.graph.targets], edge)
    return SimulatedPaths(
        follow.profile,
        jnp.pad(time, ((1, 0), (0, 0))),
        jnp.concatenate([cohort.first[None].astype(int), states]),
        count + 1,
        follow.exit,
        follow.visits,
        cohort.columns,
    )
