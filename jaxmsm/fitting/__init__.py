"""`fit`, and what follows from a fit."""

from jaxmsm.fitting._case_control import adjust_marker, markov_test
from jaxmsm.fitting._comparison import compare_fits
from jaxmsm.fitting._fit import fit, refitted
from jaxmsm.fitting._likelihood import Likelihood, Solved, likelihood, minibatches
from jaxmsm.fitting._result import Fit, converged_state, load, warm_start
from jaxmsm.fitting._sensitivity import sensitivity
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting._table import Table, effect_text
from jaxmsm.fitting._transition_glm import compare_naive, select_order
from jaxmsm.fitting.diagnostics._pearson import PearsonTest
from jaxmsm.fitting.intervals._hypotheses import ChiSquareTest
from jaxmsm.fitting.pooling._pool import Pooled, pool
from jaxmsm.fitting.pooling._rubin import FTest
from jaxmsm.fitting.posterior._posterior import Posterior
from jaxmsm.fitting.prediction._derived import Derived
from jaxmsm.fitting.prediction._estimate import Estimate
from jaxmsm.fitting.prediction._known import KnownPredictions
from jaxmsm.fitting.prediction._limits import IntervalScale, normal_quantile
from jaxmsm.fitting.resampling._replicates import Replicates, replicate_count
from jaxmsm.fitting.solving._solve_one import BATCH_TOLERANCE, FitArrays, SolvedProblem, solve_one
from jaxmsm.fitting.solving._variance_choice import check_variance
