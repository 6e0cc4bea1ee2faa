"""Which variance a fit gets."""

from typing import Any

from jaxmsm._errors import InputError
from jaxmsm.inference import Expected, Observed, Robust, Variance
from jaxmsm.models import BoundModel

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
