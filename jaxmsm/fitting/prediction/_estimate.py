"""Quantities derived from a fit, with their intervals."""

import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.special import expit, ndtri

from jaxmsm._errors import InputError, choices, confidence_level, require_float64, whole_number
from jaxmsm.batch import Dispatch, compiled, run_blocks
from jaxmsm.data import MOST_DRAWS
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.resampling._bootstrap import bootstrap
from jaxmsm.fitting.resampling._replicates import Replicates
from jaxmsm.inference import with_jacobian
from jaxmsm.models import Estimand

_INTERVALS = ("delta", "normal", "bootstrap")
_CONTRASTS = {"difference": Partial(operator.sub), "ratio": Partial(operator.truediv)}
_ROUNDING = 1e-13  # a value this near a bound, in units of its range, is on it
_BLOCK = 50
_DRAWS = 1000
_MOST_NUMBERS = 200_000_000  # draws times the entries, or the parameters, of each
_WIDE = (1.0, 1.25)  # half-widths on the log or logit scale, over which draws come to be consulted
_CURVED = (0.05, 0.1)  # and the errors of a linear approximation there, over which they take over


def normal_quantile(level: float) -> float:
    return float(ndtri((1 + level) / 2))


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """An array of estimates with standard errors and confidence limits.

    Attributes:
        se, lower, upper: NaN where the data do not determine the value, or it is infinite.
        axes: The name and labels of each axis.
        at: The covariate values used, including those that were left to their defaults.
        versus: For a contrast, the values that it is against.
    """

    value: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    axes: dict[str, tuple[Any, ...]]
    at: dict[str, Any]
    versus: dict[str, Any] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        """One row for each entry."""
        columns = {name: getattr(self, name).ravel() for name in ("value", "se", "lower", "upper")}
        if len(self.axes) < 2:
            return pd.DataFrame(columns, *(pd.Index(v, name=k) for k, v in self.axes.items()))
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        )

    def __repr__(self) -> str:
        heading = f"{100 * self.level:g}% intervals"
        for word, values in (("at", self.at), ("versus", self.versus)):
            shown = [
                f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}"
                for k, v in values.items()
            ]
            heading += f", {word} {', '.join(shown)}" * bool(shown)
        table = self.to_frame().to_string(float_format="{:.4g}".format, index=bool(self.axes))
        return f"{heading}\n{table}"


def _contrasted(operation: Partial, first: Any, second: Any, position: Array) -> Array:
    return operation(first(position), second(position))


def contrast(first: Estimand, second: Estimand, kind: str) -> Estimand:
    """It is missing where either side is infinite."""
    if not isinstance(kind, str) or kind not in _CONTRASTS:
        raise InputError(f"contrast={kind!r} is unknown. {choices(kind, _CONTRASTS)}")
    span = np.subtract(first.bounds[1], first.bounds[0])
    return first._replace(
        function=Partial(_contrasted, _CONTRASTS[kind], first.function, second.function),
        bounds=(0.0, np.inf) if kind == "ratio" else (-span, span),
        infinite=np.logical_or(first.infinite, second.infinite),
        versus=second.at,
    )


_linearise = compiled()(with_jacobian)
_evaluate = compiled()(lambda function, positions: lax.map(function, positions))


