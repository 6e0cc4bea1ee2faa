"""Hidden Markov models: a process whose states are misread, or show only through a measurement."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError
from jaxmsm.data import Panel
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._model import Model
from jaxmsm.models.base._parameters import STARTS, Constraints, ParameterBlock, ParameterKind
from jaxmsm.models.base._rows import Missing
from jaxmsm.models.base._study_model import StudyContext
from jaxmsm.models.multistate._model import Assembly, IntensityModel, Multistate
from jaxmsm.models.multistate.hidden._emissions import Emission
from jaxmsm.models.multistate.hidden._measurements import Measurements
from jaxmsm.models.multistate.hidden._misclassification import Misclassification
from jaxmsm.models.multistate.hidden._observation_model import ObservationModel
from jaxmsm.models.multistate.histories._blanks import Needs, usable_histories
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._starting_values import crude_log_rates
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._pack_panel import DistinctRows
from jaxmsm.models.multistate.likelihood._terms import EmissionModel
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor
from jaxmsm.models.multistate.simulation._study_model import Draft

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

    def draft(self, context: StudyContext, panel: Panel) -> Draft:
        inner, blank = (
            self.model.draft(context, panel),
            Histories.uninformative(panel, self.space.graph),
        )
        function, inputs, block, sources, recorded = self.observation.draft(
            blank, self.space, context.spread
        )
        return inner._replace(
            population=replace(
                inner.population,
                emission_model=self._emission_model(function, block),
                inputs=inputs[blank.first].T,
            ),
            block=ParameterBlock.join(inner.block, block, self.initial.block(self.space, [blank])),
            constraints=inner.constraints + self.constraints,
            sources=sources,
            recorded=recorded,
        )

    def _emission_model(self, function: Any, block: ParameterBlock) -> EmissionModel:
        parent = tuple(self.space.latent.parent.tolist())
        return _Observer(function, block.size, parent, self.initial.allowed(self.space))

    def assemble(self, panel: Panel, membership: Missing | None = None) -> Assembly:
        space, initial = self.space, self.initial.allowed(self.space)
        reading, rows = self.observation.read(panel, space), np.arange(panel.n_rows)
        whole = Histories(panel, space.graph, rows, reading.code, reading.members, reading.obstype)
        needs = Needs(
            self.model.states_needing(panel),
            np.zeros_like(initial),
            membership or [],
            reading.lacking,
        )
        seen = usable_histories(whole, needs)
        noisy = reading.noisy[seen.rows] & ~seen.blank
        observation = self.observation.bind(seen, space, noisy, initial)
        guesses = observation.guesses
        crude = np.array([crude_log_rates(guess) for guess in guesses])
        rounds, turns = np.divmod(np.arange(max(STARTS, len(guesses))), len(guesses))
        inner = self.model.assemble_on(
            seen, initial, crude[turns] + np.array(_RATE_SHIFTS)[rounds, None]
        )
        # A first row has probability 1 if it is read as it stands and only one state can start.
        table = inner.table.with_first_rows(noisy | seen.last | (initial.sum() > 1))
        inputs = DistinctRows.of(np.column_stack([seen.first, noisy, observation.inputs]))
        emission_model = self._emission_model(observation.function, observation.block)
        columns = tuple(dict(reading.lacking))
        return inner._replace(
            table=replace(
                table, emission_model=emission_model, inputs=inputs, emission_columns=columns
            ),
            block=ParameterBlock.join(
                inner.block, observation.block, self.initial.block(space, guesses)
            ),
            constraints=inner.constraints + self.constraints,
            errors=observation.errors,
            emissions=observation.emissions,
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


class _Observer(EmissionModel):
    """Marks open with whether a row is first, and is noisy. `parent` maps phases to states."""

    densities: Any
    size: int = eqx.field(static=True)
    parent: tuple[int, ...] = eqx.field(static=True)
    initial: Bool[Any, " state"]

    def _log_shares(self, coefficients: Array) -> Float[Array, " state"]:
        logits = coefficients[self.size : self.size + len(self.initial)]
        return logits - jax.nn.logsumexp(logits, where=self.initial)

    def log_initial(self, coefficients: Array) -> Float[Array, " state"]:
        return jnp.where(self.initial, self._log_shares(coefficients), -jnp.inf)

    def __call__(self, coefficients: Array, inputs: Array) -> Float[Array, "state row"]:
        densities = jnp.where(
            inputs[1:2] > 0, self.densities(coefficients[: self.size], inputs[2:]), 0.0
        )
        densities += inputs[:1] * self._log_shares(coefficients)[:, None]
        return densities[np.array(self.parent)] if len(self.parent) > len(densities) else densities

    def record(
        self, key: Array, coefficients: Array, state: Array, inputs: Array
    ) -> tuple[Array, Array]:
        return self.densities.record(key, coefficients[: self.size], state, inputs)

    def read(
        self, inside: Array, code: Array, value: Array, first: Array, noisy: Array, inputs: Array
    ) -> tuple[Bool[Array, "state row"], Float[Array, "mark row"]]:
        allowed, read, inputs = self.densities.read(inside, code, value, inputs)
        allowed = jnp.where((noisy & read)[None], allowed, inside) & (
            ~first[None] | self.initial[:, None]
        )
        return allowed, jnp.vstack([first[None], (noisy & read)[None], inputs])
