"""What the parts of a `Fit` compute from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import InputError
from jaxmsm.inference import STATUSES, Problem, Robust, Solution, Variance
from jaxmsm.models import Bound, Parameters


class Fitted(NamedTuple):
    """`covariance` is that of the solution's position, by `estimator`."""

    bound: Bound
    problem: Problem
    solution: Solution
    estimator: Variance
    covariance: Float[np.ndarray, "free free"]

    @property
    def parameters(self) -> Parameters:
        return self.bound.parameters

    @property
    def status(self) -> str:
        return STATUSES[self.solution.status]

    @property
    def robust(self) -> bool:
        return isinstance(self.estimator, Robust)

    @property
    def penalised(self) -> bool:
        return bool(self.problem.penalty.matrix.any())

    def require_converged(self, what: str) -> None:
        if self.status == "stopped":
            raise InputError(f"The fit stopped short of its maximum. Refit it before {what}.")

    def require_likelihood(self, what: str) -> None:
        self.require_converged(what)
        if self.robust:
            raise InputError(
                "Where a robust variance is needed, the likelihood ratio is not chi-square, so "
                f"{what} would be wrong. Use wald_test or the bootstrap"
                + (', or fit with variance="observed".' if self.bound.has_likelihood else ".")
            )

    def require_same_data(self, other: "Fitted") -> None:
        own, theirs = self.bound.sample, other.bound.sample
        if own.fingerprint != theirs.fingerprint:
            raise InputError(
                f"The fits use different data ({own.n_rows:,} and {theirs.n_rows:,} rows), weights "
                "or types of observation, so their likelihoods cannot be compared. If one model "
                "dropped rows with missing covariates, remove those rows and fit both again."
            )

    def restart(self) -> Float[np.ndarray, " free"]:
        """The solution, drawn back to the default start along directions in which it is flat."""
        position, doubt = np.asarray(self.solution.position), np.asarray(self.solution.doubt)
        flat = doubt[:, doubt.any(axis=0)]
        flat = flat / np.linalg.norm(flat, axis=0)
        return position - flat @ (flat.T @ position)
