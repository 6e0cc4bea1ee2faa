"""Tail probabilities on the log scale, where the probabilities themselves would underflow."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc, erfc, expit, gammaln

_SMALLEST = 1e-290
_TERMS = 60
_LARGEST_COMBINED = 0.999  # or a p-value of 1 would outweigh any other
_BISECTIONS = 30
# The upper half of a hyperbola that leans 22.5° from the vertical, and the rule's weights.
_STEP, _LEAN = 0.075, np.tan(np.pi / 8)
_NODES = _STEP * np.arange(96)
_CONTOUR = _LEAN * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES)
_TANGENTS = (_LEAN * np.sinh(_NODES) + 1j * np.cosh(_NODES)) * np.where(_NODES, _STEP, _STEP / 2)


def log_chi_square_tail(
    statistic: Float[np.ndarray, " test"], df: Int[np.ndarray, " test"] | int
) -> Float[np.ndarray, " test"]:
    """log P(χ² > statistic). Far out, Γ(a, z) = zᵃ⁻¹ exp(-z) Σⱼ (a - 1)…(a - j)/zʲ."""
    # SciPy's general routine takes a hundred times as long for one degree of freedom.
    tail = erfc(np.sqrt(np.abs(statistic) / 2)) if np.all(df == 1) else chdtrc(df, statistic)
    far, log_tail = tail < _SMALLEST, np.log(np.maximum(tail, _SMALLEST))
    a, z = np.broadcast_to(df, far.shape)[far] / 2, statistic[far] / 2
    series = 1 + np.cumprod((a - np.arange(1, _TERMS)[:, None]) / z, axis=0).sum(axis=0)
    log_tail[far] = (a - 1) * np.log(z) - z - gammaln(a) + np.log(series)
    return log_tail


def log_cauchy_combination(
    log_p: Float[np.ndarray, " test"],
    weights: Float[np.ndarray, " test"] | float,
    groups: Int[np.ndarray, " test"],
    count: int,
) -> Float[np.ndarray, " group"]:
    """For each group, the Cauchy tail of the weighted mean of tan(π/2 - π p). NaN is passed over.

    A small result holds however the tests depend on one another (Liu and Xie, 2020).
    """
    known = ~np.isnan(log_p)
    log_p, groups = np.minimum(log_p[known], np.log(_LARGEST_COMBINED)), groups[known]
    weights, least, p = np.broadcast_to(weights, known.shape)[known], np.zeros(count), np.exp(log_p)
    np.minimum.at(least, groups, log_p)
    terms = np.exp(least[groups] - log_p) * np.cos(np.pi * p) / np.sinc(p)
    total = np.bincount(groups, weights, count)
    mean = np.bincount(groups, weights * terms, count) / np.where(total > 0, total, np.nan)
    near = np.maximum(least, np.log(_SMALLEST))  # beyond it the result is in proportion to p
    return np.log(np.arctan2(np.pi * np.exp(near), mean) / np.pi) + (least - near)


def log_quadratic_form_tail(
    statistic: Float[np.ndarray, " form"],
    eigenvalues: Float[np.ndarray, " term"],
    forms: Int[np.ndarray, " term"],
) -> Float[np.ndarray, " form"]:
    """log P(Σ λ χ² > statistic), for the positive λ of each form; NaN for a form that has none.

    The smaller tail is the integral of M(s) exp(-s q)/(2πi s), for the moment generating function
    M, along a hyperbola through the integrand's saddlepoint. Nothing cancels there, so the
    trapezoid rule has a relative error of about 1e-13 however far out the statistic is.
    """
    found, order = np.full(len(statistic), np.nan), np.argsort(forms, kind="stable")
    present, starts, form = np.unique(forms[order], return_index=True, return_inverse=True)
    if not len(present):
        return found
    largest = np.maximum.reduceat(eigenvalues[order], starts)
    scales, q = eigenvalues[order] / largest[form], np.maximum(statistic[present] / largest, 1e-30)
    upper = q > np.add.reduceat(scales, starts)

    def at(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point s, from 0 to 1/2 or else below 0, and each λ/(1 - 2 λ s)."""
        s = np.where(upper, expit(y) / 2, -np.exp(y))
        return s, scales / (1 - scales + scales * np.where(upper, expit(-y), 1 - 2 * s)[form])

    y, step = np.full(len(q), 30.0), 25.0
    for _ in range(_BISECTIONS):
        s, tilted = at(y)
        y, step = y - step * np.sign(s * (np.add.reduceat(tilted, starts) - q) - 1), step / 2
    s, tilted = at(y)
    width = (2 * np.add.reduceat(tilted**2, starts) + s**-2) ** -0.5
    factors = 1 - 2 * (tilted * width[form])[:, None] * _CONTOUR[None]
    logs = np.log(factors.real**2 + factors.imag**2) / 2 + 1j * np.angle(factors)
    moves = width[:, None] * _CONTOUR[None]
    integrand = np.exp(-np.add.reduceat(logs, starts) / 2 - q[:, None] * moves)
    integral = ((integrand / (1 + moves / s[:, None])) @ _TANGENTS).imag / np.pi
    log_tail = np.add.reduceat(np.log(tilted / scales), starts) / 2 - s * q
    log_tail += np.log(integral * width / np.abs(s))
    found[present] = np.where(upper, log_tail, np.log1p(-np.exp(np.where(upper, -1.0, log_tail))))
    return found
