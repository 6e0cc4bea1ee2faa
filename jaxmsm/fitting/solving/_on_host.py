"""Single fits on a CPU: the host takes the Newton steps, and only the expansion is compiled."""

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.batch import one_blas_thread, run_blocks
from jaxmsm.inference import CONVERGED, ROUGH, Problem, Solution, trust_region_on_host
from jaxmsm.models import CompiledObjective

_STRIDE = 12  # between the chunks of a sample
_SAMPLE_STEPS = 12


@one_blas_thread()
def solve_on_host(
    problem: Problem,
    starts: Float[np.ndarray, "start free"],
    tolerances: Float[np.ndarray, " start"],
    limit: int,
) -> Solution:
    """`maximise` from each start, stacked. Small fits take a core each.

    A large fit from the default start alone begins where a sample of its terms has a maximum.
    """
    problem = Problem(problem.objective, *jax.device_get(problem[1:]))
    objective = CompiledObjective(problem.objective, problem.weights, len(problem.free))
    is_default = len(starts) == 1 and not starts.any() and limit >= _SAMPLE_STEPS
    if is_default and objective.can_sample(_STRIDE):
        sample = problem.penalised(objective.expansion(_STRIDE))
        rough = trust_region_on_host(sample, problem.unit, starts[0], _SAMPLE_STEPS, ROUGH)
        starts = np.asarray(rough.position)[None] if rough.status == CONVERGED else starts
    expand, unit = problem.penalised(objective.expansion()), problem.unit
    error = problem.objective.value_error

    def solve(numbers: range) -> Solution:
        each = (
            trust_region_on_host(expand, unit, starts[n], limit, tolerances[n], error)
            for n in numbers
        )
        return jax.tree.map(lambda *fields: np.stack(fields), *each)

    return run_blocks(solve, len(starts), len(starts) if objective.cores else 1)
