"""Objectives that are sums of terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.inference._objective import (
    Incomplete,
    Objective,
    Position,
    Quadratic,
    QuadraticFn,
    Weights,
    quadratic,
    weighted_sum,
    with_jacobian,
)
from jaxmsm.inference._terms import ChunkSum, Terms


class SumOfTerms(Objective):
    """`lift` is a pytree that maps a position to the coefficients that the terms take."""

    lift: Any
    groups: tuple[Terms, ...]
    subjects: int = eqx.field(static=True)

    def by_subject(self, position: Position) -> Float[Array, " subject"]:
        coefficients = self.lift(position)
        return self._by_subject(lambda function, chunk: function(coefficients, chunk))

    def scores(self, position: Position) -> tuple[Array, Array]:
        return self._by_subject(
            lambda function, chunk: with_jacobian(
                lambda at: function(self.lift(at), chunk), position
            )
        )

    def gradient(self, weights: Weights) -> Callable[[Position], tuple[Array, Position]]:
        sums = [ChunkSum(terms, terms.weights(weights), (0, 1)) for terms in self.groups]
        return lambda position: _added(x.terms.gradient(self.lift, position, x) for x in sums)

    def expansion(self, weights: Weights) -> QuadraticFn:
        return partial(self.expansion_of_part, self.term_weights(weights), (0, 1))

    def expansion_of_part(
        self, term_weights: Sequence[Array], part: tuple[Any, Any], position: Position
    ) -> Quadratic:
        """The k-th of n parts that add up to the expansion, for a `part` of (k, n)."""

        def of_group(terms: Terms, weights: Array) -> Quadratic:
            return self._expansion(terms, position, ChunkSum(terms, weights, part))

        return _added(map(of_group, self.groups, term_weights))

    def _expansion(self, terms: Terms, position: Position, summed: ChunkSum) -> Quadratic:
        return terms.expansion(self.lift, position, summed)

    def working_bytes(self, parameters: int) -> int:
        return sum(terms.working_bytes(parameters) for terms in self.groups)

    def padded(self, size: int) -> tuple[Self, int]:
        found = [own for terms in self.groups if (own := terms.padded(self.lift))]
        if not found or len(found) < len(self.groups):
            return self, size
        groups, lifts, sizes = zip(*found, strict=True)
        return replace(self, lift=lifts[0], groups=groups), sizes[0]

    def trimmed(self) -> Self:
        return replace(self, groups=tuple(terms.trimmed(self.subjects) for terms in self.groups))

    def term_weights(self, weights: Weights) -> list[Array]:
        return [terms.weights(weights) for terms in self.groups]

    def _by_subject(self, local: Callable[[Any, Any], Any]) -> Any:
        def total(terms: Terms) -> Any:
            values = terms.map(lambda chunk: local(terms.function, chunk))
            return jax.tree.map(lambda array: terms.by_subject(array, self.subjects), values)

        return _added(map(total, self.groups))

    def _summed(self, local: Callable[..., Quadratic], extras: Sequence[Any]) -> QuadraticFn:
        """The sum of `local(position, function, chunk, extra)`; `extras` has a pytree per group."""

        def expand(position: Position) -> Quadratic:
            return _added(
                terms.sum(lambda *item, f=terms.function: local(position, f, *item), extra)
                for terms, extra in zip(self.groups, extras, strict=True)
            )

        return expand


def _added(parts: Iterable[Any]) -> Any:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *parts)


class ScoredSum(SumOfTerms):
    """A sum whose `expansion` has the expected information, for Fisher scoring.

    Each term is one outcome of a multinomial trial, and `function.outcomes` gives the log
    probabilities of them all. The information is Σ ∇p ∇p'/p (Kalbfleisch and Lawless, 1985).
    """

    def padded(self, size: int) -> tuple[Self, int]:
        """Its scores would pay for every entry of the padding."""
        return self, size

    def _expansion(self, terms: Terms, position: Position, summed: ChunkSum) -> Quadratic:
        function = terms.function

        def local(chunk: Any, weights: Array) -> Quadratic:
            log_p, scores = with_jacobian(
                lambda at: function.outcomes(self.lift(at), chunk), position
            )
            seen = function.outcome(chunk) * weights[None]
            information = jnp.einsum(
                "st,stp,stq->pq", jnp.exp(log_p) * weights[None], scores, scores
            )
            return Quadratic(
                weighted_sum(log_p, seen), jnp.einsum("st,stp->p", seen, scores), information
            )

        return summed(local)


class LatentSum(SumOfTerms, Incomplete):
    """A sum whose complete-data log-likelihood is linear in some natural parameters u.

    `function.natural` gives u, and `function.cumulant` the log-likelihood as a function of u. Its
    gradient in u is then the expected sufficient statistics, and its Hessian their variance.
    """

    def expect(self, position: Position, weights: Weights) -> tuple[Array, QuadraticFn]:
        coefficients = self.lift(position)

        def expectations(terms: Terms) -> tuple[Array, Any]:
            def local(chunk: Any, weights: Array) -> tuple[Array, Any]:
                function = terms.function
                loglik = jax.value_and_grad(
                    lambda u: weighted_sum(function.cumulant(u, chunk), weights)
                )
                return loglik(function.natural(coefficients, chunk))

            return terms.map(local, terms.weights(weights))

        def complete(position: Position, function: Any, chunk: Any, statistics: Any) -> Quadratic:
            def value(at: Position) -> Array:
                sums = jax.tree.map(
                    weighted_sum, function.natural(self.lift(at), chunk), statistics
                )
                return jnp.stack(jax.tree.leaves(sums)).sum()

            return quadratic(value, position)

        values, statistics = zip(*map(expectations, self.groups), strict=True)
        return jnp.concatenate(values).sum(), self._summed(complete, statistics)

    def missing_information(self, position: Position, weights: Weights) -> Array:
        def local(position: Position, function: Any, chunk: Any, weights: Array) -> Quadratic:
            natural, slope = jax.linearize(
                lambda at: function.natural(self.lift(at), chunk), position
            )

            def tilted(step: Position) -> Array:
                moved = jax.tree.map(jnp.add, natural, slope(step))
                return weighted_sum(function.cumulant(moved, chunk), weights)

            return quadratic(tilted, jnp.zeros_like(position))

        return -self._summed(local, self.term_weights(weights))(position).information
