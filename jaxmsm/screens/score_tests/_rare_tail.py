"""The saddlepoint tail of a rare marker's score, from a table that serves every such marker.

Its copies fall on the rows of the design as a Poisson process. Given their number m, the deviance
is then m times a function of their mean score, and Skovgaard's adjustment depends on that mean
alone. The covariates enter only through the scores, which are freed of them, and the variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

_BINS, _TILTS = 2048, 160
_LARGEST_EXPONENT = 40.0
_NEWTON_STEPS = 50
_EDGE = 0.25  # the relative spread by which the end of a short tail is blurred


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
    def of(
        cls,
        sizes: np.ndarray,
        scores: np.ndarray,
        weights: np.ndarray,
        strata: np.ndarray | None = None,
    ) -> "RareTail":
        """From the subjects in each row, the sum of their scores, and the row's weight.

        Each of any `strata` of the rows is given its expected share of the copies.
        """
        steps = np.sinh(np.linspace(0, 7, _TILTS + 1)[1:]) / np.sinh(7) * _LARGEST_EXPONENT
        tilts = np.concatenate([steps[::-1] / scores.min(), [0.0], steps / scores.max()])
        strata, total = np.zeros(len(sizes)) if strata is None else strata, np.zeros((4, 1))
        for rows in strata == np.unique(strata)[:, None]:
            share = weights[rows] @ sizes[rows] / (weights @ sizes)
            total = total + share * _tilted(sizes[rows], scores[rows], weights[rows], tilts)
        means, variance, half, log_spread = total
        roots = np.sign(tilts) * np.sqrt(2 * np.maximum(half, 0.0))
        wald = tilts * np.sqrt(np.maximum(variance, 1e-12) * np.exp(log_spread))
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
        return _adjusted(copies * (root**2 + beyond) / dispersion, c), tilt / dispersion

    def log_two_sided(self, copies: np.ndarray, z: np.ndarray) -> Float[np.ndarray, " marker"]:
        """log P(|Z| > |z|) for the standardised score of so many copies, from both of its tails.

        Past the largest mean score the deviance goes on in proportion, as if there were more
        copies. On the side where the scores are shorter, the tail ends soon after they do.
        """
        mean = np.outer([-1, 1], np.abs(z) * np.sqrt(self.variance / copies))
        root, c = (np.interp(mean, self.means, line) for line in (self.roots, self.adjustments))
        ends = self.means[[0, -1], None]
        beyond = np.maximum(mean / ends, 1.0)
        ending = (np.abs(ends) < np.abs(ends).max()) * ((beyond - 1) / _EDGE) ** 2
        statistic = _adjusted(copies[None] * root**2 * beyond, c) + ending
        with np.errstate(invalid="ignore"):
            return np.logaddexp(*log_ndtr(-np.sqrt(statistic)))

    def estimate(self, copies: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tilt that gives a standardised score, and its standard error, by a score's spread.

        It is kept finite by adding copies with a score of 0: as many as expect half an event.
        """
        variances, spread = np.gradient(self.means, self.tilts), np.sqrt(self.variance)
        skew = np.gradient(variances, self.tilts)[_TILTS] / spread**3
        total = copies + max(skew**2 / 2, 1.0)
        mean = z * spread * np.sqrt(copies) / total
        tilt, variance = (np.interp(mean, self.means, line) for line in (self.tilts, variances))
        return tilt * spread, spread / np.sqrt(total * np.maximum(variance, 1e-12))


def _adjusted(deviance: np.ndarray, c: np.ndarray) -> np.ndarray:
    """By Skovgaard's c, which is infinite where the carriers are as extreme as can be."""
    return deviance * (1 - np.minimum(c, np.log1p(deviance)) / np.maximum(deviance, 1.0)) ** 2


def _tilted(
    sizes: np.ndarray, scores: np.ndarray, weights: np.ndarray, tilts: np.ndarray
) -> Float[np.ndarray, "4 tilt"]:
    """A copy's mean score, its variance and half its deviance.

    Last comes the log of the factor by which the tilt changes the variance of the copies' number.
    """
    size, moments = _moments(sizes, scores, weights / (weights @ sizes), tilts)
    offset = np.zeros(len(tilts))  # which keeps the expected number of copies at 1
    for _ in range(_NEWTON_STEPS):
        copies = size * moments[0] * np.exp(size * offset[None])
        offset -= np.log(copies.sum(axis=0)) * copies.sum(axis=0) / (size * copies).sum(axis=0)
    mass, first, second = moments * np.exp(size * offset[None])
    means, spread = first.sum(axis=0), (size**2 * mass).sum(axis=0)
    variance = second.sum(axis=0) - (size * first).sum(axis=0) ** 2 / spread
    half = offset + tilts * means - mass.sum(axis=0) + mass[:, _TILTS].sum()
    return np.stack([means, variance, half, np.log(spread / spread[_TILTS])])


def _moments(
    sizes: np.ndarray, scores: np.ndarray, weights: np.ndarray, tilts: np.ndarray
) -> tuple[Float[np.ndarray, "size 1"], Float[np.ndarray, "3 size tilt"]]:
    """Σ w sᵏ exp(t s) over the rows of each size, with close scores s taken at their mean."""
    size, kind = np.unique(sizes.round(), return_inverse=True)
    bins = (scores - scores.min()) / (np.ptp(scores) or 1.0) * _BINS
    cell = kind * (_BINS + 1) + bins.astype(int)
    mass = np.bincount(cell, weights)
    cells = np.flatnonzero(mass)
    centres = np.bincount(cell, weights * scores)[cells] / mass[cells]
    by_size = (cells // (_BINS + 1) == np.arange(len(size))[:, None]) * mass[cells]
    factors = np.exp(np.outer(centres, tilts))
    return size[:, None], np.stack([by_size * centres**k @ factors for k in range(3)])
