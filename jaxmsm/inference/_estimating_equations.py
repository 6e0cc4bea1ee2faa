"""Estimating equations that are no gradient, solved by following a root from a likelihood's peak.

Such equations can have many roots. Only the one on that path is returned.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm.inference._curvature import BOUNDARY, CONVERGED, STOPPED, Solution
from jaxmsm.inference._newton import iterated, maximise, trust_region
from jaxmsm.inference._objective import (
    Objective,
    Position,
    Quadratic,
    QuadraticFn,
    Weights,
    with_jacobian,
)
from jaxmsm.inference._problem import Problem

# Lengths are in standard errors of the fit at the start of the path.
_ON_PATH = 0.02  # a correction this short ends a step
_SLACK = 0.2  # a first correction may be this long, and half the predicted move more
_CONTRACTION = 0.5  # each later one must shrink by this, or Newton's method may be going elsewhere
_SHORTEST = 1e-4  # a path that needs shorter steps in the share has turned back or run away


class Equations(Objective):
    """At a `share` of 0 the equations are a likelihood's scores, and at 1 they are those wanted.

    The gradient of `by_subject` gives each subject's terms in them, but its value may mean nothing.
    """

    is_likelihood: ClassVar[bool] = False

    @abstractmethod
    def equations(self, position: Position, share: ArrayLike, weights: Weights) -> Position: ...

    @abstractmethod
    def likelihood(self, weights: Weights) -> QuadraticFn:
        """For a share of 0."""

    @abstractmethod
    def moves(self) -> Bool[Array, ""]:
        """Whether the share makes any difference."""

    @abstractmethod
    def admissible(self, position: Position) -> Bool[Array, ""]:
        """Whether a root is inside the parameters' range."""

    @abstractmethod
    def share_error(self) -> Float[Array, ""]:
        """The standard error of the share of 1, if it stands for an estimate from other data."""

    def guide(self) -> "Equations | None":
        """Equations for the same truth whose path is to be followed, if this one's can mislead.

        The root wanted is then the one that is reached from theirs.
        """
        return None

    def expansion(self, weights: Weights) -> QuadraticFn:
        def expand(position: Position) -> Quadratic:
            value, slopes = with_jacobian(lambda at: self.equations(at, 1.0, weights), position)
            return Quadratic(self.value(position, weights), value, -slopes)

        return expand


class Linearised(NamedTuple):
    """The equations, and their slopes in the position and the share, along a root's columns."""

    value: Float[Array, " axis"]
    information: Float[Array, "axis axis"]
    by_share: Float[Array, " axis"]

    @classmethod
    def of(
        cls, problem: Problem, root: Array, position: Position, share: ArrayLike
    ) -> "Linearised":
        objective, weights = problem.objective, problem.weights
        assert isinstance(objective, Equations)
        value, slopes = with_jacobian(
            lambda at: objective.equations(at[:-1], at[-1], weights), jnp.append(position, share)
        )
        plain = Quadratic(0 * value[0], value, -slopes[:, :-1])
        point = problem.penalised(lambda _: plain)(position)
        flat = jnp.diag((root == 0).all(axis=0).astype(float))
        return cls(
            point.gradient @ root,
            root.T @ point.information @ root + flat,
            slopes[:, -1] @ problem.free @ root,
        )


class _Path(NamedTuple):
    """`anchor` is on the path at `share`, and `trial` is to be corrected at `share + stride`.

    `negative` is the determinant's sign at the start, and `iterations` counts earlier work too.
    """

    share: Float[Array, ""]
    anchor: Float[Array, " axis"]
    tangent: Float[Array, " axis"]
    stride: Float[Array, ""]
    trial: Float[Array, " axis"]
    allowed: Float[Array, ""]
    negative: Bool[Array, ""]
    iterations: Int[Array, ""]


