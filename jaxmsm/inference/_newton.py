"""The solver: Newton's method in a trust region, whole inside `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm.inference._curvature import Curvature, Solution
from jaxmsm.inference._objective import Position, Quadratic, QuadraticFn
from jaxmsm.inference._problem import Problem

ROUGH = 0.5  # a tolerance that asks only for a point within one standard error of a likely peak
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 3.0  # or half the distance travelled, if that is more
_SMALLEST_RADIUS = 1e-10
_LAST_STEP = 1e-4  # a maximum is certain only if the Newton step is shorter than this
_STRETCH = 3.0
_PATIENCE = 20  # iterations with next to nothing left to gain, after which a fit has settled
_DAMPINGS = np.append(0.0, 0.7 ** np.arange(63, -1, -1))  # as shares of one that always suffices


class _State(NamedTuple):
    position: Position
    point: Quadratic
    shape: Curvature
    radius: Float[Array, ""]
    step: Position
    expected: Float[Array, ""]
    iterations: Int[Array, ""]
    idle: Int[Array, ""]
    finished: Bool[Array, ""]


def maximise(
    problem: Problem, start: Position, max_iterations: ArrayLike = 200, tolerance: ArrayLike = 1e-12
) -> Solution:
    """Maximise the problem's value. Nothing is raised: the status says how it went.

    An interior maximum is accepted once a Newton step would gain less than `tolerance`; that step
    is then taken.
    """
    return trust_region(problem.expansion(), problem.unit, start, max_iterations, tolerance)


def remaining_gain(problem: Problem, position: Position) -> Float[Array, ""]:
    """What a Newton step promises, in units of the problem's tolerances."""
    point = problem.expansion()(position)
    shape = Curvature.of(point, problem.unit)
    return jnp.where(
        jnp.isfinite(point.value), shape.slopes @ shape.newton / 2 / problem.unit, jnp.inf
    )


def trust_region(
    expand: QuadraticFn,
    unit: Array,
    start: Position,
    max_iterations: ArrayLike,
    tolerance: ArrayLike,
) -> Solution:
    nowhere = Quadratic(jnp.array(-jnp.inf), jnp.zeros_like(start), jnp.eye(len(start)))
    unknown = Curvature(jnp.ones_like(start), nowhere.information, nowhere.gradient, unit)
    zero, count = jnp.zeros(()), jnp.array(-1)
    # The first pass evaluates the start as a step of length 0, so the objective is compiled once.
    first = _State(
        start, nowhere, unknown, zero + _FIRST_RADIUS, 0 * start, zero, count, 0 * count, zero > 0
    )

    def unfinished(state: _State) -> Array:
        alive = (state.iterations < 0) | jnp.isfinite(state.point.value)
        in_time = (state.iterations < max_iterations) & (state.radius > _SMALLEST_RADIUS)
        return ~state.finished & alive & in_time

    last = lax.while_loop(unfinished, lambda s: _iterate(expand, start, tolerance, s), first)
    shape = last.shape
    polish = jnp.where(shape.flat | ~last.finished, 0.0, shape.newton)
    loglik = last.point.value + polish @ shape.slopes / 2
    position = last.position + shape.axes @ polish
    return Solution.at(position, loglik, shape, last.finished, last.iterations)


def _iterate(expand: QuadraticFn, start: Position, tolerance: ArrayLike, state: _State) -> _State:
    trial = expand(state.position + state.step)
    unit = state.shape.unit
    gain = trial.value - state.point.value
    noise = 1e-13 * (jnp.abs(trial.value) + jnp.abs(jnp.trace(trial.information)))
    accept = jnp.isfinite(noise + trial.gradient.sum() + trial.information.sum()) & (gain >= -noise)
    ratio = jnp.where(
        accept, jnp.where(state.expected > 10 * noise, gain / state.expected, 1.0), -1.0
    )
    position, point = jax.tree.map(
        lambda new, old: jnp.where(accept, new, old),
        (state.position + state.step, trial),
        (state.position, state.point),
    )
    shape = Curvature.of(point, unit)
    left = jnp.abs(shape.slopes) @ jnp.minimum(jnp.abs(shape.newton), 1.0)
    idle = jnp.where(left < 200 * shape.small_slope, state.idle + 1, 0)
    radius = _next_radius(state, ratio, jnp.linalg.norm(position - start))
    # A long step on level ground could reach rates so high that their slopes are rounding errors.
    radius = jnp.where(
        (idle > 0) & ~shape.climbing.any(), jnp.minimum(radius, _LARGEST_RADIUS), radius
    )
    # On the tail of an exponential a Newton step gains 1.26 times what it promised.
    step, expected = _propose(shape, radius, on_tail=(ratio > 1.15) & (gain < 0.02 * unit))
    finished = (_at_maximum(shape, tolerance) | (idle > _PATIENCE)) & jnp.isfinite(point.value)
    return _State(
        position, point, shape, radius, step, expected, state.iterations + 1, idle, finished
    )


def _next_radius(state: _State, ratio: Array, travelled: Array) -> Array:
    length = jnp.linalg.norm(state.step)
    limit = jnp.maximum(_LARGEST_RADIUS, travelled / 2)
    grown = jnp.minimum(jnp.maximum(state.radius, _STRETCH * length), limit)
    return jnp.where(ratio < 0.25, length / 3, jnp.where(ratio > 0.75, grown, state.radius))


def _at_maximum(shape: Curvature, tolerance: ArrayLike) -> Bool[Array, ""]:
    """A peak within a tiny step, or level ground: a ridge, or a supremum at infinity."""
    slope = jnp.linalg.norm(shape.slopes)
    certain = slope < 0.01 * shape.values.min(initial=jnp.inf)
    certain &= jnp.linalg.norm(shape.newton) < _LAST_STEP
    peak = ~shape.flat.any() & (shape.slopes @ shape.newton < 2 * tolerance * shape.unit)
    peak &= certain | (jnp.asarray(tolerance) >= ROUGH)
    level = (jnp.abs(shape.slopes) <= shape.small_slope).all() & ~shape.climbing.any()
    return peak | level


def _propose(shape: Curvature, radius: Array, on_tail: Array) -> tuple[Position, Array]:
    """The least damped step inside the radius, and the gain that the quadratic promises for it."""
    # A direction that has flattened out is left where it is: further on, its sign could not be
    # read if the other parameters made it worth coming back.
    spent = shape.flat & ~shape.climbing & (jnp.abs(shape.slopes) < shape.small_slope / 4)
    saddle = shape.climbing & (-shape.values > 10 * jnp.linalg.norm(shape.slopes))
    push = jnp.where(shape.slopes < 0, -1.0, 1.0) * shape.sizes
    slopes = jnp.where(saddle, push, jnp.where(spent, 0.0, shape.slopes))
    dampings = _DAMPINGS * jnp.linalg.norm(slopes) / radius
    steps = slopes[None] / (shape.sizes[None] + dampings[:, None])
    step = steps[jnp.argmax(jnp.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]
    expected = step @ (shape.slopes - shape.values * step / 2)
    long = on_tail & (jnp.abs(step) > 0.2 * jnp.abs(step).max(initial=0.0))
    stretch = jnp.clip(radius / jnp.linalg.norm(step), 1.0, _STRETCH)
    return shape.axes @ jnp.where(long, stretch * step, step), expected
