"""A multistate model on a population: the arrays that simulation and design share."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmsm.models.base._covariate_processes import Processes
from jaxmsm.models.base._traced_function import TracedFunction
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs
from jaxmsm.models.multistate.simulation._population_segments import PopulationSegments


class PopulationModel(ModelArrays):
    """A model's arrays, with the covariates of each profile of a population.

    Attributes:
        initial: The probability of each state at time 0, unless the model is hidden.
        inputs: Those of the emissions, with anything where a reading belongs.
        of_entry: The features of a hidden model's initial logits, if it has any.
        shapes: The Weibull shape of each edge, unless the process is Markov.
        user_code: What the `processes` compute, so that a change of that is seen.
    """

    segments: PopulationSegments
    initial: Float[Any, " state"]
    inputs: Float[Any, "input profile"]
    of_entry: Float[Any, "feature profile"] | None
    shapes: Float[Any, " edge"] | None
    processes: Processes | None
    user_code: TracedFunction | None = eqx.field(static=True)

    def first_class(self, position: Array) -> Coefficients:
        return self.coefficients.of_class(0)(position)

    def log_rates(
        self, position: Array, profile: Array, start: Array, end: Array, whole: bool = False
    ) -> tuple[Float[Array, "edge segment row"], Float[Array, "segment row"]]:
        """The first class's log rates in the segments of these intervals, and their lengths."""
        features, gaps = self.segments(profile, start, end, whole)
        return jax.vmap(self.rates, (None, 0), 1)(self.first_class(position), features), gaps

    def _of_entry(self, profile: Array) -> Float[Array, "feature row"] | None:
        return None if self.of_entry is None else self.of_entry[:, profile]

    def initial_probabilities(
        self, coefficients: Coefficients, profile: Array
    ) -> Float[Array, "state row_or_1"]:
        if self.emission_model is None:
            return jnp.asarray(self.initial)[:, None]
        return jnp.exp(self.emission_model.log_initial(coefficients, self._of_entry(profile)))

    def observe(
        self, profile: Array, code: Array, value: Array, first: Array
    ) -> tuple[Bool[Array, "state row"], EmissionInputs | None]:
        """The states that each row allows, and its inputs. A `first` row is taken as it stands."""
        members = jnp.asarray(self.space.members.T)[:, code]
        if self.emission_model is None:
            return members, None
        noisy = ~first & ((code < 0) | ~jnp.asarray(self.space.is_death_code)[code])
        inputs = EmissionInputs(first, noisy, self.inputs[:, profile], self._of_entry(profile))
        return self.emission_model.observe(members, code, value, inputs)
