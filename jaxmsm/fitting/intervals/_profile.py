"""Profile-likelihood intervals."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import FitWarning, InputError, listing, warn
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.prediction._limits import normal_quantile
from jaxmsm.fitting.solving._solvers import DISTINCT, Newton
from jaxmsm.inference import STOPPED

_LONGEST_STEP = 2.0  # in position units, so that each fit starts near its answer
_FURTHEST = 40.0  # a profile still within the limit this far out has no limit on that side
_ACCURACY = 1e-7


class _Unfinished(Exception):
    pass


def profile(fitted: Fitted, labels: Sequence[str] | str | None, level: float) -> pd.DataFrame:
    fitted.require_likelihood("a profile interval")
    parameters = fitted.parameters
    if labels is None:
        labels = list(compress(parameters.labels, ~parameters.fixed))
    indices = [parameters.find(label, "profile") for label in np.atleast_1d(labels).tolist()]
    coef, rows, lost, higher = fitted.coef.to_numpy(), [], [], []
    for index in indices:
        if parameters.fixed[index]:
            raise InputError(f"{parameters.labels[index]!r} is fixed, so it has no interval.")
        gradient = parameters.values.matrix[index]
        sides = [_Side(fitted, sign * gradient, normal_quantile(level)) for sign in (-1, 1)]
        down, up = (side.limit() * np.linalg.norm(gradient) for side in sides)
        rows.append((coef[index], coef[index] - down, coef[index] + up))
        lost += [parameters.labels[index]] * math.isnan(down + up)
        higher += [parameters.labels[index]] * any(side.found_higher for side in sides)
    if lost:
        warn(
            f"A fit along the profile of {listing(lost)} stopped early, so that limit is missing.",
            FitWarning,
        )
    if higher:
        warn(
            f"The profile of {listing(higher)} rose above the fit, which is therefore a local "
            "maximum. Refit with more starts=.",
            FitWarning,
        )
    return pd.DataFrame(rows, fitted.coef.index[indices], ["coef", "lower", "upper"])


class _Side:
    """The profile in one direction, by distance from the estimate in position units."""

    def __init__(self, fitted: Fitted, gradient: Float[np.ndarray, " free"], target: float) -> None:
        self.fitted, self.target, self.found_higher = fitted, target, False
        self.direction = gradient / np.linalg.norm(gradient)
        free = np.eye(len(gradient)) - np.outer(self.direction, self.direction)
        self.newton = Newton(fitted.problem._replace(free=free))
        self.visited = {0.0: (fitted.position, -target)}

    def limit(self) -> float:
        from scipy.optimize import brentq

        solution = self.fitted.solution
        se = float(np.linalg.norm(self.direction @ solution.cov_factor))
        step = self.target * se if solution.estimable(self.direction) else math.inf
        furthest = _FURTHEST + max(0.0, -float(self.direction @ solution.position))
        near = 0.0
        try:
            while near < furthest:
                far = near + min(step, _LONGEST_STEP)
                if self._excess(far) >= 0:
                    return float(brentq(self._excess, near, far, xtol=_ACCURACY * (far - near)))
                near, step = far, 1.5 * step
        except _Unfinished:
            return math.nan
        return math.inf

    def _excess(self, distance: float) -> float:
        """The root of the likelihood-ratio statistic, less its limit: nearly a straight line."""
        if distance not in self.visited:
            nearest = min(self.visited, key=lambda known: abs(known - distance))
            start = self.visited[nearest][0] + (distance - nearest) * self.direction
            found = self.newton.maximum(start)
            if found.status == STOPPED:
                raise _Unfinished
            drop = float(self.fitted.solution.loglik - found.loglik)
            self.found_higher |= drop < -DISTINCT
            excess = math.sqrt(max(2 * drop, 0.0)) - self.target
            self.visited[distance] = (np.asarray(found.position), excess)
        return self.visited[distance][1]
