"""Rewrites tests/data: a simulated cohort, and msm's fits of it. Needs R with msm.

Run as `python -m tests.generate.make_reference`.
"""

import json

import numpy as np
import pandas as pd

from benchmarks import peer
from tests.support.cohort import ERRORS, FOLDER, RATES, TRANSITIONS
from tests.support.simulator import follow

Code = peer.Code


def simulate(subjects=300):
    rng = np.random.default_rng(2)
    age, site = (
        rng.normal(60, 8, subjects).round(1),
        rng.choice(["east", "north", "west"], subjects),
    )
    rates = peer.rate_matrix(RATES) * np.ones((subjects, 1, 1))
    rates[:, 0, 1] *= np.exp(0.03 * (age - 60) + 0.4 * (site == "west"))
    visits = rng.uniform(0.4, 1.6, (subjects, 7)).cumsum(axis=1).round(2)
    who, time, state = follow(rates, rng.choice(2, subjects, p=[0.7, 0.3]), visits, rng)
    frame = pd.DataFrame({"id": who + 1, "time": time.round(4), "state": state + 1})
    frame = frame.assign(
        age=age[who],
        x=((age - 60) / 10).round(2)[who],
        site=site[who],
        dose=rng.integers(0, 4, len(who)),
    )
    frame["weight"] = rng.integers(1, 4, subjects)[who]
    hidden = (rng.random(len(who)) < 0.2) & (state < 3)
    frame["blurred"] = np.where(
        hidden, np.where(rng.random(len(who)) < 0.5, 99, 97 + (state > 0)), state + 1
    )
    one_jump = peer.rate_matrix(RATES)[np.roll(state, 1), state] + (np.roll(state, 1) == state) > 0
    frame["how"] = np.where(one_jump & (rng.random(len(who)) < 0.3), 2, np.where(state == 3, 3, 1))
    frame["patchy_state"] = frame["state"].mask(rng.random(len(who)) < 0.05).astype("Int64")
    frame["patchy_dose"] = frame["dose"].mask(rng.random(len(who)) < 0.1).astype("Int64")
    slips = rng.choice([-1, 0, 1], len(who), p=[0.04, 0.92, 0.04]) * (state < 3)
    frame["misread"] = np.where(state < 3, np.clip(state + slips, 0, 2), 3) + 1
    normal = rng.normal(30 - 10 * state + frame["dose"], 3).round()
    frame["marker"] = np.select(
        [state < 2, state == 2], [normal, rng.poisson(8, len(who))], 999
    ).astype(int)
    return frame


def cases(frame):
    """Each case's rows, msm's arguments, and msm's covariate columns under our names."""
    deaths = {"deathexact": 4}
    censor = {"censor": [97, 98, 99], "censor.states": Code("list(1:2, 2:3, 1:3)")}
    copies = frame.loc[frame.index.repeat(frame["weight"])]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    by_edge = {"1-2": Code("~ x * dose + site"), "2-3": Code("~ dose")}
    columns = ["x", "dose", "site[north]", "site[west]", "x:dose"]
    dose = {"covariates": Code("~ dose")}
    initial = {"initprobs": [0.7, 0.3, 0, 0]}
    errors = np.pad(peer.rate_matrix(dict.fromkeys(ERRORS, 0.05)), (0, 1))
    misread = initial | {"ematrix": errors, "est.initprobs": True, "method": "BFGS"}
    measured = initial | {
        "hmodel": Code("list(hmmNorm(30, 3), hmmNorm(20, 3), hmmPois(8), hmmIdent(999))"),
        "hcovariates": Code("list(~ dose, ~ dose, NULL, NULL)"),
    }
    return {
        "panel": (frame, {}, []),
        "deaths": (frame, deaths, []),
        "mixed": (frame, {"obstype": Code("quote(how)")}, []),
        "weights": (copies.sort_values(["id", "time"]), deaths, []),
        "formulas": (frame, deaths | {"covariates": by_edge}, columns),
        "equal": (frame, deaths | dose | {"constraint": {"dose": [1, 2, 3, 1, 2, 2]}}, ["dose"]),
        "fixed": (frame, deaths | {"fixedpars": 2}, []),
        "missing": (
            frame.assign(state=frame["patchy_state"], dose=frame["patchy_dose"]),
            deaths | dose,
            ["dose"],
        ),
        "censored": (frame.assign(state=frame["blurred"]), deaths | censor, []),
        "misread": (frame.assign(state=frame["misread"]), deaths | misread, []),
        "measured": (frame.assign(state=frame["marker"]), deaths | measured, []),
        "cuts": (frame, deaths | {"pci": [2, 4.5]}, ["period2", "period3"]),
    }


def main():
    frame = simulate()
    frame.to_csv(FOLDER / "cohort.csv", index=False)
    control = {"fnscale": 3000, "reltol": 1e-15, "maxit": 10_000}
    common = {
        "qmatrix": peer.rate_matrix(RATES),
        "center": False,
        "analyticp": False,
        "control": control,
    }
    figures = {}
    for name, (rows, arguments, columns) in cases(frame).items():
        (fit,) = peer.msm(rows, common | arguments)
        labels = TRANSITIONS + [f"{edge}:{column}" for column in columns for edge in TRANSITIONS]
        estimates = zip(labels, fit.coef, fit.se, strict=False)  # of a hidden model, the rates only
        parameters = {label: [coef, se] for label, coef, se in estimates if coef != 0}
        figures[name] = {"minus2loglik": fit.minus2loglik, "parameters": parameters}
    (FOLDER / "msm.json").write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
