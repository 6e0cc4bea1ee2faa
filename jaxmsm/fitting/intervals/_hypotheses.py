"""Wald and likelihood-ratio tests."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from jaxmsm._errors import InputError, finite_number, null_values
from jaxmsm.fitting._state import Fitted
from jaxmsm.models import Parameters


class ChiSquareTest(NamedTuple):
    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquareTest":
        return cls(float(statistic), df, float(chdtrc(df, statistic)))


def wald(fitted: Fitted, terms: Any, null: Any) -> ChiSquareTest:
    parameters, solution, covariance = fitted.parameters, fitted.solution, fitted.covariance
    terms = list(terms) if isinstance(terms, Iterable) and not _is_term(terms) else [terms]
    if not terms or not all(map(_is_term, terms)):
        raise InputError(
            'A test takes a label such as "1->2:sex", a contrast such as '
            '{"1->2:sex": 1, "2->3:sex": -1}, '
            "or a list of those."
        )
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
    z = (contrasts @ parameters.values(solution.position) - nulls) / se
    values, axes = np.linalg.eigh(gradients @ covariance @ gradients.T / np.outer(se, se))
    kept, along = values > 1e-12, z @ axes  # labels that are equal count once
    if (np.abs(along[~kept]) > 1e-5 * (1 + np.abs(z).max())).any():
        raise InputError(
            "The null values contradict the model's constraints, or the variance is singular."
        )
    return ChiSquareTest.of((along[kept] ** 2 / values[kept]).sum(), int(kept.sum()))


def _is_term(term: Any) -> bool:
    return isinstance(term, str) or hasattr(term, "items")


def _contrast(parameters: Parameters, term: Any) -> Float[np.ndarray, " label"]:
    contrast = np.zeros(len(parameters.labels))
    for label, weight in term.items() if hasattr(term, "items") else [(term, 1.0)]:
        contrast[parameters.find(label, "The test")] += finite_number(
            weight, f"The weight of {label!r}"
        )
    return contrast


def likelihood_ratio(*fits: tuple[int, float]) -> ChiSquareTest:
    """From two fits' numbers of parameters and log-likelihoods."""
    (few, smaller), (many, larger) = sorted(fits)
    if few == many:
        raise InputError(
            f"Both fits have {few} free parameters, so neither model is nested in the other. "
            "Compare their aic instead."
        )
    if larger < smaller - 1e-4:
        raise InputError(
            "The model with more parameters has the lower likelihood, so the other is not nested "
            "in it. Compare their aic instead."
        )
    return ChiSquareTest.of(max(2 * (larger - smaller), 0.0), many - few)
