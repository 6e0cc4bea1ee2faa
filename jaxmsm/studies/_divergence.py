"""The least Kullback-Leibler divergence from the truth to a null hypothesis.

Twice that is one subject's share of the noncentrality of the likelihood-ratio test.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import InputError

DivergenceFn = Callable[[np.ndarray], tuple[Any, Any]]
"""Gives the divergence to a position, or independent estimates of it, and its gradient."""

FLAT = 1e-11  # share of the largest eigenvalue below which there is no information
_SLOPE = 1e-5  # of the scaled divergence, which is then within about its square of the least


class Nearest(NamedTuple):
    """The position under the null that is nearest to the truth, and estimates of its divergence."""

    position: Float[np.ndarray, " free"]
    parts: Float[np.ndarray, " part"]


class Divergence:
    """The divergence from one truth under one protocol. Its function is made only when needed."""

    def __init__(self, position: np.ndarray, function: Callable[[], DivergenceFn]) -> None:
        self.position, self.function = position, function
        self._known: dict[bytes, Nearest] = {}

    def nearest(
        self,
        information: Float[np.ndarray, "free free"],
        gradients: Float[np.ndarray, "label free"],
        step: Float[np.ndarray, " free"],
    ) -> Nearest:
        """The null fixes the labels with these `gradients`, and holds at the truth less `step`."""
        if not step.any():
            return Nearest(self.position, np.zeros(1))
        if (key := gradients.tobytes() + step.tobytes()) not in self._known:
            self._known[key] = self._minimised(information, gradients, step)
        return self._known[key]

    def _minimised(
        self, information: np.ndarray, gradients: np.ndarray, step: np.ndarray
    ) -> Nearest:
        """Minimise by BFGS, on scales at which a quadratic divergence would have unit curvature."""
        from scipy.linalg import null_space
        from scipy.optimize import minimize

        function, free, size = self.function(), null_space(gradients), step @ information @ step
        values, axes = np.linalg.eigh(free.T @ information @ free)
        kept = values > FLAT * values.max(initial=0.0)
        basis, start = free @ axes[:, kept] * np.sqrt(size / values[kept]), self.position - step

        def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
            parts, gradient = function(start + basis @ moves)
            value = float(np.mean(parts)) / size
            return (value, gradient @ basis / size) if np.isfinite(value) else (1e10, 0 * moves)

        if kept.any():
            options = {"gtol": _SLOPE}
            found = minimize(loss, np.zeros(kept.sum()), jac=True, method="BFGS", options=options)
            if not np.abs(found.jac).max() < 100 * _SLOPE or found.fun >= 1e10:
                raise InputError(
                    "The null hypothesis is too far from the truth for the nearest model under it "
                    "to be found. Find the power with study.replicate(..., lr_tests=...)."
                )
            start = start + basis @ found.x
        return Nearest(start, np.atleast_1d(function(start)[0]))
