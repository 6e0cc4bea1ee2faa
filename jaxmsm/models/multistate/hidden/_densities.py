"""The emission of one state, as pure functions of its coefficients and inputs."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError
from jaxmsm.kernels import uniform
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.base._traced_function import TracedFunction


def is_number(values: Any) -> Any:
    return abs(values) < np.inf


def is_count(values: Any) -> Any:
    return is_number(values) & (values >= 0) & (values == values.round())


def is_binary(values: Any) -> Any:
    return (values == 0) | (values == 1)


class StateDensity(eqx.Module):
    """The first of its inputs, if it has any, is the measurement, and the rest are covariates.

    It `draws_by_row` unless its sampler goes on for all rows until the last draw is accepted.
    """

    draws_by_row: ClassVar[bool] = True

    @abstractmethod
    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]: ...

    @abstractmethod
    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]: ...

    def support(self, values: Array) -> Bool[Array, " row"]:
        return is_number(values)


class NormalDensity(StateDensity):
    mean: LinearMap
    scale: Float[Any, ""]

    def location_and_scale(self, coefficients: Array, inputs: Array) -> tuple[Array, Array]:
        """In the measurement's own unit."""
        location = self.mean(coefficients, inputs[1:])[0]
        return self.scale * location, self.scale * jnp.exp(coefficients[-1])

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        residual = inputs[0] / self.scale - self.mean(coefficients, inputs[1:])[0]
        z = residual * jnp.exp(-coefficients[-1])
        return -(z**2) / 2 - coefficients[-1] - jnp.log(self.scale * math.sqrt(2 * math.pi))

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        noise = jnp.exp(coefficients[-1]) * jax.random.normal(key, inputs.shape[1:])
        return self.scale * (self.mean(coefficients, inputs[1:])[0] + noise)


class PoissonDensity(StateDensity):
    draws_by_row: ClassVar[bool] = False
    log_mean: LinearMap

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        log_mean = self.log_mean(coefficients, inputs[1:])[0]
        return inputs[0] * log_mean - jnp.exp(log_mean) - jax.lax.lgamma(inputs[0] + 1)

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        mean = jnp.exp(self.log_mean(coefficients, inputs[1:])[0])
        return jax.random.poisson(key, mean).astype(float)

    def support(self, values: Array) -> Array:
        return is_count(values)


class BernoulliDensity(StateDensity):
    logit: LinearMap

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jax.nn.log_sigmoid((2 * inputs[0] - 1) * self.logit(coefficients, inputs[1:])[0])

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        chance = jax.nn.sigmoid(self.logit(coefficients, inputs[1:])[0])
        return jax.random.bernoulli(key, chance).astype(float)

    def support(self, values: Array) -> Array:
        return is_binary(values)


class BinomialDensity(StateDensity):
    logit: LinearMap
    trials: int = eqx.field(static=True)

    def _log_mass(self, count: Array, logit: Array) -> Array:
        ways = jax.lax.lgamma(count + 1) + jax.lax.lgamma(self.trials - count + 1)
        powers = count * logit + self.trials * jax.nn.log_sigmoid(-logit)
        return math.lgamma(self.trials + 1) - ways + powers

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return self._log_mass(inputs[0], self.logit(coefficients, inputs[1:])[0])

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        """By inversion, so that each row takes one draw."""
        logit, level = self.logit(coefficients, inputs[1:])[0], uniform(key, inputs.shape[1:])

        def passed(left: Array, count: Array) -> tuple[Array, Array]:
            left -= jnp.exp(self._log_mass(count, logit))
            return left, left >= 0

        return jax.lax.scan(passed, level, jnp.arange(float(self.trials)))[1].sum(0, dtype=float)

    def support(self, values: Array) -> Array:
        return is_count(values) & (values <= self.trials)


class CertainDensity(StateDensity):
    """`value` is NaN if it is text."""

    value: Float[Any, ""]

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jnp.zeros(inputs.shape[1])

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jnp.full(inputs.shape[1], self.value)

    def support(self, values: Array) -> Array:
        return values == self.value


class OwnDensity(StateDensity):
    """Its functions take the parameters and one row's inputs, and the sampler a key as well."""

    log_density: TracedFunction = eqx.field(static=True)
    sampler: TracedFunction | None = eqx.field(static=True)
    magnitudes: Float[Any, " label"]

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jax.vmap(self.log_density, (None, 1))(coefficients * self.magnitudes, inputs)

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        if self.sampler is None:
            raise InputError(
                "To simulate from a Density, give it sample=, a function of (key, params, x)."
            )
        keys = jax.random.key_data(jax.random.split(key, inputs.shape[1]))
        return jax.vmap(self.sampler, (None, 1, 0))(coefficients * self.magnitudes, inputs, keys)
