"""The nonparametric bootstrap. A sample is a vector of weights, so it needs no new packing."""

from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, require_float64, whole_number
from jaxmsm.batch import (
    Dispatch,
    ReplicateJob,
    compiled,
    fits_in_call,
    map_batched,
    run_replicates,
    tuning,
)
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.resampling._replicates import Replicates, replicate_count
from jaxmsm.fitting.solving._solve_one import BATCH_TOLERANCE, FitArrays, solve_one
from jaxmsm.inference import Affine, Objective, Problem, Terms, Variance
from jaxmsm.models import Sample


class _Bootstrap(ReplicateJob):
    problem: Problem
    estimator: Variance
    values: Affine
    start: Float[Any, " free"]
    unit: Int[Any, " subject"]
    multiplicity: Float[Any, " unit"]
    seed: int

    def placed(self) -> Self:
        """The samples are drawn on the host."""
        placed = jax.device_put(replace(self, problem=self._own_problem()))
        return replace(placed, multiplicity=self.multiplicity, seed=self.seed)

    def _own_problem(self) -> Problem:
        """Fits in step would each pay for the padding, which one at a time they skip."""
        if not tuning().in_step:
            return self.problem
        return self.problem._replace(objective=self.problem.objective.trimmed())

    def size(self, budget: int) -> int:
        return fits_in_call(budget, self._own_problem().working_bytes())

    def replicates(self, numbers: np.ndarray) -> dict[str, Any]:
        copies = np.stack([draw(self.multiplicity, self.seed, number) for number in numbers])
        deviates = np.zeros(len(numbers))
        if type(self.problem.objective).perturbed is not Objective.perturbed:
            deviates[:] = [np.random.default_rng([self.seed, n, 1]).normal() for n in numbers]
        shared = (self.problem, self.estimator, self.values, self.start, self.unit)
        batch_size = min(tuning().batch_size, len(numbers))
        return refit(*shared, *jax.device_put((copies, deviates)), batch_size=batch_size).saved()


def bootstrap(fitted: Fitted, replicates: int, seed: int, how: Dispatch) -> Replicates:
    require_float64()
    replicates = replicate_count(replicates, len(fitted.parameters.labels))
    seed = whole_number(seed, "seed", 0)
    fitted.require_converged("the bootstrap")
    weights, unit, multiplicity = _units(fitted.bound.sample, fitted.robust)
    if multiplicity.sum() < 2:
        raise InputError(
            "The bootstrap needs two or more subjects, or clusters if the panel has them."
        )
    problem = fitted.problem._replace(objective=fitted.bound.repeated_objective, weights=weights)
    values, start = fitted.parameters.values, fitted.solution.restart()
    job = _Bootstrap(problem, fitted.estimator, values, start, unit, multiplicity, seed)
    checkpoint = how.opened(lambda: {"kind": "bootstrap", "seed": seed} | fitted.fingerprint())
    outcomes = FitArrays.restored(run_replicates(job, replicates, how, "Bootstrap", checkpoint))
    return Replicates(outcomes, fitted.coef)._warn_if_stopped()


def _units(sample: Sample, robust: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weight of a subject in one copy of a unit, each subject's unit, and each unit's count.

    Under a model-based variance a whole-number weight stands for that many people, each drawn on
    their own. Otherwise a subject or cluster is drawn whole, and keeps its weights.
    """
    if sample.whole_weights and not (robust or sample.clustered or sample.grouped):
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


def _of_drawn(objective: Objective, weights: Float[Array, " subject"]) -> Objective:
    """Over a third of the subjects are not in a sample. Fits in step share all the terms."""
    if tuning().in_step:
        return objective
    return jax.tree.map(
        lambda part: part.compacted(weights) if isinstance(part, Terms) else part,
        objective,
        is_leaf=lambda part: isinstance(part, Terms),
    )


@compiled("batch_size", hot=True)
def refit(
    problem: Problem,
    estimator: Variance,
    values: Affine,
    start: Float[Array, " free"],
    unit: Int[Array, " subject"],
    copies: Float[Array, "replicate unit"],
    deviates: Float[Array, " replicate"],
    *,
    batch_size: int,
) -> FitArrays:
    def one(item: tuple[Array, Array]) -> FitArrays:
        copies, objective = item[0], problem.objective.perturbed(item[1])
        weights = problem.weights * copies[unit]
        sample = problem._replace(objective=_of_drawn(objective, weights), weights=weights)
        found = solve_one(sample, start, estimator, copies=copies, tolerance=BATCH_TOLERANCE)
        loglik = found.solution.loglik + sample.cost(found.solution.position)
        return found.arrays(values)._replace(loglik=loglik)

    return map_batched(one, (copies, deviates), batch_size)
