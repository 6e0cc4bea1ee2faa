"""A multistate model in a study: which way of simulating, fitting and designing suits it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import padded, rounded_up
from jaxmsm.models.base._capabilities import Predictor
from jaxmsm.models.base._parameters import Parameters
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import Demands, Packing, StudyModel, StudyStates, VisitSchedule
from jaxmsm.models.multistate.simulation import _expected_information
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._simulator import (
    MultistateSimulator,
    highest_exit_rate,
    packings,
)

_MOST_NUMBERS = 4e7  # in the tree of one profile
_MOST_NODES = 2e7  # over all profiles
_MOST_JUMPS = 1e6
_QUADRATURE_ERROR = 2e-3  # over the population; past this the information is simulated
_POINTS, _NORM_PER_POINTS, _MOST_POINTS = 16, 8.0, 512
_MANY_CUTS = 16  # pieces between so many are short, and take a quarter of the points


@compiled()
def _hazards(
    population: PopulationModel, position: Array, horizon: float
) -> Float[Array, "edge profile"]:
    """Each edge's rate, integrated over the whole study."""
    profiles = jnp.arange(population.segments.profiles)
    start, end = jnp.zeros(profiles.shape), jnp.full(profiles.shape, horizon)
    log_rates, gaps = population.log_rates(position, profiles, start, end, whole=True)
    return (jnp.exp(log_rates) * gaps[None]).sum(axis=1)


