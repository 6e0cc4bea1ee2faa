"""How many subjects are in each state at given times, in the data and by the model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.data import distinct
from jaxmsm.models._histories import Histories
from jaxmsm.models._packing import StepTable
from jaxmsm.models._prediction import MultistatePredictor
from jaxmsm.models._protocol import Census, Prevalence
from jaxmsm.models._walk import Lanes, Track, Visits, Walker, carried


class _Expected(eqx.Module):
    """Each step adds its `share` of the recorded states' probabilities to its `cell`."""

    walker: Walker
    track: Track
    cell: Int[Any, "place lane"]
    share: Float[Any, "place lane"]
    cells: int = eqx.field(static=True)

    def __call__(self, position: Array) -> Float[Array, "cell recorded"]:
        walk = self.walker.at(position)

        def visit(so_far: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], None]:
            step, cell, share = item
            belief = walk.advance(so_far[0], step)
            found = (belief[:, :, None] * walk.readings(step, share > 0)).sum(axis=(0, 1))
            return (belief, so_far[1].at[cell].add(found.T * share[:, None])), None

        start = (walk.nowhere(self.track), jnp.zeros((self.cells, len(self.walker.space.states))))
        return lax.scan(visit, start, (self.track, self.cell, self.share))[0][1]


class _Stops(NamedTuple):
    """Rows and census times in order, each with the latest row; `which` is -1 for a row."""

    row: Int[np.ndarray, " stop"]
    time: Float[np.ndarray, " stop"]
    which: Int[np.ndarray, " stop"]

    @classmethod
    def of(cls, h: Histories, times: np.ndarray) -> "_Stops":
        firsts = np.flatnonzero(h.first)
        owner, which = np.nonzero(h.time[firsts, None] <= times)
        row = np.append(np.arange(len(h.rows)), firsts[owner])
        time = np.append(h.time, times[which])
        order = np.lexsort((time, h.subject[row]))
        which = np.append(np.full(len(h.rows), -1), which)
        return cls(np.maximum.accumulate(row[order]), time[order], which[order])


def prevalence(
    table: StepTable, predictor: MultistatePredictor, walker: Walker, census: Census
) -> Prevalence:
    h, visits, schedule = table.histories, Visits.of(table, predictor), predictor.schedule
    covariates = carried(h, schedule.typical, ~h.last | h.first)
    profile = distinct([np.zeros(len(h.rows)), *(x.to_numpy() for _, x in covariates.items())])
    changes = h.first | (np.diff(profile, prepend=-1) != 0) & (h.time < census.times.max())
    stops = _Stops.of(h, census.times)
    stops = _Stops(*(part[(stops.which >= 0) | changes[stops.row]] for part in stops))
    subject, cells = h.subject[stops.row], len(census.times) * (census.group.max() + 1)
    cell = census.group[subject] * len(census.times) + stops.which.clip(0)
    weight = h.panel.subject_weight[subject] * (stops.which >= 0)
    entered = np.bincount(cell, weight, cells)

    before = np.arange(len(subject)) - (np.diff(subject, prepend=-1) == 0)
    spans, clock = schedule.split(stops.time[before], stops.time)
    features = schedule.features(covariates.take(stops.row[before[spans.interval]]), clock)
    share = (weight / np.where(entered > 0, entered, 1.0)[cell])[spans.interval]
    share *= np.diff(spans.interval, append=-1) != 0
    lanes = Lanes.of(subject[spans.interval], (h.graph, "prevalence"))
    track = visits.track(lanes, h, stops.row[spans.interval], spans.end - spans.start, features)
    expected = _Expected(walker, track, lanes(cell[spans.interval]), lanes(share), int(cells))

    state = _carried_state(h, visits)[stops.row]
    last = np.zeros(h.panel.n_subjects)
    last[h.subject] = h.time
    stays = predictor.space.graph.absorbing[state] & (stops.time <= census.follow_up[subject])
    counted = weight * (state >= 0) * ((stops.time <= last[subject]) | stays)
    size = len(predictor.space.states)
    observed = np.bincount(cell * size + state.clip(0), counted, cells * size)
    return Prevalence(observed.reshape(cells, size), expected, predictor.space.states)


def _carried_state(h: Histories, visits: Visits) -> Int[np.ndarray, " row"]:
    """The latest recorded state that is no censored code, or -1."""
    definite = visits.inside.sum(axis=1) == 1
    latest = np.maximum.accumulate(np.where(definite | h.first, np.arange(len(definite)), 0))
    return np.where(definite, visits.inside.argmax(axis=1), -1)[latest]
