"""The covariates that a prediction is for."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import InputError, choices, counted, finite_number
from jaxmsm.data import (
    advanced,
    as_numbers,
    as_pandas,
    distinct,
    find_label_text,
    finite_numbers,
    first_of_each,
    without_blanks,
)
from jaxmsm.models.base._arguments import slopes_of
from jaxmsm.models.base._capabilities import PredictionCovariates
from jaxmsm.models.multistate.likelihood._intensity import Intensity
from jaxmsm.models.multistate.prediction._clock import Clock


class Timing(NamedTuple):
    """Covariates are given as at `start`. `advancing` has the slopes that the fit used.

    A prediction that `follows` the time column lets it advance even if the fit held it. It may
    be about `several` times, of which `start` is the earliest.
    """

    start: float
    follows: bool
    clock: Clock | None
    advancing: Mapping[str, float]
    several: bool = False

    def set_by_time(
        self, used: Collection[str], given: Mapping[str, Any], in_tables: Collection[str]
    ) -> dict[str, float]:
        """The covariates whose values are fixed by the time, unless a table has its own.

        A lone time of 0 may be only the default, and sets a held column if the data reach to it.
        """
        clock, start = self.clock, self.start
        if clock is None:
            return {}
        values = {
            name: origin + self.advancing[name] * start
            for name, origin in clock.origins.items()
            if name not in in_tables
        }
        if clock.name in used and (start != 0 or clock.first <= 0 or self.several):
            values[clock.name] = start
        if clock.name in self.advancing and clock.name in given:
            value = finite_number(given[clock.name], f"The value of {clock.name}")
            if not np.isclose(value, start, 1e-9, 1e-12):
                raise InputError(
                    f"{clock.name} is the time, so it cannot be {value:g} at time {start:g}. Leave "
                    f"it out of at=, by= and versus=, and give start={value:g} (or time=, for "
                    "rates and life expectancies)."
                )
        return {name: value for name, value in values.items() if name not in given}


_TIMELESS = Timing(0.0, False, None, {})


class Covariates(NamedTuple):
    """Distinct `profiles` with their `shares`, and the values to show for them.

    Attributes:
        slopes: Those of the covariates that advance, whose values here are as at time 0.
        on_clock: The ones among those that the time alone fixes.
        path: Covariates that take other values from each of the times in its index.
    """

    profiles: pd.DataFrame
    shares: Float[np.ndarray, " profile"]
    slopes: dict[str, float]
    on_clock: tuple[str, ...]
    path: pd.DataFrame
    shown: dict[str, Any]

    @classmethod
    def of(
        cls,
        typical: Mapping[str, Any],
        scope: PredictionCovariates,
        used: Collection[str],
        timing: Timing = _TIMELESS,
    ) -> "Covariates":
        """A value comes from `at`, the time, the path, the population, or else it is typical."""
        given, slopes = dict(scope.at or {}), slopes_of(scope.advancing)
        _require_known(typical, used, given, slopes)
        for name, slope in timing.advancing.items() if isinstance(scope.advancing, Mapping) else ():
            if slopes.get(name, slope) != slope:
                raise InputError(
                    f"{name} advances in the model, with a slope of {slope:g}. Leave it out of "
                    "advancing= here."
                )
        tables = (_respelt(_table(x), used) for x in (scope.population, scope.path) if _is_table(x))
        timed = timing.set_by_time(used, given, {name for table in tables for name in table})
        slopes = {name: slope for name, slope in slopes.items() if slope} | dict(timing.advancing)
        if timing.follows and timing.clock is not None and timing.clock.name in timed:
            slopes.setdefault(timing.clock.name, 1.0)
        on_clock, given = tuple(name for name in timed if name in slopes), given | timed
        values = {name: given.get(name, typical[name]) for name in typical if name in used}
        path = _path(scope.path, timing, values.keys(), given.keys())
        frame = _population(scope.population, values.keys(), {*given, *path})
        weights = _weights(scope, len(frame))
        frame, weights = _complete(frame[weights > 0], "population"), weights[weights > 0]
        rows = f"those of {counted(len(frame), 'row')}"
        rows += "" if scope.weights is None else f" weighted by {scope.weights}"
        shown = values | dict.fromkeys(frame, rows) | dict.fromkeys(path, "as in the path")
        ids = distinct([np.zeros(len(frame)), *(column.to_numpy() for _, column in frame.items())])
        profiles = frame.take(first_of_each(ids)).reset_index(drop=True)
        common = {name: value for name, value in values.items() if name not in frame}
        profiles = profiles.assign(**{k: [v] * len(profiles) for k, v in common.items()})
        profiles = advanced(profiles, slopes, -timing.start)
        path = advanced(path, slopes, -path.index.to_numpy())
        shares = np.bincount(ids, weights) / weights.sum()
        return cls(profiles, shares, slopes, on_clock, path, shown)

    @property
    def changes(self) -> Float[np.ndarray, " change"]:
        return self.path.index.to_numpy(float)

    def advances_held(self, intensity: Intensity) -> list[str]:
        """The covariates of the rates that advance here, but did not in the fit."""
        return [k for k in self.slopes if k in intensity.typical and k not in intensity.advancing]

    def only(self, profiles: Int[np.ndarray, " chosen"]) -> "Covariates":
        return self._replace(profiles=self.profiles.take(profiles), shares=self.shares[profiles])

    def in_force(self, times: Float[np.ndarray, " time"]) -> pd.DataFrame:
        """Each profile with the path's values for each of these times."""
        frame = self.profiles.take(np.arange(len(self.shares)).repeat(len(times)))
        rows = np.searchsorted(self.changes, np.tile(times, len(self.shares)), side="right") - 1
        return frame.assign(**{k: x.to_numpy()[rows.clip(0)] for k, x in self.path.items()})

    def at_times(self, times: Float[np.ndarray, " time"]) -> pd.DataFrame:
        """Each profile as it is at each of these times."""
        return advanced(self.in_force(times), self.slopes, np.tile(times, len(self.shares)))


