"""Grids of scenarios, their measures, and the estimands and tests of each replicate."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxmsm as jm
from jaxmsm.cli import _cache, _figures, main
from jaxmsm.studies.replicates import _replicate
from tests.support.compiles import compilations

EFFECT = "0->1:x"
MODEL = jm.Markov(["0->1", "0->2", "1->2"], covariates={"0->1": "x + z"}, deaths=[2])
NAIVE = MODEL.replace(covariates={"0->1": "x"})
STUDY = jm.Study(
    MODEL,
    truth={"0->1": -0.5, "0->2": -1.3, "1->2": -0.7, EFFECT: -0.5, "0->1:z": 1.0},
    protocol=jm.Protocol(3, end=1.5),
    population={"x": jm.Bernoulli(0.25), "z": jm.Bernoulli(0.4)},
)
GRID = STUDY.grid(n=[200, 400], visits=[2, 4], truth={EFFECT: [0, -0.5]})
ESTIMANDS = {
    "ill": lambda fit: fit.occupancy(1, at={"x": 1})["1"],
    "gain": lambda fit: fit.occupancy([1, 2], at={"x": 1, "z": 1}, versus={"x": 0})[:, "0"],
}
OPTIONS = {
    "analyses": {"true": STUDY.model, "naive": NAIVE},
    "estimands": ESTIMANDS,
    "lr_tests": [EFFECT, [EFFECT, "0->1:z"]],
}
CELL = {"n": 400, "visits": 4, EFFECT: -0.5}
COUNT = 300
pytestmark = pytest.mark.optimised


@functools.cache
def replicated():
    return GRID.replicate(COUNT, seed=5, **OPTIONS)


@pytest.fixture
def runs():
    """Made within a test, so that it is compiled as the tests' mark says."""
    return replicated()


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def row_of(table, label, analysis="true"):
    wanted = CELL | {"label": label, "analysis": analysis}
    (index,) = np.flatnonzero((table[list(wanted)] == pd.Series(wanted)).all(axis=1))
    return table.iloc[index]


@pytest.mark.slow
def test_the_summary_is_one_tidy_table(runs):
    table = runs.summary()
    assert list(table.columns[:7]) == ["n", "visits", EFFECT, "analysis", "label", "truth", "mean"]
    assert len(table) == 8 * (9 + 7)
    own = table.query("label == @EFFECT")
    np.testing.assert_array_equal(own["truth"], own[EFFECT])
    assert (own["n_used"] + own["n_failed"] == COUNT).all()
    assert (runs.counts[list(jm.STATUSES)].sum(axis=1) == COUNT).all()
    assert len(runs.estimates()) == COUNT * len(table)
    assert "8 scenarios" in repr(runs)


@pytest.mark.slow
def test_the_formulas_have_the_same_shape_and_agree(runs):
    for test, measure in (("wald", "rejection"), ("lr", "lr_rejection")):
        both = GRID.power(EFFECT, test=test).merge(runs.summary()).query("analysis == 'true'")
        errors = np.sqrt(both["power"] * (1 - both["power"]) / COUNT)
        assert len(both) == 8
        assert ((both["power"] - both[measure]).abs() < 3.5 * errors).all()


@pytest.mark.slow
def test_each_analysis_is_its_own_fit_of_the_same_data(runs):
    true, naive = (runs.cell(CELL, analysis=name) for name in ("true", "naive"))
    panel = true.panel(7)
    pd.testing.assert_frame_equal(panel.frame, naive.panel(7).frame)
    full, fit, null = (
        jm.fit(STUDY.model.replace(covariates=own), panel)
        for own in (MODEL.arguments()["covariates"], {"0->1": "x"}, None)
    )
    np.testing.assert_allclose(naive.coef.loc[7], fit.coef, atol=1e-6)
    assert naive.lr_p_values.loc[7].to_dict() == {
        EFFECT: pytest.approx(fit.lr_test(null).p_value, 1e-5)
    }
    joint = true.lr_p_values.loc[7, "0->1:x+0->1:z"]
    assert joint == pytest.approx(full.lr_test(null).p_value, 1e-5)
    expected = {
        "ill": (true, full.occupancy(1, at={"x": 1, "z": 0.4})["1"]),
        "gain[2]": (naive, fit.occupancy(2, at={"x": 1}, versus={"x": 0})["0"]),
    }
    for label, (own, estimate) in expected.items():
        found = own.estimates().set_index(["replicate", "label"]).loc[7, label]
        numbers = found[["estimate", "se", "lower", "upper"]].to_numpy(float)
        np.testing.assert_allclose(numbers, estimate.to_frame().iloc[0], rtol=1e-4)


