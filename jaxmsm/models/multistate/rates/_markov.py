"""The Markov model with log-linear rates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxmsm._errors import InputError
from jaxmsm.data import MOST_CELLS, Encoding, Formula, distinct, encode
from jaxmsm.models.base._arguments import increasing
from jaxmsm.models.base._linear_predictor import Linear, columns_of, formula_arguments, formulas_for
from jaxmsm.models.base._parameters import Constraints, ParameterKind, require_few_parameters
from jaxmsm.models.base._period_design import with_periods
from jaxmsm.models.base._rows import complete_rows
from jaxmsm.models.base._study_model import StudyContext
from jaxmsm.models.multistate._model import IntensityModel
from jaxmsm.models.multistate._parts import BoundRates
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import TimeSpans, split_at
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._intensity import (
    FixedSegments,
    Intensity,
    LogLinearRates,
    RateFunction,
    bounded,
)
from jaxmsm.models.multistate.likelihood._runs import DistinctRows, Features, PeriodRows

RATE = ParameterKind("rate", exponentiated=True, tested=False)
HAZARD_RATIO = ParameterKind("hazard ratio", exponentiated=True, tested=True)


@dataclass(frozen=True, init=False, repr=False)
class Markov(IntensityModel):
    """A continuous-time Markov model with rates exp(log rate + effects · covariates).

    Args:
        transitions: The jumps allowed, such as `["well->ill", "ill->dead"]`.
        covariates: One formula for every transition, or a dict of formulas by transition. An
            interval takes its covariates from its earlier row.
        deaths: Absorbing states whose time of entry is exact, the state just before unknown.
        censored: Codes in the state column that stand for sets of states.
        cuts: Times at which every rate may change.
        equal: Lists of labels that share one value.
        fixed: Values to hold labels at.
        phases: For some states, the number of phases of their sojourn time.
    """

    space: TransitionStructure
    formulas: tuple[Formula, ...]
    cuts: tuple[float, ...]
    constraints: Constraints

    def __init__(
        self,
        transitions: Iterable[str],
        *,
        covariates: str | Mapping[str, str] | None = None,
        deaths: Iterable[Any] | None = None,
        censored: Mapping[Any, Iterable[Any]] | None = None,
        cuts: Iterable[float] | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
        phases: Mapping[Any, int] | None = None,
    ) -> None:
        space = TransitionStructure.of(transitions, deaths, censored, phases)
        count, find = len(space.latent.graph.edges), partial(space.find_edges, what="covariates")
        vars(self).update(
            space=space,
            formulas=formulas_for(count, covariates, find, "covariates", '{"1->2": "sex + age"}'),
            cuts=increasing(cuts, "cuts"),
            constraints=Constraints.of(equal, fixed),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of(self.formulas)

    def edges_using(self, column: str) -> np.ndarray:
        return np.array([column in formula.columns for formula in self.formulas])

    def arguments(self) -> dict[str, Any]:
        covariates = formula_arguments(self.space.latent.transitions, self.formulas)
        own = {"covariates": covariates, "cuts": list(self.cuts)}
        return self.space.arguments() | own | self.constraints.arguments()

    def bind_rates(
        self, histories: Histories, begins: np.ndarray, guesses: np.ndarray
    ) -> BoundRates:
        h, latent = histories, self.space.latent
        require_few_parameters(len(latent.graph.edges) * (1 + len(self.cuts)))
        spans, period = _periods(self.cuts, h.time[begins], h.time[begins + 1])
        formulas = list(dict.fromkeys(self.formulas))
        encoded = [_encoded(formula, h, begins) for formula in formulas]
        uses = map(formulas.index, self.formulas)
        # Rounding can differ between equal rows once they are whitened.
        ids = DistinctRows.of(np.hstack([raw for _, raw in encoded])).ids
        features: Features
        if self.cuts:
            names = tuple(f"period{number + 2}" for number in range(len(self.cuts)))
            designs = [(encoding, raw[spans.interval]) for encoding, raw in encoded]
            linear, design, covariates = with_periods(designs, uses, period, names)
            features = PeriodRows(
                design, covariates, period, distinct([ids[spans.interval], period])
            )
        else:
            linear, values = Linear.of([(e, e.names, raw) for e, raw in encoded], uses)
            features = DistinctRows(values, ids)
        block = linear.block(latent.transitions, guesses, RATE, HAZARD_RATIO)
        return BoundRates(spans, features, block, self._intensity(linear))

    def intensity(self, saved: Mapping[str, Any]) -> Intensity:
        return self._intensity(Linear.restored(saved))

    def _intensity(self, linear: Linear) -> Intensity:
        function = LogLinearRates(self.space.latent.graph, linear.size, linear.function())
        return _Periods(function, linear, self.cuts)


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
class _Periods(Intensity):
    function: RateFunction
    linear: Linear
    cuts: tuple[float, ...]

    @property
    def typical(self) -> dict[str, Any]:
        return self.linear.typical

    @property
    def settles(self) -> float:
        return max(self.cuts, default=-np.inf)

    def saved(self, coefficients: np.ndarray) -> dict[str, Any]:
        return self.linear.saved()

    def split(self, start: np.ndarray, end: np.ndarray) -> tuple[TimeSpans, np.ndarray]:
        spans, period = _periods(self.cuts, start, end)
        return spans, np.eye(len(self.cuts) + 1)[period, 1:]

    def features(self, covariates: pd.DataFrame, clock: np.ndarray) -> np.ndarray:
        return self.linear.features(covariates, clock)

    def traced(self, features: np.ndarray, context: StudyContext) -> FixedSegments:
        inside = [cut for cut in self.cuts if 0 < cut < context.horizon]
        return _PeriodSegments(features.transpose(1, 2, 0), np.array([-np.inf, *inside, np.inf]))


class _PeriodSegments(FixedSegments):
    """A step for each period. Those after the end have no length, and the rates of the last."""

    def __call__(
        self, profile: Array, start: Array, end: Array, whole: bool = False
    ) -> tuple[Array, Array]:
        features = list(jnp.asarray(self.table)[..., profile])
        for period in range(1, len(features)):
            features[period] = jnp.where(
                (end > self.edges[period])[None], features[period], features[period - 1]
            )
        return jnp.stack(features), jnp.diff(bounded(self.edges, start, end), axis=0)