def _follow(
    linearise: Callable[[Array, Array], Linearised],
    origin: Float[Array, " axis"],
    wanted: Array,
    spent: Array,
    rules: tuple[Array, ArrayLike, ArrayLike],
) -> _Path:
    """From a root at a share of 0. `rules` are the weights' unit, the limit and the tolerance."""
    unit, limit, tolerance = rules

    def iterate(path: _Path) -> _Path:
        goal = jnp.minimum(path.share + path.stride, 1.0)
        at = linearise(path.trial, goal)
        factors = lax.linalg.lu(at.information)
        sides = jnp.stack([at.value, at.by_share], 1)
        step, tangent = jax.scipy.linalg.lu_solve(factors[:2], sides).T
        # The determinant changes sign where a path turns back, or passes through infinity.
        flips = (jnp.diag(factors[0]) < 0).sum() + (factors[1] != jnp.arange(len(step))).sum()
        negative = jnp.where(path.iterations > spent, path.negative, flips % 2 == 1)
        length = jnp.linalg.norm(step) / jnp.sqrt(unit)
        sound = (length <= path.allowed) & ((flips % 2 == 1) == negative)
        arrived = sound & (length < jnp.where(goal < 1, _ON_PATH, jnp.sqrt(tolerance)))
        share, anchor, tangent = jax.tree.map(
            lambda new, old: jnp.where(arrived, new, old),
            (goal, path.trial + step, tangent),
            path[:3],
        )
        longer = jnp.minimum(jnp.where(path.stride > 0, 2 * path.stride, 1.0), 1 - goal)
        stride = jnp.where(arrived, longer, jnp.where(sound, path.stride, path.stride / 2))
        going, move = sound & ~arrived, stride * tangent
        return _Path(
            share,
            anchor,
            tangent,
            stride,
            jnp.where(going, path.trial + step, anchor + move),
            jnp.where(
                going,
                _CONTRACTION * length,
                _SLACK + jnp.linalg.norm(move) / jnp.sqrt(unit) / 2,
            ),
            negative,
            path.iterations + 1,
        )

    def unfinished(path: _Path) -> Array:
        stuck = (path.stride < jnp.minimum(_SHORTEST, 1 - path.share)) & (path.iterations > spent)
        return (path.share < 1) & ~stuck & (path.iterations < limit)

    zero = jnp.zeros(())
    start = _Path(1.0 - wanted, origin, 0 * origin, zero, origin, zero + _SLACK, zero > 0, spent)
    return iterated(unfinished, iterate, start)


def _path(
    problem: Problem, first: Solution, wanted: Array, limit: ArrayLike, tolerance: ArrayLike
) -> _Path:
    """After any guide's path, what is left of the equations there is taken to 0 in steps."""
    assert isinstance(problem.objective, Equations)
    guide, rules = problem.objective.guide(), (problem.unit, limit, tolerance)

    def linearise(trial: Array, share: ArrayLike, of: Problem = problem) -> Linearised:
        return Linearised.of(of, first.cov_factor, first.position + first.cov_factor @ trial, share)

    led = problem if guide is None else problem._replace(objective=guide)
    origin = jnp.zeros_like(first.position)
    path = _follow(partial(linearise, of=led), origin, wanted, first.iterations, rules)
    if guide is None:
        return path
    expand = problem.penalised(problem.objective.expansion(problem.weights))
    left = expand(first.position + first.cov_factor @ path.anchor).gradient @ first.cov_factor

    def lessened(trial: Array, share: Array) -> Linearised:
        at = linearise(trial, 1.0)
        return Linearised(at.value - (1 - share) * left, at.information, left)

    rest = _follow(lessened, path.anchor, wanted & (path.share >= 1), path.iterations, rules)
    return rest._replace(share=jnp.minimum(path.share, rest.share))


def solve(
    problem: Problem, start: Position, max_iterations: ArrayLike = 200, tolerance: ArrayLike = 1e-12
) -> Solution:
    """`maximise`, or for `Equations` the end of their path.

    Their `loglik` is NaN. `cov_factor` is from the path's start, so it tells what is estimable, but
    the variance must be `Robust`.
    """
    objective = problem.objective
    if not isinstance(objective, Equations):
        return maximise(problem, start, max_iterations, tolerance)
    expand = problem.penalised(objective.likelihood(problem.weights))
    first = trust_region(expand, problem.unit, start, max_iterations, tolerance)
    begun = objective.moves() & (first.status != STOPPED)
    path = _path(problem, first, begun, max_iterations, tolerance)
    position, lost = first.position + first.cov_factor @ path.anchor, path.share < 1
    outside = (first.status == CONVERGED) & ~objective.admissible(position)
    return first._replace(
        position=position,
        loglik=jnp.where(begun, jnp.nan, first.loglik),
        status=jnp.where(lost, STOPPED, jnp.where(outside, BOUNDARY, first.status)),
        iterations=path.iterations,
        cov_factor=jnp.where(lost, 0.0, first.cov_factor),
        flat_factor=jnp.where(lost, first.cov_factor + first.flat_factor, first.flat_factor),
    )
