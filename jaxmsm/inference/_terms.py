"""The additive pieces of a log-likelihood, in chunks so that memory stays bounded."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.inference._objective import Position, Quadratic, Weights, quadratic, weighted_sum
from jaxmsm.kernels import largest

_TERM_FLOATS = 16  # for each parameter, unless the function says otherwise


class ChunkSum(NamedTuple):
    """Adds up a function of each chunk and of the weights of its terms, as `Terms.sum` does."""

    terms: "Terms"
    weights: Float[Array, "chunk term"]
    part: tuple[Any, Any]

    def __call__(self, function: Callable[[Any, Array], Any]) -> Any:
        return self.terms.sum(function, self.weights, part=self.part)

    def into(self, total: Any, add: Callable[[Any, Any, Array], Any]) -> Any:
        """One chunk at a time, by a function that may change only a part of a large total."""
        (first, stride), items = self.part, (self.terms.chunks, self.weights)

        def visit(step: Array, total: Any) -> Any:
            return add(total, *jax.tree.map(lambda array: array[first + step * stride], items))

        return lax.fori_loop(0, (self.terms.used - first + stride - 1) // stride, visit, total)


class TermFunction(eqx.Module):
    """A function for `Terms` that may have a quicker way to its derivatives than autodiff.

    Attributes:
        by_row: Whether each term needs only its own place on the last axis of a chunk's arrays.
    """

    by_row: ClassVar[bool] = False

    def expansion(self, lift: Any, position: Position, summed: ChunkSum) -> Quadratic:
        def local(chunk: Any, weights: Array) -> Quadratic:
            return quadratic(lambda at: weighted_sum(self(lift(at), chunk), weights), position)  # type: ignore[operator]

        return summed(local)

    def gradient(self, lift: Any, position: Position, summed: ChunkSum) -> tuple[Array, Position]:
        def total(at: Position, chunk: Any, weights: Array) -> Array:
            return weighted_sum(self(lift(at), chunk), weights)  # type: ignore[operator]

        return summed(partial(jax.value_and_grad(total), position))

    def working_floats(self, parameters: int) -> int:
        """About the most that the derivatives of one term need."""
        return _TERM_FLOATS * (1 + parameters)

    def padded(self, chunks: Any, lift: Any) -> tuple[Self, Any, Any, int] | None:
        """For `Objective.padded`: itself, its chunks, the lift, and the length of the position."""
        return None


class Terms(eqx.Module):
    """Terms in chunks, with equal ones stored once.

    Attributes:
        function: A pytree that maps coefficients and one chunk to the chunk's terms.
        chunks: A pytree of arrays whose first axis is the chunk.
        used: The number of leading chunks that are not padding.
        term, subject, multiple: Triples saying that this term, counted across chunks, is in this
            subject's log-likelihood so many times. Padding has a subject past the last. If
            there is no `term`, one subject has them all, and `multiple` has an entry for each.
    """

    function: Any
    chunks: Any
    used: Int[Any, ""]
    term: Int[Any, " triple"]
    subject: Int[Any, " triple"]
    multiple: Float[Any, " triple"]
    width: int = eqx.field(static=True)

    @classmethod
    def of_one_subject(
        cls, function: Any, chunks: Any, used: Any, multiple: Float[Any, "chunk term"]
    ) -> Self:
        return cls(function, chunks, used, None, None, multiple.ravel(), multiple.shape[1])

    @property
    def room(self) -> int:
        return len(jax.tree.leaves(self.chunks)[0])

    @property
    def _together(self) -> int:
        """The chunks in one step of a loop over them."""
        return -(-self.room // -(-self.room // tuning().chunks))

    @property
    def _rules(self) -> type[TermFunction]:
        return type(self.function) if isinstance(self.function, TermFunction) else TermFunction

    def expansion(self, lift: Any, position: Position, summed: ChunkSum) -> Quadratic:
        return self._rules.expansion(self.function, lift, position, summed)

    def gradient(self, lift: Any, position: Position, summed: ChunkSum) -> tuple[Array, Position]:
        return self._rules.gradient(self.function, lift, position, summed)

    def working_bytes(self, parameters: int) -> int:
        """About the most that one fit needs for these terms."""
        each = self._rules.working_floats(self.function, parameters)
        return 8 * (self.width * (self._together * each + self.room) + len(self.multiple))

    def work(self, parameters: int) -> int:
        """A rough measure of one evaluation of the derivatives, in floats. Not for `jit`."""
        return int(self.used) * self.width * self._rules.working_floats(self.function, parameters)

    def padded(self, lift: Any) -> tuple[Self, Any, int] | None:
        if not (found := self._rules.padded(self.function, self.chunks, lift)):
            return None
        return replace(self, function=found[0], chunks=found[1]), *found[2:]

    def weights_on_host(self, weights: Float[np.ndarray, " subject"]) -> np.ndarray:
        term, subject, multiple = map(np.asarray, (self.term, self.subject, self.multiple))
        by_triple = np.append(weights, 0.0).take(subject, mode="clip") * multiple
        return np.bincount(term, by_triple, self.room * self.width).reshape(self.room, self.width)

    def trimmed(self, subjects: int) -> Self:
        """Without the padding. Not for `jit`."""
        used, real = max(int(self.used), 1), np.asarray(self.subject) < subjects
        real[0] = True
        term, subject, multiple = (x[real] for x in (self.term, self.subject, self.multiple))
        chunks = jax.tree.map(lambda array: array[:used], self.chunks)
        return replace(self, chunks=chunks, term=term, subject=subject, multiple=multiple)

    def compacted(self, weights: Weights) -> Self:
        """With only the terms of the subjects who have a weight, in as few chunks as hold them."""
        if self.term is None or not self._rules.by_row:
            return self
        size, own = self.room * self.width, weights.at[self.subject].get(mode="fill", fill_value=0)
        wanted = jnp.zeros(size, int).at[jnp.where(own != 0, self.term, size)].set(1, mode="drop")
        place = jnp.cumsum(wanted) - wanted
        targets = jnp.where(wanted, place, size)
        order = jnp.zeros(size, int).at[targets].set(jnp.arange(size), mode="drop")
        order = order.reshape(self.room, self.width)

        def fill(index: Array, chunks: Any) -> Any:
            chunk, row = jnp.divmod(order[index], self.width)
            own = jax.tree.map(lambda x: jnp.moveaxis(x[chunk, ..., row], 0, -1), self.chunks)
            return jax.tree.map(lambda x, new: x.at[index].set(new), chunks, own)

        used = -(-wanted.sum() // self.width)
        chunks = lax.fori_loop(0, used, fill, jax.tree.map(jnp.zeros_like, self.chunks))
        subject = jnp.where(own != 0, self.subject, len(weights))
        return replace(self, chunks=chunks, used=used, term=place[self.term], subject=subject)

    def map(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function` of each chunk and its part of `more`, stacked, with zeros for the padding."""
        items, together = (self.chunks, *more), self._together
        function = jax.jit(function)  # traced once, for its shapes and for the loop
        if tuning().chunks_together:  # also for one chunk, where a branch would make the host wait
            # Padding repeats the first chunk, since its zeros could give NaN in reverse mode.
            index = jnp.arange(self.room)
            real = jnp.where(index < self.used, index, 0)
            indexed = (index, jax.tree.map(lambda array: jnp.asarray(array)[real], items))
            return lax.map(lambda item: self._masked(function, *item), indexed, batch_size=together)
        zeros = self._zeros(function, items)

        def visit(item: tuple[Array, tuple]) -> Any:
            return lax.cond(item[0] < self.used, function, lambda *_: zeros, *item[1])

        return lax.map(visit, (jnp.arange(self.room), items))

    def _masked(self, function: Callable[..., Any], index: Array, item: tuple) -> Any:
        found = function(*item)
        return jax.tree.map(lambda x: jnp.where(index < self.used, x, jnp.zeros_like(x)), found)

    def sum(self, function: Callable[..., Any], *more: Any, part: tuple[Any, Any] = (0, 1)) -> Any:
        """Of `function` of each chunk in use and its part of `more`.

        With a `part` of (k, n), only every n-th step of the loop is taken, from the k-th.
        """
        items, together, function = (self.chunks, *more), self._together, jax.jit(function)
        masked = partial(self._masked, function)

        def add(step: Array, total: Any) -> Any:
            index = step * part[1] + part[0]
            if together == 1:
                found = masked(index, jax.tree.map(lambda array: array[index], items))
            else:
                index = index * together + np.arange(together)
                chosen = items if together == self.room else jax.tree.map(lambda x: x[index], items)
                found = jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(masked)(index, chosen))
            return jax.tree.map(jnp.add, total, found)

        zeros = self._zeros(function, items)
        if together == self.room and isinstance(part[0], int):
            return add(jnp.zeros((), int), zeros)
        steps = (largest(jnp.asarray(self.used)) + together - 1) // together
        return lax.fori_loop(0, (steps - part[0] + part[1] - 1) // part[1], add, zeros)

    @staticmethod
    def _zeros(function: Any, items: tuple) -> Any:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), items)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), function.eval_shape(*one))

    def by_subject(self, values: Float[Array, "chunk term *rest"], subjects: int) -> Array:
        picked = values.reshape(self.room * self.width, *values.shape[2:])
        if self.term is None:
            return jnp.tensordot(self.multiple, picked, 1)[None]
        picked = picked[self.term]
        multiple = lax.expand_dims(self.multiple, range(1, picked.ndim))
        return jax.ops.segment_sum(picked * multiple, self.subject, subjects)

    def weights(self, weights: Weights) -> Float[Array, "chunk term"]:
        """Padding goes past the last term, and does not queue to be added to the first."""
        size = self.room * self.width
        if self.term is None:
            return (self.multiple * weights[0]).reshape(self.room, self.width)
        by_triple = weights.at[self.subject].get(mode="clip") * self.multiple
        term = jnp.where(self.subject < len(weights), self.term, size)
        return jax.ops.segment_sum(by_triple, term, size).reshape(self.room, self.width)
