"""How many subjects are in each state at given times, in the data and by the model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm.data import PANEL, as_numbers, distinct, growth_rate, positions_within
from jaxmsm.models.base._capabilities import Prevalence, PrevalenceGrid
from jaxmsm.models.multistate.diagnostics._forward_filter import (
    FilterInputs,
    ForwardFilter,
    PackedSegments,
    Visits,
    carried,
)
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._intensity import Intensity
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

_MOST_VISITS = 200  # at which a covariate advances after a subject's own rows


class _ExpectedShares(eqx.Module):
    """Each segment adds its `share` of the recorded states' probabilities to its `cell`."""

    arrays: ModelArrays
    filter_inputs: FilterInputs
    cell: Int[Any, "place lane"]
    share: Float[Any, "place lane"]
    cells: int = eqx.field(static=True)

    def __call__(self, position: Array) -> Float[Array, "cell recorded"]:
        forward = ForwardFilter.at(self.arrays, position)

        def visit(so_far: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], None]:
            segment, cell, share = item
            filtered = forward.advance(so_far[0], segment)
            found = (filtered[:, :, None] * forward.readings(segment, share > 0)).sum(axis=(0, 1))
            return (filtered, so_far[1].at[cell].add(found.T * share[:, None])), None

        totals = jnp.zeros((self.cells, len(self.arrays.space.states)))
        start = (forward.zeros(self.filter_inputs), totals)
        return lax.scan(visit, start, (self.filter_inputs, self.cell, self.share))[0][1]


class _Changes(NamedTuple):
    """The times from which subjects have other covariates, in order, each with its latest row."""

    row: Int[np.ndarray, " change"]
    time: Float[np.ndarray, " change"]

    @classmethod
    def of(cls, h: Histories, until: float, advancing: bool) -> "_Changes":
        """Covariates that advance go on changing after a subject's rows, at visits like theirs."""
        if not advancing:
            return cls(np.arange(len(h.rows)), h.time)
        visits, last = np.flatnonzero(_visits(h)), np.flatnonzero(np.roll(h.entry, -1))
        gaps = h.time[visits] - h.time[visits - 1]
        gap = max(gaps @ gaps / (gaps.sum() or 1.0), (until - h.time.min()) / _MOST_VISITS)
        due = np.where((_visits(h) | h.first)[last], -np.inf, h.time[last - 1] + gap)
        due = np.maximum(due, h.time[last])  # the fit held them up to a subject's last row
        counts = np.ceil((until - due).clip(0) / (gap or 1.0)).astype(int)
        held = np.flatnonzero(~h.last | h.first | _visits(h))
        row = np.append(held, last.repeat(counts))
        time = np.append(h.time[held], due.repeat(counts) + gap * positions_within(counts))
        order = np.lexsort((time, h.subject[row]))
        return cls(np.maximum.accumulate(row[order]), time[order])


def _visits(h: Histories) -> Bool[np.ndarray, " row"]:
    """The later rows whose time is not that of a jump."""
    return ~h.first & ((h.how == PANEL) | (h.code == np.roll(h.code, 1)))


class _Stops(NamedTuple):
    """Changes and grid times in order, each with the latest change; `which` is -1 for those."""

    change: Int[np.ndarray, " stop"]
    time: Float[np.ndarray, " stop"]
    which: Int[np.ndarray, " stop"]

    @classmethod
    def of(cls, subject: np.ndarray, changes: np.ndarray, times: np.ndarray) -> "_Stops":
        firsts = np.flatnonzero(np.diff(subject, prepend=-1))
        owner, which = np.nonzero(changes[firsts, None] <= times)
        change = np.append(np.arange(len(changes)), firsts[owner])
        time = np.append(changes, times[which])
        order = np.lexsort((time, subject[change]))
        which = np.append(np.full(len(changes), -1), which)
        return cls(np.maximum.accumulate(change[order]), time[order], which[order])


def _latest_rows(h: Histories, subject: np.ndarray, time: np.ndarray) -> Int[np.ndarray, " stop"]:
    """The last row of each of these subjects up to each of these times."""
    order = np.lexsort((np.append(h.time, time), np.append(h.subject, subject)))
    is_row = order < len(h.rows)
    return (np.cumsum(is_row) - 1)[~is_row]


def _slopes(h: Histories, names: Iterable[str], used: np.ndarray, until: float) -> dict[str, float]:
    """The slopes of covariates that grow with time on the `used` rows. Warn of other changes."""
    rates = {name: growth_rate(h.panel, name, h.rows[used]) for name in names}
    if not (_visits(h) & used).any():  # a path that changes only at jumps depends on the outcome
        rates = {name: 0.0 if rate == 0 else None for name, rate in rates.items()}
    unknown = [name for name, rate in rates.items() if rate is None]
    ended = (h.time[np.roll(h.entry, -1)] < until).sum()
    if unknown and ended:
        warn(
            f"The later path of {listing(unknown)} cannot be known for {counted(ended, 'subject')} "
            f"whose rows end before time {until:g}, so they keep their last values. If a covariate "
            "would have gone on changing, the expected counts are off even when the model is "
            "right. fit.pearson_test() needs no such path.",
            DataWarning,
        )
    return {name: rate for name, rate in rates.items() if rate}


