"""A continuous-time model applied to a panel."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import PANEL, PadPolicy, Panel, capacity
from jaxmsm.inference import Affine, LatentSum, Objective, ScoredSum, Solution, SumOfTerms
from jaxmsm.models.base._model import (
    BoundModel,
    Degeneracy,
    FilteredState,
    MarkerModel,
    ObservedIntervals,
    ParametricBootstrap,
    Prevalence,
    PrevalenceGrid,
)
from jaxmsm.models.multistate._restarts import Restarts, StateEmission
from jaxmsm.models.multistate.diagnostics import _explanations
from jaxmsm.models.multistate.diagnostics._decode import decode
from jaxmsm.models.multistate.diagnostics._filtered_state import latest
from jaxmsm.models.multistate.diagnostics._forward_filter import FilterModel
from jaxmsm.models.multistate.diagnostics._pearson_simulation import parametric_bootstrap
from jaxmsm.models.multistate.diagnostics._prevalence import prevalence
from jaxmsm.models.multistate.likelihood._mixture_sum import ClassSum, Membership
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.markers._marker_model import MultistateMarkerModel
from jaxmsm.models.multistate.markers._targets import Targets
from jaxmsm.models.multistate.prediction._predictor import Classes, MultistatePredictor

_value = compiled()(Objective.value)


@dataclass(frozen=True)
class BoundMultistate(BoundModel):
    predictor: MultistatePredictor
    table: SegmentTable
    emissions: tuple[StateEmission, ...]

    @property
    def _names(self) -> tuple[str, ...]:
        return ()

    @property
    def _prior(self) -> Membership | None:
        return None

    @property
    def _lift(self) -> Affine:
        return Affine(*(part[0] for part in self.predictor.lifts))

    def _posterior(self, position: np.ndarray) -> Float[np.ndarray, "class subject"]:
        return np.ones((1, len(self.sample.weights)))

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        kind = SumOfTerms if self.table.emission_model is None else LatentSum
        return kind(self._lift, self.table.pack(subjects, size, room), size)

    @property
    def _restarts(self) -> Restarts:
        return Restarts(self.parameters, self.emissions, self._names)

    @property
    def hides_maxima(self) -> bool:
        return bool(self._restarts.by_class.any())

    def assignments(self, position: np.ndarray) -> list[np.ndarray]:
        return self._restarts.assignments(position)

    def scattered(self, position: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if len(self.parameters.starts) == 1:
            return super().scattered(position, rng)
        return self._restarts.scattered(position, rng)

    def degenerate(self, solution: Solution) -> Degeneracy | None:
        if not self.emissions:
            return None
        values = self.parameters.values
        errors = np.linalg.norm(
            values.matrix @ (solution.cov_factor + solution.flat_factor), axis=1
        )
        return _explanations.collapsed(self._restarts, values(solution.position), errors)

    def _loglik(self, position: np.ndarray, lifts: Affine) -> float:
        objective = replace(cast(SumOfTerms, self.objective), lift=Affine(*(x[0] for x in lifts)))
        return float(_value(objective, position, self.sample.weights))

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        position, lifts = self.parameters.position(values), self.predictor.lifts
        edges = len(self.table.histories.graph.edges)

        def loss(edge: int) -> float:
            closed = lifts._replace(offset=lifts.offset.copy())
            closed.offset[:, edge - edges] = -np.inf
            return self._loglik(position, lifts) - self._loglik(position, closed)

        h, hidden = self.table.histories, self.table.emission_model is not None
        return _explanations.unused_moves(self.predictor.space, h, lacking, loss, hidden)

    def fisher_objective(self) -> Objective:
        h, size = self.table.histories, len(self.sample.weights)
        if self.table.emission_model is not None or self._names:
            return super().fisher_objective()
        other = ~h.certain | (~h.first & (h.how != PANEL))
        if other.any():
            raise InputError(
                f"{h.panel.where(h.rows[other.argmax()])}: the expected information is defined "
                "only where every row is a visit with a known state, and this one is exactly "
                'timed, censored or in a state with phases. Use variance="observed" with the '
                "default method."
            )
        groups = self.table.pack(np.arange(h.panel.n_subjects), size, capacity, merge_stays=False)
        return jax.device_put(ScoredSum(self._lift, groups, size))

    @property
    def panel(self) -> Panel:
        return self.table.histories.panel

    def latest(self, subject: int) -> FilteredState | None:
        return latest(self.table, subject, self.predictor.lifts, self._prior)

    def extended(self, on: Any) -> MarkerModel:
        return MultistateMarkerModel(
            Targets.of(on, self.predictor.space, self._names),
            self.table,
            cast(SumOfTerms, self.objective).groups,
            self.predictor.lifts,
            self._prior,
            len(self.sample.weights),
        )

    def decode(self, position: np.ndarray) -> pd.DataFrame:
        coefficients = self.predictor.lifts(position)
        return decode(self.predictor.space, self.table, coefficients, self._posterior(position))

    def prevalence(self, grid: PrevalenceGrid) -> Prevalence:
        filter_model = FilterModel.of(self.table, self.predictor, self._prior)
        return prevalence(self.table, self.predictor, filter_model, grid)

    def parametric_bootstrap(
        self, position: np.ndarray
    ) -> tuple[ParametricBootstrap, ObservedIntervals]:
        filter_model, size = (
            FilterModel.of(self.table, self.predictor, self._prior),
            len(self.sample.weights),
        )
        return parametric_bootstrap(
            self.table, self.predictor, filter_model, self.objective, size, position
        )


_posterior = compiled()(ClassSum.posterior)
_by_class = compiled()(ClassSum.by_class)


class BoundMixture(BoundMultistate):
    @property
    def _classes(self) -> Classes:
        return cast(Classes, self.predictor.classes)

    @property
    def _names(self) -> tuple[str, ...]:
        return self._classes.names

    @property
    def _prior(self) -> Membership:
        return cast(ClassSum, self.objective).prior

    def _posterior(self, position: np.ndarray) -> np.ndarray:
        return np.asarray(_posterior(self.objective, position))

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        prior = self._classes.prior
        features = np.pad(prior.features[subjects], ((0, size - len(subjects)), (0, 0)))
        groups = self.table.pack(subjects, size, room)
        return ClassSum(self.predictor.lifts, groups, replace(prior, features=features))

    def _loglik(self, position: np.ndarray, lifts: Affine) -> float:
        objective = replace(cast(ClassSum, self.objective), lifts=lifts)
        return float(_value(objective, position, self.sample.weights))

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        found: Mapping[str, str] = {}
        if any(label.startswith("class[") for label in lacking):
            position, used = self.parameters.position(values), self.sample.used
            logliks = np.asarray(_by_class(self.objective, position))[:, used]
            prior = np.exp(self._prior(jnp.asarray(position)))
            shares = np.broadcast_to(prior, (len(prior), len(used)))[:, used].mean(axis=1)
            found = _explanations.redundant_classes(self._names, lacking, shares, logliks)
        return {**found, **super().explain(values, [x for x in lacking if x not in found])}

    def classes(self, position: np.ndarray) -> pd.DataFrame:
        h = self.table.histories
        subjects, names = h.subject[h.first], pd.Index(self._names, name="class")
        return pd.DataFrame(
            self._posterior(position).T[subjects], h.panel.subjects[subjects], names
        )
