"""Screens that allow for effects on other transitions, and the refits of their hits."""

from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxmsm as jm
from benchmarks import adjustment
from jaxmsm.cli import _cache, main
from jaxmsm.screens import _permutation
from jaxmsm.screens.score_tests import _calibrated
from tests.support import cohort, genotypes, illness
from tests.support.illness import EDGES

N = 2000
_rng = np.random.default_rng(0)
ILL = np.arange(N) < 300
MARKERS = pd.DataFrame(
    {
        "onset": _rng.binomial(2, np.where(ILL, 0.25, 0.1)),
        "rare": _rng.binomial(2, 0.005, N),
        "entry": _rng.binomial(2, np.where(ILL, 0.4, 0.1)),
        "null": _rng.binomial(2, 0.3, N),
    }
)
ROWS = illness.rows(_rng, np.outer(1.1 * MARKERS["onset"] + 1.8 * MARKERS["rare"], [1, 0, 0]), ILL)
ORACLE = illness.Likelihood(ROWS)
ONES = np.ones(N)


@pytest.fixture(scope="module")
def fit():
    return illness.fit(ROWS)


@pytest.fixture(scope="module")
def hits(fit):
    return jm.screen(fit, MARKERS, on="1->2")


def null_rates(fit):
    return np.tile(fit.coef[EDGES].to_numpy(), (N, 1))


def on_edges(marker, edges=(0, 1, 2)):
    return [(edge, np.asarray(marker, float)) for edge in edges]


def residuals(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values)[0]


def scaled_ratio(fit, members, tested):
    """The likelihood ratio for an effect on one edge, over that edge's dispersion."""
    others, entry = [edge for edge in range(3) if edge != tested], on_edges(ILL, [2])
    full, held = (
        ORACLE.maximum(entry + [term for g in members for term in on_edges(g, edges)])[0]
        for edges in ((0, 1, 2), others)
    )
    inverse = np.linalg.inv(ORACLE.information(null_rates(fit), on_edges(ONES)))[tested]
    efficient = residuals(ORACLE.scores(null_rates(fit)), np.c_[ONES, ILL]) @ inverse
    return 2 * (full - held) / max(efficient @ efficient / inverse[tested], 1)


@pytest.mark.parametrize(("adjust_for", "edges"), [(None, [0, 1]), ("1->2", [0]), ([], [])])
def test_the_statistic_is_given_the_entry_and_the_other_scores(fit, monkeypatch, adjust_for, edges):
    monkeypatch.setattr(_calibrated, "_CHANGE", np.inf)
    hits = jm.screen(fit, MARKERS[["entry", "null"]], on="2->3", adjust_for=adjust_for)
    scores = ORACLE.scores(null_rates(fit))
    given = np.c_[ONES, ILL, scores[:, edges]]
    for name, found in zip(hits["marker"], hits["statistic"], strict=True):
        left, score = residuals(MARKERS[name], given), residuals(scores[:, 2], given)
        spread = (MARKERS[name] - left) * (1 - (MARKERS[name] - left) / 2)
        variance = left @ left / spread.sum() * (spread @ score**2)
        assert found == pytest.approx((left @ score) ** 2 / variance, rel=1e-5)
    assert hits.attrs["adjust_for"] == [[EDGES[edge]] for edge in edges]


def test_a_marker_that_acts_on_another_transition_is_tested_by_refits(fit):
    row = jm.screen(fit, MARKERS[["onset"]], on="1->3").iloc[0]
    assert row["statistic"] == pytest.approx(scaled_ratio(fit, [MARKERS["onset"]], 1), rel=1e-3)
    assert row["beta[1->3]"] == pytest.approx(
        ORACLE.maximum(on_edges(MARKERS["onset"]))[1][1], 1e-4
    )


@pytest.mark.slow
def test_so_is_a_group_that_holds_one(fit):
    row = jm.screen(fit, MARKERS, on="1->3", groups=[["onset", "null"]]).iloc[0]
    expected = scaled_ratio(fit, [MARKERS["onset"], MARKERS["null"]], 1)
    assert (row["statistic"], row["df"]) == (pytest.approx(expected, rel=1e-3), 2)


@pytest.mark.parametrize("number", [0, 1])
def test_a_hit_has_the_effect_of_the_full_fit(hits, number):
    row = hits.iloc[number]
    _, beta, se = ORACLE.maximum(on_edges(MARKERS[row["marker"]]))
    assert row["p_value"] < 1e-4
    assert row["beta[1->2]"] == pytest.approx(beta[0], rel=1e-3)
    assert row["standard_error[1->2]"] == pytest.approx(se[0], rel=1e-3)


