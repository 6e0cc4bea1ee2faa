"""The code in the README and the manual runs."""

import re
from pathlib import Path

import pytest

import jaxmsm as jm
from jaxmsm.cli import _cache, main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(p, "python")]


LONG = ("age.md", "case-control.md", "checks.md", "screens.md", "simulation.md", "studies.md")
LONG += ("posteriors.md", "random-effects.md")


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name in LONG)) for p in PAGES]
)
@pytest.mark.optimised
def test_python(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    assert capsys.readouterr().out


def test_toml(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    (tmp_path / "model.toml").write_text(blocks(ROOT / "docs/command-line.md", "toml")[0])
    assert main(["fit", str(tmp_path / "model.toml"), str(ROOT / "tests/data/cohort.csv")]) == 0
    assert "1->2:site[west]" in capsys.readouterr().out


def test_study_toml(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    study, grid = blocks(ROOT / "docs/command-line.md", "toml")[-2:]
    (tmp_path / "study.toml").write_text(study + grid)
    assert main(["design", str(tmp_path / "study.toml")]) == 0
    printed = capsys.readouterr().out
    assert "Cheapest design: 2 visits" in printed
    assert printed.count("random") == 4


def test_the_reference_has_every_public_name():
    lines = (ROOT / "docs/reference.md").read_text(encoding="utf-8").splitlines()
    names = re.findall(r"`(\w+)`", " ".join(x.split("|")[1] for x in lines if x.startswith("|")))
    assert sorted(names) == sorted(jm.__all__)
