"""A cohort whose hidden states show in two outcomes, and are confirmed at a few visits."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxmsm as jm
from tests.support.simulator import follow

RATES = {"1->2": 0.3, "1->3": 0.05, "2->1": 0.2, "2->3": 0.25}
TRUTH = {name: np.log(rate) for name, rate in RATES.items()}
TRUTH |= {"mean[1,fev]": 100, "log_sd[1,fev]": np.log(12), "logit[1,cough]": -1.5}
TRUTH |= {"mean[2,fev]": 70, "log_sd[2,fev]": np.log(15), "logit[2,cough]": 1.0}
EMISSIONS = {state: {"fev": jm.Normal(), "cough": jm.Bernoulli()} for state in (1, 2)}
MODEL = jm.Hidden(jm.Markov(list(RATES), deaths=[3]), EMISSIONS)


def rows(seed, subjects):
    """Each outcome is blank at a fifth of the visits, and a sixth have a biopsy."""
    rng, rates = np.random.default_rng(seed), np.zeros((subjects, 3, 3))
    rates[:, [0, 0, 1, 1], [1, 2, 0, 2]] = list(RATES.values())
    times = rng.uniform(0.5, 1.5, (subjects, 4)).cumsum(axis=1)
    who, time, state = follow(rates, np.zeros(subjects, int), times, rng)
    ill, (no_fev, no_cough, confirmed) = (
        state == 1,
        rng.random((3, len(who))) < [[0.2], [0.2], [0.15]],
    )
    fev = rng.normal(100 - 30 * ill, 12 + 3 * ill).round(1)
    cough = rng.random(len(who)) < expit(-1.5 + 2.5 * ill)
    columns = {
        "fev": np.where(no_fev | (state == 2), np.nan, fev),
        "cough": np.where(no_cough | (state == 2), np.nan, cough),
        "biopsy": np.where(confirmed | (state == 2) | (no_fev & no_cough), state + 1, np.nan),
    }
    return pd.DataFrame({"id": who, "time": time} | columns)


def marked(frame):
    """With deaths marked by 999 and no biopsies, as msm takes it."""
    frame = frame.copy()
    frame.loc[frame["biopsy"] == 3, ["fev", "cough"]] = 999
    frame = frame.drop(columns="biopsy").dropna(subset=["fev", "cough"], how="all")
    return frame[frame.groupby("id")["time"].transform("size") > 1]


def panel(frame, **changes):
    roles = {"state": ["fev", "cough"], "true_state": "biopsy"} | changes
    return jm.Panel(frame, subject="id", time="time", **roles)
