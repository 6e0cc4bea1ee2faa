"""Each group's likelihood given its random effects, and the nodes at which to evaluate it.

The effects are L z for standard normal deviates z. With L after the position, the log rates are
linear in both, and so the terms keep their own rules for derivatives.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmsm.inference import Affine, SumOfTerms, Terms, with_jacobian
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._random_effect_arrays import Covariance, RandomArrays

Deviates = Float[Array, "effect group"]
ByGroup = Float[Array, " group"]

_MOST_STEPS = 30
_NEAR_MODE = 0.01  # the square of a step, in the posterior's standard deviations
_LONGEST_STEP = 1.5  # in any log rate
_LEAST_CURVATURE = 0.5  # that of the prior alone is 1
_REACH = 6.5  # beyond the mode, where the prior leaves a node no weight and its rates are costly


def extended(covariance: Covariance, position: Array) -> Array:
    return jnp.append(position, covariance.factor(position)[np.tril_indices(covariance.size)])


class Laplace(NamedTuple):
    """The mode of each group's posterior, and a triangular root of its covariance there."""

    mode: Deviates
    root: Float[Array, "effect effect group"]


class _Point(NamedTuple):
    deviates: Deviates
    value: ByGroup
    slope: Deviates
    root: Float[Array, "effect effect group"]


class Integrand(NamedTuple):
    """`owners` has the group of each row of the terms, and `point` the extended position."""

    terms: SumOfTerms
    owners: list[Int[Array, "chunk row"]]
    random: RandomArrays
    point: Array

    @classmethod
    def of(
        cls, lift: CoefficientMap, groups: tuple[Terms, ...], random: RandomArrays, position: Array
    ) -> "Integrand":
        size, (matrix, offset) = random.covariance.size, lift.affine
        lower = np.eye(size**2)[:, np.flatnonzero(np.tri(size))]
        loadings = jnp.kron(random.covariance.targets, np.eye(size)) @ lower
        affine = Affine(block_diag(matrix, loadings), jnp.pad(offset, (0, len(loadings))))
        lift = CoefficientMap(affine, (*lift.sizes[:-1], len(loadings)))
        owners = [_owners(terms, jnp.asarray(random.group)) for terms in groups]
        point = extended(random.covariance, position)
        return cls(SumOfTerms(lift, groups, len(random.group)), owners, random, point)

    def given(self, deviates: Deviates) -> SumOfTerms:
        groups = (
            replace(x, chunks=x.chunks._replace(deviates=jnp.moveaxis(deviates[:, own], 0, 1)))
            for x, own in zip(self.terms.groups, self.owners, strict=True)
        )
        return replace(self.terms, groups=tuple(groups))

    def by_group(self, values: Float[Array, "subject ..."]) -> Float[Array, "group ..."]:
        if self.random.copies is None:
            return values
        copies = lax.expand_dims(self.random.copies, range(1, values.ndim))
        own = jnp.where(copies == 0, 0.0, values) * copies
        return jax.ops.segment_sum(own, self.random.group, self.random.n_groups)

    def loglik(self, deviates: Deviates) -> ByGroup:
        return self.by_group(self.given(deviates).by_subject(self.point))

    def node(self, laplace: Laplace, index: Array) -> tuple[Deviates, ByGroup]:
        """Its deviates, and the log of what multiplies the likelihood there in the integral."""
        (mode, root), rule = laplace, self.random.rule
        node = jnp.asarray(rule.nodes)[index]
        deviates = mode + (root * node[None, :, None]).sum(axis=1)
        log_root = sum(jnp.log(root[k, k]) for k in range(len(node)))
        squares = (deviates**2).sum(axis=0)
        log_weight = (
            jnp.log(jnp.asarray(rule.weights)[index]) + (node @ node - squares) / 2 + log_root
        )
        far = jnp.sqrt(squares) > jnp.linalg.norm(mode, axis=0) + _REACH
        return jnp.where(far[None], mode, deviates), jnp.where(far, -jnp.inf, log_weight)

    def integrals(self, laplace: Laplace) -> ByGroup:
        """Each group's log-likelihood."""

        def at(index: Array) -> ByGroup:
            deviates, log_weight = self.node(laplace, index)
            return log_weight + self.loglik(deviates)

        return self.random.over_nodes(at, jnp.logaddexp, jnp.full(self.random.n_groups, -jnp.inf))

    def laplace(self) -> tuple[Laplace, ByGroup]:
        """By Newton's method in all groups at once. With it comes each integrand's log peak."""
        fixed = self._replace(point=lax.stop_gradient(self.point))
        size, count = self.random.covariance.size, self.random.n_groups
        loadings = fixed.terms.lift(fixed.point).loadings.reshape(-1, size)

        def improve(state: tuple[_Point, Deviates, Array]) -> tuple[_Point, Deviates, Array]:
            best, step, done = state
            new = fixed._expanded(best.deviates + step)
            better = (new.value > best.value - 1e-9) | (done == 0)
            best = jax.tree.map(
                lambda x, y: jnp.where(jnp.broadcast_to(better, x.shape), x, y), new, best
            )
            newton = (best.root * (best.root * best.slope[:, None]).sum(axis=0)[None]).sum(axis=1)
            newton /= jnp.maximum(jnp.abs(loadings @ newton).max(axis=0) / _LONGEST_STEP, 1.0)[None]
            return best, jnp.where(better[None], newton, step / 4), done + 1

        def unfinished(state: tuple[_Point, Deviates, Array]) -> Array:
            best, step, done = state
            far = ((step * best.slope).sum(axis=0) > _NEAR_MODE).any()
            return (done == 0) | (far & (done < _MOST_STEPS))

        zeros = jnp.zeros((size, count))
        first = (
            _Point(zeros, zeros[0], zeros, jnp.zeros((size, size, count))),
            zeros,
            jnp.array(0),
        )
        best, step, _ = lax.while_loop(unfinished, improve, first)
        return Laplace(best.deviates + step, best.root), best.value

    def _expanded(self, deviates: Deviates) -> _Point:
        def slopes(shift: Array) -> tuple[Array, Array]:
            return with_jacobian(lambda move: self.loglik(deviates + move[:, None]), shift)

        size = len(deviates)
        (value, slope), (_, hessian) = with_jacobian(slopes, jnp.zeros(size))
        curvature = jnp.eye(size)[:, :, None] - jnp.moveaxis(hessian, 0, -1)
        value -= (deviates**2).sum(axis=0) / 2
        return _Point(deviates, value, slope.T - deviates, _inverse_root(curvature))


