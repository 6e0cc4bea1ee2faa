"""The second derivatives of log p across the steps of a run.

That in the log rates of steps i < j is uᵢ' Gᵢ₊₁ … Gⱼ₋₁ vⱼ, with the terms of `_derivatives`. So the
work follows the periods that a run crosses, however many the model has.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.kernels._batching import largest
from jaxmsm.kernels._uniformisation import barrier, transposed, vecmat
from jaxmsm.kernels.periods._derivatives import StepDerivatives
from jaxmsm.kernels.periods._steps import (
    Count,
    PeriodRuns,
    at_step,
    one_step,
    scan_steps,
    steps_to_take,
)

_BLOCK = 8  # periods whose tangents a CPU carries together


def hessian_times(
    found: StepDerivatives, tangents: Callable[[Any], Array], inputs: Any, count: Count
) -> Float[Array, "step line edge lane"]:
    """The change in `found.gradient` along several directions in the log rates.

    `tangents` gives one step's part of them, by line, edge and lane, from its part of `inputs`.
    """

    def move_back(carried: Array, step: tuple) -> tuple[Array, Array]:
        own, tangent = step[0], barrier(tangents(step[1]))
        moved = vecmat(carried, transposed(own.matrix)) + vecmat(tangent, own.backward)
        return moved, vecmat(carried, transposed(own.forward)) + vecmat(tangent, own.hessian)

    def move(carried: Array, step: tuple) -> tuple[Array, Array]:
        own, tangent = step[0], barrier(tangents(step[1]))
        moved = vecmat(carried, own.matrix) + vecmat(tangent, own.forward)
        return moved, step[2] + vecmat(carried, transposed(own.backward))

    lines = jax.eval_shape(tangents, one_step(inputs)).shape[0]
    zeros = jnp.zeros((lines, *found.matrix.shape[2:]))
    _, from_later = scan_steps(move_back, zeros, (found, inputs), count, reverse=True)
    return scan_steps(move, zeros, (found, inputs, from_later), count)[1]


def cross_derivatives(
    runs: PeriodRuns, found: StepDerivatives, weights: Float[Array, " lane"], periods: int
) -> Float[Array, "later earlier earlier_edge later_edge"]:
    """The second derivatives in two different steps, summed by their periods and over lanes."""
    count, (height, edges, states, lanes) = steps_to_take(runs), found.forward.shape
    block = min(height if count is None else _BLOCK, periods)

    def add_block(number: Any, sums: Array) -> Array:
        lowest = runs.period[0] + number * block

        def add_step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            carried, sums = state
            period, own = at_step((runs.period, found), index)
            weighted = barrier(own.backward * weights[None, None])
            cross = carried.reshape(block * edges, -1) @ weighted.reshape(edges, -1).T
            corner = (period, lowest, 0, 0)
            new = lax.dynamic_slice(sums, corner, (1, block, edges, edges))
            new = barrier(new + cross.reshape(new.shape))
            here = barrier((lowest + np.arange(block) == period).astype(float))
            matrix, forward = barrier((own.matrix, own.forward))
            carried = vecmat(carried, matrix) + here[:, None, None, None] * forward[None]
            return carried, lax.dynamic_update_slice(sums, new, corner)

        begin = 0 if count is None else -largest(-(runs.period < lowest).sum())
        first = (jnp.zeros((block, edges, states, lanes)), sums)
        return lax.fori_loop(begin, height if count is None else count, add_step, first)[1]

    blocks = largest((runs.period[-1] - runs.period[0]) // block + 1)
    zeros = jnp.zeros((periods, periods + block, edges, edges))
    return lax.fori_loop(0, blocks, add_block, zeros)[:, :periods]
