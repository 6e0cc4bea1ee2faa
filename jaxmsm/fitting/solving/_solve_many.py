"""Several problems of the same kind, solved as one batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.batch import call_budget, compiled, fits_in_call, map_batched, run_blocks, tuning
from jaxmsm.data import rounded_up
from jaxmsm.fitting.solving._solve_one import FitArrays, solve_one
from jaxmsm.inference import Affine, Problem, Variance


class Task(NamedTuple):
    problem: Problem
    start: Float[Any, " free"]
    estimator: Variance
    values: Affine


@compiled("batch_size")
def _solved(tasks: Task, *, batch_size: int) -> FitArrays:
    def one(task: Task) -> FitArrays:
        return solve_one(task.problem, task.start, task.estimator).arrays(task.values)

    return map_batched(one, tasks, batch_size)


def fits_in_step(problem: Problem, count: int) -> int:
    """How many of `count` such fits go into one call: a power of two, so that few compile."""
    if not tuning().in_step or count == 1:
        return 1
    return min(fits_in_call(call_budget(None), problem.working_bytes()), rounded_up(count, 4))


def solve_all(tasks: Sequence[Task]) -> list[FitArrays]:
    """Those with the same shapes share a program."""
    kinds: dict[Any, list[int]] = {}
    for number, task in enumerate(tasks):
        leaves, structure = jax.tree.flatten(task)
        kinds.setdefault((structure, *map(np.shape, leaves)), []).append(number)
    found: dict[int, FitArrays] = {}
    for numbers in kinds.values():
        outcomes = _solve_alike([tasks[number] for number in numbers])
        found |= {n: FitArrays(*(field[i] for field in outcomes)) for i, n in enumerate(numbers)}
    return [found[number] for number in range(len(tasks))]


def _solve_alike(tasks: list[Task]) -> FitArrays:
    block = fits_in_step(tasks[0].problem, len(tasks))

    def work(numbers: range) -> FitArrays:
        chosen = (tasks[number] for number in np.resize(numbers, block))
        return _solved(jax.tree.map(lambda *parts: np.stack(parts), *chosen), batch_size=block)

    return run_blocks(work, len(tasks), block)