def _advanced(
    h: Histories, covariates: pd.DataFrame, slopes: Mapping[str, float], row: np.ndarray, time: Any
) -> pd.DataFrame:
    """The covariates of these rows, with those that advance as they are at these times."""
    frame = covariates.take(row).reset_index(drop=True)
    for name, slope in slopes.items():
        values = pd.Series((as_numbers(h.panel.column(name)) - slope * h.panel.row_time)[h.rows])
        origins = values.groupby(h.subject).ffill().groupby(h.subject).bfill().to_numpy()[row]
        frame[name] = np.where(np.isnan(origins), frame[name], origins + slope * time)
    return frame


def _features(
    encode: Callable[[pd.DataFrame], np.ndarray], frame: pd.DataFrame, fitted: pd.DataFrame
) -> np.ndarray:
    """Where a formula has no value beyond the `fitted` rows, as a spline, the nearest stands in."""
    try:
        return encode(frame)
    except InputError:
        numbers = fitted.select_dtypes("number")
        inside = frame[numbers.columns].clip(numbers.min(), numbers.max(), axis=1)
        beyond = numbers.columns[(inside != frame[numbers.columns]).any()]
        features = encode(frame.assign(**inside))
    warn(
        f"Some subjects would have gone past the values of {listing(beyond)} for which the formula "
        "is defined, so their expected counts are at the nearest value that was fitted.",
        DataWarning,
    )
    return features


def _covariate_paths(
    h: Histories, intensity: Intensity, times: np.ndarray
) -> tuple[_Stops, Int[np.ndarray, " stop"], pd.DataFrame, pd.DataFrame]:
    """The stops and their subjects, then the covariates by change and by row of the histories."""
    until, names = times.max(), [x for x in intensity.typical if x not in intensity.advancing]
    slopes = _slopes(h, names, ~h.last, until)
    changes = _Changes.of(h, until, bool(slopes))
    subject, held = h.subject[changes.row], carried(h, intensity.typical, ~h.last | h.first)
    origins = _advanced(h, held, intensity.advancing, np.arange(len(held)), 0.0)
    covariates = _advanced(h, origins, slopes, changes.row, changes.time)
    profile = distinct([subject, *(x.to_numpy() for _, x in covariates.items())])
    matters = (np.diff(profile, prepend=-1) != 0) & ((changes.time < until) | h.entry[changes.row])
    matters |= h.first_recorded[changes.row]
    stops = _Stops.of(subject, changes.time, times)
    stops = _Stops(*(part[(stops.which >= 0) | matters[stops.change]] for part in stops))
    return stops, subject[stops.change], covariates, origins


def prevalence(
    table: SegmentTable, predictor: MultistatePredictor, grid: PrevalenceGrid
) -> Prevalence:
    h, visits, intensity = table.histories, Visits.of(table, predictor), predictor.intensity
    if predictor.errors is None:  # a subject enters the counts with their first definite state
        definite = (_carried_state(h, visits) >= 0) | ~h.recorded
        h, visits = h.only(definite), Visits(*(field[definite] for field in visits))
    errors, until = predictor.errors and predictor.errors.linear, grid.times.max()
    stops, subject, covariates, origins = _covariate_paths(h, intensity, grid.times)
    row, cells = _latest_rows(h, subject, stops.time), len(grid.times) * (grid.group.max() + 1)
    cell = grid.group[subject] * len(grid.times) + stops.which.clip(0)
    weight = h.panel.subject_weight[subject] * (stops.which >= 0) * h.recorded[row]
    entered = np.bincount(cell, weight, cells)

    before = np.arange(len(subject)) - (np.diff(subject, prepend=-1) == 0)
    frame, estimates = covariates.take(stops.change[before]), predictor.estimates
    spans, clock = intensity.split(stops.time[before], stops.time, frame, estimates)
    frame, segment_row = frame.take(spans.interval), row[spans.interval]
    features = _features(lambda values: intensity.features(values, clock), frame, origins)
    share = (weight / np.where(entered > 0, entered, 1.0)[cell])[spans.interval]
    share *= np.diff(spans.interval, append=-1) != 0
    lanes = PackedSegments.of(h.subject[segment_row], (h.graph, "prevalence"))
    first = np.diff(h.subject[segment_row], prepend=-1) != 0
    gaps, before_entry = spans.end - spans.start, ~h.recorded[row[before]][spans.interval]
    filter_inputs = visits.filter_inputs(lanes, h, segment_row, first, gaps, features, before_entry)
    if errors and (slopes := _slopes(h, errors.typical, visits.noisy, until)):
        read = carried(h, errors.typical, visits.noisy)
        frame = _advanced(h, read, slopes, segment_row, spans.end)
        of_errors = lanes(_features(errors.features, frame, read))
        filter_inputs = filter_inputs._replace(error_features=of_errors)
    expected = _ExpectedShares(
        table.arrays, filter_inputs, lanes(cell[spans.interval]), lanes(share), int(cells)
    )

    state = _carried_state(h, visits)[row]
    last = np.zeros(h.panel.n_subjects)
    last[h.subject] = h.time
    stays = predictor.space.graph.absorbing[state] | (stops.time <= last[subject])
    seen = weight * (state >= 0) * stays * (stops.time <= grid.follow_up[subject])
    size = len(predictor.space.states)
    observed = np.bincount(cell * size + state.clip(0), seen, cells * size)
    return Prevalence(observed.reshape(cells, size), expected, predictor.space.states)


def _carried_state(h: Histories, visits: Visits) -> Int[np.ndarray, " row"]:
    """The latest recorded state that is no censored code, or -1."""
    definite = (visits.inside.sum(axis=1) == 1) & h.recorded
    latest = np.maximum.accumulate(np.where(definite | h.first, np.arange(len(definite)), 0))
    return np.where(definite, visits.inside.argmax(axis=1), -1)[latest]
