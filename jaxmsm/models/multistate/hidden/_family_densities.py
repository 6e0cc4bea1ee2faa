"""Skewed, overdispersed, bounded and categorical emissions, as pure functions."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax, random
from jax.scipy import stats
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from jaxmsm.kernels import choose
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.multistate.hidden._densities import (
    NormalDensity,
    StateDensity,
    is_count,
    is_number,
)


class StudentDensity(NormalDensity):
    draws_by_row: ClassVar[bool] = False
    df: Float[Any, ""]

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return stats.t.logpdf(inputs[0], self.df, *self.location_and_scale(coefficients, inputs))

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        location, scale = self.location_and_scale(coefficients, inputs)
        return location + scale * random.t(key, self.df, location.shape)


class TruncatedDensity(NormalDensity):
    """An open end is a very large number, so that its derivatives are finite."""

    ends: Float[Any, " 2"]

    def _standardised(self, coefficients: Array, inputs: Array) -> tuple[Array, ...]:
        location, scale = self.location_and_scale(coefficients, inputs)
        low, high = (jnp.clip((end - location) / scale, -1e3, 1e3) for end in self.ends)
        return location, scale, low, high

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        *_, low, high = self._standardised(coefficients, inputs)
        near, far = log_ndtr(
            jnp.where(low + high > 0, -jnp.stack([low, high]), jnp.stack([high, low]))
        )
        return super().log_prob(coefficients, inputs) - near - jnp.log(-jnp.expm1(far - near))

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        location, scale, low, high = self._standardised(coefficients, inputs)
        return location + scale * random.truncated_normal(key, low, high)

    def support(self, values: Array) -> Array:
        return (self.ends[0] <= values) & (values <= self.ends[1])


class FamilyDensity(StateDensity):
    """It has a linear predictor, and as its last coefficient the log of any shape."""

    draws_by_row: ClassVar[bool] = False
    linear: LinearMap

    @abstractmethod
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array: ...

    @abstractmethod
    def draw(self, key: Array, predictor: Array, shape: Array) -> Array: ...

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return self.log_density(inputs[0], *self._parameters(coefficients, inputs))

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return self.draw(key, *self._parameters(coefficients, inputs)).astype(float)

    def _parameters(self, coefficients: Array, inputs: Array) -> tuple[Array, Array]:
        return self.linear(coefficients, inputs[1:])[0], jnp.exp(coefficients[-1])

    def support(self, values: Any) -> Any:
        return is_number(values) & (values > 0)


class LogNormalDensity(FamilyDensity):
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        return stats.norm.logpdf(jnp.log(value), predictor, shape) - jnp.log(value)

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        return jnp.exp(predictor + shape * random.normal(key, predictor.shape))


class ExponentialDensity(FamilyDensity):
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        return -predictor - value * jnp.exp(-predictor)

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        return jnp.exp(predictor) * random.exponential(key, predictor.shape)

    def support(self, values: Any) -> Any:
        return is_number(values) & (values >= 0)


class GammaDensity(FamilyDensity):
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        scaled = jnp.log(value * shape) - predictor
        return shape * scaled - jnp.exp(scaled) - lax.lgamma(shape) - jnp.log(value)

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        return jnp.exp(predictor) * random.gamma(key, shape, predictor.shape) / shape


class WeibullDensity(FamilyDensity):
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        power = jnp.minimum(shape * (jnp.log(value) - predictor), 300.0)
        return jnp.log(shape / value) + power - jnp.exp(power)

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        return jnp.exp(predictor) * random.exponential(key, predictor.shape) ** (1 / shape)


class NegativeBinomialDensity(FamilyDensity):
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        logit = predictor - jnp.log(shape)
        ways = _log_rising(shape, value) - lax.lgamma(value + 1)
        return ways + value * jax.nn.log_sigmoid(logit) + shape * jax.nn.log_sigmoid(-logit)

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        first, second = random.split(key)
        return random.poisson(
            second, jnp.exp(predictor) * random.gamma(first, shape, predictor.shape) / shape
        )

    def support(self, values: Any) -> Any:
        return is_count(values)


def _log_rising(base: Array, count: Array) -> Array:
    """log Γ(base + count)/Γ(base). Stirling's series keeps its digits where the base is large."""
    large = jnp.maximum(base, 1e3)
    series = (large - 0.5) * jnp.log1p(count / large) + count * (jnp.log(large + count) - 1)
    series -= count / (12 * large * (large + count))
    return jnp.where(base > 1e3, series, lax.lgamma(base + count) - lax.lgamma(base))


def _beta_shapes(predictor: Array, precision: Array) -> tuple[Array, Array]:
    return precision * jax.nn.sigmoid(predictor), precision * jax.nn.sigmoid(-predictor)


class BetaDensity(FamilyDensity):
    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        a, b = _beta_shapes(predictor, shape)
        value = jnp.where(value < 1, value, 0.5)  # a 1 stands for a row that is not its own
        total = lax.lgamma(shape) - lax.lgamma(a) - lax.lgamma(b)
        return total + (a - 1) * jnp.log(value) + (b - 1) * jnp.log1p(-value)

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        return jnp.clip(random.beta(key, *_beta_shapes(predictor, shape)), 1e-300, 1 - 1e-16)

    def support(self, values: Any) -> Any:
        return (values > 0) & (values < 1)


class BetaBinomialDensity(FamilyDensity):
    trials: float = eqx.field(static=True)

    def log_density(self, value: Array, predictor: Array, shape: Array) -> Array:
        (a, b), rest = _beta_shapes(predictor, shape), self.trials - value
        ways = lax.lgamma(self.trials + 1) - lax.lgamma(value + 1) - lax.lgamma(rest + 1)
        return (
            ways + _log_rising(a, value) + _log_rising(b, rest) - _log_rising(shape, value + rest)
        )

    def draw(self, key: Array, predictor: Array, shape: Array) -> Array:
        first, second = random.split(key)
        return random.binomial(
            second, self.trials, random.beta(first, *_beta_shapes(predictor, shape))
        )

    def support(self, values: Any) -> Any:
        return is_count(values) & (values <= self.trials)


class CategoricalDensity(StateDensity):
    """`logits` are those of the later `levels` against the first."""

    draws_by_row: ClassVar[bool] = False
    logits: LinearMap
    levels: Float[Any, " level"]

    def _log_chances(self, coefficients: Array, inputs: Array) -> Float[Array, "level row"]:
        logits = jnp.pad(self.logits(coefficients, inputs[1:]), ((1, 0), (0, 0)))
        return jax.nn.log_softmax(logits, axis=0)

    def log_prob(self, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        own = self.levels[:, None] == inputs[:1]
        return (own * self._log_chances(coefficients, inputs)).sum(axis=0)

    def sample(self, key: Array, coefficients: Array, inputs: Array) -> Float[Array, " row"]:
        return jnp.asarray(self.levels)[
            choose(key, jnp.exp(self._log_chances(coefficients, inputs)))
        ]

    def support(self, values: Array) -> Array:
        return (self.levels[:, None] == values[None]).any(axis=0)
