"""What a model family provides. Fitting, resampling and reporting use nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import InputError, choices, listing
from jaxmsm.data import PadPolicy, Panel, capacity, folded
from jaxmsm.inference import Objective, Solution
from jaxmsm.models.base._capabilities import (
    NO_RATES,
    Capability,
    Degeneracy,
    FilteredState,
    MarkerModel,
    ObservedIntervals,
    ParametricBootstrap,
    Predictor,
    Prevalence,
    PrevalenceGrid,
)
from jaxmsm.models.base._parameters import Parameters
from jaxmsm.models.base._sample import Sample
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import StudyModel


@dataclass(frozen=True)
class BoundModel(ABC):
    """A model applied to a panel. A family overrides the methods that it can serve."""

    parameters: Parameters
    sample: Sample
    predictor: Predictor

    @abstractmethod
    def restricted(
        self, subjects: Int[np.ndarray, " chosen"], size: int, room: PadPolicy
    ) -> Objective:
        """The objective of these subjects, numbered from 0 and padded to `size`."""

    @cached_property
    def objective(self) -> Objective:
        everyone = np.arange(len(self.sample.subjects))
        return jax.device_put(self.restricted(everyone, len(self.sample.weights), capacity))

    @property
    def repeated_objective(self) -> Objective:
        """The same function, in the form that is quickest over many fits."""
        return self.objective

    @property
    def has_likelihood(self) -> bool:
        """If not, the objective is `Equations`, and only a robust variance holds."""
        return True

    @property
    def adaptive(self) -> bool:
        """Whether it chooses steps of integration. Until it is `adapted`, it is only a pilot's."""
        return False

    def adapted(self, position: Float[np.ndarray, " free"]) -> Self:
        """With the same parameters, and an objective that is accurate near this position."""
        return self

    @property
    def integration_error(self) -> float:
        """What limits on those steps may have left in the log-likelihood."""
        return 0.0

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        """The family's own sentences on labels of a fit. Those `lacking` have no standard error."""
        return {}

    @property
    def hides_maxima(self) -> bool:
        """Whether the model's own starts can agree on a maximum that is not the highest."""
        return False

    def assignments(self, position: np.ndarray) -> list[np.ndarray]:
        """Starts in which parts of the model have exchanged the values that they have here."""
        return []

    def scattered(self, position: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Random starts without end, given the best position so far."""
        while True:
            yield rng.normal(size=len(position))

    def degenerate(self, solution: Solution) -> Degeneracy | None:
        return None

    def fisher_objective(self) -> Objective:
        """The objective with the expected information in its expansion."""
        raise InputError(
            "The expected information is defined for a Markov or Custom model whose states are all "
            'seen at visits. Use variance="observed" with the default method.'
        )

    def decode(self, position: Float[np.ndarray, " free"]) -> pd.DataFrame:
        raise InputError("This model has no states to decode.")

    def classes(self, position: Float[np.ndarray, " free"]) -> pd.DataFrame:
        raise InputError("This model has no latent classes. See jm.Mixture.")

    def random_effects(self, position: Float[np.ndarray, " free"]) -> pd.DataFrame:
        raise InputError("This model has no random effects. See jm.RandomEffects.")

    @property
    def panel(self) -> Panel:
        raise InputError(NO_RATES)

    def filtered_state(self, subject: int) -> FilteredState | None:
        """None if no row of that subject was used."""
        raise InputError(NO_RATES)

    def prevalence(self, grid: PrevalenceGrid) -> Prevalence:
        raise InputError(NO_RATES)

    def parametric_bootstrap(
        self, position: Float[np.ndarray, " free"]
    ) -> tuple[ParametricBootstrap, ObservedIntervals]:
        raise InputError(NO_RATES)

    def simulated(self, position: Float[np.ndarray, " free"], seed: int) -> Panel:
        raise InputError(
            "Only a model with states in continuous time can be simulated at its own visits. For "
            "any other, make a jm.Study with truth=fit.coef, and use its simulate."
        )

    def extended(self, on: Any) -> MarkerModel:
        raise InputError("This model has no rates or classes for a marker to act on.")


class Specification(ABC):
    """An immutable description that holds no data."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""

    def __repr__(self) -> str:
        given = self.arguments().items()
        empty = {k for k, v in given if v is None or (isinstance(v, list | dict) and not v)}
        shown = (f"{name}={value!r}" for name, value in given if name not in empty)
        return f"{type(self).__name__}({', '.join(shown)})"


class Model(Specification):
    """What the user writes. The layers above ask it what it can do, and never what it is.

    Attributes:
        discrete_time: Whether time goes in whole steps, one from each visit to the next.
        outcome: What a study of it records. It can analyse any study that records the same.
    """

    discrete_time: ClassVar[bool] = False
    outcome: ClassVar[str] = "states"

    @property
    def capabilities(self) -> frozenset[Capability]:
        """What it can do besides fits, variances, tests and the bootstrap."""
        return frozenset()

    @property
    def outcomes(self) -> tuple[str, ...] | None:
        """The columns that its emissions name, which may be none. None unless states are hidden."""
        return None

    def require_outcomes(self, panel: Panel) -> None:
        """Refuse a panel whose outcomes or true states are not those that the model reads."""
        own = self.outcomes
        if own is None and (panel.outcomes or panel.true_state is not None):
            raise InputError(
                f"The panel has {'a list of outcomes' if panel.outcomes else 'a true_state'}, "
                f"which this {type(self).__name__} cannot read. Give it one state column, or use "
                "jm.Hidden."
            )
        named, recorded = {*map(folded, own or ())}, {*map(folded, panel.state_columns)}
        if (own or panel.outcomes) and named != recorded:
            raise InputError(
                f"The panel's outcomes are {listing(panel.state_columns)}, and the emissions name "
                f"{listing(own or ['none'])}. Give both the same, as in "
                f"{{1: {{{panel.state_columns[0]!r}: jm.Normal()}}}}."
            )

    @abstractmethod
    def bind(self, panel: Panel) -> BoundModel:
        """Check the panel against the model, and prepare it for the likelihood."""

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> Predictor:
        return Predictor()

    def refined(self) -> "Model | None":
        """The model with half the steps of its numerical integration, if it has any."""
        return None

    def for_study(self, initial: Any) -> "Model":
        """The model as it must be to fit a study's data, which start from `initial` if given."""
        return self

    def plan(self, setting: StudyContext) -> StudyModel:
        raise InputError(
            f"A {type(self).__name__} cannot be simulated, so no study can be made of it."
        )

    def replace(self, **changes: Any) -> Self:
        """Make a copy of the model with some arguments changed.

        Args:
            **changes: New values for any arguments of the model's constructor.

        Returns:
            A new model of the same class.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.Markov(["1->2", "2->3"], covariates="age")
            >>> model.replace(covariates=None, deaths=[3])
            Markov(transitions=['1->2', '2->3'], deaths=['3'])
        """
        arguments = self.arguments()
        for name in changes.keys() - arguments.keys():
            raise InputError(f"The model has no argument {name!r}. {choices(name, arguments)}")
        return type(self)(**arguments | changes)
