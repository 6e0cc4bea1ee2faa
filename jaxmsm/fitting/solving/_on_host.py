"""Single fits on a CPU: the host takes the Newton steps, and only the expansion is compiled."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.batch import one_blas_thread, run_blocks
from jaxmsm.inference import CONVERGED, ROUGH, Affine, Problem, Solution, trust_region_on_host
from jaxmsm.models import CompiledObjective

_STRIDE = 12  # between the chunks of a sample
_SAMPLE_STEPS = 12
_PRIOR_SD = 0.25  # in the position


class HostSolver:
    """The data of a problem are padded and placed once, for all its runs."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem = Problem(problem.objective, *jax.device_get(problem[1:]))
        self._objective = CompiledObjective(problem.objective, problem.weights, len(problem.free))
        self._expand = problem.penalised(self._objective.expansion())

    @one_blas_thread()
    def __call__(
        self,
        starts: Float[np.ndarray, "start free"],
        tolerances: Float[np.ndarray, " start"],
        limit: int,
    ) -> Solution:
        """`maximise` from each start, stacked. Small fits take a core each."""
        unit, error = self._problem.unit, self._problem.objective.value_error
        is_default = len(starts) == 1 and not starts.any() and limit >= _SAMPLE_STEPS
        if is_default and self._objective.can_sample(_STRIDE):
            starts = self._start_from_sample(starts[0])[None]

        def solve(numbers: range) -> Solution:
            each = (
                trust_region_on_host(self._expand, unit, starts[n], limit, tolerances[n], error)
                for n in numbers
            )
            return jax.tree.map(lambda *fields: np.stack(fields), *each)

        return run_blocks(solve, len(starts), len(starts) if self._objective.cores else 1)

    def _start_from_sample(self, default: Any) -> np.ndarray:
        """Find the maximum of a sample of the terms, and keep it if Akaike's criterion prefers it.

        With many parameters, a sample's maximum can be further from that of all the data. A normal
        prior about the default start holds back those that the sample says little about.
        """
        size, sample = len(default), self._problem.penalised(self._objective.expansion(_STRIDE))
        ridge = Affine(np.eye(size) * np.sqrt(_STRIDE) / _PRIOR_SD, np.zeros(size))
        expand = self._problem._replace(penalty=ridge).penalised(sample)
        found = trust_region_on_host(expand, self._problem.unit, default, _SAMPLE_STEPS, ROUGH)
        gain, weights = (found.loglik - expand(default).value) / _STRIDE, self._problem.weights
        cost = size * (weights @ weights) / weights.sum()
        is_better = found.status == CONVERGED and gain > cost
        return np.asarray(found.position) if is_better else default
