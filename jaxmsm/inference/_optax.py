"""Fitting with an optax optimiser, under the same verdict as the default solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxmsm.inference._curvature import Solution
from jaxmsm.inference._newton import maximise, remaining_gain
from jaxmsm.inference._objective import Position
from jaxmsm.inference._problem import Problem

_ROUND = 25  # steps between looks at the curvature
_NEAR = 1e-3  # the log-likelihood still to gain at which the optimiser has done its work


class _OptaxState(NamedTuple):
    position: Position
    memory: Any
    steps: Int[Array, ""]
    near: Bool[Array, ""]


def maximise_with(
    problem: Problem, start: Position, max_iterations: ArrayLike, *, optimiser: Any
) -> Solution:
    """Minimise minus the mean log-likelihood per subject with `optimiser`.

    A first-order method cannot certify a maximum, so once it is within `_NEAR` of one, Newton steps
    finish the fit. If it never gets there, the result is its last position, with status "stopped".
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def loss(position: Position) -> Array:
        return -problem.value(position) / problem.weights.sum()

    def update(_: Array, state: _OptaxState) -> _OptaxState:
        value, gradient = jax.value_and_grad(loss)(state.position)
        change, memory = optimiser.update(
            gradient, state.memory, state.position, value=value, grad=gradient, value_fn=loss
        )
        return _OptaxState(state.position + change, memory, state.steps + 1, state.near)

    def run_round(state: _OptaxState) -> _OptaxState:
        state = lax.fori_loop(0, jnp.minimum(_ROUND, max_iterations - state.steps), update, state)
        return state._replace(near=remaining_gain(problem, state.position) < _NEAR)

    def unfinished(state: _OptaxState) -> Array:
        return ~state.near & (state.steps < max_iterations) & jnp.isfinite(state.position).all()

    first = _OptaxState(start, optimiser.init(start), jnp.array(0), jnp.array(False))
    last = lax.while_loop(unfinished, run_round, first)
    solution = maximise(problem, last.position, jnp.where(last.near, 200, 0))
    return solution._replace(iterations=solution.iterations + last.steps)
