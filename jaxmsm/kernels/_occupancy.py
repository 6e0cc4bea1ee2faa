"""Where a process is and has been, after steps of constant rates and after all time.

Several processes go side by side in lanes. Only forward mode applies.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.kernels._batching import largest
from jaxmsm.kernels._expm import MOST_SQUARINGS
from jaxmsm.kernels._graph import Graph, total
from jaxmsm.kernels._uniformisation import barrier, take, terms_for, vecmat

Lines = Float[Array, "line state lane"]
Matrices = Float[Array, "step state state lane"]

_ROWS = 256


def step_integrals(
    graph: Graph,
    rates: Float[Array, "edge step lane"],
    gaps: Float[Array, "step lane"],
    discount: ArrayLike = 0.0,
    transient: bool = False,
) -> tuple[Matrices, Matrices]:
    """exp((Q - r) gap) for a discount r, and its integral over each step.

    With `transient`, they leave out the absorbing states. A CPU takes a few steps at a time.
    """
    (steps, lanes), states = gaps.shape, graph.transient if transient else np.arange(graph.size)
    together = steps if tuning().chunks_together else math.gcd(steps, max(_ROWS // lanes, 1))
    hazards = (rates * gaps[None]).reshape(len(rates), -1, together * lanes).swapaxes(0, 1)
    inputs = (barrier(hazards), gaps.reshape(len(hazards), -1))
    if len(hazards) == 1:
        found = [x[None] for x in _blocks(graph, states, inputs[0][0], inputs[1][0], discount)]
    else:
        found = lax.map(lambda own: _blocks(graph, states, own[0], own[1], discount), inputs)
    by_step = (jnp.moveaxis(x.reshape(*x.shape[:3], together, lanes), 3, 1) for x in found)
    return barrier(tuple(x.reshape(steps, *x.shape[2:]) for x in by_step))


def _blocks(
    graph: Graph,
    states: Int[np.ndarray, " kept"],
    hazards: Float[Array, "edge row"],
    gap: Float[Array, " row"],
    discount: ArrayLike,
) -> tuple[Array, Array]:
    """The upper two of the exponential of [[Q - r, I], [0, 0]] gap.

    With a multiple of the identity added, that has no negative entry, so nothing cancels.
    """
    flows, lost = take(graph.matrix(hazards), states), discount * gap
    exits, unit = total(flows, 1) + lost[None], np.eye(len(states))[:, :, None]
    flows = take(flows, states, axis=1)
    shift = lax.stop_gradient(exits).max(axis=0)
    halvings = jnp.where(shift > 1, jnp.frexp(shift)[1], 0)
    scale = jnp.where(halvings > MOST_SQUARINGS, jnp.nan, jnp.ldexp(1.0, -halvings))
    matrix = barrier((flows + unit * (shift[None] - exits)[None]) * scale[None, None])
    norm, terms = shift * scale, graph.depth + 1 + terms_for(largest(jnp.fmin(shift, 1.0)))

    def horner(done: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        (power, integral), factor = blocks, 1.0 / (terms - done)
        return unit + vecmat(power, matrix) * factor, (power + norm[None, None] * integral) * factor

    def square(done: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        """Whole rows get their known sums again, or rounding errors would double each time."""
        (power, integral), wanted = blocks, (done < halvings)[None, None]
        squared = vecmat(power, power)
        sums, known = total(squared, 1), jnp.exp(-jnp.ldexp(lost * scale, done + 1))
        if len(states) == graph.size:
            squared *= (known[None] / jnp.where(sums > 0, sums, 1.0))[:, None]
        longer = integral + vecmat(power, integral)
        return jnp.where(wanted, squared, power), jnp.where(wanted, longer, integral)

    zeros, decay = jnp.zeros_like(matrix), jnp.exp(-norm)[None, None]
    power, integral = lax.fori_loop(0, terms, horner, (unit + zeros, zeros))
    blocks = (power * decay, integral * decay * (gap * scale)[None, None])
    return lax.fori_loop(0, jnp.minimum(largest(halvings), MOST_SQUARINGS), square, blocks)


def probabilities_after(
    start: Lines, steps: Matrices
) -> Float[Array, "step_and_1 line state lane"]:
    """At the start, and at the end of each step."""
    last, before = lax.scan(lambda so_far, step: (vecmat(so_far, step), so_far), start, steps)
    return jnp.concatenate([before, last[None]])


def sums_from(
    steps: Matrices, gains: Array, last: Lines
) -> Float[Array, "step_and_1 state sum lane"]:
    """From each state at the start of each step and at the end, the mean of all later `gains`."""

    def move_back(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return step[1] + vecmat(step[0], later), later

    first, after = lax.scan(move_back, last, (steps, gains), reverse=True)
    return jnp.concatenate([first[None], after])


class Totals(NamedTuple):
    """For each start, discounted: where it ends, its time in each state, and its jumps."""

    end: Lines
    time: Lines
    jumps: Float[Array, "line edge lane"]


def totals(
    graph: Graph,
    start: Lines,
    rates: Float[Array, "edge step lane"],
    gaps: Float[Array, "step lane"],
    discount: ArrayLike,
    counted: Bool[Array, "step lane"],
) -> Totals:
    def advance(so_far: Totals, step: tuple[Array, ...]) -> tuple[Totals, None]:
        power, integral, rates, counted = step
        time = vecmat(so_far.end, integral) * counted[None, None]
        jumps = take(time, graph.sources, axis=1) * rates[None]
        return Totals(vecmat(so_far.end, power), so_far.time + time, so_far.jumps + jumps), None

    first = Totals(start, jnp.zeros_like(start), jnp.zeros((len(start), *rates[:, 0].shape)))
    steps = (*step_integrals(graph, rates, gaps, discount), rates.swapaxes(0, 1), counted)
    return lax.scan(advance, first, steps)[0]


def for_ever(
    graph: Graph,
    so_far: Totals,
    rates: Float[Array, " edge"],
    discount: ArrayLike,
    passing: Bool[Array, " state"],
) -> Totals:
    """One lane, with all later time at these rates, counted only in the states that are `passing`.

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
) -> Float[Array, "state state"]:
    """The long-run shares from each state of a closed class; `together` marks pairs in one."""
    closed = jnp.diag(together)
    system = jnp.where(together, 1.0, 0.0) * jnp.maximum(rates.max(), 1e-300)
    system = jnp.where(
        closed[:, None] & closed[None], system - graph.rate_matrix(rates), np.eye(graph.size)
    )
    shares = jnp.linalg.solve(system.T, closed * jnp.maximum(rates.max(), 1e-300))
    return together * shares[None]
