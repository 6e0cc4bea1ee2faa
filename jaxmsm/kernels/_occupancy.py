"""Where a process is and has been, after stretches of constant rates and after all time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmsm.kernels._expm import expm, transition_matrices
from jaxmsm.kernels._graph import Graph

Matrix = Float[Array, "state state"]


def probabilities_after(
    graph: Graph, rates: Float[Array, "edge step"], gaps: Float[Array, " step"]
) -> Float[Array, "step state state"]:
    """From the start to the end of each step."""
    steps = jnp.moveaxis(transition_matrices(graph, rates * gaps[None]), 2, 0)
    return lax.scan(lambda so_far, step: (so_far @ step,) * 2, jnp.eye(graph.size), steps)[1]


class Totals(NamedTuple):
    """By starting state, discounted: where it ends, its time in each state, and its jumps."""

    end: Matrix
    time: Matrix
    jumps: Float[Array, "state edge"]


def totals(
    graph: Graph, rates: Float[Array, "edge step"], gaps: Float[Array, " step"], discount: ArrayLike
) -> Totals:
    """The integral of exp(A t) is a block of the exponential of [[A, I], [0, 0]].

    Less the identity, that is a rate matrix with leaks.
    """
    unit = np.eye(graph.size)
    leak = np.hstack([0 * unit, -unit])

    def advance(so_far: Totals, step: tuple[Array, Array]) -> tuple[Totals, None]:
        rates, gap = step
        inner = (graph.rate_matrix(rates) - discount * unit) * gap - unit
        both = np.e * expm(jnp.vstack([jnp.hstack([inner, unit]), leak]))[: graph.size]
        end, time = jnp.split(so_far.end @ both, 2, axis=1)
        jumps = (gap * time)[:, graph.sources] * rates[None]
        return Totals(end, so_far.time + gap * time, so_far.jumps + jumps), None

    start = Totals(jnp.asarray(unit), jnp.zeros_like(unit), jnp.zeros((graph.size, len(rates))))
    return lax.scan(advance, start, (rates.T, gaps))[0]


def for_ever(
    graph: Graph,
    so_far: Totals,
    rates: Float[Array, " edge"],
    discount: ArrayLike,
    passing: Bool[Array, " state"],
) -> Totals:
    """With all later time at these rates, counted only in the states that are `passing`.

    Without a discount those must be transient, and `end` is then where it enters the others.
    """
    matrix, unit = graph.rate_matrix(rates), np.eye(graph.size)
    inner = jnp.where(passing[:, None] & passing[None], discount * unit - matrix, unit)
    time = jnp.linalg.solve(inner.T, (so_far.end * passing[None]).T).T
    return Totals(
        (so_far.end + time @ matrix) * ~passing[None],
        so_far.time + time,
        so_far.jumps + time[:, graph.sources] * rates[None],
    )


def stationary(
    graph: Graph, rates: Float[Array, " edge"], together: Bool[Array, "state state"]
) -> Matrix:
    """The long-run shares from each state of a closed class; `together` marks pairs in one."""
    closed = jnp.diag(together)
    system = jnp.where(together, 1.0, 0.0) * jnp.maximum(rates.max(), 1e-300)
    system = jnp.where(
        closed[:, None] & closed[None], system - graph.rate_matrix(rates), np.eye(graph.size)
    )
    shares = jnp.linalg.solve(system.T, closed * jnp.maximum(rates.max(), 1e-300))
    return together * shares[None]
