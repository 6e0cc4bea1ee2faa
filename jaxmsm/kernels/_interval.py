"""The log-likelihood of an interval between two sets of states, as a function of its log hazards.

The derivative rules hand autodiff a small gradient and Hessian per row, so the series runs once
however many parameters the hazards depend on, and both modes of autodiff apply.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.kernels._graph import Graph, PathMask
from jaxmsm.kernels._interval_derivatives import Expansion, Hazards, expand
from jaxmsm.kernels._uniformisation import barrier, product, take, transposed


class Interval(NamedTuple):
    """Paths from `start` within `path_mask`, which stop in `end` or with a jump on `event`."""

    path_mask: PathMask
    start: Bool[Array, "state row"]
    end: Bool[Array, "state row"]
    event: Bool[Array, "edge row"]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_transition_probability(
    graph: Graph, interval: Interval, log_hazards: Hazards
) -> Float[Array, " row"]:
    """log(a' exp(Q) b), where Q holds the hazards: rates times gaps.

    a marks `start`; b marks `end`, plus the hazard of each `event` at its source. An impossible row
    gives -inf, with zero derivatives.
    """
    return log_probability_derivatives(graph, 0, interval, log_hazards)[0]


@log_transition_probability.defjvp
def _log_transition_probability_jvp(
    graph: Graph, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    value, gradient = _with_gradient(graph, *primals)
    return value, (gradient * tangents[1]).sum(axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(graph: Graph, interval: Interval, log_hazards: Hazards) -> tuple[Array, ...]:
    return log_probability_derivatives(graph, 1, interval, log_hazards)


@_with_gradient.defjvp
def _with_gradient_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    value, gradient, hessian = log_probability_derivatives(graph, 2, *primals)
    return (value, gradient), ((gradient * tangents[1]).sum(axis=0), product(tangents[1], hessian))


def log_probability_derivatives(
    graph: Graph, order: int, interval: Interval, log_hazards: Hazards
) -> tuple[Array, ...]:
    """The log probability and its derivatives up to `order`, in the logs of the hazards."""
    hazards = barrier(jnp.exp(log_hazards))
    start, end = interval.start.astype(float), closing_vector(graph, interval, hazards)
    found = expand(graph, order, interval.path_mask, start, hazards, end)
    if order == 0:
        return (found.log_p,)
    gradient = barrier(hazards * slopes_with_events(graph, interval.event, found))
    if order == 1:
        return found.log_p, gradient
    second = second_with_events(graph, interval.event, found) * hazards[:, None] * hazards[None]
    unit = np.eye(len(hazards))[:, :, None]
    return found.log_p, gradient, second + (unit - gradient[None]) * gradient[:, None]


def closing_vector(graph: Graph, interval: Interval, hazards: Hazards) -> Float[Array, "state row"]:
    return interval.end + graph.exits(jnp.where(interval.event, hazards, 0.0))


def slopes_with_events(graph: Graph, event: Bool[Array, "edge row"], found: Expansion) -> Hazards:
    """In the hazards, with their part in the closing vector."""
    return found.by_hazard + event * take(found.by_end, _transient_sources(graph))


def second_with_events(
    graph: Graph, event: Bool[Array, "edge row"], found: Expansion
) -> Float[Array, "edge edge row"]:
    closing = take(found.by_hazard_end, _transient_sources(graph), axis=1) * event[None]
    return found.by_hazard_hazard + closing + transposed(closing)


def _transient_sources(graph: Graph) -> np.ndarray:
    return np.searchsorted(graph.transient, graph.sources)
