"""The default fit reaches the highest maximum, and says what a degenerate one is."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from benchmarks import maxima
from tests.support import cohort

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore:The starts found")]

MISSED = {"poisson": [958, 928], "mixture": [973]}  # seeds whose data have several maxima


def fitted(*arguments, **options):
    with pytest.warns(jm.FitWarning):
        return jm.fit(*arguments, **options)


@pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")
@pytest.mark.parametrize("kind", MISSED)
@pytest.mark.slow
def test_the_search_reaches_what_the_models_own_starts_miss(kind):
    for seed in MISSED[kind]:
        model, panel, truth = maxima.case(kind, seed)
        best = jm.fit(model, panel, start=truth, starts=1).loglik
        own = len(model.bind(panel).parameters.starts)
        assert jm.fit(model, panel, starts=own).loglik < best - 0.1
        assert jm.fit(model, panel).loglik > best - 1e-4
    assert jm.fit(model, panel, starts=8).loglik > best - 1e-4
    table = jm.sensitivity(model, panel, fixed=[{}])
    assert jm.fit(model, panel, start=table["coef"].droplevel(0), starts=1).loglik > best - 1e-4


TWO = jm.Hidden(jm.Markov(["1->2", "2->1"]), {1: jm.Normal(), 2: jm.Normal()}, initial=[1, 2])


def measured(values):
    subjects, visits = values.shape
    rows = {"id": np.arange(subjects).repeat(visits), "time": np.tile(range(visits), subjects)}
    return cohort.panel(rows | {"state": values.ravel()})


@pytest.mark.slow
def test_a_standard_deviation_that_collapses_on_equal_values():
    panel = measured(np.random.default_rng(0).normal(size=(60, 6)).clip(0))
    fit = fitted(TWO, panel)
    assert fit.status == "stopped"
    assert "standard deviation of state" in fit.problems[0]
    assert "has collapsed" in fit.problems[0]
    assert jm.fit(TWO.replace(equal=[["log_sd[1]", "log_sd[2]"]]), panel).converged


def test_a_collapsed_start_is_set_aside():
    rng = np.random.default_rng(0)
    values = rng.normal(4 * (rng.random((60, 3)) < 0.5).repeat(2, axis=1))
    values[:20, 2] = values.max() + 0.5
    start = {"mean[1]": 2, "log_sd[1]": 0.8, "mean[2]": values.max(), "log_sd[2]": -6}
    fit = fitted(TWO, measured(values), start=start)
    assert fit.status == "converged"
    assert "was set aside. The standard deviation of state 2 has collapsed" in fit.problems[-1]
    assert (fit.coef[["log_sd[1]", "log_sd[2]"]] > -0.5).all()


def test_a_narrow_state_that_is_plainly_there_is_kept():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 6))
    values[0, 2:] = rng.normal(10, 0.05, 4)
    fit = fitted(TWO, measured(values))
    assert fit.converged
    assert fit.coef[["mean[1]", "mean[2]"]].max() == pytest.approx(values[0, 2:].mean())
    assert "on a few measurements" in fit.problems[0]


def visits(histories):
    rows = [(who, *row) for who, states in enumerate(histories) for row in enumerate(states)]
    return cohort.panel(pd.DataFrame(rows, columns=["id", "time", "state"]).eval("x = id % 3"))


@pytest.mark.slow
def test_classes_that_the_data_do_not_need():
    """The risk rises with time, where any mixture of constant rates would make it fall."""
    panel = visits([[0, 1]] * 20 + [[0, 0, 1]] * 40 + [[0, 0, 0]] * 40)
    markov = jm.Markov(["0->1"])
    model = jm.Mixture(markov, classes={"a": ["0->1"], "b": ["0->1"]}, separate=["0->1"])
    fit = fitted(model, panel)
    assert fit.loglik == pytest.approx(60 * np.log(1 / 3) + 120 * np.log(2 / 3), abs=1e-6)
    assert fit.problems[0].startswith("The classes a and b coincide")
    stayers = fitted(jm.Mixture(markov, classes={"stayer": [], "mover": ["0->1"]}), panel)
    assert stayers.problems[0].startswith("The class stayer is empty")
    assert "at risk" not in " ".join(fit.problems + stayers.problems)


def test_a_formula_on_a_move_that_is_never_seen():
    panel = visits([[1, 1, 2, 2], [1, 2, 2, 2], [1, 1, 1, 1], [1, 1, 1, 2]] * 9)
    (problem,) = fitted(jm.Markov(["1->2", "2->1"], covariates="x"), panel).problems
    assert problem.startswith("The move 2->1 is never seen in the 27 intervals from state 2.")
    assert "2->1:x means nothing" in problem


def test_a_move_that_is_seen_only_by_way_of_another_state():
    panel = visits([[1, 2, 3], [1, 1, 2], [1, 2, 2], [1, 1, 1], [1, 2, 3]] * 9 + [[1, 3]])
    (problem,) = fitted(jm.Markov(["1->2", "2->3", "1->3"]), panel).problems
    assert problem.startswith("The data are explained without the move 1->3")
