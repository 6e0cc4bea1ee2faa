"""A panel simulated again at its own visits, and its moves counted against the model's.

A visit is a multinomial trial, given the rows before it and that the subject is alive. An exactly
timed death is counted against its cumulative hazard, which needs no visit after it.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import DEATH, EXACT, PANEL, capacity
from jaxmsm.inference import Objective
from jaxmsm.kernels import choose
from jaxmsm.models.base._capabilities import (
    ObservedIntervals,
    ParametricBootstrap,
    TransitionCounts,
)
from jaxmsm.models.multistate.diagnostics._forward_filter import (
    FilterInputs,
    ForwardFilter,
    Visits,
    normalised,
)
from jaxmsm.models.multistate.diagnostics._simulated_subjects import Lanes
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import segment_masks
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs, ErrorFunction
from jaxmsm.models.multistate.likelihood._intensity import RateFunction
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor
from jaxmsm.models.multistate.simulation._jumps import of_class


class _VisitDesign(NamedTuple):
    """What the end of each segment records: the state if `asked`, else if it is `among` these."""

    asked: Bool[Any, "*place lane"]
    among: Bool[Any, "*place recorded lane"]
    noisy: Bool[Any, "*place lane"]
    interval: Int[Any, "*place lane"]


class _Seen(NamedTuple):
    """A death cuts its segment short, and the segments after it have no length."""

    gap: Float[Any, "*place lane"]
    inside: Bool[Any, "*place recorded lane"]
    died: Bool[Any, "*place lane"]


class _SimulatedVisits(ParametricBootstrap):
    """`template` is an objective whose first group of terms has these `places` as its rows.

    Any others are the conditions of being alive at entry, which no outcome changes.
    """

    observed: _Seen
    arrays: ModelArrays
    filter_inputs: FilterInputs
    design: _VisitDesign
    timed: Bool[Any, " recorded"]
    template: Any
    places: Int[Any, "chunk row"]

    def simulate(self, key: Array, position: Array) -> _Seen:
        forward = ForwardFilter.for_simulation(self.arrays, position, key)
        latent = self.arrays.space.latent
        parent, unit = jnp.asarray(latent.parent), jnp.eye(len(self.timed), dtype=bool)
        dead = jnp.asarray(self.timed)[parent]

        def visit(
            before: Lanes, item: tuple[Array, FilterInputs, _VisitDesign]
        ) -> tuple[Lanes, _Seen]:
            own, segment, design = item
            keys = jax.random.split(own, 3)
            after, old, paths = before.through(forward, keys[:2], segment)
            group, new, entered = after.group, after.state, paths.entered
            readings = of_class(forward.readings(segment, design.noisy & ~dead[new]), group)
            chances = jnp.take_along_axis(readings, new[None, None], 0)[0]
            read = unit[:, choose(keys[2], chances)]
            among = (design.among & read).any(axis=0)
            coarse = (design.among == among[None]) & ~self.timed[:, None]
            inside = jnp.where((design.asked | dead[new])[None], read, coarse)
            seen = _Seen(jnp.where(dead[new], entered, segment.gap), inside, dead[new] & ~dead[old])
            return after, seen

        keys = jax.random.split(key, len(self.filter_inputs.gap))
        start = Lanes.empty(forward, self.filter_inputs)
        return lax.scan(visit, start, (keys, self.filter_inputs, self.design))[1]

    def objective(self, seen: _Seen) -> Objective:
        latent, (terms, *conditions) = self.arrays.space.latent, self.template.groups
        first, noisy = self.filter_inputs.first.ravel(), self._noisy(self.design, seen).ravel()
        allowed, inputs = _flat(seen.inside), None
        if (emissions := self.arrays.emission_model) is not None:
            features, blank = _flat(self.filter_inputs.error_features), jnp.zeros(first.shape)
            values = cast(ErrorFunction, emissions.function).inputs(allowed, features)
            of_entry = _flat(self.filter_inputs.entry_features)
            given = EmissionInputs(first, noisy, values, of_entry if len(of_entry) else None)
            allowed, inputs = emissions.observe(allowed, blank, blank, given)
        new = (allowed[latent.parent] & (~first[None] | (latent.phase == 0)[:, None])).T
        old = jnp.where(first[:, None], new, jnp.roll(new, seen.gap.shape[1], axis=0))
        how = jnp.where(seen.died.ravel(), DEATH, PANEL)
        shapes = segment_masks(latent.graph, old, new, how, jnp.ones_like(first))
        shapes, gap, inputs = jax.tree.map(
            lambda array: jnp.moveaxis(array[..., self.places], -2, 0),
            (jax.tree.map(jnp.transpose, shapes), seen.gap.ravel(), inputs),
        )
        chunks = terms.chunks._replace(shapes=shapes, gap=gap, inputs=inputs)
        return replace(self.template, groups=(replace(terms, chunks=chunks), *conditions))

    def _noisy(self, design: _VisitDesign, seen: _Seen) -> Array:
        timed = lax.expand_dims(self.timed[:, None], range(seen.inside.ndim - 2))
        return design.noisy & ~(seen.inside & timed).any(axis=-2)

    def moves(self, position: Array, seen: _Seen) -> TransitionCounts:
        forward = ForwardFilter.at(self.arrays, position)
        start = (forward.zeros(self.filter_inputs), 0 * self.filter_inputs.subject[0])
        items = (self.filter_inputs._replace(gap=seen.gap), self.design, seen)
        return jax.tree.map(_flat, lax.scan(partial(self._filter, forward), start, items)[1])

    def _filter(
        self,
        forward: ForwardFilter,
        so_far: tuple[Array, Array],
        item: tuple[FilterInputs, _VisitDesign, _Seen],
    ) -> tuple[tuple[Array, Array], TransitionCounts]:
        (filtered, source), (segment, design, seen) = so_far, item
        latent, source = self.arrays.space.latent, jnp.where(segment.first, -1, source)
        dead = jnp.asarray(self.timed)[latent.parent][None, :, None]
        moved = forward.advance(filtered, segment)
        living, lost = (moved * part for part in (~dead, dead))
        alive = living.sum(axis=(0, 1))
        readings = living[:, :, None] * forward.readings(segment, self._noisy(design, seen))
        flows = (living[:, latent.graph.sources] * forward.rates(segment)).sum(axis=0)
        into = np.eye(len(self.timed))[:, latent.parent[latent.graph.targets]]
        chances = jnp.where(
            seen.died[None], into @ flows * self.timed[:, None], readings.sum(axis=(0, 1))
        )
        definite = seen.inside.sum(axis=0) == 1
        trial = (design.asked | seen.died) & definite & (alive > 0)
        moves = TransitionCounts(
            design.interval,
            jnp.where((alive > 0) & ~segment.before_entry, source, -1),
            seen.inside & trial[None],
            jnp.where(trial[None], chances / chances.sum(axis=0)[None], 0.0),
            seen.died,
            jnp.log1p(lost.sum(axis=(0, 1)) / jnp.where(alive > 0, alive, 1.0)),
        )
        filtered = normalised((readings * seen.inside[None, None]).sum(axis=2))
        return (filtered, jnp.where(definite, seen.inside.argmax(axis=0), source)), moves


def _flat(array: Array) -> Array:
    """Join the axes of places and lanes into one last axis."""
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], len(array) * array.shape[-1])


def parametric_bootstrap(
    table: SegmentTable,
    predictor: MultistatePredictor,
    objective: Any,
    size: int,
    position: np.ndarray,
) -> tuple[ParametricBootstrap, ObservedIntervals]:
    """A subject who died is followed up to that time, when they are known only to be alive."""
    h, visits = table.histories, Visits.of(table, predictor)
    death = ~h.first & (h.how == DEATH)
    timed = _timed(h, visits, death, predictor.space.graph.absorbing)
    table = table.with_first_rows(h.first)
    row, gap = table.segments.row, table.segments.gap
    lanes, filter_inputs = visits.in_lanes(table)
    closes = np.diff(row, append=-1) != 0
    read = closes & ~death[row]
    asked = read & (visits.inside.sum(axis=1) == 1)[row]
    among = lanes(visits.inside[row] | ~read[:, None], True)
    design = _VisitDesign(lanes(asked), among, lanes(read & visits.noisy[row]), lanes(row))
    inside = np.where(closes[:, None], visits.inside[row], ~timed)
    seen = _Seen(lanes(gap), lanes(inside, ~timed), lanes(closes & death[row]))
    terms, segments = table.apart(size, capacity)
    place = np.argsort(lanes.segments.ravel(), kind="stable")[-len(row) :]
    template = replace(objective, groups=(terms, *table.conditions(size, capacity)))
    rows, entering = np.arange(len(h.rows)), h.first | h.first_recorded | ~h.recorded
    intervals = ObservedIntervals(
        h.rows[rows - ~h.first],
        np.where(entering, np.nan, np.roll(h.time, 1)),
        np.where(entering | ~asked[closes], np.nan, np.diff(h.time, prepend=0)),
        _risks(table, predictor, position)[np.searchsorted(row, rows)],
        predictor.space.states,
        timed,
    )
    simulation = _SimulatedVisits(
        seen, table.arrays, filter_inputs, design, timed, template, place[segments]
    )
    return simulation, intervals


@compiled()
def _total_rate(rates: RateFunction, coefficients: Coefficients, features: Array) -> Array:
    return jnp.exp(jax.vmap(rates, (0, None))(coefficients, features)).sum(axis=(0, 1))


def _risks(table: SegmentTable, predictor: MultistatePredictor, position: np.ndarray) -> np.ndarray:
    """The sum of each segment's rates, if covariates act on them."""
    features = table.features.values
    if not predictor.intensity.typical:
        return np.zeros(len(features))
    rows = np.resize(np.arange(len(features)), capacity(len(features), 1024, "risks"))
    found = _total_rate(table.arrays.rates, predictor.coefficients(position), features[rows].T)
    return np.asarray(found, np.float32)[: len(features)]  # so that rounding parts no equal ones


def _timed(
    h: Histories, visits: Visits, death: np.ndarray, absorbing: np.ndarray
) -> Bool[np.ndarray, " recorded"]:
    """The states whose entries are exactly timed."""
    timed = visits.inside[death].any(axis=0)
    can_leave, may_be_dead = visits.inside @ ~absorbing, visits.inside @ timed
    faults = {
        "is an exactly timed jump": h.how == EXACT,
        "is an exactly timed entry to a state that can be left": death & can_leave,
        "allows a death at an unknown time, where others are exact": ~death & may_be_dead,
    }
    for fault, rows in faults.items():
        for row in np.flatnonzero(rows & ~h.first)[:1]:
            raise InputError(
                f"{h.panel.where(h.rows[row])}: this row {fault}. The Pearson test is for visits "
                "and exactly timed deaths. Compare with a larger model, or see fit.prevalence()."
            )
    return timed
