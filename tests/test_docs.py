"""The code in the README and the manual runs."""

import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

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
def test_python(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    pyplot.close("all")
    printed = " ".join(capsys.readouterr().out.split())
    assert printed
    for shown in re.findall(r"```\n\n```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        assert " ".join(shown.split()) in printed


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


def reference():
    """Each name that the reference has, with those of its members."""
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md"))
    found = re.findall(r"::: jaxmsm\.(\w+)\n(?:.*members: \[(.*)\])?", text)
    return {name: re.findall(r"\w+", members) for name, members in found}


def test_every_public_function_class_and_method_has_an_example():
    listed = reference()
    assert sorted(listed) == sorted(jm.__all__)
    for module in ("plot", "datasets"):
        assert sorted(listed[module]) == getattr(jm, module).__all__
    named = {name: getattr(jm, name) for name in listed}
    named |= {f"{x}.{y}": getattr(named[x], y, None) for x in listed for y in listed[x]}
    lacking = (x for x, own in named.items() if ">>> " not in (inspect.getdoc(own) or ""))
    assert [name for name in lacking if callable(named[name])] == []
