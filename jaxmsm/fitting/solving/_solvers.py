"""Running a solver from several starts, and choosing among the ends."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.batch import compiled, map_batched, run_blocks, tuning
from jaxmsm.fitting.solving._on_host import HostSolver
from jaxmsm.fitting.solving._solve_many import fits_in_step
from jaxmsm.fitting.solving._solve_one import ITERATIONS, TOLERANCE, solve_one
from jaxmsm.inference import (
    CONVERGED,
    ROUGH,
    ROUND,
    STOPPED,
    Louis,
    Objective,
    Problem,
    Solution,
    em_round,
    maximise_with,
    remaining_gain,
)

DISTINCT = 1e-3  # log-likelihoods further apart than this belong to different maxima
_SAME = 1e-6
_SAME_PEAK = 0.5  # standard errors
_EM_NEAR = 1e-6  # the gain still to be had at which EM hands over to Newton steps
HOPE = 3.0  # a run goes on if so many times its last gain would be enough
_FIRST_STRETCH, _LATER_STRETCH = 30, 10  # iterations between looks at several runs
_MOST_HISTORY = 1_000_000

Starts = Float[np.ndarray, "start free"]


class Attempts(NamedTuple):
    """Solutions stacked by start, and for EM the value before each iteration, padded with NaN."""

    solutions: Solution
    history: Float[np.ndarray, "start iteration"]

    @property
    def _finished(self) -> np.ndarray:
        return np.asarray(self.solutions.status) != STOPPED

    def without(self, unwanted: Bool[np.ndarray, " start"]) -> "Attempts":
        """With these counted as stopped."""
        status = np.where(unwanted, STOPPED, self.solutions.status)
        return self._replace(solutions=self.solutions._replace(status=status))  # type: ignore[arg-type]

    def each(self) -> list[Solution]:
        return [Solution(*fields) for fields in zip(*self.solutions, strict=True)]

    @property
    def _best(self) -> int:
        """The index of the highest start that finished.

        Ties go to the cleaner status, and then to the earlier start.
        """
        loglik = np.nan_to_num(self.solutions.loglik, neginf=-np.inf)  # NaN where there is none
        values = np.where(self._finished | ~self._finished.any(), loglik, -np.inf)
        tied = np.flatnonzero(values >= values.max() - _SAME)
        return tied[np.asarray(self.solutions.status)[tied].argmin()]

    def best(self) -> tuple[Solution, Float[np.ndarray, " iteration"]]:
        index = self._best
        history = self.history[index]
        return jax.tree.map(lambda array: array[index], self.solutions), history[~np.isnan(history)]

    def maxima(self) -> tuple[float, ...]:
        """The distinct log-likelihoods of the starts that finished, from the highest down.

        The first is that of `best`, even if a start that ties with it is a little higher.
        """
        loglik = np.asarray(self.solutions.loglik)
        values = np.sort(loglik[self._finished].clip(max=loglik[self._best]))[::-1]
        return tuple(values[np.diff(values, prepend=np.inf) < -DISTINCT].tolist())


@compiled("batch_size")
def _newton(
    problem: Problem, starts: Array, tolerances: Array, limit: int, *, batch_size: int
) -> Solution:
    def one(item: tuple[Array, Array]) -> Solution:
        return solve_one(problem, item[0], limit=limit, tolerance=item[1]).solution

    return map_batched(one, (starts, tolerances), batch_size)


def distances(solution: Solution, positions: Any) -> Float[np.ndarray, "*start"]:
    """From a solution, in its standard errors."""
    scale = np.asarray(solution.cov_factor + solution.flat_factor)
    return np.linalg.norm(np.linalg.solve(scale, (positions - solution.position).T), axis=0)


class Newton:
    """Newton's method for one problem, which a search may run from many starts in turn."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def maximum(self, start: Any, limit: int = ITERATIONS) -> Solution:
        return self.attempts(np.asarray(start)[None], limit).best()[0]

    def attempts(self, starts: Starts, limit: int = ITERATIONS) -> Attempts:
        """Later starts are first run roughly. Any that land on the first one's peak stop there."""
        tolerances = np.where(np.arange(len(starts)) == 0, TOLERANCE, ROUGH)
        found = self._while_hopeful(starts, tolerances, limit, -np.inf)
        rough = np.flatnonzero((tolerances == ROUGH) & (found.status == CONVERGED))
        if len(rough):
            first = Solution(*(field[0] for field in found))
            near = distances(first, found.position[rough]) < _SAME_PEAK
            merged = near & (first.status == CONVERGED)
            for field in found:
                field[rough[merged]] = field[0]
            if len(others := rough[~merged]):
                fine, top = np.full(len(others), TOLERANCE), found.loglik.max()
                finished = self._while_hopeful(found.position[others], fine, limit, top)
                _update(found, others, finished)
        return Attempts(found, np.zeros((len(starts), 0)))

    def rough_attempts(self, starts: Starts, limit: int = ITERATIONS) -> Attempts:
        """Each start after at most `limit` iterations, or once it is near a peak."""
        found = self._run(starts, np.full(len(starts), ROUGH), limit)
        return Attempts(found, np.zeros((len(starts), 0)))

    @cached_property
    def _on_host(self) -> HostSolver:
        return HostSolver(self.problem)

    def _run(self, starts: Starts, tolerances: np.ndarray, limit: int) -> Solution:
        if self.problem.objective.is_likelihood and not tuning().in_step:
            return self._on_host(starts, tolerances, limit)
        block = fits_in_step(self.problem, len(starts))
        problem = self.problem._replace(objective=self.problem.objective.widened(block))

        def work(jobs: range) -> Solution:
            own = np.resize(jobs, block)
            return _newton(problem, starts[own], tolerances[own], limit, batch_size=block)

        return run_blocks(work, len(starts), block)

    def _while_hopeful(self, starts: Starts, tolerances: np.ndarray, limit: int, top: float) -> Any:
        """A run that crawls along a ridge well below the `top`, or another run, is given up."""
        alone = len(starts) == 1 and top == -np.inf
        done = limit if alone else min(limit, _FIRST_STRETCH)
        found: Any = self._run(starts, tolerances, done)
        gain = np.full(len(starts), np.inf)
        while done < limit:
            top, before = max(top, found.loglik.max()), found.loglik.copy()
            unfinished = (found.status == STOPPED) & (found.iterations == done)
            with np.errstate(invalid="ignore"):  # a start with no finite likelihood
                going = np.flatnonzero(unfinished & (before + HOPE * gain >= top - DISTINCT))
            if not len(going):
                break
            more = limit - done if len(going) == 1 and before[going] >= top else _LATER_STRETCH
            more = min(more, limit - done)
            _update(found, going, self._run(found.position[going], tolerances[going], more))
            gain[going], done = found.loglik[going] - before[going], done + more
        return found


