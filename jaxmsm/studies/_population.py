"""A population as a table of profiles, so that any formula can be worked out before simulating."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from jaxmsm._errors import InputError, finite_number, require_distribution
from jaxmsm.data import as_numbers, as_pandas, finite_numbers
from jaxmsm.models import Distribution

_POOL = 2**16  # profiles from which subjects are drawn, if a covariate is continuous
_SOBOL = 2**12  # profiles for the information, if there are too many for a grid
_MOST_VALUES = 64  # of a covariate taken as discrete
_GRIDS = {1: 64, 2: 32}  # points for each of so many continuous covariates
_REACH = 6.0  # of a grid, in normal quantiles
_RESERVED = ("subject", "time", "state", "known")


class Population(NamedTuple):
    """Profiles with two sets of probabilities: one to draw subjects by, one to integrate by."""

    profiles: pd.DataFrame
    drawing: Float[np.ndarray, " profile"]
    integrating: Float[np.ndarray, " profile"]

    @classmethod
    def of(cls, given: Any) -> "Population":
        has_rows = given is not None and not isinstance(given, Mapping)
        found = _of_rows(given) if has_rows else _of_distributions(given or {})
        for name in set(found.profiles) & set(_RESERVED):
            raise InputError(
                f"Simulated data have a column {name!r} of their own. Rename that covariate, or "
                "leave it out."
            )
        return found

    @property
    def numeric(self) -> dict[str, Float[np.ndarray, " profile"]]:
        columns = self.profiles.select_dtypes(["number", "bool"])
        return {name: as_numbers(column) for name, column in columns.items()}

    def drawn_only(self) -> "Population":
        """Drop the profiles that serve only to integrate, which reach far into the tails."""
        kept = self.drawing > 0
        shares = self.drawing[kept]
        return Population(self.profiles[kept].reset_index(drop=True), shares, shares)


def quantile_table(name: str, given: Any) -> Float[np.ndarray, " quantile"]:
    """As many evenly spread quantiles of a distribution as there are profiles to draw from."""
    values = _margin(name, given).quantiles((np.arange(_POOL) + 0.5) / _POOL)
    return finite_numbers(pd.Series(values), name)


def _of_rows(given: Any) -> Population:
    frame = as_pandas(given)
    if frame.empty or frame.isna().any(axis=None):
        lacking = [name for name in frame if frame[name].isna().any()]
        raise InputError(
            f"The population needs rows with no missing values. It has {len(frame)}, and gaps in "
            f"{lacking}."
        )
    group = frame.groupby(list(frame), sort=False, observed=True).ngroup().to_numpy()
    shares = np.bincount(group) / len(frame)
    profiles = frame.take(np.unique(group, return_index=True)[1]).reset_index(drop=True)
    return Population(profiles, shares, shares)


class _Margin(NamedTuple):
    """Values and their probabilities if discrete; otherwise a quantile function."""

    values: Any
    chances: Float[np.ndarray, " value"] | None

    def quantiles(self, levels: np.ndarray) -> Any:
        if self.chances is None:
            return self.values(levels)
        return self.values[np.searchsorted(np.cumsum(self.chances)[:-1], levels, side="right")]


def _margin(name: str, given: Any) -> _Margin:
    if isinstance(given, Mapping):
        chances = np.array(
            [finite_number(p, f"The probability of {name} = {v!r}") for v, p in given.items()]
        )
        require_distribution(chances, f"of {name}")
        values, kept = pd.Series(list(given)).to_numpy(), chances > 0
        return _Margin(values[kept], chances[kept] / chances.sum())
    if isinstance(given, int | float | np.number):
        return _Margin(np.array([given]), np.ones(1))
    if isinstance(given, list | tuple | range) and len(given):
        shares = pd.Series(given).value_counts(normalize=True, sort=False, dropna=False)
        return _Margin(shares.index.to_numpy(), shares.to_numpy())
    law = given.law() if isinstance(given, Distribution) else given
    if not hasattr(law, "ppf"):
        raise InputError(
            f"The population gives {name} as {given!r}. Use jm.Bernoulli(0.25), jm.Normal(60, 10), "
            "jm.Poisson(2), a frozen scipy.stats distribution, a dict of values and "
            "probabilities, a list of equally likely values, or a number."
        )
    try:
        low, high = law.ppf([1e-12, 1 - 1e-12])
    except TypeError:
        low = high = np.nan
    if not np.isfinite(high - low):
        raise InputError(
            f"The distribution of {name} needs valid parameters, as in scipy.stats.gamma(2)."
        )
    if hasattr(law, "xk"):
        return _Margin(law.xk, law.pk)
    if not hasattr(law, "pmf") or high - low >= _MOST_VALUES:
        return _Margin(law.ppf, None)
    values = low + np.arange(round(high - low) + 1)
    chances = law.pmf(values)
    return _Margin(values.astype(int) if low.is_integer() else values, chances / chances.sum())


def _of_distributions(given: Mapping[str, Any]) -> Population:
    margins = {name: _margin(name, law) for name, law in given.items()}
    continuous = sum(margin.chances is None for margin in margins.values())
    points = _GRIDS.get(continuous, _SOBOL)
    size = math.prod(
        points if margin.chances is None else len(margin.chances) for margin in margins.values()
    )
    if not continuous and size <= _POOL:
        table, weights = _grid(margins, points)
        return Population(table, weights, weights)
    on_grid = size <= _SOBOL and continuous in _GRIDS
    table, weights = _grid(margins, points) if on_grid else _scatter(margins, _SOBOL)
    pool, shares = _scatter(margins, _POOL)
    both = pd.concat([pool, table], ignore_index=True)
    return Population(both, np.append(shares, 0 * weights), np.append(0 * shares, weights))


def _grid(margins: Mapping[str, _Margin], points: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Every combination. A continuous covariate takes the trapezoid rule in its normal quantile."""
    scores = np.linspace(-_REACH, _REACH, points)
    density = np.exp(-(scores**2) / 2)
    axes = [
        m if m.chances is not None else _Margin(m.quantiles(ndtr(scores)), density / density.sum())
        for m in margins.values()
    ]
    index = np.array([*itertools.product(*(range(len(axis.values)) for axis in axes))], dtype=int).T
    columns, weights = {}, np.ones(index.shape[1])
    for name, axis, line in zip(margins, axes, index, strict=True):
        columns[name] = axis.values[line]
        weights *= np.asarray(axis.chances)[line]
    return pd.DataFrame(columns, index=range(len(weights))), weights


def _scatter(margins: Mapping[str, _Margin], count: int) -> tuple[pd.DataFrame, np.ndarray]:
    from scipy.stats import qmc

    levels = (np.floor(qmc.Sobol(len(margins), seed=0).random(count) * count) + 0.5) / count
    columns = {
        name: m.quantiles(line) for (name, m), line in zip(margins.items(), levels.T, strict=True)
    }
    return pd.DataFrame(columns), np.full(count, 1 / count)
