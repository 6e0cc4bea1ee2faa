"""The nonparametric bootstrap. A sample is a vector of weights, so the data are never copied."""

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, require_float64, whole_number
from jaxmsm.batch import compiled, map_together, run_blocks, tuning
from jaxmsm.fitting._replicates import BATCH_TOLERANCE, Outcome, Replicates
from jaxmsm.fitting._state import Fitted
from jaxmsm.inference import Affine, Problem, Variance, solve
from jaxmsm.models import Sample

_BLOCK_BYTES = 2**26  # for the weights of one block


def bootstrap(fitted: Fitted, replicates: int, seed: int, progress: bool | None) -> Replicates:
    require_float64()
    replicates, seed = whole_number(replicates, "replicates", 1), whole_number(seed, "seed", 0)
    fitted.require_converged("the bootstrap")
    values, start = fitted.parameters.values, fitted.restart()
    weights, unit, multiplicity = _units(fitted.bound.sample, fitted.robust)
    if multiplicity.sum() < 2:
        raise InputError(
            "The bootstrap needs two or more subjects, or clusters if the panel has them."
        )
    problem, plan = fitted.problem._replace(weights=weights), tuning()
    block = int(np.clip(_BLOCK_BYTES // weights.nbytes, 1, plan.block))

    def work(jobs: range) -> Outcome:
        drawn = [draw(multiplicity, seed, job) for job in jobs]
        copies = np.stack(drawn + drawn[:1] * (block - len(drawn)))
        return refit(
            problem,
            fitted.estimator,
            values,
            start,
            unit,
            copies,
            np.resize([np.random.default_rng([seed, job, 1]).normal() for job in jobs], block),
            together=min(plan.together, block),
        )

    outcomes = run_blocks(work, replicates, block, progress=progress, title="Bootstrap")
    labels = pd.Index(fitted.parameters.labels, name="label")
    return Replicates(
        outcomes, pd.Series(values(fitted.solution.position), labels)
    )._warn_if_stopped()


def _units(sample: Sample, robust: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weight of a subject in one copy of a unit, each subject's unit, and each unit's count.

    Under a model-based variance a whole-number weight stands for that many people, each drawn on
    their own. Otherwise a subject or cluster is drawn whole, and keeps its weights.
    """
    if sample.whole_weights and not (robust or sample.clustered):
        return sample.used.astype(float), sample.cluster, sample.weights
    present = np.bincount(sample.cluster[sample.used], minlength=len(sample.weights)) > 0
    return sample.weights, sample.cluster, present.astype(float)


def draw(
    multiplicity: Float[np.ndarray, " unit"], seed: int, replicate: int
) -> Float[np.ndarray, " unit"]:
    """How often each unit is in one sample."""
    present, total = np.flatnonzero(multiplicity), multiplicity.sum()
    copies = np.zeros_like(multiplicity)
    generator = np.random.default_rng([seed, replicate])
    copies[present] = generator.multinomial(int(total), multiplicity[present] / total)
    return copies


@compiled("together")
def refit(
    problem: Problem,
    estimator: Variance,
    values: Affine,
    start: Float[Array, " free"],
    unit: Int[Array, " subject"],
    copies: Float[Array, "replicate unit"],
    deviates: Float[Array, " replicate"],
    *,
    together: int,
) -> Outcome:
    def one(item: tuple[Array, Array]) -> Outcome:
        copies, objective = item[0], problem.objective.perturbed(item[1])
        sample = problem._replace(objective=objective, weights=problem.weights * copies[unit])
        solution = solve(sample, start, tolerance=BATCH_TOLERANCE)
        outcome = Outcome.of(solution, estimator(sample, solution, copies), values)
        return outcome._replace(loglik=solution.loglik + sample.cost(solution.position))

    return map_together(one, (copies, deviates), together)
