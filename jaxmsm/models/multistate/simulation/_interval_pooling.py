"""Simulated intervals that differ only in their gap t, pooled on Chebyshev nodes.

They are those of one profile and pair of codes. If they need d jumps, their log-likelihood is
d log t plus a smooth function of t, so its sum over them is a weighted sum over a few nodes.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.data import renumbered
from jaxmsm.inference import Terms
from jaxmsm.kernels import ChebyshevSums, barrier, chebyshev_nodes, chebyshev_tail, chunk_rows
from jaxmsm.models.base._study_model import Blocks, PackedObjective
from jaxmsm.models.multistate.likelihood._intensity import LogLinearRates
from jaxmsm.models.multistate.likelihood._interval_terms import IntervalTerms, SharedIntervalTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._slot_intervals import (
    SlotIntervals,
    pair_shapes,
    split_rows,
)
from jaxmsm.models.multistate.simulation._slots import looked_up

_ROUNDING = 1e-9
_VECTOR = 8  # floats; the width of a chunk is a multiple of this
_SHARED_ROWS = 32  # the most groups in a chunk
_LEAST_SHARED = 1024  # terms, fewer of which would not repay the longer compilation


def possible_pairs(population: PopulationModel) -> Int[np.ndarray, " pair"]:
    shapes, graph = pair_shapes(population), population.rates.graph
    moving = (shapes.start & ~graph.absorbing).any(axis=1)
    return np.flatnonzero(moving & shapes.keep.any(axis=1))


def _fewest_jumps(population: PopulationModel) -> Float[np.ndarray, " pair"]:
    """The fewest jumps that each possible pair needs before the last instant of its interval."""
    shapes, graph = pair_shapes(population), population.rates.graph
    leaving = shapes.event @ np.eye(graph.size, dtype=bool)[graph.sources]
    before_end = (shapes.seen & shapes.stay[:, None]) | leaving
    jumps = np.where(before_end, graph.distance[shapes.start.argmax(axis=1)], np.inf).min(axis=1)
    return jumps[possible_pairs(population)]


class Pieces(eqx.Module):
    """The range of gaps, cut into `count` pieces that each have their own nodes.

    They are of equal length in log(1 + `warp` gap / `longest`), since high rates need short pieces
    near 0. The program has `room` for so many, and does not depend on the rest.
    """

    longest: Float[Any, ""]
    warp: Float[Any, ""]
    count: Int[Any, ""]
    room: int = eqx.field(static=True)

    def place(self, gap: Float[Array, " row"]) -> tuple[Int[Array, " row"], Float[Array, " row"]]:
        """Each gap's piece, and its place in that from 0 to 1."""
        scaled = _log(1 + gap * (self.warp / self.longest)) * (self.count / jnp.log1p(self.warp))
        piece = barrier(jnp.minimum(scaled := barrier(scaled), self.count - 1.0).astype(np.int32))
        return piece, scaled - piece

    def gaps(self, nodes: int) -> Float[Array, "piece node"]:
        scaled = (np.arange(self.room)[:, None] + chebyshev_nodes(nodes)[None]) / self.count
        return self.longest * jnp.expm1(jnp.minimum(scaled, 1.0) * jnp.log1p(self.warp)) / self.warp


