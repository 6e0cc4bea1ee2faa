"""Several problems of the same kind, solved as one batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmsm.batch import compiled, map_together, run_blocks, tuning
from jaxmsm.fitting._replicates import Outcome
from jaxmsm.inference import Affine, Problem, Variance, solve


class Job(NamedTuple):
    problem: Problem
    start: Float[Any, " free"]
    estimator: Variance
    values: Affine


@compiled("together")
def _solved(jobs: Job, *, together: int) -> Outcome:
    def one(job: Job) -> Outcome:
        solution = solve(job.problem, job.start)
        covariance = job.estimator(job.problem, solution, jnp.ones_like(job.problem.weights))
        return Outcome.of(solution, covariance, job.values)

    return map_together(one, jobs, together)


def solve_all(jobs: Sequence[Job]) -> list[Outcome]:
    """Those with the same shapes share a program."""
    kinds: dict[Any, list[int]] = {}
    for number, job in enumerate(jobs):
        leaves, structure = jax.tree.flatten(job)
        kinds.setdefault((structure, *map(np.shape, leaves)), []).append(number)
    found: dict[int, Outcome] = {}
    for numbers in kinds.values():
        outcomes = _solve_alike([jobs[number] for number in numbers])
        found |= {n: Outcome(*(field[i] for field in outcomes)) for i, n in enumerate(numbers)}
    return [found[number] for number in range(len(jobs))]


def _solve_alike(jobs: list[Job]) -> Outcome:
    block = min(tuning().together, len(jobs))

    def work(numbers: range) -> Outcome:
        chosen = (jobs[number] for number in np.resize(numbers, block))
        return _solved(jax.tree.map(lambda *parts: np.stack(parts), *chosen), together=block)

    return run_blocks(work, len(jobs), block, progress=False, title="Fits")
