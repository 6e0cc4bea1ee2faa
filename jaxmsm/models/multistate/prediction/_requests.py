"""Each prediction that a user can request, as a functional with its axes and its range."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from jaxmsm._errors import InputError, finite_number, listing
from jaxmsm.data import MOST_TIMES
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.prediction import _functionals as q


class PredictionSpec(NamedTuple):
    """A functional over the time from `start` to the last of `times`, which may be infinite.

    Attributes:
        origin: A line for each starting distribution.
        pick: The index of what is reported, in what the functional gives.
        infinite: The entries that are so, whatever the functional gives.
        instant: Whether it is about the rates at each of the times, and so about one class.
        living: For a life expectancy, the states that count. The last of its times is the end.
        from_entry: Whether it starts from the prevalence, in place of `origin`.
    """

    functional: Partial
    start: float
    times: Float[np.ndarray, " time"]
    origin: Float[np.ndarray, "start state"]
    axes: dict[str, tuple[Any, ...]]
    bounds: tuple[Any, Any]
    pick: Any = ()
    infinite: Any = False
    instant: bool = False
    living: Bool[np.ndarray, " state"] | None = None
    from_entry: bool = False

    def until(self, time: float) -> "PredictionSpec":
        """A life expectancy for all time, cut off where nobody is left."""
        members, horizon = self.functional.args
        functional = Partial(q.remaining_life, members, horizon._replace(passing=None))
        return self._replace(functional=functional, times=np.append(self.times[:-1], time))


def _end(time: Any, start: Any, endless: bool = False) -> tuple[float, np.ndarray]:
    """The start and the later times, which may be infinite if the prediction can be `endless`."""
    start = finite_number(start, "start")
    listed = as_list(time, "time", "[1, 5]", MOST_TIMES)
    times = np.array([t if endless and t == math.inf else finite_number(t, "time") for t in listed])
    if not len(times):
        raise InputError("Give one or more times.")
    if times.min() < start:
        raise InputError(
            f"time={times.min():g} is before start={start:g}. It is the end time, not a duration."
        )
    return start, times


def _one_end(time: Any, start: Any, endless: bool = True) -> tuple[float, np.ndarray]:
    start, times = _end(time, start, endless)
    if len(times) > 1:
        raise InputError(f"time must be one number, not {time!r}. For several, see occupancy.")
    return start, np.append(start, times)


def _instants(time: Any) -> Float[np.ndarray, " time"]:
    return _end(time, -sys.float_info.max)[1]


@dataclass(frozen=True)
class PredictionRequests:
    """For the classes whose edges `is_open` gives. A state with phases is entered in its first."""

    space: TransitionStructure
    is_open: Bool[np.ndarray, "class edge"]

    @property
    def _members(self) -> Float[np.ndarray, "state reported"]:
        return np.eye(len(self.space.states))[self.space.latent.parent]

    @property
    def entries(self) -> Float[np.ndarray, "reported state"]:
        return self._members.T * (self.space.latent.phase == 0)

    def _origin(self, state: Any) -> Float[np.ndarray, "1 state"]:
        return self.space.initial_probabilities(state, "state")[None] @ self.entries

    def _reach(self, is_open: Any = True) -> Bool[np.ndarray, "class state state"]:
        return np.stack([self.space.latent.graph.only(own & is_open).reach for own in self.is_open])

    def _closed(self, is_open: Any = True) -> Bool[np.ndarray, "class state"]:
        """The states that are always returned to."""
        reach = self._reach(is_open)
        return ~(reach & ~reach.swapaxes(1, 2)).any(axis=2)

    def _horizon(self, times: np.ndarray, discount: Any = 0.0, shut: Any = False) -> q.Horizon:
        """With no way out of the reported states that are `shut`."""
        if finite_number(discount, "discount") < 0:
            raise InputError(f"discount is a rate per unit of time, 0 or more, not {discount!r}.")
        latent = self.space.latent
        sources = latent.parent[latent.graph.sources]
        is_open = ~np.broadcast_to(shut, len(self.space.states))[sources]
        passing = ~self._closed(is_open) | (discount > 0) if times[-1] == math.inf else None
        return q.Horizon(is_open, np.float64(discount), passing)

    def _trapped(
        self, origin: np.ndarray, horizon: q.Horizon
    ) -> Bool[np.ndarray, "class start state"]:
        """Where the time spent is infinite."""
        endless = False if horizon.passing is None else ~horizon.passing[:, None]
        return ((origin > 0) @ self._reach(horizon.is_open)) & endless

    def _at(
        self, time: Any, functional: Partial, axes: dict, bounds: tuple, **more: Any
    ) -> PredictionSpec:
        """With an axis of time, if that is a list. `kept` picks from the other axes."""
        times, functional = _instants(time), Partial(q.at_instants, functional)
        axes = ({"time": tuple(times.tolist())} if np.ndim(time) else {}) | axes
        pick = (np.s_[: len(times)] if np.ndim(time) else 0, *more.pop("kept", ()))
        return PredictionSpec(
            functional, times.min(), times, self.entries, axes, bounds, pick, instant=True, **more
        )

    def rates(self, time: Any) -> PredictionSpec:
        states = self.space.latent.states
        own = np.eye(len(states), dtype=bool)
        bounds = (np.where(own, -np.inf, 0.0), np.where(own, 0.0, np.inf))
        return self._at(time, Partial(q.rate_matrix), {"from": states, "to": states}, bounds)

    def rate_ratio(self, transitions: Sequence[Any], time: Any) -> PredictionSpec:
        edges = np.concatenate([self.space.find_edges(name, "rate_ratio") for name in transitions])
        if len(edges) > 2 or not self.is_open[:, edges].any(axis=0).all():
            raise InputError(
                f"{transitions[0]} and {transitions[1]} must each have one rate. Name the phase, "
                'as in "1.2->2", and a class in which both are open.'
            )
        return self._at(time, Partial(q.rate_ratio, edges), {}, (0.0, np.inf))

    def stay(self, time: Any, length: bool) -> PredictionSpec:
        graph, members, states = self.space.latent.graph, self._members, self.space.states
        outer = (self.is_open & ~graph.is_inner) @ members[graph.sources] > 0
        functional = Partial(
            q.sojourn if length else q.next_state, members, self.entries, outer @ members.T > 0
        )
        if not length:
            return self._at(time, functional, {"from": states, "to": states}, (0.0, 1.0))
        kept = np.flatnonzero(~self.space.graph.absorbing)
        axes = {"state": tuple(states[index] for index in kept)}
        return self._at(
            time, functional, axes, (0.0, np.inf), kept=[kept], infinite=~outer[0, kept]
        )

    def transition_matrix(self, time: Any, start: Any) -> PredictionSpec:
        states = self.space.latent.states
        unit, axes = np.eye(len(states)), {"from": states, "to": states}
        functional = Partial(q.occupancy, unit)
        return PredictionSpec(functional, *_one_end(time, start, False), unit, axes, (0.0, 1.0), 1)

    def occupancy(self, times: Any, start: Any, state: Any) -> PredictionSpec:
        start, times = _end(times, start)
        functional = Partial(q.occupancy, self._members)
        axes = {"time": tuple(times.tolist()), "state": self.space.states}
        return PredictionSpec(
            functional, start, times, self._origin(state), axes, (0.0, 1.0), np.s_[: len(times), 0]
        )

    def _dead(self, dead: Any, what: str) -> Bool[np.ndarray, " reported"]:
        space = self.space
        named = [space.find(name, "dead") for name in as_list(dead, "dead", "[4]")]
        ends = space.graph.absorbing if dead is None else np.isin(range(len(space.states)), named)
        if not ends.any():
            raise InputError(
                f"{what} needs a state that is never left, or states named in dead=, and in this "
                "model nobody dies. See time_in_states for a finite time."
            )
        return ends

    def survival(self, times: Any, start: Any, state: Any, dead: Any) -> PredictionSpec:
        ends, every = self._dead(dead, "Survival"), self.occupancy(times, start, state)
        functional = Partial(q.occupancy, self._members @ ~ends[:, None])
        return every._replace(
            functional=functional, axes={"time": every.axes["time"]}, pick=(*every.pick, 0)
        )

    def _window(
        self, time: Any, start: Any, after: Any, discount: Any
    ) -> tuple[float, np.ndarray, q.Horizon]:
        """The start, the times between which to count, and their horizon."""
        start, times = _one_end(time, start)
        horizon = self._horizon(times, discount)
        if after is None:
            return start, times, horizon
        if not start <= finite_number(after, "after") <= times[1]:
            raise InputError(
                f"after={after:g} must lie between start={start:g} and time={times[1]:g}. It is "
                "the time from which to count, not a duration."
            )
        return start, np.append(after, times[1]), horizon

    def time_in_states(
        self, time: Any, start: Any, after: Any, state: Any, discount: Any
    ) -> PredictionSpec:
        start, times, horizon = self._window(time, start, after, discount)
        origin, span = self._origin(state), times[1] - times[0]
        most = -np.expm1(-discount * span) / discount if discount else span
        most *= np.exp(-discount * (times[0] - start))
        infinite = self._trapped(origin, horizon)[:, 0].any(axis=0) @ self._members > 0
        functional, axes = Partial(q.time_in, self._members, horizon), {"state": self.space.states}
        return PredictionSpec(functional, start, times, origin, axes, (0.0, most), 0, infinite)

    def expected_visits(
        self, time: Any, start: Any, after: Any, state: Any, discount: Any
    ) -> PredictionSpec:
        start, times, horizon = self._window(time, start, after, discount)
        origin, graph, members = self._origin(state), self.space.latent.graph, self._members
        again = self._trapped(origin, horizon)[:, 0, graph.sources] & self.is_open & ~graph.is_inner
        infinite = again.any(axis=0) @ members[graph.targets] > 0
        states = self.space.graph
        most = np.where((states.reach @ states.adjacent).diagonal(), np.inf, 1.0)
        functional, axes = Partial(q.entries, members, horizon), {"state": self.space.states}
        return PredictionSpec(functional, start, times, origin, axes, (0.0, most), 0, infinite)

    def life_expectancy(
        self, time: Any, until: Any, state: Any, dead: Any, discount: Any
    ) -> PredictionSpec:
        times, space, ends = _instants(time), self.space, self._dead(dead, "A life expectancy")
        until = math.inf if until in (None, math.inf) else finite_number(until, "until")
        if until < times.max():
            raise InputError(
                f"until={until:g} is before time={times.max():g}. It is the last time to count, "
                "not a duration."
            )
        labels = tuple(name for name, end in zip(space.states, ends, strict=True) if not end)
        if "total" in labels:
            raise InputError('A living state is named "total", as their sum is. Rename the state.')
        for name in np.array(space.states)[space.graph.absorbing & ~ends][:1]:
            raise InputError(
                f"State {name} is never left, so a life in it would have no end. Name it in dead=, "
                "or see time_in_states."
            )
        from_entry = isinstance(state, str) and state == "prevalence" and state not in space.states
        alive = self._members @ ~ends > 0
        origin = (alive / alive.sum())[None] if from_entry else self._origin(state)
        if origin[0, ~alive].any():
            raise InputError(f"state must be one that is alive: {listing(labels)}.")
        members = np.column_stack([self._members[:, ~ends], alive])
        horizon = self._horizon(np.array([until]), discount, ends)
        infinite = self._trapped(origin, horizon)[:, 0].any(axis=0) @ members > 0
        return PredictionSpec(
            Partial(q.remaining_life, members, horizon),
            times.min(),
            np.append(times, until),
            origin,
            {"time": tuple(times.tolist()), "state": (*labels, "total")},
            (0.0, np.inf),
            np.s_[: len(times)],
            infinite,
            living=alive,
            from_entry=from_entry,
        )

    def first_passage_time(self, to: Any, start: Any) -> PredictionSpec:
        named = [self.space.find(state, "to") for state in as_list(to, "to", "[3, 4]")]
        if not named:
            raise InputError("to must name one or more states.")
        start, times = _one_end(math.inf, start)
        shut = np.isin(np.arange(len(self.space.states)), named)
        horizon, before = self._horizon(times, shut=shut), self._members @ ~shut[:, None]
        infinite = self._trapped(self.entries, horizon).any(axis=0) @ before[:, 0] > 0
        functional, axes = Partial(q.time_in, before, horizon), {"from": self.space.states}
        return PredictionSpec(
            functional, start, times, self.entries, axes, (0.0, np.inf), np.s_[:, 0], infinite
        )

    def passage_probabilities(self, time: Any, start: Any) -> PredictionSpec:
        (start, times), states = _one_end(time, start), self.space.states
        each = [self._horizon(times, shut=shut) for shut in np.eye(len(states), dtype=bool)]
        horizons = jax.tree.map(lambda *parts: np.stack(parts), *each)
        functional = Partial(q.passage, self._members, horizons)
        return PredictionSpec(
            functional, start, times, self.entries, {"from": states, "to": states}, (0.0, 1.0)
        )

    def steady_state(self, start: Any, state: Any) -> PredictionSpec:
        start, times = _one_end(math.inf, start)
        together = self._reach() & self._closed()[:, :, None]
        functional = Partial(q.steady_state, self._members, self._horizon(times), together)
        axes = {"state": self.space.states}
        return PredictionSpec(functional, start, times, self._origin(state), axes, (0.0, 1.0), 0)
