"""Hidden models: misread states on cav, and normal measurements on fev."""

import statistics
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from benchmarks.speed.markov import as_panel, cav
from benchmarks.timing import agree, duration, report, timed


def _compare(
    title: str, model: jm.Hidden, frame: pd.DataFrame, panel: jm.Panel, arguments: dict[str, Any]
) -> None:
    def fit_with_errors(starts: int | None) -> tuple[float, np.ndarray, np.ndarray]:
        fit = jm.fit(model, panel, starts=starts)
        return -2 * fit.loglik, fit.coef.to_numpy(), fit.se.to_numpy()

    ours, once = timed(lambda: fit_with_errors(None), 15), timed(lambda: fit_with_errors(1), 15)
    minus2loglik, coef, se = ours.result
    fits = peer.msm(frame, arguments, repeats=3)
    theirs, rates = statistics.median(fit.seconds for fit in fits), slice(len(model.transitions))
    report(
        title,
        "msm, from one hand-picked start",
        theirs,
        ours,
        30,
        agree("-2 log L", fits[0].minus2loglik - minus2loglik, 1e-3),
        agree(
            "log rates in SEs", np.abs((fits[0].coef[rates] - coef[rates]) / se[rates]).max(), 0.02
        ),
        agree("relative SEs", np.abs(fits[0].se[rates] / se[rates] - 1).max(), 0.02),
    )
    same = agree("-2 log L", once.result[0] - minus2loglik, 1e-6)
    print(f"    from one start, as msm: {duration(once.warm)}, {theirs / once.warm:.1f}x; {same}")


def hidden() -> None:
    rates = {"1->2": 0.148, "1->4": 0.0171, "2->3": 0.202, "2->4": 0.081, "3->4": 0.126}
    errors, frame = dict.fromkeys(["1->2", "2->1", "2->3", "3->2"], 0.1), cav()
    _compare(
        "cav with misread states, from the default starts",
        jm.Hidden(jm.Markov(list(rates), deaths=[4]), jm.Misclassification(list(errors))),
        frame,
        as_panel(frame, known="firstobs"),
        {
            "qmatrix": peer.rate_matrix(rates),
            "ematrix": np.pad(peer.rate_matrix(errors), (0, 1)),
            "deathexact": 4,
            "obstrue": peer.Code("quote(firstobs)"),
        },
    )
    rates = {"1->2": np.exp(-6), "1->3": np.exp(-9), "2->3": np.exp(-6)}
    frame = peer.dataset("fev").rename(columns={"ptnum": "id", "days": "time", "fev": "state"})
    emissions = {1: jm.Normal("acute"), 2: jm.Normal("acute"), 3: jm.Exactly(999)}
    _compare(
        "fev with normal measurements, from the default starts",
        jm.Hidden(
            jm.Markov(list(rates), deaths=[3]),
            emissions,
            equal=[["mean[1]:acute", "mean[2]:acute"]],
        ),
        frame,
        as_panel(frame),
        {
            "qmatrix": peer.rate_matrix(rates),
            "deathexact": 3,
            "hmodel": peer.Code("list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999))"),
            "hcovariates": peer.Code("list(~ acute, ~ acute, NULL)"),
            "hconstraint": {"acute": [1, 1]},
        },
    )
