"""Rates that change with age: their cost, their accuracy, and the coverage of their intervals."""

import warnings

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from benchmarks.results import show
from benchmarks.timing import agree, duration, report, timed
from tests.support.ageing import (
    AT_70,
    FORMULAS,
    MODEL,
    SLOPES,
    TRUTH,
    cohort,
    gompertz,
    life_expectancy,
    loglik,
    moved,
    panel,
)

_SPLINE = "cr(age, df=3, constraints='center')"
_PIECE = 0.5  # years, in the rows that msm is given


def _against_held(title: str, model: jm.Markov, frame: pd.DataFrame, target: float) -> jm.Fit:
    data, held = panel(frame), model.replace(advancing={"age": 0})
    plain, ours = (timed(lambda own=own: jm.fit(own, data), 5) for own in (held, model))
    ratio, fit = ours.warm / plain.warm, ours.result
    accuracy = ""
    if "1->2:age" in fit.coef:
        accuracy = "; " + agree("log L", fit.loglik - loglik(gompertz(fit.coef), frame, 200), 0.05)
    print(
        f"{title}, {len(frame):,} rows: {duration(ours.warm)} after {ours.compile:.1f} s of "
        f"compiling, against {duration(plain.warm)} with age held; {ratio:.1f} times as long "
        f"(target {target:g}: {'met' if ratio <= target else 'MISSED'}){accuracy}",
        flush=True,
    )
    return fit


def _split(frame: pd.DataFrame) -> pd.DataFrame:
    """Short pieces, each with the age at its middle. A death ends one of next to no length."""
    rows = []
    for here, later in zip(frame.itertuples(), frame.shift(-1).itertuples(), strict=True):
        edges = np.array([here.age] * 2)
        if later.id == here.id:
            edges = np.linspace(
                here.age, later.age, 1 + int(np.ceil((later.age - here.age) / _PIECE))
            )
            edges = np.insert(edges, -1, later.age - 1e-6) if later.state == 3 else edges
        states = [here.state, *[99] * (len(edges) - 2)]
        ages = (edges[:-1] + edges[1:]) / 2 - 70
        rows += [(here.id, *row, here.x) for row in zip(edges[:-1], states, ages, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "state", "age", "x"])


def _against_msm(frame: pd.DataFrame) -> None:
    data = panel(frame)
    ours = timed(lambda: jm.fit(MODEL, data))
    fit, rows = ours.result, _split(frame)
    arguments = {
        "qmatrix": peer.rate_matrix({k: np.exp(v) for k, v in AT_70.items()}),
        "covariates": {k.replace(">", ""): peer.Code(f"~ {v}") for k, v in FORMULAS.items()},
        "deathexact": 3,
        "censor": 99,
        "censor.states": [1, 2],
        "control": {"fnscale": round(-2 * fit.loglik), "maxit": 10_000},
    }
    (theirs,) = peer.msm(rows, arguments)
    report(
        f"Gompertz rates, {len(frame):,} rows",
        f"msm on {len(rows):,} rows, split every {_PIECE:g} years",
        theirs.seconds,
        ours,
        100,
        agree("-2 log L", theirs.minus2loglik + 2 * fit.loglik, 0.1),
    )


def ageing() -> None:
    frame = cohort(gompertz(TRUTH), 8000, seed=0)
    fit = _against_held("Gompertz rates", MODEL, frame, 8)
    _against_held("The same with gaps of ten years", MODEL, cohort(gompertz(TRUTH), 8000, 0, 10), 8)
    splines = {name: text.replace("age", _SPLINE) for name, text in FORMULAS.items()}
    _against_held("A spline on each transition", MODEL.replace(covariates=splines), frame, 12)
    people = pd.DataFrame({"x": np.random.default_rng(0).uniform(size=3000)})
    found = timed(lambda: fit.life_expectancy(65, population=people), 3)
    times = moved(
        gompertz(fit.coef),
        np.eye(3)[[0] * 3000],
        np.full(3000, 65.0),
        120,
        people["x"].to_numpy(),
        2000,
    )[1]
    print(
        f"Life expectancy with intervals over 3,000 people who all differ: {duration(found.warm)} "
        f"after {found.compile:.1f} s of compiling (target 2 s); "
        + agree("years", np.abs(found.result.value[0, :2] - times[:, :2].mean(axis=0)).max(), 1e-3),
        flush=True,
    )
    _against_msm(cohort(gompertz(TRUTH), 400, seed=0))


def coverage(cohorts: int = 500, subjects: int = 1000) -> None:
    """Everyone was well at 50, enters between 60 and 85 if alive, and is seen every six years."""
    rates, at, rows = gompertz(TRUTH), {"x": 1}, []
    living = moved(rates, np.eye(3)[:1], np.array([50.0]), 75, 1)[0] * [1, 1, 0]
    well = life_expectancy(rates, [1.0, 0, 0], 65, 1)
    anyone = life_expectancy(rates, living / living.sum(), 75, 1)
    for seed in range(cohorts):
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            fit = jm.fit(MODEL, panel(cohort(rates, subjects, seed, gap=6)))
        life = fit.life_expectancy(65, until=125, at=at)[65]
        later = fit.life_expectancy(75, state="prevalence", until=125, at=at)[75]
        pairs = {
            "years well at 65": (life["1"], well[0]),
            "all years at 65": (life["total"], well[2]),
            "their share": (life["1"] / life["total"], well[0] / well[2]),
            "years well at 75, from the prevalence": (later["1"], anyone[0]),
        }
        found = {name: e.lower <= true <= e.upper for name, (e, true) in pairs.items()}
        errors = ((fit.coef - pd.Series(TRUTH)) / fit.se)[[f"{name}:age" for name in SLOPES]]
        rows.append(found | (errors.abs() < 1.959964).to_dict())
    hits = pd.DataFrame(rows).astype(float)
    table = {name: {"share": own.mean(), "mcse": own.sem()} for name, own in hits.items()}
    show(f"Coverage of 95% intervals in {cohorts:,} ageing cohorts of {subjects:,}", table)