@dataclass(frozen=True)
class MultistateStudyModel(StudyModel):
    """`sources` has the true states behind each recorded one, if readings can be enumerated."""

    simulator: MultistateSimulator
    population: PopulationModel
    context: StudyContext
    sources: Bool[np.ndarray, "recorded state"] | None
    predictions: Predictor

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        population: PopulationModel,
        context: StudyContext,
        sources: Bool[np.ndarray, "recorded state"] | None,
        recorded: Mapping[str, Any],
        slopes: Mapping[str, float],
        means: Mapping[str, float],
        predictor: Predictor,
        outcomes: tuple[str, ...],
    ) -> "MultistateStudyModel":
        population, codes = jax.device_put(population), population.space.codes
        return cls(
            parameters,
            MultistateSimulator(population),
            codes,
            tuple(recorded.get(code, code) for code in codes),
            known=population.emission_model is not None,
            measured=sources is None,
            population=population,
            context=context,
            sources=sources if population.prior is None and population.random is None else None,
            advancing=slopes,
            process_means=means,
            predictions=predictor,
            outcomes=outcomes,
        )

    @property
    def grouped(self) -> bool:
        return self.population.random is not None and self.population.random.shared

    @property
    def states(self) -> StudyStates:
        space = self.population.space
        return StudyStates(space.states, space.graph.absorbing, space.is_death)

    def predictor(self, position: np.ndarray) -> Predictor:
        return self.predictions.at(position)

    def _mean_rates(self, hazards: np.ndarray) -> Float[np.ndarray, "edge profile"]:
        """The mean rates over the study, for the profiles that can be drawn."""
        return hazards[:, self.context.drawing > 0] / self.context.horizon

    def _fastest(self, hazards: np.ndarray) -> float:
        rate = highest_exit_rate(self.population.rates.graph, self._mean_rates(hazards))
        if not rate * self.context.horizon < _MOST_JUMPS:
            raise InputError(
                f"At the true values a state is left at a rate of {rate:.3g}. Rates in truth are "
                "on the log scale, with covariates at zero: check them."
            )
        return rate

    def _hazards(self, position: np.ndarray) -> Float[np.ndarray, "edge profile"]:
        hazards = _hazards(self.population, position, self.context.horizon)
        return np.minimum(np.asarray(hazards), 1e100)

    def check(self, position: np.ndarray) -> None:
        self._fastest(self._hazards(position))

    def _integrates(self, hazards: np.ndarray, weights: np.ndarray) -> bool:
        """Whether these weights give the population's own moments, which a threshold prevents."""
        if weights is self.context.drawing:
            return True
        own = self.population
        tables = (own.segments.fixed.table, own.inputs, own.of_entry, np.minimum(hazards, 1.0))
        lines = np.vstack(
            [np.reshape(table, (-1, len(weights))) for table in tables if table is not None]
        )
        true = (lines - lines @ self.context.drawing[:, None]) ** 2
        size = true @ self.context.drawing
        return bool((np.abs(true @ weights - size) <= _QUADRATURE_ERROR * size + 1e-12).all())

    @property
    def draws_padded(self) -> bool:
        emissions = self.population.emission_model
        by_row = emissions is None or emissions.function.draws_by_row
        return by_row and self.population.processes is None and self.population.random is None

    @property
    def draws_in_blocks(self) -> bool:
        return self.population.emission_model is None and self.population.random is None

    def packings(self, position: np.ndarray, demands: Demands) -> list[Packing]:
        rates = None if self.sources is None else self._mean_rates(self._hazards(position))
        return packings(self.simulator, demands, self.context.longest, rates)

    def _enumerated(
        self, position: np.ndarray, weights: np.ndarray, table: VisitSchedule
    ) -> Callable[..., Any] | None:
        """A function that runs a program on the tree of histories, if that is small enough."""
        hazards, segments = self._hazards(position), self.population.segments
        if self.sources is None or segments.line is not None:
            return None
        if not self._integrates(hazards, weights):
            return None
        profiles, visits = np.flatnonzero(weights), len(table.visits)
        count, batch_size = len(profiles), min(len(profiles), _expected_information.BATCH_SIZE)
        room = -(-count // batch_size) * batch_size
        numbers = (len(position) + 1) * self.population.rates.graph.size
        most = int(min(_MOST_NUMBERS / numbers, _MOST_NODES / count))
        levels = 128 * (1 + (visits + 1) // 128)
        tree = _expected_information.grow(self.population, self.sources, visits, levels, most)
        if tree is None:
            return None
        gap = np.diff([0, *table.visits, table.end]).max()
        norm = (self._fastest(hazards) + table.dropout_rate) * gap
        cuts = [cut for cut in segments.fixed.edges.tolist() if 0 < cut < self.context.horizon]
        points = min(_POINTS * rounded_up(math.ceil(max(norm / _NORM_PER_POINTS, 1))), _MOST_POINTS)
        points //= 4 if len(cuts) > _MANY_CUTS else 1
        given = _expected_information.InformationInputs(
            self.population,
            position,
            np.resize(profiles, room),
            padded(weights[profiles], room),
            tree,
            visits,
            table.dropout_rate,
            np.array(cuts),
        )

        def run(program: Any, times: np.ndarray, *more: Any, slopes: bool) -> Any:
            length = 8 * (1 + visits // 8) if slopes else levels  # each time is a tangent
            times = np.pad(times, (0, length - visits), constant_values=table.end)
            return jax.device_get(program(given, times, *more, points=points, slopes=slopes))

        return run

    def exact(
        self, position: np.ndarray, weights: np.ndarray, table: VisitSchedule
    ) -> Callable[[np.ndarray, bool], Any] | None:
        if (run := self._enumerated(position, weights, table)) is None:
            return None

        def evaluate(times: np.ndarray, slopes: bool) -> Any:
            found = run(_expected_information.information, times, slopes=slopes)
            return (found[0], found[1].information[..., : len(times)]) if slopes else found

        return evaluate

    def divergence(
        self, position: np.ndarray, weights: np.ndarray, table: VisitSchedule
    ) -> Callable[[np.ndarray, np.ndarray, bool], tuple[Any, Any]] | None:
        if (run := self._enumerated(position, weights, table)) is None:
            return None

        def evaluate(times: np.ndarray, other: np.ndarray, slopes: bool) -> tuple[Any, Any]:
            value, gradient = run(_expected_information.divergence, times, other, slopes=slopes)
            return value, gradient[: len(times)] if slopes else gradient

        return evaluate
