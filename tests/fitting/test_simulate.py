"""Panels simulated from a fit, at its own visits."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxmsm as jm
from tests.support import ageing, illness
from tests.support.simulator import follow

RNG = np.random.default_rng(0)
ROWS = illness.rows(RNG, np.zeros((6000, 3)))


def panel(frame, **more):
    return jm.Panel(frame, subject="id", time="time", state="state", **more)


def assert_recovered(fit, simulated):
    """The refit is within four of its standard errors of the values that were simulated."""
    again = jm.fit(fit.model, simulated, start=fit.coef)
    assert ((again.coef - fit.coef).abs() < 4 * again.se).all()
    return again


def test_visits_deaths_and_censored_codes():
    frame = ROWS.assign(state=ROWS["state"].mask((ROWS["time"] == 5), 99), site=ROWS["id"] % 3)
    model = jm.Markov(illness.EDGES, deaths=[3], censored={99: [1, 2]})
    fit = jm.fit(model, panel(frame, cluster="site"), variance="observed")
    simulated = fit.simulate(seed=1)
    new = simulated.frame
    assert simulated.cluster == "site"
    assert (new["site"] == new["id"] % 3).all()
    pd.testing.assert_frame_equal(new, fit.simulate(seed=1).frame)
    assert not new.equals(fit.simulate(seed=2).frame)
    both = new.merge(frame, on=["id", "time"], how="left", suffixes=("", "_old"))
    np.testing.assert_array_equal(both["state_old"].isna(), both["state"] == 3)
    np.testing.assert_array_equal(both["state"] == 99, both["state_old"].isin([3, 99]))
    last, ends = new.groupby("id").last(), frame.groupby("id")["time"].last()
    assert ((last["time"] == ends) | ((last["state"] == 3) & (last["time"] < ends))).all()
    followed = ends.index[ends == 5]
    at_3 = new[new["id"].isin(followed) & (new["time"] <= 3)].groupby("id")["state"].last()
    expected = expm(3 * fit.rates().value)[0]
    shares = at_3.value_counts(normalize=True).sort_index()
    assert (np.abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / len(at_3))).all()
    assert_recovered(fit, panel(new))


def test_exact_times_give_a_row_for_each_jump():
    rates = np.array([[0, 1.0], [2.0, 0]])
    truth = {"0->1": 0.0, "1->0": np.log(2)}
    model = jm.Markov(list(truth))
    paths = jm.Study(model, truth=truth, protocol=jm.Protocol(1, end=2)).paths(1000)
    fit = jm.fit(model, panel(paths.rename(columns={"subject": "id"}), obstype="exact"))
    new = fit.simulate().frame
    later = new.groupby("id").shift(-1)
    assert (new.groupby("id")["time"].last() == 2).all()
    for state in (0, 1):
        own = new["state"] == state
        jumps, years = (
            (later["state"][own] == 1 - state).sum(),
            (later["time"] - new["time"])[own].sum(),
        )
        assert jumps / years == pytest.approx(rates[state, 1 - state], rel=0.12)
    assert_recovered(fit, fit.simulate())


def test_measurements_with_a_covariate_and_blanks():
    frame = ROWS[ROWS["id"] < 2000].assign(w=lambda rows: RNG.normal(size=len(rows)))
    values = 4.0 * frame["state"] + frame["w"] + RNG.normal(size=len(frame))
    blank = (frame["time"] == 2) & (frame["id"] % 4 == 0)
    frame["state"] = values.mask(frame["state"] == 3, 999).mask(blank)
    normal = jm.Normal(covariates="w")
    model = jm.Hidden(
        jm.Markov(illness.EDGES, deaths=[3]), {1: normal, 2: normal, 3: jm.Exactly(999)}
    )
    with pytest.warns(jm.DataWarning, match="missing values"):
        fit = jm.fit(model, panel(frame), starts=1)
    simulated = fit.simulate()
    new = simulated.frame
    assert set(new["id"][new["time"] == 2] % 4) == {1, 2, 3}
    assert new["state"][new["known"] == 1].isin([1, 2]).all()
    first = new[new["time"] == 0]
    assert (first["state"] - first["w"]).agg(["mean", "std"]).tolist() == pytest.approx(
        [4, 1], abs=0.1
    )
    assert_recovered(fit, simulated)


@pytest.mark.slow
@pytest.mark.optimised
def test_misread_states_with_late_entry_on_age():
    frame = ageing.cohort(ageing.gompertz(ageing.TRUTH), 2000, seed=0)
    wrong = (RNG.uniform(size=len(frame)) < 0.1) & (frame["state"] < 3)
    frame["state"] = frame["state"].mask(wrong, 3 - frame["state"])
    errors = jm.Misclassification({"1->2": 0.1, "2->1": 0.1})
    fit = jm.fit(jm.Hidden(ageing.MODEL, errors, initial_time=50), ageing.panel(frame), starts=1)
    simulated = fit.simulate()
    old, new = (x.groupby("id").first() for x in (frame, simulated.frame))
    np.testing.assert_array_equal(old["age"], new["age"])
    assert (old["state"] != new["state"]).mean() > 0.2
    assert new["state"].mean() == pytest.approx(old["state"].mean(), abs=0.05)
    assert_recovered(fit, simulated)


@pytest.mark.slow
def test_classes_and_weights():
    movers = RNG.uniform(size=3000) < 0.6
    rates = np.array([[0, 0.8], [0.5, 0]])[None] * movers[:, None, None]
    who, time, state = follow(
        rates + 1e-12, np.zeros(3000, int), np.tile([1.0, 2, 3, 4], (3000, 1)), RNG
    )
    frame = pd.DataFrame({"id": who, "time": time, "state": state, "weight": 1 + who % 2 / 2})
    model = jm.Mixture(
        jm.Markov(["0->1", "1->0"]), classes={"stayer": [], "mover": ["0->1", "1->0"]}
    )
    fit = jm.fit(model, panel(frame, weights="weight"))
    with pytest.warns(jm.DataWarning, match="keeps their weight"):
        simulated = fit.simulate()
    assert_recovered(fit, simulated)
