"""The objective of a model with random effects, by adaptive Gauss-Hermite quadrature.

The nodes follow each group's posterior at every position. Derivatives hold them fixed, and so are
the same rule applied to the integrals of Fisher's and Louis' identities.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.batch import tuning
from jaxmsm.data import rounded_up
from jaxmsm.inference import Objective, Quadratic, QuadraticFn, SumOfTerms, Terms, weighted_sum
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._integrand import ByGroup, Integrand, extended
from jaxmsm.models.multistate.likelihood._random_effect_arrays import RandomArrays

_MOST_TOGETHER = 8  # nodes
_NO_SHARE = 1e-14  # of a group's posterior, at a node whose derivatives are not worth their cost


class MarginalSum(Objective):
    """The subjects of a group have equal parts of its log-likelihood, and scores of their own."""

    value_error: ClassVar[float] = 0.05

    coefficients: CoefficientMap
    groups: tuple[Terms, ...]
    random: RandomArrays

    @property
    def _plain(self) -> SumOfTerms:
        return SumOfTerms(self.coefficients, self.groups, len(self.random.group))

    def working_bytes(self, parameters: int) -> int:
        scores = 32 * len(self.random.group) * parameters
        by_term = sum(8 * terms.room * terms.width * parameters for terms in self.groups)
        return scores + by_term + self._plain.working_bytes(parameters)

    def trimmed(self) -> Self:
        return replace(self, groups=self._plain.trimmed().groups)

    def widened(self, fits: int) -> Self:
        """The nodes take up the room for chunks that the data leave."""
        spare = tuning().chunks // (fits * sum(terms.room for terms in self.groups))
        together = rounded_up(min(spare, _MOST_TOGETHER) // 2 + 1)
        return replace(self, random=replace(self.random, together=together))

    def integrands(self, position: Array) -> list[Integrand]:
        """All that the log-likelihood needs."""
        return [self.integrand(position)]

    def integrand(self, position: Array) -> Integrand:
        return Integrand.of(self.coefficients, self.groups, self.random, position)

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        return _by_subject(self, position)

    def _shared_out(self, integrand: Integrand, totals: ByGroup) -> Float[Array, " subject"]:
        sizes = integrand.by_group(jnp.ones(len(self.random.group)))
        return (totals / jnp.where(sizes > 0, sizes, 1.0))[self.random.group]

    def scores(self, position: Array) -> tuple[Array, Array]:
        integrand, group = self.integrand(position), self.random.group
        laplace, peak = integrand.laplace()

        def at(index: Array) -> tuple[Array, Array]:
            deviates, log_weight = integrand.node(laplace, index)
            values, scores = integrand.given(deviates).scores(integrand.point)
            mass = jnp.exp(log_weight + integrand.by_group(values) - peak)
            return mass, mass[group, None] * scores

        zeros = (jnp.zeros_like(peak), jnp.zeros((len(group), len(integrand.point))))
        total, scores = self.random.over_nodes(at, jnp.add, zeros)
        jacobian = jax.jacfwd(extended, 1)(self.random.covariance, position)
        values = self._shared_out(integrand, peak + jnp.log(total))
        return values, scores / total[group, None] @ jacobian

    def expansion(self, weights: Array) -> QuadraticFn:
        """A subject with no weight leaves their group."""
        random, outer = self.random, weights
        if random.copies is not None:
            copies = random.copies * (weights != 0)
            outer, sizes = (
                jax.ops.segment_sum(x, random.group, random.n_groups) for x in (weights, copies)
            )
            random, outer = replace(random, copies=copies), outer / jnp.where(sizes > 0, sizes, 1.0)

        def expand(position: Array) -> Quadratic:
            integrand = Integrand.of(self.coefficients, self.groups, random, position)
            value, gradient, information = _by_louis(integrand, outer)
            jacobian = jax.jacfwd(extended, 1)(random.covariance, position)
            bend = jax.hessian(lambda at: extended(random.covariance, at) @ gradient)(position)
            return Quadratic(value, gradient @ jacobian, jacobian.T @ information @ jacobian - bend)

        return expand

    def posterior(self, position: Array) -> tuple[Float[Array, "node group"], Array]:
        """The probability of each node in each group, and its deviates. The rule has no padding."""
        integrand = self.integrand(position)
        laplace, _ = integrand.laplace()

        def at(index: Array) -> tuple[ByGroup, Array]:
            deviates, log_weight = integrand.node(laplace, index)
            return log_weight + integrand.loglik(deviates), deviates.T

        logs, deviates = lax.map(at, jnp.arange(len(self.random.rule.weights)))
        return jax.nn.softmax(logs, axis=0), deviates


@jax.custom_jvp
def _by_subject(objective: MarginalSum, position: Array) -> Array:
    integrand = objective.integrand(position)
    return objective._shared_out(integrand, integrand.integrals(integrand.laplace()[0]))


@_by_subject.defjvp
def _by_subject_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, scores = primals[0].scores(primals[1])
    return values, scores @ tangents[1]


def _by_louis(integrand: Integrand, weights: ByGroup) -> Quadratic:
    """In the extended position: the mean information at the nodes, less the scores' variance."""
    random, point, (laplace, _) = integrand.random, integrand.point, integrand.laplace()
    totals, copies = integrand.integrals(laplace), 1.0 if random.copies is None else random.copies

    def at(index: Array) -> tuple[Array, Array]:
        deviates, log_weight = integrand.node(laplace, index)
        values, scores = map(integrand.by_group, integrand.given(deviates).scores(point))
        share = jnp.exp(log_weight + values - totals)
        counts = (share > _NO_SHARE) & (weights != 0)
        share, scores = jnp.where(counts, share, 0.0), jnp.where(counts[:, None], scores, 0.0)
        given = integrand.given(jnp.where(counts[None], deviates, laplace.mode))
        information = given.expansion((weights * share)[random.group] * copies)(point).information
        weighted = share[:, None] * scores
        return weighted, information - (weighted.T * weights[None]) @ scores

    zeros = (jnp.zeros((len(totals), len(point))), jnp.zeros((len(point),) * 2))
    means, information = random.over_nodes(at, jnp.add, zeros)
    information += (means.T * weights[None]) @ means
    return Quadratic(weighted_sum(totals, weights), weights @ means, information)


class ConditionedMarginalSum(MarginalSum):
    """A subject's integral over that of being alive at entry, whose multiples are negative."""

    def _part(self, sign: int) -> MarginalSum:
        groups = (replace(x, multiple=jnp.maximum(sign * x.multiple, 0.0)) for x in self.groups)
        return MarginalSum(self.coefficients, tuple(groups), self.random)

    def integrand(self, position: Array) -> Integrand:
        return self._part(1).integrand(position)

    def integrands(self, position: Array) -> list[Integrand]:
        return [self._part(sign).integrand(position) for sign in (1, -1)]

    def by_subject(self, position: Array) -> Float[Array, " subject"]:
        return self._part(1).by_subject(position) - self._part(-1).by_subject(position)

    def scores(self, position: Array) -> tuple[Array, Array]:
        return jax.tree.map(jnp.subtract, *(self._part(x).scores(position) for x in (1, -1)))

    def expansion(self, weights: Array) -> QuadraticFn:
        both = [self._part(sign).expansion(weights) for sign in (1, -1)]
        return lambda position: jax.tree.map(jnp.subtract, *(own(position) for own in both))
