"""What the block runner adds to the bare compiled programs."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from benchmarks.speed.studies import N, moon
from benchmarks.timing import duration
from jaxmsm.batch import _devices, tuning
from jaxmsm.cli._running import Running


def _seconds(run: Callable[[], Any]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def _bare(run: Callable[[], Any]) -> Callable[[], Any]:
    """The same blocks again, handed straight to their job by as many threads."""
    calls, retried = [], _devices.Devices._retried

    def noted(self: _devices.Devices, index: int, block: Any) -> Any:
        done = retried(self, index, block)
        calls.append((self._placed[index], block, done.size))
        return done

    _devices.Devices._retried = noted
    try:
        run()
    finally:
        _devices.Devices._retried = retried

    def again() -> None:
        with ThreadPoolExecutor(tuning().threads) as pool:
            list(pool.map(lambda call: call[0](*call[1:]), calls))

    return again


def _compare(title: str, run: Callable[..., Any], warm: Callable[..., Any]) -> None:
    """The ways take turns, and each keeps its best of three, since the machine's speed drifts."""
    with Running(workers=tuning().threads).options() as dask, tempfile.TemporaryDirectory() as top:
        warm(**dask)
        ways = {
            "bare": _bare(run),
            "threads": run,
            "with a checkpoint": lambda: run(checkpoint=tempfile.mkdtemp(dir=top)),
            "a Dask worker for each core": lambda: run(**dask),
        }
        best = pd.DataFrame({k: _seconds(way) for k, way in ways.items()} for _ in range(3)).min()
    print(f"{title}: {duration(best['bare'])} for the bare blocks")
    for name, seconds in best.iloc[1:].items():
        extra = seconds / best["bare"] - 1
        verdict = "met" if extra < 0.1 else "MISSED"
        print(f"    {name}: {duration(seconds)}, {extra:+.1%} (target 10%: {verdict})", flush=True)


def runner(replicates: int = 30_000) -> None:
    study = moon()
    _compare(
        f"{replicates:,} replicates of {N:,} subjects",
        lambda **how: study.replicate(N, replicates, progress=False, **how),
        lambda **how: study.replicate(N, 400, progress=False, **how),
    )
