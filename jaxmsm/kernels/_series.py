"""The series for p = a' exp(A) b and its derivatives in the hazards.

With cₖ = 1/k!, Horner's rule runs vₖ₋₁ = cₖ₋₁ a + vₖ A down to v₀ = a' exp(A). With wₖ = Aᵏ⁻¹ b and
Eⱼ = ∂A/∂hⱼ, ∂p/∂hⱼ = Σₖ vₖ Eⱼ wₖ, and ∂²p/∂hᵢ∂hⱼ = Σₖ (∂vₖ/∂hᵢ) Eⱼ wₖ plus its transpose.

Each trip of a loop takes several terms. Only the first wₖ of each trip is stored.
"""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.kernels._graph import Graph, total
from jaxmsm.kernels._uniformisation import MOST_TERMS, barrier, take, transposed, vecmat

Vectors = Float[Array, "state row"]
Matrices = Float[Array, "state state row"]
Stack = Float[Array, "line state row"]

_CACHE_FLOATS = 80_000
_FEW_TRIPS = 10  # whose first powers all cost less than the waits of a loop that stops early
SCALE = 32  # A is divided by this and cₖ multiplied by its powers, so that both stay in range


class Length(NamedTuple):
    """A series of as many terms as the first `trips` lines of its `table` of coefficients hold."""

    trips: Int[Array, ""]
    table: Float[Any, "trip term row_or_1"]

    @classmethod
    def of(cls, graph: Graph, terms: Int[Array, ""], unroll: int) -> "Length":
        """With at least so many `terms` after the constant one."""
        return cls(
            terms // unroll + 1, _coefficients((graph.depth + MOST_TERMS) // unroll + 1, unroll)
        )

    @property
    def unroll(self) -> int:
        return self.table.shape[1]

    def coefficients(self, trip: Array) -> Float[Array, "term row_or_1"]:
        return _line(jnp.asarray(self.table), trip)


@cache
def _coefficients(trips: int, unroll: int) -> Float[np.ndarray, "trip term 1"]:
    values = [SCALE**k / factorial(k) for k in range(trips * unroll)]
    return np.reshape(values, (trips, unroll, 1))


