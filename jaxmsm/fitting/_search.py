"""Running a solver from several starts, and choosing among the ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.batch import compiled, map_together, run_blocks, tuning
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
    solve,
)

DISTINCT = 1e-3  # log-likelihoods further apart than this belong to different maxima
_SAME = 1e-6
_SAME_PEAK = 0.5  # standard errors
_TOLERANCE = 1e-12
_EM_NEAR = 1e-6  # the gain still to be had at which EM hands over to Newton steps
_SCATTER = 1.0  # standard deviation of extra starts about the default, in position units

Starts = Float[np.ndarray, "start free"]


class Attempts(NamedTuple):
    """Solutions stacked by start, and for EM the value before each iteration, padded with NaN."""

    solutions: Solution
    history: Float[np.ndarray, "start iteration"]

    @property
    def _finished(self) -> np.ndarray:
        return np.asarray(self.solutions.status) != STOPPED

    def best(self) -> tuple[Solution, Float[np.ndarray, " iteration"]]:
        """The highest that finished. Ties go to the cleaner status, then the earlier start."""
        loglik = np.nan_to_num(self.solutions.loglik, neginf=-np.inf)  # NaN where there is none
        values = np.where(self._finished | ~self._finished.any(), loglik, -np.inf)
        tied = np.flatnonzero(values >= values.max() - _SAME)
        index = tied[np.asarray(self.solutions.status)[tied].argmin()]
        history = self.history[index]
        return jax.tree.map(lambda array: array[index], self.solutions), history[~np.isnan(history)]

    def maxima(self) -> tuple[float, ...]:
        values = np.sort(np.asarray(self.solutions.loglik)[self._finished])[::-1]
        return tuple(values[np.diff(values, prepend=np.inf) < -DISTINCT].tolist())

    def unfinished_gain(self) -> float:
        """How far above the best maximum a start had climbed when it was stopped."""
        return float(np.max(self.solutions.loglik) - self.best()[0].loglik)


def scattered(starts: Starts, count: int) -> Starts:
    """The first `count` of these starts, made up with random ones from a fixed seed."""
    extra = np.random.default_rng(0).normal(
        0, _SCATTER, (max(count - len(starts), 0), starts.shape[1])
    )
    return np.vstack([starts[:count], extra])


@compiled("together")
def _newton(
    problem: Problem, starts: Array, tolerances: Array, limit: int, *, together: int
) -> Solution:
    return map_together(
        lambda item: solve(problem, item[0], limit, item[1]), (starts, tolerances), together
    )


def _batch(problem: Problem, starts: Starts, tolerances: np.ndarray, limit: int) -> Solution:
    block = min(tuning().together, len(starts))

    def work(jobs: range) -> Solution:
        chosen = np.resize(jobs, block)
        return _newton(problem, starts[chosen], tolerances[chosen], limit, together=block)

    return run_blocks(work, len(starts), block)


def newton(problem: Problem, starts: Starts, limit: int) -> Attempts:
    """Later starts are first run roughly. Those that land on the first one's peak need no more."""
    tolerances = np.where(np.arange(len(starts)) == 0, _TOLERANCE, ROUGH)
    found: Any = _batch(problem, starts, tolerances, limit)
    rough = np.flatnonzero((tolerances == ROUGH) & (found.status == CONVERGED))
    if len(rough):
        scale = found.root[0] + found.doubt[0]
        errors = np.linalg.norm(
            np.linalg.solve(scale, (found.position[rough] - found.position[0]).T), axis=0
        )
        merged = (errors < _SAME_PEAK) & (found.status[0] == CONVERGED)
        for field in found:
            field[rough[merged]] = field[0]
        if len(others := rough[~merged]):
            polished = _batch(
                problem, found.position[others], np.full(len(others), _TOLERANCE), limit
            )
            polished = polished._replace(iterations=polished.iterations + found.iterations[others])
            for field, values in zip(found, polished, strict=True):
                field[others] = values
    return Attempts(found, np.zeros((len(starts), 0)))


def _one_by_one(run: Callable[[np.ndarray], Attempts], starts: Starts) -> Attempts:
    def work(jobs: range) -> Attempts:
        return jax.tree.map(lambda array: np.asarray(array)[None], run(starts[jobs[0]]))

    return run_blocks(work, len(starts), 1)


_optax = compiled("optimiser")(maximise_with)
_em_round = compiled()(em_round)
_remaining_gain = compiled()(remaining_gain)


def with_optimiser(optimiser: Any, problem: Problem, starts: Starts, limit: int) -> Attempts:
    return _one_by_one(
        lambda start: Attempts(_optax(optimiser, problem, start, limit), np.zeros(0)), starts
    )


def em(problem: Problem, starts: Starts, limit: int) -> Attempts:
    """EM until next to nothing is left to gain. The verdict comes from Louis' information."""
    louis = problem._replace(objective=Louis(problem.objective))  # type: ignore[arg-type]

    def run(position: np.ndarray) -> Attempts:
        history, done, gain = np.full(limit, np.nan), 0, np.inf
        while done < limit and gain >= _EM_NEAR:
            steps = min(ROUND, limit - done)
            position, values = jax.device_get(_em_round(problem, position, steps))
            history[done : done + steps], done = values[:steps], done + steps
            if not np.isfinite(values[steps - 1]):
                break
            gain = float(_remaining_gain(louis, position))
        solution, _ = newton(louis, position[None], 200 if gain < _EM_NEAR else 0).best()
        return Attempts(solution._replace(iterations=solution.iterations + done), history)

    return _one_by_one(run, starts)


def scoring(problem: Problem, scored: Objective, starts: Starts, limit: int) -> Attempts:
    """Fisher scoring. The verdict on a maximum is left to the observed information."""

    def run(start: np.ndarray) -> Attempts:
        found, history = newton(problem._replace(objective=scored), start[None], limit).best()
        solution, _ = newton(
            problem, np.asarray(found.position)[None], limit - int(found.iterations)
        ).best()
        return Attempts(
            solution._replace(iterations=solution.iterations + found.iterations), history
        )

    return _one_by_one(run, starts)