def _update(found: Any, chosen: np.ndarray, later: Solution) -> None:
    later = later._replace(iterations=later.iterations + found.iterations[chosen])
    for field, values in zip(found, later, strict=True):
        field[chosen] = values


def _one_by_one(run: Callable[[np.ndarray], Attempts], starts: Starts) -> Attempts:
    def work(jobs: range) -> Attempts:
        return jax.tree.map(lambda array: np.asarray(array)[None], run(starts[jobs[0]]))

    return run_blocks(work, len(starts), 1)


_optax = compiled("optimiser")(maximise_with)
_em_round = compiled()(em_round)
_remaining_gain = compiled()(remaining_gain)


def with_optimiser(optimiser: Any, problem: Problem, starts: Starts, limit: int) -> Attempts:
    return _one_by_one(
        lambda start: Attempts(_optax(problem, start, limit, optimiser=optimiser), np.zeros(0)),
        starts,
    )


def em(problem: Problem, starts: Starts, limit: int) -> Attempts:
    """EM until next to nothing is left to gain. The verdict comes from Louis' information."""
    louis = problem._replace(objective=Louis(problem.objective))  # type: ignore[arg-type]

    def run(position: np.ndarray) -> Attempts:
        history, done, gain = np.full(min(limit, _MOST_HISTORY), np.nan), 0, np.inf
        while done < limit and gain >= _EM_NEAR:
            steps = min(ROUND, limit - done)
            position, values = jax.device_get(_em_round(problem, position, steps))
            room = history[done : done + steps]
            room[:], done = values[: len(room)], done + steps
            if not np.isfinite(values[steps - 1]):
                break
            gain = float(_remaining_gain(louis, position))
        solution = Newton(louis).maximum(position, ITERATIONS if gain < _EM_NEAR else 0)
        return Attempts(solution._replace(iterations=solution.iterations + done), history)

    return _one_by_one(run, starts)


def scoring(problem: Problem, scored: Objective, starts: Starts, limit: int) -> Attempts:
    """Fisher scoring. The verdict on a maximum is left to the observed information."""

    def run(start: np.ndarray) -> Attempts:
        found = Newton(problem._replace(objective=scored)).maximum(start, limit)
        last = Newton(problem).maximum(found.position, limit - int(found.iterations))
        return Attempts(last._replace(iterations=last.iterations + found.iterations), np.zeros(0))

    return _one_by_one(run, starts)
