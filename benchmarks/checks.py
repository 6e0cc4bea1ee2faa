"""The coverage of predictions, and the size of the Pearson test, over simulated panels."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxmsm as jm
from benchmarks.results import show

RATES = {"1->2": 0.3, "2->1": 0.15, "1->3": 0.05, "2->3": 0.25}
EFFECT = 0.4
MARKOV = jm.Markov(list(RATES), covariates={"1->2": "x"}, deaths=[3])
MODELS = {
    "seen": MARKOV,
    "misread": jm.Hidden(MARKOV, jm.Misclassification({"1->2": 0.05, "2->1": 0.1})),
}


def _study(name: str) -> jm.Study:
    return jm.Study(
        MODELS[name],
        truth={label: np.log(rate) for label, rate in RATES.items()} | {"1->2:x": EFFECT},
        protocol=jm.Protocol(visits=5, end=5, dropout_rate=0.05, jitter=0.15),
        population={"x": jm.Bernoulli(0.5)},
    )


def _fits(name: str, panels: int, subjects: int) -> Iterator[jm.Fit]:
    study = _study(name)
    return (jm.fit(study.model, study.simulate(subjects, seed=i), starts=1) for i in range(panels))


def _generator(x: float) -> np.ndarray:
    up, down, early, late = RATES.values()
    rates = np.array([[0, up * np.exp(EFFECT * x), early], [down, 0, late], [0, 0, 0]])
    return rates - np.diag(rates.sum(axis=1))


def _covered(fit: jm.Fit) -> dict[str, float]:
    """For each prediction, the share of its uncertain entries whose interval holds the truth."""
    q, at = _generator(1), {"at": {"x": 1}}
    stays, moves = np.linalg.inv(-q[:2, :2]), expm(3 * q)
    pairs = {
        "rates": (fit.rates(**at), q),
        "rate_ratio": (fit.rate_ratio("1->2", "2->1", **at), q[0, 1] / q[1, 0]),
        "sojourn": (fit.sojourn(**at), -1 / np.diag(q)[:2]),
        "transition_matrix": (fit.transition_matrix(3, **at), moves),
        "the same by normal draws": (
            fit.transition_matrix(3, interval="normal", draws=400, **at),
            moves,
        ),
        "time_in_states": (fit.time_in_states(**at), [*stays[0], np.inf]),
        "first_passage_time": (fit.first_passage_time(3, **at), [*stays.sum(axis=1), 0]),
        "a difference in survival": (
            fit.survival([3], versus={"x": 0}, **at),
            expm(3 * _generator(0))[0, 2] - moves[0, 2],
        ),
    }
    return {
        name: ((found.lower <= truth) & (truth <= found.upper))[found.se > 0].mean()
        for name, (found, truth) in pairs.items()
    }


def _row(hits: pd.Series, nominal: float) -> dict[str, float]:
    return {
        "share": hits.mean(),
        "mcse": hits.sem(),
        "nominal z": (hits.mean() - nominal) / hits.sem(),
    }


def predictions(panels: int = 1000, subjects: int = 300) -> None:
    rows = {}
    for name in MODELS:
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            covered = pd.DataFrame(map(_covered, _fits(name, panels, subjects)))
        rows |= {(name, what): _row(hits, 0.95) for what, hits in covered.items()}
    show(f"Coverage of 95% intervals in {panels:,} panels of {subjects}", rows)


def pearson(panels: int = 400, subjects: int = 150) -> None:
    """With 19 refits, a p-value of 0.05 is the least, and should have exactly that chance."""
    rows = {}
    for name in MODELS:
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            p = pd.Series(
                f.pearson_test(19, seed=i, progress=False).p_value
                for i, f in enumerate(_fits(name, panels, subjects))
            )
        rows |= {(name, size): _row(p <= size, size) for size in (0.05, 0.1, 0.5)}
    show(f"Rejections by the Pearson test in {panels:,} panels of {subjects}", rows)
