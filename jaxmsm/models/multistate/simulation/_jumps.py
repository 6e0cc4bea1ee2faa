"""Paths drawn jump by jump, and what can be recorded along them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import ColumnRange, Graph, barrier, choose, exponential, largest, split
from jaxmsm.models.multistate.simulation._slots import looked_up


class Stay(NamedTuple):
    """A stretch of time in one state. If the subject `moved` at its end, it was along this edge."""

    state: Int[Array, " subject"]
    start: Float[Array, " subject"]
    end: Float[Array, " subject"]
    moved: Bool[Array, " subject"]
    edge: Int[Array, " subject"]


class Dropout(NamedTuple):
    """The `time` at which each subject is lost, once their cumulative hazard is used up."""

    rates: Float[Array, " state"]
    hazard_left: Float[Array, " subject"]
    time: Float[Array, " subject"]

    def after(self, stay: Stay) -> "Dropout":
        rate = self.rates[stay.state]
        left = self.hazard_left - rate * (stay.end - stay.start)
        lost = (left < 0) & (self.hazard_left >= 0)
        time = jnp.where(lost, stay.start + self.hazard_left / rate, self.time)
        return Dropout(self.rates, left, time)


class Jumps(NamedTuple):
    """The time and the edge of each subject's first jumps. `count` goes on past the room."""

    time: Float[Array, "jump subject"]
    edge: Int[Array, "jump subject"]
    count: Int[Array, " subject"]  # type: ignore[assignment]

    @classmethod
    def empty(cls, room: int, subjects: int) -> "Jumps":
        shape = (room, subjects)
        return cls(jnp.zeros(shape), jnp.zeros(shape, int), jnp.zeros(subjects, int))

    def after(self, stay: Stay) -> "Jumps":
        here = stay.moved[None] & (np.arange(len(self.time))[:, None] == self.count[None])
        return Jumps(
            jnp.where(here, stay.end[None], self.time),
            jnp.where(here, stay.edge[None], self.edge),
            self.count + stay.moved,
        )


class Paths(NamedTuple):
    """Where each subject is, since when, and where they were at each visit so far.

    Each of the `records` has a method `after`, which gives it updated by a `Stay`.
    """

    state: Int[Array, " subject"]
    entered: Float[Array, " subject"]
    at_visits: Int[Array, "visit subject"]
    records: dict[str, Any]

    @classmethod
    def begun(cls, state: Array, visits: Array, **records: Any) -> "Paths":
        return cls(state, jnp.zeros(state.shape), jnp.broadcast_to(state, visits.shape), records)


def jump_until(
    graph: Graph,
    key: Array,
    rates: Float[Array, "edge subject"],
    paths: Paths,
    span: tuple[Array, Array],
    visits: Float[Array, "visit subject"],
    part: ColumnRange | None = None,
    shapes: Float[Any, " edge"] | None = None,
) -> Paths:
    """Carry the paths on over a span of time in which the rates are constant.

    With `shapes`, an edge's cumulative hazard after a time u in its state is rate * u ** shape.
    """

    def jump(state: tuple) -> tuple:
        paths, then, moving, key = state
        key, wait_key, edge_key = split(key, 3)
        own = jnp.where(graph.sources[:, None] == paths.state[None], rates, 0.0)
        if shapes is None:
            wait = exponential(wait_key, then.shape, part, moving) / own.sum(axis=0)
            now, edge = barrier(then + wait), choose(edge_key, own, part)
        else:
            hazards = exponential(wait_key, own.shape, part, own > 0)
            now, edge = _first_weibull(hazards, own, shapes, paths.entered, then)
        moved = moving & (now < span[1])
        target = looked_up(graph.targets, edge).astype(paths.state.dtype)
        target, moved = barrier((jnp.where(moved, target, paths.state), moved))
        later = moved[None] & (visits >= now[None])
        ends = (jnp.where(moving, x, 0.0) for x in (then, jnp.where(moved, now, span[1])))
        stay = Stay(paths.state, *ends, moved, edge)  # type: ignore[call-arg]
        paths = Paths(
            target,
            jnp.where(moved, now, paths.entered),
            jnp.where(later, target[None], paths.at_visits),
            {name: record.after(stay) for name, record in paths.records.items()},
        )
        if not paths.records:  # which are also told of a stay in an absorbing state
            moved &= ~looked_up(graph.absorbing, target)
        return paths, now, moved, key

    start = (paths, span[0], span[1] > span[0], key)
    return lax.while_loop(lambda state: largest(state[2].any()), jump, start)[0]


def _first_weibull(
    hazards: Float[Array, "edge subject"], rates: Array, shapes: Any, entered: Array, now: Array
) -> tuple[Float[Array, " subject"], Int[Array, " subject"]]:
    """The time and the edge at which a cumulative hazard first grows by so much from `now`."""
    so_far, shapes = jnp.log(jnp.maximum(now - entered, 0.0))[None], shapes[:, None]
    logs = jnp.log(jnp.exp(shapes * so_far) + hazards / rates) / shapes
    logs = barrier(jnp.where(rates > 0, logs, jnp.inf))
    return barrier(jnp.maximum(entered + jnp.exp(logs.min(axis=0)), now)), logs.argmin(axis=0)


def of_class(values: Array, group: Int[Array, " row"]) -> Array:
    """Each row's own among values whose first axis is the class."""
    own = lax.expand_dims(group, range(values.ndim - 2))
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(own == index, values[index], chosen)
    return chosen
