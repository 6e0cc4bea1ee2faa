"""Quantities derived from a fit: their values, slopes and draws, and arithmetic on them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError, listing
from jaxmsm.batch import compiled, map_batched, run_blocks, tuning
from jaxmsm.data import label_text
from jaxmsm.models import Estimand

Axes = dict[str, tuple[Any, ...]]

_DIRECTIONS = 4  # of the position in one call, on a CPU
_POSITIONS = 50
_OF_STATES = ("state", "from", "to", "true", "recorded")  # the axes whose labels are states
_BY_ENTRY = ("value", "low", "high", "total")
_SLOPES: dict[Any, Callable[[Any, Any], tuple[Any, Any]]] = {
    operator.add: lambda a, b: (1.0, 1.0),
    operator.sub: lambda a, b: (1.0, -1.0),
    operator.mul: lambda a, b: (b, a),
    operator.truediv: lambda a, b: (1 / b, -a / b**2),
}


def _jvps(function: Any, position: Array, directions: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda direction: jax.jvp(function, (position,), (direction,)))(directions)


_tangents = compiled()(_jvps)


@compiled()
def _tangents_at_each(function: Any, positions: Array, directions: Array) -> tuple[Array, Array]:
    one = partial(_jvps, function, directions=directions)
    return map_batched(one, positions, min(tuning().batch_size, len(positions)))


@compiled()
def _values(function: Any, positions: Array) -> Array:
    return lax.map(function, positions)


def _resized(vectors: np.ndarray, length: int) -> np.ndarray:
    """Cut short, or padded with zeros, along the last axis."""
    found = np.zeros((*vectors.shape[:-1], length))
    found[..., : vectors.shape[-1]] = vectors[..., :length]
    return found


class Expansions(NamedTuple):
    """An array's values at many positions, and its slopes in their first few entries."""

    value: Float[np.ndarray, "draw ..."]
    slopes: Float[np.ndarray, "draw *entry direction"]


def _evaluated(estimand: Estimand, room: int, positions: np.ndarray, count: int) -> Expansions:
    size = _POSITIONS if estimand.has_slopes else 1

    def by_position(program: Any, *more: Any) -> Any:
        def work(jobs: range) -> Any:
            at = _resized(positions[np.resize(jobs, size)], room)
            return program(estimand.function, at, *more)

        return run_blocks(work, len(positions), size)

    def picked(arrays: np.ndarray) -> np.ndarray:
        return np.stack([one[estimand.pick] for one in arrays])

    if not count:
        value = picked(by_position(_values))
        return Expansions(value, np.zeros((*value.shape, 0)))
    blocks = (np.eye(_DIRECTIONS, room, low) for low in range(0, count, _DIRECTIONS))
    values, slopes = zip(*(by_position(_tangents_at_each, own) for own in blocks), strict=True)
    by_direction = np.concatenate(slopes, axis=1).swapaxes(0, 1)[:count]
    return Expansions(picked(values[0][:, 0]), np.stack([*map(picked, by_direction)], axis=-1))


