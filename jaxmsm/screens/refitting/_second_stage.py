"""Refits of the few markers of a screen for which one step from the null fit is not enough.

A hit gets the effects of the full refit. A marker that acts strongly on an adjusted transition gets
a likelihood-ratio test, since the scores of the null fit remove that effect only to first order.
So does each component of a joint hit, whose other components may be as strong.

Two things keep those tests near the first stage where the null model is wrong. The marker's fit on
the covariates and the state at entry has effects of its own, under both hypotheses. And the
statistic is divided by the ratio of the scores' variance to their information (Rao and Scott).
"""

import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm._serialisation import digest
from jaxmsm.batch import joined, stream_blocks, tuning
from jaxmsm.data import rounded_up
from jaxmsm.fitting import FitArrays
from jaxmsm.inference import STOPPED
from jaxmsm.screens._null_model import Null, uncorrelated
from jaxmsm.screens.refitting._marker_fits import MarkerFitter, Maxima, Refit

_NEAR = 5.0  # to the null fit, for a position that is on no boundary


class Refitted(NamedTuple):
    """Each is NaN where it was not asked for, or its fits did not converge.

    Attributes:
        alone: The statistic of each component, given the others.
    """

    statistic: Float[np.ndarray, " marker"]
    beta: Float[np.ndarray, "marker component"]
    se: Float[np.ndarray, "marker component"]
    alone: Float[np.ndarray, "marker component"]


class SecondStage:
    """`groups` are the sizes of any groups. `threads` share a block's refits."""

    def __init__(self, null: Null, groups: Iterable[int], threads: int | None) -> None:
        self._baseline, self._threads = null.baseline, threads
        largest = rounded_up(max(groups, default=1))
        sizes = (2**power for power in range(largest.bit_length()))
        self.model = MarkerFitter(null, sizes)
        self._terms = np.eye(len(null.names))
        self._error_factors = null.error_factors(self._terms)
        self._tests_again = self.model.components > 1 or not null.modifiers.empty
        self._dispersions: Any = null.dispersions
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        dispersions = self.dispersions() if self._tests_again else None
        return vars(self) | {"_dispersions": dispersions, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def dispersions(self) -> Float[np.ndarray, " 1+component"]:
        with self._lock:
            if callable(self._dispersions):
                self._dispersions = self._dispersions()
            return self._dispersions

    def __call__(
        self,
        calls: Callable[[int], Float[np.ndarray, "member subject"]],
        retested: Bool[np.ndarray, " marker"],
        haploid: np.ndarray | None,
    ) -> Refitted:
        """For markers or groups of one size, read by number. Those that are equal share a fit."""
        keys = [(digest(calls(number)), bool(again)) for number, again in enumerate(retested)]
        owners = {key: number for number, key in enumerate(keys)}
        numbers, size, basis = list(owners.values()), tuning().marker_batch, self._baseline
        if haploid is not None:
            basis = uncorrelated(np.column_stack([basis, haploid]))
        batches = [numbers[low : low + size] for low in range(0, len(numbers), size)]

        def work(batch: list[int]) -> Refitted:
            tasks = [self._task(calls(number), haploid, basis) for number in batch]
            return self._refitted(tasks, retested[batch], 1 if len(batches) > 1 else self._threads)

        found = joined(_side_by_side([partial(work, batch) for batch in batches], self._threads))
        places = {key: place for place, key in enumerate(owners)}
        return Refitted(*(field[[places[key] for key in keys]] for field in found))

    def _task(self, calls: np.ndarray, haploid: np.ndarray | None, basis: np.ndarray) -> Refit:
        """The full refit, which reports the first marker's effects. A group's padding has none."""
        task = self.model.task(calls, haploid, self._terms, basis)
        free = task.free & task.markers.any(axis=1)
        return task._replace(free=free, values=task.values[: len(self._terms)])

    def _refitted(
        self, tasks: list[Refit], retested: Bool[np.ndarray, " marker"], threads: int | None
    ) -> Refitted:
        count, single = len(self._terms), tasks[0].tested.sum() == len(self._terms)
        statistics = np.full((len(tasks), 1 + count), np.nan)
        wanted = [0] * bool(retested.any()) + list(range(1, count + 1)) * bool(count > 1 and single)
        if wanted:
            first = (partial(self._alternatives, tasks), self.dispersions)
            (full, top, maxima), dispersions = _side_by_side(first, threads)
            nested = [partial(self._nested, tasks, maxima, test) for test in wanted]
            for test, held in zip(wanted, _side_by_side(nested, threads), strict=True):
                gain = np.maximum(2 * (top.loglik - held.loglik), 0.0) / dispersions[test]
                stopped = (top.status == STOPPED) | (held.status == STOPPED)
                statistics[:, test] = np.where(stopped, np.nan, gain)
        else:
            full = self.model(tasks)[0]
        beta, se = np.where(np.isnan(full.se), np.nan, full.coef), full.se * self._error_factors
        return Refitted(np.where(retested, statistics[:, 0], np.nan), beta, se, statistics[:, 1:])

    def _alternatives(self, tasks: list[Refit]) -> tuple[FitArrays, FitArrays, Maxima]:
        """The full fits; then those with the markers' fits on the covariates, and their maxima."""
        full, maxima = self.model(tasks)
        if all((_every_effect(task) == task.free).all() for task in tasks):
            return full, full, maxima
        wider = [
            task._replace(free=_every_effect(task), start=start)
            for task, start in zip(tasks, maxima.position, strict=True)
        ]
        return full, *self.model(wider)

    def _nested(self, tasks: list[Refit], maxima: Maxima, test: int) -> FitArrays:
        return self.model([self._held(*each, test) for each in zip(tasks, *maxima, strict=True)])[0]

    def _held(self, task: Refit, position: np.ndarray, root: np.ndarray, test: int) -> Refit:
        """Test 0 holds every tested effect at 0, and test k only the kth.

        It starts at the maximum of the full fit's quadratic approximation. A fit that starts where
        the other ran to a boundary could stay there, so then it starts afresh.
        """
        held = task.tested if test == 0 else task.values[test - 1] != 0
        fresh = self.model.start(len(task.markers))
        start, rows = fresh, len(position) - held.size + np.flatnonzero(held)
        if np.abs(position - fresh).max() < _NEAR and np.isfinite(root).all():
            start = position - root @ np.linalg.lstsq(root[rows], position[rows])[0]
        return task._replace(free=_every_effect(task) & ~held, start=start)


def _every_effect(task: Refit) -> Bool[np.ndarray, "component member"]:
    return task.free | task.markers.any(axis=1)


def _side_by_side(jobs: Sequence[Callable[[], Any]], threads: int | None) -> list[Any]:
    if len(jobs) == 1 or threads == 1:
        return [job() for job in jobs]
    return list(stream_blocks(operator.call, jobs))
