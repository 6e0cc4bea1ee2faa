"""What the continuous-time families share, from a panel to a bound model."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import Panel
from jaxmsm.inference import Affine
from jaxmsm.models.base._model import BoundModel, Model, Sample
from jaxmsm.models.base._parameters import Constraints, ParameterBlock, Parameters
from jaxmsm.models.base._rows import Missing, obstypes, recorded_codes, warn_of_tied_covariates
from jaxmsm.models.base._study_model import StudyContext, StudyModel
from jaxmsm.models.multistate._bound import BoundMultistate
from jaxmsm.models.multistate._restarts import StateEmission
from jaxmsm.models.multistate.histories._blanks import Needs, usable_histories
from jaxmsm.models.multistate.histories._feasibility import require_possible
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import Segments, TimeSpans
from jaxmsm.models.multistate.histories._starting_values import crude_log_rates, over_phases
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._pack_panel import DistinctRows, SegmentTable
from jaxmsm.models.multistate.likelihood._terms import gated
from jaxmsm.models.multistate.prediction._predictor import (
    ErrorModel,
    Intensity,
    MultistatePredictor,
)
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._study_model import Draft


def _one_class(lift: Affine) -> Affine:
    return Affine(*(part[None] for part in lift))


class Assembly(NamedTuple):
    """A model on a panel, before its constraints are resolved, so that a mixture can wrap it."""

    table: SegmentTable
    block: ParameterBlock
    constraints: Constraints
    intensity: Intensity
    errors: ErrorModel | None = None
    emissions: tuple[StateEmission, ...] = ()

    def sample(self) -> Sample:
        h = self.table.histories
        codes = np.where(h.blank, -1, h.panel.state_codes()[0][h.rows])
        counts = ~(h.first & h.last) | h.entry
        outcome = np.stack([codes[counts], (h.how * ~h.first)[counts]])
        return Sample.of(h.panel, h.rows[counts], outcome, h.graph)


class Multistate(Model):
    """A model of moves between states in continuous time."""

    space: TransitionStructure

    @property
    def states(self) -> tuple[str, ...]:
        return self.space.states

    @property
    def transitions(self) -> tuple[str, ...]:
        return self.space.transitions

    @abstractmethod
    def assemble(self, panel: Panel, membership: Missing | None = None) -> Assembly:
        """Inside a mixture, `membership` has the rows of subjects who lack its covariates."""

    @abstractmethod
    def draft(self, context: StudyContext, panel: Panel) -> Draft:
        """`panel` is the setting's own."""

    @abstractmethod
    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor: ...

    def plan(self, context: StudyContext) -> StudyModel:
        draft = self.draft(context, context.panel())
        parameters = Parameters.of(draft.block, draft.constraints)
        lifts = _one_class(parameters.lift)
        return draft.plan(
            context,
            parameters,
            gated(lifts, np.ones((1, len(self.space.latent.graph.edges)), bool)),
            None,
        )

    def bind(self, panel: Panel) -> BoundModel:
        assembly = self.assemble(panel)
        parameters = Parameters.of(assembly.block, assembly.constraints)
        lift = gated(parameters.lift, np.ones(len(self.space.latent.graph.edges), bool))
        predictor = MultistatePredictor(
            self.space, assembly.intensity, assembly.errors, _one_class(lift)
        )
        return BoundMultistate(
            parameters, assembly.sample(), predictor, assembly.table, assembly.emissions
        )


class BoundRates(NamedTuple):
    """A process's rates on some intervals: how it splits them, and the features of each piece."""

    spans: TimeSpans
    features: DistinctRows
    block: ParameterBlock
    intensity: Intensity


class IntensityModel(Multistate):
    """A model of the rates. Fitted on its own, it takes the states to be recorded without error."""

    constraints: Constraints

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The covariates that the rates read."""

    @abstractmethod
    def edges_using(self, column: str) -> Bool[np.ndarray, " edge"]:
        """The latent edges whose rates may depend on a covariate."""

    def states_needing(self, panel: Panel) -> dict[str, Bool[np.ndarray, " state"]]:
        """For each covariate with blanks, the states with an exit whose rate may depend on it."""
        latent, states = self.space.latent, np.arange(len(self.space.states))
        return {
            name: np.isin(states, latent.parent[latent.graph.sources[self.edges_using(name)]])
            for name in self.columns
            if panel.column(name).isna().any()
        }

    @abstractmethod
    def bind_rates(
        self, histories: Histories, begins: Int[np.ndarray, " interval"], guesses: np.ndarray
    ) -> BoundRates:
        """For the intervals that begin on these rows; `guesses` are log rates to start from.

        A covariate may be blank on a row whose interval has no use for it.
        """

    @abstractmethod
    def intensity(self, saved: Mapping[str, Any], coefficients: np.ndarray) -> Intensity: ...

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor:
        lifts = Affine.restored(saved["lifts"])
        intensity = self.intensity(saved["schedule"], lifts(position)[0])
        return MultistatePredictor(self.space, intensity, None, lifts)

    def assemble(self, panel: Panel, membership: Missing | None = None) -> Assembly:
        space = self.space
        code = recorded_codes(panel, space.codes)
        how = obstypes(panel, np.isin(space.codes, space.deaths)[code] & (code >= 0))
        whole = Histories(panel, space.graph, np.arange(panel.n_rows), code, space.members, how)
        resumable = (np.bincount(space.latent.parent) == 1) & (membership is None)
        seen = usable_histories(
            whole, Needs(self.states_needing(panel), resumable, membership or [])
        )
        return self.assemble_on(seen, np.ones(len(space.states), bool), crude_log_rates(seen)[None])

    def for_study(self, initial: Any) -> Model:
        return self.replace(censored=self.space.censored_for_study())

    def draft(self, context: StudyContext, panel: Panel) -> Draft:
        context.require_constant_covariates()
        space, histories = self.space, Histories.uninformative(panel, self.space.graph)
        begins = np.flatnonzero(histories.first)
        rates = self.bind_rates(histories, begins, np.zeros((1, len(space.latent.graph.edges))))
        features = rates.features.values.reshape(
            len(begins), len(rates.spans.start) // len(begins), rates.features.values.shape[1]
        )
        clock = rates.intensity.clock(features, context)
        population = PopulationModel(
            space, rates.intensity.function, clock, space.initial_probabilities(context.initial)
        )
        cuts = tuple(cut for cut in clock.edges.tolist() if 0 < cut < context.horizon)
        return Draft(
            population,
            rates.block,
            self.constraints,
            np.eye(len(space.states), dtype=bool),
            {},
            cuts,
        )

    def assemble_on(
        self, seen: Histories, initial: np.ndarray, guesses: Float[np.ndarray, "start transition"]
    ) -> Assembly:
        """For histories over the model's own states, which begin in those marked `initial`."""
        latent = self.space.latent
        histories = seen.in_phases(latent, initial)
        require_possible(histories, np.isin(self.states, self.space.deaths)[latent.parent])
        warn_of_tied_covariates(seen.panel, seen.rows, self.columns)
        begins = np.flatnonzero(~histories.last)
        if not len(begins):
            raise InputError("No subject has two complete rows, so the rates cannot be estimated.")
        rates = self.bind_rates(histories, begins, over_phases(seen.graph, latent, guesses))
        steps = Segments.of(
            histories, begins[rates.spans.interval] + 1, rates.spans.end - rates.spans.start
        )
        table = SegmentTable(histories, steps, rates.intensity.function, rates.features)
        return Assembly(table, rates.block, self.constraints, rates.intensity)
