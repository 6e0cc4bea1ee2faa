"""Small simulated data sets, which the examples in the manual and the docstrings use."""

from jaxmsm.datasets._examples import (
    ageing,
    case_control,
    cohort,
    cohort_fit,
    noisy_covariate,
    path,
)

__all__ = ["ageing", "case_control", "cohort", "cohort_fit", "noisy_covariate", "path"]
