"""Won's and Pan's replicates, beside the same problems solved one by one in NumPy and SciPy."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

from benchmarks.papers import pan, won
from benchmarks.timing import Timed, agree, report, timed
from tests.support import oracle_stepwise as oracle

REPLICATES = 1000


def _each(solve: Callable[[Any], Any], data: list) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    found = [solve(one) for one in data]
    return (time.perf_counter() - began) / len(data), np.array(found)


def _report(title: str, peer: str, seconds: float, ours: Timed, target: float, check: str) -> None:
    work = f"{title}: {REPLICATES:,} replicates, simulated and fitted with SEs"
    report(work, peer, REPLICATES * seconds, ours, target, check)


def case_control(n: int = 2000, sampled: int = 40) -> None:
    """The peers get each data set's counts, and work out no standard errors."""
    study = won()
    ours = timed(lambda: study.replicate(n, REPLICATES, progress=False), 5)
    counts = [oracle.won_counts(ours.result.panel(i).frame, 2, 5) for i in range(sampled)]
    start = study.truth.to_numpy()

    def bfgs(tables: tuple) -> float:
        return -optimize.minimize(lambda x: -oracle.won_loglik(x, *tables), start).fun

    def annealing(tables: tuple) -> float:
        """With the paper's 40 iterations."""
        loss = lambda x: -oracle.won_loglik(x, *tables)  # noqa: E731
        return -optimize.dual_annealing(loss, [(-10, 10)] * len(start), maxiter=40, seed=0).fun

    for name, solve, target in (("dual_annealing", annealing, 100), ("BFGS", bfgs, 10)):
        seconds, logliks = _each(solve, counts)
        gaps = ours.result.loglik.to_numpy()[:sampled] - logliks
        checks = (
            agree("median log L", np.median(gaps), 1e-3),
            agree("the peer's best gain", min(gaps.min(), 0), 1e-6),
        )
        _report(
            f"Won's design, n = {n:,}",
            f"{name}, from {sampled}",
            seconds,
            ours,
            target,
            "; ".join(checks),
        )


def _root(frame_arrays: tuple, family: str) -> np.ndarray:
    """The naive fit, one call of `root` from it, and the sandwich by finite differences."""
    y, x, subject = frame_arrays
    if family == "gaussian":
        start = np.linalg.lstsq(x, y)[0]
        start = np.append(start, np.mean((y - x @ start) ** 2))
    else:
        start = np.zeros(x.shape[1])
        for _ in range(4):
            p = expit(x @ start)
            start += np.linalg.solve(x.T * (p * (1 - p)) @ x, x.T @ (y - p))
    terms = oracle.pan_example_1 if family == "gaussian" else oracle.pan_example_2
    found = optimize.root(lambda at: terms(at, y, x, 0.5).sum(axis=0), start).x
    return np.append(found, oracle.sandwich(lambda at: terms(at, y, x, 0.5), found, subject))


def _arrays(frame: pd.DataFrame) -> tuple:
    rows = frame.assign(past=frame["y"].shift(), one=1.0)[frame["time"] > 0]
    return (
        rows["y"].to_numpy(),
        rows[["one", "past", "z", "w"]].to_numpy(),
        rows["subject"].to_numpy(),
    )


def noisy_covariate(n: int = 100, sampled: int = 200) -> None:
    for name, family in (("linear", "gaussian"), ("logistic", "binomial")):
        study = pan(name)
        ours = timed(lambda study=study: study.replicate(n, REPLICATES, progress=False), 5)
        data = [_arrays(ours.result.panel(i).frame) for i in range(sampled)]
        seconds, found = _each(lambda one, family=family: _root(one, family), data)
        expected = np.hstack([ours.result.coef, ours.result.se])[:sampled]
        gap = np.quantile(np.abs(found - expected).max(axis=1), 0.95)
        check = agree("estimates and SEs in 95% of data sets", gap, 1e-4)
        _report(
            f"Pan's {name} model, n = {n}",
            f"scipy.optimize.root, from {sampled}",
            seconds,
            ours,
            3,
            check,
        )
