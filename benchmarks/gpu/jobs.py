"""The public calls that the report compiles."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from benchmarks.speed import grid as paper
from benchmarks.speed import markov, screens, studies
from jaxmsm.fitting.posterior import _nuts
from jaxmsm.fitting.resampling import _bootstrap
from jaxmsm.fitting.solving import _solvers
from jaxmsm.models import Model
from jaxmsm.screens import _permutation
from jaxmsm.screens.score_tests import _line_sums
from jaxmsm.studies.replicates import _replicate
from tests.support import shared
from tests.support.simulator import follow

LONG, SHORT = 100_000, 128  # replicates in the run that is compiled, and in the one that is counted
_RATES = dict(zip(markov.CAV, (0.13, 0.04, 0.22, 0.34, 0.06, 0.13, 0.3), strict=True))
_PROGRESSIVE = ["1->2", "1->4", "2->3", "2->4", "3->4"]


class Job(NamedTuple):
    """A public call, and the compiled program that does its work.

    Attributes:
        items: The `unit`s in one call, from the shapes of its results.
        small: The same call with fewer items, if it is too large to run on the CPU.
        omitted: Work of the public call that is not in the model.
    """

    title: str
    program: Any
    run: Callable[[], Any]
    items: Callable[[Any], int]
    omitted: str
    unit: str = "fits"
    small: Callable[[], Any] | None = None


class Inputs(NamedTuple):
    """A folder for files, and whether to leave msm's cav aside even if it is at hand."""

    scratch: Path
    simulated: bool


@cache
def _cav(simulated: bool, misread: bool = False) -> tuple[str, pd.DataFrame]:
    """cav is GPL, and not in the project. Its stand-in has as many subjects, and about as many
    rows and distinct gaps."""
    found = [] if simulated else sorted(shared.FOLDER.glob("**/cav.csv"))
    if found:
        return "cav", pd.read_csv(found[0]).rename(columns={"PTNUM": "id", "years": "time"})
    rng, subjects = np.random.default_rng(0), 622
    days = rng.choice([365, 730], (subjects, 14), p=[0.55, 0.45]) + rng.normal(
        0, 45, (subjects, 14)
    )
    times = days.round().cumsum(axis=1) / 365
    times[np.arange(14) >= rng.geometric(0.19, (subjects, 1))] = np.nan
    rates = peer.rate_matrix({k: v for k, v in _RATES.items() if k in _PROGRESSIVE or not misread})
    who, time, state = follow(np.tile(rates, (subjects, 1, 1)), np.zeros(subjects, int), times, rng)
    if misread:
        errors = rng.choice([-1, 0, 1], len(state), p=[0.1, 0.85, 0.05]) * (time > 0)
        state = np.where(state == 3, 3, np.clip(state + errors, 0, 2))
    frame = pd.DataFrame({"id": who, "time": time, "state": state + 1, "firstobs": (time == 0) * 1})
    return f"a simulated cohort like cav ({len(frame):,} rows)", frame


def _fit(title: str, model: Model, panel: jm.Panel) -> Job:
    omitted = "packing the rows, the variance, and any calls of the solver after the first"
    return Job(title, _solvers._newton, lambda: jm.fit(model, panel), _fits, omitted)


def _fits(outputs: Any) -> int:
    return len(outputs.loglik)


def fit(inputs: Inputs) -> Job:
    name, frame = _cav(inputs.simulated)
    return _fit(f"one fit of {name}", jm.Markov(list(_RATES), deaths=[4]), markov.as_panel(frame))


def large(_: Inputs) -> Job:
    frame, model = (
        markov.cohort(_RATES, 54_000, 5),
        jm.Markov(list(_RATES), covariates="x", deaths=[4]),
    )
    title = f"one fit of {len(frame):,} rows, with a continuous covariate on 7 rates"
    return _fit(title, model, markov.as_panel(frame))


def hidden(inputs: Inputs) -> Job:
    name, frame = _cav(inputs.simulated, misread=True)
    errors = jm.Misclassification(["1->2", "2->1", "2->3", "3->2"])
    model = jm.Hidden(jm.Markov(_PROGRESSIVE, deaths=[4]), errors)
    panel = markov.as_panel(frame, known="firstobs")
    return _fit(f"a fit of {name} with misreadings", model, panel)._replace(unit="starts")


