"""The probability p = a' exp(Q) b of one interval, with its derivatives in the interval's hazards.

Only vectors pass through the series, and its length follows the largest rate * gap among the rows.
This is the engine of the derivative rules in `_interval` and `_forward`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.kernels._expm import scaled_matrices
from jaxmsm.kernels._graph import Graph, PathMask, total
from jaxmsm.kernels._uniformisation import (
    MOST_TERMS,
    barrier,
    largest,
    logarithm,
    per_row,
    reciprocal,
    shifted,
    terms_for,
    transposed,
    vecmat,
)

Hazards = Float[Array, "edge row"]
Vectors = Float[Array, "state row"]

_UNSET: Any = None


class Expansion(NamedTuple):
    """log p, and the derivatives of p divided by p. Those past the order asked for are not set."""

    log_p: Float[Array, " row"]
    by_hazard: Hazards = _UNSET
    by_end: Vectors = _UNSET
    by_hazard_hazard: Float[Array, "edge edge row"] = _UNSET
    by_hazard_end: Float[Array, "edge state row"] = _UNSET
    by_hazard_start: Float[Array, "edge state row"] = _UNSET


@partial(jax.jit, static_argnums=(0, 1))
def expand(
    graph: Graph, order: int, path_mask: PathMask, start: Vectors, hazards: Hazards, end: Vectors
) -> Expansion:
    """Use the vector series, or square whole matrices if some row would need too many terms."""
    start, end = jnp.where(path_mask.keep, start, 0.0), jnp.where(path_mask.keep, end, 0.0)
    flows, leak = path_mask.split(graph, hazards)
    matrix, shift = shifted(flows, leak)
    norm = shift - jnp.where(path_mask.keep, lax.stop_gradient(leak), jnp.inf).min(axis=0)
    needed = terms_for(largest(jnp.where(norm > 0, norm, 0.0)))
    terms = graph.depth + needed
    log_scale, p, *derivatives = lax.cond(
        needed <= MOST_TERMS,
        lambda: (-shift, *_by_series(graph, order, path_mask, start, matrix, end, terms)),
        lambda: _by_squaring(graph, order, path_mask, start, hazards, end),
    )
    inverse = reciprocal(p)
    relative = (part * per_row(inverse, part) for part in derivatives)
    return Expansion(log_scale + logarithm(p), *relative)


def _by_series(
    graph: Graph,
    order: int,
    path_mask: PathMask,
    start: Vectors,
    matrix: Float[Array, "state state row"],
    end: Vectors,
    terms: Int[Array, ""],
) -> tuple[Array, ...]:
    """p = a' exp(A) b and its derivatives up to `order`, in the order of `Expansion`.

    Horner's rule runs vₖ₋₁ = a + vₖ A/k down to v₀ = a' exp(A). With wₖ = Aᵏ⁻¹ b/k! and
    Eⱼ = ∂A/∂hⱼ, ∂p/∂hⱼ = Σₖ vₖ Eⱼ wₖ, and ∂²p/∂hᵢ∂hⱼ = Σₖ (∂vₖ/∂hᵢ) Eⱼ wₖ plus its transpose.
    """
    if order == 0:
        arrived, _ = _horner(start, matrix, terms)
        return (total(arrived[0] * end, 0),)
    sources, targets = graph.sources, graph.targets
    is_open, unit = path_mask.open_edges(graph).astype(float), np.eye(graph.size)[:, :, None]
    change = is_open[:, None] * unit[targets] - unit[sources]  # the one nonzero line of each Eⱼ
    powers = _powers(end, transposed(matrix), terms, graph.depth + MOST_TERMS)

    def edge_times(column: Vectors) -> Hazards:
        return is_open * column[targets] - column[sources]

    def collect(stack: Array, k: Array) -> Array:
        column = lax.dynamic_index_in_dim(powers, k - 1, 0, False, allow_negative_indices=False)
        return stack[:, sources] * edge_times(column)[None]

    # A line of zeros for v itself is put in the constants: a pad in the loop is not vectorised.
    again, change, leaving = (
        np.append(0, np.arange(len(sources))),
        *map(_under_zeros, (change, unit[sources])),
    )
    push = (lambda line: line[sources[again]][:, None] * change) if order == 2 else None
    stack, sums = _horner(start, matrix, terms, push, collect)
    first = (total(stack[0] * end, 0), sums[0], stack[0])
    if order == 1:
        return first
    back, _ = _horner(
        end, transposed(matrix), terms, lambda column: edge_times(column)[again][:, None] * leaving
    )
    return (*first, sums[1:] + transposed(sums[1:]), stack[1:], back[1:])


def _under_zeros(lines: Any) -> Array:
    return barrier(jnp.pad(lines, ((1, 0), (0, 0), (0, 0))))


def _powers(vector: Vectors, matrix: Array, terms: Array, room: int) -> Array:
    """v Aᵏ⁻¹/k! for k = 1..terms, in a buffer of fixed length."""

    def multiply(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, buffer = state
        buffer = lax.dynamic_update_index_in_dim(buffer, power, k, 0, allow_negative_indices=False)
        return vecmat(power, matrix) * (1 / (k.astype(float) + 2)), buffer

    return lax.fori_loop(0, terms, multiply, (vector, jnp.zeros((room, *vector.shape))))[1]


def _horner(
    vector: Vectors,
    matrix: Array,
    terms: Array,
    push: Callable[[Vectors], Array] | None = None,
    collect: Callable[[Array, Array], Array] = lambda _stack, _k: jnp.zeros(()),
) -> tuple[Array, Array]:
    """v exp(A) stacked on its derivatives, and the sum of `collect` over the partial results.

    `push(v)` gives v Eⱼ for every edge; without it the stack holds no derivatives.
    """
    tangents = 0 if push is None else jax.eval_shape(push, vector).shape[0] - 1
    first = jnp.pad(vector[None], ((0, tangents), (0, 0), (0, 0)))

    def lower(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, stack, sums = state
        moved = vecmat(stack, matrix)
        if push is not None:
            moved += push(stack[0])
        return k - 1, first + moved * (1 / k.astype(float)), sums + collect(stack, k)

    sums = jnp.zeros(jax.eval_shape(collect, first, terms).shape)
    return lax.while_loop(lambda state: state[0] > 0, lower, (terms, first, sums))[1:]


def _by_squaring(
    graph: Graph, order: int, path_mask: PathMask, start: Vectors, hazards: Hazards, end: Vectors
) -> tuple[Array, ...]:
    """The log of a scale, then what `_by_series` gives, from whole matrices.

    The derivative of exp(Q) along b a', transposed, is the gradient of p in Q.
    """

    def evaluate(bump: Float[Array, " edge"]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        direction = end[:, None] * start[None] if order else None
        matrix, log_scale, change = scaled_matrices(
            graph, path_mask, hazards + bump[:, None], direction
        )
        arrived = vecmat(start, matrix)
        found = (log_scale, total(arrived * end, 0))
        if change is None:
            return (), found
        entered = path_mask.open_edges(graph) * change[graph.targets, graph.sources]
        by_hazard = entered - change[graph.sources, graph.sources]
        return (by_hazard, arrived, vecmat(end, transposed(matrix))), (*found, by_hazard, arrived)

    zero = jnp.zeros(len(graph.edges))
    if order < 2:
        return evaluate(zero)[1]
    along = jax.vmap(
        lambda unit: jax.jvp(evaluate, (zero,), (unit,), has_aux=True)[1:], 0, (0, None)
    )
    second, found = along(jnp.eye(len(zero)))
    return (*found, *second)
