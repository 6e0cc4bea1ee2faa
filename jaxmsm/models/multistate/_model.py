"""What the continuous-time families share, from a panel or a population to a model."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError, finite_number
from jaxmsm.data import Panel, steady_growth
from jaxmsm.inference import Affine
from jaxmsm.models.base._capabilities import Capability
from jaxmsm.models.base._linear_predictor import width_of
from jaxmsm.models.base._model import BoundModel, Model
from jaxmsm.models.base._parameters import Constraints
from jaxmsm.models.base._rows import (
    Missing,
    lacking_for_subjects,
    obstypes,
    recorded_codes,
    warn_of_tied_covariates,
)
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import StudyModel
from jaxmsm.models.multistate._parts import BoundRates, ModelParts
from jaxmsm.models.multistate.histories._blanks import Needs, usable_histories
from jaxmsm.models.multistate.histories._feasibility import require_possible
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._starting_values import crude_log_rates, over_phases
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._intensity import Intensity
from jaxmsm.models.multistate.prediction._clock import Clock
from jaxmsm.models.multistate.prediction._entry import EntryDistribution
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor
from jaxmsm.models.multistate.simulation._truth import VisitCovariates


def checked_time(given: Any, inner: "Multistate | None" = None) -> float | None:
    """An `initial_time`, which a model may also take from the one that it wraps."""
    own = None if given is None else finite_number(given, "initial_time")
    theirs = None if inner is None else inner.initial_time
    if None not in (own, theirs) and own != theirs:
        raise InputError(f"initial_time is {own:g}, but {theirs:g} in the inner model. Give one.")
    return theirs if own is None else own


def require_constant(panel: Panel, columns: Iterable[str], what: str) -> None:
    """For the covariates of probabilities at an initial time."""
    for name in columns:
        if steady_growth(panel, name, np.arange(panel.n_rows)):
            raise InputError(
                f"{what} would take {name} from each subject's first row, but the probabilities "
                "are those at initial_time=, before it. Leave out one of the two."
            )


class Multistate(Model):
    """A model of moves between states in continuous time."""

    space: TransitionStructure
    initial_time: float | None = None

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, sorted if they are numbers and otherwise as first named."""
        return self.space.states

    @property
    def transitions(self) -> tuple[str, ...]:
        """The transitions that the model allows, each written as "from->to"."""
        return self.space.transitions

    @property
    def capabilities(self) -> frozenset[Capability]:
        return frozenset({"predictions", "rates", "decoding", "checks", "markers", "study"})

    @abstractmethod
    def histories(
        self, panel: Panel, since: float | None, membership: Missing | None = None
    ) -> Histories:
        """The rows to use, with any initial time. `membership` has those that a mixture lacks."""

    @abstractmethod
    def build(self, seen: Histories) -> ModelParts:
        """On a panel's histories, or on those that are planned for a study."""

    @abstractmethod
    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor: ...

    def bind(self, panel: Panel) -> BoundModel:
        return self.build(self.histories(panel, self.initial_time)).bound()

    def plan(self, setting: StudyContext) -> StudyModel:
        if self.initial_time is not None:
            raise InputError(
                "In a study, initial= gives the states at entry, so nobody is lost before it. "
                "Leave out initial_time=. For entry at different ages, give the protocol entry=."
            )
        drawn = VisitCovariates.of(setting)
        panel = setting._replace(profiles=setting.profiles.assign(**drawn.scales)).panel("time")
        planned = Histories.planned(panel, self.space.graph, setting.spread)
        return self.build(planned).study_model(setting, drawn)


class Wrapper(Multistate):
    """A model that adds something to an inner `model`, as hidden states do."""

    model: Multistate

    def refined(self) -> Model | None:
        inner = self.model.refined()
        return inner and self.replace(model=inner)


class Heterogeneous(Wrapper):
    """A model whose subjects differ in a way that is not seen. Nothing can wrap it in turn."""

    def _require_wrappable(self, model: Any) -> None:
        if not isinstance(model, Multistate) or isinstance(model, Heterogeneous):
            raise InputError(
                f"{type(self).__name__} takes a Markov, Custom or Hidden model first, not "
                f"{type(model).__name__}."
            )

    @property
    def capabilities(self) -> frozenset[Capability]:
        return self.model.capabilities

    @property
    def outcomes(self) -> tuple[str, ...] | None:
        return self.model.outcomes

    def for_study(self, initial: Any) -> Model:
        return self.replace(model=self.model.for_study(initial))


