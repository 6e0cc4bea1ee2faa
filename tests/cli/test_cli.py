"""The command line, each time in a process of its own unless nothing is compiled."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm.cli import _cache, _config, main
from tests.support import cohort

DATA = str(cohort.FOLDER / "cohort.csv")
TOML = f"""
[data]
subject = "id"
time = "time"
state = "state"

[model]
transitions = {json.dumps(cohort.TRANSITIONS)}
deaths = [4]
"""


@pytest.fixture
def model(tmp_path):
    def write(text=TOML):
        (tmp_path / "model.toml").write_text(text)
        return str(tmp_path / "model.toml")

    return write


@pytest.fixture
def no_cache(monkeypatch):
    monkeypatch.setattr(_cache, "enable", lambda: None)


def test_fit_matches_msm_and_a_second_run_uses_the_cache(model, tmp_path):
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": "",
        "XLA_FLAGS": "",
    }
    del environment["JAXMSM_CACHE"]

    def run(*flags):
        command = [sys.executable, "-m", "jaxmsm", "fit", model(), DATA, *flags]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        return done, {(path.name, path.stat().st_ino) for path in (tmp_path / "jaxmsm").iterdir()}

    first, stored = run("--json")
    expected = json.loads((cohort.FOLDER / "msm.json").read_text())["deaths"]
    report = json.loads(first.stdout)
    assert -2 * report["loglik"] == pytest.approx(expected["minus2loglik"], abs=1e-4)
    assert report["se"]["1->2"] == pytest.approx(expected["parameters"]["1->2"][1], rel=0.01)
    assert not first.stderr
    second, again = run()
    assert f"-2 log L = {expected['minus2loglik']:.3f}" in second.stdout
    assert stored
    assert again == stored


@pytest.mark.usefixtures("no_cache")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("deaths", "death"), "Did you mean 'deaths'"),
        (TOML.replace('time = "time"', ""), "[data] lacks 'time'"),
        (TOML.replace('"id"', '["id"]'), "name of a column"),
        (TOML + "covariates = 3", "must be a dict"),
        (TOML + "[hidden]\nemissions.1.family = 'cauchy'", "Choose from: normal"),
        (TOML + "[hidden]\nemissions.error = ['1->2']", "Did you mean 'errors'"),
        (TOML + "cuts = [", "not valid TOML"),
        (TOML + 'covariates = "I(exit(1))"', "cannot use"),
        (TOML.replace('"2->1", ', ""), "impossible transition 2->1"),
    ],
)
def test_a_mistake_is_one_message(model, capsys, text, message):
    assert main(["fit", model(text), DATA]) == 2
    shown = capsys.readouterr()
    assert message in shown.err
    assert (shown.out, shown.err.count("\n")) == ("", 1)


@pytest.mark.usefixtures("no_cache")
def test_missing_files_and_arguments(model, capsys):
    for arguments in (
        ["fit", model()],
        ["fit", model(), "none.csv"],
        ["fit", "none.toml", DATA],
        ["fitt"],
    ):
        assert main(arguments) == 2
        assert capsys.readouterr().err.startswith("error: ")


@pytest.mark.usefixtures("no_cache")
def test_a_stopped_fit_warns_and_fails(model, capsys):
    assert main(["fit", model(TOML + "[fit]\nmax_iterations = 1"), DATA, "--json"]) == 3
    shown = capsys.readouterr()
    assert shown.err.startswith("warning: The solver stopped")
    assert json.loads(shown.out)["se"]["1->2"] is None


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        (
            f"[hidden]\ninitial = [1, 2]\nemissions.errors = {json.dumps(cohort.ERRORS)}",
            cohort.MISREAD,
        ),
        (
            """
            [hidden]
            initial = { 1 = 0.7, 2 = 0.3 }
            [hidden.emissions]
            1 = { family = "normal", covariates = "dose" }
            2 = { family = "normal", covariates = "dose" }
            3 = { family = "poisson" }
            4 = { family = "exactly", value = 999 }
            """,
            cohort.MEASURED,
        ),
        (
            "[mixture]\nmembership = 'age'\nclasses = "
            f"{{ no = [], yes = {json.dumps(cohort.TRANSITIONS)} }}",
            jm.Mixture(
                cohort.model(), classes={"no": [], "yes": cohort.TRANSITIONS}, membership="age"
            ),
        ),
    ],
)
def test_toml_describes_the_other_families(model, tables, expected):
    assert _config.read_fit(Path(model(TOML + tables))).model == expected


@pytest.mark.usefixtures("no_cache")
def test_bootstrap(model, capsys):
    assert main(["fit", model(), DATA, "--json", "--bootstrap", "10", "--seed", "1"]) == 0
    assert sum(json.loads(capsys.readouterr().out)["bootstrap"]["counts"].values()) == 10


MOON = """
[illness_death_study]
p_ill = 0.25
p_dead = 0.25
p_seen_dead = 0.2
death_ratio = 1.1
hazard_ratio = 0.75
prevalence = 0.25
visits = 5
"""


@pytest.mark.usefixtures("no_cache")
def test_design_and_simulate(model, capsys, tmp_path):
    study = model(
        MOON + "[design]\nlabels = '0->1:x'\nrecruit_cost = 1\nvisit_cost = 0.2\nbudget = 3500"
    )
    assert main(["design", study, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["sample_size"] == report["cheapest"]["table"]["5"]["n"] == 3290
    out = tmp_path / "runs.csv"
    assert (
        main(["simulate", study, "--n", "3290", "--replicates", "20", "--json", "--out", str(out)])
        == 0
    )
    summary = json.loads(capsys.readouterr().out)["summary"]
    assert pd.read_csv(out)["coef:0->1:x"].mean() == pytest.approx(summary["0->1:x"]["mean"])
    assert (
        main(
            [
                "simulate",
                study,
                "--n",
                "9",
                "--replicates",
                "2",
                "--out",
                str(tmp_path / "no" / "x"),
            ]
        )
        == 2
    )
    assert main(["design", model(MOON + "[design]\nlabels = '0->1:x'\nbudget = 1")]) == 2
    assert "needs both recruit_cost" in capsys.readouterr().err


def test_a_workbook_in_and_a_saved_fit_out(model, tmp_path, capsys, no_cache):
    cohort.frame().rename(columns=str.upper).to_excel(tmp_path / "visits.xlsx", startrow=2)
    out = tmp_path / "fit.json"
    assert main(["fit", model(), str(tmp_path / "visits.xlsx"), "--out", str(out)]) == 0
    fit = jm.load(out, panel=cohort.panel())
    assert capsys.readouterr().out == f"{fit}\n"
