"""The retrospective score test: the outcomes are held fixed, and the genotype is what is random.

With ĝ the least-squares fit of g on the covariates, and R the subjects' scores less their own such
fit, U = Σ g R has the variance φ Σ v R R', where v = ĝ(1 - ĝ/n) for n trials and φ makes that the
size of the residuals. Sums over subjects are polynomials in the coefficients of ĝ, so they follow
from moments computed once. The covariates are the model's, the state at entry, sex on chromosome X,
and the scores of the effects that are adjusted for. With relatives, R R' becomes R (Φ R)' for the
matrix Φ of their relationships.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError, listing
from jaxmsm.batch import compiled, tuning
from jaxmsm.kernels import Rows, log_chi_square_tail, sweep
from jaxmsm.models import whiten
from jaxmsm.screens._null_model import Null, NullArrays
from jaxmsm.screens._relatives import sharing_sets
from jaxmsm.screens.score_tests._rare_tail import RareTail
from jaxmsm.screens.score_tests._saddlepoint import Marker, Regressors, saddlepoints
from jaxmsm.screens.score_tests._score_test import (
    EXPLAINED,
    Result,
    ScoreTest,
    contract,
    triangle,
    varies,
)
from jaxmsm.screens.score_tests._sums import Columns, Sums

ROUNDING = 1e-4  # of a stored dosage
_LEAST_SHARE = 0.1  # of the variance with no covariates, under which ĝ may have left (0, n)
_EXPLAINED_SHARE = 0.9
_CHANGE = 0.1  # in log p, under which a small p-value is not worth correcting
_SECOND_ORDER = 0.5  # an adjusted effect times its z-score; a fifth of it can bias the tested one
_SMALL = 0.01  # a p-value for which twice that change is needed; a larger one needs more
# In a cohort this large, a marker under this frequency, of which the covariates explain under this
# share, takes its tail from a table. It goes on to the regressions if its p-value there is under
# the first of the last two numbers, or with few copies the second.
_LARGE, _RARE, _UNEXPLAINED, _REGRESSED = 5000, 0.01, 0.05, (1e-3, 1e-5)
FEW_COPIES = 20  # the least minor allele count at which the test has been calibrated


class _GenotypeFit(NamedTuple):
    """The regression of each member on the covariates, as a count of its rarer allele.

    Attributes:
        sign: -1 where that is the other allele.
        residual: The weighted sums of products of the members' residuals.
        shape: The variance of a member's score, for φ = 1.
        doubtful: Where that was not to be believed, and ignores the covariates.
    """

    trials: Float[Array, "member marker"]
    sign: Float[Array, "member marker"]
    coefficients: Float[Array, "member covariate marker"]
    residual: Float[Array, "member member marker"]
    dispersion: Float[Array, "member marker"]
    shape: Float[Array, "member component component marker"]
    doubtful: Bool[Array, "member marker"]


class CalibratedTest(ScoreTest):
    """The linear columns are those of the design. Only `corrected` gives effects in their units.

    Attributes:
        second: For the copies and then each distinct product of scores, its sums with each pair of
            covariates.
        third, fourth: The sums with each covariate of the scores' triple products, and of the
            fourth power of their length.
        spreads: Of the scores of the adjusted transitions, which are the last covariates.
        tails: The parts of those covariates' skewness that lie above 0, and below.
    """

    design: Regressors
    second: Float[Any, "product covariate covariate"]
    third: Float[Any, "component component component covariate"]
    fourth: Float[Any, " covariate"]
    spreads: Float[Any, " adjusted"]
    tails: Float[Any, "2 adjusted"]
    rare: RareTail | None

    @staticmethod
    def arrays(null: Null) -> NullArrays:
        return null.arrays(null.baseline, *null.adjusted_scores, np.array(null.given_entry))

    @classmethod
    def of(cls, null: NullArrays, share: np.ndarray) -> tuple[ScoreTest, Columns]:
        weights = null.copies * share
        given, spreads = _covariates(null, share)
        white = orthonormal(null, given, null.scores * (null.weights / weights)[:, None], weights)
        covariates, scores = np.split(np.ascontiguousarray(white.T), [-len(null.names)])
        # An effect moves a genotype's logit by its unweighted score, twice that if it is haploid.
        units = np.linalg.inv(scores * null.copies @ null.scores / weights.sum())
        products = weights * scores[:, None] * scores[None]
        if null.relationships is not None:
            root = np.sqrt(weights)
            shared = (root * scores)[:, None] * (null.relationships @ (root * scores).T).T[None]
            products += (shared + shared.swapaxes(0, 1)) / 2
        variance = products.sum(axis=2) / weights.sum()
        pairs = [null.copies, *products[triangle(len(scores))[:2]]]
        rows, chances, copies = _rows(null, white, weights)
        means, totals = np.split(np.ascontiguousarray(rows.T), [-len(scores)])
        sizes, lengths = means[0], (totals**2).sum(axis=0)
        means, design = means / sizes, Rows.of(rows, chances, 2048 * min(tuning().chunks, 32))
        others = covariates[len(covariates) - len(spreads) :]
        tabulated = len(scores) == 1 and len(weights) >= _LARGE and null.own[-1]
        test = cls(
            Regressors(
                design,
                design.like(copies),
                np.array(weights.sum()),
                np.array(weights.sum() * np.trace(variance) / (chances @ lengths)),
                units @ variance,
                np.array(any(scores.size for scores in null.own[1:3])),
            ),
            np.stack([covariates * line @ covariates.T for line in pairs]),
            np.stack([[totals * (chances * a * b) @ means.T for b in totals] for a in totals]),
            means @ (chances * lengths**2),
            spreads,
            np.maximum([others, -others], 0.0) ** 3 @ weights / weights.sum(),
            RareTail.of(sizes, totals[0], chances) if tabulated else None,
        )
        linear, quadratic = white * weights[:, None], np.zeros((len(weights), 0))
        return test, Columns(linear, quadratic, weights, null.copies, null.informative)

    @property
    def _components(self) -> int:
        return len(self.third)

    @property
    def _total(self) -> float:
        """Of the weights, for use from Python."""
        return float(self.design.total)

    def _fit(self, sums: Sums) -> _GenotypeFit:
        total, counts, count = self.design.total, sums.counts, self._components
        raw = sums.linear[:, :-count] / total
        residual = sums.gram - total * contract(raw[:, None], raw[None])
        # A marker with no 2, or no 0, is that of carriers.
        floor = (counts.low > 1 - ROUNDING) * 1.0
        trials = jnp.where(counts.high - floor < 1 + ROUNDING, 1.0, 2.0)
        sign = jnp.where(counts.mean - floor > trials / 2, -1.0, 1.0)
        first = np.eye(raw.shape[1])[:1, :, None]
        a = sign[:, None] * (raw - first * (floor + trials * (sign < 0))[:, None])
        moved = jnp.einsum("pcd,gdm->gpcm", self.second, a)
        moments = moved[:, :, 0] - contract(moved, a[:, None]) / trials[:, None]
        unit = self.second[1:, 0, 0][triangle(count)[2]][None, :, :, None] / total
        pooled = total * a[:, 0] * (1 - a[:, 0] / trials)
        shape = moments[:, 1:][:, triangle(count)[2]]
        excess = shape - unit * _LEAST_SHARE * pooled[:, None, None]
        believed = jax.vmap(lambda v: sweep(v, 0 * v[0], 0 * v[0]).definite)(excess)
        spread = jnp.where(believed, jnp.maximum(moments[:, 0], _LEAST_SHARE * pooled), pooled)
        return _GenotypeFit(
            trials,
            sign,
            a,
            residual,
            jnp.einsum("ggm->gm", residual) / spread,
            jnp.where(believed[:, None, None], shape, unit * pooled[:, None, None]),
            ~believed,
        )

    def __call__(self, sums: Sums) -> Result:
        """Members share the shape of their variances, and are correlated as their residuals are."""
        fit, count = self._fit(sums), self._components
        squares = jnp.einsum("ggm->gm", fit.residual)
        kept = varies(sums)
        size = jnp.einsum("gkkm->gm", fit.shape) / count
        shape = jnp.where(kept[:, None, None], fit.shape / size[:, None, None], 0.0).sum(axis=0)
        shape /= kept.sum(axis=0)[None, None]
        explained = squares < EXPLAINED * jnp.einsum("ggm->gm", sums.gram)
        scale = jnp.where(explained, 0.0, jnp.sqrt(fit.dispersion * size / squares))
        between = fit.residual * scale[None] * scale[:, None]
        variance = between[:, None, :, None] * shape[None, :, None]
        least = EXPLAINED * jnp.einsum("gkgkm->gkm", variance)
        return Result.of(sums.linear[:, -count:], variance, least, kept)

    def explained(self, sums: Sums) -> np.ndarray:
        raw, total = sums.linear[0, : -self._components], self._total
        spread = sums.gram[0, 0] - raw[0] ** 2 / total
        return (raw[1:] ** 2).sum(axis=0) / total > _EXPLAINED_SHARE * spread

    def _adjusted(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """The sums with the adjusted scores, and the squares that the other covariates leave."""
        last = sums.linear.shape[1] - self._components
        baseline, scores = np.split(sums.linear[:, :last], [last - len(self.spreads)], axis=1)
        squares = np.einsum("ggm->gm", sums.gram) - (baseline**2).sum(axis=1) / self._total
        return scores, np.maximum(squares, ROUNDING)[:, None]

    def error_of_adjusted(self, sums: Sums) -> np.ndarray:
        least = np.asarray(self.spreads).min(initial=np.inf)
        return 1 / (least * np.sqrt(self._adjusted(sums)[1][:, 0]))

    def log_p_of_adjusted(self, sums: Sums) -> np.ndarray:
        """Each score is taken as Poisson, with the skewness of the tail that the marker is in."""
        spreads, tails = (np.asarray(x)[..., None] for x in (self.spreads, self.tails))
        if not len(spreads):
            return super().log_p_of_adjusted(sums)
        scores, squares = self._adjusted(sums)
        rarer = sums.counts.mean < (sums.counts.low + sums.counts.high) / 2
        above = (scores > 0) == rarer[:, None]
        z, skew = np.abs(scores) / np.sqrt(squares), np.where(above, *tails) / np.sqrt(squares)
        deviance = skewed_deviance(z, skew)
        large = (z**2 / (spreads * np.sqrt(squares))).sum(axis=1) > _SECOND_ORDER
        return np.where(large, log_chi_square_tail(deviance, len(spreads)), 0.0)

    def corrected(self, sums: Sums, result: Result, wanted: np.ndarray) -> Result:
        markers, change, beta, se = jax.device_get(_prepare(self, jax.device_put(sums)))
        p_value = np.exp(log_chi_square_tail(result.statistic, self._components))
        chosen = np.flatnonzero(wanted & (change > _CHANGE * (1 + p_value / _SMALL)))
        result = Result(np.array(result.statistic), np.array(beta), np.array(se))
        for correct in (self._tabulated, self._regressed):
            if len(chosen):
                done, found = correct(
                    jax.tree.map(lambda a, k=chosen: a[k], markers), se[0, chosen]
                )
                for field, values in zip(result, found, strict=True):
                    field[..., chosen[done]] = values[done].T
                chosen = chosen[~done]
        return result

    def _regressed(self, markers: Marker, _: np.ndarray) -> tuple[np.ndarray, Result]:
        return np.ones(len(markers.trials), bool), saddlepoints(self.design, markers)

    def _tabulated(self, markers: Marker, se: np.ndarray) -> tuple[np.ndarray, Result]:
        """The markers that the table serves, and the results by marker. `se` is the score's."""
        if self.rare is None:
            return np.zeros(len(se), bool), Result(se, se[:, None], se[:, None])
        total, unit, fit = self._total, np.asarray(self.design.units)[0, 0], markers.coefficients
        copies = total * fit[:, 0]
        statistic, tilt = self.rare(copies, total * fit[:, -1], (unit / se) ** 2)
        beta = markers.sign * unit * tilt
        se = np.divide(np.abs(beta), np.sqrt(statistic), out=se.copy(), where=statistic > 0)
        least = np.where(copies < FEW_COPIES, _REGRESSED[1], _REGRESSED[0])
        done = (fit[:, 0] < 2 * _RARE) & (log_chi_square_tail(statistic, 1) > np.log(least))
        done &= total * (fit[:, 1:-1] ** 2).sum(axis=1) < _UNEXPLAINED * markers.squares
        return done, Result(statistic, beta[:, None], se[:, None])


