"""`Fit.sample`: find the posterior's mode and curvature, and run the chains from there."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import (
    FitWarning,
    InputError,
    checked_seed,
    probability,
    require_float64,
    warn,
    whole_number,
)
from jaxmsm.batch import compiled, run_blocks, tuning
from jaxmsm.data import MOST_DRAWS, MOST_ESTIMATES
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.posterior._convergence import convergence
from jaxmsm.fitting.posterior._nuts import Chains, Target, blackjax, run_chains
from jaxmsm.fitting.posterior._posterior import Posterior
from jaxmsm.fitting.posterior._prior import SPREAD, Prior
from jaxmsm.fitting.solving._solvers import Newton
from jaxmsm.fitting.solving._variance_choice import covariance_of
from jaxmsm.inference import CONVERGED, Affine, Problem, Solution

_LEAST_DRAWS, _MOST_CHAINS = 10, 4096
_LEAST_INFORMATION = 1e-6  # in effective parameters


class Sampling(NamedTuple):
    """The arguments of `Fit.sample`."""

    draws: int
    chains: int
    warmup: int
    seed: int
    target_acceptance: float

    def checked(self, labels: int) -> "Sampling":
        found = Sampling(
            whole_number(self.draws, "draws", _LEAST_DRAWS, MOST_DRAWS),
            whole_number(self.chains, "chains", 1, _MOST_CHAINS),
            whole_number(self.warmup, "warmup", 20, MOST_DRAWS),
            checked_seed(self.seed),
            probability(self.target_acceptance, "target_acceptance", "0.95"),
        )
        if found.chains * (found.draws + found.warmup) * labels > MOST_ESTIMATES:
            raise InputError(
                f"{found.chains:,} chains of {found.draws:,} draws of {labels:,} parameters pass "
                f"the limit of {MOST_ESTIMATES:,} numbers. Ask for fewer."
            )
        return found


def sample(fitted: Fitted, how: Sampling, given: Any, progress: bool | None) -> Posterior:
    require_float64()
    parameters, labels = fitted.parameters, fitted.coef.index
    how, prior = how.checked(len(labels)), Prior.of(fitted, given)
    _require_posterior(fitted)
    problem = fitted.problem._replace(weights=_weights(fitted), penalty=prior.residuals)
    problem, mode = _mode(fitted, problem, prior)
    bound = fitted.bound.adapted(np.asarray(mode.position))
    whitening = Affine(np.asarray(mode.cov_factor), np.asarray(mode.position))
    target = Target(bound.repeated_objective, problem.weights, prior, whitening)
    chains = _chains(target, how, progress)
    coordinates = chains.coordinates
    if fitted.robust:
        centre = coordinates.mean(axis=(0, 1))
        coordinates = centre + (coordinates - centre) @ _to_sandwich(fitted, problem, mode)
    positions = whitening.offset + coordinates @ whitening.matrix.T
    values = parameters.values.offset + positions @ parameters.values.matrix.T
    r_hat, size = (
        np.append(x, np.nan)[parameters.slot] for x in convergence(values[..., parameters.free])
    )
    names = ("lp", "energy", "diverging", "n_steps")
    posterior = Posterior(
        values,
        dict(zip(names, chains[1:], strict=True)),
        pd.DataFrame({"r_hat": r_hat, "ess": size}, labels),
        fitted.coef,
        prior.table(labels),
        fitted.robust,
    )
    if posterior.problems:
        warn(" ".join(posterior.problems), FitWarning)
    return posterior


def _require_posterior(fitted: Fitted) -> None:
    if not fitted.has_likelihood:
        raise InputError("This model has no likelihood, and so no posterior. See fit.bootstrap.")
    if not len(fitted.covariance):
        raise InputError("Every parameter is fixed, so there is nothing to sample.")


def _weights(fitted: Fitted) -> Float[np.ndarray, " subject"]:
    """With a robust variance they are divided by the mean design effect.

    The likelihood then counts against the prior for as much as the data are worth.
    """
    weights, root = np.asarray(fitted.problem.weights), np.asarray(fitted.solution.cov_factor)
    if not fitted.robust:
        return weights
    inverse = np.linalg.pinv(root)
    information = np.trace(inverse @ root) - ((fitted.penalty.matrix @ root) ** 2).sum()
    spread = np.trace(inverse @ fitted.covariance @ inverse.T)
    known = information > _LEAST_INFORMATION and spread > 0
    return weights / (spread / information if known else weights[weights > 0].mean())


@compiled()
def _prior_expansion(prior: Prior, position: Any) -> tuple:
    return prior(position), jax.grad(prior)(position), -jax.hessian(prior)(position)


def _mode(fitted: Fitted, problem: Problem, prior: Prior) -> tuple[Problem, Solution]:
    """A prior of the user's own is replaced in the problem by a normal one of the same shape."""
    start = fitted.solution.restart() if fitted.status != "stopped" else fitted.parameters.starts[0]
    found = Newton(problem).maximum(start)
    if prior.own is not None:
        value, slope, curvature = map(np.asarray, _prior_expansion(prior, found.position))
        if not np.isfinite(value + slope.sum() + curvature.sum()):
            raise InputError(
                "The prior or its derivatives are not finite near the estimates. It takes values "
                "on the scale of coef, where rates are logarithms, and must be smooth there."
            )
        sizes, axes = np.linalg.eigh(curvature)
        matrix = np.sqrt(np.maximum(sizes, SPREAD**-2))[:, None] * axes.T
        offset = -matrix @ found.position - np.linalg.solve(matrix.T, slope)
        problem = problem._replace(penalty=Affine(matrix, offset))
        found = Newton(problem).maximum(found.position)
    if found.status != CONVERGED:
        raise InputError(
            "The posterior has no mode that could be found, even with the prior. Narrow the prior "
            "of any label that the fit's problems name, or simplify the model."
        )
    return problem, found


def _chains(target: Target, how: Sampling, progress: bool | None) -> Chains:
    """On a CPU each chain takes a core. On an accelerator they advance in step."""
    size = how.chains if tuning().in_step else 1
    target = jax.device_put(replace(target, objective=target.objective.widened(size)))
    fixed = {"draws": how.draws, "warmup": how.warmup, "version": blackjax().__version__}

    def work(numbers: range) -> Chains:
        given = (target, how.seed, np.array(numbers), how.target_acceptance)
        return run_chains(*given, batch_size=size, **fixed)

    return run_blocks(work, how.chains, size, progress=progress, title="Chains")


def _to_sandwich(
    fitted: Fitted, problem: Problem, mode: Solution
) -> Float[np.ndarray, "free free"]:
    """The root of the scores' variance plus the prior's precision, in the sampler's coordinates."""
    inverse, prior = np.linalg.inv(mode.cov_factor), problem.penalty.matrix @ mode.cov_factor
    spread = inverse @ covariance_of(fitted.estimator, problem, mode) @ inverse.T + prior.T @ prior
    values, axes = np.linalg.eigh(spread)
    return axes * np.sqrt(values.clip(0)) @ axes.T
