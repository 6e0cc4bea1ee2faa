"""A leading ~ in any path, and entries of the compile cache that cannot be loaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm.cli import _cache, main
from tests.support import cohort

MODEL = """
[data]
subject = "id"
time = "time"
state = "state"
[model]
transitions = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"]
deaths = [4]
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = shutil.copytree(cohort.FOLDER / "genotypes", tmp_path / "home")
    shutil.copy(cohort.FOLDER / "cohort.csv", folder)
    (folder / "model.toml").write_text(MODEL)
    (folder / "ids.txt").write_text("rs0\nrs2\n")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    return folder


def test_the_commands_expand_the_home_folder(home):
    files = ["~/model.toml", "~/cohort.csv"]
    assert main(["fit", *files, "--out", "~/fit.json", "--plot", "~/fit.svg"]) == 0
    options = ["--on", "1->2", "--variants", "~/ids.txt", "--checkpoint", "~/done"]
    assert main(["screen", *files, "~/calls.bgen", *options, "--out", "~/hits.tsv"]) == 0
    assert pd.read_csv(home / "hits.tsv", sep="\t")["marker"].tolist() == ["rs0", "rs2"]
    assert all((home / name).exists() for name in ("fit.json", "fit.svg", "done/job.json"))
    assert main(["fit", *files, "--out", "~/cohort.csv"]) == 2
    assert os.listdir() == ["home"]


def test_the_functions_expand_the_home_folder(home):
    panel = jm.read_panel(Path("~/cohort.csv"), subject="id", time="time", state="state")
    fit = jm.fit(cohort.model(), panel)
    fit.save("~/fit.json")
    pd.testing.assert_series_equal(jm.load("~/fit.json").coef, fit.coef)
    shutil.copy(home / "cohort.csv", "~copy.csv")  # no user has that name
    assert len(jm.read_table("~copy.csv")) == len(panel)


COMPILING = """
import glob, os, zlib
import jax
from jaxmsm.cli import _cache

def run():
    jax.clear_caches()
    assert jax.jit(lambda x: 2 * x + 1)(3.0).item() == 7

_cache.enable()
run()
(entry,) = glob.glob(os.path.expanduser("~/cache/*lambda*-cache"))
with open(entry, "rb") as file:
    whole = file.read()
for content in (whole[:50], b"", bytes(range(256)), zlib.compress(bytes(range(256)))):
    with open(entry, "wb") as file:
        file.write(content)
    run()
    assert os.path.getsize(entry) > 0.9 * len(whole)
"""


def test_an_entry_that_cannot_be_loaded_is_built_again(home):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "~/cache"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", COMPILING]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert done.returncode == 0, done.stderr
