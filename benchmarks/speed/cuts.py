"""Fits with 100 cuts against the same fits with 10."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxmsm as jm
from benchmarks.speed.markov import as_panel, cohort
from benchmarks.timing import duration, timed

_TARGET = 15
_LEVELS = 5  # of the rates, where periods are tied
THREE = {"1->2": 0.15, "1->3": 0.05, "2->3": 0.2}
RECURRENT = {"1->2": 0.1, "2->1": 0.15, "2->3": 0.02}
SEVEN = {
    "1->2": 0.13,
    "1->4": 0.04,
    "2->1": 0.22,
    "2->3": 0.34,
    "2->4": 0.06,
    "3->2": 0.13,
    "3->4": 0.3,
}


class Case(NamedTuple):
    """Visits are about one unit of time apart, and the cuts are spread evenly over them."""

    rates: dict[str, float]
    subjects: int
    visits: int
    covariates: str | None = None
    penalty: float | None = None
    tied: bool = False

    def fit(self, count: int) -> Callable[[], jm.Fit]:
        panel = as_panel(cohort(self.rates, self.subjects, self.visits))
        level = np.arange(count + 1) * _LEVELS // (count + 1)
        groups = [
            [f"{name}:period{k + 1}" for k in np.flatnonzero(level == own) if k]
            for name in self.rates
            for own in range(_LEVELS * self.tied)
        ]
        model = jm.Markov(
            list(self.rates),
            deaths=[max(int(name[-1]) for name in self.rates)],
            covariates=self.covariates,
            cuts=np.linspace(1, self.visits, count + 2)[1:-1],
            equal=[group for index, group in enumerate(groups) if index % _LEVELS],
            fixed={label: 0.0 for group in groups[::_LEVELS] for label in group},
        )
        return partial(jm.fit, model, panel, penalty=self.penalty)


CASES = {
    "3 transitions, a penalty": Case(THREE, 3000, 5, penalty=0.5),
    "3 transitions, a covariate, tied periods": Case(THREE, 3000, 5, "x", tied=True),
    "7 transitions, tied periods": Case(SEVEN, 3000, 5, tied=True),
    "7 transitions, a covariate, a penalty": Case(SEVEN, 3000, 5, "x", penalty=0.5),
    "3 transitions, free periods, 100 visits": Case(RECURRENT, 3000, 100),
}


def cuts() -> None:
    print("Fits with 10 cuts and with 100")
    for name, case in CASES.items():
        few, many = (timed(case.fit(count), repeats=3) for count in (10, 100))
        if {few.result.status, many.result.status} != {"converged"}:
            raise SystemExit(f"A fit did not converge: {name}.")
        ratio = many.warm / few.warm
        print(
            f"    {name}: {duration(few.warm)} and {duration(many.warm)}, in "
            f"{few.result.iterations} and {many.result.iterations} iterations; {ratio:.1f}x "
            f"(target at most {_TARGET}x: {'met' if ratio <= _TARGET else 'MISSED'})",
            flush=True,
        )
