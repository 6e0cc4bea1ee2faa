"""What the parts of a `Fit` compute from."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm._errors import InputError
from jaxmsm._serialisation import digest
from jaxmsm.batch import compiled
from jaxmsm.inference import (
    STATUSES,
    Affine,
    Expected,
    Objective,
    Observed,
    Problem,
    Robust,
    Solution,
    Variance,
)
from jaxmsm.models import BoundModel, Parameters, Predictor, SampleSummary

value_of = compiled()(Objective.value)
_VARIANCES = {Observed: "observed", Expected: "expected", Robust: "robust"}  # in checkpoints


class Data(NamedTuple):
    """The parts of a fit that hold subjects' data, which a saved one lacks."""

    bound: BoundModel
    problem: Problem
    estimator: Variance


class Fitted(NamedTuple):
    """`covariance` is that of the solution's position.

    A fit without its `data` keeps the value of their `objective` there. `weights` names the
    panel's column of weights.
    """

    parameters: Parameters
    predictor: Predictor
    sample_summary: SampleSummary
    has_likelihood: bool
    robust: bool
    penalty: Affine
    solution: Solution
    covariance: Float[np.ndarray, "free free"]
    data: Data | None
    weights: Any = None
    objective: float | None = None

    @classmethod
    def of(cls, data: Data, solution: Solution, covariance: np.ndarray) -> "Fitted":
        bound, robust = data.bound, isinstance(data.estimator, Robust)
        predictor = bound.predictor.at(np.asarray(solution.position))
        known = (
            bound.parameters,
            predictor.with_robust_variance() if robust else predictor,
            bound.sample.sample_summary,
            bound.has_likelihood,
        )
        penalty, weights = data.problem.penalty, bound.sample.weights_column
        return cls(*known, robust, penalty, solution, covariance, data, weights)

    @property
    def held(self) -> Data:
        if self.data is None:
            raise InputError(
                "This needs the data, which a saved fit does not hold. Open it with "
                "jm.load(path, panel=panel)."
            )
        return self.data

    @property
    def bound(self) -> BoundModel:
        return self.held.bound

    @property
    def problem(self) -> Problem:
        return self.held.problem

    @property
    def estimator(self) -> Variance:
        return self.held.estimator

    @property
    def position(self) -> Float[np.ndarray, " free"]:
        return np.asarray(self.solution.position)

    @property
    def coef(self) -> pd.Series:
        labels = pd.Index(self.parameters.labels, name="label")
        return pd.Series(self.parameters.values(self.solution.position), labels, name="coef")

    @property
    def n_parameters(self) -> int:
        return len(self.covariance) - int(self.solution.aliased)

    @property
    def loglik(self) -> float:
        """Without any penalty."""
        return float(self.solution.loglik + (self.penalty(self.solution.position) ** 2).sum() / 2)

    @property
    def status(self) -> str:
        return STATUSES[self.solution.status]

    @property
    def penalised(self) -> bool:
        return bool(self.penalty.matrix.any())

    @property
    def shrunk(self) -> Bool[np.ndarray, " label"]:
        """The labels that the penalty acts on."""
        return np.append(self.penalty.matrix.any(axis=1), False)[self.parameters.slot]

    def fingerprint(self) -> dict[str, Any]:
        """For a checkpoint. The estimates stand for the covariates, and for any user's function."""
        known, sample = self.solution.estimable(self.parameters.values.matrix), self.bound.sample
        clusters = sample.cluster[sample.used].astype(np.int64)
        return {
            "data": [self.sample_summary.fingerprint, digest(clusters)],
            "model": [list(self.parameters.labels), _VARIANCES[type(self.estimator)]],
            "estimates": np.append(self.coef.where(known), self.solution.loglik),
        }

    def require_converged(self, what: str) -> None:
        if self.status == "stopped":
            raise InputError(f"The fit stopped short of its maximum. Refit it before {what}.")

    def require_likelihood(self, what: str) -> None:
        self.require_converged(what)
        if self.robust:
            raise InputError(
                "Where a robust variance is needed, the likelihood ratio is not chi-square, so "
                f"{what} would be wrong. Use wald_test or the bootstrap"
                + (', or fit with variance="observed".' if self.has_likelihood else ".")
            )

    def require_same_data(self, other: "Fitted") -> None:
        own, theirs = self.sample_summary, other.sample_summary
        if own.fingerprint != theirs.fingerprint:
            raise InputError(
                f"The fits use different data ({own.n_rows:,} and {theirs.n_rows:,} rows), weights "
                "or types of observation, so their likelihoods cannot be compared. If only one "
                "model has a covariate with blanks, give it to the other too, and hold its effects "
                "at 0 with fixed=."
            )
