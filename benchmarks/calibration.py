"""How often the screen's default test rejects markers that have no effect."""

import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import jaxmsm as jm
from tests.support import genotypes

SUBJECTS, COHORTS, LEVELS = 2000, 10, (1e-3, 1e-4)
EDGES = ["0->1", "0->2", "1->3", "2->3"]
CLASSES = {"none": [], "left": ["0->1"], "right": ["0->2"], "both": EDGES}
JIANG_RATES = dict(zip(EDGES, (0.4758850, 0.4758850, 0.6660213, 0.6660213), strict=True))
ON_CLASSES = [["left", "right"], "both"]
PCS = [f"pc{number}" for number in range(1, 5)]
POPULATION = {"x": jm.Bernoulli(0.5)} | {name: jm.Normal(0, 1) for name in PCS}
_BLOCK = 4000


def _truth(label: str, intercept: float, slopes: dict[str, float]) -> dict[str, float]:
    return {label: intercept} | {f"{label}:{name}": slope for name, slope in slopes.items()}


def _mixture(logits: tuple[float, ...], slopes: dict[str, float]) -> jm.Study:
    truth = dict(JIANG_RATES)
    for name, value in zip(list(CLASSES)[1:], logits, strict=True):
        truth |= _truth(f"class[{name}]", value, slopes)
    return jm.Study(
        jm.Mixture(jm.Markov(EDGES), classes=CLASSES, membership=" + ".join(slopes)),
        truth=truth,
        protocol=jm.Protocol(jm.PoissonVisits(15), end=1),
        population=POPULATION,
    )


def _illness(log_rate: float, slopes: dict[str, float]) -> jm.Study:
    return jm.Study(
        jm.Markov(["0->1", "0->2", "1->2"], covariates={"0->1": " + ".join(slopes)}, deaths=[2]),
        truth=_truth("0->1", log_rate, slopes) | {"0->2": -1.3, "1->2": -1.0},
        protocol=jm.Protocol(5, end=1, dropout_rate=0.3),
        population=POPULATION,
    )


_ANCESTRY = {"pc1": 0.5, "pc2": -0.3, "pc3": 0.0, "pc4": 0.0}
OUTCOMES: dict[str, tuple[Callable[[], jm.Study], Any]] = {
    "classes": (lambda: _mixture((-0.23, -0.23, -0.5), {"x": 0.1}), ON_CLASSES),
    "rare classes": (lambda: _mixture((-2.83,) * 3, {"x": 0.1}), ON_CLASSES),
    "classes by x": (lambda: _mixture((-2.0,) * 3, {"x": 1.5}), ON_CLASSES),
    "classes by PCs": (lambda: _mixture((-1.0,) * 3, _ANCESTRY), ON_CLASSES),
    "rate": (lambda: _illness(-1.0, {"x": 0.2}), ["0->1"]),
    "two rates": (lambda: _illness(-1.0, {"x": 0.2}), ["0->1", "0->2"]),
    "rare rate": (lambda: _illness(-3.3, {"x": 0.2}), ["0->1"]),
    "rate by x": (lambda: _illness(-2.5, {"x": 1.5}), ["0->1"]),
    "rate by PCs": (lambda: _illness(-1.5, _ANCESTRY), ["0->1"]),
}


class Setting(NamedTuple):
    """`count` is the expected minor allele count, or that of the subjects who differ from x."""

    outcome: str
    markers: str
    count: int


SETTINGS = [
    Setting(outcome, markers, count)
    for outcome, markers, counts in (
        ("classes", "calls", (20, 110, 1000)),
        ("rare classes", "calls", (20, 110)),
        ("classes by x", "by x", (20, 110, 1000)),
        ("classes by PCs", "by PCs", (20, 110)),
        ("classes", "2% missing", (20, 110)),
        ("classes", "dosages", (20, 110)),
        ("rate", "calls", (20, 110, 1000)),
        ("two rates", "calls", (20, 110)),
        ("rare rate", "calls", (20, 110, 1000)),
        ("rate by x", "by x", (20, 110)),
        ("rate by PCs", "by PCs", (20, 110, 1000)),
        ("rate", "2% missing", (20, 110)),
        ("rare rate", "dosages", (20, 110)),
        ("rate by x", "chromosome X", (20, 110)),
        ("rate by x", "x but for", (20,)),
    )
    for count in counts
]


