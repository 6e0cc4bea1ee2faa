"""The check that a model allows what the data say happened."""

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm._errors import InputError, counted
from jaxmsm.data import DEATH, EXACT, PANEL
from jaxmsm.kernels import Graph
from jaxmsm.models.multistate.histories._histories import Histories

_NO_TIME = 0


def _moves(graph: Graph) -> Bool[np.ndarray, "state kind*state"]:
    """The moves that each kind of interval allows, side by side."""
    unit, jump = np.eye(graph.size, dtype=bool), graph.only(~graph.is_inner).adjacent
    moves = {
        _NO_TIME: unit,
        PANEL: graph.reach,
        EXACT: graph.only(graph.is_inner).reach @ (jump | unit),
        DEATH: graph.reach @ jump,
    }
    return np.hstack([moves[kind] for kind in sorted(moves)])


def _kinds(h: Histories) -> Int[np.ndarray, " row"]:
    return np.where(np.diff(h.time, prepend=np.nan) == 0, _NO_TIME, h.obstype)


def impossible_rows(histories: Histories, graph: Graph) -> Bool[np.ndarray, " row"]:
    """Follow the set of states that each subject can be in, and mark where it becomes empty."""
    h, how, moves = histories, _kinds(histories), _moves(graph)
    if h.certain.all():  # then each row depends on the one before alone
        state = h.members.argmax(axis=1)[h.code]
        return ~h.first & ~moves[np.roll(state, 1), how * graph.size + state]
    possible, bad = h.members[h.code], h.members.sum(axis=1)[h.code] == 0
    rows = np.flatnonzero(~h.first & np.roll(h.first | h.certain, 1))
    while len(rows):
        before = possible[rows - 1]
        by_kind = (before @ moves).reshape(len(rows), -1, graph.size)
        possible[rows] &= by_kind[np.arange(len(rows)), how[rows]]
        alive = possible[rows].sum(axis=1) > 0
        bad[rows[~alive & before.any(axis=1)]] = True
        rows = rows[alive & ~h.certain[rows] & ~h.last[rows]] + 1
    return bad


def require_possible(histories: Histories, deaths: Bool[np.ndarray, " state"]) -> None:
    """No row follows a death. Visits may go on in any other absorbing state."""
    h = histories
    dead = h.absorbed & ~(h.members @ ~deaths)[h.code]
    bad = impossible_rows(h, h.graph) | (~h.first & np.roll(dead, 1))
    if not bad.any():
        return
    row = int(bad.argmax())
    codes, labels = h.panel.state_codes()
    if h.first_recorded[row] and h.origins is not None:
        problem = (
            f"the first observation, {[*labels, 'a blank'][codes[h.rows[row]]]}, cannot come from "
            f"a living state that can be reached since initial_time={h.initial_time:g}. Make that "
            "earlier, add a transition, or remove a subject who had died before entry."
        )
    elif h.first[row]:
        problem = (
            f"the first observation, {labels[codes[h.rows[row]]]}, cannot come from a state in "
            "which the model lets subjects start. Name more states in initial=, or correct the "
            "data."
        )
    else:
        problem = _explain(h, row, int(_kinds(h)[row]), bool(h.absorbed[row - 1]))
    others = (
        f" The model cannot explain {counted(bad.sum(), 'row')} in all." if bad.sum() > 1 else ""
    )
    raise InputError(f"{h.panel.where(h.rows[row])}: {problem}{others}")


def _explain(h: Histories, row: int, how: int, ended: bool) -> str:
    panel, (before, here) = h.panel, h.rows[row - 1 : row + 1]
    codes, labels = panel.state_codes()
    old, new = ([*labels, "a blank"][codes[place]] for place in (before, here))
    earlier = f"{old} at time {h.time[row - 1]:.10g} ({panel.row_name(before)})"
    if how == _NO_TIME and old != new:
        problem = (
            f"two states at one time: {new}, and {earlier}. Keep one of the rows, or move one time "
            "slightly to show their order."
        )
    elif ended:
        problem = (
            f"this row comes after the absorbing state {earlier}. Remove it, correct the times, or "
            f"add a transition out of {old}."
        )
    else:
        way = {
            EXACT: " in a single jump (obstype exact)",
            DEATH: " by a jump at that time (obstype death)",
        }
        given = "" if h.certain[row - 1] or h.first[row - 1] else ", given the rows before"
        problem = (
            f"impossible transition {old}->{new}. The model has no way from {earlier} to {new} at "
            f"time {h.time[row]:.10g}{way.get(how, '')}{given}. Add a transition or correct the "
            "data."
        )
    return problem
