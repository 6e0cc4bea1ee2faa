"""Weibull times since entering a state, and whole paths."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxmsm as jm
from tests.studies.test_follow_up import MODEL, TRUTH, assert_mean

STUDY = jm.Study(
    jm.Markov(["1->2", "1->3", "2->3"], deaths=[3]),
    truth={"1->2": np.log(0.2), "1->3": np.log(0.1), "2->3": np.log(0.5)},
    protocol=jm.Protocol(4, end=40, dropout_rate=0.05),
    shapes={"1->2": 1.5, "2->3": 2.0},
)


def well(time):
    return np.exp(-0.2 * time**1.5 - 0.1 * time)


def onset(time):
    return 0.3 * time**0.5 * well(time)


def ill(time):
    return integrate.quad(lambda u: onset(u) * np.exp(-0.5 * (time - u) ** 2), 0, time)[0]


@pytest.fixture(scope="module")
def paths():
    return STUDY.paths(8000, seed=3)


def test_stays_are_weibull_from_the_time_of_entering_the_state(paths):
    later = paths.groupby("subject").shift(-1)
    stays, first, second = later["time"] - paths["time"], paths["state"] == 1, paths["state"] == 2
    assert stats.kstest(stays[first], lambda t: 1 - well(t)).pvalue > 0.001
    assert stats.kstest(stays[second], lambda t: 1 - np.exp(-0.5 * t**2)).pvalue > 0.001
    assert_mean(later["state"][first] == 2, integrate.quad(onset, 0, np.inf)[0])
    assert abs(np.corrcoef(stays[second], paths["time"][second])[0, 1]) < 4 / second.sum() ** 0.5


def test_a_panel_is_what_the_visits_see_of_the_paths(paths):
    rows = STUDY.simulate(8000, seed=3).frame.query("state != 'alive'").sort_values("time")
    seen = pd.merge_asof(rows, paths.sort_values("time"), on="time", by="subject")
    assert (seen["state_x"] == seen["state_y"]).all()


def test_paths_with_many_jumps_give_back_their_rates():
    truth = TRUTH | {"1->2": 2.0, "2->1": 1.5}
    paths = jm.Study(MODEL, truth=truth, protocol=jm.Protocol(1, end=3)).paths(500)
    later = paths.groupby("subject").shift(-1)
    assert paths.groupby("subject").size().max() > 20
    assert (paths.groupby("subject").last().eval("state == 3 or time == 3")).all()
    for label, log_rate in truth.items():
        source, target = map(int, label.split("->"))
        jumps = ((paths["state"] == source) & (later["state"] == target)).sum()
        exposure = (later["time"] - paths["time"])[paths["state"] == source].sum()
        assert abs(np.log(jumps / exposure) - log_rate) < 4 / jumps**0.5


@pytest.mark.slow
@pytest.mark.optimised
def test_the_true_estimands_are_those_of_the_weibull_process():
    """Sojourns are by quadrature, and the rest from a million paths, with errors under 0.002."""
    estimands = {
        "stay": lambda fit: fit.sojourn(),
        "at 2": lambda fit: fit.occupancy(2),
        "years": lambda fit: fit.life_expectancy(),
    }
    short = STUDY.replace(protocol=jm.Protocol(4, end=4))
    table = short.replicate(500, 50, estimands=estimands).summary()
    stays = [integrate.quad(well, 0, np.inf)[0], (np.pi / 2) ** 0.5]
    np.testing.assert_allclose(table["truth"][["stay[1]", "stay[2]"]], stays, rtol=1e-8)
    np.testing.assert_allclose(
        table["truth"][["at 2[1]", "at 2[2]"]], [well(2), ill(2)], atol=0.002
    )
    years = [stays[0], integrate.quad(onset, 0, np.inf)[0] * stays[1]]
    np.testing.assert_allclose(table["truth"][["years[1]", "years[2]"]], years, atol=0.007)
    assert table.loc["stay[1]", "bias"] > 5 * table.loc["stay[1]", "bias_mcse"]


@pytest.mark.parametrize(
    ("shapes", "message"),
    [({"2->1": 2}, "no transition"), ({"1->2": 0}, "must lie from"), (1.5, "must be a dict")],
)
def test_bad_shapes_are_refused(shapes, message):
    with pytest.raises(jm.InputError, match=message):
        STUDY.replace(shapes=shapes)