def _require_known(
    typical: Mapping[str, Any], used: Collection[str], given: Mapping[str, Any], slopes: Any
) -> None:
    for what, names in (("at", given), ("advancing", slopes)):
        for name in set(names) - set(typical):
            raise InputError(
                f"{what} names {name!r}, which is no covariate of the model. "
                f"{choices(name, typical)}"
            )
    for name, value in given.items():
        if np.ndim(value):
            raise InputError(
                f"at gives {name} several values. For a result at each, use by=. To average, use "
                "population=."
            )
    for name in slopes:
        if name not in used or not isinstance(typical[name], float):
            raise InputError(f"advancing names {name}, which is no number that the rates use.")


def _path(
    given: Any, timing: Timing, used: Collection[str], taken: Collection[str]
) -> pd.DataFrame:
    """The columns that are `used` and not already `taken` from elsewhere, indexed by time."""
    if given is None:
        return pd.DataFrame(index=np.zeros(0))
    table = _table(given, "path must be a table with a row for each time at which a value changes.")
    names = dict.fromkeys([timing.clock.name if timing.clock else "time", "time"])
    clock = next((name for name in names if name in table), None)
    if clock is None or table.empty:
        raise InputError(
            f"path needs rows, and their times in a column named {next(iter(names))!r}."
        )
    times = finite_numbers(table[clock], f"{clock} in path")
    if (np.diff(times) <= 0).any() or times[0] > timing.start:
        raise InputError(
            f"The times in path must increase from {timing.start:g} or earlier, since each row "
            "holds from its time on. Sort them, and give the values at the start."
        )
    columns = _columns(table.drop(columns=clock), used, taken, "path")
    return _complete(columns, "path").set_axis(times)


def _columns(
    table: pd.DataFrame, used: Collection[str], taken: Collection[str], what: str
) -> pd.DataFrame:
    """A table that has none of the covariates is taken for a mistake, if any is still wanted."""
    table = _respelt(table, used)
    if (wanted := set(used) - set(taken)) and not any(name in used for name in table):
        raise InputError(f"{what} needs columns among {sorted(wanted)}.")
    return table[[name for name in table if name in wanted]]


def _respelt(table: pd.DataFrame, used: Collection[str]) -> pd.DataFrame:
    """With the model's own names for columns that differ from them in letter case or spacing."""
    others = [name for name in table if name not in used]
    places = {name: find_label_text(name, others) for name in used if name not in table}
    return table.rename(columns={others[x]: name for name, x in places.items() if x is not None})


def population_weights(scope: PredictionCovariates, fitted: Any) -> Any:
    """The column by which to weigh the population, if any; `fitted` is the panel's."""
    if scope.population is None:
        if scope.weights is not None:
            raise InputError("weights names a column of population=. Give that table too.")
        return None
    wanted, names = fitted if scope.weights is None else scope.weights, [*_table(scope.population)]
    if not isinstance(wanted, Hashable) or wanted is True:
        raise InputError("weights takes the name of a column of population=, or False for none.")
    place = None if wanted is None or wanted is False else find_label_text(wanted, names)
    if place is None and scope.weights not in (None, False):
        raise InputError(f"population has no column {wanted!r}. {choices(wanted, names)}")
    return None if place is None else names[place]


def _weights(scope: PredictionCovariates, rows: int) -> Float[np.ndarray, " row"]:
    if scope.weights is None:
        return np.ones(rows)
    column = _table(scope.population)[scope.weights]
    weights = as_numbers(column)
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise InputError(
            f"In population, {scope.weights} is {column.iloc[row]} in row {column.index[row]}. "
            "Weights must be finite numbers, 0 or more. For a plain average, pass weights=False."
        )
    if not weights.any():
        raise InputError(f"In population, every value of {scope.weights} is 0. Check the weights.")
    return weights


def _table(
    given: Any, problem: str = "population must be a table with a row for each person."
) -> pd.DataFrame:
    if not _is_table(given):
        raise InputError(problem)
    return as_pandas(given)


def _is_table(given: Any) -> bool:
    return isinstance(given, Mapping) or hasattr(given, "columns")


def _population(given: Any, used: Collection[str], taken: Collection[str]) -> pd.DataFrame:
    if given is None:
        return pd.DataFrame(index=range(1))
    if not len(whole := _table(given)):
        raise InputError(f"population needs rows, and columns among {sorted(used)}.")
    return _columns(whole, used, taken, "population")


def _complete(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Blank text is missing, as it is in a panel."""
    for name, column in frame.items():
        if (blank := without_blanks(column).isna()).any():
            others = f" and {counted(blank.sum() - 1, 'other')}" if blank.sum() > 1 else ""
            raise InputError(
                f"In {what}, {name} is missing in row {blank.idxmax()}{others}. Fill it in, remove "
                f"such rows, or give {name} one value for all rows in at=."
            )
    return frame
