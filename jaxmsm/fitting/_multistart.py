"""Choosing the starts of a fit: the model's own, and more where there may be a higher maximum."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm._errors import InputError, listing
from jaxmsm.batch import joined
from jaxmsm.fitting._search import (
    DISTINCT,
    HOPE,
    ITERATIONS,
    Attempts,
    Starts,
    climbed,
    near,
    newton,
)
from jaxmsm.inference import CONVERGED, STATUSES, STOPPED, Problem, Solution
from jaxmsm.models import Bound

_SECOND_OPINIONS = 4  # starts, once a single one has ended on a boundary or a ridge
_SCATTERED = 16  # short runs in a round
_ROUNDS = 3  # of short runs; another follows only if the last found a higher maximum
_STAGES = ((3, 12), (5, 6), (10, 3))  # iterations, and the most runs that go on after them
_RIVAL = 2.0  # a maximum that is this little lower is reported, since its estimates are plausible


class Search(NamedTuple):
    """`solve` runs the chosen method to the end, for at most `limit` iterations."""

    bound: Bound
    problem: Problem
    solve: Callable[[Starts], Attempts]
    limit: int

    def attempts(self, start: Any, count: int | None, retried: list[str]) -> Attempts:
        """One start is followed by a few more if its status is among `retried`."""
        own = self.bound.parameters.starts
        candidates = (
            own if start is None else np.vstack([self.bound.parameters.position(start), own])
        )
        wanted = count or (len(own) if start is None else 1)
        found = self._solved(candidates[:wanted])
        if np.isinf(found.solutions.loglik[0 if start is not None else slice(None)]).all():
            self._require_finite(candidates[0])
        rng = np.random.default_rng(0)
        # A flat tail can pass for a boundary, a boundary can be a local maximum, and a user's start
        # can be hopeless.
        if count is None and wanted == 1 and STATUSES[found.solutions.status[0]] in retried:
            wanted = _SECOND_OPINIONS
            if len(candidates) > 1:
                found = joined([found, self._solved(candidates[1:wanted])])
        elif len(own) > 1 and (wanted > len(candidates) or (count is None and start is None)):
            extra = wanted - len(found.history)
            found = self._widened(found, rng)
            wanted = len(found.history) + extra
        if (extra := wanted - len(found.history)) > 0:
            starts = itertools.islice(self.bound.scattered(_restart(found), rng), extra)
            found = joined([found, self._solved(np.array([*starts]))])
        return found

    def _solved(self, starts: Starts) -> Attempts:
        found = self.solve(starts)
        return found.without(np.array([bool(self.bound.degenerate(x)) for x in found.each()]))

    def _widened(self, found: Attempts, rng: np.random.Generator) -> Attempts:
        """Other assignments are always tried, and random starts unless all so far agree."""
        if self.limit < sum(iterations for iterations, _ in _STAGES):
            return found
        doubtful = self.bound.hides_maxima or _disagree(found)
        for _ in range(_ROUNDS):
            before, position = _height(found), _restart(found)
            scattered = itertools.islice(self.bound.scattered(position, rng), _SCATTERED * doubtful)
            found = self._with_best_of(found, [*self.bound.assignments(position), *scattered])
            if _height(found) < before + DISTINCT:
                break
            doubtful = True
        return found

    def _with_best_of(self, found: Attempts, starts: Iterable[np.ndarray]) -> Attempts:
        """Short runs in stages, of which the few that might end highest are taken to the end."""
        positions, best, height = np.array([*starts]), found.best()[0], _height(found)
        margin, last = _RIVAL * float(self.problem.weights[self.problem.weights > 0].mean()), None
        done = np.zeros(len(positions), int)
        for iterations, most in _STAGES:
            if not len(positions):
                return found
            runs: Any = climbed(self.problem, positions, iterations)
            gain = np.inf if last is None else runs.loglik - last
            hopeful = runs.loglik + np.where(runs.status == STOPPED, HOPE * gain, 0.0)
            wanted = (hopeful > height - margin) & ~near(best, runs.position)
            wanted &= [not self.bound.degenerate(Solution(*x)) for x in zip(*runs, strict=True)]
            chosen = np.flatnonzero(wanted)[np.argsort(-runs.loglik[wanted], kind="stable")][:most]
            positions, last = runs.position[chosen], runs.loglik[chosen]
            done = (done + runs.iterations)[chosen]
        if not len(positions):
            return found
        more: Any = self._solved(positions)
        more.solutions.iterations[:] += done
        rival = np.asarray(more.solutions.loglik) > height - margin
        return joined([found, jax.tree.map(lambda array: array[rival], more)])

    def _require_finite(self, start: np.ndarray) -> None:
        objective, sample = self.bound.objective, self.bound.sample
        values = np.asarray(jax.jit(type(objective).by_subject)(objective, start))
        bad = np.flatnonzero(~np.isfinite(values) & sample.used)
        if len(bad):
            raise InputError(
                "At the starting values the log-likelihood is not finite for subject "
                f"{listing(sample.subjects[bad], 5)}. Check their rows for outliers, any "
                "function of your own, and the values in start=, fixed= or params: rates are on "
                "the log scale, and effects are per unit of each covariate."
            )


def best_start(bound: Bound, problem: Problem) -> np.ndarray:
    """The default start of a model that has only one; else where the default search ends."""
    if len(bound.parameters.starts) == 1:
        return bound.parameters.starts[0]
    search = Search(bound, problem, partial(newton, problem, limit=ITERATIONS), ITERATIONS)
    return np.asarray(search.attempts(None, None, []).best()[0].position)


def _height(found: Attempts) -> float:
    return max(found.maxima(), default=-np.inf)


def _disagree(found: Attempts) -> bool:
    return len(found.maxima()) > 1 or bool((found.solutions.status != CONVERGED).any())


def _restart(found: Attempts) -> np.ndarray:
    """The best position, or the default start if none is a maximum."""
    best = found.best()[0]
    return np.asarray(best.restart()) * (best.status != STOPPED)
