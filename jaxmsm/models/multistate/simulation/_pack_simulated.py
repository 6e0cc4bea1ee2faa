"""Simulated records packed as an objective, inside a compiled program.

These give the terms of `_pack_panel` in fixed shapes: as single intervals where every run is one,
and otherwise as sequences. Either kind is pooled further if there are few profiles.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.data import DEATH, PANEL, renumbered
from jaxmsm.inference import Terms
from jaxmsm.kernels import barrier, chebyshev_nodes, chebyshev_tail, chebyshev_weights, chunk_rows
from jaxmsm.models.base._study_model import PackedObjective, SimulatedData
from jaxmsm.models.multistate.histories._segments import SegmentMasks, segment_masks
from jaxmsm.models.multistate.likelihood._interval_terms import IntervalTerms
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk
from jaxmsm.models.multistate.simulation._exit_pooling import Exits
from jaxmsm.models.multistate.simulation._packed_sequences import PackedSequences
from jaxmsm.models.multistate.simulation._population import PopulationModel


def segments_in_interval(population: PopulationModel) -> int:
    row = np.zeros(1)
    return len(jax.eval_shape(population.segments.__call__, row.astype(int), row, row)[1])


def has_single_segments(population: PopulationModel) -> bool:
    """Whether states are seen as they are, and every interval is one segment."""
    return (
        population.emission_model is None
        and not population.space.phases
        and segments_in_interval(population) == 1
    )


def pack(population: PopulationModel, records: SimulatedData, nodes: int) -> PackedObjective:
    if nodes:
        return (_pooled if has_single_segments(population) else _pooled_exits)(
            population, records, nodes
        )
    subjects = len(records.profile)
    terms = (_intervals if has_single_segments(population) else _sequences)(population, records)
    arrays = population.for_subjects(records.profile, subjects)
    return PackedObjective(arrays.objective((terms,), subjects), subjects)


def _carried(values: Array, seen: Bool[Array, "slot subject"]) -> Array:
    """In each slot, the value of the latest row so far."""

    def carry(latest: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        latest = jnp.where(slot[1], slot[0], latest)
        return latest, latest

    return lax.scan(carry, values[0], (values, seen))[1]


class _SlotIntervals(NamedTuple):
    """The interval that ends in each slot after the first. `pair` is its line of `pair_shapes`."""

    pair: Int[Array, "slot subject"]
    gap: Float[Array, "slot subject"]
    seen: Bool[Array, "slot subject"]

    @classmethod
    def of(
        cls, population: PopulationModel, records: SimulatedData, seen: Array
    ) -> "_SlotIntervals":
        old, then = (_carried(values, seen)[:-1] for values in (records.code, records.time))
        gap = jnp.where(seen[1:], records.time[1:] - then, 0.0)
        return cls(old * len(population.space.codes) + records.code[1:], gap, seen[1:])


def _pair_shapes(population: PopulationModel) -> SegmentMasks:
    """The shape of an interval from each state to each code."""
    members = population.space.members
    old, new = np.array([*itertools.product(range(members.shape[1]), range(len(members)))]).T
    how = np.where(population.dead[new], DEATH, PANEL)
    return segment_masks(
        population.rates.graph, members[old], members[new], how, np.ones(len(old), bool)
    )


def _features(population: PopulationModel, profile: Array) -> Float[Array, "feature row"]:
    return population.segments(profile, jnp.zeros(profile.shape), jnp.zeros(profile.shape))[0][0]


def _intervals(population: PopulationModel, records: SimulatedData) -> Terms:
    graph, code, subjects = population.rates.graph, records.code, len(records.profile)
    # A visit in the middle of a stay that cannot be interrupted says nothing.
    one_way = (graph.reach & graph.reach.T).sum(axis=1) == 1
    middle = (code[:-3] == code[1:-2]) & (code[1:-2] == code[2:-1]) & records.seen[2:-1]
    middle &= jnp.asarray(one_way).at[code[1:-2]].get(mode="fill", fill_value=False)
    intervals = _SlotIntervals.of(
        population, records, records.seen & ~jnp.pad(middle, ((1, 2), (0, 0)))
    )
    most = min(len(code) - 1, 2 * graph.depth + 2) if one_way.all() else len(code) - 1
    width = chunk_rows(graph)
    room, count = -(-most * subjects // width) * width, intervals.seen.sum()
    (rows,) = jnp.nonzero(
        intervals.seen.ravel(), size=room, fill_value=intervals.seen.ravel().argmax()
    )
    subject, pair = rows % subjects, intervals.pair.ravel()[rows]
    shapes = jax.tree.map(lambda field: jnp.asarray(field.T)[..., pair], _pair_shapes(population))
    chunk = Chunk(
        shapes, intervals.gap.ravel()[rows], _features(population, records.profile[subject])
    )
    chunks = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], room // width, width), -2, 0), chunk
    )
    # More rows than there is room for can only be moves that the model forbids.
    multiple = jnp.full(room, jnp.where(count > room, jnp.nan, 1.0))
    subject = jnp.where(jnp.arange(room) < count, subject, subjects)
    used = -(-jnp.minimum(count, room) // width)
    return Terms(
        IntervalTerms(population.rates), chunks, used, jnp.arange(room), subject, multiple, width
    )


def possible_pairs(population: PopulationModel) -> Int[np.ndarray, " pair"]:
    shapes, graph = _pair_shapes(population), population.rates.graph
    moving = (shapes.start & ~graph.absorbing).any(axis=1)
    return np.flatnonzero(moving & shapes.keep.any(axis=1))


def _pooled(population: PopulationModel, records: SimulatedData, nodes: int) -> PackedObjective:
    """Intervals of one profile and pair of codes differ only in their gap t.

    If they need d jumps, their log-likelihood is d log t plus a smooth function of t, so its sum
    over them is a weighted sum over a few Chebyshev nodes.
    """
    shapes, pairs, graph = (
        _pair_shapes(population),
        possible_pairs(population),
        population.rates.graph,
    )
    before_end = (shapes.seen & shapes.stay[:, None]) | (
        shapes.event @ np.eye(graph.size, dtype=bool)[graph.sources]
    )
    jumps = np.where(before_end, graph.distance[shapes.start.argmax(axis=1)], np.inf).min(axis=1)[
        pairs
    ]
    groups = population.segments.profiles * len(pairs)
    number = renumbered(pairs, len(shapes.stay), -1)
    intervals = _SlotIntervals.of(population, records, records.seen)
    kind = jnp.asarray(number)[intervals.pair]
    group = jnp.where(intervals.seen, records.profile[None] * len(pairs) + kind, groups).ravel()
    longest = intervals.gap.max()
    weights = chebyshev_weights(intervals.gap.ravel() / longest, group, groups, nodes)
    weights = jnp.where((intervals.seen & (kind < 0)).any(), jnp.nan, weights)
    gaps, powers = (
        longest * chebyshev_nodes(nodes),
        np.tile(jumps, population.segments.profiles)[:, None],
    )
    profile, pair = np.divmod(np.arange(groups).repeat(nodes), len(pairs))
    table = jax.tree.map(lambda field: field[pairs[pair]].T, shapes)
    chunk = Chunk(table, jnp.tile(gaps, groups), _features(population, jnp.asarray(profile)))
    function, size = IntervalTerms(population.rates), groups * nodes
    chunks = jax.tree.map(lambda array: jnp.asarray(array)[None], chunk)
    terms = Terms(
        function, chunks, 1, jnp.arange(size), jnp.zeros(size, int), weights.ravel(), size
    )

    def pooling_correction(position: Array) -> tuple[Any, Any]:
        log_gaps = jnp.log(gaps)[None]
        smooth = (
            function(population.first_class(position), chunk).reshape(groups, nodes)
            - powers * log_gaps
        )
        counts = weights.sum(axis=1)
        own = (
            jnp.asarray(jumps)[kind] * jnp.log(jnp.where(intervals.seen, intervals.gap, 1.0))
        ).sum()
        return own - (weights * powers * log_gaps).sum(), jnp.where(
            counts > 0.5, counts * chebyshev_tail(smooth), 0.0
        ).sum()

    return PackedObjective(population.objective((terms,), 1), 1, pooling_correction)


def _pooled_exits(
    population: PopulationModel, records: SimulatedData, nodes: int
) -> PackedObjective:
    exits, subjects = Exits.of(population, records, nodes), len(records.profile)
    terms = _sequences(population, records._replace(time=records.time.at[-1].set(exits.time)))
    each = population.objective((terms,), subjects)
    pooled = replace(terms, subject=np.zeros(subjects, int), multiple=exits.weight)
    return PackedObjective(
        population.objective((pooled,), 1),
        1,
        lambda position: (0.0, exits.error(each.by_subject(position))),
    )


def _sequences(population: PopulationModel, records: SimulatedData) -> Terms:
    """A sequence for each distinct history, without its empty slots."""
    latent, subjects = population.space.latent, len(records.profile)
    parts = segments_in_interval(population)
    rows = chunk_rows(latent.graph)
    lanes = PackedSequences.of(records, parts, rows)
    first, time = lanes.first.ravel(), records.time[lanes.slot, lanes.subject]
    code, value = (x[lanes.slot, lanes.subject].ravel() for x in (records.code, records.value))
    profile = records.profile[lanes.subject].ravel()
    allowed, inputs = population.observe(profile, code, value, first)
    new = allowed[latent.parent] & (~first[None] | (latent.phase == 0)[:, None])
    old, then = (
        jnp.where(lax.expand_dims(first, range(x.ndim - 1)), x, jnp.roll(x, time.shape[1], axis=-1))
        for x in (new, time.ravel())
    )
    features, gaps = population.segments(profile, then, time.ravel())
    how = jnp.where((code >= 0) & jnp.asarray(population.dead)[code] & ~first, DEATH, PANEL)
    shapes = jax.vmap(
        lambda last: segment_masks(latent.graph, old.T, new.T, how, jnp.full(len(how), last))
    )(np.arange(parts) == parts - 1)
    shapes = jax.tree.map(lambda field: jnp.moveaxis(field, 1, -1), shapes)
    inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (parts, *x.shape)), inputs)
    chunks = jax.tree.map(lanes.chunked, barrier(Chunk(shapes, gaps, features, inputs)))
    return Terms(
        SequenceTerms(population.rates, population.emission_model),
        chunks._replace(layout=lanes.layout(rows)),
        lanes.used,
        lanes.term,
        np.arange(subjects),
        np.ones(subjects),
        chunks.gap.shape[1],
    )