@dataclass(frozen=True, eq=False)
class Derived:
    """An array with its slopes in the position, and then in any deviates that follow it.

    Attributes:
        value: Infinite or NaN where the model says so, whatever a draw gives.
        drawn: Gives its values at many positions, with so many of its slopes at each.
        low, high: The least and the most that each entry can be.
        total: For an entry that is a part of a total, the value of that; else NaN.
    """

    value: Float[np.ndarray, "*entry"]
    slopes: Float[np.ndarray, "*entry direction"]
    drawn: Callable[[Float[np.ndarray, "draw direction"], int], Expansions]
    low: Float[np.ndarray, "*entry"]
    high: Float[np.ndarray, "*entry"]
    total: Float[np.ndarray, "*entry"]
    axes: Axes

    @classmethod
    def of(cls, estimand: Estimand, position: np.ndarray) -> "Derived":
        """A few directions go in each call, so that models of any size share its program."""
        count, room = len(position) + estimand.deviates, estimand.room or len(position)
        block, at = _DIRECTIONS * tuning().breadth, _resized(np.asarray(position), room)

        def work(jobs: range) -> Any:
            return _tangents(estimand.function, at, np.eye(block, room, jobs.start))

        drawn = partial(_evaluated, estimand, room)
        if estimand.has_slopes:
            values, slopes = run_blocks(work, max(count, 1), block)
            value = values[0][estimand.pick]
            slopes = np.stack([one[estimand.pick] for one in slopes], axis=-1)[..., :count]
        else:
            value = drawn(at[None], 0).value[0]
            slopes = np.zeros((*value.shape, count))
        value = np.where(estimand.infinite, np.inf, value)
        total = value[..., -1:] if estimand.has_total else np.nan
        low, high, total = (np.broadcast_to(x, value.shape) for x in (*estimand.bounds, total))
        return cls(value, slopes, drawn, low, high, total, estimand.axes)

    @classmethod
    def constant(cls, number: float) -> "Derived":
        value = np.array(float(number))
        drawn = partial(_repeated, value)
        return cls(value, np.zeros(0), drawn, value, value, np.array(np.nan), {})

    @classmethod
    def stacked(cls, parts: Sequence["Derived"], outer: Axes) -> "Derived":
        """One array, with a part for each entry of the `outer` axes, which go before their own."""
        inner, count = parts[0].axes, max(part.slopes.shape[-1] for part in parts)
        shape = (*map(len, outer.values()), *parts[0].value.shape)
        value, low, high, total = (
            np.reshape([getattr(part, field) for part in parts], shape) for field in _BY_ENTRY
        )
        slopes = np.reshape([_resized(part.slopes, count) for part in parts], (*shape, count))
        drawn = partial(_stacked, [part.drawn for part in parts], shape)
        axes = {f"by_{name}" if name in inner else name: own for name, own in outer.items()}
        return cls(value, slopes, drawn, low, high, total, axes | inner)

    def rearranged(self, places: np.ndarray, axes: Axes) -> "Derived":
        """With the entries at these places of the flattened array."""
        flat = {x: np.asarray(getattr(self, x).ravel()[places]) for x in _BY_ENTRY}
        slopes = self.slopes.reshape(self.value.size, self.slopes.shape[-1])[places]
        drawn = partial(_taken, self.drawn, places)
        return replace(self, **flat, slopes=slopes, drawn=drawn, axes=axes)

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.value.size).reshape(self.value.shape)

    def places_of(self, key: Any) -> tuple[np.ndarray, Axes]:
        """Each part of `key` goes to the next axis that has its labels. A list keeps the axis."""
        places, axes, names = self._places, dict(self.axes), iter(self.axes)
        parts = key if isinstance(key, tuple) else (key,)
        self._require_unambiguous(parts)
        for part in parts:
            if isinstance(part, slice) and part == slice(None) and next(names, None):
                continue
            several = isinstance(part, list | np.ndarray)
            for name in names:
                found = [_place(label, axes[name]) for label in (part if several else [part])]
                if found and -1 not in found:
                    break
            else:
                known = "; ".join(f"{k}: {listing(v)}" for k, v in self.axes.items()) or "none"
                raise InputError(
                    f"The estimate has no label {part!r} there. Give labels in the order of its "
                    f"axes, which are {known}. For positions, index its value."
                )
            places = places.take(found if several else found[0], [*axes].index(name))
            axes[name] = tuple(axes[name][index] for index in found)
            if not several:
                del axes[name]
        return places, axes

    def _require_unambiguous(self, parts: tuple[Any, ...]) -> None:
        """A lone label could be a time, a state or the value of a covariate."""
        given = [x for x in np.ravel(np.array(parts, object)) if isinstance(x, Real | str)]
        if len(parts) > 1 or not given:
            return
        keys: dict[str, str] = {}  # how to pick on each kind of axis that has these labels
        for index, (name, labels) in enumerate(self.axes.items()):
            if all(_place(x, labels) >= 0 for x in given):
                kind = "state" if name in _OF_STATES else name
                keys.setdefault(kind, ":, " * index + repr(parts[0]) + ", :" * (index == 0))
        if len(keys) > 1 and keys.keys() & {"time", "state"}:
            (first, early), (second, late), *_ = keys.items()
            raise InputError(
                f"{parts[0]!r} is both a {first} and a {second} here. For the {first} write "
                f"[{early}], and for the {second} [{late}]."
            )

    def _broadcast(self, axes: Axes) -> "Derived":
        """To these axes, by name. One of its own that they lack has a single entry."""
        own = [name for name in self.axes if name in axes]
        places = self._places.reshape([len(self.axes[name]) for name in own])
        places = places.transpose([own.index(name) for name in axes if name in own])
        places = places.reshape([len(self.axes[name]) if name in own else 1 for name in axes])
        return self.rearranged(np.broadcast_to(places, [*map(len, axes.values())]), axes)

    def combined(self, operation: Any, other: "Derived") -> "Derived":
        """By one of the four arithmetic operators. It is missing where either side is infinite."""
        axes = _joined(self.axes, other.axes)
        a, b = self._broadcast(axes), other._broadcast(axes)
        count = max(a.slopes.shape[-1], b.slopes.shape[-1])
        with np.errstate(all="ignore"):
            finite = np.isfinite(a.value) & np.isfinite(b.value)
            value = np.where(finite, operation(a.value, b.value), np.nan)
            sides = (Expansions(x.value, _resized(x.slopes, count)) for x in (a, b))
            slopes = _applied(operation, *sides).slopes
            low, high = _range(operation, a, b)
        total = np.full(value.shape, np.nan)
        if operation is operator.truediv:
            high = np.where((a.total == b.value) & (a.value <= b.value), 1.0, high)
        elif operation is operator.add:
            total = np.where(a.total == b.total, a.total, np.nan)
        drawn = partial(_operated, operation, a.drawn, b.drawn)
        return Derived(value, slopes, drawn, low, high, total, axes)


