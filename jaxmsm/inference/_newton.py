"""The solver: Newton's method in a trust region, whole inside `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.inference._curvature import Curvature, Solution
from jaxmsm.inference._objective import Position, Quadratic, QuadraticFn, namespace
from jaxmsm.inference._problem import Problem
from jaxmsm.inference._step import LARGEST_RADIUS, STRETCH, Situation, Step, next_step
from jaxmsm.kernels import compacting_while_loop

_FIRST_RADIUS = 1.5
_SMALLEST_RADIUS = 1e-10

State = TypeVar("State")


class NewtonState(NamedTuple):
    """The best point so far, and the step to try from it.

    The start is evaluated as a step of length 0, so that the objective is compiled once. The
    methods take NumPy arrays as well as traced ones.
    """

    position: Position
    point: Quadratic
    step: Step
    iterations: Int[Array, ""]

    @classmethod
    def at(cls, start: Position) -> "NewtonState":
        xp = namespace(start)
        zero, count = xp.zeros(()), xp.zeros((), int)
        nowhere = Quadratic(zero - xp.inf, xp.zeros_like(start), xp.eye(len(start)))
        step = Step(nowhere.gradient, zero, zero + _FIRST_RADIUS, count, zero > 0)
        return cls(start, nowhere, step, count - 1)

    @property
    def trial(self) -> Position:
        return self.position + self.step.move

    def unfinished(self, max_iterations: ArrayLike) -> Bool[Array, ""]:
        alive = (self.iterations < 0) | (self.point.value > -np.inf)
        in_time = (self.iterations < max_iterations) & (self.step.radius > _SMALLEST_RADIUS)
        return ~self.step.finished & alive & in_time

    def advanced(
        self,
        trial: Quadratic,
        start: Position,
        unit: Array,
        tolerance: ArrayLike,
        error: float = 0.0,
    ) -> "NewtonState":
        """Given the expansion at `self.trial`. `error` is an objective's `value_error`."""
        xp = namespace(trial.gradient)
        gain, expected = trial.value - self.point.value, self.step.expected
        if error:  # a shortfall that is within it is the value's fault, and not the step's
            allowed = error * (xp.sqrt(xp.abs(expected) * unit) + error * unit)
            gain = gain + xp.clip(expected - gain, 0.0, allowed)
        noise = 1e-13 * (xp.abs(trial.value) + xp.abs(xp.trace(trial.information)))
        finite = xp.isfinite(noise + trial.gradient.sum() + trial.information.sum())
        accept = finite & (gain >= -noise)
        ratio = xp.where(accept, xp.where(expected > 10 * noise, gain / expected, 1.0), -1.0)
        position, point = jax.tree.map(
            lambda new, old: xp.where(accept, new, old),
            (self.trial, trial),
            (self.position, self.point),
        )
        radius = _next_radius(self.step, ratio, xp.linalg.norm(position - start))
        # On the tail of an exponential a Newton step gains 1.26 times what it promised.
        on_tail = (ratio > 1.15) & (gain < 0.02 * unit)
        tolerance = xp.asarray(tolerance, float)
        step = next_step(Situation(point, radius, self.step.idle, on_tail, unit, tolerance))
        step = step._replace(finished=step.finished & xp.isfinite(point.value))
        return NewtonState(position, point, step, self.iterations + 1)

    def solution(self, unit: Array) -> Solution:
        xp = namespace(self.position)
        shape, finished = Curvature.of(self.point, unit), self.step.finished
        polish = xp.where(shape.flat | ~finished, 0.0, shape.newton)
        loglik = self.point.value + polish @ shape.slopes / 2
        position = self.position + shape.axes @ polish
        return Solution.at(position, loglik, shape, finished, self.iterations)


def maximise(
    problem: Problem, start: Position, max_iterations: ArrayLike = 200, tolerance: ArrayLike = 1e-12
) -> Solution:
    """Maximise the problem's value. Nothing is raised: the status says how it went.

    An interior maximum is accepted once a Newton step would gain less than `tolerance`; that step
    is then taken.
    """
    limits = (max_iterations, tolerance, problem.objective.value_error)
    return trust_region(problem.expansion(), problem.unit, start, *limits)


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
    error: float = 0.0,
) -> Solution:
    last = iterated(
        lambda state: state.unfinished(max_iterations),
        lambda state: state.advanced(expand(state.trial), start, unit, tolerance, error),
        NewtonState.at(jnp.asarray(start)),
    )
    return last.solution(unit)


def trust_region_on_host(
    expand: QuadraticFn,
    unit: Any,
    start: Any,
    max_iterations: int,
    tolerance: float,
    error: float = 0.0,
) -> Solution:
    """The same steps in NumPy, which need no compiling, around an `expand` that may."""
    state = NewtonState.at(start)
    with np.errstate(all="ignore"):
        while state.unfinished(max_iterations):
            state = state.advanced(expand(state.trial), start, unit, tolerance, error)
        return state.solution(unit)


def iterated(
    unfinished: Callable[[State], Array], iterate: Callable[[State], State], first: State
) -> State:
    """A solver's loop. Where fits advance in step, the hard ones do not hold up the rest."""
    loop = compacting_while_loop if tuning().in_step else lax.while_loop
    return loop(unfinished, iterate, first)


def _next_radius(last: Step, ratio: Array, travelled: Array) -> Array:
    xp = namespace(ratio)
    length = xp.linalg.norm(last.move)
    limit = xp.maximum(LARGEST_RADIUS, travelled / 2)
    grown = xp.minimum(xp.maximum(last.radius, STRETCH * length), limit)
    return xp.where(ratio < 0.25, length / 3, xp.where(ratio > 0.75, grown, last.radius))