@pytest.mark.slow
def test_estimands_have_their_truth_bias_and_coverage(runs):
    table, (dead, after) = runs.summary(), np.exp([-1.3, -0.7])
    rate = np.exp(-0.5 - 0.5 + 0.4)
    ill = rate * (np.exp(-after) - np.exp(-rate - dead)) / (rate + dead - after)
    gain = np.exp(-2 * (1 + dead)) - np.exp(-2 * (np.exp(0.5) + dead))
    for label, truth in (("ill", ill), ("gain[2]", gain)):
        true, naive = (row_of(table, label, name) for name in ("true", "naive"))
        assert true["truth"] == naive["truth"] == pytest.approx(truth)
        assert abs(true["bias"]) < 3 * true["bias_mcse"] + 0.1 * true["empirical_se"]
        assert abs(true["coverage"] - 0.95) < 3 * (0.05 * 0.95 / COUNT) ** 0.5
    assert naive["bias"] > 5 * naive["bias_mcse"]


@pytest.mark.slow
def test_the_measures_and_their_errors_are_those_of_the_jackknife(runs):
    true, naive = (runs.cell(CELL, analysis=name) for name in ("true", "naive"))
    numbers = np.array([naive.coef[EFFECT], naive.se[EFFECT], true.coef[EFFECT]])
    measures = {
        "mse": lambda x, se, other: np.mean((x + 0.5) ** 2),
        "relative_precision": lambda x, se, other: other.var() / x.var(),
        "relative_se_error": lambda x, se, other: se.mean() / x.std(ddof=1) - 1,
        "empirical_se": lambda x, se, other: x.std(ddof=1),
    }
    row = row_of(runs.summary(), EFFECT, "naive")
    for name, measure in measures.items():
        left_out = [measure(*np.delete(numbers, index, axis=1)) for index in range(COUNT)]
        assert row[name] == pytest.approx(measure(*numbers))
        assert row[f"{name}_mcse"] == pytest.approx(np.std(left_out) * COUNT**0.5, rel=0.03)
    x, se, _ = numbers
    covered = np.abs(x - x.mean()) <= stats.norm.ppf(0.975) * se
    assert row["bias_eliminated_coverage"] == pytest.approx(covered.mean())
    assert row["lr_rejection"] == pytest.approx((naive.lr_p_values[EFFECT] < 0.05).mean())
    reverse = row_of(runs.summary(reference="naive"), EFFECT)["relative_precision"]
    assert reverse == pytest.approx(1 / row["relative_precision"])


@pytest.mark.slow
def test_a_cell_depends_on_the_seed_and_itself_alone(runs):
    with compilations() as compiled:
        other = STUDY.grid(n=[400, 40], visits=[7, 4], truth={EFFECT: [-0.5]})
        found = other.replicate(COUNT, seed=5, **OPTIONS)
    assert not compiled
    for name in OPTIONS["analyses"]:
        tables = (own.cell(CELL, analysis=name).estimates() for own in (runs, found))
        pd.testing.assert_frame_equal(*tables, check_exact=True)
    alone = GRID.study(CELL).replicate(
        400, COUNT, seed=5, estimands=ESTIMANDS, lr_tests=OPTIONS["lr_tests"]
    )
    pd.testing.assert_frame_equal(alone.estimates(), runs.cell(CELL, analysis="true").estimates())
    small, where = found.summary().query("n == 40"), {"n": 40, "visits": 4, "analysis": "true"}
    assert (small["n_used"] + small["n_failed"] == COUNT).all()
    failed = small.query("visits == 4 and analysis == 'true' and label == '0->2'")["n_failed"]
    assert failed.item() == found.cell(where).se["0->2"].isna().sum() > 0