def test_each_component_has_its_own_p_value(fit, tmp_path, monkeypatch):
    calls = MARKERS.to_numpy(np.uint8).T.copy()
    calls[0, ::50] = genotypes.MISSING
    path = genotypes.write_bed(tmp_path / "calls.bed", [calls], MARKERS.index)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "ids").write_text("rs0 rs3")
    jm.screen(fit, path, on=EDGES[:2], variants="~/ids", out="~/hits.tsv", ssf=True)
    hit, null = (row for _, row in pd.read_csv(tmp_path / "hits.tsv", sep="\t").iterrows())
    marker = MARKERS["onset"].mask(MARKERS.index % 50 == 0)
    for edge, name in enumerate(EDGES[:2]):
        statistic = scaled_ratio(fit, [marker.fillna(marker.mean())], edge)
        assert stats.chi2.isf(hit[f"p_value[{name}]"], 1) == pytest.approx(statistic, rel=1e-3)
        z = null[f"beta[{name}]"] / null[f"standard_error[{name}]"]
        assert null[f"p_value[{name}]"] == pytest.approx(stats.chi2.sf(z**2, 1), rel=1e-6)
        strict = pd.read_csv(tmp_path / f"hits.1_{edge + 2}.ssf.tsv", sep="\t")
        np.testing.assert_allclose(strict["p_value"], [x[f"p_value[{name}]"] for x in (hit, null)])


def test_a_refit_tests_the_hypothesis_of_the_screen(fit, hits, tmp_path):
    found = jm.refit_markers(fit, MARKERS, on="1->2", variants=["onset"]).iloc[0]
    full, held = (ORACLE.maximum(on_edges(MARKERS["onset"], x)) for x in ((0, 1, 2), (1, 2)))
    assert found["lr_statistic"] == pytest.approx(2 * (full[0] - held[0]), rel=1e-6)
    assert (found["coef"], found["df"]) == (pytest.approx(hits["beta[1->2]"][0], rel=1e-6), 1)

    options = {"on": "1->2", "variants": ["onset"], "test": "observed"}
    plain = jm.screen(fit, MARKERS, **options)
    path = jm.screen(fit, MARKERS, out=tmp_path / "hits.tsv", **options)
    _, beta, _ = ORACLE.maximum(on_edges(MARKERS["onset"], [0]))
    assert plain["beta[1->2]"][0] == pytest.approx(beta[0], rel=1e-4)
    for variants in (plain.nsmallest(1, "p_value")["marker"], path, pd.read_csv(path, sep="\t")):
        found = jm.refit_markers(fit, MARKERS, on="1->2", variants=variants).iloc[0]
        assert (found["coef"], found["adjusted_for"]) == (pytest.approx(beta[0], 1e-4), "nothing")
    with pytest.raises(jm.InputError, match="different adjustments"):
        jm.refit_markers(fit, MARKERS, on="1->2", variants=pd.concat([hits, plain]))


