"""A run's probability, and its derivatives in the log rates of each step alone.

A step's matrix is G = exp(Q gap) C, where C holds the stay and the events' rates into the states
that may be seen. Let a and b be the forward and backward vectors, with every G scaled so that
a' G b = 1. The rest of the run sees a change in a step through v = ∂G b and
u' = a' ∂G - (a' ∂G b) a' G. Since v is zero in absorbing states, these are left out of both.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.kernels._expm import scaled_matrices
from jaxmsm.kernels._graph import Graph, total
from jaxmsm.kernels._interval_derivatives import expand
from jaxmsm.kernels._sequences import LEAST_OVERLAP
from jaxmsm.kernels._uniformisation import barrier, logarithm, reciprocal, take, transposed, vecmat
from jaxmsm.kernels.periods._steps import (
    ByStep,
    PeriodRuns,
    Steps,
    map_steps,
    scan_steps,
    steps_to_take,
)

_UNSET: Any = None


class StepDerivatives(NamedTuple):
    """Those of log p in each step's own log rates, and G, u and v in the transient states."""

    gradient: ByStep
    hessian: Float[Array, "step edge edge lane"] = _UNSET
    matrix: Float[Array, "step state state lane"] = _UNSET
    forward: Float[Array, "step edge state lane"] = _UNSET
    backward: Float[Array, "step edge state lane"] = _UNSET


def period_derivatives(
    graph: Graph, order: int, runs: PeriodRuns, log_rates: ByStep
) -> tuple[Float[Array, " lane"], StepDerivatives]:
    """log p, and for an `order` of 1 or 2 the derivatives that far."""
    count, start = steps_to_take(runs), runs.start.astype(float)
    within, matrices, log_scale = map_steps(
        partial(_matrices, graph), (runs.steps, log_rates), count
    )

    def move_back(after: Array, matrix: Array) -> tuple[Array, Array]:
        moved = barrier(vecmat(after, transposed(matrix)))
        return moved * reciprocal(total(moved, 0))[None], after

    def move(state: tuple, step: tuple) -> tuple[tuple, Array]:
        (before, log_p, least), (matrix, log_scale, after) = state, step
        moved = barrier(vecmat(before, matrix))
        mass, least = total(moved, 0), jnp.minimum(least, total(moved * after, 0))
        return (moved * reciprocal(mass)[None], log_p + log_scale + logarithm(mass), least), before

    _, after = scan_steps(move_back, jnp.ones_like(start), matrices, count, reverse=True)
    first = (start, jnp.zeros_like(start[0]), jnp.ones_like(start[0]))
    (_, log_p, overlap), before = scan_steps(move, first, (matrices, log_scale, after), count)
    # If the two sweeps share no state, one of them has lost to underflow a state that mattered.
    log_p = jnp.where(jnp.isfinite(log_p) & (overlap < LEAST_OVERLAP), jnp.nan, log_p)
    if order == 0:
        return log_p, _UNSET
    inputs = (runs.steps, log_rates, within, matrices, before, after)
    return log_p, map_steps(partial(_step_derivatives, graph, order), inputs, count)


def _closing(graph: Graph, step: Steps, rates: Array) -> tuple[Array, Array]:
    """The rate of each event that may end the step, and C."""
    events = barrier(jnp.where(step.event & take(step.seen, graph.targets), rates, 0.0))
    stays = np.eye(graph.size)[:, :, None] * (step.stay[None] & step.seen)[None]
    return events, barrier(graph.matrix(events) + stays)


def _matrices(graph: Graph, step: Steps, log_rates: Array) -> tuple[Array, Array, Array]:
    """exp(Q gap) and G, up to a factor, and the log of that factor."""
    rates = barrier(jnp.exp(log_rates))
    within, log_scale, _ = scaled_matrices(graph, step.path_mask, rates * step.gap[None])
    within = barrier(within)
    return within, barrier(vecmat(within, _closing(graph, step, rates)[1])), log_scale


def _step_derivatives(
    graph: Graph,
    order: int,
    step: Steps,
    log_rates: Float[Array, "edge lane"],
    within: Float[Array, "state state lane"],
    matrix: Float[Array, "state state lane"],
    before: Float[Array, "state lane"],
    after: Float[Array, "state lane"],
) -> StepDerivatives:
    """Between its forward and backward vectors, a step is a single interval."""
    rates, transient = barrier(jnp.exp(log_rates)), graph.transient
    hazards, (events, closing) = barrier(rates * step.gap[None]), _closing(graph, step, rates)
    end = barrier(vecmat(after, transposed(closing)))
    own = barrier(expand(graph, order, step.path_mask, before, hazards, end, linked=True))
    ending = barrier(events * take(after, graph.targets))
    at_source = take(own.by_end, graph.sources)
    gradient = barrier(hazards * own.by_hazard + ending * at_source)
    if order == 1:
        return StepDerivatives(gradient)
    arrived = barrier(hazards[:, None] * own.by_hazard_end)
    mixed = barrier(take(arrived, graph.sources, axis=1) * ending[None])
    hessian = own.by_hazard_hazard * hazards[:, None] * hazards[None] + mixed + transposed(mixed)
    hessian += (np.eye(len(rates))[:, :, None] - gradient[None]) * gradient[:, None]
    reached, moved = barrier((vecmat(own.by_end, closing), vecmat(before, matrix)))
    to_next, scale, inverse = barrier(
        [reciprocal(total(x, 0)) for x in (reached, moved, moved * after)]
    )
    landing = np.eye(graph.size)[graph.targets][:, transient, None] * (events * at_source)[:, None]
    forward = vecmat(arrived, take(closing, transient, axis=1)) + landing
    forward -= gradient[:, None] * take(reached, transient)[None]
    to_source = barrier(take(transposed(take(within, transient)), graph.sources))
    backward = hazards[:, None] * take(own.by_hazard_start, transient, axis=1)
    return StepDerivatives(
        gradient,
        hessian,
        take(take(matrix, transient), transient, axis=1) * scale[None, None],
        forward * to_next[None, None],
        backward + to_source * (ending * inverse[None])[:, None],
    )