@pytest.mark.slow
def test_a_killed_grid_resumes_to_the_same_numbers(runs, tmp_path, monkeypatch):
    calls, replicates = [], _replicate.Simulation.replicates

    def counted(job, numbers):
        calls.append((job.subjects, numbers[0]))
        if calls[-1] == (400, 256) and calls.count((400, 256)) == 1:
            raise KeyboardInterrupt
        return replicates(job, numbers)

    monkeypatch.setattr(_replicate.Simulation, "replicates", counted)
    grid = STUDY.grid(n=[200, 400], visits=4, truth={EFFECT: -0.5})
    with pytest.raises(KeyboardInterrupt):
        grid.replicate(COUNT, seed=5, checkpoint=tmp_path, **OPTIONS)
    assert list(tmp_path.glob("*/*.npz"))
    with ThreadPoolExecutor(2) as pool:
        resumed = grid.replicate(COUNT, seed=5, checkpoint=tmp_path, executor=pool, **OPTIONS)
    expected = runs.estimates().query(f"visits == 4 and `{EFFECT}` < 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(resumed.estimates(), expected, check_exact=True)
    assert calls.count((200, 0)) == 2
    before = len(calls)
    STUDY.grid(n=400, visits=4).replicate(COUNT, seed=5, checkpoint=tmp_path, **OPTIONS)
    assert len(calls) == before
    with pytest.raises(jm.InputError, match="differ in seed"):
        GRID.replicate(COUNT, seed=6, checkpoint=tmp_path, **OPTIONS)


def test_any_argument_of_the_protocol_is_an_axis():
    visits = {"planned": 3, "driven": jm.PoissonVisits({0: 2, 1: 6})}
    grid = STUDY.grid(n=100, visits=visits, dropout_rate=[0, {1: 0.5}], shapes={"1->2": [1]})
    assert grid.axes == {
        "n": [100],
        "visits": ["planned", "driven"],
        "dropout_rate": [0, "{1: 0.5}"],
        "shape[1->2]": [1.0],
    }
    chosen = grid.study(visits="driven", dropout_rate="{1: 0.5}")
    assert chosen.protocol == replace(
        STUDY.protocol, visits=visits["driven"], dropout_rate={1: 0.5}
    )
    with pytest.warns(jm.DesignWarning, match=r"missing for 3 scenarios.*replicate"):
        table = grid.power(EFFECT)
    assert table["power"].dropna().tolist() == [pytest.approx(STUDY.power(EFFECT, n=100))]
    assert STUDY.grid(n=9, end=[stats.uniform(2, 3)]).axes["end"] == ["uniform(2, 3)"]


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({"visit": [2]}, {}, "no axis 'visit'. Did you mean 'visits'"),
        ({"n": None}, {}, "needs its sample sizes"),
        ({"n": [5, 5]}, {}, "none repeated"),
        ({"truth": {"0->1:y": [0]}}, {}, "which is no parameter"),
        ({"dropout_rate": {0: 0.1, 1: 0.4}}, {}, "put it in a list"),
        ({"end": [1, 2, -1]}, {}, "scenario with n = 100, end = -1"),
        ({"n": range(1, 5001), "visits": [1, 2, 3]}, {}, "15,000 scenarios, and the limit"),
        ({"n": [100, 10**8]}, {}, "limit is 50,000,000"),
        ({"n": range(1, 101)}, {"replicates": 10**7}, "limit of 500,000,000 estimates"),
        ({}, {"analyses": {"odd": "x"}}, "analysis 'odd'.*must be a model"),
        ({}, {"variance": {"other": "robust"}}, "variance names 'other'"),
        ({}, {"lr_tests": ["0->1:y"]}, "lr_tests names 0->1:y"),
        ({}, {"estimands": {"a": lambda fit: fit.coef}}, r"not its coef.*fit\.estimate"),
        (
            {},
            {
                "analyses": {"factor": MODEL.replace(covariates={"0->1": "C(x)"})},
                "estimands": {"a": lambda fit: fit.sojourn()},
            },
            "x would be 0.25 for the truth and 0 for the analysis",
        ),
        ({}, {"estimands": {"a": lambda fit: 1.0}}, "estimand 'a'.*must return an Estimate"),
        ({}, {"estimands": {"a": lambda fit: fit.sojourn(at={"y": 1})}}, "no covariate"),
    ],
)
def test_mistakes_are_refused_before_the_work(axes, options, message, monkeypatch):
    monkeypatch.delattr(_replicate.Simulation, "__call__")
    monkeypatch.delattr(_replicate.Simulation, "size")
    with pytest.raises(jm.InputError, match=message):
        STUDY.grid(**{"n": 100} | axes).replicate(**{"replicates": 10} | options)


