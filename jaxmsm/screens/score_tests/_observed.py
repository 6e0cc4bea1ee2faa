"""Jiang and Cook's score test, with its variance from the observed information.

A marker g multiplies each subject's derivatives in its effects, so the extended model has the
score Σ g R and the informations Σ g² A and Σ g B, for R, A and B that do not depend on it.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.fitting import refitted
from jaxmsm.screens._null_model import Null, NullArrays
from jaxmsm.screens.score_tests._score_test import (
    EXPLAINED,
    Result,
    ScoreTest,
    contract,
    triangle,
    varies,
)
from jaxmsm.screens.score_tests._sums import Columns, Sums


class ObservedTest(ScoreTest):
    """The linear columns are R, then B times a root of the null fit's covariance."""

    components: int = eqx.field(static=True)

    @staticmethod
    def arrays(null: Null) -> NullArrays:
        if null.fitted.robust:
            raise InputError(
                "Where a robust variance is needed, the observed information is not the variance "
                'of the score. Use test="calibrated", or fit with variance="observed".'
            )
        if null.fitted.bound.sample.grouped:
            raise InputError(
                "Where subjects share random effects, the observed information is no sum over "
                'subjects. Use test="calibrated".'
            )
        # A fit's information is from before its last step, and V can be a small difference.
        fitted, weights, count = null.fitted, null.weights, len(null.names)
        again = refitted(fitted, fitted.problem.weights, fitted.solution.position)
        root = np.asarray(again.solution.cov_factor)
        informations = null.informations() * weights[:, None, None]
        cross = (informations[..., :-count] @ root).reshape(len(weights), -1)
        rows, columns, _ = triangle(count)
        linear = np.hstack([null.scores * weights[:, None], cross])
        return null.arrays(linear, informations[..., -count:][:, rows, columns])

    @classmethod
    def of(cls, null: NullArrays, share: np.ndarray) -> tuple[ScoreTest, Columns]:
        linear, quadratic = null.own
        columns = Columns(linear, quadratic, null.copies * share, null.copies, null.informative)
        return cls(len(null.names)), columns

    def __call__(self, sums: Sums) -> Result:
        count, (members, _, markers) = self.components, sums.linear.shape
        cross = sums.linear[:, count:].reshape(members, count, -1, markers)
        own = sums.quadratic[:, :, triangle(count)[2]].transpose(0, 2, 1, 3, 4)
        variance = own - contract(cross[:, :, None, None], cross[None, None])
        least = EXPLAINED * jnp.abs(jnp.einsum("gkgkm->gkm", own))
        return Result.of(sums.linear[:, :count], variance, least, varies(sums))
