"""Which markers of a block go on to the second stage, and what that changes in their results."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.screens.refitting._second_stage import Refitted
from jaxmsm.screens.score_tests._score_test import Result

HIT = 1e-4  # the p-value under which a marker's effects come from a refit
# A marker is tested again if its p-value for the adjusted transitions is under the first of these,
# and that times its own is under the second. About 2 in 10,000 rare null markers are.
_ADJUSTED_P, _BOTH_P = 0.05, 2e-5
# Few events among its carriers can also mean that a marker hastens the next one, which the first
# stage cannot rule out where that effect has a large standard error. The likelihood ratio must then
# confirm a hit, and for a frequency in this range any p-value under the last number.
_UNCERTAIN, _UNCOMMON, _NOTABLE = 0.3, (0.005, 0.05), 2e-3
NOT_RETESTED = "caution: it may act on an adjusted transition, and its refit did not converge"
NOT_FINITE = "caution: an effect is approximate, as its refit is not finite"


class Candidates(NamedTuple):
    """What decides whether a marker is refitted, besides its p-value.

    Attributes:
        adjusted: The log p-value of its effects on the adjusted transitions.
        error: The largest standard error of those effects. Both are 0 if it has few copies.
        frequency: Of its effect allele.
    """

    adjusted: Float[np.ndarray, " marker"]
    error: Float[np.ndarray, " marker"]
    frequency: Float[np.ndarray, " marker"]
    too_rare: Bool[np.ndarray, " marker"]

    def to_confirm(self, log_p: np.ndarray, beta: np.ndarray) -> Bool[np.ndarray, " marker"]:
        rarer, (low, high) = np.minimum(self.frequency, 1 - self.frequency), _UNCOMMON
        protects = (np.where(self.frequency < 0.5, 1, -1) * beta < 0).any(axis=0)
        small = log_p < np.log(np.where(rarer < low, HIT, _NOTABLE))
        return small & protects & (rarer < high) & (self.error > _UNCERTAIN)


class Found(NamedTuple):
    """A block's numbers, as each stage leaves them.

    Attributes:
        plain: The statistics before any correction of their tails; NaN where there is none.
        alone: The statistic of each component, given the others.
        refitted: Whether the effects come from a refit.
        failures: By their cautions, the markers for which a refit gave no answer.
    """

    result: Result
    plain: Float[np.ndarray, " marker"]
    alone: Float[np.ndarray, "component marker"]
    refitted: Bool[np.ndarray, " marker"]
    failures: dict[str, np.ndarray]

    @classmethod
    def at_first(cls, result: Result, plain: np.ndarray) -> "Found":
        return cls(result, plain, (result.beta / result.se) ** 2, np.zeros(len(plain), bool), {})

    def followed_up(
        self, refit: Callable[[np.ndarray, np.ndarray], Refitted], markers: Candidates
    ) -> "Found":
        """`refit` takes the places of some markers, and which of them to test again."""
        first = self.result.statistic
        statistic = np.where(np.isnan(first), self.plain, first)
        log_p = log_chi_square_tail(statistic, len(self.alone))
        again = needs_retest(log_p, markers.adjusted)
        confirm = markers.to_confirm(log_p, self.result.beta) & ~again
        wanted = again | confirm | ((log_p < np.log(HIT)) & ~np.isnan(first) & ~markers.too_rare)
        if not wanted.any():
            return self
        refits = refit(np.flatnonzero(wanted), (again | confirm)[wanted])
        refits = Refitted(*(_spread(field.T, wanted) for field in refits))
        first = np.where(confirm, np.fmin(first, refits.statistic), first)
        confirmed = self._replace(result=self.result._replace(statistic=first))
        return confirmed._with(refits, wanted, again)

    def _with(self, refits: Refitted, wanted: np.ndarray, again: np.ndarray) -> "Found":
        """The refits have their markers on the last axis."""
        retested, finite = again & ~np.isnan(refits.statistic), ~np.isnan(refits.se)
        refitted = finite.all(axis=0)
        stopped = np.isnan(refits.alone).any(axis=0) & (len(self.alone) > 1)
        result = Result(
            np.where(retested, refits.statistic, self.result.statistic),
            np.where(finite, refits.beta, self.result.beta),
            np.where(finite, refits.se, self.result.se),
        )
        failures = {
            NOT_RETESTED: again & ~retested,
            NOT_FINITE: wanted & ~refitted,
            "caution: a component's p-value is approximate, as a refit stopped": wanted & stopped,
        }
        plain = np.where(retested, refits.statistic, self.plain)
        alone = np.where(np.isnan(refits.alone), self.alone, refits.alone)
        return Found(result, plain, alone, refitted, failures)


def needs_retest(log_p: np.ndarray, adjusted: np.ndarray) -> Bool[np.ndarray, " marker"]:
    """From the log p-values of the tested effects, and of the adjusted."""
    return (adjusted < np.log(_ADJUSTED_P)) & (log_p + adjusted < np.log(_BOTH_P))


def _spread(values: np.ndarray, chosen: Bool[np.ndarray, " marker"]) -> np.ndarray:
    """With NaN for the markers that were not chosen, on the last axis."""
    every = np.full((*values.shape[:-1], len(chosen)), np.nan)
    every[..., chosen] = values
    return every