class IntensityModel(Multistate):
    """A model of the rates. Fitted on its own, it takes the states to be recorded without error."""

    constraints: Constraints

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The covariates that the rates read."""

    def columns_in(self, panel: Panel) -> tuple[str, ...]:
        """Those that must come from the panel."""
        return self.columns

    def prepared(self, panel: Panel) -> Panel:
        """With any blanks filled in that the model can work out."""
        return panel

    def lacking_at_entry(self, panel: Panel, since: float | None) -> Missing:
        """The time before a subject's first row takes its covariates from that row."""
        return lacking_for_subjects(panel, () if since is None else self.columns_in(panel))

    @abstractmethod
    def edges_using(self, column: str) -> Bool[np.ndarray, " edge"]:
        """The latent edges whose rates may depend on a covariate."""

    def states_needing(self, panel: Panel) -> dict[str, Bool[np.ndarray, " state"]]:
        """For each covariate with blanks, the states with an exit whose rate may depend on it."""
        latent, states = self.space.latent, np.arange(len(self.space.states))
        return {
            name: np.isin(states, latent.parent[latent.graph.sources[self.edges_using(name)]])
            for name in self.columns_in(panel)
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
    def intensity(self, saved: Mapping[str, Any]) -> Intensity: ...

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor:
        intensity, edges = self.intensity(saved["schedule"]), len(self.space.latent.graph.edges)
        clock = Clock.restored(saved.get("clock"))
        entry = EntryDistribution.restored(saved.get("entry"))
        lifts = Affine.restored(saved["lifts"])
        initial = len(self.states) * width_of(entry and entry.linear)
        coefficients = CoefficientMap.split(lifts, intensity.function.size, initial, edges)
        intensity.verify(saved["schedule"], coefficients(position).rates[0])
        return MultistatePredictor(
            self.space, intensity, None, coefficients, position, clock, entry
        )

    def histories(
        self, panel: Panel, since: float | None, membership: Missing | None = None
    ) -> Histories:
        space, panel = self.space, self.prepared(panel)
        code = recorded_codes(panel, space.codes)
        how = obstypes(panel, space.is_death_code[code] & (code >= 0))
        whole = Histories(panel, space.graph, np.arange(panel.n_rows), code, space.members, how)
        resumable = (np.bincount(space.latent.parent) == 1) & (membership is None and since is None)
        subjects = [*(membership or []), *self.lacking_at_entry(panel, since)]
        needs = Needs(
            self.states_needing(panel), resumable, subjects, None if since is None else []
        )
        initial = space.initial_probabilities(None) > 0
        return usable_histories(whole, needs).since(since, initial, space.is_death)

    def for_study(self, initial: Any) -> Model:
        return self.replace(censored=self.space.censored_for_study())

    def build(self, seen: Histories) -> ModelParts:
        return self.build_from(seen, np.ones(len(self.states), bool), crude_log_rates(seen)[None])

    def build_from(
        self, seen: Histories, initial: np.ndarray, guesses: Float[np.ndarray, "start transition"]
    ) -> ModelParts:
        """For histories that begin in the states marked `initial`, with log rates to start from."""
        latent = self.space.latent
        histories = seen.entering_alive().in_phases(latent, initial)
        require_possible(histories, self.space.is_death[latent.parent])
        warn_of_tied_covariates(seen.panel, seen.rows, self.columns_in(seen.panel))
        begins = np.flatnonzero(~histories.last)
        if not len(begins):
            raise InputError("No subject has two complete rows, so the rates cannot be estimated.")
        guesses = over_phases(seen.graph, latent, guesses)
        if seen.spread is not None:  # a study's fits start from its truth
            guesses = np.zeros_like(guesses[:1])
        rates = self.bind_rates(histories, begins, guesses)
        return ModelParts(self.space, histories, rates, rates.block, self.constraints)
