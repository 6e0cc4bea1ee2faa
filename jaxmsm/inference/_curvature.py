"""The shape of a log-likelihood at a point, and what it says about a fit.

All thresholds are in log-likelihood units per unit of position. They shrink with `unit`, the mean
weight if under 1, and grow with the largest curvature, which sets the size of rounding errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.inference._objective import Position, Quadratic, namespace

STATUSES = ("converged", "boundary", "unidentified", "stopped")
CONVERGED, BOUNDARY, UNIDENTIFIED, STOPPED = range(4)

_SMALL_SLOPE = 1e-7
_MOST_SLOPE = 1e-3  # so that nothing passes for level at an absurd start, where curvature is vast
FLAT = 1e3  # times the small slope: a standard error of 100 or more
_RUNAWAY_STEP = 1e-3  # a flat direction with a Newton step above this has no maximum nearby
_FAR = 20.0  # from the default start
_INFLATION = 0.02  # flat directions may add this share to the variance of an estimable quantity


def small_slope(unit: Array, largest_curvature: Array) -> Array:
    slope = _SMALL_SLOPE * unit + 1e-13 * largest_curvature
    return namespace(slope).minimum(slope, _MOST_SLOPE)


@dataclass(frozen=True)
class Curvature:
    """The information's eigenvalues and eigenvectors, and the gradient along them."""

    values: Float[Array, " axis"]
    axes: Float[Array, "free axis"]
    slopes: Float[Array, " axis"]
    unit: Float[Array, ""]

    @classmethod
    def of(cls, point: Quadratic, unit: Array) -> "Curvature":
        information = (point.information + point.information.T) / 2
        values, axes = namespace(information).linalg.eigh(information)
        return cls(values, axes, point.gradient @ axes, unit)

    @cached_property
    def _largest(self) -> Array:
        return abs(self.values).max(initial=0.0)

    def _threshold(self, absolute: float, relative: float) -> Array:
        return absolute * self.unit + relative * self._largest

    @cached_property
    def small_slope(self) -> Array:
        return small_slope(self.unit, self._largest)

    @cached_property
    def rounding(self) -> Array:
        """A curvature that cannot be told from zero."""
        return self._threshold(1e-11, 1e-14)

    @cached_property
    def sizes(self) -> Float[Array, " axis"]:
        return namespace(self.values).maximum(abs(self.values), self.rounding)

    @cached_property
    def newton(self) -> Float[Array, " axis"]:
        """The Newton step, turned uphill where the curvature has the wrong sign."""
        return self.slopes / self.sizes

    @cached_property
    def flat(self) -> Bool[Array, " axis"]:
        return self.values < FLAT * self.small_slope

    @cached_property
    def runaway(self) -> Bool[Array, " axis"]:
        """Slope and curvature fade together, as those of exp(x) do when x runs to -∞."""
        real = abs(self.slopes) > self._threshold(1e-10, 1e-15)
        return self.flat & real & (abs(self.newton) > _RUNAWAY_STEP)

    @cached_property
    def climbing(self) -> Bool[Array, " axis"]:
        """Curving upward: however small the slope, there is more to gain."""
        clearly = self.values < -FLAT * self.small_slope
        return clearly | (self.runaway & (self.values < -self.rounding))

    def status(self, finished: Bool[Array, ""]) -> Int[Array, ""]:
        xp, void = namespace(self.values), ~self.runaway & (abs(self.values) < self.rounding)
        at_boundary = self.runaway.any() & ~void.any()
        verdict = xp.where(
            at_boundary, BOUNDARY, xp.where(self.flat.any(), UNIDENTIFIED, CONVERGED)
        )
        return xp.where(finished, verdict, STOPPED)


class Solution(NamedTuple):
    """Where a solver ended. The methods work on NumPy arrays as well as under `jit`.

    Attributes:
        status: A position in `STATUSES`.
        cov_factor: Times its transpose, the covariance in the directions that the data fix.
        flat_factor: The same for the flat directions, with their tiny curvatures.
        divergence: The direction in which the log-likelihood still creeps up, at a boundary.
            For a stopped fit, the way it came if that was very far.
        aliased: The number of directions that make a fit unidentified.
    """

    position: Position
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    cov_factor: Float[Array, "free axis"]
    flat_factor: Float[Array, "free axis"]
    divergence: Position
    aliased: Int[Array, ""]

    @classmethod
    def at(
        cls, position: Position, loglik: Array, shape: Curvature, finished: Array, iterations: Array
    ) -> "Solution":
        xp = namespace(shape.values)
        scaled = shape.axes / xp.sqrt(shape.sizes)[None]
        flat = (shape.flat | ~finished)[None]
        status = shape.status(finished)
        bolted = ~finished & (xp.linalg.norm(position) > _FAR)
        return cls(
            position,
            loglik,
            status,
            iterations,
            xp.where(flat, 0.0, scaled),
            xp.where(flat, scaled, 0.0),
            shape.axes @ xp.where(shape.runaway & finished, shape.newton, 0.0) + bolted * position,
            (shape.flat & ~shape.runaway).sum() * (status == UNIDENTIFIED),
        )

    def flat_axes(self) -> Float[np.ndarray, "free flat"]:
        """An orthonormal basis of the directions in which the likelihood is flat. Not for `jit`."""
        doubt = np.asarray(self.flat_factor)
        return np.linalg.qr(doubt[:, doubt.any(axis=0)])[0]

    def restart(self) -> Float[np.ndarray, " free"]:
        """The position, drawn back to the default start along those directions. Not for `jit`."""
        position, flat = np.asarray(self.position), self.flat_axes()
        return position - flat @ (flat.T @ position)

    def estimable(self, gradients: Float[Any, "quantity free"]) -> Bool[Any, " quantity"]:
        """Whether the data determine the quantities that have these gradients in the position."""
        doubt, variance = (
            ((gradients @ root) ** 2).sum(axis=-1) for root in (self.flat_factor, self.cov_factor)
        )
        return doubt <= _INFLATION * variance

    def drifting(self, gradients: Float[Any, "quantity free"]) -> Int[Any, " quantity"]:
        """+1 or -1 for each quantity that runs to plus or minus infinity, else 0."""
        change = (gradients @ self.divergence) * ~self.estimable(gradients)
        least = 0.05 * ((gradients**2).sum(axis=-1) * (self.divergence**2).sum()) ** 0.5
        return (change > least) * 1 - (change < -least) * 1
