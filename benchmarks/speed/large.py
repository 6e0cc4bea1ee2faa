"""One large fit, beside the same fit by an earlier release of the package."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import release
from benchmarks.speed.markov import LARGE, RATES, cohort
from benchmarks.timing import Timed, agree, report

_SCRIPT = """
frame, model = pd.read_pickle(given["data"]), jm.Markov(**given["model"])
walls, cpus = [], []
for _ in range(1 + given["repeats"]):
    wall, cpu = time.perf_counter(), time.process_time()
    fit = jm.fit(model, jm.Panel(frame, subject="id", time="time", state="state"))
    walls.append(time.perf_counter() - wall)
    cpus.append(time.process_time() - cpu)
warm = statistics.median(walls[1:])
result = {"coef": list(fit.coef), "se": list(fit.se), "cores": sum(cpus[1:]) / sum(walls[1:])}
found = [result, warm, max(walls[0] - warm, 0)]
"""


def _compare(
    title: str, folder: Path, frame: pd.DataFrame, model: dict[str, Any], target: float
) -> None:
    frame.to_pickle(data := folder / "rows.pickle")
    given = {"data": str(data), "model": model}
    theirs = Timed(*release.run(_SCRIPT, given | {"repeats": 1}, earlier=True))
    ours = Timed(*release.run(_SCRIPT, given | {"repeats": 3}, earlier=False))
    coef, se = (np.array([run.result[name] for run in (theirs, ours)]) for name in ("coef", "se"))
    report(
        f"{title}: {len(frame):,} rows, from a DataFrame to SEs",
        f"commit {release.COMMIT}, on {theirs.result['cores']:.1f} cores",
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
        folder = Path(name)
        _compare("4 states, x on 7 transitions", folder, cohort(RATES, 54_000, 5), four, 4)
        _compare("The same", folder, cohort(RATES, 190_000, 5), four, 5)
        _compare("9 states, x on 20 transitions", folder, cohort(LARGE, 6000, 9), nine, 4)
        frame = cohort(RATES, 54_000, 5)
        _compare("4 states, a factor", folder, frame.assign(x=1 * (frame["x"] > 0)), four, 4)