@pytest.mark.slow
def test_the_figures_hold_the_summary(runs):
    row = row_of(runs.summary(), EFFECT, "naive")
    ax = jm.plot.performance(runs, EFFECT, "coverage", where={"visits": 4, EFFECT: -0.5})
    assert [entry.get_text() for entry in ax.get_legend().get_texts()] == ["true", "naive"]
    bar = ax.containers[1][2][0].get_segments()[1][:, 1]
    half = stats.norm.ppf(0.975) * row["coverage_mcse"]
    np.testing.assert_allclose(bar, [row["coverage"] - half, row["coverage"] + half])
    ax = jm.plot.power(runs, EFFECT, n=[300, 400], where={"visits": 4}, test="lr")
    assert ax.lines[1].get_ydata()[1] == pytest.approx(
        GRID.study(CELL).power(EFFECT, n=400, test="lr")
    )
    assert ax.containers[1][0].get_ydata()[1] == row_of(runs.summary(), EFFECT)["lr_rejection"]
    ax = jm.plot.zip_plot(runs, EFFECT, where=CELL | {"analysis": "naive"})
    limits = np.array(ax.collections[0].get_segments())[:, :, 0]
    missed = (limits[:, 0] > -0.5) | (limits[:, 1] < -0.5)
    np.testing.assert_array_equal(missed, np.arange(COUNT) >= round(COUNT * row["coverage"]))
    with pytest.raises(jm.InputError, match="no such test"):
        jm.plot.power(runs, EFFECT, n=[400], test="lr", null=0.2)
    with pytest.raises(jm.InputError, match="Say which value of n"):
        jm.plot.zip_plot(runs, EFFECT)


