"""A multistate model on a population: the arrays that simulation and design share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import EmissionInputs
from jaxmsm.models.multistate.likelihood._intensity import FixedSegments


class PopulationModel(ModelArrays):
    """A model's arrays, with the covariates of each profile of a population.

    Attributes:
        initial: The probability of each state at time 0, unless the model is hidden.
        inputs: Those of the emissions, with anything where a reading belongs.
    """

    segments: FixedSegments
    initial: Float[Any, " state"]
    inputs: Float[Any, "input profile"]

    def first_class(self, position: Array) -> Coefficients:
        return self.coefficients.of_class(0)(position)

    @property
    def dead(self) -> Bool[np.ndarray, " code"]:
        return np.isin(self.space.codes, self.space.deaths)

    def initial_probabilities(self, coefficients: Coefficients) -> Float[Array, " state"]:
        if self.emission_model is None:
            return jnp.asarray(self.initial)
        return jnp.exp(self.emission_model.log_initial(coefficients))

    def observe(
        self, profile: Array, code: Array, value: Array, first: Array
    ) -> tuple[Bool[Array, "state row"], EmissionInputs | None]:
        """The states that each row allows, and its inputs. A `first` row is taken as it stands."""
        members = jnp.asarray(self.space.members.T)[:, code]
        if self.emission_model is None:
            return members, None
        noisy = ~first & ((code < 0) | ~jnp.asarray(self.dead)[code])
        inputs = EmissionInputs(first, noisy, self.inputs[:, profile])
        return self.emission_model.observe(members, code, value, inputs)