def pooled_intervals(
    population: PopulationModel, data: Blocks, nodes: int, pieces: Pieces
) -> PackedObjective:
    weights, own_logs = _pool(population, data, nodes, pieces)
    gaps = jnp.repeat(pieces.gaps(nodes), len(weights) // pieces.room, axis=0)
    terms, by_group = _terms(population, gaps, weights, pieces)
    powers = np.resize(_fewest_jumps(population), len(weights))[:, None]
    logs = powers * jnp.repeat(jnp.log(pieces.gaps(nodes)), len(weights) // pieces.room, axis=0)

    def pooling_correction(position: Array) -> tuple[Any, Any]:
        coefficients, counts = population.first_class(position), weights.sum(axis=1)
        smooth = by_group(terms.map(lambda chunk: terms.function(coefficients, chunk))) - logs
        error = jnp.where(counts > 0.5, counts * chebyshev_tail(smooth), 0.0).sum()
        return own_logs - (weights * logs).sum(), jnp.where(jnp.isnan(own_logs), jnp.inf, error)

    return PackedObjective(population.objective((terms,), 1), 1, pooling_correction)


def _pool(
    population: PopulationModel, data: Blocks, nodes: int, pieces: Pieces
) -> tuple[Float[Array, "group node"], Float[Array, ""]]:
    """The weights by piece, profile and pair, and the sum of d log t.

    Both are NaN if the model forbids an interval, or one is longer than the pieces. One slot of one
    block is taken at a time, so that little is held in memory.
    """
    pairs, jumps = possible_pairs(population), _fewest_jumps(population)
    kinds = renumbered(pairs, len(pair_shapes(population).stay), -1)
    in_piece = population.segments.profiles * len(pairs)
    groups = in_piece * pieces.room

    def add_block(index: Array, totals: tuple[ChebyshevSums, Array]) -> tuple[ChebyshevSums, Array]:
        records = data.draw(index)
        visits = data.visits
        if not isinstance(visits, int):  # the loop has no fixed length, and can skip unused slots
            visits = records.seen[1:-1].any(axis=1).sum()
        first_group = (records.profile * len(pairs)).astype(np.int32)

        def add_slot(trip: Array, state: tuple) -> tuple:
            number = jnp.where(trip == visits, len(records.seen) - 1, trip + 1)
            latest, slot = SlotIntervals.ending(population, records, state[0], number.astype("u4"))
            slot = barrier(slot)
            kind, (piece, point) = barrier(looked_up(kinds, slot.pair)), pieces.place(slot.gap)
            group = jnp.where(
                slot.seen & (kind >= 0), piece * in_piece + first_group + kind, groups
            )
            refused = (kind < 0) | (point > 1 + _ROUNDING)
            logs = jnp.where(refused, jnp.nan, looked_up(jumps, kind) * _log(slot.gap))
            return latest, state[1].added(point, group), state[2] + jnp.where(slot.seen, logs, 0.0)

        first = ((records.code[0], records.time[0]), totals[0], jnp.zeros(first_group.shape))
        _, sums, logs = lax.fori_loop(0, visits + 1, add_slot, first)
        return sums, totals[1] + logs.sum()

    zeros = (ChebyshevSums.empty(groups, nodes, in_piece), jnp.zeros(()))
    sums, logs = lax.fori_loop(0, data.count, add_block, zeros)
    return jnp.where(jnp.isnan(logs), jnp.nan, sums.weights), logs


def _log(x: Float[Array, " row"]) -> Float[Array, " row"]:
    """The log of positive numbers, by the series of artanh. XLA's is not vectorised on a CPU."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio, series = (near_one - 1) / (near_one + 1), jnp.zeros(x.shape)
    for power in range(19, 0, -2):
        series = series * ratio**2 + 2 / power
    return exponent * np.log(2) + ratio * series


def _terms(
    population: PopulationModel,
    gaps: Float[Array, "group node"],
    weights: Float[Array, "group node"],
    pieces: Pieces,
) -> tuple[Terms, Callable[[Array], Float[Array, "group node"]]]:
    """A term for each group and node, and the function that arranges their values by these.

    If there are many, a row is a group, whose nodes share the powers of its rate matrix.
    """
    rates, pairs, (groups, nodes) = population.rates, possible_pairs(population), weights.shape
    shared = isinstance(rates, LogLinearRates) and weights.size >= _LEAST_SHARED * pieces.room
    members, most = (nodes, _SHARED_ROWS) if shared else (1, chunk_rows(rates.graph))
    size = weights.size // members
    in_piece = size // pieces.room
    width = -(-in_piece // (-(-in_piece // most) * _VECTOR)) * _VECTOR
    spare = -size % width

    def in_rows(values: Array, mode: str) -> Float[Array, "member row"]:
        return jnp.pad(values.reshape(size, members), ((0, spare), (0, 0)), mode).T

    def by_group(values: Float[Array, "chunk term"]) -> Array:
        by_row = values.reshape(-1, members, width).swapaxes(1, 2).reshape(-1, members)
        return by_row[:size].reshape(groups, nodes)

    group = np.minimum(np.arange(size + spare), size - 1) * members // nodes
    profile, pair = np.divmod(group % (groups // pieces.room), len(pairs))
    shapes = jax.tree.map(lambda field: field[pairs[pair]].T, pair_shapes(population))
    gap, zeros = in_rows(gaps, "edge"), jnp.zeros(profile.shape)
    features = population.segments(jnp.asarray(profile), zeros, zeros)[0][0]
    chunks = split_rows(Chunk(shapes, gap if shared else gap[0], features), width)
    multiple = split_rows(in_rows(weights, "constant"), width).reshape(-1, members * width)
    function = SharedIntervalTerms(rates) if shared else IntervalTerms(rates)
    used = -(-pieces.count * in_piece // width)
    return Terms.of_one_subject(function, chunks, used, multiple), by_group
