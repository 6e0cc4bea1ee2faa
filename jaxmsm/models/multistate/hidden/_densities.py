"""The emission of one state, as pure functions of its coefficients and inputs."""

import math
from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError
from jaxmsm.models.base._linear_predictor import LinearMap
from jaxmsm.models.base._user_functions import StaticById, Tree


def is_number(values: Any) -> Any:
    return abs(values) < np.inf


def is_count(values: Any) -> Any:
    return is_number(values) & (values >= 0) & (values == values.round())


def is_binary(values: Any) -> Any:
    return (values == 0) | (values == 1)


class StateDensity(eqx.Module):
    """The first of its inputs, if it has any, is the measurement, and the rest are covariates."""

    @abstractmethod
    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]: ...

    @abstractmethod
    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]: ...

    def support(self, values: Array) -> Bool[Array, " row"]:
        return is_number(values)


class NormalDensity(StateDensity):
    mean: LinearMap
    scale: Float[Any, ""]

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        z = (inputs[0] / self.scale - self.mean(coefficients, inputs[1:])[0]) * jnp.exp(
            -coefficients[-1]
        )
        return -(z**2) / 2 - coefficients[-1] - jnp.log(self.scale * math.sqrt(2 * math.pi))

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        noise = jnp.exp(coefficients[-1]) * jax.random.normal(key, inputs.shape[1:])
        return self.scale * (self.mean(coefficients, inputs[1:])[0] + noise)


class PoissonDensity(StateDensity):
    log_mean: LinearMap

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        log_mean = self.log_mean(coefficients, inputs[1:])[0]
        return inputs[0] * log_mean - jnp.exp(log_mean) - jax.lax.lgamma(inputs[0] + 1)

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jax.random.poisson(key, jnp.exp(self.log_mean(coefficients, inputs[1:])[0])).astype(
            float
        )

    def support(self, values: Array) -> Array:
        return is_count(values)


class BernoulliDensity(StateDensity):
    logit: LinearMap

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jax.nn.log_sigmoid((2 * inputs[0] - 1) * self.logit(coefficients, inputs[1:])[0])

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jax.random.bernoulli(
            key, jax.nn.sigmoid(self.logit(coefficients, inputs[1:])[0])
        ).astype(float)

    def support(self, values: Array) -> Array:
        return is_binary(values)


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
    user: StaticById = eqx.field(static=True)
    sampler: StaticById = eqx.field(static=True)
    tree: Tree = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    magnitudes: Float[Any, " label"]

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        params = self.tree(coefficients * self.magnitudes)

        def one(row: Float[Array, " input"]) -> Array:
            found = self.user.value(params, row[0], dict(zip(self.names, row[1:], strict=True)))
            if found is None or jnp.size(found) != 1:
                raise InputError("log_density must return one number for one measurement.")
            return jnp.asarray(found, dtype=float).reshape(())

        return jax.vmap(one, in_axes=1)(inputs)

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        if self.sampler.value is None:
            raise InputError(
                "To simulate from a Density, give it sample=, a function of (key, params, x)."
            )
        params = self.tree(coefficients * self.magnitudes)

        def one(key: Array, row: Float[Array, " input"]) -> Array:
            found = self.sampler.value(key, params, dict(zip(self.names, row[1:], strict=True)))
            return jnp.asarray(found, dtype=float).reshape(())

        return jax.vmap(one, in_axes=(0, 1))(jax.random.split(key, inputs.shape[1]), inputs)