def _repeated(value: np.ndarray, positions: np.ndarray, count: int) -> Expansions:
    return Expansions(np.full(len(positions), value), np.zeros((len(positions), count)))


def _stacked(parts: list[Any], shape: tuple, positions: np.ndarray, count: int) -> Expansions:
    values, slopes = zip(*(drawn(positions, count) for drawn in parts), strict=True)
    value = np.stack(values, axis=1).reshape(len(positions), *shape)
    return Expansions(value, np.stack(slopes, axis=1).reshape(*value.shape, count))


def _taken(drawn: Any, places: np.ndarray, positions: np.ndarray, count: int) -> Expansions:
    value, slopes = drawn(positions, count)
    value = value.reshape(len(positions), -1)
    return Expansions(value[:, places], slopes.reshape(*value.shape, count)[:, places])


def _operated(operation: Any, first: Any, second: Any, *where: Any) -> Expansions:
    return _applied(operation, first(*where), second(*where))


def _applied(operation: Any, a: Expansions, b: Expansions) -> Expansions:
    by_a, by_b = (np.expand_dims(x, -1) for x in _SLOPES[operation](a.value, b.value))
    return Expansions(operation(a.value, b.value), by_a * a.slopes + by_b * b.slopes)


def _place(label: Any, labels: tuple[Any, ...]) -> int:
    """Text never names a time, and a number names a state as it does elsewhere."""
    wanted = label_text(label) if isinstance(labels[0], str) else label
    return labels.index(wanted) if not np.ndim(wanted) and wanted in labels else -1


def _joined(first: Axes, second: Axes) -> Axes:
    """An axis with one entry gives way to another of its name, and goes if that has one too."""
    axes = first | second if len(first) >= len(second) else second | first
    for name in first.keys() & second.keys():
        shorter, longer = sorted((first[name], second[name]), key=len)
        if len(shorter) > 1 and shorter != longer:
            raise InputError(
                f"The estimates have other values of {name}: {listing(shorter)} against "
                f"{listing(longer)}. Pick the same from each, or a single one."
            )
        axes[name] = longer
        if len(longer) == 1 and shorter != longer:
            del axes[name]
    return axes


def _range(operation: Any, a: Derived, b: Derived) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that the result can be."""
    low, high = b.low, b.high
    if operation is operator.truediv:
        spans: Bool[np.ndarray, "*entry"] = (low < 0) & (high > 0)
        low = np.where(spans, -np.inf, 1 / np.where(b.high == 0, -0.0, b.high))
        high, operation = np.where(spans, np.inf, 1 / (b.low + 0.0)), operator.mul
    corners = np.array([operation(x, y) for x in (a.low, a.high) for y in (low, high)])
    if operation is operator.mul:  # 0 times an infinite bound
        corners = np.where(np.isnan(corners), 0.0, corners)
    return np.fmin.reduce(corners), np.fmax.reduce(corners)
