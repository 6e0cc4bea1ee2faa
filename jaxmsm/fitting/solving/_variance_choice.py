"""Which variance a fit gets."""

from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled, tuning
from jaxmsm.inference import Expected, Observed, Problem, Robust, Solution, Variance
from jaxmsm.models import BoundModel, cores_for

VARIANCES = ("observed", "expected", "robust")


def default_variance(bound: BoundModel, method: Any = "newton") -> str:
    sample = bound.sample
    if sample.clustered or not sample.whole_weights or not bound.objective.is_likelihood:
        return "robust"
    return "expected" if method == "scoring" else "observed"


def check_variance(variance: str | None, has_likelihood: bool) -> None:
    if variance not in (None, "robust") and not has_likelihood:
        raise InputError("This model has no likelihood, so its variance is robust. Leave it out.")


def estimator_for(variance: str, bound: BoundModel) -> Variance:
    check_variance(variance, bound.has_likelihood)
    if variance == "robust" and bound.sample.people_in_tables:
        raise InputError("A robust variance needs each subject's rows, not tables of counts.")
    if variance == "robust" and bound.sample.n_clusters < 2:
        raise InputError('A robust variance needs two or more clusters. Pass variance="observed".')
    if variance == "expected":
        return Expected(bound.fisher_objective())
    return Robust(bound.sample.cluster) if variance == "robust" else Observed()


@compiled()
def _estimate(estimator: Variance, problem: Problem, solution: Solution, copies: np.ndarray) -> Any:
    return estimator(problem, solution, copies)


def covariance_of(estimator: Variance, problem: Problem, solution: Solution) -> np.ndarray:
    """A small fit's sandwich is padded as its solver is, so that other formulas share it."""
    copies, size = np.ones_like(problem.weights), len(problem.free)
    if isinstance(estimator, Observed):
        return np.asarray(estimator(problem, solution, copies))
    if isinstance(estimator, Robust) and not (
        tuning().in_step or cores_for(problem.objective, size)
    ):
        objective, room = problem.objective.padded(size)
        if objective is not problem.objective:
            problem = Problem.of(objective, problem.weights, room)
            solution = Solution._make(
                np.pad(x, (0, room - size)) if x.ndim else x for x in solution
            )
    return np.asarray(_estimate(estimator, problem, solution, copies))[:size, :size]
