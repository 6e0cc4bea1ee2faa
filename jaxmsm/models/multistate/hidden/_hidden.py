"""Hidden Markov models: a process whose states are misread, or show only through a measurement."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.data import Panel
from jaxmsm.models.base._capabilities import Capability
from jaxmsm.models.base._model import Model
from jaxmsm.models.base._parameters import STARTS, Constraints, ParameterBlock
from jaxmsm.models.base._rows import Missing, lacking_for_subjects
from jaxmsm.models.multistate._model import IntensityModel, Wrapper, checked_time, require_constant
from jaxmsm.models.multistate._parts import HiddenParts, ModelParts
from jaxmsm.models.multistate.hidden._emissions import Emission
from jaxmsm.models.multistate.hidden._initial import Initial
from jaxmsm.models.multistate.hidden._measurements import Measurements
from jaxmsm.models.multistate.hidden._misclassification import Misclassification
from jaxmsm.models.multistate.hidden._observation_model import ObservationModel, with_true_states
from jaxmsm.models.multistate.hidden._outcomes import Outcomes
from jaxmsm.models.multistate.histories._blanks import Needs, usable_histories
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._starting_values import crude_log_rates
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs, EmissionModel
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

_RATE_SHIFTS = (0.0, -1.0, 0.5, -0.5)  # of each start from the crude log rates


@dataclass(frozen=True, init=False, repr=False)
class Hidden(Wrapper):
    """A hidden Markov model, whose states are misclassified or seen only through measurements.

    Args:
        model: The `Markov` or `Custom` model of the true states.
        emissions: A `Misclassification`, or a dict that gives each state a distribution such as
            `Normal()`. With a dict, the panel's state column holds the measurements. For a panel
            with several outcomes, each state has a dict of distributions by outcome.
        initial: The distribution of the state at each subject's first row. Give a dict of known
            probabilities, or a list of states whose probabilities are estimated as logits against
            the first, with labels such as `initial[2]`. By default everyone begins in the first
            state named.
        initial_covariates: One formula, or a dict of formulas by state, for those logits. It is
            evaluated on each subject's first row.
        initial_time: A time at which `initial` held, in place of each subject's first row. The
            likelihood is then conditional on being alive at that row.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        >>> import jaxmsm as jm
        >>> markov = jm.Markov(["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"], deaths=[4])
        >>> errors = jm.Misclassification(["1->2", "2->1", "2->3", "3->2"])
        >>> model = jm.Hidden(markov, errors, initial=[1, 2])
        >>> fit = jm.fit(model, jm.datasets.cohort(state="misread"), starts=1)
        >>> fit.error_matrix().value[0].round(2).tolist()  # how state 1 is recorded
        [0.96, 0.04, 0.0, 0.0]
    """

    model: IntensityModel
    observation: ObservationModel
    initial: Initial
    constraints: Constraints
    initial_time: float | None

    def __init__(
        self,
        model: IntensityModel,
        emissions: Misclassification | Mapping[Any, Emission | Mapping[str, Emission]],
        *,
        initial: Mapping[Any, float] | Iterable[Any] | None = None,
        initial_covariates: str | Mapping[Any, str] | None = None,
        initial_time: float | None = None,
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
        observation: Any = emissions
        if isinstance(emissions, Mapping):
            several = any(isinstance(own, Mapping) for own in emissions.values())
            observation = (
                Outcomes.of(emissions, model.space) if several else Measurements.of(emissions)
            )
        observation.check(model.space)
        vars(self).update(
            model=model,
            space=model.space,
            observation=observation,
            initial=Initial.of(model.space, initial, initial_covariates),
            initial_time=checked_time(initial_time, model),
            constraints=Constraints.of(equal, fixed),
        )

    def arguments(self) -> dict[str, Any]:
        own = {"model": self.model, "emissions": self.observation.as_argument()}
        own |= self.initial.arguments(self.space) | {"initial_time": self.initial_time}
        return own | self.constraints.arguments()

    @property
    def capabilities(self) -> frozenset[Capability]:
        if self.observation.sources(self.space) is None:
            return self.model.capabilities - {"checks"}
        return self.model.capabilities | {"errors"}

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.observation.outcomes

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor:
        errors = self.observation.error_model(self.space, saved["errors"])
        return replace(self.model.predictor(saved, position), errors=errors)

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

    def histories(
        self, panel: Panel, since: float | None, membership: Missing | None = None
    ) -> Histories:
        panel, space = self.model.prepared(panel), self.space
        if since is not None:
            require_constant(panel, self.initial.columns, "initial_covariates")
        whole, unreadable = self.observation.read(panel, space)
        whole = with_true_states(whole, space)
        subjects = [*(membership or []), *lacking_for_subjects(panel, self.initial.columns)]
        subjects += self.model.lacking_at_entry(panel, since)
        nowhere = np.zeros(len(self.states), bool)
        needs = Needs(self.model.states_needing(panel), nowhere, subjects, unreadable)
        initial = self.initial.allowed(space)
        return usable_histories(whole, needs).since(since, initial, space.is_death)

    def build(self, seen: Histories) -> ModelParts:
        space, initial, own = self.space, self.initial.allowed(self.space), self.observation
        bound = own.bind(seen, space, seen.has_density, initial)
        crude = np.array([crude_log_rates(guess) for guess in bound.guesses])
        rounds, turns = np.divmod(np.arange(max(STARTS, len(crude))), len(crude))
        inner = self.model.build_from(
            seen, initial, crude[turns] + np.array(_RATE_SHIFTS)[rounds, None]
        )
        entry = self.initial.bind(space, bound.guesses)
        hidden = HiddenParts(
            EmissionModel(bound.function, tuple(space.latent.parent.tolist()), initial),
            EmissionInputs(seen.first, seen.has_density, bound.inputs, entry.features),
            bound.errors,
            bound.emissions,
            own.columns,
            own.sources(space),
            own.recorded(),
            entry.linear,
            own.outcomes,
        )
        blocks = (inner.block, bound.block, entry.block)
        return inner._replace(
            block=ParameterBlock.join(*blocks),
            constraints=inner.constraints + self.constraints,
            hidden=hidden,
        )
