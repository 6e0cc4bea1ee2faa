"""A continuous-time model applied to a panel."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import PANEL, PadPolicy, Panel, capacity
from jaxmsm.inference import Objective, ScoredSum, Solution, SumOfTerms, Terms
from jaxmsm.models.base._capabilities import (
    Degeneracy,
    FilteredState,
    MarkerModel,
    ObservedIntervals,
    ParametricBootstrap,
    Prevalence,
    PrevalenceGrid,
)
from jaxmsm.models.base._compiled_objective import CompiledObjective
from jaxmsm.models.base._model import BoundModel
from jaxmsm.models.multistate._start_proposals import Restarts, StateEmission
from jaxmsm.models.multistate.diagnostics import _explanations
from jaxmsm.models.multistate.diagnostics._decode import Component, decode, filtered_state
from jaxmsm.models.multistate.diagnostics._pearson_simulation import parametric_bootstrap
from jaxmsm.models.multistate.diagnostics._prevalence import prevalence
from jaxmsm.models.multistate.diagnostics._simulated_panel import simulated_panel
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.markers._marker_model import MultistateMarkerModel
from jaxmsm.models.multistate.markers._targets import Targets
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

_posterior = compiled()(lambda objective, position: objective.posterior(position))
_by_class = compiled()(lambda objective, position: objective.by_class(position))


@dataclass(frozen=True)
class BoundMultistate(BoundModel):
    """`recorded` has what the state column holds for states that do not hold their own label."""

    predictor: MultistatePredictor
    table: SegmentTable
    emissions: tuple[StateEmission, ...]
    adapt: Callable[[Coefficients], tuple[SegmentTable, float]] | None
    recorded: Mapping[str, Any]
    outcomes: tuple[str, ...]
    integration_error: float = 0.0

    @property
    def adaptive(self) -> bool:
        return self.adapt is not None

    def adapted(self, position: np.ndarray) -> Self:
        if self.adapt is None:
            return self
        predictor = self.predictor.at(position)
        table, error = self.adapt(predictor.estimates)
        return replace(self, predictor=predictor, table=table, integration_error=error)

    @property
    def _names(self) -> tuple[str, ...]:
        return self.predictor.classes.names if self.predictor.classes else ()

    @property
    def _size(self) -> int:
        return len(self.sample.weights)

    @property
    def _groups(self) -> tuple[Terms, ...]:
        return cast(SumOfTerms, self.objective).groups

    def _posterior(self, position: np.ndarray) -> Float[np.ndarray, "class subject"]:
        if not self._names:
            return np.ones((1, self._size))
        return np.asarray(_posterior(self.objective, position))

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        arrays = self.table.arrays.for_subjects(subjects, size)
        return arrays.objective(self.table.pack(subjects, size, room), size)

    @cached_property
    def repeated_objective(self) -> Objective:
        everyone = np.arange(len(self.sample.subjects))
        groups = self.table.pack(everyone, self._size, capacity, repeated=True)
        return jax.device_put(self.table.arrays.objective(groups, self._size))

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
        each = (
            _explanations.collapsed(own, values(solution.position), errors)
            for own in self._restarts.by_outcome()
        )
        return max(filter(None, each), key=lambda found: found.unbounded, default=None)

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        position, arrays = self.parameters.position(values), self.table.arrays
        found: dict[str, str] = {}
        if arrays.prior is not None and any(label.startswith("class[") for label in lacking):
            logliks = np.asarray(_by_class(self.objective, position))
            prior = np.broadcast_to(np.exp(arrays.prior(jnp.asarray(position))), logliks.shape)
            shares, logliks = prior[:, self.sample.used].mean(axis=1), logliks[:, self.sample.used]
            found |= _explanations.redundant_classes(self._names, lacking, shares, logliks)

        def loglik(closed: int) -> float:
            is_open = arrays.coefficients.is_open
            is_open &= np.arange(is_open.shape[1]) != closed
            own = replace(arrays, coefficients=arrays.coefficients.with_open(is_open))
            objective = own.objective(self._groups, self._size)
            expand = CompiledObjective(objective, self.sample.weights, len(position)).expansion()
            return float(expand(cast(Any, position)).value)  # by the program that the fit used

        return found | _explanations.unused_moves(
            arrays.space,
            self.table.histories,
            [label for label in lacking if label not in found],
            lambda edge: loglik(-1) - loglik(edge),
            hidden=arrays.emission_model is not None,
        )

    def fisher_objective(self) -> Objective:
        h, size = self.table.histories, self._size
        if self.table.inputs is not None or self._names or self.table.arrays.random is not None:
            return super().fisher_objective()
        if h.origins is not None:
            raise InputError(
                'With initial_time= there is no expected information. Use variance="observed" '
                "with the default method."
            )
        other = ~h.certain | (~h.first & (h.how != PANEL))
        if other.any():
            raise InputError(
                f"{h.panel.where(h.rows[other.argmax()])}: the expected information is defined "
                "only where every row is a visit with a known state, and this one is exactly "
                'timed, censored or in a state with phases. Use variance="observed" with the '
                "default method."
            )
        groups = self.table.pack(np.arange(h.panel.n_subjects), size, capacity, merge_stays=False)
        return jax.device_put(ScoredSum(self.table.arrays.coefficients.of_class(0), groups, size))

    @property
    def panel(self) -> Panel:
        return self.table.histories.panel

    def filtered_state(self, subject: int) -> FilteredState | None:
        return filtered_state(self.table, subject)

    def extended(self, on: Any) -> MarkerModel:
        targets = Targets.of(on, self.predictor.space, self._names)
        return MultistateMarkerModel(targets, self.table, self._groups, self._size)

    def decode(self, position: np.ndarray) -> pd.DataFrame:
        coefficients = self.table.arrays.coefficients(position)
        shares = enumerate(self._posterior(position))
        return decode(self.table, (Component(coefficients.of_class(k), own) for k, own in shares))

    def classes(self, position: np.ndarray) -> pd.DataFrame:
        if not self._names:
            return super().classes(position)
        h = self.table.histories
        subjects, names = h.subject[h.first], pd.Index(self._names, name="class")
        return pd.DataFrame(
            self._posterior(position).T[subjects], h.panel.subjects[subjects], names
        )

    def prevalence(self, grid: PrevalenceGrid) -> Prevalence:
        return prevalence(self.table, self.predictor, grid)

    def simulated(self, position: np.ndarray, seed: int) -> Panel:
        measured = [emission.state for emission in self.emissions]
        return simulated_panel(
            self.table, self.predictor, self.recorded, measured, self.outcomes, position, seed
        )

    def parametric_bootstrap(
        self, position: np.ndarray
    ) -> tuple[ParametricBootstrap, ObservedIntervals]:
        return parametric_bootstrap(
            self.table, self.predictor, self.objective, self._size, position
        )
