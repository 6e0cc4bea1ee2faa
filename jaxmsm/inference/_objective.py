"""What a solver needs of a model: each subject's log-likelihood as a pure function of a position.

A position is a vector of free parameters, scaled by the model so that a step of length 1 is large
but not absurd in every direction.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Position = Float[Array, " free"]
Weights = Float[Array, " subject"]


def namespace(array: Any) -> Any:
    """The solver's steps are written once, for a compiled program and for NumPy on the host."""
    return jnp if isinstance(array, jax.Array) else np


class Quadratic(NamedTuple):
    """A log-likelihood to second order. `information` is minus its Hessian."""

    value: Float[Array, ""]
    gradient: Position
    information: Float[Array, "free free"]


def quadratic(function: Callable[[Position], Array], position: Position) -> Quadratic:
    def gradient(position: Position) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(position)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    return Quadratic(value, slope, -hessian)


def weighted_sum(values: Array, weights: Array) -> Float[Array, ""]:
    """A zero weight removes a value, even an infinite one."""
    return (jnp.where(weights == 0, 0.0, values) * weights).sum()


class Affine(NamedTuple):
    """The map x -> matrix @ x + offset, for NumPy or JAX arrays."""

    matrix: Any
    offset: Any

    def __call__(self, vector: Any) -> Any:
        return self.matrix @ vector + self.offset

    def widened(self, added: int) -> "Affine":
        """For a vector with so many more entries, which it ignores. For NumPy."""
        zeros = np.zeros((*self.offset.shape, added))
        return Affine(np.concatenate([self.matrix, zeros], -1), self.offset)

    def saved(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "offset": self.offset}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Affine":
        return cls(saved["matrix"], saved["offset"])


QuadraticFn = Callable[[Position], Quadratic]


class Objective(eqx.Module):
    """Only `by_subject` is required. The rest follows by autodiff, unless overridden.

    Attributes:
        value_error: By how much a change in the value may differ from what the gradient says, over
            a step of one standard error. It is 0 unless the value is an approximate integral.
    """

    is_likelihood: ClassVar[bool] = True
    value_error: ClassVar[float] = 0.0

    @abstractmethod
    def by_subject(self, position: Position) -> Float[Array, " subject"]: ...

    def scores(
        self, position: Position
    ) -> tuple[Float[Array, " subject"], Float[Array, "subject free"]]:
        """Each subject's log-likelihood and its gradient."""
        return with_jacobian(self.by_subject, position)

    def value(self, position: Position, weights: Weights) -> Float[Array, ""]:
        return weighted_sum(self.by_subject(position), weights)

    def gradient(self, weights: Weights) -> Callable[[Position], tuple[Array, Position]]:
        """The weighted log-likelihood and its gradient, as a function to call many times."""
        return jax.value_and_grad(lambda position: self.value(position, weights))

    def expansion(self, weights: Weights) -> QuadraticFn:
        """The weighted log-likelihood as a function to call at every step of a fit."""
        return lambda position: quadratic(lambda at: self.value(at, weights), position)

    def perturbed(self, deviate: Array) -> "Objective":
        """With any estimate from other data drawn again, by this standard normal deviate."""
        return self

    def working_bytes(self, parameters: int) -> int:
        """About the most that one fit needs, beyond the data and a score for each subject."""
        return 0

    def padded(self, size: int) -> tuple["Objective", int]:
        """The same with shapes that other formulas share, and the length of its position.

        That is this one's, of `size` entries, followed by some that have no effect. Not for `jit`.
        """
        return self, size

    def trimmed(self) -> "Objective":
        """With no more padding than it must have, for a batch that would pay for it many times."""
        return self

    def widened(self, fits: int) -> "Objective":
        """With more of its work done at once, if so few `fits` in step would leave a GPU idle."""
        return self


class Incomplete(Objective):
    """An objective that is the likelihood of some complete data with a part of them missing."""

    @abstractmethod
    def expect(self, position: Position, weights: Weights) -> tuple[Float[Array, ""], QuadraticFn]:
        """The E-step: the log-likelihood, and the expected complete-data log-likelihood."""

    @abstractmethod
    def missing_information(
        self, position: Position, weights: Weights
    ) -> Float[Array, "free free"]:
        """The variance of the complete-data score, given the data."""


def with_jacobian(function: Callable[[Position], Any], position: Position) -> tuple[Any, Any]:
    jacobian, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(position)
    return value, jacobian
