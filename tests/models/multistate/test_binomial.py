"""Counts out of a number of trials as emissions, against a plain forward algorithm."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit

import jaxmsm as jm
from jaxmsm.cli import _config

MODEL = jm.Hidden(
    jm.Markov(["1->2"]), {1: jm.Binomial(trials=8), 2: jm.Binomial(trials=8, covariates="x")}
)
TRUTH = {"1->2": -1.0, "logit[1]": -1.5, "logit[2]": 0.5, "logit[2]:x": 0.7}
TOML = """
[data]
subject = "subject"
time = "time"
state = "state"
[model]
transitions = ["1->2"]
[hidden.emissions]
1 = { family = "binomial", trials = 8 }
2 = { family = "binomial", trials = 8, covariates = "x" }
"""


def loglik(coef, rows):
    weights, rate = np.array([1.0, 0.0]), np.exp(coef["1->2"])
    for gap, row in zip(np.diff(rows["time"], prepend=0), rows.itertuples(), strict=True):
        weights = weights @ expm(gap * np.array([[-rate, rate], [0, 0]]))
        if not np.isnan(row.state) and gap:
            logits = [coef["logit[1]"], coef["logit[2]"] + coef["logit[2]:x"] * row.x]
            weights = weights * stats.binom.pmf(row.state, 8, expit(logits))
    return np.log(weights.sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped 171 rows with missing values")
def test_a_simulated_cohort_with_blanks_and_weights(tmp_path):
    study = jm.Study(
        MODEL, truth=TRUTH, protocol=jm.Protocol(4, end=4), population={"x": jm.Bernoulli(0.5)}
    )
    frame = study.simulate(300).frame
    blank = (np.arange(len(frame)) % 7 == 3) & (frame["time"] > 0)
    frame = frame.assign(state=frame["state"].astype(float).mask(blank), w=1 + frame["subject"] % 2)
    roles = {name: name for name in ("subject", "time", "state", "known")}
    panel = jm.Panel(frame, weights="w", **roles)
    fit = jm.fit(MODEL, panel)
    expected = sum(x["w"].iloc[0] * loglik(fit.coef, x) for _, x in frame.groupby("subject"))
    assert fit.loglik == pytest.approx(expected, abs=1e-8)
    assert all(abs(fit.coef[k] - true) < 4 * fit.se[k] for k, true in TRUTH.items())
    fit.save(tmp_path / "fit.json")
    saved = jm.load(tmp_path / "fit.json", panel=panel)
    assert (saved.model, saved.loglik) == (MODEL, fit.loglik)


def test_toml(tmp_path):
    (tmp_path / "model.toml").write_text(TOML)
    assert _config.read_fit(tmp_path / "model.toml").model == MODEL