def estimate(
    fitted: Fitted,
    estimand: Estimand,
    *,
    level: float = 0.95,
    interval: str | Replicates = "delta",
    draws: int | None = None,
    seed: int | None = None,
) -> Estimate:
    """`interval` may be the result of `Fit.bootstrap`."""
    require_float64()
    level, draws = confidence_level(level), _draws(interval, draws, seed)
    whole, gradients = jax.device_get(_linearise(estimand.function, fitted.solution.position))
    value, gradients = whole[estimand.pick], gradients[estimand.pick]
    positions = _positions(fitted, interval, draws, seed, max(whole.size, len(fitted.covariance)))
    known = fitted.solution.estimable(gradients) & (fitted.status != "stopped")
    low, high = (np.broadcast_to(bound, value.shape) for bound in estimand.bounds)
    with np.errstate(all="ignore"):
        near = np.where(np.isfinite(high - low), _ROUNDING * (high - low), 0.0)
        value = np.where(value >= high - near, high, np.maximum(value, low))
        certain = (value == low) | (value == high)
        if positions is None:
            se = np.sqrt(np.maximum((gradients @ fitted.covariance * gradients).sum(axis=-1), 0.0))
            scale, half = _Scale(value, low, high), normal_quantile(level) * se
            lower, upper = scale.moved(-half), scale.moved(half)
            usable = known & ~certain & ~np.asarray(estimand.infinite)
            share = _share_of_draws(fitted, estimand, scale, gradients, np.where(usable, half, 0))
            if share.any():
                count = int(np.clip(_MOST_NUMBERS / 8 // whole.size, _BLOCK, _DRAWS))
                drawn = _drawn(estimand, _normal(fitted, count, 0)).clip(low, high)
                share = np.where(certain & known, 1.0, share) * np.isfinite(drawn).all(axis=0)
                lower, upper = (
                    np.select([share == 0, share == 1], [own, other], own + share * (other - own))
                    for own, other in zip((lower, upper), _percentiles(drawn, level), strict=True)
                )
                lower, upper = np.minimum(lower, value), np.maximum(upper, value)
                certain &= (share == 0) | (upper - lower <= near)
        else:
            drawn = _drawn(estimand, positions).clip(low, high)
            se, (lower, upper) = drawn.std(axis=0, ddof=1), _percentiles(drawn, level)
    value = np.where(estimand.infinite, np.inf if estimand.versus is None else np.nan, value)
    se, lower, upper = (
        np.where(
            np.isfinite(value), np.where(certain, fixed, np.where(known, found, np.nan)), np.nan
        )
        for fixed, found in ((0.0, se), (value, lower), (value, upper))
    )
    return Estimate(
        value, se, lower, upper, level, estimand.axes, estimand.at, estimand.versus or {}
    )


class _Scale(NamedTuple):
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

    def moved(self, change: np.ndarray) -> np.ndarray:
        """The estimates after the move on this scale that begins as `change` does."""
        there = self(self.value) + self.slope * change
        between = self.low + (self.high - self.low) * expit(there)
        ends = (self.low + np.exp(there), self.high - np.exp(-there))
        return self._by_bounds(between, *ends, self.value + change)


def _share_of_draws(
    fitted: Fitted, estimand: Estimand, scale: _Scale, gradients: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """From 0 where the delta method holds, to 1 where a wide interval is far from linear.

    A probability in a far tail falls as exp(-exp(x)), and its logit limits would reach nearly 1.
    """
    share = np.interp(np.nan_to_num(scale.slope * half), _WIDE, (0, 1))
    if not share.any():
        return share
    positions = _normal(fitted, _BLOCK, 0)
    changes = np.tensordot(positions - np.asarray(fitted.solution.position), gradients, (1, -1))
    drawn = scale(_drawn(estimand, positions).clip(scale.low, scale.high))
    errors = np.sqrt(((drawn - scale(scale.value) - scale.slope * changes) ** 2).mean(axis=0))
    return share * np.interp(np.nan_to_num(errors), _CURVED, (0, 1))


def _percentiles(drawn: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(drawn, [0.5 - level / 2, 0.5 + level / 2], axis=0)


def _normal(fitted: Fitted, draws: int, seed: int) -> Float[np.ndarray, "draw free"]:
    values, axes = np.linalg.eigh(fitted.covariance)
    deviates = np.random.default_rng(seed).normal(size=(draws, len(values)))
    return np.asarray(fitted.solution.position) + deviates * np.sqrt(values.clip(0)) @ axes.T


def _draws(runs: str | Replicates, draws: int | None, seed: int | None) -> int:
    """The number that the interval rests on; 0 for the delta method."""
    if not isinstance(runs, Replicates) and runs not in _INTERVALS:
        raise InputError(f"interval={runs!r} is unknown. {choices(runs, _INTERVALS)}")
    if runs == "delta" or isinstance(runs, Replicates):
        if draws is not None or seed is not None:
            raise InputError('draws and seed are for interval="normal" or "bootstrap".')
        return len(runs) if isinstance(runs, Replicates) else 0
    return whole_number(_DRAWS if draws is None else draws, "draws", 2, MOST_DRAWS)


def _positions(
    fitted: Fitted, runs: str | Replicates, draws: int, seed: int | None, size: int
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
    runs = runs if isinstance(runs, Replicates) else bootstrap(fitted, draws, seed, Dispatch())
    parameters = fitted.parameters
    if (
        not np.array_equal(runs._reference, parameters.values(fitted.solution.position))
        or runs.converged.sum() < 2
    ):
        raise InputError(
            "interval takes this fit's own bootstrap, with two or more converged fits."
        )
    moved = runs.coef[runs.converged].to_numpy() - parameters.values.offset
    return moved[:, parameters.free] @ parameters.scaling.T


def _drawn(estimand: Estimand, positions: np.ndarray) -> np.ndarray:
    def work(jobs: range) -> Any:
        return _evaluate(estimand.function, positions[np.resize(jobs, _BLOCK)])

    found = run_blocks(work, len(positions), _BLOCK)
    return np.stack([one[estimand.pick] for one in jax.device_get(found)])
