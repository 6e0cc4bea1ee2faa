"""Chromosome X in files that code males as diploid."""

import numpy as np
import pandas as pd
import pytest
from bgen import BgenWriter

import jaxmsm as jm
from jaxmsm.cli import _cache, main
from tests.support import genotypes, illness

N = 1000
_rng = np.random.default_rng(0)
MALE = _rng.random(N) < 0.5
CALLS = np.where(MALE, 2 * _rng.binomial(1, 0.3, (2048, N)), _rng.binomial(2, 0.3, (2048, N)))
ROWS = illness.rows(_rng, np.outer(MALE, [2, 0, 0]))
ROWS = ROWS.assign(
    **{
        name: np.asarray(values)[ROWS["id"]]
        for name, values in {
            "words": np.where(MALE, "Male", "F"),
            "plink": 2.0 - MALE,
            "ones": MALE * 1,
            "male": MALE,
            "female": ~MALE * 1,
            "three": np.arange(N) % 3,
            "partly": np.where(np.arange(N) < 5, np.nan, 2 - MALE),
        }.items()
    }
).assign(changing=lambda rows: 1 + (rows["time"] > 0))


@pytest.fixture(scope="module")
def fit():
    """Sex has a large effect, and is not in the model."""
    return illness.fit(ROWS)


def bed(path, count, stated):
    genotypes.write_bed(path, [CALLS[:count].astype(np.uint8)], range(N), "X", MALE)
    if not stated:
        path.with_suffix(".fam").write_text("".join(f"0 {who} 0 0 0 -9\n" for who in range(N)))
    return path


@pytest.fixture(scope="module")
def expected(fit, tmp_path_factory):
    return jm.screen(fit, bed(tmp_path_factory.mktemp("x") / "x.bed", 16, True), on="1->2")


@pytest.fixture
def unsexed(tmp_path):
    return bed(tmp_path / "x.bed", 16, False)


def test_null_markers_are_not_inflated(fit, tmp_path):
    hits = jm.screen(fit, bed(tmp_path / "x.bed", len(CALLS), False), on="1->2", sex="words")
    assert hits["statistic"].mean() == pytest.approx(1, abs=3 * (2 / len(CALLS)) ** 0.5)
    assert set(hits["note"]) == {""}


@pytest.mark.parametrize("column", ["words", "plink", "ones", "male"])
def test_a_column_serves_as_the_files_own_does(fit, unsexed, expected, column):
    pd.testing.assert_frame_equal(jm.screen(fit, unsexed, on="1->2", sex=column), expected)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("three", "holds 0, 1, 2"),
        ("female", "may mean female"),
        ("changing", "both male and female"),
        ("mal", "Did you mean 'male'"),
        (MALE, "must name a column"),
    ],
)
def test_doubtful_codes_are_refused(fit, unsexed, column, message):
    with pytest.raises(jm.InputError, match=message):
        jm.screen(fit, unsexed, on="1->2", sex=column)


def test_an_unknown_sex_is_reported(fit, unsexed, tmp_path):
    for _ in range(2):  # the second run reads the checkpoint
        with pytest.warns(jm.DataWarning, match="sex of 1,000 subjects is unknown, so at 16"):
            hits = jm.screen(fit, unsexed, on="1->2", checkpoint=tmp_path / "kept")
        assert hits["note"].str.contains("sex is unknown").all()
    with pytest.raises(jm.InputError, match="differ in genotypes"):
        jm.screen(fit, unsexed, on="1->2", sex="male", checkpoint=tmp_path / "kept")
    with pytest.warns(jm.DataWarning, match="sex of 5 subjects"):
        found = jm.refit_markers(fit, unsexed, on="1->2", variants="rs0", sex="partly")
    assert "sex is unknown" in found["note"][0]


def test_a_sample_file_elsewhere(fit, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    with BgenWriter("x.bgen", n_samples=N, samples=[str(who) for who in range(N)]) as file:
        for k, calls in enumerate(CALLS[:16]):
            file.add_variant(
                f"rs{k}", f"rs{k}", "X", 5_000_000 + k, ["G", "A"], np.eye(3)[2 - calls]
            )
    lines = "".join(f"{who} {who} 0 {2 - male}\n" for who, male in enumerate(MALE))
    (tmp_path / "all.sample").write_text("ID_1 ID_2 missing sex\n0 0 0 D\n" + lines)
    ROWS.to_csv("rows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n'
        f"[model]\ntransitions = {illness.EDGES}\ndeaths = [3]\n"
    )
    command = ["screen", "model.toml", "rows.csv", "x.bgen", "--on", "1->2", "--out", "h.tsv"]
    for flags in (["--sample", "all.sample"], ["--sex", "plink"]):
        assert main(command + flags) == 0
        np.testing.assert_allclose(
            pd.read_csv("h.tsv", sep="\t")["p_value"], expected["p_value"], 1e-6
        )