def _inverse_root(curvature: Float[Array, "effect effect group"]) -> Array:
    """Columns that are orthonormal under the curvature, by Gram and Schmidt's method."""

    def product(left: Array, right: Array) -> ByGroup:
        return (left[:, None] * curvature * right[None]).sum(axis=(0, 1))

    columns: list[Array] = []
    for unit in jnp.eye(len(curvature)):
        column = unit[:, None] * jnp.ones_like(curvature[0])
        for earlier in columns:
            column -= earlier * product(earlier, column)[None]
        columns.append(
            column / jnp.sqrt(jnp.maximum(product(column, column), _LEAST_CURVATURE))[None]
        )
    return jnp.stack(columns, axis=1)


def _owners(terms: Terms, group: Int[Array, " subject"]) -> Int[Array, "chunk row"]:
    """No term may be shared by two groups, unless all their terms are."""
    size, layout = terms.room * terms.width, terms.chunks.layout
    term = jnp.where(terms.subject < len(group), terms.term, size)
    by_triple = group.at[terms.subject].get(mode="clip").astype(np.int32)
    own = jnp.zeros(size, np.int32).at[term].set(by_triple, mode="drop")
    own = own.reshape(terms.room, terms.width)
    return own if layout is None else jnp.take_along_axis(own, layout.owner.reshape(own.shape), 1)
