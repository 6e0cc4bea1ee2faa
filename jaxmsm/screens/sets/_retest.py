"""The likelihood-ratio test of a burden that acts strongly on an adjusted transition.

The scores of the null fit remove such an effect only to first order, as for a single marker.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.models import whiten
from jaxmsm.screens._null_model import NullArrays
from jaxmsm.screens.refitting._follow_up import NOT_RETESTED, needs_retest
from jaxmsm.screens.refitting._second_stage import SecondStage
from jaxmsm.screens.score_tests._calibrated import skewed_deviance
from jaxmsm.screens.sets._minor_alleles import with_values

_RETESTED = "caution: it acts on an adjusted transition, so skat_p and acat_p are approximate"


class Retest(NamedTuple):
    """`adjusted` are the adjusted effects' scores, uncorrelated and freed of the covariates."""

    adjusted: Float[np.ndarray, "subject effect"]
    copies: Float[np.ndarray, " subject"]
    second: SecondStage
    effects: int

    @classmethod
    def of(cls, null: NullArrays, second: SecondStage) -> "Retest":
        baseline, *adjusted = null.own[:3]
        white = whiten(np.hstack([baseline, *adjusted]))[0][:, baseline.shape[1] :]
        white = white[:, white.any(axis=0)]
        white = white - np.average(white, axis=0, weights=null.copies)
        return cls(white, null.copies, second, len(null.names))

    def __call__(
        self, burdens: Any, log_p: Float[np.ndarray, " set"], enough: Bool[np.ndarray, " set"]
    ) -> tuple[Float[np.ndarray, " set"], np.ndarray]:
        """The log p-values, new for some burdens that have `enough` copies, and their notes."""
        log_p, notes = log_p.copy(), np.full(len(log_p), "", object)
        tested = np.flatnonzero(enough & np.isfinite(log_p))
        if not (len(tested) and self.adjusted.size):
            return log_p, notes
        again = tested[needs_retest(log_p[tested], self._log_p_of_adjusted(burdens[tested]))]
        if len(again):
            every = np.ones(len(again), bool)
            statistic = self.second(lambda k: burdens[again[[k]]].toarray(), every, None).statistic
            found = ~np.isnan(statistic)
            log_p[again[found]] = log_chi_square_tail(statistic[found], self.effects)
            notes[again] = np.where(found, _RETESTED, NOT_RETESTED)
        return log_p, notes

    def _log_p_of_adjusted(self, burdens: Any) -> Float[np.ndarray, " set"]:
        first, second, third = (
            with_values(burdens, burdens.data**power) @ self.copies for power in (1, 2, 3)
        )
        variance = (second - first**2 / self.copies.sum())[:, None]
        z = burdens @ (self.copies[:, None] * self.adjusted) / np.sqrt(variance)
        skew = np.sign(z) * (third / second**1.5)[:, None] * (self.adjusted**3).mean(axis=0)
        deviance = skewed_deviance(np.abs(z), np.maximum(skew, 1e-3))
        return log_chi_square_tail(deviance, self.adjusted.shape[1])
