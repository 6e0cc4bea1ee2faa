"""A first guess at the hidden state behind each measurement, from which a fit can start."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.models.base._parameters import STARTS
from jaxmsm.models.multistate.histories._histories import Histories

_MOST_PERMUTED = 5  # more states than this are tried in rising and falling order only
_RIVAL = 1.25  # an order whose cost is within this factor of the least is tried too


def guessed_states(
    h: Histories,
    values: np.ndarray,
    measured: Bool[np.ndarray, " row"],
    marked: Bool[np.ndarray, " state"],
    initial: np.ndarray,
) -> list[Histories]:
    """Histories with each measurement put in a state by its size, one for each start.

    Nothing says which state has the high values, so the orders that need the fewest jumps are used.
    Two more guesses make the lowest and the highest group small. The states that are `marked` by a
    value of their own take no measurements.
    """
    states = np.flatnonzero(~marked)
    members = np.vstack([np.eye(h.graph.size, dtype=bool), h.members])
    exact = h.members & marked
    members[h.graph.size :] = np.where(exact.any(axis=1, keepdims=True), exact, h.members)
    if not measured.any():
        return [replace(h, code=h.code + h.graph.size, members=members)]
    count = len(states)
    orders: list[Any] = (
        [*itertools.permutations(states)] if count <= _MOST_PERMUTED else [states, states[::-1]]
    )
    smoothed = _smoothed(values, measured, h.subject)
    confirmed = measured & h.certain & (h.panel.true_state is not None)

    def guess(order: Any, group: np.ndarray) -> Histories:
        code = h.code + h.graph.size
        code[measured] = np.asarray(order)[group]
        code[confirmed] = h.members[h.code[confirmed]].argmax(axis=1)
        return replace(h, code=code, members=members)

    natural = _groups(smoothed, count)
    costs = np.array([_cost(guess(order, natural), initial) for order in orders])
    ranked = [i for i in np.argsort(costs, kind="stable") if costs[i] <= _RIVAL * costs.min()]
    shares = np.arange(1, count) / count
    lopsided = (
        np.searchsorted(np.quantile(smoothed, cuts), smoothed)
        for cuts in (shares**2, 1 - shares[::-1] ** 2)
    )
    return [
        *(guess(orders[i], natural) for i in ranked[:STARTS]),
        *(guess(orders[ranked[0]], g) for g in lopsided),
    ]


def _smoothed(
    values: np.ndarray, measured: np.ndarray, subject: np.ndarray
) -> Float[np.ndarray, " measured"]:
    """Each measurement averaged with the subject's one before and one after."""
    values, same = values[measured], np.diff(subject[measured]) == 0
    before = np.append(values[:1], np.where(same, values[:-1], values[1:]))
    after = np.append(np.where(same, values[1:], values[:-1]), values[-1:])
    return values / 2 + (before + after) / 4


def _groups(values: np.ndarray, count: int) -> Int[np.ndarray, " value"]:
    """Groups in rising order, by a few rounds of k-means from the quantiles."""
    centres = np.quantile(values, (np.arange(count) + 0.5) / count)
    centres += 1e-9 * values.std() * np.arange(count)
    for _ in range(5):
        group = np.searchsorted((centres[1:] + centres[:-1]) / 2, values)
        sizes = np.bincount(group, minlength=count)
        centres = np.where(
            sizes > 0, np.bincount(group, values, count) / np.maximum(sizes, 1), centres
        )
    return group


def _cost(guess: Histories, initial: np.ndarray) -> float:
    """The jumps needed, with a heavier price on each move or start that the model forbids."""
    price, members = 2.0 * guess.graph.size, guess.members
    between = members[:, None, :, None] & members[None, :, None, :]
    jumps = np.where(between, np.minimum(guess.graph.distance, price), price).min(axis=(2, 3))
    later = np.flatnonzero(~guess.first)
    misplaced = ~(members & initial).any(axis=1)[guess.code[guess.first]]
    return float(jumps[guess.code[later - 1], guess.code[later]].sum() + price * misplaced.sum())
