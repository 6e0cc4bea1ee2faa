"""A continuous-time model on a population: the arrays that simulation and design share."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.inference import Affine
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.likelihood._terms import RateFunction


class FixedSegments(eqx.Module):
    """`table` has what a process needs to know of each profile, along its last axis.

    `edges` are the times at which one step ends and the next begins.
    """

    table: Float[Any, "... profile"]
    edges: Float[Any, " edge"]

    @property
    def profiles(self) -> int:
        return self.table.shape[-1]

    @abstractmethod
    def __call__(
        self, profile: Int[Array, " row"], start: Array, end: Array, whole: bool = False
    ) -> tuple[Float[Array, "step feature row"], Float[Array, "step row"]]:
        """The features and lengths of a fixed number of steps from `start` to `end`.

        The last has the rates of an event at `end`. `whole` allows for the whole span of the study.
        """


def bounded(edges: Float[Array, "edge ..."], start: Array, end: Array) -> Float[Array, "edge row"]:
    """The edges clipped to each row's interval, with whole derivatives where they meet its ends."""
    edges = edges[:, None] if edges.ndim == 1 else edges
    return jnp.where(
        edges <= start[None], start[None], jnp.where(edges >= end[None], end[None], edges)
    )


class PopulationModel(eqx.Module):
    """A pytree of everything but the position.

    Attributes:
        lifts: One for each class; a model without classes has one.
        initial: The probability of each state at time 0, unless the observer has them.
        inputs: The observer's marks for each profile, with anything where a reading belongs.
    """

    space: TransitionStructure = eqx.field(static=True)
    rates: RateFunction
    clock: FixedSegments
    initial: Float[Any, " state"]
    lifts: Any = None
    emission_model: Any = None
    inputs: Float[Any, "mark profile"] | None = None
    prior: Membership | None = None

    @property
    def lift(self) -> Affine:
        return jax.tree.map(lambda array: array[0], self.lifts)

    @property
    def dead(self) -> Bool[np.ndarray, " code"]:
        return np.isin(self.space.codes, self.space.deaths)

    def initial_probabilities(self, coefficients: Array) -> Float[Array, " state"]:
        if self.emission_model is None:
            return jnp.asarray(self.initial)
        return jnp.exp(self.emission_model.log_initial(coefficients[self.rates.size :]))

    def read(
        self, profile: Array, code: Array, value: Array, first: Array, plain: Array
    ) -> tuple[Bool[Array, "state row"], Float[Array, "mark row"] | None]:
        """The states that each row allows, and its marks. A `plain` row is taken as it stands."""
        inside = jnp.asarray(self.space.members.T)[:, code]
        if self.inputs is None:
            return inside, None
        noisy = ~first & ~plain & ((code < 0) | ~jnp.asarray(self.dead)[code])
        return self.emission_model.read(inside, code, value, first, noisy, self.inputs[:, profile])
