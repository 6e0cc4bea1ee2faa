"""The saddlepoint tail of a rare marker's score, from a table that serves every such marker.

Its copies fall on the rows of the design as a Poisson process. Given their number m, the deviance
is then m times a function of their mean score, and Skovgaard's adjustment depends on that mean
alone. The covariates enter only through the scores, which are freed of them, and the variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

_BINS, _TILTS = 2048, 160
_LARGEST_EXPONENT = 40.0
_NEWTON_STEPS = 50


class RareTail(NamedTuple):
    """By tilt: the mean score of a copy, the signed root of its deviance, and the adjustment.

    `variance` is that of a copy's score with no tilt.
    """

    tilts: Float[Any, " tilt"]
    means: Float[Any, " tilt"]
    roots: Float[Any, " tilt"]
    adjustments: Float[Any, " tilt"]
    variance: Float[Any, ""]

    @classmethod
    def of(cls, sizes: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> "RareTail":
        """From the subjects in each row, the sum of their scores, and the row's weight."""
        steps = np.sinh(np.linspace(0, 7, _TILTS + 1)[1:]) / np.sinh(7) * _LARGEST_EXPONENT
        tilts = np.concatenate([steps[::-1] / scores.min(), [0.0], steps / scores.max()])
        size, moments = _moments(sizes, scores, weights / (weights @ sizes), tilts)
        offset = np.zeros(len(tilts))  # which keeps the expected number of copies at 1
        for _ in range(_NEWTON_STEPS):
            copies = size * moments[0] * np.exp(size * offset[None])
            offset -= np.log(copies.sum(axis=0)) * copies.sum(axis=0) / (size * copies).sum(axis=0)
        mass, first, second = moments * np.exp(size * offset[None])
        means, spread = first.sum(axis=0), (size**2 * mass).sum(axis=0)
        variance = second.sum(axis=0) - (size * first).sum(axis=0) ** 2 / spread
        half = offset + tilts * means - mass.sum(axis=0) + mass[:, _TILTS].sum()
        roots = np.sign(tilts) * np.sqrt(2 * np.maximum(half, 0.0))
        wald = tilts * np.sqrt(np.maximum(variance, 1e-12) * spread / spread[_TILTS])
        ratios = np.divide(roots, wald, out=np.ones(len(tilts)), where=roots != 0)
        return cls(tilts, np.maximum.accumulate(means), roots, np.log(ratios), variance[_TILTS])

    def __call__(
        self, copies: np.ndarray, score: np.ndarray, variance: np.ndarray
    ) -> tuple[Float[np.ndarray, " marker"], Float[np.ndarray, " marker"]]:
        """The statistics and the tilts of markers whose scores have these variances."""
        tilts, means, roots, adjustments, own = map(np.asarray, self)
        mean, dispersion = score / copies, variance / (copies * own)
        tilt, root, c = (np.interp(mean, means, line) for line in (tilts, roots, adjustments))
        beyond = 2 * tilt * (mean - np.clip(mean, means[0], means[-1]))
        deviance = copies * (root**2 + beyond) / dispersion
        c = np.minimum(c, np.log1p(deviance))
        return deviance * (1 - c / np.maximum(deviance, 1.0)) ** 2, tilt / dispersion


def _moments(
    sizes: np.ndarray, scores: np.ndarray, weights: np.ndarray, tilts: np.ndarray
) -> tuple[Float[np.ndarray, "size 1"], Float[np.ndarray, "3 size tilt"]]:
    """Σ w sᵏ exp(t s) over the rows of each size, with close scores s taken at their mean."""
    size, kind = np.unique(sizes.round(), return_inverse=True)
    cell = kind * (_BINS + 1) + ((scores - scores.min()) / np.ptp(scores) * _BINS).astype(int)
    mass = np.bincount(cell, weights)
    cells = np.flatnonzero(mass)
    centres = np.bincount(cell, weights * scores)[cells] / mass[cells]
    by_size = (cells // (_BINS + 1) == np.arange(len(size))[:, None]) * mass[cells]
    factors = np.exp(np.outer(centres, tilts))
    return size[:, None], np.stack([by_size * centres**k @ factors for k in range(3)])
