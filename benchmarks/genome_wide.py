"""The level of the marker test far out in its tail, with and without relatives.

The outcomes are held fixed. A marker's descent is drawn as under the null hypothesis, and its
founders' alleles from a law that is tilted towards one tail of the score. Each rejection then
counts for its likelihood ratio (importance sampling).
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxmsm as jm
from tests.support import illness
from tests.support.families import Pedigree

COHORTS = {
    "unrelated": {"single": 6000},
    "sibships": {"sibship": 1500},
    "three generations": {"extended": 500},
}
_MOST_TILT = 30.0  # over the spread of the scores; a rare marker may never reach its lower tail


class Setting(NamedTuple):
    """With a `separation`, an allele is imputed from a signal that many SDs from the other's."""

    cohort: str
    frequency: float
    separation: float | None = None
    kinship: str = "table"

    def law(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of a founder's allele, and their probabilities."""
        shares = np.array([1 - self.frequency, self.frequency])
        if self.separation is None:
            return np.array([0.0, 1.0]), shares
        signal = np.linspace(-1, self.separation + 3, 16)
        edges = np.r_[-np.inf, (signal[1:] + signal[:-1]) / 2, np.inf]
        joint = shares[:, None] * np.diff(stats.norm.cdf(edges - [[0], [self.separation]]))
        return joint[1] / joint.sum(axis=0), joint.sum(axis=0)


SETTINGS = [
    *(Setting(cohort, frequency) for cohort in COHORTS for frequency in (0.2, 0.01)),
    *(Setting(cohort, 0.003) for cohort in ("unrelated", "sibships")),
    *(Setting(c, f, s) for c in ("unrelated", "sibships") for f, s in ((0.2, 2.5), (0.01, 3.5))),
    Setting("three generations", 0.2, kinship="cluster"),
]


def tilted(
    pedigree: Pedigree, setting: Setting, scores: np.ndarray, tilt: float, count: int, rng: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Markers by subject, and the weight of each, which is 0 if it fell in the other tail."""
    (values, chances), calls, weights = setting.law(), [], []
    for _ in range(count):
        labels = pedigree.descent(rng)
        totals = np.bincount(labels.ravel(), scores.repeat(2), pedigree.alleles)
        cumulative = (chances[:, None] * np.exp(np.outer(tilt * values, totals))).cumsum(axis=0)
        drawn = values[(cumulative < rng.random(len(totals)) * cumulative[-1]).sum(axis=0)]
        calls.append(drawn[labels].sum(axis=1))
        exponent = tilt * drawn @ totals
        weights.append(np.exp(np.log(cumulative[-1]).sum() - exponent) * (exponent > 0))
    return np.transpose(calls), np.array(weights)


def _tilt(
    pedigree: Pedigree, setting: Setting, scores: np.ndarray, level: float, sign: int
) -> float:
    """That under which the score is about at its critical value."""
    labels = pedigree.descent(np.random.default_rng(0))
    totals = np.bincount(labels.ravel(), scores.repeat(2), pedigree.alleles)
    values, chances = setting.law()

    def excess(tilt: float) -> float:
        exponents = np.outer(tilt * values, totals)
        cumulants = logsumexp(exponents, axis=0, b=chances[:, None])
        mean = (chances[:, None] * np.exp(exponents - cumulants[None]) * exponents).sum()
        return 2 * (mean - cumulants.sum()) - stats.chi2.isf(level, 1)

    most = sign * _MOST_TILT / np.abs(totals).max()
    return optimize.brentq(excess, 0, most) if excess(most) > 0 else most


def rejections(
    setting: Setting, level: float, count: int, seed: int = 0, related: bool = True
) -> tuple[np.ndarray, float]:
    """The rate over the nominal one in the lower and the upper tail, and the error of their sum."""
    rng, pedigree = np.random.default_rng(seed), Pedigree.of(**COHORTS[setting.cohort])
    rows, by_cluster = pedigree.rows(rng, level=-1.0), setting.kinship == "cluster"
    fit = illness.fit(rows, cluster="family" if by_cluster else None)
    every = illness.Likelihood(rows).scores(np.tile(fit.coef, (len(pedigree.seen), 1)))
    given = np.column_stack([np.ones(len(every)), every[:, 1:]])
    scores = every[:, 0] - given @ np.linalg.lstsq(given, every[:, 0])[0]
    kinship = "cluster" if by_cluster else pedigree.kinship if len(pedigree.kinship) else None
    common, found = pedigree.markers(rng, 0.3, 512 * by_cluster).reindex(range(len(scores))), []
    for sign in (-1, 1):
        tilt = _tilt(pedigree, setting, scores, level, sign)
        calls, weights = tilted(pedigree, setting, scores, tilt, count, rng)
        markers = pd.DataFrame(calls).add_prefix("t")
        with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
            hits = jm.screen(
                fit,
                common.join(markers),
                on="1->2",
                variants=markers.columns,
                kinship=kinship if related else None,
                progress=False,
            )
        found.append(weights * (hits["p_value"].to_numpy() < level) / level)
    return np.mean(found, axis=1), float(np.sqrt(np.var(found, axis=1).sum() / count))


def genome_wide(count: int = 300, settings: list[Setting] = SETTINGS) -> None:
    print(
        f"Rejections over nominal, from {count:,} markers in each tail, in cohorts of 6,000\n"
        f"{'cohort':20}{'kinship':9}{'MAF':7}{'r²':6}"
        + "".join(f"{f'{level} (lower, upper)':>30}" for level in ("1e-3", "5e-8"))
        + f"{'5e-8, no kinship=':>20}"
    )
    for setting in settings:
        values, chances = setting.law()
        quality = (chances @ values**2 / setting.frequency - setting.frequency) / (
            1 - setting.frequency
        )
        cells = ""
        for level in (1e-3, 5e-8):
            (lower, upper), error = rejections(setting, level, count)
            cells += f"{lower + upper:11.2f} ± {error:.2f} ({lower:.2f}, {upper:.2f})"
        if setting.cohort != "unrelated" and setting[1:] == (0.2, None, "table"):
            tails, error = rejections(setting, 5e-8, count // 4, related=False)
            cells += f"{tails.sum():12.1f} ± {error:.1f}"
        name = f"{setting.cohort:20}{setting.kinship:9}{setting.frequency:<7g}{quality:<6.2f}"
        print(name + cells, flush=True)
