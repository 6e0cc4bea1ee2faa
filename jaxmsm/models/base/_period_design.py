"""Linear predictors with an effect of each period, found without a column for each in the data.

Whitened indicators are dense, but they are a linear function of the whitened covariates and the
period. So a row need only carry those.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxmsm.data import Encoding
from jaxmsm.models.base._linear_predictor import COLLINEAR, ROUNDING, Basis, Linear, whiten
from jaxmsm.models.base._parameters import require_few_parameters


class PeriodDesign(eqx.Module):
    """A row's features are its line of `by_period`, plus its covariates times `by_covariate`.

    `columns` has the feature that each covariate equals.
    """

    by_period: Float[Any, "period feature"]
    by_covariate: Float[Any, "covariate feature"]
    columns: tuple[int, ...] = eqx.field(static=True)


def with_periods(
    designs: Sequence[tuple[Encoding, np.ndarray]],
    uses: Iterable[int],
    period: Int[np.ndarray, " row"],
    names: tuple[str, ...],
) -> tuple[Linear, PeriodDesign, Float[np.ndarray, "row covariate"]]:
    """As `Linear.of`, with an indicator of each period after the first added to every formula."""
    uses, widths = tuple(uses), [raw.shape[1] for _, raw in designs]
    require_few_parameters(sum(1 + widths[use] + len(names) for use in uses), len(period))
    bases, covariates, by_period = [], [], []
    by_covariate = np.zeros((sum(widths), sum(widths) + len(widths) * len(names)))
    columns: list[int] = []
    for number, (encoding, raw) in enumerate(designs):
        (white, own), width = whiten(raw), raw.shape[1]
        shares, kept = _indicator_shares(white, period, len(names) + 1)
        factor = np.hstack([np.pad(own, ((0, len(names)), (0, 0))), shares])
        inverse = np.linalg.inv(shares[1 + width :]) * kept
        indicators = np.eye(len(names) + 1)[:, 1:]
        by_period.append(np.pad((indicators - shares[0]) @ inverse, ((0, 0), (width, 0))))
        row, column = len(columns), len(columns) + number * len(names)
        by_covariate[row : row + width, column : column + width + len(names)] = np.hstack(
            [np.eye(width), -shares[1 : 1 + width] @ inverse]
        )
        columns += range(column, column + width)
        bases.append(Basis(encoding, encoding.names + names, factor))
        covariates.append(white)
    design = PeriodDesign(np.hstack(by_period), by_covariate, tuple(columns))
    return Linear(tuple(bases), uses), design, np.hstack(covariates)


def _indicator_shares(
    white: Float[np.ndarray, "row covariate"], period: Int[np.ndarray, " row"], periods: int
) -> tuple[Float[np.ndarray, "column indicator"], np.ndarray]:
    """The columns that `whiten` would add to its factor, and which indicators it would keep.

    The mean products of all columns are those of a few rows: one of means for each period, and a
    triangle for the covariates' variation within periods.
    """
    (rows, width), counts = white.shape, np.bincount(period, minlength=periods)
    sums = np.array([np.bincount(period, column, periods) for column in white.T])
    means, share = sums.reshape(width, periods) / np.maximum(counts, 1), counts / rows
    triangle = np.linalg.qr(white - means.T[period], mode="r") / np.sqrt(rows)
    between = np.vstack([np.ones(periods), means, np.eye(periods)[1:]]) * np.sqrt(share)
    columns = np.hstack([between, np.pad(triangle.T, ((1, periods - 1), (0, 0)))])
    factor, kept = np.eye(len(columns)), np.zeros(periods - 1, bool)
    for number, part in enumerate(share[1:]):
        index = 1 + width + number
        left = columns[index]
        for _ in range(2):  # the second pass removes what rounding left
            shares = columns[:index] @ left
            left -= shares @ columns[:index]
            factor[:index, index] += shares
        length = np.linalg.norm(left)
        kept[number] = length > COLLINEAR * np.sqrt(part * (1 - part)) + ROUNDING
        factor[index, index] = length if kept[number] else 1.0
        left *= kept[number] / factor[index, index]
    return factor[:, 1 + width :], kept
