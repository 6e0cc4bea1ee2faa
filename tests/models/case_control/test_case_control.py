"""Won's case-control design with follow-up."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxmsm as jm
from benchmarks.papers import AFTER, BEFORE, won
from jaxmsm.cli import _cache, main
from tests.support import cohort
from tests.support import oracle_stepwise as oracle

EFFECT = "log_or[1]"
MODEL = jm.CaseControl(lookback=5)


def as_panel(frame, **more):
    return jm.Panel(frame, subject="subject", time="time", state="state", **more)


@pytest.fixture(scope="module")
def frame():
    return won((0.02, 0.04)).simulate(1000).frame


@pytest.fixture(scope="module")
def fit(frame):
    return jm.fit(MODEL, as_panel(frame))


def test_every_cell_of_the_recomputed_figures():
    cells = pd.read_csv(cohort.FOLDER / "won.csv")
    assert len(cells) == 288
    for cell in cells.itertuples():
        study = won((cell.low, cell.high), visits=cell.visits, case_share=cell.case_share)
        designs = (study, study.cohort(), study.replace(population={"diseased": 0}))
        np.testing.assert_allclose(
            [design.variance(EFFECT) ** 0.5 for design in designs],
            [cell.sd_hybrid, cell.sd_cohort, cell.sd_cohort_from_t0],
            rtol=1e-8,
        )


def test_the_fit_maximises_equation_10(frame, fit):
    counts = oracle.won_counts(frame, 2, 5)
    best = optimize.minimize(lambda x: -oracle.won_loglik(x, *counts), np.zeros(7) - 1)
    assert fit.loglik == pytest.approx(oracle.won_loglik(fit.coef.to_numpy(), *counts), abs=1e-9)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert list(fit.coef.index[:4]) == ["incidence", EFFECT, "initial[1]", "before[0->1]"]

    tables = MODEL.count_panel(controls=counts[0], cases=counts[1], transitions=counts[2])
    for variance in ("observed", "expected"):
        whole, counted = (jm.fit(MODEL, p, variance=variance) for p in (as_panel(frame), tables))
        np.testing.assert_allclose(
            counted.summary()[["coef", "se"]], whole.summary()[["coef", "se"]], rtol=1e-6
        )
    assert counted.bic == pytest.approx(whole.bic)
    with pytest.raises(jm.InputError, match="not tables of counts"):
        jm.fit(MODEL, tables, variance="robust")
    planned = won().replace(truth=fit.coef.to_dict())
    assert whole.se[EFFECT] ** 2 == pytest.approx(planned.variance(EFFECT) / 1000, rel=1e-8)
    spread = fit.bootstrap(400).summary()["empirical_se"]
    np.testing.assert_allclose(spread, fit.se, rtol=4 / 800**0.5)


def test_likely_mistakes_are_named(frame, fit):
    with pytest.warns(jm.DataWarning, match="Nobody is seen at level 2"):
        jm.likelihood(MODEL.replace(levels=[0, 1, 2]), as_panel(frame))
    with pytest.warns(jm.DataWarning, match="number the visits from 0"):
        jm.likelihood(MODEL, as_panel(frame.assign(time=frame["time"] + 1)))
    with pytest.warns(jm.DataWarning, match="There are no controls"):
        jm.likelihood(MODEL, as_panel(frame.dropna(subset="onset")))
    flags = as_panel(frame.assign(state=frame["state"].astype(int) == 1))
    assert jm.fit(MODEL, flags).coef["log_or[True]"] == pytest.approx(fit.coef[EFFECT])


def test_three_levels_with_missed_visits_equal_enumerated_paths():
    rng, size, lookback = np.random.default_rng(0), 3, 2
    study = jm.case_control_study(
        incidence=[0.1, 0.2, 0.3],
        initial=[0.5, 0.3, 0.2],
        before=rng.dirichlet([3] * size, size),
        after=rng.dirichlet([3] * size, size),
        lookback=lookback,
        visits=3,
        case_share=0.4,
        dropout_rate=0.2,
    )
    frame = study.simulate(40).frame.sample(frac=0.7, random_state=0)
    panel, values = as_panel(frame), study.truth.to_numpy()
    incidence, initial, before, after = oracle.won_matrices(values, size)
    step = np.block([[(1 - incidence)[:, None] * before, np.diag(incidence)], [0 * after, after]])
    paths = np.array([*itertools.product(range(size), *[range(2 * size)] * (lookback + 3))])
    chance = initial[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    onset = np.where(paths[:, lookback] >= size, (paths >= size).argmax(axis=1), 0)
    expected = []
    for _, rows in panel.frame.fillna(0).groupby("subject"):
        seen = (
            paths[:, lookback + rows["time"].to_numpy(int)]
            == (rows["state"] + size * rows["diseased"]).to_numpy()
        )
        own = rows["onset"].iloc[0]
        expected.append(
            chance[seen.all(axis=1) & (onset == own)].sum() / chance[(onset > 0) == (own > 0)].sum()
        )
    np.testing.assert_allclose(
        jm.likelihood(study.model, panel).by_subject(values), np.log(expected)
    )

    large = study.simulate(40_000)
    observed = jm.likelihood(study.model, large).information(values) / 40_000
    scale = np.sqrt(np.outer(*[np.diag(study.information())] * 2))
    assert np.abs((observed - study.information().to_numpy()) / scale).max() < 0.06
    assert len(large) / 40_000 - 1 == pytest.approx(study.expected_visits(), abs=4 * 1.2 / 200)


def test_a_rare_disease_keeps_its_odds_ratio():
    study = won((0.001, 0.001))
    runs = study.replicate(500, 1000)
    row = runs.summary().loc[EFFECT]
    assert row["n_failed"] == 0
    assert row["empirical_se"] == pytest.approx(
        0.2832, abs=3 * np.hypot(0.0063, row["empirical_se_mcse"])
    )
    assert row["coverage"] == pytest.approx(0.947, abs=3 * row["coverage_mcse"])
    assert runs.counts["boundary"] / 1000 == pytest.approx(0.474, abs=3 * 0.022)

    number = int((runs.status == "boundary").idxmax())
    assert runs.panel(number).frame.query("time == 0")["diseased"].sum() == 250
    with pytest.warns(jm.FitWarning, match="No control fell ill.*incidence"):
        fit = jm.fit(MODEL, runs.panel(number))
    assert (fit.status, len(fit.problems)) == ("boundary", 1)
    assert np.isnan(fit.se["incidence"])
    assert fit.se[EFFECT] == pytest.approx(runs.se[EFFECT][number], rel=1e-4)


def test_design():
    study = won()
    share = study.best_case_share()
    variances = [won(case_share=share + d).variance(EFFECT) for d in (-0.002, 0, 0.002)]
    assert np.argmin(variances) == 1
    visits = study.cohort_visits()
    fewer, enough = (study.cohort(visits=count).variance(EFFECT) for count in (visits - 1, visits))
    assert fewer > study.variance(EFFECT) >= enough
    assert won(lookback=0, case_share=0, visits=visits).variance(EFFECT) == pytest.approx(enough)
    with pytest.raises(jm.InputError, match="No cohort"):
        study.cohort_visits(max_visits=visits - 1)
    n = study.sample_size(EFFECT)
    assert study.power(EFFECT, n=n) >= 0.8 > study.power(EFFECT, n=n - 1)
    best = study.cheapest(EFFECT, recruit_cost=1, visit_cost=0.05)
    assert best.n == won(visits=best.visits).sample_size(EFFECT)


def test_a_continuous_marker_is_adjusted_and_cut(frame, fit):
    rng = np.random.default_rng(1)
    reference = pd.DataFrame({"age": rng.normal(70, 5, 300), "site": np.resize(["a", "b"], 300)})
    reference["state"] = (
        50 - reference["age"] / 2 + (reference["site"] == "b") + rng.normal(size=300)
    )
    slopes = np.linalg.lstsq(
        np.column_stack([np.ones(300), reference["age"], reference["site"] == "b"]),
        reference["state"],
    )[0]
    residual = -frame["state"] + rng.uniform(-0.4, 0.4, len(frame))
    raw = frame.assign(age=60 + frame["time"], site="b")
    raw["state"] = slopes[0] + slopes[1] * raw["age"] + slopes[2] + residual
    adjusted = jm.adjust_marker(raw, marker="state", covariates="age + site", reference=reference)
    np.testing.assert_allclose(adjusted, residual, atol=1e-10)
    with pytest.raises(jm.InputError, match="each level"):
        jm.adjust_marker(
            raw.assign(site="c"), marker="state", covariates="site", reference=reference
        )

    panel, model = (
        as_panel(frame.assign(state=adjusted)),
        MODEL.replace(cuts=[-0.5], descending=True),
    )
    with pytest.raises(jm.InputError, match=r"Subject \d+.*changes on the step of onset"):
        jm.fit(model.replace(cuts=[-0.7]), panel)
    lenient = model.replace(change_at_onset="ignore")
    table = jm.sensitivity(lenient, panel, cuts=[-0.5, -0.7])
    for cut, expected in ((-0.5, fit), (-0.7, jm.fit(lenient.replace(cuts=[-0.7]), panel))):
        np.testing.assert_allclose(
            table.loc[cut, ["coef", "se"]], expected.summary()[["coef", "se"]], rtol=1e-6
        )


def test_the_markov_test(frame):
    wide, found = (
        frame.pivot(index="subject", columns="time"),
        jm.markov_test(MODEL, as_panel(frame)),
    )
    triples = pd.concat(
        pd.DataFrame({"ill": wide["diseased"][t], **{k: wide["state"][t + k] for k in range(3)}})[
            wide["diseased"][t] == wide["diseased"][t + 2]
        ]
        for t in (0, 1)
    ).reset_index()
    parts = [
        stats.chi2_contingency(pd.crosstab(part[0], part[2]), correction=False)
        for _, part in triples.groupby(["ill", 1])
    ]
    assert found.statistic == pytest.approx(sum(part.statistic for part in parts))
    assert found.df == 4
    remembering = frame.assign(
        state=frame["state"].mask(
            (frame["time"] == 2) & (frame["subject"] % 2 == 0), frame["state"].shift(2)
        )
    )
    assert jm.markov_test(MODEL, as_panel(remembering)).p_value < 1e-6


CASE = {
    "subject": [7, 7, 7],
    "time": [0, 1, 2],
    "state": [0, 1, 1],
    "diseased": [1] * 3,
    "onset": [2] * 3,
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"onset": [6] * 3}, "Subject 7, row 0: onset is 6.*lookback=5"),
        ({"onset": [0] * 3}, "from 1 to lookback"),
        ({"onset": [2, 3, 2]}, "one onset"),
        ({"onset": [None] * 3}, "needs an onset"),
        ({"diseased": [1, 0, 1]}, "Subject 7, row 1.*no recovery"),
        ({"diseased": [0, 0, 1]}, "blank for every control"),
        ({"diseased": [1, 2, 1]}, "Use 1"),
        ({"time": [0, 0.5, 1]}, "number the visits"),
        ({"time": [0, 0, 1]}, "one row for each visit"),
        ({"state": ["low", "high", "low"]}, "levels="),
        ({"state": [1, 1, 1]}, "has 1 levels"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(MODEL, as_panel(CASE | changes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: won(initial=[0.5, 0.6]), "initial must be"),
        (lambda: won((0.0, 0.1)), "incidence must be"),
        (lambda: won(lookback=0), "share of cases 0"),
        (lambda: won().replace(protocol=jm.Protocol(3, end=3, jitter=0.1)), "evenly spaced"),
        (lambda: won().replace(population=None), "share of cases"),
        (lambda: won().best_times(EFFECT), "cannot be moved"),
        (lambda: won().replicate(9, 9, analysis=jm.Markov(["0->1"])), "cannot analyse"),
        (lambda: won(visits=0, lookback=1).variance(EFFECT), "cannot identify"),
        (lambda: MODEL.count_panel(controls=[1, 2], cases=[1, 2]), r"shape \(2, 5\)"),
        (
            lambda: jm.fit(
                MODEL, MODEL.count_panel(controls=[1, 2], transitions=np.eye(4)[[0, 1, 0, 3]])
            ),
            r"transitions\[2\]\[0\].*no recovery",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_commands(frame, fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("data.csv", index=False)
    data = '[data]\nsubject = "subject"\ntime = "time"\nstate = "state"\n'
    (tmp_path / "model.toml").write_text(f"{data}[case_control]\nlookback = 5\n")
    assert main(["fit", "model.toml", "data.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["coef"] == pytest.approx(fit.coef.to_dict())
    (tmp_path / "study.toml").write_text(
        f"[case_control_study]\nincidence = [0.005, 0.01]\ninitial = [0.5, 0.5]\n"
        f"before = {BEFORE}\nafter = {AFTER}\nlookback = 5\nvisits = 3\ncase_share = 0.5\n"
        f'[design]\nlabels = "{EFFECT}"'
    )
    assert main(["design", "study.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sample_size"] == won().sample_size(EFFECT)
    assert main(["simulate", "study.toml", "--n", "500", "--replicates", "20"]) == 0
    assert "20 replicates" in capsys.readouterr().out
