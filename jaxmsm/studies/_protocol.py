"""When subjects are seen, and for how long."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import InputError, finite_number, whole_number
from jaxmsm._serialisation import digest
from jaxmsm.data import MOST_ROWS, MOST_VISITS, label_text
from jaxmsm.models import VisitSchedule, as_items, as_list
from jaxmsm.studies._population import quantile_table

JITTER_LIMIT = 6.0  # standard deviations


class _HashableDict(dict[Any, float]):
    """A dict with a hash, so that a protocol can be the key of its information."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _by_state(given: Any, what: str, most: float = math.inf) -> Any:
    """One number from 0 to `most`, or a dict of them by state."""
    if isinstance(given, Mapping):
        if not given:
            raise InputError(f"{what} is an empty dict. Give one number, or one for each state.")
        named = ((label_text(k), _within(v, f"{what}[{k!r}]", most)) for k, v in given.items())
        return _HashableDict(named)
    return _within(given, what, most)


def _within(given: Any, what: str, most: float) -> Any:
    if not 0 <= finite_number(given, what) <= most:
        allowed = "be 0 or more" if most == math.inf else f"lie from 0 to {most:,g}"
        raise InputError(f"{what} must {allowed}, not {given}.")
    return given


def highest(given: Any) -> float:
    """The number itself, or the largest in a dict by state."""
    return float(max(given.values()) if isinstance(given, Mapping) else given)


@dataclass(frozen=True)
class PoissonVisits:
    """Visits at the random times of a Poisson process, for a `Protocol`.

    Args:
        mean: The mean number of visits over the whole study. With a dict by state, the rate of
            visits follows the true state, so they are informative. Each value is then the mean for
            a subject who stayed in that state throughout.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2", "2->1"]),
        ...     truth={"1->2": -1.0, "2->1": -1.0},
        ...     protocol=jm.Protocol(jm.PoissonVisits(4), end=2),
        ... )
        >>> round(study.simulate(1000).n_rows / 1000)  # entry, and 4 visits on average
        5
    """

    mean: Any

    def __post_init__(self) -> None:
        vars(self)["mean"] = _by_state(self.mean, "The mean number of visits")
        if highest(self.mean) == 0:
            raise InputError(f"The mean number of visits must be above 0, not {self.mean}.")
        if highest(self.mean) > MOST_VISITS:
            raise InputError(
                f"The mean number of visits is {highest(self.mean):,g}, and the limit is "
                f"{MOST_VISITS:,}. It is for one subject, over the whole study."
            )


@dataclass(frozen=True)
class VisitsByState:
    """Visits whose spacing depends on the state last recorded, for a `Protocol`.

    Each visit is planned at the one before, so the visits are not informative.

    Args:
        gaps: A dict of the time to the next visit, for each state that is not absorbing.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2", "2->1"]),
        ...     truth={"1->2": 0.0, "2->1": -1.0},
        ...     protocol=jm.Protocol(jm.VisitsByState({1: 2.0, 2: 0.5}), end=4),
        ... )
        >>> print(study.simulate(200).frame.query("subject == 1"))
           subject  time  state
        0        1   0.0      1
        1        1   2.0      2
        2        1   2.5      2
        3        1   3.0      2
        4        1   3.5      2
        5        1   4.0      2
    """

    gaps: Mapping[Any, float]

    def __post_init__(self) -> None:
        given = dict(as_items(self.gaps, "The argument of VisitsByState", "{1: 2.0, 2: 0.5}"))
        vars(self)["gaps"] = _by_state(given, "gaps")
        if min(self.gaps.values()) == 0:
            raise InputError(f"Each gap between visits must be above 0, not {given}.")


