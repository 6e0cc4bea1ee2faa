"""The rates of a Markov model whose formulas change inside an interval."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm.data import distinct, first_of_each
from jaxmsm.kernels import Graph
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.multistate._parts import RateSegments
from jaxmsm.models.multistate.histories._segments import TimeSpans
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._intensity import (
    FixedSegments,
    Intensity,
    LogLinearRates,
    StudyTimes,
)
from jaxmsm.models.multistate.likelihood._runs import DistinctRows
from jaxmsm.models.multistate.rates._error_control import refined
from jaxmsm.models.multistate.rates._interpolated import interpolated_segments
from jaxmsm.models.multistate.rates._magnus import MagnusRates, half_steps
from jaxmsm.models.multistate.rates._time_design import INSIDE, PERIOD, TimeDesign

_PREDICTION_ERROR = 5e-5
_RANDOM_ERROR = 0.004  # in a log-likelihood, if the errors of its intervals are independent
_COMMON_ERROR = 0.15  # and if they all had their largest size and one sign
_TOLERANCES = (1e-7, 5e-5)  # the least and the most for one interval


@dataclass(frozen=True)
class TimeIntensity(Intensity):
    """A segment's clock has a time within its piece, and then the time of each node."""

    function: Any
    linear: Linear
    design: TimeDesign

    @classmethod
    def of(cls, graph: Graph, linear: Linear, design: TimeDesign) -> "TimeIntensity":
        kind = MagnusRates if design.smooth else LogLinearRates
        return cls(kind(graph, linear.size, linear.function()), linear, design)

    @classmethod
    def restored(cls, graph: Graph, saved: Mapping[str, Any]) -> "TimeIntensity":
        linear, own = Linear.restored(saved), saved["in_time"]
        encodings, cuts = tuple(b.encoding for b in linear.bases), tuple(map(tuple, own["cuts"]))
        design = TimeDesign(encodings, cuts, own["advancing"], own["by_period"], own["settles"])
        return cls.of(graph, linear, design)

    def saved(self, coefficients: np.ndarray) -> dict[str, Any]:
        design = self.design
        own = {"cuts": [*map(list, design.cuts)], "advancing": dict(design.advancing)}
        return self.linear.saved() | {
            "in_time": own | {"by_period": design.by_period, "settles": design.settles}
        }

    @property
    def typical(self) -> dict[str, Any]:
        found = self.linear.typical.items()
        return {name: x for name, x in found if not (self.design.by_period and name == PERIOD)}

    @property
    def advancing(self) -> Mapping[str, float]:
        return self.design.advancing

    @property
    def changes(self) -> np.ndarray:
        return self.design.changes

    @property
    def settles(self) -> float:
        return self.design.settles

    @property
    def adaptive(self) -> bool:
        return self.design.smooth

    def features_at(
        self, covariates: pd.DataFrame, time: np.ndarray, within: np.ndarray
    ) -> Float[np.ndarray, "row feature"]:
        columns = self.design.columns(covariates, time, within)
        return np.hstack([b.whitened(x) for b, x in zip(self.linear.bases, columns, strict=True)])

    def features(self, covariates: pd.DataFrame, clock: np.ndarray) -> np.ndarray:
        nodes = clock.shape[1] - 1
        frame = covariates.take(np.arange(len(clock)).repeat(nodes))
        found = self.features_at(frame, clock[:, 1:].ravel(), clock[:, 0].repeat(nodes))
        return found.reshape(len(clock), nodes * found.shape[1])

    def log_rates(
        self, covariates: pd.DataFrame, near: Coefficients, steps: TimeSpans, times: np.ndarray
    ) -> Float[np.ndarray, "class edge node step"]:
        """The log rates at `times`, which have a row for each node and a column for each step."""
        frame = covariates.take(np.tile(steps.interval, len(times)))
        within = np.tile((steps.start + steps.end) / 2, len(times))
        features = self.features_at(frame, times.ravel(), within)
        effects = np.pad(near.rates, ((0, 0), (0, 1)))[:, np.array(self.function.linear.index)]
        found = (effects[..., 0] + near.log_open)[..., None] + effects[..., 1:] @ features.T
        return found.reshape(*found.shape[:2], *times.shape)

    def split(
        self, start: np.ndarray, end: np.ndarray, covariates: pd.DataFrame, near: Coefficients
    ) -> tuple[TimeSpans, np.ndarray]:
        pieces = self.design.pieces(covariates, start, end)
        if not self.adaptive:
            return pieces, np.tile((pieces.start + pieces.end)[:, None] / 2, 2)
        log_rates = partial(self.log_rates, covariates, near)
        steps, _ = refined(self.function.graph, log_rates, pieces, _PREDICTION_ERROR, True)
        return _with_clock(steps, np.zeros(len(start), bool))

    def integrated(
        self,
        covariates: pd.DataFrame,
        pieces: TimeSpans,
        events: Bool[np.ndarray, " interval"],
        weights: Float[np.ndarray, " interval"],
        near: Coefficients,
    ) -> RateSegments:
        """The segments of a panel's intervals, some of which end in `events`."""
        count = max(len(weights), weights.sum())
        tolerance = np.clip(min(_RANDOM_ERROR / count**0.5, _COMMON_ERROR / count), *_TOLERANCES)
        log_rates = partial(self.log_rates, covariates, near)
        steps, excess = refined(self.function.graph, log_rates, pieces, tolerance, False)
        spans, clock = _with_clock(steps, events)
        values = self.features(covariates.take(spans.interval), clock)
        return RateSegments(
            self.function, spans, shared_rows(values), float(np.linalg.norm(excess))
        )

    def traced(self, covariates: pd.DataFrame, times: StudyTimes, near: Any) -> FixedSegments:
        return interpolated_segments(self, covariates, times, near)


def shared_rows(values: Float[np.ndarray, "segment feature"]) -> DistinctRows:
    """Rows that differ only by the rounding of their products are made equal."""
    ids = distinct([np.zeros(len(values), int), *values.round(12).T])
    return DistinctRows(values[first_of_each(ids)][ids], ids)


def _with_clock(steps: TimeSpans, events: np.ndarray) -> tuple[TimeSpans, np.ndarray]:
    """An event has the rates of the piece that it ends, even where one jumps at that time."""
    spans, times = half_steps(steps, events)
    within = (spans.start + spans.end) / 2
    last = np.flatnonzero(np.diff(spans.interval, append=-1))[events]
    within[last] = within[last - 1]
    times[last] -= INSIDE * (spans.end - spans.start)[last - 1, None]
    return spans, np.column_stack([within, times])