class Inline(Executor):
    """It is no pool of threads, so the job is pickled as for another process."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_workers_and_checkpoints_hold_the_refits(fit, tmp_path):
    table = MARKERS.assign(again=MARKERS["onset"])
    expected = jm.screen(fit, table, on="1->3")
    assert expected["statistic"][4] == expected["statistic"][0]
    for executor in (Inline(), None):
        found = jm.screen(fit, table, on="1->3", executor=executor, checkpoint=tmp_path)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-10)
    with pytest.raises(jm.InputError, match="differ in adjust_for"):
        jm.screen(fit, table, on="1->3", adjust_for=[], checkpoint=tmp_path)


def test_permutations_keep_the_state_at_entry_and_the_refitted_statistic(fit, monkeypatch):
    drawn, orders = [], _permutation.Permutations._orders
    monkeypatch.setattr(
        _permutation.Permutations,
        "_orders",
        lambda *given: (drawn.append(orders(*given)), drawn[-1])[1],
    )
    hits = jm.screen(fit, MARKERS[["onset", "entry"]], on="1->3", permutations=2000)
    assert (ILL[np.concatenate(drawn)] == ILL).all()
    np.testing.assert_allclose(hits["permutation_p"], hits["p_value"], atol=0.04)


def test_the_command_adjusts_as_python_does(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    MARKERS[["null"]].to_csv("markers.csv", index_label="id")
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n'
        f'[model]\ntransitions = {EDGES}\ndeaths = [3]\n[screen]\nadjust_for = ["1->2"]\n'
    )
    command = ["screen", "model.toml", "rows.csv", "markers.csv", "--on", "2->3", "--out", "h.tsv"]
    for flags, names, text in (
        ([], ["1->2"], "1->2"),
        (["--adjust-for"], [], "nothing"),
        (["--adjust-for", "1->2,1->3"], [EDGES[:2]], "1->2,1->3"),
    ):
        assert main(command + flags) == 0
        assert capsys.readouterr().out.endswith(f"Adjusted for effects on: {text}\n")
        expected = jm.screen(fit, MARKERS[["null"]], on="2->3", adjust_for=names)["p_value"]
        np.testing.assert_allclose(pd.read_csv("h.tsv", sep="\t")["p_value"], expected, rtol=1e-7)


@pytest.mark.slow
def test_a_transition_that_never_happens_changes_nothing(hits):
    with pytest.warns(jm.FitWarning):
        wider = illness.fit(ROWS, [*EDGES, "2->1"])
    found = jm.screen(wider, MARKERS, on="1->2")
    pd.testing.assert_frame_equal(found, hits, rtol=1e-4)


@pytest.mark.slow
def test_an_effect_that_cannot_be_told_apart_is_named():
    rows = {"id": np.arange(400) // 2, "time": np.arange(400) % 2, "state": np.arange(400) % 4 // 3}
    fit = jm.fit(jm.Markov(["0->1", "1->0"], fixed={"1->0": 0.0}), cohort.panel(rows))
    markers = MARKERS[["null"]][:200]
    with pytest.warns(jm.DataWarning, match="cannot tell an effect on 0->1 from one on 1->0"):
        found = jm.screen(fit, markers, on="0->1")
    pd.testing.assert_frame_equal(found, jm.screen(fit, markers, on="0->1", adjust_for=[]))


CLASSES = {"a": EDGES, "b": EDGES, "c": EDGES[1:]}
PLAIN, PHASES = (jm.Markov(EDGES, deaths=[3], phases=phases) for phases in (None, {1: 2, 2: 2}))


@pytest.mark.parametrize(
    ("model", "on", "others"),
    [
        (PLAIN, [["1->3", "2->3"]], [["1->2"]]),
        (PHASES, "2->3", [["1->2"], ["1->3"], ["1.1->1.2"]]),
        (PHASES, ["1.1->2.1", "2->3"], [["1.2->2.1"], ["1->3"]]),
        (jm.Mixture(PLAIN, classes=CLASSES), "b", []),
        (
            jm.Mixture(PLAIN, classes=CLASSES),
            ["b", "2->3[a]"],
            [["1->2"], ["1->3"], ["2->3[b]", "2->3[c]"]],
        ),
    ],
)
def test_the_default_is_every_other_transition(model, on, others):
    assert model.bind(cohort.panel(ROWS)).extended(on).other_transitions() == others


@pytest.mark.slow
def test_a_hidden_model_lets_the_marker_act_on_the_state_at_entry():
    setting = adjustment.Setting("hidden", ("initial[2]", "1->2"), ("1->2",), 0.3)
    people = adjustment.Cohort.of(setting, 0, 1000)
    likelihood, marker = jm.likelihood(people.fit.model, people.panel), people.marker.to_numpy()
    acts = np.eye(len(likelihood.names))[
        :, [likelihood.names.index(x) for x in (*EDGES, "initial[2]")]
    ]

    def cost(values):
        by_copies = [likelihood.by_subject(values[4:] + g * acts @ values[:4]) for g in range(3)]
        return -np.choose(marker, np.array(by_copies)).sum()

    start = np.append(np.zeros(4), people.fit.coef[list(likelihood.names)])
    expected = optimize.minimize(cost, start, method="BFGS", tol=1e-3).x[0]
    hits = jm.screen(people.fit, people.marker.to_frame(), on="1->2")
    assert hits["adjusted_for"][0] == "initial[2]; 1->3; 2->3"
    assert hits["beta[1->2]"][0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_markers_that_raise_the_risk_of_illness_are_no_progression_hits():
    setting = adjustment.Setting("illness", ("entry", "1->2"), ("2->3",))
    p_values = []
    for seed in range(6):
        people = adjustment.Cohort.of(setting, seed, 1500)
        markers = people.markers(np.random.default_rng(seed), 50)
        p_values += jm.screen(people.fit, markers, on="2->3")["p_value"].tolist()
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert (np.array(p_values) < 0.05).sum() < 15 + 3 * 15**0.5
