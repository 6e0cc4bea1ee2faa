"""The performance measures of Morris, White and Crowther (2019), with their Monte Carlo errors.

Each error is the standard error of the mean of the measure's influence values, so none assumes
that the estimates are normal.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.fitting import IntervalScale, normal_quantile

Measure = tuple[pd.Series, pd.Series]
"""By label, a measure and its Monte Carlo error."""


class Estimates(NamedTuple):
    """Values and standard errors by replicate and label, and each label's truth and bounds.

    A value whose standard error is NaN is no estimate.
    """

    value: pd.DataFrame
    se: pd.DataFrame
    truth: pd.Series
    low: pd.Series
    high: pd.Series

    def beside(self, other: "Estimates") -> "Estimates":
        both = zip(self, other, strict=True)
        return Estimates(*(pd.concat(pair, axis=pair[0].ndim - 1) for pair in both))

    @property
    def usable(self) -> pd.DataFrame:
        return self.value.where(self.se.notna())

    @property
    def _scale(self) -> IntervalScale:
        return IntervalScale(self.usable.to_numpy(), self.low.to_numpy(), self.high.to_numpy())

    def distance(self, centre: pd.Series) -> pd.DataFrame:
        """The distance in standard errors, on the intervals' scale; NaN if they have no width."""
        with np.errstate(all="ignore"):
            return self._scale.distance(centre.to_numpy()) / self.se.where(self.se > 0)

    def limits(self, level: float) -> list[pd.DataFrame]:
        half = normal_quantile(level) * self.se.to_numpy()
        with np.errstate(all="ignore"):
            return [self.usable.mask(half > 0, self._scale.moved(x)) for x in (-half, half)]


def mean(values: pd.DataFrame) -> Measure:
    return values.mean(), values.sem()


def share(condition: pd.DataFrame, among: pd.DataFrame) -> Measure:
    """The share that meet the condition, of the replicates for which `among` is not NaN."""
    return mean(condition.astype(float).where(among.notna()))


def _squares(values: pd.DataFrame) -> pd.DataFrame:
    """The squared deviations, over their mean."""
    squares = (values - values.mean()) ** 2
    return squares / squares.mean()


def standard_deviation(values: pd.DataFrame) -> Measure:
    spread = values.std()
    return spread, ((values - values.mean()) ** 2).sem() / (2 * spread)


def relative_se_error(values: pd.DataFrame, se: pd.DataFrame) -> Measure:
    """The mean standard error over the empirical one, less 1."""
    ratio = se.mean() / values.std()
    return ratio - 1, ratio * (se / se.mean() - _squares(values) / 2).sem()


def relative_precision(values: pd.DataFrame, reference: pd.DataFrame) -> Measure:
    """The variance of the reference over that of the values, in the replicates that both have."""
    reference = reference.reindex(columns=values.columns)
    values, reference = values.where(reference.notna()), reference.where(values.notna())
    ratio = reference.var() / values.var()
    return ratio, ratio * (_squares(reference) - _squares(values)).sem()


def as_columns(**measures: Measure) -> dict[str, pd.Series]:
    return {
        name + suffix: column
        for name, pair in measures.items()
        for suffix, column in zip(("", "_mcse"), pair, strict=True)
    }
