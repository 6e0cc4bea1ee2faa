"""The level and the power of the tests of sets, in simulated cohorts."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmsm as jm
from jaxmsm.batch import one_blas_thread, stream_blocks
from jaxmsm.screens._null_model import Null, NullOptions
from jaxmsm.screens.score_tests._calibrated import CalibratedTest
from jaxmsm.screens.sets._efficient_score import efficient_scores
from jaxmsm.screens.sets._set_tests import SetTerms, combined, set_tests
from tests.support import rare

TESTS = ["burden_p", "skat_p", "acat_p", "p_value"]
LEVELS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
COMMON, RARE = -0.7, -3.35  # log hazard ratios at which about 23% and 2% are seen ill
_AT_ONCE = 500  # sets


class Setting(NamedTuple):
    level: float
    families: dict[str, int]
    on: Any = "1->2"


_RELATED = {"single": 6000, "sibship": 2000, "extended": 500}
SETTINGS = {
    "20,000 unrelated": Setting(COMMON, {"single": 20_000}),
    "20,000 unrelated, rare events": Setting(RARE, {"single": 20_000}),
    "20,000 with relatives, rare events": Setting(RARE, _RELATED),
    "20,000 with relatives": Setting(COMMON, _RELATED),
    "5,000 unrelated, rare events": Setting(RARE, {"single": 5000}),
    "5,000 unrelated, 2->3": Setting(COMMON, {"single": 5000}, "2->3"),
    "5,000 unrelated, 1->2 and 2->3": Setting(COMMON, {"single": 5000}, ["1->2", "2->3"]),
}


def _null_sets(cohort: rare.Cohort, scores: list, effects: int, rng: Any) -> np.ndarray:
    """The p-values by test and set. The sets have 3 to 50 variants, and skip the files."""
    sizes = (3 * 17 ** rng.random(_AT_ONCE)).astype(int)
    dosages = cohort.variants(rng, sizes.sum())
    copies = dosages.sum(axis=1)
    frequency = copies / (2 * dosages.shape[1])
    kept = np.flatnonzero((copies > 0) & (frequency <= 0.01))
    members = (np.arange(_AT_ONCE).repeat(sizes)[kept], kept, (1 - frequency[kept]) ** 24)
    terms = SetTerms.of(dosages, *members, copies[kept] <= 10, _AT_ONCE)
    tests = np.array(set_tests(scores, effects, terms, terms.burdens())[:3])
    return np.exp([*tests, combined(tests)])


def null_p_values(
    setting: Setting, count: int, seed: int = 0, related: bool = True
) -> tuple[np.ndarray, float]:
    """Of so many null sets in one cohort, by test; and the share of its subjects seen ill."""
    rng = np.random.default_rng(seed)
    cohort = rare.Cohort.of(rng, setting.level, **setting.families)
    fit, kinship = cohort.fit(rng), cohort.pedigree.kinship
    options = NullOptions(
        None, None, None, None, kinship if related and len(kinship) else None, None, None
    )
    table = rare.as_table(cohort.variants(rng, 1))
    null = Null.of(fit, table, setting.on, options, given_entry=True, dosages_only=True)
    scores = efficient_scores(CalibratedTest.arrays(null))

    def work(own: Any) -> np.ndarray:
        return _null_sets(cohort, scores, len(null.names), own)

    with one_blas_thread():
        found = np.hstack(list(stream_blocks(work, rng.spawn(count // _AT_ONCE))))
    frame = null.extension.panel.frame
    return found, frame["id"][frame["state"].astype(int) == 2].nunique() / len(table)


def set_levels(count: int = 1_000_000, cohorts: int = 4) -> None:
    print("Rejections over nominal at 1e-2, 1e-3, 1e-4 and 1e-5")
    print(" " * 54 + "".join(f"{name:>23}" for name in TESTS))
    for name, setting in SETTINGS.items():
        each = count // cohorts
        found, ill = zip(*(null_p_values(setting, each, k) for k in range(cohorts)), strict=True)
        rates = (np.hstack(found)[:, :, None] < LEVELS).mean(axis=1) / LEVELS
        cells = "".join("   " + "".join(f"{x:5.2f}" for x in row) for row in rates)
        print(f"{name:36}{np.mean(ill):6.1%} ill{each * cohorts:>9,}{cells}", flush=True)


def _with_effects(
    cohort: rare.Cohort, rng: Any, genes: int, effects: Any, edge: int, on: str, size: int = 20
) -> pd.DataFrame:
    """The results of genes that all act on one edge, where `effects` draws log hazard ratios."""
    variants = cohort.variants(rng, genes * size, most=0.004)
    own = effects(rng, genes * size) @ variants
    fit = cohort.fit(rng, np.outer(own - own.mean(), np.eye(3)[edge]))
    with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        sets = rare.consecutive(genes, size)
        return jm.screen_sets(fit, rare.as_table(variants), on=on, sets=sets, progress=False)


PATTERNS = {
    "every variant has a hazard ratio of 2": lambda rng, m: np.full(m, np.log(2)),
    "half have 4, and half 1/4": lambda rng, m: np.log(4) * rng.choice([-1, 1], m),
    "a fifth have 6": lambda rng, m: np.log(6) * (rng.random(m) < 0.2),
}


def powers(pattern: str, cohorts: int, level: float, genes: int = 4) -> pd.Series:
    rng = np.random.default_rng(0)
    cohort = rare.Cohort.of(rng, COMMON, single=10_000)
    found = [
        _with_effects(cohort, rng, genes, PATTERNS[pattern], 0, "1->2") for _ in range(cohorts)
    ]
    return (pd.concat(found)[TESTS] < level).mean()


def set_power(cohorts: int = 50) -> None:
    print(f"Power at 1e-4, from {4 * cohorts} genes of 20 variants in 10,000 subjects")
    print(pd.DataFrame({name: powers(name, cohorts, 1e-4) for name in PATTERNS}).T.round(2))
    print(f"Rejections at 0.05 and 0.01 of {8 * cohorts} genes with a hazard ratio of 3 elsewhere")
    rng = np.random.default_rng(1)
    cohort = rare.Cohort.of(rng, COMMON, single=10_000)
    for acts, edge, on in (("1->2", 0, "2->3"), ("2->3", 2, "1->2")):
        tables = (
            _with_effects(cohort, rng, 8, lambda _, m: np.full(m, np.log(3)), edge, on)
            for _ in range(cohorts)
        )
        found = pd.concat(tables)[TESTS]
        rates = ", ".join(
            f"{x} {(found[x] < 0.05).mean():.3f} {(found[x] < 0.01).mean():.3f}" for x in TESTS
        )
        print(f"    on {acts}, and tested on {on}: {rates}", flush=True)
