"""The conditional saddlepoint test, from binomial regressions of a marker on covariates and scores.

The regressions see the marker only through its sums with those columns, so they read no genotype.
Their deviance W becomes W (1 - c/W)², where c is Skovgaard's adjustment for exponential families.
For one degree of freedom that is the square of Barndorff-Nielsen's r*, whose p-value is twice the
observed tail.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmsm.batch import compiled, joined, map_batched, tuning
from jaxmsm.inference import STOPPED, Affine, Objective, Problem, Quadratic, QuadraticFn, maximise
from jaxmsm.kernels import Rows, binomial_cumulant
from jaxmsm.screens.score_tests._score_test import Result

# Keeps a coefficient finite where a marker is absent from a stratum. The information is about the
# minor allele count, so it changes nothing else.
_RIDGE = 4e-4
_TOLERANCE = 1e-7
_NOTABLE = 10.0  # under this deviance no component has p < 0.001, and Wald's SEs serve
_BATCH = 32


class Regressors(NamedTuple):
    """Covariates and then scores, orthonormal with weighted mean squares of 1, a constant first.

    With relatives, a row is the sum over a set of subjects who may share an allele.

    Attributes:
        total: The subjects' weights.
        inflation: The scores' variance over that which the rows give them.
        units: Takes coefficients of the scores' columns to effects of the components.
        adjusted: Whether the scores of other effects are among the covariates.
    """

    rows: Rows
    copies: Float[Any, "chunk row"]
    total: Float[Any, ""]
    inflation: Float[Any, ""]
    units: Float[Any, "component component"]
    adjusted: Bool[Any, ""]


class Marker(NamedTuple):
    """As a count of its rarer allele, which is the other allele where `sign` is -1.

    Attributes:
        coefficients: Of its least-squares fit on the columns of the design.
        squares: Its weighted sum of squares.
        dispersion: About its least-squares fit on the covariates.
    """

    coefficients: Float[Any, "*marker column"]
    squares: Float[Any, "*marker"]
    trials: Float[Any, "*marker"]
    dispersion: Float[Any, "*marker"]
    sign: Float[Any, "*marker"]


class _GenotypeRegression(Objective):
    """A regression of counts that are known only by their sums, as one subject's likelihood.

    Attributes:
        share: The sums with each column, over the number of trials.
    """

    design: Regressors
    share: Float[Array, " column"]

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        return self.expansion(jnp.ones(1))(position).value[None]

    def expansion(self, weights: Array) -> QuadraticFn:
        sums, origin = self.share * self.design.total, jax.scipy.special.logit(self.share[0])

        def expand(position: Array) -> Quadratic:
            value, mean, variance = binomial_cumulant(self.design.rows, position, origin)
            parts = (position @ sums - value, sums - mean, variance)
            return Quadratic(*(weights[0] * part for part in parts))

        return expand


class _Maximum(NamedTuple):
    """`point` is the expansion there in every direction, held or free."""

    position: Float[Array, " column"]
    point: Quadratic
    found: Bool[Array, ""]


def _adjusted(full: _Maximum, held: _Maximum, df: Any, dispersion: Array) -> Float[Array, ""]:
    gradient, information = held.point[1:]
    deviance = jnp.maximum(2 * (full.point.value - held.point.value), 1e-12)
    score = gradient @ jnp.linalg.solve(information, gradient)
    shrinkage = jnp.linalg.slogdet(information)[1] - jnp.linalg.slogdet(full.point.information)[1]
    inner = gradient @ (full.position - held.position)
    c = (df * jnp.log(score / deviance) + shrinkage) / 2 + jnp.log(deviance / inner)
    deviance /= dispersion
    # Where the carriers are as extreme as can be, c is infinite but the tail is about exp(-W/2).
    c = jnp.minimum(jnp.nan_to_num(c), jnp.log1p(deviance / df))
    adjusted = deviance * (1 - c / jnp.maximum(deviance, 1.0)) ** 2
    return jnp.where(full.found & held.found, adjusted, jnp.nan)


def _dispersion(design: Regressors, marker: Marker, null: Array) -> Float[Array, ""]:
    """About the binomial fit, by moments, unless that about the least-squares fit is larger.

    The two part where a covariate all but fixes the marker.
    """
    origin = jax.scipy.special.logit(marker.coefficients[0] / marker.trials)
    mean = marker.trials * jax.nn.sigmoid(origin + jnp.einsum("c,kcr->kr", null, design.rows.wide))
    spread = (design.copies * mean * (1 - mean / marker.trials)).sum()
    residual = marker.squares - (design.rows.weights * design.rows.wide[:, 0] * mean**2).sum()
    return jnp.maximum(residual / spread, marker.dispersion) * design.inflation


def _excess(design: Regressors, marker: Marker, null: Quadratic) -> Float[Array, " column"]:
    """The part of the tested sums to disregard, so that they are no larger than the linear test's.

    An adjusted effect moves a genotype's mean nearly in proportion to its score. A logit that is
    linear in a skewed score does not, and its misfit would count as evidence.
    """
    tested = np.arange(len(null.gradient)) >= len(null.gradient) - len(design.units)
    sums = jnp.stack([null.gradient, marker.coefficients * design.total]) * tested[None]
    logistic, linear = (sums.T * jnp.linalg.solve(null.information, sums.T)).sum(axis=0)
    share = jnp.where(design.adjusted & (linear < logistic), 1 - jnp.sqrt(linear / logistic), 0.0)
    return share * sums[0]


def _one(design: Regressors, marker: Marker) -> Result:
    """Fits with no effect, with all, and if there are several and they matter, all but each."""
    size, count = len(marker.coefficients), len(design.units)
    share, unit = marker.coefficients / marker.trials, np.eye(size)
    ridge = Affine(np.sqrt(_RIDGE) * unit, np.zeros(size))
    effects = jnp.pad(design.units, ((0, 0), (size - count, 0)))
    held = effects / jnp.linalg.norm(effects, axis=1, keepdims=True)
    covariates = unit * (np.arange(size) < size - count)
    free = jnp.concatenate(
        [np.stack([covariates, unit]), unit[None] - held[:, None] * held[:, :, None]]
    )

    def solve(state: tuple[Array, _Maximum, Array]) -> tuple[Array, _Maximum, Array]:
        model, maxima, share = state
        problem = Problem(_GenotypeRegression(design, share), marker.trials[None], ridge, unit)
        found = maximise(problem._replace(free=free[model]), maxima.position[0], 200, _TOLERANCE)
        point = problem.expansion()(found.position)
        excess = jnp.where(model == 0, _excess(design, marker, point), 0.0)
        point = point._replace(gradient=point.gradient - excess)
        best = _Maximum(found.position, point, found.status != STOPPED)
        maxima = jax.tree.map(lambda every, new: every.at[model].set(new), maxima, best)
        return model + 1, maxima, share - excess / (marker.trials * design.total)

    def notable(maxima: _Maximum) -> Array:
        deviance = 2 * (maxima.point.value[1] - maxima.point.value[0])
        return (deviance > _NOTABLE * marker.dispersion) & (count > 1)

    zeros = [jnp.zeros((len(free),) + (size,) * rank) for rank in (1, 0, 1, 2)]
    start = _Maximum(zeros[0], Quadratic(*zeros[1:]), jnp.zeros(len(free), bool))
    solved, maxima, _ = lax.while_loop(
        lambda state: state[0] < 2 + count * notable(state[1]), solve, (jnp.array(0), start, share)
    )
    full, df = jax.tree.map(lambda every: every[1], maxima), np.array([count, *[1] * (count + 1)])
    dispersion = _dispersion(design, marker, maxima.position[0])
    statistics = jax.vmap(_adjusted, (None, 0, 0, None))(full, maxima, df, dispersion)
    beta = marker.sign * (effects @ full.position) / dispersion
    alone = statistics[2:] if count > 1 else statistics[:1]
    wald = (effects.T * jnp.linalg.solve(full.point.information, effects.T)).sum(axis=0)
    variance = jnp.where((solved > 2) | (count == 1), beta**2 / alone, wald / dispersion)
    return Result(statistics[0], beta, jnp.sqrt(variance))


@compiled("batch_size", hot=True, large_products=True)
def saddlepoint_batch(
    design: Regressors, markers: Marker, wanted: Array, *, batch_size: int
) -> Result:
    def one(item: tuple[Marker, Array]) -> Result:
        nothing = Result(jnp.zeros(()), *jnp.zeros((2, len(design.units))))
        return lax.cond(item[1], lambda: _one(design, item[0]), lambda: nothing)

    return map_batched(one, (markers, wanted), batch_size)


def saddlepoints(design: Regressors, markers: Marker) -> Result:
    """With the markers on the first axis. A component's SE is that which gives its own p-value."""
    count, parts = len(markers.trials), []
    for low in range(0, count, _BATCH):
        numbers = np.arange(low, low + _BATCH)
        batch = Marker(*(field[numbers % count] for field in markers))
        own = jax.device_put((batch, numbers < count))
        parts.append(saddlepoint_batch(design, *own, batch_size=tuning().marker_batch))
    return Result(*(field[:count] for field in joined(jax.device_get(parts))))
