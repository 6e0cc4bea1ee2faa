"""The expected information of a study, and the variances that follow from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, listing
from jaxmsm.batch import compiled, device_memory, run_blocks
from jaxmsm.models import Packer, Parameters
from jaxmsm.studies._divergence import FLAT, Divergence, DivergenceFn
from jaxmsm.studies._sampling import Sampler

_BLOCK = 2500  # subjects simulated at once
_ROW_BYTES = 512  # about the most that a simulated row needs, with its scores
_SEED = 2**40  # apart from the seeds that people choose for their own replicates
LEAST_DRAWS = 10 * _BLOCK


class Information(NamedTuple):
    """One subject's information in the position. If simulated, `parts` are independent estimates.

    It is the curvature of the `divergence` at the truth.
    """

    matrix: Float[np.ndarray, "free free"]
    visits: float
    parts: Float[np.ndarray, "part free free"] | None = None
    divergence: Divergence | None = None

    @property
    def error(self) -> Float[np.ndarray, "free free"]:
        return np.zeros_like(self.matrix) if self.parts is None else standard_error(self.parts)

    def solve(
        self, gradients: Float[np.ndarray, "label free"], labels: Sequence[str]
    ) -> Float[np.ndarray, "label free"]:
        """The gradients times the inverse, if the design identifies those labels."""
        values, axes = np.linalg.eigh(self.matrix)
        flat, along = values <= FLAT * max(values.max(), 1e-3), gradients @ axes
        lost = np.linalg.norm(along[:, flat], axis=1) > 1e-5 * np.linalg.norm(along, axis=1)
        if lost.any():
            raise Unidentified(
                f"This design cannot identify {listing(np.array(labels)[lost])}: no sample size "
                "would do. Add visits, let the covariates vary, or constrain the model with "
                "equal= or fixed=."
            )
        return along[:, ~flat] / values[~flat] @ axes[:, ~flat].T

    def quadratic_error(self, vector: Float[np.ndarray, " free"]) -> float:
        """The Monte Carlo error of v' I v, which is also that of g' I⁻¹ g for v = I⁻¹ g."""
        return 0.0 if self.parts is None else float(standard_error(self.parts @ vector @ vector))


class TrueModel(NamedTuple):
    """Data from a model at `position`, and that same model's objective."""

    sampler: Sampler
    packer: Packer
    position: Float[Any, " free"]


class NoFormula(InputError):
    """The design formulas have no answer for this study."""


class Unidentified(NoFormula):
    """The design cannot identify a label."""


def standard_error(parts: np.ndarray) -> np.ndarray:
    return parts.std(axis=0, ddof=1) / np.sqrt(len(parts))


@compiled()
def _moments(model: TrueModel, number: Array) -> tuple[Array, Array, Array]:
    """The sums of the scores' outer products, of minus their slopes, and of the visits."""
    records = model.sampler.draw(np.int64(_SEED), number, _BLOCK)
    objective = model.packer.pack(records, 0).objective
    scores = objective.scores(model.position)[1]
    slopes = outer = scores.T @ scores
    if not objective.is_likelihood:
        slopes = objective.expansion(jnp.ones(_BLOCK))(model.position).information
    return outer, slopes, records.seen[1 : 1 + len(model.sampler.visit_process.times)].sum()


@compiled()
def _beside_efficient(model: TrueModel, number: Array) -> tuple[Array, Array, Array]:
    records = model.sampler.draw(np.int64(_SEED), number, _BLOCK)
    own = model.packer.pack(records, 0).objective.scores(model.position)[1]
    best = model.packer.efficient_scores(records, model.position)
    return own.T @ own, own.T @ best, best.T @ best


@compiled()
def _logliks(model: TrueModel, number: Array, other: Array, weights: Array) -> tuple[Array, Array]:
    """The sums of the log-likelihoods and of the scores at `other`, with `weights` by profile."""
    records = model.sampler.draw(np.int64(_SEED), number, _BLOCK)
    values, scores = model.packer.pack(records, 0).objective.scores(other)
    return weights[records.profile] @ values, weights[records.profile] @ scores


def _block_means(program: Any, model: TrueModel, draws: int, *more: Any) -> list[np.ndarray]:
    visits = len(model.sampler.visit_process.times)
    if _BLOCK * visits * _ROW_BYTES > device_memory():
        raise InputError(
            f"The information of this design must be simulated, and {visits:,} visits for each "
            "subject would not fit in memory. Use fewer, or planned visits with no jitter."
        )

    def work(jobs: range) -> list[np.ndarray]:
        return [np.asarray(total)[None] / _BLOCK for total in program(model, jobs[0], *more)]

    return run_blocks(work, -(-draws // _BLOCK), 1)


def _godambe(outer: np.ndarray, slopes: np.ndarray) -> Float[np.ndarray, "part free free"]:
    """A' B⁻¹ A, to first order in each block's A and B."""
    ratio = np.linalg.pinv(outer.mean(axis=0), FLAT, hermitian=True) @ slopes.mean(axis=0)
    crossed = ratio.T @ slopes
    return crossed + crossed.swapaxes(1, 2) - ratio.T @ outer @ ratio


def simulated(model: TrueModel, draws: int) -> Information:
    """The mean outer product of simulated scores; for estimating equations, Godambe's matrix."""
    outer, slopes, visits = _block_means(_moments, model, draws)
    parts = outer if np.array_equal(outer, slopes) else _godambe(outer, slopes)
    return Information(parts.mean(axis=0), float(visits.mean()), parts)


def simulated_divergence(model: TrueModel, shares: np.ndarray, draws: int) -> DivergenceFn:
    """The mean log ratio of likelihoods, with the score at the truth as a control variate.

    Profiles are drawn by the square roots of their `shares`, so that a rare genotype has many.
    """
    roots = np.sqrt(shares)
    model = model._replace(sampler=replace(model.sampler, cumulative=np.cumsum(roots)))
    weights = roots * roots.sum() / shares.sum()
    true, true_scores = _block_means(_logliks, model, draws, model.position, weights)

    def divergence(other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = _block_means(_logliks, model, draws, other, weights)
        parts = true - values + true_scores @ (other - model.position)
        return parts, (true_scores - scores).mean(axis=0)

    return divergence


def with_bound(model: TrueModel, draws: int) -> list[Information]:
    """The information of the estimating equations, then that of the efficient scores.

    The equations' slopes are their covariance with those scores, so the two share their errors.
    """
    outer, slopes, best = _block_means(_beside_efficient, model, draws)
    return [Information(parts.mean(axis=0), np.nan) for parts in (_godambe(outer, slopes), best)]


def in_free_parameters(parameters: Parameters, information: Information) -> Information:
    scaling = parameters.scaling
    parts = None if information.parts is None else scaling.T @ information.parts @ scaling
    return Information(scaling.T @ information.matrix @ scaling, information.visits, parts)
