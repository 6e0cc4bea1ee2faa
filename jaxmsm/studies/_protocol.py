"""When subjects are seen, and for how long."""

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import pdtrik

from jaxmsm._errors import InputError, finite_number, whole_number
from jaxmsm.data import MOST_ROWS, MOST_VISITS, padded
from jaxmsm.kernels import ColumnRange, exponential, largest, normal, split
from jaxmsm.models import VisitSchedule, as_list

_JITTER_LIMIT = 6.0  # standard deviations
_RARE = 1e-12  # the chance that a subject has more Poisson visits than there is room for


@dataclass(frozen=True)
class PoissonVisits:
    """Visits at the times of a Poisson process, `mean` of them on average over the whole study."""

    mean: float

    def __post_init__(self) -> None:
        if finite_number(self.mean, "The mean number of visits") <= 0:
            raise InputError(f"The mean number of visits must be above 0, not {self.mean}.")
        if self.mean > MOST_VISITS:
            raise InputError(
                f"The mean number of visits is {self.mean:,g}, and the limit is {MOST_VISITS:,}. "
                "It is for one subject, over the whole study."
            )


@dataclass(frozen=True)
class Protocol:
    """How a study follows its subjects from time 0, where the state is known.

    Args:
        visits: A count, evenly spaced with the last at `end`; a list of times; or `PoissonVisits`.
        end: When follow-up for deaths stops. By default, the last of a list of times.
        dropout_rate: Of an exponential time at which a subject is lost.
        jitter: The standard deviation of each visit about its planned time.
    """

    visits: Any
    _: KW_ONLY
    end: Any = None
    dropout_rate: float = 0.0
    jitter: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.visits, Iterable) and not isinstance(self.visits, str | dict):
            listed = as_list(iter(self.visits), "visits", "[1, 2]", MOST_VISITS)
            times = tuple(finite_number(time, "Each visit time") for time in listed)
            vars(self).update(
                visits=times, end=times[-1] if self.end is None and times else self.end
            )
            if (np.diff([0, *times]) <= 0).any():
                raise InputError(
                    f"Visit times must increase from above 0, not {list(times)}. Time 0 is no "
                    "visit."
                )
        elif not isinstance(self.visits, PoissonVisits):
            whole_number(self.visits, "visits, unless a list of times or PoissonVisits,", 0)
            whole_number(self.visits, "visits", 0, MOST_VISITS)
        if self.end is None or finite_number(self.end, "end") <= 0:
            raise InputError(
                "The protocol needs the length of the study above 0, as in end=5, not "
                f"{self.end!r}."
            )
        if isinstance(self.visits, tuple) and self.visits and self.visits[-1] > self.end:
            raise InputError(f"The last visit, at {self.visits[-1]:g}, is after end={self.end:g}.")
        for name in ("dropout_rate", "jitter"):
            if finite_number(getattr(self, name), name) < 0:
                raise InputError(f"{name} must be 0 or more, not {getattr(self, name)}.")
        if self.jitter and isinstance(self.visits, PoissonVisits):
            raise InputError("Poisson visits are already random. Leave out jitter.")

    @property
    def times(self) -> Float[np.ndarray, " visit"] | None:
        """The planned visit times; None for Poisson visits."""
        if isinstance(self.visits, numbers.Integral):
            return np.linspace(0, self.end, int(self.visits) + 1)[1:]
        return (
            None if isinstance(self.visits, PoissonVisits) else np.array(self.visits, dtype=float)
        )


def visit_schedule(protocol: Protocol) -> VisitSchedule | None:
    """None if visit times are random."""
    if protocol.times is None or protocol.jitter:
        return None
    return VisitSchedule(protocol.times, float(protocol.end), float(protocol.dropout_rate))


def subject_count(n: Any, protocol: Protocol) -> int:
    """The size of a data set to simulate, refused if its rows would pass a panel's limit."""
    rows = 1 + (math.ceil(protocol.visits.mean) if protocol.times is None else len(protocol.times))
    if whole_number(n, "n", 1) * rows > MOST_ROWS:
        raise InputError(
            f"n={n:,} subjects would have about {int(n) * rows:,} rows, and the limit is "
            f"{MOST_ROWS:,}. Simulate fewer; power and sample_size take any n."
        )
    return int(n)


def require_steps(protocol: Protocol) -> None:
    times = None if protocol.jitter else protocol.times
    if times is None or not np.allclose(times, np.linspace(0, protocol.end, len(times) + 1)[1:]):
        raise InputError(
            "This model moves one step from each visit to the next, so they must be evenly spaced "
            "up to the end. Give the protocol a number of visits, and no jitter."
        )


def horizon(protocol: Protocol) -> float:
    return float(protocol.end + _JITTER_LIMIT * protocol.jitter)


def longest_gap(protocol: Protocol) -> float:
    if protocol.times is None:
        return float(protocol.end)
    return float(
        np.diff([0, *protocol.times, protocol.end]).max() + 2 * _JITTER_LIMIT * protocol.jitter
    )


class VisitProcess(eqx.Module):
    """A protocol as arrays. For Poisson visits, `times` only gives their greatest number."""

    times: Float[Any, " visit"]
    end: Float[Any, ""]
    dropout_rate: Float[Any, ""]
    jitter: Float[Any, ""] | None
    mean: Float[Any, ""] | None

    @classmethod
    def of(cls, protocol: Protocol, multiple: int = 1) -> "VisitProcess":
        """With the visits padded to a `multiple`, so that more protocols share a program."""
        times, mean = protocol.times, None
        if times is None:
            mean = np.float64(protocol.visits.mean)
            times = np.zeros(int(pdtrik(1 - _RARE, mean)) + 1)
        jitter = np.float64(protocol.jitter) if protocol.jitter else None
        found = cls(
            times, np.float64(protocol.end), np.float64(protocol.dropout_rate), jitter, mean
        )
        return found.padded(max(-(-len(times) // multiple) * multiple, 1))

    def padded(self, visits: int) -> "VisitProcess":
        return replace(self, times=padded(np.asarray(self.times), visits, np.inf))

    @property
    def count(self) -> Int[Array, ""]:
        """Of the visits that are not padding."""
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

        if self.mean is not None:
            waits = drawn(exponential) * self.end / self.mean
            visits += lax.scan(lambda time, wait: (time + wait,) * 2, jnp.zeros(subjects), waits)[1]
        if self.jitter is not None:
            slips = jnp.clip(drawn(normal), -_JITTER_LIMIT, _JITTER_LIMIT)
            visits = jnp.abs(visits + self.jitter * slips)
            crossed = largest((visits[1:] < visits[:-1]).any())
            visits = lax.cond(crossed, lambda x: jnp.sort(x, axis=0), lambda x: x, visits)
            end = jnp.maximum(end, jnp.where(jnp.isfinite(visits), visits, 0.0).max(axis=0))
        dropout = exponential(dropout_key, (subjects,), part) / self.dropout_rate
        return visits, jnp.minimum(end, dropout)
