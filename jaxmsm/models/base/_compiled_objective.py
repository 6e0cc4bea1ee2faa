"""An objective's expansion as a function that NumPy code calls.

Its program is padded, so that other formulas and data share it. For large data, threads share each
evaluation.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.batch import compiled, stream_blocks, tuning
from jaxmsm.inference import Incomplete, Objective, Quadratic, QuadraticFn, SumOfTerms

_WORK_FOR_A_CORE = 1e7  # floats in one evaluation, which then takes some tens of milliseconds
_LEAST_SAMPLED = 50  # chunks in a sample
_UNFAIR = 0.05  # a sample's share of the weight may be out by this fraction

_part = compiled()(SumOfTerms.expansion_of_part)
_hot_part = compiled(hot=True)(SumOfTerms.expansion_of_part)


@compiled()
def _whole(objective: Objective, weights: Any, position: Any) -> Quadratic:
    return objective.expansion(weights)(position)


def _has_parts(objective: Objective) -> bool:
    return type(objective).expansion is SumOfTerms.expansion


def cores_for(objective: Any, size: int) -> int:
    """The threads among which it pays to share an evaluation. 0 if it is small."""
    work = sum(terms.work(size) for terms in objective.groups) if _has_parts(objective) else 0
    return min(int(work / _WORK_FOR_A_CORE), tuning().threads) * (work >= 2 * _WORK_FOR_A_CORE)


class CompiledObjective:
    """For a position of `size` entries."""

    def __init__(self, objective: Any, weights: Float[np.ndarray, " subject"], size: int) -> None:
        self.size, self.cores = size, cores_for(objective, size)
        objective, room = objective.padded(size)
        self._objective, self._zeros, self._program = objective, np.zeros(room), _whole
        self._weights: Any = weights
        if _has_parts(objective):  # its program then knows nothing of the subjects
            bare = (replace(x, term=None, subject=None, multiple=None) for x in objective.groups)
            self._objective = jax.device_put(replace(objective, groups=tuple(bare), subjects=0))
            self._weights = [terms.weights_on_host(weights) for terms in objective.groups]
            self._program = _hot_part if self.cores or isinstance(objective, Incomplete) else _part

    def expansion(self, stride: int = 1) -> QuadraticFn:
        """With a `stride`, as estimated from every so many chunks."""
        size, lanes = self.size, max(self.cores, 1)
        shares = [[(lane * stride, lanes * stride)] for lane in range(lanes)]
        parts = [
            self._program.of_last(self._objective, self._weights, *share, self._zeros)
            for share in ([[]] if self._program is _whole else shares)
        ]

        def expand(position: Any) -> Quadratic:
            at = np.concatenate([position, self._zeros[size:]])

            def evaluate(part: Any) -> list[Any]:
                return [np.asarray(array) for array in part(at)]

            found = stream_blocks(evaluate, parts, lanes) if lanes > 1 else map(evaluate, parts)
            value, gradient, information = (stride * np.sum(x, 0) for x in zip(*found, strict=True))
            return Quadratic(value, gradient[:size], information[:size, :size])

        return expand

    def can_sample(self, stride: int) -> bool:
        """Whether the data are large, and the weights show nothing unfair in such a sample."""
        if not self.cores:
            return False
        totals = [weights.sum(axis=1) for weights in self._weights]
        whole, sample = (sum(total[::step].sum() for total in totals) for step in (1, stride))
        enough = sum(np.count_nonzero(total[::stride]) for total in totals) >= _LEAST_SAMPLED
        return bool(enough and abs(stride * sample - whole) < _UNFAIR * whole)
