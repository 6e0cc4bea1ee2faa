"""The null distribution of U = Σ g R, for any sparse g and one efficient score R.

Given g, a subject's R has a variance v that is linear in their covariates. So U has the variance
Σ v g̃², where g̃ is g less its least-squares fit on those. Its tail is that of a sum of N scores
drawn from the cohort, with the N that gives it the kurtosis of U. For hard calls N is about the
minor allele count. Since U is standardised by its carriers' own v, the draws are stratified by
whether v is above its mean. With relatives, a draw is the sum over a set of those who may share an
allele.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.models import whiten
from jaxmsm.screens._null_model import NullArrays, informs
from jaxmsm.screens._relatives import SharingSets, sharing_sets
from jaxmsm.screens.score_tests._calibrated import orthonormal
from jaxmsm.screens.score_tests._rare_tail import RareTail
from jaxmsm.screens.sets._minor_alleles import with_values

_LEAST_VARIANCE = 0.05  # of a subject's score, whose mean variance is 1
_CLEAR = 4.0  # the z-score beyond which another effect's score is believed to predict a variance
_EXPLAINED = 1e-6  # a variance under this share of that before the fit is 0
_ABOVE_MEAN = 1 + 1e-6  # a variance that exceeds the mean of 1 by more than rounding
_MOST_DRAWS = 1e7
_FEW = 3  # of a row's draws, whose variance is taken to be at least the cohort's mean


class Scored(NamedTuple):
    """The tests of some rows g. Those that have nothing to test have NaN for `z` and `log_p`.

    Attributes:
        variance: Of U, without any inflation by relatives.
        draws: The number N.
        coefficients, products: These give the covariance g V g' - A B' - B A' of the rows.
    """

    z: Float[np.ndarray, " row"]
    log_p: Float[np.ndarray, " row"]
    variance: Float[np.ndarray, " row"]
    draws: Float[np.ndarray, " row"]
    coefficients: Float[np.ndarray, "row covariate"]
    products: Float[np.ndarray, "row covariate"]


class EfficientScore(NamedTuple):
    """Subjects whose likelihood does not depend on the effect have zeros, and so are left out.

    Attributes:
        columns: The score, then the covariates X over the number of subjects, then V X.
        variances: The diagonal of V. Like the columns, it allows for each subject's copies.
        copies: Of each subject.
        gram: X' V X.
        inflation: The factor by which relatives raise the variance of U.
        slope: How fast a subject's mean score rises with the effect.
    """

    columns: Float[np.ndarray, "subject column"]
    variances: Float[np.ndarray, " subject"]
    copies: Float[np.ndarray, " subject"]
    gram: Float[np.ndarray, "covariate covariate"]
    tail: RareTail
    inflation: float
    slope: float

    def __call__(self, rows: Any) -> Scored:
        sums = rows @ self.columns
        coefficients, weighted = np.hsplit(sums[:, 1:], 2)
        products = weighted - coefficients @ self.gram / 2
        squares = rows.data**2
        powers = (squares, squares * rows.data, squares**2)
        moments = [weighted[:, 0], *(with_values(rows, x) @ self.variances for x in powers)]
        variance = moments[1] - 2 * (coefficients * products).sum(axis=1)
        variance = np.where(variance > _EXPLAINED * moments[1], variance, np.nan)
        step = _step(np.array(moments) / self.gram[0, 0], np.isfinite(variance))
        step = np.maximum(step, variance / _MOST_DRAWS)
        # A few carriers with small variances can still have scores as large as anyone's.
        plain = with_values(rows, squares) @ self.copies
        lacking = np.maximum(plain - moments[1], 0) / np.maximum(plain, _FEW * step)
        raised = variance + _FEW * step * lacking
        draws, z = np.maximum(raised / step, 1.0), sums[:, 0] / np.sqrt(self.inflation * raised)
        return Scored(z, self.tail.log_two_sided(draws, z), variance, draws, coefficients, products)

    def effects(self, scored: Scored) -> tuple[Float[np.ndarray, " row"], ...]:
        """The approximate effect of one unit of each row, and its standard error."""
        unit = np.sqrt(self.inflation * scored.draws / scored.variance) / self.slope
        return tuple(unit * x for x in self.tail.estimate(scored.draws, scored.z))


def _step(moments: Float[np.ndarray, "4 row"], varies: Bool[np.ndarray, " row"]) -> np.ndarray:
    """The square of the value g that Poisson counts would need, to be as skewed or heavy-tailed."""
    mean, second, third, fourth = moments
    variance = np.where(varies, second - mean**2, np.nan)
    skew = third - 3 * mean * second + 2 * mean**3
    excess = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4 - 3 * variance**2
    return np.maximum((skew / variance) ** 2, excess / variance)


def efficient_scores(null: NullArrays) -> list[EfficientScore]:
    """Of each tested effect given the others, then of each two in the same and opposite senses."""
    sharing = None if null.relationships is None else sharing_sets(null.relationships)
    own = null.scores / np.sqrt(null.copies @ null.scores**2)
    count, found = own.shape[1], []
    for effect in range(count):
        others = np.delete(own, effect, axis=1)
        found.append(_efficient(null, null.scores[:, effect], others, sharing))
    for first, second in combinations(range(count), 2):
        for joint in (own[:, first] + own[:, second], own[:, first] - own[:, second]):
            found.append(_efficient(null, joint, own[:, :0], sharing))
    return found


def _efficient(
    null: NullArrays, raw: np.ndarray, others: np.ndarray, sharing: SharingSets | None
) -> EfficientScore:
    baseline, *adjusted = null.own[:3]
    copies = null.copies * (informative := informs(raw[:, None]))
    given = whiten(np.hstack([baseline, *adjusted, others])[informative])[0]
    kept, total = np.asarray(given.any(axis=0)), copies.sum()
    weighted = (raw * null.weights / null.copies)[informative, None]
    white = np.zeros((len(raw), kept.sum() + 2))
    white[informative] = orthonormal(null, given[:, kept], weighted, copies[informative])
    covariates, score = white[:, :-1], white[:, -1]
    variances = _variances(covariates, score, copies, 1 + kept[: baseline.shape[1]].sum())
    sizes, totals, chances, inflation = informative * 1.0, score, copies, 1.0
    if sharing is not None:
        sizes, totals, chances = sharing.members @ sizes, sharing.members @ score, sharing.chances
        inflation += score @ (null.relationships @ score) / total
    summed = variances / null.copies if sharing is None else sharing.members @ variances
    strata = summed > _ABOVE_MEAN * sizes
    shares, varied = covariates * (copies / total)[:, None], covariates * variances[:, None]
    return EfficientScore(
        np.column_stack([copies * score, shares, varied]),
        variances,
        copies,
        covariates.T @ varied,
        RareTail.of(*(x[sizes > 0] for x in (sizes, totals, chances, strata))),
        inflation,
        copies * score @ raw / total,
    )


def _variances(
    covariates: np.ndarray, score: np.ndarray, copies: np.ndarray, baseline: int
) -> Float[np.ndarray, " subject"]:
    """The squared scores' fit on the first covariates, and on any later that clearly predicts them.

    The later ones are other effects' scores. They can show who was at risk, but a chance fit on
    them would make a variance depend on the very events that are tested.
    """
    total, excess = copies.sum(), score**2 - 1
    slopes = (copies * excess) @ covariates / total
    errors = np.sqrt((copies * excess**2) @ covariates**2) / total
    believed = (np.arange(len(slopes)) < baseline) | (np.abs(slopes) > _CLEAR * errors)
    fitted = copies * np.maximum(1 + covariates @ (slopes * believed), _LEAST_VARIANCE)
    return fitted * total / fitted.sum()
