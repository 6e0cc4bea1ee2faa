"""How much each subject sways a fit."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm._errors import require_float64
from jaxmsm.batch import compiled
from jaxmsm.fitting._state import Fitted
from jaxmsm.inference import Problem, Solution, sandwich_bread


@compiled()
def _by_subject(problem: Problem, solution: Solution) -> tuple[Float[Array, "subject free"], ...]:
    scores = problem.objective.scores(solution.position)[1] * problem.weights[:, None]
    return scores, scores @ sandwich_bread(problem, solution)[0].T


def _used(fitted: Fitted, what: str) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    require_float64()
    fitted.require_converged(what)
    sample = fitted.bound.sample
    scores, moves = jax.device_get(_by_subject(fitted.problem, fitted.solution))
    used = np.flatnonzero(sample.used)
    if sample.groups is None:
        return sample.subjects[used], scores[used], moves[used]
    # A group's random effect makes up for the loss of one subject, so whole groups are the units.
    sums = [pd.DataFrame(x[used]).groupby(sample.groups[used]).sum() for x in (scores, moves)]
    return sums[0].index, sums[0].to_numpy(), sums[1].to_numpy()


def score_residuals(fitted: Fitted) -> pd.DataFrame:
    (subjects, scores, _), parameters = _used(fitted, "taking residuals"), fitted.parameters
    return pd.DataFrame(scores @ parameters.scaling, subjects, fitted.coef.index[parameters.free])


def influence(fitted: Fitted) -> pd.DataFrame:
    (subjects, _, moves), parameters = _used(fitted, "measuring influence"), fitted.parameters
    slopes = parameters.values.matrix
    changes = np.where(fitted.solution.estimable(slopes), moves @ slopes.T, np.nan)
    precision = np.linalg.pinv(fitted.covariance, rtol=1e-12, hermitian=True)
    distance = (moves @ precision * moves).sum(axis=1)
    columns = pd.Index(["distance", *parameters.labels], name="label")
    return pd.DataFrame(np.column_stack([distance, changes]), subjects, columns)
