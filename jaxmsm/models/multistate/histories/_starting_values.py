"""Starting rates, from the fewest jumps that explain each interval."""

import numpy as np
from jaxtyping import Float

from jaxmsm.kernels import Graph
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import PhaseExpansion

# For states with phases: how much the exit rates fall from the first phase to the last, and the
# rate between phases against the state's total exit rate, on the log scale.
_PHASE_SHAPES = ((1.5, 0.0), (-1.5, 0.7), (3.0, 1.5), (-3.0, -0.7))


def crude_log_rates(histories: Histories) -> Float[np.ndarray, " edge"]:
    """Jumps over time at risk. They scale with the unit of time, as the estimates do.

    A move that the graph forbids is a misreading, and cancels a move the other way.
    """
    h, size = histories, len(histories.members)
    later = np.flatnonzero(~h.first)
    weight = h.panel.subject_weight[h.subject[later]]
    weight = weight / min(1.0, weight[weight > 0].mean()) if weight.any() else weight
    pair = h.code[later - 1] * size + h.code[later]
    gaps = h.time[later] - h.time[later - 1]
    counts, times = (
        np.bincount(pair, w, size**2).reshape(size, size) for w in (weight, weight * gaps)
    )
    allowed = h.members @ h.graph.reach @ h.members.T
    net = np.maximum(counts - np.where(allowed, 0, counts).T, counts / 5)
    jumps, at_risk = np.zeros(len(h.graph.edges)), np.zeros(h.graph.size)
    for old, new in np.argwhere(counts):
        ends = h.members[[old, new if allowed[old, new] else old]]
        edges, states = _shortest_paths(h.graph, *ends)
        jumps += net[old, new] * edges
        at_risk += times[old, new] * states
    # Half a jump in two typical intervals keeps the rates of unseen edges finite.
    typical = times.sum() / counts.sum() if times.any() else 1.0
    return np.log((jumps + 0.5) / (at_risk[h.graph.sources] + 2 * typical))


def _shortest_paths(
    graph: Graph, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's share of the jumps, and each state's share of the time, on the shortest paths."""
    outward, inward = graph.distance[start].min(axis=0), graph.distance[:, end].min(axis=1)
    length = (outward + inward).min()
    states = (outward + inward == length) & ~graph.absorbing
    edges = outward[graph.sources] + 1 + inward[graph.targets] == length
    return edges * length / max(edges.sum(), 1), states / max(states.sum(), 1)


def over_phases(
    graph: Graph, latent: PhaseExpansion, log_rates: Float[np.ndarray, "start transition"]
) -> Float[np.ndarray, "start edge"]:
    """Starts for the latent edges. Phases that start alike could not be told apart."""
    if not latent.graph.inner:
        return log_rates
    count = max(len(log_rates), len(_PHASE_SHAPES))
    log_rates = log_rates[np.arange(count) % len(log_rates)]
    fall, speed = np.resize(_PHASE_SHAPES, (count, 2)).T[:, :, None]
    state, phase = latent.parent[latent.graph.sources], latent.phase[latent.graph.sources]
    last = np.bincount(latent.parent)[state] - 1
    exits = np.log(np.exp(log_rates) @ (graph.sources[:, None] == state))
    outer = log_rates[:, latent.edge_parent] + fall * (last / 2 - phase) / np.maximum(last, 1)
    return np.where(latent.graph.is_inner, exits + speed, outer)