@cache
def _cohort(outcome: str, seed: int) -> tuple[jm.Fit, pd.DataFrame]:
    study = OUTCOMES[outcome][0]()
    panel = study.simulate(SUBJECTS, seed=seed)
    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        return jm.fit(study.model, panel, starts=1), panel.frame.groupby("subject").first()


def _frequencies(setting: Setting, people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Five times as common where x is 1, or on a gradient across the first two components."""
    mean = setting.count / (2 * len(people))
    if setting.markers == "by x":
        return mean * np.stack([1 + 4 * people["x"], 5 - 4 * people["x"]]) / 3
    if setting.markers == "by PCs":
        shifts = rng.normal(0, 0.5, (40, 2)) @ people[PCS[:2]].to_numpy().T
        shares = expit(logit(mean) + shifts)
        return shares * mean / shares.mean(axis=1, keepdims=True)
    return np.full(len(people), mean)


def _on_x(rng: np.random.Generator, count: int, male: np.ndarray) -> np.ndarray:
    share = count / (2 - male).sum()
    calls = genotypes.draw(rng, np.where(male, 1 - (1 - share) ** 0.5, share), _BLOCK)
    return np.where(male, 2 * (calls > 0).view(np.uint8), calls)


def null_p_values(setting: Setting, seed: int, markers: int, folder: Path) -> np.ndarray:
    (fit, people), on = _cohort(setting.outcome, seed), OUTCOMES[setting.outcome][1]
    rng, blocks = np.random.default_rng([seed, setting.count]), range(markers // _BLOCK)
    frequencies, male = _frequencies(setting, people, rng), people["x"].to_numpy() == 1
    if setting.markers == "dosages":
        shape, share = (5 * _BLOCK, len(people)), frequencies[0]
        tables = (
            pd.DataFrame(genotypes.imputed(rng, share, shape).T, people.index, copy=False)
            for _ in blocks[::5]
        )
        return np.concatenate([jm.screen(fit, table, on=on)["p_value"] for table in tables])
    if setting.markers == "x but for":
        calls = (
            male.view(np.uint8) ^ (genotypes.draw(rng, frequencies, _BLOCK) > 0) for _ in blocks
        )
        path = genotypes.write_bed(folder / "null.bed", calls, people.index)
        return jm.screen(fit, path, on=on, progress=False)["p_value"].to_numpy()
    on_x, missing = setting.markers == "chromosome X", 0.02 * (setting.markers == "2% missing")
    calls = (
        _on_x(rng, setting.count, male)
        if on_x
        else genotypes.draw(rng, frequencies, _BLOCK, missing)
        for _ in blocks
    )
    path = genotypes.write_bed(folder / "null.bed", calls, people.index, "X" if on_x else "1", male)
    return jm.screen(fit, path, on=on, progress=False)["p_value"].to_numpy()


def calibration(markers: int = 2_000_000, settings: list[Setting] = SETTINGS) -> None:
    print(
        f"Rejection rate over nominal, with Monte Carlo errors: {markers:,} null markers a "
        f"setting, across {COHORTS} cohorts of {SUBJECTS:,}\n"
        f"{'outcome':16}{'markers':14}{'count':>6}"
        + "".join(f"{f'at {level:g}':>16}" for level in LEVELS)
    )
    passed = 0
    for setting in settings:
        with tempfile.TemporaryDirectory() as folder:
            found = np.concatenate(
                [
                    null_p_values(setting, seed, markers // COHORTS, Path(folder))
                    for seed in range(COHORTS)
                ]
            )
        expected = np.array(LEVELS) * np.isfinite(found).sum()
        rejected = (found[:, None] < LEVELS).sum(axis=0)
        ratios, errors = rejected / expected, np.sqrt(np.maximum(rejected, 1)) / expected
        least = 0.5 * (setting.count >= 100)
        met = ((ratios - 2 * errors <= 1.5) & (ratios + 2 * errors >= least)).all()
        passed += met
        cells = "".join(f"{r:9.2f} ±{e:5.2f}" for r, e in zip(ratios, errors, strict=True))
        print(
            f"{setting.outcome:16}{setting.markers:14}{setting.count:6}{cells}  "
            f"{'met' if met else 'MISSED'}, {np.isnan(found).sum()} untested",
            flush=True,
        )
    print(f"{passed} of {len(settings)} at most 1.5, and at least 0.5 from 100 copies\n")
