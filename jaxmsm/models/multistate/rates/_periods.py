"""The rates of a Markov model that are constant, or that all change at the same cuts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxmsm._errors import InputError
from jaxmsm.data import MOST_CELLS, Encoding, Formula, distinct, encode
from jaxmsm.kernels import Graph
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.base._period_design import with_periods
from jaxmsm.models.base._rows import complete_rows
from jaxmsm.models.multistate._parts import RateSegments
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import TimeSpans, split_at
from jaxmsm.models.multistate.likelihood._intensity import (
    FixedSegments,
    Intensity,
    LogLinearRates,
    RateFunction,
    StudyTimes,
    bounded,
)
from jaxmsm.models.multistate.likelihood._runs import DistinctRows, Features, PeriodRows


def in_periods(
    formulas: Sequence[Formula], cuts: tuple[float, ...], h: Histories, begins: np.ndarray
) -> tuple["PeriodIntensity", RateSegments]:
    """For one formula an edge, and the intervals that begin on these rows."""
    spans, period = _periods(cuts, h.time[begins], h.time[begins + 1])
    kinds = list(dict.fromkeys(formulas))
    encoded, uses = [_encoded(formula, h, begins) for formula in kinds], map(kinds.index, formulas)
    # Rounding can differ between equal rows once they are whitened.
    ids = DistinctRows.of(np.hstack([raw for _, raw in encoded])).ids
    features: Features
    if cuts:
        names = tuple(f"period{number + 2}" for number in range(len(cuts)))
        designs = [(encoding, raw[spans.interval]) for encoding, raw in encoded]
        linear, design, covariates = with_periods(designs, uses, period, names)
        features = PeriodRows(design, covariates, period, distinct([ids[spans.interval], period]))
    else:
        linear, values = Linear.of([(e, e.names, raw) for e, raw in encoded], uses)
        features = DistinctRows(values, ids)
    intensity = PeriodIntensity.of(h.graph, linear, cuts)
    return intensity, RateSegments(intensity.function, spans, features)


def _encoded(formula: Formula, h: Histories, begins: np.ndarray) -> tuple[Encoding, np.ndarray]:
    """A row that lacks a covariate has no use for the formula, and gets the others' mean."""
    complete = complete_rows(h.panel, formula.columns, h.rows[begins])
    encoding, raw = encode(formula, h.panel, h.rows[begins[complete]], h.rows[h.last])
    if complete.all():
        return encoding, raw
    filled = np.tile(raw.mean(axis=0), (len(begins), 1))
    filled[complete] = raw
    return encoding, filled


def _periods(
    cuts: tuple[float, ...], start: np.ndarray, end: np.ndarray
) -> tuple[TimeSpans, np.ndarray]:
    """Intervals split at the cuts, with the period of each piece."""
    crossed = (np.searchsorted(cuts, end) - np.searchsorted(cuts, start, side="right")).clip(0)
    if (pieces := len(start) + int(crossed.sum())) * len(cuts) > MOST_CELLS:
        raise InputError(
            f"{len(cuts):,} cuts would split the intervals into {pieces:,} pieces, each with a "
            f"column for every period, and the limit is {MOST_CELLS:,} cells. Use fewer cuts."
        )
    spans = split_at(cuts, start, end)
    return spans, np.searchsorted(cuts, spans.start, side="right")


@dataclass(frozen=True)
class PeriodIntensity(Intensity):
    function: RateFunction
    linear: Linear
    cuts: tuple[float, ...]

    @classmethod
    def of(cls, graph: Graph, linear: Linear, cuts: tuple[float, ...]) -> "PeriodIntensity":
        return cls(LogLinearRates(graph, linear.size, linear.function()), linear, cuts)

    @property
    def changes(self) -> np.ndarray:
        return np.array(self.cuts)

    @property
    def typical(self) -> dict[str, Any]:
        return self.linear.typical

    @property
    def settles(self) -> float:
        return max(self.cuts, default=-np.inf)

    def saved(self, coefficients: np.ndarray) -> dict[str, Any]:
        return self.linear.saved()

    def split(
        self, start: np.ndarray, end: np.ndarray, covariates: pd.DataFrame, near: Any
    ) -> tuple[TimeSpans, np.ndarray]:
        spans, period = _periods(self.cuts, start, end)
        return spans, np.eye(len(self.cuts) + 1)[period, 1:]

    def features(self, covariates: pd.DataFrame, clock: np.ndarray) -> np.ndarray:
        return self.linear.features(covariates, clock)

    def traced(self, covariates: pd.DataFrame, times: StudyTimes, near: Any) -> FixedSegments:
        first, last = np.array([[times.first], [times.last]])
        spans, clocks = self.split(first, last, covariates, near)
        table = [self.features(covariates, np.tile(x, (len(covariates), 1))).T for x in clocks]
        return _PeriodSegments(np.array(table), np.array([-np.inf, *spans.start[1:], np.inf]))


class _PeriodSegments(FixedSegments):
    """A step for each period. Those after the end have no length, and the rates of the last."""

    def __call__(
        self, profile: Array, start: Array, end: Array, whole: bool = False
    ) -> tuple[Array, Array]:
        features = list(jnp.asarray(self.table)[..., profile])
        for period in range(1, len(features)):
            reached = (end > self.edges[period])[None]
            features[period] = jnp.where(reached, features[period], features[period - 1])
        return jnp.stack(features), jnp.diff(bounded(self.edges, start, end), axis=0)
