"""A whole process: `jaxmsm fit` on cav, beside `Rscript` with msm."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxmsm
from benchmarks import peer
from benchmarks.markov import CAV, cav
from benchmarks.timing import agree, duration

_SCRIPT = """
library(msm)
q <- matrix(0, 4, 4)
q[cbind(c({sources}), c({targets}))] <- 1
fit <- msm(state ~ time, subject = id, data = read.csv("{data}"), qmatrix = q, gen.inits = TRUE,
           deathexact = 4)
invisible(capture.output(print(fit)))
cat(format(fit$minus2loglik, digits = 12))
"""


def startup(repeats: int = 5) -> None:
    compileall.compile_dir(jaxmsm.__path__[0], quiet=1)  # as an ordinary install does
    with tempfile.TemporaryDirectory() as folder:
        data, model, script = (Path(folder, name) for name in ("cav.csv", "cav.toml", "cav.R"))
        cav()[["id", "time", "state"]].to_csv(data, index=False)
        model.write_text(
            '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n'
            f"[model]\ntransitions = {json.dumps(list(CAV))}\ndeaths = [4]\n"
        )
        sources, targets = (",".join(name[end] for name in CAV) for end in (0, -1))
        script.write_text(_SCRIPT.format(sources=sources, targets=targets, data=data))
        command = [sys.executable, "-m", "jaxmsm", "fit", model, data, "--json"]

        def ours(cache: int) -> float:
            settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache{cache}"}
            done = subprocess.run(command, env=settings, check=True, capture_output=True)
            return -2 * json.loads(done.stdout)["loglik"]

        ways = {"msm": lambda _: float(peer.rscript(str(script))), "first": ours, "cached": ours}
        seconds: dict[str, list[float]] = {name: [] for name in ways}
        found = {}
        for turn in range(repeats):
            for name, way in ways.items():
                began = time.perf_counter()
                found[name] = way(turn)
                seconds[name].append(time.perf_counter() - began)
    theirs = statistics.median(seconds["msm"])
    print(
        f"The whole process on cav; Rscript with msm: {duration(theirs)}; "
        f"{agree('-2 log L', found['msm'] - found['cached'], 0.05)}"
    )
    for name, title, target in (("cached", "compile cache filled", 2), ("first", "first run", 5)):
        own = statistics.median(seconds[name])
        verdict = "met" if own <= target * theirs else "MISSED"
        print(
            f"    jaxmsm fit, {title}: {duration(own)}, {own / theirs:.1f} times as long (target "
            f"{target}: {verdict})",
            flush=True,
        )