def _rows(null: NullArrays, white: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those of the regressions, with their weights and their copies."""
    if null.relationships is None:
        return white, weights, null.copies
    members, chances = sharing_sets(null.relationships)
    sizes = members.sum(axis=1)
    mean = members @ weights / sizes
    return members @ (white * weights[:, None]) / mean[:, None], chances * mean, chances * sizes


def _covariates(
    null: NullArrays, share: np.ndarray
) -> tuple[Float[np.ndarray, "subject column"], Float[np.ndarray, " adjusted"]]:
    """Those that add to the ones before, and how much the adjusted scores at their end vary.

    An effect moves a genotype's mean by the unweighted score, twice that if it is haploid.
    """
    baseline, initial, others, conditional = null.own
    sex = np.zeros((len(share), 0)) if not conditional or np.ptp(share) == 0 else share[:, None]
    added = np.hstack([sex, initial / share[:, None], others / share[:, None]])
    if not added.size:
        return baseline, np.zeros(0)
    white, factor = whiten(np.hstack([baseline, added]))
    kept, first = np.asarray(white.any(axis=0)), white.shape[1] - others.shape[1]
    return white[:, kept], np.diag(factor)[1:][first:][kept[first:]]


def skewed_deviance(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """That of Poisson counts with these z-scores and skewnesses, summed along the second axis."""
    each = 2 * ((1 + skew * z) * np.log1p(skew * z) - skew * z) / skew**2
    return np.maximum(each.sum(axis=1), 0.0)


def orthonormal(
    null: NullArrays, covariates: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The columns of `Regressors`."""
    columns = np.column_stack([np.ones(len(weights)), covariates, scores])
    root, count = np.sqrt(weights / weights.sum()), scores.shape[1]
    factor = np.asarray(np.linalg.qr(columns * root[:, None], mode="r"))
    left = np.abs(np.diag(factor))[-count:] / np.linalg.norm(factor[:, -count:], axis=0)
    if len(factor) < columns.shape[1] or left.min() < 1e-7:
        raise InputError(
            f"Among the {len(weights):,} subjects with genotypes, the covariates leave nothing of "
            f"the scores of {listing(null.names)} to test. Check that the IDs match, or adjust "
            "for fewer transitions."
        )
    return columns @ np.linalg.inv(factor * np.sign(np.diag(factor))[:, None])


@compiled()
def _prepare(test: CalibratedTest, sums: Sums) -> tuple[Marker, Array, Array, Array]:
    """The markers for `saddlepoints`, about how far that would move log p, and the effects.

    The deviance is the statistic less κ₃(t, t, t)/3 and terms in κ₄, for the tilt t = V⁻¹ U.
    """
    fit, count = jax.tree.map(lambda array: array[0], test._fit(sums)), test._components
    score, a = fit.sign[None] * sums.linear[0, -count:], fit.coefficients
    tilt = sweep(fit.shape, score, 0 * score).solved
    cubes = jnp.einsum("ijkc,im,jm,km,cm->m", test.third, tilt, tilt, tilt, a)
    quartics = (tilt**2).sum(axis=0) ** 2 * jnp.maximum(test.fourth @ a, test.fourth[0] * a[0])
    change = (jnp.abs(cubes) * (1 - 2 * a[0] / fit.trials) / 6 + quartics / 24) / fit.dispersion

    units = jnp.asarray(test.design.units)
    back = jnp.linalg.inv(units)
    variance = jnp.einsum("ik,ijm,jl->klm", back, fit.shape, back) * fit.dispersion[None, None]
    effects = sweep(variance, back.T @ sums.linear[0, -count:], 0 * score)
    squares = fit.residual[0] + test.design.total * (a**2).sum(axis=0)
    coefficients = jnp.concatenate([a, score / test.design.total])
    markers = Marker(coefficients.T, squares, fit.trials, fit.dispersion, fit.sign)
    change = jnp.where(fit.doubtful, jnp.inf, change)
    return markers, change, effects.solved, jnp.sqrt(effects.diagonal)
