"""Conditional tests, tests of interaction, and subsets, against a likelihood in closed form."""

import functools
import json

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm.cli import _cache, main
from jaxmsm.screens.score_tests import _calibrated
from tests.support import genotypes, illness

N = 2000
_rng = np.random.default_rng(1)
_lead = _rng.random((2, N)) < 0.3


def _linked(kept):
    return np.where(_rng.random((2, N)) < kept, _lead, _rng.random((2, N)) < 0.3).sum(axis=0)


MARKERS = pd.DataFrame({"lead": _lead.sum(axis=0), "proxy": _linked(0.8), "second": _linked(0.3)})
MARKERS["modified"] = _rng.binomial(2, 0.3, N)
SMOKE, ONES = _rng.integers(0, 2, N), np.ones(N)
_effects = MARKERS @ [0.6, 0, 0.5, 0] + 0.8 * (SMOKE - 0.5) * MARKERS["modified"] - 0.5
ROWS = illness.rows(_rng, np.outer(_effects, [1, 0, 0]))
ROWS["smoke"] = SMOKE[ROWS["id"]]
ROWS["habit"] = np.where(ROWS["smoke"], "smoker", "never")
ORACLE = illness.Likelihood(ROWS)


@pytest.fixture(scope="module")
def fit():
    return illness.fit(ROWS)


def statistic(marker, score, given):
    left, score = (x - given @ np.linalg.lstsq(given, x)[0] for x in (marker, score))
    spread = (marker - left) * (1 - (marker - left) / 2)
    return (left @ score) ** 2 / (left @ left / spread.sum() * (spread @ score**2))


def scores_of(fit):
    return ORACLE.scores(np.tile(fit.coef[illness.EDGES], (N, 1)))


def on_edges(*columns):
    return [(edge, np.asarray(column, float)) for column in columns for edge in range(3)]


