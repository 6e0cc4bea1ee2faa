"""Where the boxes, arrows and captions of a state diagram go, so that none covers another.

Points are complex numbers, in inches. So is the size of a rectangle: its width plus i times its
height.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

_ALONG = np.linspace(0, 1, 41)
_SPACE = 1.15 + 1.15j  # between the boxes of two neighbours
_GAP = 0.05  # between things that must not touch
_APART = 0.07  # of an arrow that has an opposite, from the line between the two boxes
_SHARP = 0.45  # the sine of an angle between two lines at which their arrowheads could touch
_ROUNDS = 30

Points = Complex[np.ndarray, " point"]
Pairs = Int[np.ndarray, "arrow 2"]


class DiagramLayout(NamedTuple):
    """The centres of the boxes, the two ends of each arrow, and the centres of their captions."""

    places: Points
    starts: Points
    ends: Points
    captions: Points


def _outside(offset: np.ndarray, size: complex | np.ndarray) -> Float[np.ndarray, "..."]:
    """How far a point at this offset from the centre of a rectangle is outside it."""
    return np.maximum(abs(offset.real) - size.real / 2, abs(offset.imag) - size.imag / 2)


def _points_on(start: Points, end: Points) -> Complex[np.ndarray, "arrow along"]:
    return start[:, None] + (end - start)[:, None] * _ALONG


def _faults(places: Points, lines: Pairs, box: complex) -> tuple[int, int, int, float]:
    """The boxes that anything meets, the crossings, the sharp angles, and the total length."""
    start, end = places[lines.T]
    met = _outside(_points_on(start, end)[..., None] - places, box).min(axis=1) < 3 * _APART
    met[np.arange(len(lines))[:, None], lines] = False
    room = box + _SPACE - _GAP * (1 + 1j)
    crowded = (_outside(places[:, None] - places, 2 * room) < 0).sum() - len(places)
    side = [((tip - start[:, None]) * (end - start).conj()[:, None]).imag for tip in (start, end)]
    straddled = side[0] * side[1] < -1e-9
    heading = (end - start) / (abs(end - start) + 1e-9)
    joined = (lines[:, None, :, None] == lines[:, None]).any(axis=(2, 3))
    near = abs((start + end)[:, None] - (start + end)) < abs(end - start)[:, None]
    sharp = joined & near & (abs((heading[:, None] * heading.conj()).imag) < _SHARP)
    return met.sum() + crowded, (straddled & straddled.T).sum(), sharp.sum(), abs(end - start).sum()


def _places_of(count: int, pairs: Pairs, box: complex) -> Points:
    """The states that can be left go in a row, with the others below.

    One box at a time is then moved on a grid, for as long as that leaves fewer faults. If a line
    still meets a box, the states go on an ellipse.
    """
    lines, step = np.unique(np.sort(pairs), axis=0), box + _SPACE
    left, places = np.isin(np.arange(count), pairs[:, 0]), np.zeros(count, complex)
    for row, members in enumerate([left, ~left]):
        across = np.arange(members.sum()) - (members.sum() - 1) / 2
        places[members] = across * step.real - 1j * row * step.imag
    columns = np.arange(-count, count + 1) / 2 * step.real
    grid = (columns[:, None] + 1j * step.imag * np.array([0, 1, -1, -2])).ravel()
    faults = _faults(places, lines, box)
    for _ in range(_ROUNDS if count <= 12 else 0):
        if not any(faults[:3]):
            break
        moves = (np.where(one, to, places) for one, to in product(np.eye(count, dtype=bool), grid))
        best = min(moves, key=lambda moved: _faults(moved, lines, box))
        if (found := _faults(best, lines, box))[:3] >= faults[:3]:
            break
        places, faults = best, found
    return _on_ellipse(count, lines, box) if faults[0] else places


def _on_ellipse(count: int, lines: Pairs, box: complex) -> Points:
    circle, step = np.exp(1j * np.pi * (1 - 2 * np.arange(count) / count)), box + _SPACE
    places = circle.real * step.real + 1j * circle.imag * step.imag
    while _faults(places, lines, box)[0]:
        places = 1.1 * places
    return places


def _arrows_between(places: Points, pairs: Pairs, box: complex) -> tuple[Points, Points]:
    """Their starts and ends, clear of the boxes and of each other. Opposites run side by side."""
    start, end = places[pairs.T]
    opposed = (pairs[:, None] == pairs[:, ::-1]).all(axis=2).any(axis=1)
    aside = 1j * _APART * opposed * (end - start) / abs(end - start)
    points = (start + aside)[:, None] + (end - start)[:, None] * np.linspace(0, 1, 501)
    free = np.minimum(*(_outside(points - tip[:, None], box) for tip in (start, end))) > _GAP
    arrow, offset = np.arange(len(pairs)), (points[..., None] - start - aside) / (end - start)
    distance = abs(offset - offset.real.clip(0, 1)) * abs(end - start)
    distance[arrow, :, arrow] = np.inf
    clear = free & (distance.min(axis=2) > 1.5 * _APART)
    free = np.where(clear.mean(axis=1, keepdims=True) > 0.2, clear, free)
    return points[arrow, free.argmax(axis=1)], points[arrow, -1 - free[:, ::-1].argmax(axis=1)]


def _captions_beside(
    start: Points, end: Points, sizes: Sequence[complex], places: Points, box: complex
) -> tuple[Points, float]:
    """Each caption's centre, near its arrow's middle, and the least room that any has around it."""
    shares, side = np.repeat(np.linspace(0.1, 0.9, 33), 2), np.tile([1j, -1j], 33)
    points, centres, taken = _points_on(start, end), list(places), [box] * len(places)
    least = np.inf
    for arrow, size in enumerate(sizes):
        along = end[arrow] - start[arrow]
        normal = side * along / abs(along)
        reach = (abs(normal.real) * size.real + abs(normal.imag) * size.imag) / 2 + _GAP
        options = (start[arrow] + shares * along + reach * normal)[:, None]
        others = _outside(np.delete(points, arrow, axis=0).ravel() - options, size)
        boxes = _outside(np.array(centres) - options, np.array(taken) + size)
        clear = np.hstack([others, boxes]).min(axis=1).clip(max=4 * _GAP)
        best = np.argmax(clear - _GAP * abs(shares - 0.5))
        centres.append(options[best, 0])
        taken.append(size)
        least = min(least, clear[best] if size.real else np.inf)
    return np.array(centres[len(places) :]), least


def arranged(count: int, pairs: Pairs, box: complex, sizes: Sequence[complex]) -> DiagramLayout:
    """The boxes move apart, up to a limit, until captions of these sizes have room."""
    nearest = _places_of(count, pairs, box)
    for spread in np.geomspace(1, 2.5, 6):
        places = spread * nearest
        starts, ends = _arrows_between(places, pairs, box)
        captions, room = _captions_beside(starts, ends, sizes, places, box)
        if room >= 3 * _GAP:
            break
    return DiagramLayout(places, starts, ends, captions)
