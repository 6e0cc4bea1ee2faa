"""A whole simulation paper: 18 scenarios, 2 analyses and 2,000 replicates, from a cold start."""

import statistics
import time
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from benchmarks.timing import Timed, agree, duration, in_new_process, peak_memory, report

EFFECT, COUNT = "1->2:x", 2000
RATES = {"1->2": 0.15, "1->3": 0.05, "2->3": 0.2}
MODEL = jm.Markov(list(RATES), covariates={"1->2": "x + z"}, deaths=[3])
FORMULAS = {"adjusted": "x + z", "unadjusted": "x"}


def grid(z: Any) -> jm.Grid:
    return jm.Study(
        MODEL,
        truth={name: np.log(rate) for name, rate in RATES.items()} | {EFFECT: 0, "1->2:z": 0.7},
        protocol=jm.Protocol(5, end=5, dropout_rate=0.05),
        population={"x": jm.Bernoulli(0.5), "z": z},
    ).grid(n=[200, 500, 1000], visits=[3, 5, 10], truth={EFFECT: [0, -0.3]})


def _replicated(z: Any, count: int) -> tuple[jm.GridReplicates, float]:
    began = time.perf_counter()
    analyses = {name: MODEL.replace(covariates={"1->2": x}) for name, x in FORMULAS.items()}
    runs = grid(z).replicate(count, analyses=analyses, progress=False)
    runs.summary()
    return runs, time.perf_counter() - began


def _cold_and_warm(z: Any) -> tuple[float, float, list[tuple[str, pd.DataFrame, float]]]:
    """With the first data set and log-likelihood of each scenario that has an effect."""
    (runs, cold), (_, warm) = _replicated(z, COUNT), _replicated(z, COUNT)
    cells = runs.counts[runs.counts[EFFECT] != 0][list(runs.axes)].to_dict("records")
    each = ((cell["analysis"], runs.cell(cell)) for cell in cells)
    return cold, warm, [(name, own.panel(0).frame, own.loglik[0]) for name, own in each]


def _peak_memory(count: int) -> float:
    _replicated(jm.Bernoulli(0.4), count)
    return peak_memory()


def _with_msm(analysis: str, frame: pd.DataFrame) -> peer.PeerFit:
    frame = frame.rename(columns={"subject": "id"})
    arguments = {
        "qmatrix": peer.rate_matrix(RATES),
        "covariates": {"1-2": peer.Code(f"~ {FORMULAS[analysis]}")},
        "deathexact": 3,
        "censor": 99,
        "censor.states": [1, 2],
        "control": {"fnscale": 3 * frame["id"].nunique()},
    }
    return peer.msm(frame.assign(state=frame["state"].replace("alive", 99)), arguments)[0]


def paper() -> None:
    for title, z in (("binary", jm.Bernoulli(0.4)), ("normal", jm.Normal(0, 1))):
        cold, warm, samples = in_new_process(_cold_and_warm, z)
        fits = [_with_msm(name, frame) for name, frame, _ in samples]
        excess = [fit.minus2loglik + 2 * own[2] for fit, own in zip(fits, samples, strict=True)]
        theirs = 36 * COUNT * statistics.mean(fit.seconds for fit in fits)
        report(
            f"{36 * COUNT:,} fits in a grid, simulated and summarised, with a {title} risk factor",
            f"msm, the fits alone, from the mean of {len(fits)}",
            theirs,
            Timed(None, warm, cold - warm),
            100,
            agree("-2 log L", np.abs(excess).max(), 0.01),
        )
        verdict = "met" if cold <= 90 else "MISSED"
        print(f"    From cold: {duration(cold)} (target 90 s: {verdict}); {theirs / cold:,.0f}x")
    for count in (COUNT // 4, 5 * COUNT // 2):
        peak = in_new_process(_peak_memory, count) / 1e6
        print(f"Peak memory for {count:,} replicates of each: {peak:,.0f} MB", flush=True)
