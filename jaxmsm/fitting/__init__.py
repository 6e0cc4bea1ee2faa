"""`fit`, and what follows from a fit."""

from jaxmsm.fitting._driver import fit, refitted
from jaxmsm.fitting._estimate import Estimate, normal_quantile
from jaxmsm.fitting._fit import Fit, converged_state, warm_start
from jaxmsm.fitting._hypotheses import ChiSquareTest
from jaxmsm.fitting._likelihood import Likelihood, Solved, likelihood, minibatches
from jaxmsm.fitting._replicates import BATCH_TOLERANCE, Outcome, Replicates
from jaxmsm.fitting._state import Fitted

__all__ = [
    "BATCH_TOLERANCE",
    "ChiSquareTest",
    "Estimate",
    "Fit",
    "Fitted",
    "Likelihood",
    "Outcome",
    "Replicates",
    "Solved",
    "converged_state",
    "fit",
    "likelihood",
    "minibatches",
    "normal_quantile",
    "refitted",
    "warm_start",
]
