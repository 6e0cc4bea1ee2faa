"""A whole process: `jaxmsm fit` on cav, beside `Rscript` with msm."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks import peer, release
from benchmarks.speed.markov import CAV, cav
from benchmarks.timing import agree, duration

_SCRIPT = """
library(msm)
q <- matrix(0, 4, 4)
q[cbind(c({sources}), c({targets}))] <- 1
fit <- msm(state ~ time, subject = id, data = read.csv("{data}"), qmatrix = q, gen.inits = TRUE,
           deathexact = 4{control})
invisible(capture.output(print(fit)))
cat(format(fit$minus2loglik, digits = 12))
"""
_WITH_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""  # a child's peak counts its parent's, so the parent must be small


def startup() -> None:
    for earlier in (False, True):
        compileall.compile_dir(release.home(earlier) / "jaxmsm", quiet=1)  # as an install does
    _compare("cav", 1, 5)
    _compare("ten copies of cav", 10, 3)


def _compare(work: str, copies: int, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data, model, script = (Path(folder, name) for name in ("cav.csv", "cav.toml", "cav.R"))
        cav(copies)[["id", "time", "state"]].to_csv(data, index=False)
        model.write_text(
            '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n'
            f"[model]\ntransitions = {json.dumps(list(CAV))}\ndeaths = [4]\n"
        )
        sources, targets = (",".join(name[end] for name in CAV) for end in (0, -1))
        control = f", control = list(fnscale = {4000 * copies})" * (copies > 1)  # or it overflows
        script.write_text(
            _SCRIPT.format(sources=sources, targets=targets, data=data, control=control)
        )
        command = [sys.executable, "-S", "-c", _WITH_PEAK, sys.executable, "-m", "jaxmsm"]
        command += ["fit", str(model), str(data), "--json"]
        peaks = []

        def ours(cache: int, earlier: bool = False) -> float:
            variable = "JAX_COMPILATION_CACHE_DIR" if earlier else "JAXMSM_CACHE"
            settings, home = (
                os.environ | {variable: f"{folder}/{variable}{cache}"},
                release.home(earlier),
            )
            done = subprocess.run(command, cwd=home, env=settings, check=True, capture_output=True)
            peaks.append(1024 * int(done.stderr.split()[-1]))
            return -2 * json.loads(done.stdout)["loglik"]

        ways = dict.fromkeys(["earlier first", "earlier cached"], partial(ours, earlier=True))
        ways |= {"msm": lambda _: float(peer.rscript(str(script))), "first": ours, "cached": ours}
        seconds: dict[str, list[float]] = {name: [] for name in ways}
        found = {}
        for turn in range(repeats):
            for name, way in ways.items():
                began = time.perf_counter()
                found[name] = way(turn)
                seconds[name].append(time.perf_counter() - began)
    theirs = statistics.median(seconds["msm"])
    print(
        f"The whole process on {work}; Rscript with msm: {duration(theirs)}; "
        f"{agree('-2 log L', found['msm'] - found['cached'], 0.05 * copies)}"
    )
    rows = (("cached", "compile cache filled", 1, -1), ("first", "first run", 1.5, -2))
    for name, title, target, place in rows:
        own = statistics.median(seconds[name])
        verdict = "met" if own <= target * theirs else "MISSED"
        print(
            f"    jaxmsm fit, {title}: {duration(own)} in {peaks[place] / 1e6:.0f} MB, "
            f"{own / theirs:.2f} times as long (target {target}: {verdict}); "
            f"{release.COMMIT}: {duration(statistics.median(seconds[f'earlier {name}']))}",
            flush=True,
        )
