"""The tail of a quadratic form and Cauchy's combination, against closed forms and mpmath."""

import mpmath
import numpy as np
import pytest

from jaxmsm.kernels import log_cauchy_combination, log_quadratic_form_tail

STATISTICS = np.array([1e-9, 0.01, 0.5, 0.99, 1.01, 1.5, 3, 10, 30, 100, 3000])  # over the mean


def tails(eigenvalues, statistics):
    forms = np.tile(np.arange(len(statistics)), len(eigenvalues))
    return log_quadratic_form_tail(statistics, np.repeat(eigenvalues, len(statistics)), forms)


def assert_tails(eigenvalues, exact):
    """An error in the logarithm is a relative error in the probability."""
    statistics = STATISTICS * np.sum(eigenvalues)
    with mpmath.workdps(200):
        expected = [float(mpmath.log(exact(mpmath.mpf(x)))) for x in statistics]
    np.testing.assert_allclose(tails(eigenvalues, statistics), expected, rtol=1e-14, atol=1e-12)


@pytest.mark.parametrize("df", [1, 2, 3, 10, 301, 2000])
def test_equal_eigenvalues_give_a_chi_square(df):
    assert_tails(np.full(df, 4.0), lambda x: mpmath.gammainc(df / 2, x / 8, regularized=True))


@pytest.mark.parametrize("spread", [1.01, 2, 30])
def test_pairs_of_eigenvalues_give_a_sum_of_exponentials(spread):
    scales = 1e-3 * spread ** np.arange(12.0)

    def exact(x):
        own = list(map(mpmath.mpf, scales))
        return sum(
            mpmath.exp(-x / (2 * a)) * mpmath.fprod(a / (a - b) for b in own if b != a) for a in own
        )

    assert_tails(scales.repeat(2), exact)


def test_one_large_eigenvalue_among_many_small_ones():
    def exact(x):
        def given(y):
            density = mpmath.exp(249 * mpmath.log(y) - y - mpmath.loggamma(250))
            return density * mpmath.erfc(mpmath.sqrt(max(x - y / 50, 0) / 2))

        return float(
            mpmath.log(mpmath.quad(given, sorted({*range(50, 651, 50), min(50 * x, 650)})))
        )

    statistics = np.array([5.0, 6.5, 12.0, 56.0])
    with mpmath.workdps(25):
        expected = list(map(exact, statistics))
    np.testing.assert_allclose(
        tails([1.0, *[0.01] * 500], statistics), expected, atol=1e-12, rtol=0
    )
    assert expected[-1] < np.log(1e-12)


def test_a_form_without_eigenvalues_has_no_tail():
    found = log_quadratic_form_tail(np.zeros(2), np.ones(1), np.ones(1, int))
    np.testing.assert_allclose(found, [np.nan, 0], atol=1e-12)


@pytest.mark.parametrize("least", [-0.1, -3.0, -40.0, -2000.0])
def test_cauchy_combination(least):
    log_p, weights = np.array([least, -0.05, np.nan, -1.2, -7.0]), np.array([1, 2, 9, 0.5, 3])
    with mpmath.workdps(1000):
        terms = (weights[k] * mpmath.cot(mpmath.pi * mpmath.exp(log_p[k])) for k in (0, 1, 3))
        exact = float(mpmath.log(mpmath.atan2(3.5, sum(terms)) / mpmath.pi))
    found = log_cauchy_combination(log_p, weights, np.array([0, 0, 0, 0, 2]), 3)
    np.testing.assert_allclose(found, [exact, np.nan, -7.0], rtol=1e-12)