@dataclass(frozen=True)
class Protocol:
    """The plan of visits and follow-up in a `Study`.

    Subjects are followed from their entry, at which the state is known. Entry is not counted as a
    visit. `CaseControl` and `TransitionGLM` take only a count of visits, one `end` and one
    `dropout_rate`.

    Args:
        visits: A count of visits, evenly spaced with the last at `end`; a list of times; a
            `PoissonVisits`; or a `VisitsByState`.
        end: The length of follow-up, during which deaths are recorded. It is a number, or a
            distribution from which each subject's is drawn. By default it is the last of a list of
            times.
        dropout_rate: The rate at which subjects are lost, or a dict of rates by true state, in
            which any other state has 0.
        jitter: The standard deviation of each visit about its planned time.
        entry: The column of the population that has each subject's time of entry, such as their
            age. By default everyone enters at time 0. `visits` and `end` count from entry.
        attendance: The probability that a visit takes place, or a dict of those by true state, in
            which any other state has 1.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.Protocol(4, end=2, dropout_rate=0.1).times.tolist()
        [0.5, 1.0, 1.5, 2.0]
        >>> jm.Protocol([0.5, 1, 3]).end
        3.0
    """

    visits: Any
    _: KW_ONLY
    end: Any = None
    dropout_rate: Any = 0.0
    jitter: float = 0.0
    entry: str | None = None
    attendance: Any = 1.0

    def __post_init__(self) -> None:
        vars(self).update(
            dropout_rate=_by_state(self.dropout_rate, "dropout_rate"),
            attendance=_by_state(self.attendance, "attendance", 1.0),
            end=_HashableDict(self.end) if isinstance(self.end, Mapping) else self.end,
        )
        if isinstance(self.visits, Iterable) and not isinstance(self.visits, str | dict):
            self._list_times()
        elif not isinstance(self.visits, PoissonVisits | VisitsByState):
            whole_number(self.visits, "visits, unless times, PoissonVisits or VisitsByState,", 0)
            whole_number(self.visits, "visits", 0, MOST_VISITS)
        self._check_end()
        if finite_number(self.jitter, "jitter") < 0:
            raise InputError(f"jitter must be 0 or more, not {self.jitter}.")
        if self.jitter and isinstance(self.visits, PoissonVisits):
            raise InputError("Poisson visits are already random. Leave out jitter.")
        if self.attendance == 0:
            raise InputError("With attendance=0 nobody is ever seen. Give a probability above 0.")
        if not isinstance(self.entry, str | None):
            raise InputError(
                f'entry names a column of the population, as in entry="age", not {self.entry!r}.'
            )

    def _list_times(self) -> None:
        listed = as_list(iter(self.visits), "visits", "[1, 2]", MOST_VISITS)
        times = tuple(finite_number(time, "Each visit time") for time in listed)
        vars(self).update(visits=times, end=times[-1] if self.end is None and times else self.end)
        if (np.diff([0, *times]) <= 0).any():
            raise InputError(
                f"Visit times must increase from above 0, not {list(times)}. Time 0 is no visit."
            )

    def _check_end(self) -> None:
        if self.ends is None and (self.end is None or finite_number(self.end, "end") <= 0):
            raise InputError(
                "The protocol needs the length of the study above 0, as in end=5, not "
                f"{self.end!r}."
            )
        if self.ends is not None and self.ends.min() <= 0:
            raise InputError(
                f"The distribution of end reaches {self.ends.min():.3g}. Give one that is above 0, "
                "such as scipy.stats.uniform(2, 3), which runs from 2 to 5."
            )
        if self.ends is None and isinstance(self.visits, tuple) and self.visits[-1:] > (self.end,):
            raise InputError(f"The last visit, at {self.visits[-1]:g}, is after end={self.end:g}.")
        if usual_visits(self) > MOST_VISITS:
            raise InputError(
                f"With these gaps a subject can have {usual_visits(self):,} visits, and the limit "
                f"is {MOST_VISITS:,}. Give the gaps in the same unit as end."
            )

    @cached_property
    def ends(self) -> Float[np.ndarray, " quantile"] | None:
        """Evenly spread quantiles of `end` if that is a distribution, and otherwise None."""
        drawn = isinstance(self.end, Mapping) or any(hasattr(self.end, x) for x in ("ppf", "law"))
        return quantile_table("end", self.end) if drawn else None

    @property
    def times(self) -> Float[np.ndarray, " visit"] | None:
        """The planned visit times of a subject who is followed longest, or None if not planned."""
        if isinstance(self.visits, numbers.Integral):
            return np.linspace(0, latest_end(self), int(self.visits) + 1)[1:]
        return np.array(self.visits, dtype=float) if isinstance(self.visits, tuple) else None


