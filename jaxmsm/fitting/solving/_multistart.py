"""Choosing the starts of a fit: the model's own, and more where there may be a higher maximum."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm._errors import InputError, listing
from jaxmsm.batch import joined
from jaxmsm.fitting.solving._solve_one import ITERATIONS
from jaxmsm.fitting.solving._solvers import DISTINCT, HOPE, Attempts, Newton, Starts, distances
from jaxmsm.inference import CONVERGED, STATUSES, STOPPED, Problem, Solution
from jaxmsm.models import BoundModel

_SECOND_OPINIONS = 4  # starts, once a single one has ended on a boundary or a ridge
_SCATTERED = 16  # short runs in a round
_ROUNDS = 4  # of short runs, each about the highest maximum or a rival to it
_SAME_HEIGHT = 0.1
_DECISIVE = 5  # times the margin of a rival
_STAGES = ((3, 12), (5, 6), (10, 3))  # iterations, and the most runs that go on after them
_RIVAL = 2.0  # a maximum that is this little lower is reported, since its estimates are plausible


class Search(NamedTuple):
    """`solve` runs the chosen method to the end, for at most `limit` iterations."""

    bound: BoundModel
    newton: Newton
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
            starts = itertools.islice(self.bound.scattered(_restart(found.best()[0]), rng), extra)
            found = joined([found, self._solved(np.array([*starts]))])
        return self._with_decisive(found)

    def continued(self, starts: Starts, retried: list[str]) -> Attempts:
        """From the ends of another search, and from the default start if the best is `retried`."""
        found = self._solved(starts)
        if STATUSES[found.best()[0].status] in retried:
            found = joined([found, self._solved(self.bound.parameters.starts[:1])])
        return self._with_decisive(found)

    def _with_decisive(self, found: Attempts) -> Attempts:
        """A doubtful maximum that was set aside counts after all, if it is far above the others."""
        for one in sorted(found.each(), key=lambda one: -float(np.nan_to_num(one.loglik))):
            if not one.loglik > _height(found) + _DECISIVE * self._margin:
                break
            if (doubt := self.bound.degenerate(one)) and not doubt.unbounded:
                again = self.solve(np.asarray(one.position)[None])
                doubt = self.bound.degenerate(again.each()[0])
                return found if doubt and doubt.unbounded else joined([found, again])
        return found

    def _solved(self, starts: Starts) -> Attempts:
        found = self.solve(starts)
        return found.without(np.array([bool(self.bound.degenerate(x)) for x in found.each()]))

    def _widened(self, found: Attempts, rng: np.random.Generator) -> Attempts:
        """Other assignments are always tried, and random starts unless all so far agree."""
        if self.limit < sum(iterations for iterations, _ in _STAGES):
            return found
        doubtful, searched = self.bound.hides_maxima or _disagree(found), list[float]()
        for _ in range(_ROUNDS):
            before, centre = _height(found), self._next_centre(found, searched)
            if centre is None:
                break
            searched.append(float(centre.loglik))
            position = _restart(centre)
            scattered = itertools.islice(self.bound.scattered(position, rng), _SCATTERED * doubtful)
            found = self._with_best_of(found, [*self.bound.assignments(position), *scattered])
            doubtful |= _height(found) > before + DISTINCT
        return found

    @property
    def _margin(self) -> float:
        weights = self.newton.problem.weights
        return _RIVAL * float(weights[weights > 0].mean())

    def _next_centre(self, found: Attempts, searched: list[float]) -> Solution | None:
        """The highest maximum, or a rival to it, about which there has been no search."""
        if not searched:
            return found.best()[0]
        least = _height(found) - self._margin
        rivals = [
            one
            for one in found.each()
            if one.status != STOPPED
            and one.loglik > least
            and np.abs(np.subtract(searched, one.loglik)).min() > DISTINCT
        ]
        return max(rivals, key=lambda one: float(one.loglik), default=None)

    def _with_best_of(self, found: Attempts, starts: Iterable[np.ndarray]) -> Attempts:
        """Short runs in stages, of which the few that might end highest are taken to the end."""
        positions, least = np.array([*starts]), _height(found) - self._margin
        known = [one for one in found.each() if one.status != STOPPED]
        done, last = np.zeros(len(positions), int), None
        for iterations, most in _STAGES:
            if not len(positions):
                return found
            runs: Any = self.newton.rough_attempts(positions, iterations).solutions
            gain = np.inf if last is None else runs.loglik - last
            hopeful = runs.loglik + np.where(runs.status == STOPPED, HOPE * gain, 0.0) > least
            chosen = self._distinct(runs, hopeful, known)[:most]
            positions, last = runs.position[chosen], runs.loglik[chosen]
            done = (done + runs.iterations)[chosen]
        if not len(positions):
            return found
        more: Any = self._solved(positions)
        more.solutions.iterations[:] += done
        return joined([found, jax.tree.map(lambda x: x[more.solutions.loglik > least], more)])

    def _distinct(self, runs: Any, hopeful: np.ndarray, known: list[Solution]) -> list[int]:
        """The hopeful runs from the highest down, less those on a peak that is already taken."""
        peaks, chosen = list(known), []
        for index in np.argsort(-runs.loglik, kind="stable"):
            run = Solution(*(field[index] for field in runs))
            if not hopeful[index] or self.bound.degenerate(run):
                continue
            if not any(_on_peak(run, peak) for peak in peaks):
                chosen.append(int(index))
                peaks += [run] * int(run.status != STOPPED)
        return chosen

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


def best_start(bound: BoundModel, problem: Problem) -> np.ndarray:
    """The default start of a model that has only one; else where the default search ends."""
    if len(bound.parameters.starts) == 1:
        return bound.parameters.starts[0]
    newton = Newton(problem)
    search = Search(bound, newton, newton.attempts, ITERATIONS)
    return np.asarray(search.attempts(None, None, []).best()[0].position)


def _height(found: Attempts) -> float:
    return max(found.maxima(), default=-np.inf)


def _disagree(found: Attempts) -> bool:
    return len(found.maxima()) > 1 or bool((found.solutions.status != CONVERGED).any())


def _on_peak(run: Solution, peak: Solution) -> bool:
    """A run that is higher than a peak is on another, however near."""
    return bool(run.loglik < peak.loglik + _SAME_HEIGHT and distances(peak, run.position) < 1)


def _restart(solution: Solution) -> np.ndarray:
    """Its position, or the default start if it is no maximum."""
    return solution.restart() * np.asarray(solution.status != STOPPED)
