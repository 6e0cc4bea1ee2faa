"""Hidden Markov models: a process whose states are misread, or show only through a measurement."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmsm._errors import InputError
from jaxmsm.data import Panel
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._capabilities import Capability
from jaxmsm.models.base._model import Model
from jaxmsm.models.base._parameters import STARTS, Constraints, ParameterBlock, ParameterKind
from jaxmsm.models.base._rows import Missing
from jaxmsm.models.multistate._model import IntensityModel, Multistate
from jaxmsm.models.multistate._parts import HiddenParts, ModelParts
from jaxmsm.models.multistate.hidden._emissions import Emission
from jaxmsm.models.multistate.hidden._measurements import Measurements
from jaxmsm.models.multistate.hidden._misclassification import Misclassification
from jaxmsm.models.multistate.hidden._observation_model import ObservationModel
from jaxmsm.models.multistate.histories._blanks import Needs, usable_histories
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._starting_values import crude_log_rates
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs, EmissionModel
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

INITIAL_ODDS = ParameterKind("initial odds", exponentiated=True, tested=False)
_RATE_SHIFTS = (0.0, -1.0, 0.5, -0.5)  # of each start from the crude log rates


@dataclass(frozen=True, init=False, repr=False)
class Hidden(Multistate):
    """A `Markov` or `Custom` model whose states are not seen directly.

    Args:
        model: The model of the true states.
        emissions: A `Misclassification`, or a dict that gives each state an emission such as
            `Normal()`. With a dict, the panel's state column holds the measurements.
        initial: The distribution at each subject's first row: a dict of known probabilities, or a
            list of states whose probabilities are estimated. By default, the first state named.
        equal, fixed: As for `Markov`, on any labels.
    """

    model: IntensityModel
    observation: ObservationModel
    initial: "_Initial"
    constraints: Constraints

    def __init__(
        self,
        model: IntensityModel,
        emissions: Misclassification | Mapping[Any, Emission],
        *,
        initial: Mapping[Any, float] | Iterable[Any] | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(model, IntensityModel):
            raise InputError(
                f"Hidden takes a Markov or Custom model first, not {type(model).__name__}."
            )
        if not isinstance(emissions, Misclassification | Mapping):
            raise InputError(
                "Hidden takes jm.Misclassification(...), or a dict of emissions by state such as "
                f"{{1: jm.Normal(), 2: jm.Normal()}}, not {emissions!r}."
            )
        observation = Measurements.of(emissions) if isinstance(emissions, Mapping) else emissions
        observation.check(model.space)
        vars(self).update(
            model=model,
            space=model.space,
            observation=observation,
            initial=_Initial.of(model.space, initial),
            constraints=Constraints.of(equal, fixed),
        )

    def arguments(self) -> dict[str, Any]:
        own = {"model": self.model, "emissions": self.observation.as_argument()}
        return own | {"initial": self.initial.argument(self.space)} | self.constraints.arguments()

    @property
    def capabilities(self) -> frozenset[Capability]:
        if self.observation.sources(self.space) is None:
            return self.model.capabilities - {"checks"}
        return self.model.capabilities | {"errors"}

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor:
        errors = self.observation.error_model(self.space, saved["errors"])
        return replace(self.model.predictor(saved, position), errors=errors)

    def refined(self) -> Model | None:
        inner = self.model.refined()
        return inner and self.replace(model=inner)

    def for_study(self, initial: Any) -> Model:
        if initial is not None and self.initial.probabilities is None:
            raise InputError(
                "The model estimates its initial probabilities, so truth gives them. Leave out "
                "initial=."
            )
        changes: dict[str, Any] = {"model": self.model.for_study(None)}
        if initial is not None:
            changes["initial"] = dict(
                zip(self.states, self.space.initial_probabilities(initial), strict=True)
            )
        return self.replace(**changes)

    def histories(self, panel: Panel, membership: Missing | None = None) -> Histories:
        whole, unreadable = self.observation.read(panel, self.space)
        nowhere = np.zeros(len(self.states), bool)
        needs = Needs(self.model.states_needing(panel), nowhere, membership or [], unreadable)
        return usable_histories(whole, needs)

    def build(self, seen: Histories) -> ModelParts:
        space, initial, own = self.space, self.initial.allowed(self.space), self.observation
        bound = own.bind(seen, space, seen.has_density, initial)
        crude = np.array([crude_log_rates(guess) for guess in bound.guesses])
        rounds, turns = np.divmod(np.arange(max(STARTS, len(crude))), len(crude))
        inner = self.model.build_from(
            seen, initial, crude[turns] + np.array(_RATE_SHIFTS)[rounds, None]
        )
        hidden = HiddenParts(
            EmissionModel(bound.function, tuple(space.latent.parent.tolist()), initial),
            EmissionInputs(seen.first, seen.has_density, bound.inputs),
            bound.errors,
            bound.emissions,
            own.columns,
            own.sources(space),
            own.recorded(),
        )
        blocks = (inner.block, bound.block, self.initial.block(space, bound.guesses))
        return inner._replace(
            block=ParameterBlock.join(*blocks),
            constraints=inner.constraints + self.constraints,
            hidden=hidden,
        )


@dataclass(frozen=True)
class _Initial:
    """The states in which subjects start, with their probabilities if those are known."""

    states: tuple[int, ...]
    probabilities: tuple[float, ...] | None

    @classmethod
    def of(cls, space: TransitionStructure, initial: Any) -> "_Initial":
        if initial is None or isinstance(initial, Mapping):
            values = space.initial_probabilities(initial)
            return cls(tuple(np.flatnonzero(values).tolist()), tuple(values[values > 0].tolist()))
        states = tuple(
            space.find(state, "initial") for state in as_list(initial, "initial", "[1, 2]")
        )
        if not states or len(set(states)) < len(states):
            raise InputError(f"initial must name one or more states, each once, not {initial!r}.")
        return cls(states, (1.0,) if len(states) == 1 else None)

    def argument(self, space: TransitionStructure) -> Any:
        names = [space.states[state] for state in self.states]
        return (
            names
            if self.probabilities is None
            else dict(zip(names, self.probabilities, strict=True))
        )

    def allowed(self, space: TransitionStructure) -> Bool[np.ndarray, " state"]:
        return np.isin(np.arange(len(space.states)), self.states)

    def block(self, space: TransitionStructure, guesses: list[Histories]) -> ParameterBlock:
        """One coefficient for every state: its log probability, up to a constant."""
        places = np.eye(len(space.states))[:, self.states]
        if self.probabilities is not None:
            return ParameterBlock.constant(places @ np.log(self.probabilities))
        counts = np.array([g.members[g.code[g.first]].sum(axis=0) @ places + 1 for g in guesses])
        labels = tuple(f"initial[{space.states[state]}]" for state in self.states[1:])
        affine = Affine(places[:, 1:], np.zeros(len(places)))
        return ParameterBlock(
            labels, (INITIAL_ODDS,) * len(labels), affine, np.log(counts / counts[:, :1]) @ places.T
        )
