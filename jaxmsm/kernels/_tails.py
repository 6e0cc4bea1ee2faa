"""Tail probabilities on the log scale, where the probabilities themselves would underflow."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc, erfc, gammaln

_SMALLEST = 1e-290
_TERMS = 60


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