@pytest.mark.slow
def test_panels_by_one_or_two_axes(runs):
    row = row_of(runs.summary(), EFFECT, "naive")
    panels = jm.plot.performance(runs, EFFECT, "coverage", by=[EFFECT, "visits"])
    titles = [[f"{EFFECT} = {x}, visits = {k}" for k in (2, 4)] for x in (0.0, -0.5)]
    assert [[ax.get_title() for ax in line] for line in panels] == titles
    assert panels[1, 1].containers[1][0].get_ydata()[1] == row["coverage"]
    assert len({ax.get_ylim() for ax in panels.flat}) == 1
    assert [ax.get_legend() is not None for ax in panels.flat] == [False, True, False, False]
    own = pyplot.subplots(1, 2)[1]
    panels = jm.plot.power(runs, EFFECT, n=[300, 400], by="visits", ax=own)
    assert list(panels) == list(own)
    assert own[1].lines[1].get_ydata()[1] == pytest.approx(GRID.study(CELL).power(EFFECT, n=400))
    assert own[1].containers[1][0].get_ydata()[1] == row_of(runs.summary(), EFFECT)["rejection"]
    assert jm.plot.performance(runs, EFFECT, by="n")[0].get_xlabel() == "visits"
    for options, message in (
        ({"by": "visit"}, "Did you mean 'visits'"),
        ({"by": "n", "x": "n"}, "leave it out of by="),
        ({"by": ["n", "visits", EFFECT]}, "one axis of the grid, or two"),
        ({"by": "visits", "ax": own[0]}, "makes 2 panels, and ax= has 1"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.plot.performance(runs, EFFECT, **options)
    assert _figures._facet(runs) == EFFECT


TOML = """
model = { transitions = ["0->1", "0->2", "1->2"], covariates = { "0->1" = "x + z" }, deaths = [2] }

[study]
truth = { "0->1" = -0.5, "0->2" = -1.3, "1->2" = -0.7, "0->1:x" = -0.5, "0->1:z" = 1.0 }
protocol = { visits = 3, end = 1.5 }
population = { x = { family = "binomial", trials = 1, p = 0.25 }, z = { 0 = 0.6, 1 = 0.4 } }

[grid]
n = [200, 400]
visits = [4]
truth = { "0->1:x" = [-0.5] }

[analyses.true]

[analyses."=naive".model]
transitions = ["0->1", "0->2", "1->2"]
covariates = { "0->1" = "x" }
deaths = [2]

[replicate]
lr_tests = ["0->1:x", ["0->1:x", "0->1:z"]]
estimands.ill = { prediction = "occupancy", times = 1, at = { x = 1 }, entry = "1" }

[design]
labels = "0->1:x"
test = "lr"
"""


@pytest.mark.slow
def test_the_command_line(runs, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.toml").write_text(TOML)
    command = ["simulate", "grid.toml", "--replicates", str(COUNT), "--seed", "5"]
    assert (
        main([*command, "--json", "--summary", "s.csv", "--out", "e.csv", "--plot", "p.svg"]) == 0
    )
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["summary"])
    for label in (EFFECT, "ill"):
        expected = row_of(runs.summary(), label, "naive")[
            ["bias", "coverage", "relative_precision"]
        ]
        for table, name in ((printed, "=naive"), (pd.read_csv("s.csv"), "'=naive")):
            assert row_of(table, label, name)[expected.index].tolist() == pytest.approx([*expected])
    assert len(pd.read_csv("e.csv")) == COUNT * len(printed)
    assert "Coverage" in (tmp_path / "p.svg").read_text()
    assert main(["design", "grid.toml", "--json"]) == 0
    powers = pd.DataFrame(json.loads(capsys.readouterr().out)["grid"])["power"]
    np.testing.assert_allclose(powers, GRID.power(EFFECT, test="lr")["power"][3::4])
    (tmp_path / "null.toml").write_text(TOML.replace('"0->1:x" = -0.5', '"0->1:x" = 0'))
    assert main(["design", "null.toml"]) == 0
    assert f"{powers[1]:.4g}" in capsys.readouterr().out
    assert main([*command, "--n", "100"]) == 2
    assert "sample size once" in capsys.readouterr().err


def test_a_protocol_by_state_in_toml(tmp_path):
    from jaxmsm.cli._study_config import read_study

    protocol = """visits = { gaps = { 0 = 1.0, 1 = 0.5 } }, dropout_rate = { 1 = 0.2 }, \
end = { family = "uniform", low = 2, high = 5 }, attendance = 0.8 }
shapes = { "1->2" = 1.5 }"""
    text = TOML.replace("visits = 3, end = 1.5 }", protocol)
    (tmp_path / "s.toml").write_text(text.replace("[4]", "{ few = 2, random = { mean = 3 } }"))
    config = read_study(tmp_path / "s.toml")
    own = config.study.protocol
    assert (own.visits, own.dropout_rate) == (jm.VisitsByState({0: 1.0, 1: 0.5}), {"1": 0.2})
    assert (own.end.support(), config.study.shapes) == ((2, 5), {"1->2": 1.5})
    assert config.grid["visits"] == {"few": 2, "random": jm.PoissonVisits(3)}
