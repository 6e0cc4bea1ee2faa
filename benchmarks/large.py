"""One large fit, beside the same fit by an earlier release of the package."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.markov import LARGE, RATES, cohort
from benchmarks.timing import Timed, agree, report

RELEASE = "86d7ecf"
_ROOT = Path(__file__).parent.parent
_SCRIPT = """
import json, statistics, sys, time
import pandas as pd
import jaxmsm as jm

frame, model = pd.read_pickle(sys.argv[1]), jm.Markov(**json.loads(sys.argv[2]))
walls, cpus = [], []
for _ in range(1 + int(sys.argv[3])):
    wall, cpu = time.perf_counter(), time.process_time()
    fit = jm.fit(model, jm.Panel(frame, subject="id", time="time", state="state"))
    walls.append(time.perf_counter() - wall)
    cpus.append(time.process_time() - cpu)
warm = statistics.median(walls[1:])
found = {"coef": list(fit.coef), "se": list(fit.se), "cores": sum(cpus[1:]) / sum(walls[1:])}
print(json.dumps([found, warm, max(walls[0] - warm, 0)]))
"""


def _fitted(package: Path, data: Path, model: dict[str, Any], repeats: int) -> Timed:
    """In a process of its own, which finds jaxmsm in the folder `package`."""
    command = [sys.executable, "-c", _SCRIPT, str(data), json.dumps(model), str(repeats)]
    done = subprocess.run(command, cwd=package, capture_output=True, text=True, check=True)
    return Timed(*json.loads(done.stdout))


def _compare(
    title: str, folder: Path, frame: pd.DataFrame, model: dict[str, Any], target: float
) -> None:
    frame.to_pickle(data := folder / "rows.pickle")
    theirs, ours = _fitted(folder, data, model, 1), _fitted(_ROOT, data, model, 3)
    coef, se = (np.array([run.result[name] for run in (theirs, ours)]) for name in ("coef", "se"))
    report(
        f"{title}: {len(frame):,} rows, from a DataFrame to SEs",
        f"commit {RELEASE}, on {theirs.result['cores']:.1f} cores",
        theirs.warm,
        ours,
        target,
        f"on {ours.result['cores']:.1f} cores",
        agree("estimates in SEs", np.abs((coef[0] - coef[1]) / se[0]).max(), 1e-6),
        agree("relative SEs", np.abs(se[0] / se[1] - 1).max(), 1e-6),
    )


def large() -> None:
    four = {"transitions": list(RATES), "covariates": "x", "deaths": [4]}
    nine = {"transitions": list(LARGE), "covariates": "x", "deaths": [9]}
    with tempfile.TemporaryDirectory() as name:
        folder, git = Path(name), ["git", "archive", RELEASE, "jaxmsm"]
        archive = subprocess.run(git, cwd=_ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        _compare("4 states, x on 7 transitions", folder, cohort(RATES, 54_000, 5), four, 4)
        _compare("The same", folder, cohort(RATES, 190_000, 5), four, 5)
        _compare("9 states, x on 20 transitions", folder, cohort(LARGE, 6000, 9), nine, 4)
        frame = cohort(RATES, 54_000, 5)
        _compare("4 states, a factor", folder, frame.assign(x=1 * (frame["x"] > 0)), four, 4)
