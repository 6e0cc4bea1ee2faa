"""How hidden states show in the data: the interface of emissions, and the initial distribution."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import barrier
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients

Inputs = Float[Array, "input row"]
States = Bool[Array, "state row"]


class EmissionFunction(eqx.Module):
    """The emissions of all states. Their inputs hold each row's reading and its covariates."""

    @abstractmethod
    def log_prob(self, coefficients: Array, inputs: Inputs) -> Float[Array, "state row"]: ...

    @abstractmethod
    def sample(
        self, key: Array, coefficients: Array, state: Int[Array, " row"], inputs: Inputs
    ) -> tuple[Int[Array, " row"], Float[Array, " row"]]:
        """A code for each row, or -1 and a value. The readings in `inputs` are ignored."""

    @property
    def draws_by_row(self) -> bool:
        """Whether the draw of each row is the same, whatever rows come after it."""
        return True

    @abstractmethod
    def observe(
        self, members: States, code: Array, value: Array, inputs: Inputs
    ) -> tuple[States, Bool[Array, " row"], Inputs]:
        """The states that readings allow, which of them have a density, and `inputs` with them.

        `members` are the states that each code stands for.
        """


class JoinedEmissions(EmissionFunction):
    """Several `functions`, whose coefficients and inputs lie end to end in these `sizes`."""

    functions: tuple[Any, ...]
    sizes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def parts(self, coefficients: Array, inputs: Inputs) -> Iterator[tuple[Any, Array, Inputs]]:
        edges = itertools.pairwise(np.cumsum([(0, 0), *self.sizes], axis=0))
        for function, (low, high) in zip(self.functions, edges, strict=True):
            yield function, coefficients[low[0] : high[0]], inputs[low[1] : high[1]]


class ErrorFunction(EmissionFunction):
    """Emissions that are recorded states."""

    @abstractmethod
    def inputs(self, members: States, features: Float[Array, "feature row"]) -> Inputs: ...

    @abstractmethod
    def probabilities(
        self, coefficients: Array, features: Float[Array, "feature row"]
    ) -> Float[Array, "true recorded row"]: ...


class ErrorModel(NamedTuple):
    """`linear` gives the features of `function` at any covariates."""

    linear: Linear
    function: ErrorFunction


class EmissionInputs(NamedTuple):
    """Whether each row is a subject's first, whether its reading has a density, and the rest.

    `of_entry` has the features of the initial logits, if there are any.
    """

    first: Bool[Array | np.ndarray, " row"]
    noisy: Bool[Array | np.ndarray, " row"]
    values: Float[Array | np.ndarray, "..."]
    of_entry: Any = None


def initial_logits(initial: Array, features: Array | None) -> Float[Array, "state row_or_1"]:
    if features is None or not len(features):
        return initial[:, None]
    matrix = initial.reshape(-1, 1 + len(features))
    return matrix[:, :1] + matrix[:, 1:] @ features


class EmissionModel(eqx.Module):
    """`parent` maps phases to states, and `initial` marks the states in which subjects start."""

    function: EmissionFunction
    parent: tuple[int, ...] = eqx.field(static=True)
    initial: Bool[Array | np.ndarray, " state"]

    def log_initial(
        self, coefficients: Coefficients, features: Array | None
    ) -> Float[Array, "state row_or_1"]:
        logits = initial_logits(coefficients.initial, features)
        return jnp.where(self.initial[:, None], logits - self._log_total(logits)[None], -jnp.inf)

    def _log_total(self, logits: Float[Array, "state row"]) -> Float[Array, " row"]:
        return jax.nn.logsumexp(logits, axis=0, where=self.initial[:, None])

    def __call__(
        self, coefficients: Coefficients, inputs: EmissionInputs, shift: Array | float = 0.0
    ) -> Float[Array, "state row"]:
        """Each row's log density by state, with the initial probability on a first row.

        `shift` is added to the initial logits.
        """
        logits = initial_logits(coefficients.initial, inputs.of_entry) + shift
        densities = self.function.log_prob(coefficients.emissions, jnp.asarray(inputs.values))
        densities = jnp.where(inputs.noisy[None], barrier(densities), 0.0)
        densities += inputs.first[None] * (logits - self._log_total(logits)[None])
        return densities[np.array(self.parent)] if len(self.parent) > len(densities) else densities

    def observe(
        self, members: States, code: Array, value: Array, inputs: EmissionInputs
    ) -> tuple[States, EmissionInputs]:
        """The states that simulated readings allow, and `inputs` with those readings."""
        given = jnp.asarray(inputs.values)
        allowed, has_density, values = self.function.observe(members, code, value, given)
        noisy = inputs.noisy & has_density
        possible = ~inputs.first[None] | self.initial[:, None]
        allowed = jnp.where(noisy[None], allowed, members) & possible
        return allowed, inputs._replace(noisy=noisy, values=values)
