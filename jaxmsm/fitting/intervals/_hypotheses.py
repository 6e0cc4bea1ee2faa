"""Wald and likelihood-ratio tests."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from jaxmsm._errors import InputError, finite_number, null_values
from jaxmsm.fitting._state import Fitted
from jaxmsm.models import RANDOM_SD, Parameters, labels_of_term

_NO_GAIN = 1e-5  # a statistic under this is that of an estimate on the boundary


class ChiSquareTest(NamedTuple):
    """The result of a chi-square test, such as `Fit.wald_test` or `Fit.lr_test`.

    Attributes:
        statistic: The test statistic.
        df: Its degrees of freedom.
        p_value: The probability of a statistic at least as large under the null hypothesis.

    Examples:
        >>> import jaxmsm as jm
        >>> statistic, df, p_value = jm.datasets.cohort_fit().wald_test("2->3:treated")
        >>> round(statistic, 1), df, round(p_value, 3)
        (11.3, 1, 0.001)
    """

    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        return (
            f"ChiSquareTest(statistic={self.statistic:.5g}, df={self.df}, "
            f"p_value={self.p_value:.3g})"
        )

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquareTest":
        return cls(float(statistic), df, float(chdtrc(df, statistic)))


def wald(fitted: Fitted, terms: Any, null: Any) -> ChiSquareTest:
    z = standardised(*contrasts_of(fitted, terms, null))
    return ChiSquareTest.of(z @ z, len(z))


def contrasts_of(
    fitted: Fitted, terms: Any, null: Any
) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "term term"]]:
    """The estimates of the terms less their null values, and their covariance."""
    parameters, solution, covariance = fitted.parameters, fitted.solution, fitted.covariance
    terms = list(terms) if isinstance(terms, Iterable) and not _is_term(terms) else [terms]
    if not terms or not all(map(_is_term, terms)):
        raise InputError(
            'A test takes a label such as "1->2:sex", a term such as "site", a contrast such as '
            '{"1->2:sex": 1, "2->3:sex": -1}, or a list of those.'
        )
    terms = [each for term in terms for each in _expanded(parameters, term)]
    nulls = null_values(null, len(terms), "terms")
    contrasts = np.array([_contrast(parameters, term) for term in terms])
    gradients = contrasts @ parameters.values.matrix
    se = np.sqrt(np.maximum((gradients @ covariance * gradients).sum(axis=1), 0.0))
    for term, usable in zip(terms, solution.estimable(gradients) & (se > 0), strict=True):
        if not usable:
            raise InputError(
                f"{term!r} has no standard error, so no Wald test: it is constrained or cannot be "
                "estimated. Compare fits with lr_test instead."
            )
    deviations = contrasts @ parameters.values(solution.position) - nulls
    return deviations, gradients @ covariance @ gradients.T


def standardised(
    deviations: Float[np.ndarray, "*fit term"], covariance: Float[np.ndarray, "term term"]
) -> Float[np.ndarray, "*fit axis"]:
    """Along axes on which that covariance is the identity. Labels that are equal count once."""
    se = np.sqrt(np.diag(covariance))
    z, (values, axes) = deviations / se, np.linalg.eigh(covariance / np.outer(se, se))
    kept, along = values > 1e-12, z @ axes
    if (np.abs(along[..., ~kept]) > 1e-5 * (1 + np.abs(z).max())).any():
        raise InputError(
            "The null values contradict the model's constraints, or the variance is singular."
        )
    return along[..., kept] / np.sqrt(values[kept])


def _is_term(term: Any) -> bool:
    return isinstance(term, str) or hasattr(term, "items")


def _expanded(parameters: Parameters, term: Any) -> list[Any]:
    """The name of a factor or spline stands for those of its labels that are not fixed."""
    if not isinstance(term, str) or parameters.has(term):
        return [term]
    labels = labels_of_term(parameters, term)
    free = [label for label in labels if not parameters.fixed[parameters.labels.index(label)]]
    return free or labels or [term]


def _contrast(parameters: Parameters, term: Any) -> Float[np.ndarray, " label"]:
    contrast = np.zeros(len(parameters.labels))
    for label, weight in term.items() if hasattr(term, "items") else [(term, 1.0)]:
        index = parameters.find(label, "The test")
        contrast[index] += finite_number(weight, f"The weight of {label!r}")
    return contrast


def likelihood_ratio(first: Fitted, second: Fitted) -> ChiSquareTest:
    """Test the smaller of two nested fits against the larger.

    A variance of zero is on the boundary, where the statistic has one degree of freedom fewer half
    of the time (Stram and Lee, 1994). For several such variances that p-value is an upper bound.
    """
    first.require_same_data(second)
    for fitted in (first, second):
        fitted.require_likelihood("the test")
        if fitted.penalised:
            raise InputError(
                "A penalised fit has no likelihood-ratio test. Refit without penalty=."
            )
    smaller, larger = sorted((first, second), key=lambda fitted: fitted.n_parameters)
    df, gain = larger.n_parameters - smaller.n_parameters, larger.loglik - smaller.loglik
    if not df:
        raise InputError(
            f"Both fits have {first.n_parameters} free parameters, so neither model is nested in "
            "the other. Compare their aic instead."
        )
    if gain < -1e-4:
        raise InputError(
            "The model with more parameters has the lower likelihood, so the other is not nested "
            "in it. Compare their aic instead."
        )
    test = ChiSquareTest.of(max(2 * gain, 0.0), df)
    if _random_effects(larger.parameters) <= _random_effects(smaller.parameters):
        return test
    fewer = chdtrc(df - 1, test.statistic) if df > 1 else test.statistic < _NO_GAIN
    return test._replace(p_value=float(test.p_value + fewer) / 2)


def _random_effects(parameters: Parameters) -> int:
    """The number whose variances are estimated."""
    return sum(parameters.kinds[index] == RANDOM_SD for index in parameters.free)
