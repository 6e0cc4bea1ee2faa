"""Standard errors and confidence limits of what is derived from a fit."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, ndtri

from jaxmsm._errors import InputError, choices, confidence_level, whole_number
from jaxmsm.batch import Dispatch
from jaxmsm.data import MOST_DRAWS
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.posterior._posterior import Posterior
from jaxmsm.fitting.prediction._derived import Derived
from jaxmsm.fitting.resampling._bootstrap import bootstrap
from jaxmsm.fitting.resampling._replicates import Replicates

Interval = str | Replicates | Posterior

_INTERVALS = ("delta", "normal", "bootstrap")
_ROUNDING = 1e-13  # a value this near a bound, in units of its range, is on it
_SAME_FIT = 1e-9  # what loading a fit with its data may change in an estimate
_FEW_DRAWS, _DRAWS = 50, 1000
_MOST_NUMBERS = 200_000_000  # draws times the entries, or the parameters, of each
_WIDE = (1.0, 1.25)  # half-widths on the log or logit scale, over which draws come to be consulted
_CURVED = (0.05, 0.1)  # and the errors of a linear approximation there, over which they take over


def normal_quantile(level: float) -> float:
    return float(ndtri((1 + level) / 2))


class IntervalMethod(NamedTuple):
    """`positions` are the draws of the parameters, or None for the delta method.

    If they are `from_posterior`, values are those at their mean, and not at the fit's estimates.
    """

    fitted: Fitted
    level: float
    positions: Float[np.ndarray, "draw free"] | None
    from_posterior: bool

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        entries: int,
        *,
        level: float = 0.95,
        interval: Interval = "delta",
        draws: int | None = None,
        seed: int | None = None,
    ) -> "IntervalMethod":
        """For an array of so many `entries`."""
        level, draws = confidence_level(level), _draws(interval, draws, seed)
        size = max(entries, len(fitted.covariance))
        positions = _positions(fitted, interval, draws, seed, size)
        return cls(fitted, level, positions, isinstance(interval, Posterior))

    def require_same(self, other: "IntervalMethod") -> None:
        own, theirs = ((x.fitted.solution.position, x.fitted.covariance) for x in (self, other))
        if not all(map(_equal, own, theirs)):
            raise InputError(
                "Only estimates of one fit can be combined, since their covariance comes from it. "
                "To compare groups, fit one model with the group as a covariate."
            )
        if self.level != other.level or not _equal(self.positions, other.positions):
            raise InputError(
                "Estimates that are combined must have the same level, interval, draws and seed."
            )

    def limits(self, derived: Derived) -> tuple[np.ndarray, ...]:
        """The value, its standard error, and its lower and upper limits."""
        if self.from_posterior:
            return self._of_posterior(derived)
        fitted, low, high = self.fitted, derived.low, derived.high
        own, other = np.split(derived.slopes, [len(fitted.covariance)], axis=-1)
        with np.errstate(all="ignore"):
            known = fitted.solution.estimable(own) & (fitted.status != "stopped")
            near = np.where(np.isfinite(high - low), _ROUNDING * (high - low), 0.0)
            value = np.where(derived.value >= high - near, high, np.maximum(derived.value, low))
            value = np.where(np.isfinite(derived.value), value, derived.value)
            certain = (value == low) | (value == high)
            if self.positions is None:
                variance = (own @ fitted.covariance * own).sum(axis=-1) + (other**2).sum(axis=-1)
                se, scale = np.sqrt(np.maximum(variance, 0.0)), IntervalScale(value, low, high)
                half = normal_quantile(self.level) * se
                lower, upper = scale.moved(-half), scale.moved(half)
                usable = known & ~certain & np.isfinite(value)
                share = _share_of_draws(fitted, derived, scale, np.where(usable, half, 0))
                if share.any():
                    share = np.where(certain & known, 1.0, share)
                    share, lower, upper = self._blended(derived, share, (lower, upper))
                    lower, upper = np.minimum(lower, value), np.maximum(upper, value)
                    certain &= (share == 0) | (upper - lower <= near)
            else:
                drawn = _drawn(derived, self.positions)[1]
                se, (lower, upper) = drawn.std(axis=0, ddof=1), _percentiles(drawn, self.level)
        cases = [~np.isfinite(value), certain, known]
        return value, *(
            np.select(cases, [np.nan, fixed, found], np.nan)
            for fixed, found in ((0.0, se), (value, lower), (value, upper))
        )

    def _of_posterior(self, derived: Derived) -> tuple[np.ndarray, ...]:
        """A posterior gives limits even where the fit is on a boundary, or is not identified."""
        assert self.positions is not None
        deviates = derived.slopes.shape[-1] - len(self.fitted.covariance)
        centre = np.pad(self.positions.mean(axis=0), (0, deviates))
        with np.errstate(all="ignore"):
            value = derived.drawn(centre[None], 0).value[0].clip(derived.low, derived.high)
            drawn, finite = _drawn(derived, self.positions)[1], np.isfinite(derived.value)
            spread = (drawn.std(axis=0, ddof=1), *_percentiles(drawn, self.level))
        value = np.where(finite, value, derived.value)
        return value, *(np.where(finite, x, np.nan) for x in spread)

    def _blended(self, derived: Derived, share: np.ndarray, limits: tuple) -> tuple[Any, ...]:
        """The `share` that holds, and the limits moved so far towards those of normal draws."""
        count = int(np.clip(_MOST_NUMBERS / 8 // share.size, _FEW_DRAWS, _DRAWS))
        drawn = _drawn(derived, _normal(self.fitted, count, 0))[1]
        share = share * np.isfinite(drawn).all(axis=0)
        return share, *(
            np.select([share == 0, share == 1], [own, other], own + share * (other - own))
            for own, other in zip(limits, _percentiles(drawn, self.level), strict=True)
        )


def _equal(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)


class IntervalScale(NamedTuple):
    """The logit scale between two bounds, and the log scale from one, about some estimates."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def _by_bounds(self, both: Any, below: Any, above: Any, neither: Any) -> np.ndarray:
        low, high = np.isfinite(self.low), np.isfinite(self.high)
        return np.select([low & high, low, high], [both, below, above], neither)

    @property
    def slope(self) -> np.ndarray:
        """0 where there is no bound."""
        above, below = self.value - self.low, self.high - self.value
        return self._by_bounds(1 / above + 1 / below, 1 / above, 1 / below, 0.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        above, below = np.log(values - self.low), np.log(self.high - values)
        return self._by_bounds(above - below, above, -below, 0.0)

    def distance(self, other: np.ndarray) -> np.ndarray:
        """The size of the `change` by which `moved` would reach other values."""
        along = (self(other) - self(self.value)) / self.slope
        return np.abs(np.where(self.slope == 0, other - self.value, along))

    def moved(self, change: np.ndarray) -> np.ndarray:
        """The estimates after the move on this scale that begins as `change` does."""
        there = self(self.value) + self.slope * change
        between = self.low + (self.high - self.low) * expit(there)
        ends = (self.low + np.exp(there), self.high - np.exp(-there))
        return self._by_bounds(between, *ends, self.value + change)


def _share_of_draws(
    fitted: Fitted, derived: Derived, scale: IntervalScale, half: np.ndarray
) -> np.ndarray:
    """From 0 where the delta method holds, to 1 where a wide interval is far from linear.

    A probability in a far tail falls as exp(-exp(x)), and its logit limits would reach nearly 1.
    """
    share = np.interp(np.nan_to_num(scale.slope * half), _WIDE, (0, 1))
    if not share.any():
        return share
    positions, drawn = _drawn(derived, _normal(fitted, _FEW_DRAWS, 0))
    positions[:, : len(fitted.covariance)] -= fitted.position
    changes = np.tensordot(positions, derived.slopes, (1, -1))
    misses = scale(drawn) - scale(scale.value) - scale.slope * changes
    errors = np.sqrt((misses**2).mean(axis=0))
    return share * np.interp(np.nan_to_num(errors), _CURVED, (0, 1))


def _percentiles(drawn: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(drawn, [0.5 - level / 2, 0.5 + level / 2], axis=0)


def _normal(fitted: Fitted, draws: int, seed: int) -> Float[np.ndarray, "draw free"]:
    values, axes = np.linalg.eigh(fitted.covariance)
    deviates = np.random.default_rng(seed).normal(size=(draws, len(values)))
    return fitted.position + deviates * np.sqrt(values.clip(0)) @ axes.T


def _draws(runs: Interval, draws: int | None, seed: int | None) -> int:
    """The number that the interval rests on; 0 for the delta method."""
    if not isinstance(runs, Replicates | Posterior) and runs not in _INTERVALS:
        raise InputError(f"interval={runs!r} is unknown. {choices(runs, _INTERVALS)}")
    if runs == "delta" or not isinstance(runs, str):
        if draws is not None or seed is not None:
            raise InputError('draws and seed are for interval="normal" or "bootstrap".')
        return 0 if isinstance(runs, str) else len(runs)
    return whole_number(_DRAWS if draws is None else draws, "draws", 2, MOST_DRAWS)


def _positions(
    fitted: Fitted, runs: Interval, draws: int, seed: int | None, size: int
) -> Float[np.ndarray, "draw free"] | None:
    """`size` is the count of numbers that each draw takes."""
    seed = whole_number(seed or 0, "seed", 0)
    if draws * size > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {size:,} numbers each pass the limit of {_MOST_NUMBERS:,} in all. "
            "Ask for fewer draws, or fewer times."
        )
    if not draws:
        return None
    if runs == "normal":
        return _normal(fitted, draws, seed)
    runs = bootstrap(fitted, draws, seed, Dispatch()) if isinstance(runs, str) else runs
    parameters = fitted.parameters
    coef = runs.coef[runs.converged] if isinstance(runs, Replicates) else runs.coef
    if (
        tuple(coef.columns) != parameters.labels
        or not np.allclose(runs._reference, fitted.coef, _SAME_FIT, _SAME_FIT)
        or len(coef) < 2
    ):
        raise InputError(
            "interval takes this fit's own bootstrap, with two or more converged fits, or its own "
            "posterior."
        )
    moved = coef.to_numpy() - parameters.values.offset
    return moved[:, parameters.free] @ parameters.scaling.T


def _drawn(derived: Derived, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions with draws of any deviates after them, and the values there."""
    shape = (len(positions), derived.slopes.shape[-1] - positions.shape[1])
    positions = np.hstack([positions, np.random.default_rng([0, 1]).normal(size=shape)])
    return positions, derived.drawn(positions, 0).value.clip(derived.low, derived.high)
