"""A panel drawn from a fit: what its own rows would have recorded of simulated paths."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int

from jaxmsm._errors import DataWarning, counted, warn
from jaxmsm.batch import compiled
from jaxmsm.data import DEATH, EXACT, PANEL, Panel, as_numbers, capacity, state_column
from jaxmsm.kernels import random_key
from jaxmsm.models.base._rows import recorded_codes
from jaxmsm.models.multistate.diagnostics._simulated_paths import simulated_paths
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor
from jaxmsm.models.multistate.simulation._paths import emitted

_OBSTYPES = np.array(["", "panel", "exact", "death"], dtype=object)


def simulated_panel(
    table: SegmentTable,
    predictor: MultistatePredictor,
    recorded: Mapping[str, Any],
    measured: Collection[str],
    outcomes: tuple[str, ...],
    position: np.ndarray,
    seed: int,
) -> Panel:
    """`measured` are the states whose measurements have parameters. `outcomes` name any values."""
    h, space = table.histories, predictor.space
    _warn_of_limits(h)
    timed = _timed_states(h, space)
    lines = simulated_paths(table, timed, position, random_key(seed, 0))
    resumed = pd.Series(h.first & ~h.entry).groupby(h.subject).cummax().to_numpy()
    lines = lines[(h.recorded & ~resumed)[lines["row"]]]
    row, state, jump = (lines[name].to_numpy() for name in ("row", "state", "jump"))
    dead = (timed & space.graph.absorbing)[state]
    censored = np.where(jump, -1, _censored_codes(h, space, timed)[row])
    ended = (_deaths(h) & ~h.panel.row_blank[h.rows])[row]
    blank = ~jump & ~ended & (h.panel.state_codes()[0][h.rows[row]] < 0)
    code, value, final = state, np.zeros(len(row)), space.graph.absorbing[state]
    known, labels = h.panel.row_known[h.rows[row]] & ~jump, [*space.codes]
    if table.inputs is not None:
        known |= ~_readable(table, measured)[row] | ((censored >= 0) & (predictor.errors is None))
        known &= ~dead
        drawn, value, ends = _readings(table, lines, position, random_key(seed, 1))
        code = np.where(known, state, np.where(drawn < 0, -1, drawn + len(labels)))
        final = np.where(known, final, ends)
        labels += [recorded.get(name, name) for name in space.states]
    shown = np.where(code >= len(space.codes), code - len(space.codes), code)
    coarse = (censored >= 0) & (shown >= 0) & space.members[censored, shown]
    code = np.where(coarse, censored, code)
    final = dead | (final & ~coarse & ~blank)
    kept = (pd.Series(final).groupby(h.subject[row]).cumsum() - final == 0).to_numpy()
    true = _confirmed(h, space, row, state, ~jump & ~ended)
    if h.panel.outcomes:
        true = np.where(blank | (shown < 0), true, np.where(coarse, censored, shown))
        known, states = np.zeros_like(known), pd.DataFrame()
        for name, values in zip(outcomes, value.T, strict=True):
            column = h.panel.column(name)
            absent = column.isna().to_numpy()[h.rows[row]] & ~ended
            states[column.name] = np.where(absent | (shown >= 0), np.nan, values)[kept]
    else:
        column = state_column(code[kept], value.ravel()[kept], labels).mask(blank[kept])
        states = pd.DataFrame({h.panel.state: column})
    true_states = state_column(true[kept], np.full(kept.sum(), None), space.codes)
    how = np.where(h.obstype[row] == EXACT, EXACT, np.where(jump, DEATH, PANEL))
    slopes, known = predictor.intensity.advancing, known & ~coarse & ~blank
    return _as_panel(h, lines[kept], states, true_states, how[kept], known[kept], slopes)


def _deaths(h: Histories) -> Bool[np.ndarray, " row"]:
    return ~h.first & (h.how == DEATH) & h.absorbed


def _confirmed(
    h: Histories, space: TransitionStructure, row: np.ndarray, state: np.ndarray, visit: np.ndarray
) -> Int[np.ndarray, " line"]:
    """The simulated state or a censored code at each visit with a true state, and elsewhere -1."""
    if h.panel.true_state is None:
        return np.full(len(row), -1)
    own = recorded_codes(h.panel.of_outcome(h.panel.true_state), space.codes)[h.rows[row]]
    return np.where(visit & (own >= 0), np.where(space.members[own, state], own, state), -1)


def _warn_of_limits(h: Histories) -> None:
    if resumed := len(np.unique(h.subject[h.first & ~h.entry])):
        warn(
            f"For {counted(resumed, 'subject')} the simulated history ends early, at an interval "
            "that the fit left out for want of a covariate.",
            DataWarning,
        )
    if not np.isin(h.panel.subject_weight, (0, 1)).all():
        warn(
            "Each subject is simulated once and keeps their weight. Where a weight counts equal "
            "histories, the new panel varies more than one of so many people would.",
            DataWarning,
        )


def _timed_states(h: Histories, space: TransitionStructure) -> Bool[np.ndarray, " state"]:
    """The states with exactly timed entries. The panel's obstype overrides the model's deaths."""
    if h.panel.obstype is None:
        return space.is_death
    entered = h.members[h.code[~h.first & (h.how == DEATH)]].any(axis=0)
    return np.isin(np.arange(len(space.states)), space.latent.parent[entered])


def _censored_codes(
    h: Histories, space: TransitionStructure, timed: np.ndarray
) -> Int[np.ndarray, " row"]:
    """Each row's censored code, or -1. The row of a death takes one that means alive, if any."""
    places = {code: place for place, code in enumerate(space.codes) if code not in space.states}
    by_label = np.array([*(places.get(x, -1) for x in h.panel.states_as(space.codes)), -1])
    living = ~(timed & space.graph.absorbing)
    alive = next((x for x in places.values() if (space.members[x] == living).all()), -1)
    own = by_label[h.panel.state_codes()[0][h.rows]]
    return np.where(_deaths(h), alive, own)


