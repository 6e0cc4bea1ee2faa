"""Rubin's rules, on arrays whose first axis is the imputation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc, stdtrit


class FTest(NamedTuple):
    """The result of an F test, as `Pooled.wald_test` returns it.

    Attributes:
        statistic: The test statistic.
        df: The degrees of freedom of its numerator.
        df_denominator: Those of its denominator.
        p_value: The probability of a statistic at least as large under the null hypothesis.

    Examples:
        Filling the blanks with 1 and then with 2 stands in for real imputations.

        >>> import jaxmsm as jm
        >>> model = jm.datasets.cohort_fit().model.replace(covariates={"1->2": "patchy_dose"})
        >>> frames = [jm.datasets.cohort().frame.fillna({"patchy_dose": x}) for x in (1, 2)]
        >>> panels = [jm.Panel(x, subject="id", time="time", state="state") for x in frames]
        >>> fits = [jm.fit(model, panel) for panel in panels]
        >>> test = jm.pool(fits).wald_test("1->2:patchy_dose")
        >>> round(test.statistic, 1), test.df, round(test.p_value, 2)
        (0.2, 1, 0.66)
    """

    statistic: float
    df: int
    df_denominator: float
    p_value: float


class Combined(NamedTuple):
    """The mean estimate, its standard error, and Barnard and Rubin's (1999) degrees of freedom.

    `missing` is the fraction of missing information.
    """

    value: np.ndarray
    se: np.ndarray
    df: np.ndarray
    missing: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, errors: np.ndarray, complete: float) -> "Combined":
        """`complete` is the degrees of freedom that there would be with nothing missing."""
        count = len(values)
        with np.errstate(all="ignore"):
            between = (1 + 1 / count) * (values - values[0]).var(axis=0, ddof=1)
            total = (errors**2).mean(axis=0) + between
            share = np.where(total == 0, 0.0, between / total)
            df = 1 / (share**2 / (count - 1) + 1 / (_adjusted(complete) * (1 - share)))
        missing = share + (1 - share) * 2 / (df + 3)
        return cls(values.mean(axis=0), np.sqrt(total), df, missing)

    def half_width(self, level: float) -> np.ndarray:
        return np.where(self.se == 0, 0.0, stdtrit(self.df, (1 + level) / 2) * self.se)


def _adjusted(complete: float) -> float:
    return complete * (1 - 2 / (complete + 3))


def joint_test(deviations: Float[np.ndarray, "imputation term"], complete: float) -> FTest:
    """Li, Raghunathan and Rubin's (1991) D1, for terms whose mean covariance is the identity."""
    count, terms = deviations.shape
    increase = (1 + 1 / count) * deviations.var(axis=0, ddof=1).mean()
    statistic = float((deviations.mean(axis=0) ** 2).mean() / (1 + increase))
    if terms == 1:
        df = float(Combined.of(deviations, np.ones_like(deviations), complete).df[0])
    else:
        df = _denominator(terms, count, float(increase), _adjusted(complete))
    return FTest(statistic, terms, df, float(fdtrc(terms, min(df, 1e12), statistic)))


def _denominator(terms: int, count: int, increase: float, observed: float) -> float:
    """Reiter's (2007) degrees of freedom, or where those are undefined the original ones."""
    t = terms * (count - 1)
    a = increase * t / max(t - 2, 1)
    if t <= 4 or observed <= 4 * (1 + a):
        original = t * (1 + 1 / terms) * (1 + 1 / max(increase, 1e-12)) ** 2 / 2
        return min(original, observed / (1 + increase))
    observed = min(observed, 1e12)
    near, far = observed - 4 * (1 + a), observed - 2 * (1 + a)
    parts = (
        far / ((1 + a) ** 2 * near),
        8 * far / ((1 + a) * near**2),
        4 / ((1 + a) * near),
        4 / (near * far),
        16 * far / near**3,
        8 / near**2,
    )
    return 4 + 1 / (1 / near + a**2 * sum(parts) / (t - 4))