@pytest.mark.slow
def test_a_second_signal(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(_calibrated, "_CHANGE", np.inf)
    assert (jm.screen(fit, MARKERS, on="1->2")["p_value"][:3] < 1e-10).all()
    out = jm.screen(fit, MARKERS, on="1->2", condition=["lead"], out=tmp_path / "hits.tsv")
    hits, scores = pd.read_csv(out, sep="\t", index_col="marker"), scores_of(fit)
    assert hits["note"]["lead"] == "the covariates explain the marker"
    assert hits["p_value"]["proxy"] > 0.01
    given = np.c_[ONES, MARKERS["lead"], scores[:, 1:]]
    expected = statistic(MARKERS["second"], scores[:, 0], given)
    assert hits["statistic"]["second"] == pytest.approx(expected, rel=1e-5)
    _, beta, se = ORACLE.maximum(on_edges(MARKERS["second"], MARKERS["lead"]))
    again = jm.refit_markers(fit, MARKERS, on="1->2", variants=hits.reset_index()[2:3])
    for found in (
        hits.loc["second", ["beta[1->2]", "standard_error[1->2]"]],
        again[["coef", "se"]],
    ):
        np.testing.assert_allclose(np.ravel(found).astype(float), [beta[0], se[0]], rtol=1e-3)


@pytest.mark.slow
def test_an_interaction(fit, monkeypatch):
    monkeypatch.setattr(_calibrated, "_CHANGE", np.inf)
    hits = jm.screen(fit, MARKERS, on="1->2", interaction="smoke").set_index("marker")
    scores, marker = scores_of(fit), MARKERS["modified"]
    given = np.c_[ONES, SMOKE, scores, SMOKE[:, None] * scores[:, 1:]]
    expected = statistic(marker, SMOKE * scores[:, 0], given)
    assert hits["statistic"]["modified"] == pytest.approx(expected, rel=1e-5)
    assert hits["p_value"]["modified"] < 1e-6 < 0.01 < hits["p_value"][:3].min()
    full, beta, se = ORACLE.maximum(terms := on_edges(marker * SMOKE, marker, SMOKE))
    found = hits.loc["modified", ["beta[1->2:smoke]", "standard_error[1->2:smoke]"]]
    np.testing.assert_allclose(found.astype(float), [beta[0], se[0]], rtol=1e-3)
    row = jm.refit_markers(fit, MARKERS, on="1->2", interaction="habit", variants=["modified"])
    assert row["term"].tolist() == ["1->2:habit[smoker]"]
    gain = 2 * (full - ORACLE.maximum(terms[1:])[0])
    np.testing.assert_allclose(row.loc[0, ["coef", "lr_statistic"]].tolist(), [beta[0], gain], 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition": ["lead", "rs404"]}, "In condition=, 1 variant not found .*: rs404"),
        ({"condition": "flat"}, "Cannot condition on flat: it does not vary"),
        ({"condition": "lead", "test": "observed"}, "condition= is for"),
        ({"interaction": "smok"}, "Did you mean 'smoke'"),
        ({"interaction": "time"}, "the same for every subject"),
        ({"interaction": ["smoke"]}, "names one column"),
        ({"keep": ["a", "b"]}, "No subject of the fit is in keep"),
        ({"keep": SMOKE == 1}, "not True and False"),
        ({"keep": "absent.txt"}, "Cannot read absent.txt"),
        ({"min_info": 80}, "min_info must lie from 0 to 1"),
    ],
)
def test_mistakes(fit, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.screen(fit, MARKERS.assign(flat=1), on="1->2", **options)


def test_keep_is_a_screen_of_those_subjects(fit, tmp_path):
    kept, null = np.flatnonzero(SMOKE), MARKERS.iloc[::-1].set_axis(range(N))
    expected = jm.screen(illness.fit(ROWS[ROWS["smoke"] == 1]), null.iloc[kept], on="1->2")
    (tmp_path / "plain").write_text("".join(f"{who}\n" for who in [*kept, "stranger"]))
    (tmp_path / "plink").write_text("#FID IID\n" + "".join(f"f {who}\n" for who in kept))
    for keep in (kept, tmp_path / "plain", str(tmp_path / "plink")):
        found = jm.screen(fit, null, on="1->2", keep=keep)
        pd.testing.assert_frame_equal(found.drop(columns="keep"), expected, rtol=1e-5)
    (tmp_path / "other").write_text("eid batch\n" + "".join(f"{who} 1\n" for who in kept))
    with pytest.raises(jm.InputError, match=r"first column .* holds more"):
        jm.screen(fit, null, on="1->2", keep=tmp_path / "other")


def test_the_subjects_who_inform_a_transition(fit):
    markers = MARKERS[["modified"]].mask(pd.Series(np.arange(N) % 5 == 0), axis=0)
    could_have_been_ill = (ROWS.groupby("id")["state"].max() > 1) & markers["modified"].notna()
    row = jm.screen(fit, markers, on="2->3").iloc[0]
    assert (row["n"], row["n_informative"]) == (1600, could_have_been_ill.sum())


MODEL = """
[data]
subject = "id"
time = "time"
state = "state"
[model]
transitions = ["1->2", "1->3", "2->3"]
deaths = [3]
covariates = { "1->2" = "PC1" }
[screen]
kinship = "king.kin0"
min_info = 0.5
"""


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cache, "enable", lambda: None)
    calls, covariates = MARKERS.to_numpy(np.uint8).T, _rng.normal(size=N).round(4)
    for number, part in enumerate((calls[:3], calls[3:]), 1):
        path = genotypes.write_bed(
            tmp_path / f"c{number}.bed", [part.copy()], range(N), str(number)
        )
        bim = path.with_suffix(".bim")
        bim.write_text(bim.read_text().replace("rs", f"rs{number}"))
    ROWS.to_csv("visits.csv", index=False)
    pd.DataFrame({"#FID": 0, "IID": range(N), "PC1": covariates}).to_csv(
        "pcs", sep="\t", index=False
    )
    (tmp_path / "king.kin0").write_text("#IID1\tIID2\tKINSHIP\n0\t1\t0.25\n")
    (tmp_path / "m.toml").write_text(MODEL)
    given = ["m.toml", "visits.csv", "--covar", "pcs"]
    assert main(["fit", *given, "--out", "null.json"]) == 0
    monkeypatch.setattr(jm, "fit", functools.wraps(jm.fit)(lambda *_, **__: pytest.fail("Fitted")))
    command = ["screen", *given, "c{1..2}.bed", "--fit", "null.json", "--out", "hits.tsv", "--json"]
    command += ["--on", "1->2", "--condition", "rs10", "--refit", "refits.tsv"]
    capsys.readouterr()
    assert main([*command, "--refit-below", "1e-4"]) == 0
    assert json.loads(capsys.readouterr().out)["refitted"] == 1
    hits, refits = (pd.read_csv(name, sep="\t") for name in ("hits.tsv", "refits.tsv"))
    assert hits["marker"].tolist() == ["rs10", "rs11", "rs12", "rs20"]
    terms = [*on_edges(MARKERS["second"], MARKERS["lead"]), (0, covariates)]
    assert refits["coef"].tolist() == pytest.approx([ORACLE.maximum(terms)[1][0]], rel=1e-3)
    (tmp_path / "m.toml").write_text(MODEL.replace('"1->2" = ', '"1->3" = '))
    assert main(command) == 2
    assert "the TOML file describes" in capsys.readouterr().err
