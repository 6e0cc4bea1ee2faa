"""The examples in the docstrings print what they say, with nothing defined beforehand."""

import doctest
import importlib
from pathlib import Path

import pytest

import jaxmsm as jm

PACKAGE = Path(jm.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
EXAMPLES = [
    found
    for name in MODULES
    for found in doctest.DocTestFinder().find(importlib.import_module(name), globs={})
    if found.examples
]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda found: found.name.removeprefix("jaxmsm."))
def test_example(example, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(None, False, doctest.NORMALIZE_WHITESPACE), []
    failed = runner.run(example, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)
