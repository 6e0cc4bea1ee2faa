"""Simulate-and-fit: the row n = 3,290 of Moon, Zeng and Cook's Table 1, and other designs."""

import statistics
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.stats

import jaxmsm as jm
from benchmarks import peer
from benchmarks.speed.markov import RATES
from benchmarks.timing import Timed, agree, in_new_process, peak_memory, report, timed

N = 3290


def moon(**changes: Any) -> jm.Study:
    given = {"p_ill": 0.25, "p_dead": 0.25, "p_seen_dead": 0.2, "death_ratio": 1.1}
    return jm.illness_death_study(
        **given | {"hazard_ratio": 0.75, "prevalence": 0.25, "visits": 5} | changes
    )


def jittered(study: jm.Study) -> jm.Study:
    return study.replace(protocol=replace(study.protocol, jitter=1 / (20 * study.protocol.visits)))


def _compare(
    title: str, study: jm.Study, replicates: int, target: float, sampled: int, **more: Any
) -> None:
    ours = timed(lambda: study.replicate(N, replicates, progress=False), 3)
    rates = {
        f"{int(k[0]) + 1}->{int(k[3]) + 1}": np.exp(v) for k, v in study.truth.iloc[:3].items()
    }
    arguments = more | {
        "qmatrix": peer.rate_matrix(rates),
        "covariates": {"1-2": peer.Code("~ x")},
        "deathexact": 3,
        "censor": 99,
        "censor.states": [1, 2],
        "control": {"fnscale": 10_000},
    }
    fits = []
    for replicate in range(sampled):
        frame = ours.result.panel(replicate).frame.rename(columns={"subject": "id"})
        frame["state"] = frame["state"].map({0: 1, 1: 2, 2: 3, "alive": 99})
        fits += peer.msm(frame, arguments)
    effects = np.array([fit.coef[3] for fit in fits]) - ours.result.coef["0->1:x"][:sampled]
    report(
        f"{title}: one replicate, simulated and fitted with SEs, out of {replicates:,}",
        f"msm, the fit alone, median of {sampled}",
        statistics.median(fit.seconds for fit in fits),
        Timed(ours.result, ours.warm / replicates, ours.compile),
        target,
        agree(
            "-2 log L",
            np.abs([fit.minus2loglik for fit in fits] + 2 * ours.result.loglik[:sampled]).max(),
            0.01,
        ),
        agree("the effect", effects.abs().max(), 0.005),
    )


def _peak_memory(replicates: int) -> float:
    moon().replicate(N, replicates, progress=False)
    return peak_memory()


def replicates() -> None:
    _compare("Regular visits", moon(), 4096, 4000, 5)
    _compare("Jittered visits", jittered(moon()), 2000, 300, 3)
    errors = np.pad(peer.rate_matrix({"1->2": 0.1, "2->1": 0.1}), (0, 1))
    misread = {"ematrix": errors, "fixedpars": [5, 6], "obstrue": peer.Code("quote(known)")}
    _compare(
        "Misread states", moon(false_positive=0.1, false_negative=0.1), 1000, 300, 3, **misread
    )
    for count in (2000, 20_000):
        peak = in_new_process(_peak_memory, count) / 1e6
        print(f"Peak memory for {count:,} replicates: {peak:,.0f} MB", flush=True)


def _unpooled(title: str, rates: dict[str, float], protocol: jm.Protocol, n: int) -> None:
    """A normal covariate acts on every rate, so that no two subjects share any work."""
    death, count = len(peer.rate_matrix(rates)), 512
    truth = {k: np.log(v) for k, v in rates.items()} | {f"{k}:x": 0.2 for k in rates}
    model = jm.Markov(list(rates), deaths=[death], covariates="x")
    study = jm.Study(model, truth=truth, protocol=protocol, population={"x": scipy.stats.norm()})
    ours, fits = timed(lambda: study.replicate(n, count, progress=False), 3), []
    arguments = {
        "qmatrix": peer.rate_matrix(rates),
        "covariates": peer.Code("~ x"),
        "deathexact": death,
        "control": {"fnscale": 6 * n, "maxit": 10_000},
    }
    for replicate in range(3):
        frame = ours.result.panel(replicate).frame.rename(columns={"subject": "id"})
        alive = frame["state"] == "alive"
        frame["state"] = frame["state"].where(~alive, 99)
        censored = {"censor": 99, "censor.states": list(range(1, death))} if alive.any() else {}
        fits += peer.msm(frame, arguments | censored)
    excess = [fit.minus2loglik for fit in fits] + 2 * ours.result.loglik[: len(fits)]
    report(
        f"{title}: one replicate of {n:,}, simulated and fitted with SEs, out of {count:,}",
        f"msm, the fit alone, median of {len(fits)}",
        statistics.median(fit.seconds for fit in fits),
        Timed(ours.result, ours.warm / count, ours.compile),
        1500,
        agree("-2 log L", np.abs(excess).max(), 0.05),
    )


def unpooled() -> None:
    _unpooled("A continuous covariate on 7 rates", RATES, jm.Protocol(5, end=5), 1000)
    rates = {"1->2": 0.3, "1->3": 0.05, "2->1": 0.2, "2->3": 0.15}
    protocol = jm.Protocol(6, end=6, jitter=0.02, dropout_rate=0.05)
    _unpooled("On 4 rates, with jittered visits and dropout", rates, protocol, 600)
