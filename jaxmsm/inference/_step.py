"""What the solver does at a point: stop, or take a step inside its trust region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.inference._curvature import FLAT, Curvature, small_slope
from jaxmsm.inference._objective import Position, Quadratic, namespace
from jaxmsm.kernels import recompute_rows, sweep

ROUGH = 0.5  # a tolerance that asks only for a point within one standard error of a likely peak
LARGEST_RADIUS = 3.0  # or half the distance travelled, if that is more
STRETCH = 3.0
_LAST_STEP = 1e-4  # a maximum is certain only if the Newton step is shorter than this
_PATIENCE = 20  # iterations with next to nothing left to gain, after which a fit has settled
_DAMPINGS = np.append(0.0, 0.7 ** np.arange(63, -1, -1))  # as shares of one that always suffices
_DECOMPOSED = 1024  # fits of a batch whose eigenvalues are found in one call, at the least


class Situation(NamedTuple):
    """A point, with what the way there has shown.

    Attributes:
        idle: The latest iterations that had next to nothing left to gain.
        on_tail: Whether the last step gained as one on the tail of an exponential does.
    """

    point: Quadratic
    radius: Float[Array, ""]
    idle: Int[Array, ""]
    on_tail: Bool[Array, ""]
    unit: Float[Array, ""]
    tolerance: Float[Array, ""]


class Step(NamedTuple):
    """`expected` is the gain that the quadratic promises for the `move`."""

    move: Position
    expected: Float[Array, ""]
    radius: Float[Array, ""]
    idle: Int[Array, ""]
    finished: Bool[Array, ""]


def next_step(at: Situation) -> Step:
    """On an accelerator, only the fits that elimination cannot serve call a library."""
    if namespace(at.point.gradient) is np or not 0 < len(at.point.gradient) <= tuning().fused_solve:
        return _by_eigenvalues(at)
    step, served = _by_elimination(at)
    rows, found = jax.tree.map(lambda array: array[..., None], (at, step))
    general = jax.vmap(_by_eigenvalues, -1, -1)
    found = recompute_rows(general, ~served[None], (rows,), found, _DECOMPOSED)
    return jax.tree.map(lambda array: array[..., 0], found)


def _by_elimination(at: Situation) -> tuple[Step, Bool[Array, ""]]:
    """The plain Newton step, and whether it is sure to be what `_by_eigenvalues` would give.

    The traces of the information and of its inverse bound the eigenvalues.
    """
    _, gradient, information = at.point
    zeros = jnp.zeros((len(gradient), 1))
    swept = jax.tree.map(
        lambda x: x[..., 0], sweep(information[..., None], gradient[:, None], zeros)
    )
    least, small = 1 / swept.diagonal.sum(), small_slope(at.unit, jnp.trace(information))
    slope, length = jnp.linalg.norm(gradient), jnp.linalg.norm(swept.solved)
    near = swept.form < 2 * at.tolerance * at.unit
    finished = near & (_certain(slope, length, least) | (at.tolerance >= ROUGH))
    idle = jnp.where(swept.form < 200 * small, at.idle + 1, 0)
    radius = jnp.where(idle > 0, jnp.minimum(at.radius, LARGEST_RADIUS), at.radius)
    going = ~near & (slope > len(gradient) * small) & (length <= radius) & ~at.on_tail
    curved = swept.definite & (least > 10 * FLAT * small)
    step = Step(swept.solved, swept.form / 2, radius, idle, finished)
    return step, curved & (finished | (going & (idle <= _PATIENCE)))


def _by_eigenvalues(at: Situation) -> Step:
    xp, shape = namespace(at.point.gradient), Curvature.of(at.point, at.unit)
    left = abs(shape.slopes) @ xp.minimum(abs(shape.newton), 1.0)
    idle = xp.where(left < 200 * shape.small_slope, at.idle + 1, 0)
    # A long step on level ground could reach rates so high that their slopes are rounding errors.
    level = (idle > 0) & ~shape.climbing.any()
    radius = xp.where(level, xp.minimum(at.radius, LARGEST_RADIUS), at.radius)
    finished = _at_maximum(shape, at.tolerance) | (idle > _PATIENCE)
    return Step(*_propose(shape, radius, at.on_tail), radius, idle, finished)


def _certain(slope: Array, length: Array, least_curvature: Array) -> Bool[Array, ""]:
    return (slope < 0.01 * least_curvature) & (length < _LAST_STEP)


def _at_maximum(shape: Curvature, tolerance: Array) -> Bool[Array, ""]:
    """A peak within a tiny step, or level ground: a ridge, or a supremum at infinity."""
    slope, length = map(namespace(shape.slopes).linalg.norm, (shape.slopes, shape.newton))
    peak = ~shape.flat.any() & (shape.slopes @ shape.newton < 2 * tolerance * shape.unit)
    peak &= _certain(slope, length, shape.values.min(initial=np.inf)) | (tolerance >= ROUGH)
    level = (abs(shape.slopes) <= shape.small_slope).all() & ~shape.climbing.any()
    return peak | level


def _propose(shape: Curvature, radius: Array, on_tail: Array) -> tuple[Position, Array]:
    """The least damped step inside the radius, and the gain that the quadratic promises for it."""
    xp = namespace(shape.slopes)
    # A direction that has flattened out is left where it is: further on, its sign could not be
    # read if the other parameters made it worth coming back.
    spent = shape.flat & ~shape.climbing & (abs(shape.slopes) < shape.small_slope / 4)
    saddle = shape.climbing & (-shape.values > 10 * xp.linalg.norm(shape.slopes))
    push = xp.where(shape.slopes < 0, -1.0, 1.0) * shape.sizes
    slopes = xp.where(saddle, push, xp.where(spent, 0.0, shape.slopes))
    dampings = _DAMPINGS * xp.linalg.norm(slopes) / radius
    steps = slopes[None] / (shape.sizes[None] + dampings[:, None])
    step = steps[xp.argmax(xp.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]
    expected = step @ (shape.slopes - shape.values * step / 2)
    long = on_tail & (abs(step) > 0.2 * abs(step).max(initial=0.0))
    stretch = xp.clip(radius / xp.linalg.norm(step), 1.0, STRETCH)
    return shape.axes @ xp.where(long, stretch * step, step), expected