def _line(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def exponential(lines: Stack, matrix: Matrices, length: Length) -> Stack:
    """Each line times exp(A)."""
    return _horner(lambda c: c[None, None] * lines, barrier(matrix / SCALE), length)[0]


def derivatives(
    graph: Graph,
    order: int,
    states: Int[np.ndarray, " chosen"],
    is_open: Float[Array, "edge row"],
    start: Vectors,
    matrix: Matrices,
    end: Vectors,
    length: Length,
) -> tuple[Array, ...]:
    """p; its slopes in the hazards and in b; and for an `order` of 2 theirs in the hazards.

    The slopes in b are for these `states` only, which must hold the source of every edge.
    """
    matrix, sources = barrier(matrix / SCALE), np.searchsorted(states, graph.sources)
    back, edges = barrier(transposed(matrix)), _edges_of_lines(graph, order)
    *squares, whole_trip = _squares(back, 2 * length.unroll)
    firsts = _first_powers(end, whole_trip, length)
    unit = np.eye(graph.size)[:, states, None] * (np.arange(len(edges)) > 0)[:, None, None, None]
    entering, leaving = (
        unit[np.arange(len(edges)), ends[edges]] / SCALE for ends in (graph.targets, graph.sources)
    )
    opens = barrier(take(is_open, edges))

    def push(line: Vectors) -> Stack:
        source = take(line, sources[edges])
        return (source * opens)[:, None] * entering - source[:, None] * leaving

    def collect(sums: tuple, trip: Array, stacks: list[Stack]) -> tuple:
        (products, series), powers = sums, _powers(_line(firsts, trip), squares, length.unroll)
        changes = barrier([_edge_times(graph, is_open, power) for power in powers])
        for stack, change in zip(stacks, changes, strict=True):
            products += take(stack, sources, axis=1) * change[None]
        for coefficient, power in zip(length.coefficients(trip), powers, strict=True):
            series += coefficient[None] * power
        return products, series

    zeros = jnp.zeros((len(edges), *is_open.shape))
    stack, (products, series) = _horner(
        _first_line(take(start, states), len(edges)),
        barrier(take(take(matrix, states), states, axis=1)),
        length,
        push if order == 2 else None,
        collect,
        (zeros, jnp.zeros_like(end)),
    )
    first = (total(start * series, 0), products[0] / SCALE, stack[0])
    if order == 1:
        return first
    return (*first, (products[1:] + transposed(products[1:])) / SCALE, stack[1:])


def backward_derivatives(
    graph: Graph, is_open: Float[Array, "edge row"], matrix: Matrices, end: Vectors, length: Length
) -> Float[Array, "edge state row"]:
    """The slopes of exp(A) b in the hazards."""
    back, push = barrier(transposed(matrix) / SCALE), column_push(graph, is_open)
    return _horner(_first_line(end, 1 + len(graph.edges)), back, length, push)[0][1:]


def column_push(graph: Graph, is_open: Float[Array, "edge row"]) -> Callable[[Vectors], Stack]:
    """The function that gives Eⱼ w in the line of each edge, after a line of zeros."""
    edges = _edges_of_lines(graph, 2)
    sources, targets, opens = graph.sources[edges], graph.targets[edges], take(is_open, edges)
    leaving, opens = np.eye(graph.size)[sources, :, None] / SCALE, barrier(opens)
    leaving[0] = 0.0

    def push(column: Vectors) -> Stack:
        return barrier(opens * take(column, targets) - take(column, sources))[:, None] * leaving

    return push


def _edges_of_lines(graph: Graph, order: int) -> Int[np.ndarray, " line"]:
    """A stack has a vector and then its slopes. The vector's own line is given any edge."""
    return np.append(0, np.arange(len(graph.edges) * (order == 2)))


def _edge_times(graph: Graph, is_open: Array, column: Vectors) -> Float[Array, "edge row"]:
    """The one entry of each Eⱼ w that is not zero."""
    return is_open * take(column, graph.targets) - take(column, graph.sources)


def _first_line(vector: Vectors, lines: int) -> Callable[[Array], Stack]:
    """By a product with constants, since a pad in a loop is not vectorised."""
    marks, vector = np.eye(lines)[0, :, None, None], barrier(vector)
    return lambda coefficient: marks * (coefficient[None] * vector)[None]


def _squares(matrix: Matrices, below: int) -> list[Matrices]:
    """A, A², A⁴ and so on, for the exponents `below` this one."""
    squares = [matrix]
    while 2 ** len(squares) < below:
        squares.append(barrier(vecmat(squares[-1], squares[-1])))
    return squares


def _powers(vector: Vectors, squares: list[Matrices], count: int) -> list[Vectors]:
    """v Aᵏ for each k under `count`, by doubling. A GPU takes each doubling in one kernel."""
    powers = [vector]
    for square in squares:
        powers += barrier([vecmat(power, square) for power in powers[: count - len(powers)]])
    return powers


def _first_powers(vector: Vectors, matrix: Matrices, length: Length) -> Stack:
    """v Aᵏ for the first term of each trip. `matrix` is the power of A that spans one trip."""
    if (count := len(length.table)) <= _FEW_TRIPS:
        return jnp.stack(_powers(vector, _squares(matrix, count), count))

    def multiply(trip: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, stored = state
        stored = lax.dynamic_update_index_in_dim(
            stored, power, trip, 0, allow_negative_indices=False
        )
        return vecmat(power, matrix), stored

    room = jnp.zeros((len(length.table), *vector.shape))
    return lax.fori_loop(0, length.trips, multiply, (vector, room))[1]


def _horner(
    times: Callable[[Array], Stack],
    matrix: Matrices,
    length: Length,
    push: Callable[[Vectors], Stack] | None = None,
    collect: Callable[[Any, Array, list[Stack]], Any] | None = None,
    sums: Any = None,
) -> tuple[Stack, Any]:
    """The stack v₀, and `sums` after `collect` has seen each trip's stacks vₖ, lowest first.

    `times(c)` gives the stack c a, and `push(v)` gives v Eⱼ in the line of each edge.
    """

    def lower(state: tuple[Array, Stack, Any]) -> tuple[Array, Stack, Any]:
        trip, stack, sums = state
        stacks, coefficients = [stack], length.coefficients(trip - 1)
        for term in reversed(range(length.unroll)):
            moved = times(coefficients[term]) + vecmat(stacks[0], matrix)
            stacks.insert(0, barrier(moved if push is None else moved + push(stacks[0][0])))
        return trip - 1, stacks[0], sums if collect is None else collect(sums, trip - 1, stacks[1:])

    first = (length.trips, times(jnp.zeros(1)), sums)
    return lax.while_loop(lambda state: state[0] > 0, lower, first)[1:]


def series_floats(graph: Graph, unroll: int | None = None) -> int:
    """About the most that the second derivatives of one row need."""
    edges, states, unroll = len(graph.edges), len(graph.transient), unroll or tuning().unroll
    stacks = (edges + 1) * ((unroll + 2) * states + 3 * edges)
    return stacks + unroll * edges + (MOST_TERMS // unroll + unroll + 4 * graph.size) * graph.size


def chunk_rows(graph: Graph) -> int:
    """The rows whose series fit in a CPU's cache together. A GPU takes many such chunks at once."""
    return int(np.clip(2 ** int(np.log2(_CACHE_FLOATS / series_floats(graph, 4))), 16, 256))
