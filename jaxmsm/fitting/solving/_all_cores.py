"""One large fit on every core: threads share each evaluation, and the host takes the steps."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.batch import compiled, on_device, tuning
from jaxmsm.inference import NewtonState, Problem, Quadratic, Solution, SumOfTerms

_WORK_FOR_A_CORE = 1e7  # floats in one evaluation, which then takes some tens of milliseconds


def cores_for(problem: Problem) -> int:
    """The threads among which it pays to share an evaluation. 0 if it is small, or on a GPU."""
    objective = cast(SumOfTerms, problem.objective)
    if tuning().chunks > 1 or type(objective).expansion is not SumOfTerms.expansion:
        return 0
    work = sum(terms.work(len(problem.free)) for terms in objective.groups)
    return min(int(work / _WORK_FOR_A_CORE), tuning().threads) * (work >= 2 * _WORK_FOR_A_CORE)


_term_weights = compiled()(SumOfTerms.term_weights)
_part = compiled(hot=True)(SumOfTerms.expansion_of_part)


@compiled()
def _advanced(
    problem: Problem, state: NewtonState, total: Quadratic, start: Array, tolerance: Array
) -> tuple[NewtonState, Solution]:
    trial = problem.penalised(lambda _: total)(state.trial)
    state = state.advanced(trial, start, problem.unit, tolerance)
    return state, state.solution(problem.unit)


def on_all_cores(
    problem: Problem, start: Float[np.ndarray, " free"], limit: int, tolerance: float
) -> Solution:
    """The steps of `maximise`."""
    objective, cores = cast(SumOfTerms, problem.objective), cores_for(problem)
    weights, device = _term_weights(objective, problem.weights), jax.default_device.value
    rules = jax.device_put(problem._replace(objective=None))  # type: ignore[arg-type]
    state = jax.device_get(NewtonState.at(cast(Array, start)))

    def part(index: int) -> Any:
        with on_device(device):
            return jax.device_get(_part(objective, weights, (index, cores), state.trial))

    with ThreadPoolExecutor(cores) as pool:
        while True:
            total = jax.tree.map(lambda *parts: sum(parts), *pool.map(part, range(cores)))
            state, solution = jax.device_get(_advanced(rules, state, total, start, tolerance))
            if not state.unfinished(limit):
                return solution