def _readable(table: SegmentTable, measured: Collection[str]) -> Bool[np.ndarray, " row"]:
    """The rows for which the fit holds the covariates of a reading in every state."""
    h, space = table.histories, table.arrays.space
    if not table.emission_columns or table.arrays.emission_model is None:
        return np.ones(len(h.rows), bool)
    entries, initial = space.latent.phase == 0, table.arrays.emission_model.initial
    possible = h.members[h.code][:, entries] | np.outer(h.first, ~initial)
    return h.blank | (h.has_density & possible[:, np.isin(space.states, [*measured])].all(axis=1))


@compiled()
def _emitted(
    arrays: ModelArrays, position: Array, key: Array, group: Array, state: Array, inputs: Array
) -> tuple[Array, Array, Array]:
    return emitted(arrays, arrays.coefficients(position), key, group, state, inputs)


def _readings(
    table: SegmentTable, lines: pd.DataFrame, position: np.ndarray, key: Array
) -> list[np.ndarray]:
    assert table.inputs is not None
    rows = np.resize(np.arange(len(lines)), capacity(len(lines), 1024, "readings"))
    group, state, row = (lines[name].to_numpy()[rows] for name in ("group", "state", "row"))
    found = _emitted(table.arrays, position, key, group, state, table.inputs.values[row].T)
    return [np.asarray(part).T[: len(lines)] for part in found]


def _as_panel(
    h: Histories,
    lines: pd.DataFrame,
    states: pd.DataFrame,
    true_states: pd.Series,
    how: Int[np.ndarray, " line"],
    known: Bool[np.ndarray, " line"],
    slopes: Mapping[str, float],
) -> Panel:
    """The row of a jump has the covariates of the row before it, advanced to its time."""
    panel, time = h.panel, lines["time"].to_numpy()
    source = h.rows[lines["row"].to_numpy() - lines["jump"].to_numpy()]
    frame = panel.frame.take(source).reset_index(drop=True)
    for name, slope in slopes.items():
        column = panel.column(name).take(source)
        frame[column.name] = as_numbers(column) + slope * (time - panel.row_time[source])
    frame[panel.time], frame[list(states)] = time, states
    roles = panel.roles
    if panel.true_state is not None or true_states.notna().any():
        roles["true_state"] = panel.true_state or _unused("true_state", frame)
        frame[roles["true_state"]] = true_states
    if panel.known is not None or known.any():
        roles["known"] = _unused("known", frame) if panel.known is None else panel.known
        frame[roles["known"]] = 1 * known
    if panel.obstype is not None:
        own = panel.has(panel.obstype)
        roles["obstype"] = panel.column(panel.obstype).name if own else _unused("obstype", frame)
        frame[roles["obstype"]] = _OBSTYPES[how]
    return Panel(frame, **roles)


def _unused(name: str, frame: pd.DataFrame) -> str:
    return _unused(f"{name}_", frame) if name in frame else name