def latest_end(protocol: Protocol) -> float:
    return float(protocol.end if protocol.ends is None else protocol.ends.max())


def horizon(protocol: Protocol) -> float:
    return latest_end(protocol) + JITTER_LIMIT * protocol.jitter


def usual_visits(protocol: Protocol) -> int:
    """About how many visits a subject has, in the state in which they are most frequent."""
    if isinstance(protocol.visits, VisitsByState):
        return math.ceil(min(latest_end(protocol) / min(protocol.visits.gaps.values()), 1e18))
    times = protocol.times
    return math.ceil(highest(protocol.visits.mean)) if times is None else len(times)


def longest_gap(protocol: Protocol) -> float:
    end, slip = latest_end(protocol), JITTER_LIMIT * protocol.jitter
    if isinstance(protocol.visits, PoissonVisits) or protocol.attendance != 1:
        return horizon(protocol)
    if protocol.times is None:
        return min(highest(protocol.visits.gaps) + slip, end)
    return float(np.diff([0, *protocol.times.clip(max=end), end]).max() + 2 * slip)


def needing_states(protocol: Protocol) -> list[str]:
    """The arguments in use that only a model with states in continuous time can follow."""
    visits = protocol.visits
    used = {
        "visits by state": isinstance(visits, VisitsByState)
        or isinstance(getattr(visits, "mean", None), Mapping),
        "dropout by state": isinstance(protocol.dropout_rate, Mapping),
        "attendance": protocol.attendance != 1,
        "entry": protocol.entry is not None,
    }
    return [name for name, wanted in used.items() if wanted]


def visit_schedule(protocol: Protocol) -> VisitSchedule | None:
    """The common schedule, or None if visits, ends or dropout differ between subjects."""
    times = protocol.times
    if times is None or protocol.jitter or protocol.ends is not None or needing_states(protocol):
        return None
    return VisitSchedule(times, float(protocol.end), float(protocol.dropout_rate))


def subject_count(n: Any, protocol: Protocol) -> int:
    """The size of a data set to simulate, refused if its rows would pass a panel's limit."""
    rows = 1 + usual_visits(protocol)
    if whole_number(n, "n", 1) * rows > MOST_ROWS:
        raise InputError(
            f"n={n:,} subjects would have about {int(n) * rows:,} rows, and the limit is "
            f"{MOST_ROWS:,}. Simulate fewer; power and sample_size take any n."
        )
    return int(n)


def require_steps(protocol: Protocol) -> None:
    table = visit_schedule(protocol)
    if table is None or not np.allclose(
        table.visits, np.linspace(0, table.end, len(table.visits) + 1)[1:]
    ):
        raise InputError(
            "This model moves one step from each visit to the next, so they must be evenly spaced "
            "up to the end. Give the protocol a number of visits, one end and one dropout_rate, "
            "and no jitter, entry or attendance."
        )


def protocol_fingerprint(protocol: Protocol) -> list[Any]:
    """The protocol as a checkpoint records it."""
    given, ends = protocol.visits, protocol.ends
    if isinstance(given, VisitsByState):
        visits = {"gaps": dict(given.gaps)}
    else:
        visits = given.mean if protocol.times is None else protocol.times.tolist()
    end = protocol.end if ends is None else digest(ends.astype(np.float32))
    more = [protocol.entry, protocol.attendance]
    return [visits, end, protocol.dropout_rate, protocol.jitter, *more * (more != [None, 1])]