def effects(inputs: Inputs) -> Job:
    name, frame = _cav(inputs.simulated)
    model = jm.RandomEffects(jm.Markov(list(_RATES), deaths=[4]), on=[list(_RATES)])
    return _fit(f"the pilot fit of {name} with a random effect", model, markov.as_panel(frame))


def replicates(_: Inputs) -> Job:
    study = studies.moon()
    return Job(
        f"{LONG:,} replicates of Moon's study of 3,290 subjects",
        _replicate.simulate_and_fit,
        lambda: study.replicate(3290, LONG, progress=False),
        lambda outputs: _fits(outputs.outcome),
        "fitting again, unpooled, the few replicates that pooling does not suit",
        small=lambda: study.replicate(3290, SHORT, progress=False),
    )


def grid(_: Inputs) -> Job:
    """Each scenario and analysis is one such run, after the one before."""
    study = paper.grid(jm.Bernoulli(0.4)).study({paper.EFFECT: -0.3}, visits=5)
    return Job(
        f"one of a grid's 36 runs: {paper.COUNT:,} replicates of 1,000 subjects",
        _replicate.simulate_and_fit,
        lambda: study.grid(n=1000).replicate(paper.COUNT, progress=False),
        lambda outputs: _fits(outputs.outcome),
        "making each scenario's study, and the trial fit that starts another analysis",
        small=lambda: study.grid(n=1000).replicate(SHORT, progress=False),
    )


def _cav_fit(inputs: Inputs) -> tuple[str, jm.Fit]:
    name, frame = _cav(inputs.simulated)
    return name, jm.fit(jm.Markov(list(_RATES), deaths=[4]), markov.as_panel(frame))


def bootstrap(inputs: Inputs) -> Job:
    name, fitted = _cav_fit(inputs)
    return Job(
        f"{LONG:,} bootstrap refits of {name}",
        _bootstrap.refit,
        lambda: fitted.bootstrap(LONG, progress=False),
        _fits,
        "drawing the samples on the host, and sending them to the card",
        small=lambda: fitted.bootstrap(SHORT, progress=False),
    )


def sampler(inputs: Inputs) -> Job:
    name, fitted = _cav_fit(inputs)
    return Job(
        f"4 short chains from the posterior of {name}",
        _nuts.run_chains,
        lambda: fitted.sample(20, warmup=20, progress=False),
        lambda outputs: len(outputs.energy),
        "finding the mode, and the diagnostics of the chains",
        "chains",
    )


def screen(inputs: Inputs) -> Job:
    """Only the shape of the genotypes matters, so their file is sparse."""
    (fitted, people), variants = screens.cohort(20_000, 10), 200_000
    path = inputs.scratch / "cohort.bed"
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        file.truncate(3 + variants * len(people) // 4)
    path.with_suffix(".bim").write_text(
        "".join(f"1 rs{i} 0 {i + 1} G A\n" for i in range(variants))
    )
    path.with_suffix(".fam").write_text("".join(f"0 {who} 0 0 2 -9\n" for who in people.index))
    return Job(
        f"a screen of {variants:,} variants in {len(people):,} subjects, with 10 covariates",
        _line_sums.line_sums,
        lambda: jm.screen(fitted, path, on="0->1", progress=False),
        lambda outputs: outputs.shape[1],
        "reading the file and sending it to the card, the tests of its sums, refits and the output",
        "markers",
    )


def permutations(_: Inputs) -> Job:
    fitted, people = screens.cohort(1000, 2)
    calls = np.random.default_rng(0).binomial(2, 0.2, (len(people), 96))
    markers = pd.DataFrame(calls, people.index)
    return Job(
        f"{LONG:,} permutations of 96 markers in {len(people):,} subjects",
        _permutation.permuted,
        lambda: jm.screen(fitted, markers, on="0->1", permutations=LONG, progress=False),
        len,
        "drawing the permutations on the host, sending them to the card, and counting the results",
        "permutations",
    )


_JOBS = (fit, large, hidden, effects, replicates, grid, bootstrap, sampler, screen, permutations)
JOBS: dict[str, Callable[[Inputs], Job]] = {job.__name__: job for job in _JOBS}
