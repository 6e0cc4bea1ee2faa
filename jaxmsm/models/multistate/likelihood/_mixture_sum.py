"""The objective of a mixture: log Σ_c π_c L_c for each subject."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.inference import (
    Affine,
    Incomplete,
    Objective,
    Quadratic,
    QuadraticFn,
    SumOfTerms,
    Terms,
    quadratic,
    weighted_sum,
    with_jacobian,
)
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap

ByClass = Float[Array, "class subject"]


class Membership(eqx.Module):
    """The log probability of each class, by a multinomial logit against the first."""

    lift: Affine
    logits: LinearMap
    features: Float[Any, "subject feature"]

    def __call__(self, position: Array) -> ByClass:
        logits = self.logits(self.lift(position), jnp.asarray(self.features).T)
        return jax.nn.log_softmax(jnp.pad(logits, ((1, 0), (0, 0))), axis=0)


class ClassSum(Incomplete):
    """The classes share their terms, and differ in their coefficients, which can close edges.

    A history that a class rules out has log L_c = -inf with finite derivatives, so it gets a
    posterior probability of 0 and no NaN.
    """

    coefficients: CoefficientMap
    groups: tuple[Terms, ...]
    prior: Membership

    def _within(self, lift: CoefficientMap) -> SumOfTerms:
        return SumOfTerms(lift, self.groups, len(self.prior.features))

    def working_bytes(self, parameters: int) -> int:
        scores = 16 * self.coefficients.n_classes * len(self.prior.features) * parameters
        return scores + self._within(self.coefficients).working_bytes(parameters)

    def trimmed(self) -> "ClassSum":
        return replace(self, groups=self._within(self.coefficients).trimmed().groups)

    def by_class(self, position: Array) -> ByClass:
        return lax.map(lambda lift: self._within(lift).by_subject(position), self.coefficients)

    def _joint(self, position: Array) -> ByClass:
        return self.prior(position) + self.by_class(position)

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        return jax.nn.logsumexp(self._joint(position), axis=0)

    def posterior(self, position: Array) -> ByClass:
        return _normalised(self._joint(position))[1]

    def _class_scores(
        self, position: Array
    ) -> tuple[Array, ByClass, Float[Array, "class subject free"]]:
        """The log-likelihoods, the posterior, and the scores given each class."""
        log_prior, prior_scores = with_jacobian(self.prior, position)
        values, scores = lax.map(
            lambda lift: self._within(lift).scores(position), self.coefficients
        )
        return *_normalised(log_prior + values), prior_scores + scores

    def scores(self, position: Array) -> tuple[Array, Array]:
        loglik, posterior, scores = self._class_scores(position)
        return loglik, (posterior[..., None] * scores).sum(axis=0)

    def expansion(self, weights: Array) -> QuadraticFn:
        """By Louis' identity, so that the second derivatives are added up chunk by chunk."""

        def expand(position: Array) -> Quadratic:
            loglik, posterior, scores = self._class_scores(position)
            _, gradient, complete = self._complete(posterior * weights[None])(position)
            return Quadratic(
                weighted_sum(loglik, weights),
                gradient,
                complete - _variance(posterior, scores, weights),
            )

        return expand

    def expect(self, position: Array, weights: Array) -> tuple[Array, QuadraticFn]:
        loglik, posterior = _normalised(self._joint(position))
        return weighted_sum(loglik, weights), self._complete(posterior * weights[None])

    def missing_information(self, position: Array, weights: Array) -> Array:
        return _variance(*self._class_scores(position)[1:], weights)

    def _complete(self, weights: ByClass) -> QuadraticFn:
        def expand(position: Array) -> Quadratic:
            prior = quadratic(lambda at: (self.prior(at) * weights).sum(), position)
            parts = lax.map(
                lambda item: self._within(item[0]).expansion(item[1])(position),
                (self.coefficients, weights),
            )
            return jax.tree.map(lambda one, many: one + many.sum(axis=0), prior, parts)

        return expand


class ConditionedClassSum(Objective):
    """A mixture's likelihood over that of the terms with a negative multiple, which is one too."""

    coefficients: CoefficientMap
    groups: tuple[Terms, ...]
    prior: Membership

    @property
    def _both(self) -> ClassSum:
        """With each subject's condition as a further subject."""
        size = len(self.prior.features)

        def apart(terms: Terms) -> Terms:
            later = (terms.multiple < 0) | (terms.subject >= size)
            return replace(
                terms, subject=terms.subject + size * later, multiple=abs(terms.multiple)
            )

        prior = replace(self.prior, features=jnp.tile(self.prior.features, (2, 1)))
        return ClassSum(self.coefficients, tuple(map(apart, self.groups)), prior)

    def working_bytes(self, parameters: int) -> int:
        return 2 * ClassSum(self.coefficients, self.groups, self.prior).working_bytes(parameters)

    def trimmed(self) -> "ConditionedClassSum":
        own = ClassSum(self.coefficients, self.groups, self.prior)
        return replace(self, groups=own.trimmed().groups)

    def by_class(self, position: Array) -> ByClass:
        return jnp.split(self._both.by_class(position), 2, axis=1)[0]

    def posterior(self, position: Array) -> ByClass:
        return jnp.split(self._both.posterior(position), 2, axis=1)[0]

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        return _less_conditions(self._both.by_subject(position))

    def scores(self, position: Array) -> tuple[Array, Array]:
        return jax.tree.map(_less_conditions, self._both.scores(position))

    def expansion(self, weights: Array) -> QuadraticFn:
        return self._both.expansion(jnp.append(weights, -weights))


def _less_conditions(values: Array) -> Array:
    return jnp.subtract(*jnp.split(values, 2))


def _normalised(joint: ByClass) -> tuple[Float[Array, " subject"], ByClass]:
    loglik = jax.nn.logsumexp(joint, axis=0)
    return loglik, jnp.exp(joint - jnp.where(loglik == -jnp.inf, 0.0, loglik)[None])


def _variance(posterior: ByClass, scores: Array, weights: Array) -> Float[Array, "free free"]:
    spread = scores - (posterior[..., None] * scores).sum(axis=0, keepdims=True)
    return jnp.einsum("csp,csq->pq", spread * (posterior * weights[None])[..., None], spread)
