"""Simulated intervals that differ only in their gap t, pooled on Chebyshev nodes.

They are those of one profile and pair of codes. If they need d jumps, their log-likelihood is
d log t plus a smooth function of t, so its sum over them is a weighted sum over a few nodes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.data import renumbered
from jaxmsm.inference import Terms
from jaxmsm.kernels import barrier, chebyshev_nodes, chebyshev_tail, chebyshev_weights, chunk_rows
from jaxmsm.models.base._study_model import PackedObjective, SimulatedData
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._interval_terms import IntervalTerms, SharedIntervalTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._slot_intervals import (
    SlotIntervals,
    in_chunks,
    pair_shapes,
    profile_features,
)
from jaxmsm.models.multistate.simulation._slots import looked_up, over_slots

_VECTOR = 8  # floats; the width of a chunk is a multiple of this
_SHARED_ROWS = 32  # the most groups in a chunk
_LEAST_SHARED = 1024  # terms, fewer of which would not repay the longer compilation


def possible_pairs(population: PopulationModel) -> Int[np.ndarray, " pair"]:
    shapes, graph = pair_shapes(population), population.rates.graph
    moving = (shapes.start & ~graph.absorbing).any(axis=1)
    return np.flatnonzero(moving & shapes.keep.any(axis=1))


def _fewest_jumps(population: PopulationModel) -> Float[np.ndarray, " pair"]:
    """For each possible pair, before the last instant of its interval."""
    shapes, graph = pair_shapes(population), population.rates.graph
    before_end = (shapes.seen & shapes.stay[:, None]) | (
        shapes.event @ np.eye(graph.size, dtype=bool)[graph.sources]
    )
    jumps = np.where(before_end, graph.distance[shapes.start.argmax(axis=1)], np.inf).min(axis=1)
    return jumps[possible_pairs(population)]


def pooled_intervals(
    population: PopulationModel, records: SimulatedData, nodes: int
) -> PackedObjective:
    weights, longest, own_logs = _pool(population, records, nodes)
    gaps = longest * chebyshev_nodes(nodes)
    terms = _terms(population, gaps, weights)
    powers = np.tile(_fewest_jumps(population), population.segments.profiles)[:, None]

    def pooling_correction(position: Array) -> tuple[Any, Any]:
        coefficients, logs = population.first_class(position), powers * jnp.log(gaps)[None]
        values = lax.map(lambda chunk: terms.function(coefficients, chunk), terms.chunks)
        smooth = values.ravel()[terms.term].reshape(weights.shape) - logs
        counts = weights.sum(axis=1)
        error = jnp.where(counts > 0.5, counts * chebyshev_tail(smooth), 0.0).sum()
        return own_logs - (weights * logs).sum(), error

    return PackedObjective(population.objective((terms,), 1), 1, pooling_correction)


def _pool(
    population: PopulationModel, records: SimulatedData, nodes: int
) -> tuple[Float[Array, "group node"], Float[Array, ""], Float[Array, ""]]:
    """The weights, the longest gap, and the sum of d log t.

    The weights are NaN if the model forbids an interval. Slots are taken one at a time, so that
    little is held in memory.
    """
    pairs, jumps = possible_pairs(population), _fewest_jumps(population)
    kinds = renumbered(pairs, len(pair_shapes(population).stay), -1)
    groups, first_group = population.segments.profiles * len(pairs), records.profile * len(pairs)
    intervals = SlotIntervals.of(population, records, records.seen)
    longest = over_slots(jnp.maximum, intervals.gap).max()

    def add(sums: tuple[Array, Array], slot: SlotIntervals) -> tuple[tuple[Array, Array], None]:
        kind = barrier(looked_up(kinds, slot.pair))
        group = jnp.where(slot.seen & (kind >= 0), first_group.astype(np.int32) + kind, groups)
        logs = jnp.where(kind < 0, jnp.nan, looked_up(jumps, kind) * _log(slot.gap))
        weights = chebyshev_weights(slot.gap / longest, group, groups, nodes)
        return (sums[0] + weights, sums[1] + jnp.where(slot.seen, logs, 0.0)), None

    zeros = (jnp.zeros((groups, nodes)), jnp.zeros(first_group.shape))
    weights, logs = lax.scan(add, zeros, intervals)[0]
    return jnp.where(jnp.isnan(logs.sum()), jnp.nan, weights), longest, logs.sum()


def _log(x: Float[Array, " row"]) -> Float[Array, " row"]:
    """Of positive numbers, by the series of artanh. XLA's own is not vectorised on a CPU."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio, series = (near_one - 1) / (near_one + 1), jnp.zeros(x.shape)
    for power in range(19, 0, -2):
        series = series * ratio**2 + 2 / power
    return exponent * np.log(2) + ratio * series


def _terms(
    population: PopulationModel, gaps: Float[Array, " node"], weights: Float[Array, "group node"]
) -> Terms:
    """A term for each group and node, in chunks of equal width that the last row fills up.

    If there are many, a row is a group, whose nodes share the powers of its rate matrix.
    """
    rates, pairs, (groups, nodes) = population.rates, possible_pairs(population), weights.shape
    shared = isinstance(rates, LogLinearRates) and weights.size >= _LEAST_SHARED
    size, most = (groups, _SHARED_ROWS) if shared else (weights.size, chunk_rows(rates.graph))
    count = -(-size // most)
    width = -(-size // (count * _VECTOR)) * _VECTOR
    row = np.minimum(np.arange(count * width), size - 1)
    if shared:
        group, gap = row, jnp.broadcast_to(gaps[:, None], (nodes, len(row)))
        term = np.arange(count * nodes * width).reshape(count, nodes, width).swapaxes(1, 2)
    else:
        group, gap, term = row // nodes, gaps[row % nodes], row
    profile, pair = np.divmod(group, len(pairs))
    shapes = jax.tree.map(lambda field: field[pairs[pair]].T, pair_shapes(population))
    rows = Chunk(shapes, gap, profile_features(population, jnp.asarray(profile)))
    return Terms(
        SharedIntervalTerms(rates) if shared else IntervalTerms(rates),
        in_chunks(rows, width),
        count,
        term.ravel()[: weights.size],
        np.zeros(weights.size, int),
        weights.ravel(),
        width * nodes if shared else width,
    )
