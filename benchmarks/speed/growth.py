"""The peak memory of each headline job, and its time and memory at ten times the size."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import jaxmsm as jm
from benchmarks.speed import screens
from benchmarks.speed.markov import CAV, as_panel, cav
from benchmarks.speed.studies import N, jittered, moon
from benchmarks.timing import duration, in_new_process, peak_memory, timed

MARKOV = jm.Markov(list(CAV), covariates="dage", deaths=[4])


def _kernel(times: int) -> Callable[[], Any]:
    lik, both = (
        jm.likelihood(MARKOV, as_panel(cav(times))),
        jax.jit(jax.value_and_grad(lambda t, f: f(t))),
    )
    return lambda: both(lik.start, lik)


def _fit(times: int) -> Callable[[], Any]:
    panel = as_panel(cav(times))
    return lambda: jm.fit(MARKOV, panel).se


def _hidden(times: int) -> Callable[[], Any]:
    model = jm.Hidden(
        jm.Markov(["1->2", "1->4", "2->3", "2->4", "3->4"], deaths=[4]),
        jm.Misclassification(["1->2", "2->1", "2->3", "3->2"]),
    )
    panel = as_panel(cav(times), known="firstobs")
    return lambda: jm.fit(model, panel).se


def _replicates(study: jm.Study, count: int, times: int) -> Callable[[], Any]:
    return lambda: study.replicate(times * N, count, progress=False)


def _screen(times: int) -> Callable[[], Any]:
    folder, (fit, people) = tempfile.TemporaryDirectory(), screens.cohort(times * 20_000, 2)
    write = partial(screens.bed, folder.name, people.index, 20_000)
    path = in_new_process(write, next(iter(screens.SPECTRA)))  # it takes more memory than a screen
    return lambda: jm.screen(fit, path, on="0->1", out=f"{folder.name}/hits.tsv", progress=False)


JOBS: dict[str, Callable[[int], Callable[[], Any]]] = {
    "Value and gradient": _kernel,
    "One fit": _fit,
    "One hidden-state fit": _hidden,
    "Replicates": lambda times: _replicates(moon(), 128, times),
    "Jittered replicates": lambda times: _replicates(jittered(moon()), 128, times),
    "Misread replicates": lambda times: _replicates(
        moon(false_positive=0.1, false_negative=0.1), 64, times
    ),
    "A screen": _screen,
}


def _measure(name: str) -> list[tuple[float, float]]:
    return [(timed(JOBS[name](times), 3).warm, peak_memory()) for times in (1, 10)]


def growth() -> None:
    print("Ten times the subjects, each job in a new process")
    for name in JOBS:
        (short, low), (long, high) = in_new_process(_measure, name)
        print(
            f"    {name}: {duration(short)} in {low / 1e6:,.0f} MB, then {long / short:.1f} times "
            f"as long in {high / 1e6:,.0f} MB",
            flush=True,
        )
