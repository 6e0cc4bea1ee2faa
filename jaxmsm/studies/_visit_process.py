"""A protocol as arrays, from which each subject's visits and exit are drawn."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtri, pdtrik

from jaxmsm._errors import InputError, choices, listing
from jaxmsm.data import padded
from jaxmsm.kernels import ColumnRange, exponential, largest, normal, split, uniform
from jaxmsm.models import ByState, StudyStates
from jaxmsm.studies._protocol import (
    JITTER_LIMIT,
    PoissonVisits,
    Protocol,
    VisitsByState,
    highest,
    latest_end,
)

_RARE = 1e-12  # the chance that a subject has more visits than there is room for


def _in_order(
    given: Any, states: StudyStates, what: str, default: float, needed: Any = False
) -> Float[np.ndarray, " state"]:
    """A number for each state. Those that are not `needed` may be left to the `default`."""
    if not isinstance(given, Mapping):
        return np.full(len(states.names), float(given))
    for name in given.keys() - set(states.names):
        raise InputError(f"{what} names {name!r}, which is no state. {choices(name, states.names)}")
    if lacking := np.array(states.names)[needed & ~np.isin(states.names, [*given])].tolist():
        raise InputError(f"{what} lacks the states {listing(lacking)}. Give each a value.")
    return np.array([given.get(name, default) for name in states.names], dtype=float)


def by_state(protocol: Protocol, states: StudyStates | None) -> ByState:
    """Poisson visits by state are drawn at the highest rate, and attended in proportion."""
    if states is None:
        return ByState()
    visits, dropout, gap = protocol.visits, None, None
    attendance = _in_order(protocol.attendance, states, "attendance", 1.0)
    thinned = isinstance(visits, PoissonVisits) and isinstance(visits.mean, Mapping)
    if thinned:
        means = _in_order(visits.mean, states, "PoissonVisits", 0.0, ~states.dead)
        attendance *= means / highest(visits.mean)
    if isinstance(protocol.dropout_rate, Mapping):
        dropout = _in_order(protocol.dropout_rate, states, "dropout_rate", 0.0)
    if isinstance(visits, VisitsByState):
        longest = highest(visits.gaps)
        gap = _in_order(visits.gaps, states, "VisitsByState", longest, ~states.absorbing)
    return ByState(attendance if thinned or protocol.attendance != 1 else None, dropout, gap)


def _most_gaps(gap: float, jitter: float, end: float) -> int:
    """The number of gaps whose sum, with their jitter, is all but sure to pass the end."""
    spread = -ndtri(_RARE) * jitter
    return math.ceil(((spread + math.sqrt(spread**2 + 4 * gap * end)) / (2 * gap)) ** 2)


class VisitProcess(eqx.Module):
    """Where visits are not planned from the start, `times` has a 0 for each that there may be.

    Attributes:
        end: The latest of the `ends`, if subjects draw theirs from such a table.
        mean: The number of Poisson visits up to `end`.
        stretched: Whether `times` are scaled to each subject's own end, rather than cut off there.
    """

    times: Float[Any, " visit"]
    end: Float[Any, ""]
    dropout_rate: Float[Any, ""]
    jitter: Float[Any, ""] | None
    mean: Float[Any, ""] | None
    ends: Float[Any, " quantile"] | None
    stretched: Bool[Any, ""]
    by_state: ByState

    @classmethod
    def of(
        cls, protocol: Protocol, states: StudyStates | None, multiple: int = 1
    ) -> "VisitProcess":
        """The visits are padded to a `multiple`, so that more protocols share a program."""
        visits, times, ends, mean = protocol.visits, protocol.times, protocol.ends, None
        end, own = latest_end(protocol), by_state(protocol, states)
        if isinstance(visits, VisitsByState):
            times = np.zeros(_most_gaps(min(visits.gaps.values()), protocol.jitter, end))
        elif times is None:
            mean = np.float64(highest(visits.mean) * (1 if ends is None else end / ends.mean()))
            times = np.zeros(int(pdtrik(1 - _RARE, mean)) + 1)
        found = cls(
            times,
            np.float64(end),
            np.float64(protocol.dropout_rate if own.dropout_rate is None else 0.0),
            np.float64(protocol.jitter) if protocol.jitter else None,
            mean,
            ends,
            np.bool_(isinstance(visits, numbers.Integral)),
            own,
        )
        return found.padded(max(-(-len(times) // multiple) * multiple, 1))

    def padded(self, visits: int) -> "VisitProcess":
        return replace(self, times=padded(np.asarray(self.times), visits, np.inf))

    def without_dropout(self) -> "VisitProcess":
        own = self.by_state._replace(dropout_rate=None)
        return replace(self, dropout_rate=np.float64(0), by_state=own)

    @property
    def count(self) -> Int[Array, ""]:
        """The number of visits that are not padding."""
        return jnp.isfinite(self.times).sum()

    def draw(
        self, key: Array, subjects: int, part: ColumnRange | None = None
    ) -> tuple[Float[Array, "visit subject"], Float[Array, " subject"]]:
        """Each subject's visit times, and the time at which their follow-up would stop."""
        visit_key, dropout_key = split(key, 2)
        shape = (len(self.times), subjects)
        visits, end = jnp.broadcast_to(self.times[:, None], shape), self.end

        def drawn(law: Callable[..., Array]) -> Array:
            if part is None:
                return law(visit_key, shape)

            def add(visit: Array, rows: Array) -> Array:
                row = law(visit_key, (subjects,), part.in_row(visit))
                return lax.dynamic_update_index_in_dim(rows, row, visit, 0)

            return lax.fori_loop(0, self.count, add, jnp.zeros(shape))

        if self.ends is not None:
            levels = uniform(split(key, 3)[2], (subjects,), part)
            end = self.ends[(levels * len(self.ends)).astype(int)]
            cut_off = jnp.where(visits <= end[None], visits, jnp.inf)
            shares = jnp.where(visits == self.end, 1.0, visits / self.end)
            visits = jnp.where(self.stretched, shares * end[None], cut_off)
        if self.mean is not None:
            waits = drawn(exponential) * self.end / self.mean
            visits += lax.scan(lambda time, wait: (time + wait,) * 2, jnp.zeros(subjects), waits)[1]
        if self.jitter is not None:
            visits += self.jitter * jnp.clip(drawn(normal), -JITTER_LIMIT, JITTER_LIMIT)
        if self.jitter is not None and self.by_state.gap is None:
            visits = jnp.abs(visits)
            crossed = largest((visits[1:] < visits[:-1]).any())
            visits = lax.cond(crossed, lambda x: jnp.sort(x, axis=0), lambda x: x, visits)
            end = jnp.maximum(end, jnp.where(jnp.isfinite(visits), visits, 0.0).max(axis=0))
        dropout = exponential(dropout_key, (subjects,), part) / self.dropout_rate
        return visits, jnp.minimum(end, dropout)
