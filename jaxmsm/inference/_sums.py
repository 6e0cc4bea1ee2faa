"""Objectives that are sums of terms, evaluated chunk by chunk so that memory stays bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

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


class Terms(eqx.Module):
    """Additive pieces of a log-likelihood, in chunks, with equal pieces stored once.

    Attributes:
        function: A pytree that maps coefficients and one chunk to the chunk's terms.
        chunks: A pytree of arrays whose first axis is the chunk.
        used: The number of leading chunks that are not padding.
        term, subject, multiple: Triples saying that this term, counted across chunks, is in this
            subject's log-likelihood so many times. Padding has a subject past the last.
    """

    function: Any
    chunks: Any
    used: Int[Any, ""]
    term: Int[Any, " triple"]
    subject: Int[Any, " triple"]
    multiple: Float[Any, " triple"]
    width: int = eqx.field(static=True)

    @property
    def room(self) -> int:
        return len(jax.tree.leaves(self.chunks)[0])

    def map(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function` of each chunk and its part of `more`, stacked, with zeros for the padding."""
        items = (self.chunks, *more)
        function = jax.jit(function)  # traced once, for its shapes and for the loop
        shapes = function.eval_shape(*jax.tree.map(lambda array: array[0], items))

        def visit(item: tuple[Array, tuple]) -> Any:
            zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            return lax.cond(item[0] < self.used, function, lambda *_: zeros, *item[1])

        return lax.map(visit, (jnp.arange(self.room), items))

    def accumulate(
        self, function: Callable[..., Quadratic], total: Quadratic, *more: Any
    ) -> Quadratic:
        """`total` plus `function` of each chunk in use and its part of `more`."""

        def add(index: Array, total: Quadratic) -> Quadratic:
            item = jax.tree.map(lambda array: array[index], (self.chunks, *more))
            return jax.tree.map(jnp.add, total, function(*item))

        return lax.fori_loop(0, self.used, add, total)

    def by_subject(self, values: Float[Array, "chunk term *rest"], subjects: int) -> Array:
        picked = values.reshape(self.room * self.width, *values.shape[2:])[self.term]
        multiple = lax.expand_dims(self.multiple, range(1, picked.ndim))
        return jax.ops.segment_sum(picked * multiple, self.subject, subjects)

    def weights(self, weights: Weights) -> Float[Array, "chunk term"]:
        by_triple = weights.at[self.subject].get(mode="fill", fill_value=0.0) * self.multiple
        summed = jax.ops.segment_sum(by_triple, self.term, self.room * self.width)
        return summed.reshape(self.room, self.width)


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

    def expansion(self, weights: Weights) -> QuadraticFn:
        def local(position: Position, function: Any, chunk: Any, weights: Array) -> Quadratic:
            return quadratic(
                lambda at: weighted_sum(function(self.lift(at), chunk), weights), position
            )

        return self._summed(local, self._term_weights(weights))

    def _term_weights(self, weights: Weights) -> list[Array]:
        return [terms.weights(weights) for terms in self.groups]

    def _by_subject(self, local: Callable[[Any, Any], Any]) -> Any:
        def total(terms: Terms) -> Any:
            values = terms.map(lambda chunk: local(terms.function, chunk))
            return jax.tree.map(lambda array: terms.by_subject(array, self.subjects), values)

        return jax.tree.map(lambda first, *rest: sum(rest, first), *map(total, self.groups))

    def _summed(self, local: Callable[..., Quadratic], extras: Sequence[Any]) -> QuadraticFn:
        """The sum of `local(position, function, chunk, extra)`; `extras` has a pytree per group."""

        def expand(position: Position) -> Quadratic:
            total = Quadratic(
                jnp.zeros(()), jnp.zeros_like(position), jnp.zeros(position.shape * 2)
            )
            for terms, extra in zip(self.groups, extras, strict=True):
                total = terms.accumulate(
                    lambda *item, f=terms.function: local(position, f, *item), total, extra
                )
            return total

        return expand


class ScoredSum(SumOfTerms):
    """A sum whose `expansion` has the expected information, for Fisher scoring.

    Each term is one outcome of a multinomial trial, and `function.outcomes` gives the log
    probabilities of them all. The information is Σ ∇p ∇p'/p (Kalbfleisch and Lawless, 1985).
    """

    def expansion(self, weights: Weights) -> QuadraticFn:
        def local(position: Position, function: Any, chunk: Any, weights: Array) -> Quadratic:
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

        return self._summed(local, self._term_weights(weights))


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

        return -self._summed(local, self._term_weights(weights))(position).information
