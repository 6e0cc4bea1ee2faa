"""Timing, agreement checks and the lines of the report."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    """`warm` is the median of the calls after the first; `compile` is the first call's excess."""

    result: Any
    warm: float
    compile: float


def timed(function: Callable[[], Any], repeats: int = 7) -> Timed:
    jax.clear_caches()
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    warm = statistics.median(seconds[1:])
    return Timed(result, warm, max(seconds[0] - warm, 0.0))


def peak_memory() -> float:
    """In bytes, on Linux. `getrusage` would count the process that started this one."""
    fields = Path("/proc/self/status").read_text().split()
    return 1024 * float(fields[fields.index("VmHWM:") + 1])


def in_new_process(function: Callable[[Any], Any], argument: Any) -> Any:
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


def agree(what: str, difference: float, limit: float) -> str:
    """A timing of a different answer is worthless, so a disagreement ends the run."""
    if not abs(difference) <= limit:
        raise SystemExit(f"The answers disagree: {what} by {difference:.3g}, over {limit:g}.")
    return f"{what} within {abs(difference):.1e}"


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s" if seconds < 999 else f"{seconds:,.0f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} us"


def report(work: str, peer: str, theirs: float, ours: Timed, target: float, *checks: str) -> None:
    ratio = theirs / ours.warm
    verdict = "met" if ratio >= target else "MISSED"
    paid = f"; it pays after {ours.compile / (theirs - ours.warm):,.1f}" if ratio > 1 else ""
    print(
        f"{work}\n"
        f"    {peer}: {duration(theirs)}; jaxmsm: {duration(ours.warm)}, after {ours.compile:.1f} "
        f"s of compiling{paid}\n"
        f"    {ratio:,.1f}x (target {target:g}x: {verdict}); {'; '.join(checks)}",
        flush=True,
    )
