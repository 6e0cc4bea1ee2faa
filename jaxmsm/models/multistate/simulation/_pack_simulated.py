"""Simulated records packed as an objective, inside a compiled program.

These give the terms of `_pack_panel` in fixed shapes: as single intervals where every run is one,
and otherwise as sequences. Either kind is pooled further if there are few profiles.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.batch import tuning
from jaxmsm.data import DEATH, PANEL
from jaxmsm.inference import Terms
from jaxmsm.kernels import barrier, chunk_rows
from jaxmsm.models.base._study_model import Blocks, PackedObjective, SimulatedData
from jaxmsm.models.multistate.histories._segments import segment_masks
from jaxmsm.models.multistate.likelihood._interval_terms import IntervalTerms
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk
from jaxmsm.models.multistate.simulation._exit_pooling import Exits
from jaxmsm.models.multistate.simulation._packed_sequences import PackedSequences
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._population_segments import PopulationSegments
from jaxmsm.models.multistate.simulation._slot_intervals import (
    SlotIntervals,
    pair_shapes,
    split_rows,
)
from jaxmsm.models.multistate.simulation._slots import looked_up, over_slots

_ROUNDING = 2 * np.finfo(float).eps
_BANDS = (0.15, 0.5, 1.2, 2.0, 3.3)  # the gaps that part one band from the next, over the mean gap


def _gaps(segments: PopulationSegments) -> Float[Array, "segment 1"]:
    return segments(jnp.zeros(1, int), jnp.zeros(1), jnp.zeros(1))[1]


def segments_in_interval(population: PopulationModel) -> int:
    return len(jax.eval_shape(_gaps, population.segments))


def has_single_segments(population: PopulationModel) -> bool:
    """Whether states are seen as they are, and every interval is one segment."""
    return (
        population.emission_model is None
        and not population.space.phases
        and segments_in_interval(population) == 1
    )


def pack_whole(population: PopulationModel, records: SimulatedData) -> PackedObjective:
    subjects = len(records.profile)
    terms = (_intervals if has_single_segments(population) else _sequences)(population, records)
    arrays = population.for_subjects(records.profile, subjects)
    cluster = None if arrays.random is None else arrays.random.group
    return PackedObjective(arrays.objective((terms,), subjects), subjects, cluster=cluster)


def pack_in_blocks(population: PopulationModel, data: Blocks, rows: int) -> PackedObjective:
    """Single intervals, block after block, with room for so many `rows` in all."""

    @jax.jit  # traced once, for its shapes and for the loop
    def packed(index: Array) -> tuple[tuple[Chunk, Array], Array]:
        records = data.draw(index)
        terms = _intervals(population, records)
        multiple = jnp.where(terms.subject < len(records.profile), terms.multiple, 0.0)
        return (terms.chunks, multiple.reshape(-1, terms.width)), terms.used

    def append(index: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        (stored, used), (new, more) = state, packed(index)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=used, axis=0)
        return jax.tree.map(write, stored, new), used + more

    like, zero = packed.eval_shape(data.count)[0], jnp.zeros_like(data.count)
    room = rows // like[1].shape[1]
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape[1:]), x.dtype), like)
    (chunks, multiple), used = lax.fori_loop(zero, data.count, append, (empty, zero))
    terms = Terms.of_one_subject(IntervalTerms(population.rates), chunks, used, multiple)
    return PackedObjective(population.objective((terms,), 1), 1)


def _intervals(population: PopulationModel, records: SimulatedData) -> Terms:
    """A term for each interval, but one for all of a subject's that are equal and consecutive."""
    graph, code, subjects = population.rates.graph, records.code, len(records.profile)
    # A visit in the middle of a stay that cannot be interrupted says nothing.
    one_way = (graph.reach & graph.reach.T).sum(axis=1) == 1
    changing = bool(population.segments.changing)
    one_way &= not changing
    middle = (code[:-3] == code[1:-2]) & (code[1:-2] == code[2:-1]) & records.seen[2:-1]
    middle &= looked_up(np.pad(one_way, (0, len(population.space.codes) - graph.size)), code[1:-2])
    intervals = SlotIntervals.of(
        population, records, records.seen & ~jnp.pad(barrier(middle), ((1, 2), (0, 0)))
    )
    repeats = (1 * intervals.seen if changing else _repeats(intervals, records.time[1:])).ravel()
    most = min(len(code) - 1, 2 * graph.depth + 2) if one_way.all() else len(code) - 1
    width = chunk_rows(graph)
    room, count = -(-most * subjects // width) * width, (repeats > 0).sum()
    rows = _listed(_in_bands(population, intervals, repeats > 0), room)
    subject, pair = rows % subjects, intervals.pair.ravel()[rows]
    gap, profile = intervals.gap.ravel()[rows], records.profile[subject]
    start = records.time[1:].ravel()[rows] - gap
    values = {k: jnp.delete(x, -2, axis=0).ravel()[rows] for k, x in records.columns.items()}
    features = population.segments(profile, start, start, values=values)[0][0]
    chunks = split_rows(Chunk(pair, gap, features), width)
    shapes = jax.tree.map(lambda field: _of_pairs(field, chunks.shapes), pair_shapes(population))
    # More rows than there is room for can only be moves that the model forbids.
    multiple = jnp.where(count > room, jnp.nan, repeats[rows].astype(float))
    return Terms(
        IntervalTerms(population.rates),
        chunks._replace(shapes=shapes),
        -(-jnp.minimum(count, room) // width),
        jnp.arange(room),
        jnp.where(jnp.arange(room) < count, subject, subjects),
        multiple,
        width,
    )


def _repeats(
    intervals: SlotIntervals, end: Float[Array, "slot subject"]
) -> Int[Array, "slot subject"]:
    """The length of each run of equal intervals in its last slot, and 0 in every other slot.

    Gaps are equal if they differ by no more than the rounding of the times that they lie between.
    """

    def extend(run: tuple, slot: tuple[SlotIntervals, Array]) -> tuple[tuple, Array]:
        (pair, gap, length), (new, end) = run, slot
        equal = (new.pair == pair) & (jnp.abs(new.gap - gap) <= _ROUNDING * end)
        same = new.seen & equal & (length > 0)
        longer = jnp.where(same, length + 1, new.seen.astype(np.int32))
        return (new.pair, jnp.where(same, gap, new.gap), longer), jnp.where(same, 0, length)

    none = jnp.zeros_like(intervals.pair[0])
    (*_, last), ended = lax.scan(extend, (none, intervals.gap[0], none), (intervals, end))
    return jnp.concatenate([ended[1:], last[None]])


def _in_bands(
    population: PopulationModel, intervals: SlotIntervals, wanted: Bool[Array, " item"]
) -> Bool[Array, "band item"]:
    """The wanted intervals by their gaps, so that a long one lengthens the series for few others.

    Nothing is gained where chunks are evaluated together, since they share one length.
    """
    if tuning().chunks_together:
        return wanted[None]
    moving = looked_up(pair_shapes(population).keep.sum(axis=1) > 1, intervals.pair.ravel())
    gap = jnp.where(wanted & moving, intervals.gap.ravel(), 0.0)
    mean = gap.sum() / (gap > 0).sum()
    band = barrier(sum((gap > edge * mean).astype(np.int8) for edge in _BANDS))
    return wanted[None] & (band[None] == np.arange(len(_BANDS) + 1, dtype=np.int8)[:, None])


def _listed(wanted: Bool[Array, "band item"], room: int) -> Int[Array, " place"]:
    """The wanted items, band after band. The first of them fills up the room."""
    items = jnp.arange(wanted.shape[1], dtype=np.int32)
    ranks = jnp.cumsum(wanted.ravel(), dtype=np.int32).reshape(wanted.shape)
    place = over_slots(jnp.minimum, jnp.where(wanted, ranks - 1, room))
    listed = jnp.full(room, -1, np.int32).at[place].set(items, mode="drop")
    return jnp.where(listed < 0, jnp.maximum(listed[0], 0), listed)


def _of_pairs(field: Bool[np.ndarray, "pair ..."], pair: Int[Array, "chunk row"]) -> Array:
    """Each row's line of a field of `pair_shapes`, by chunk and with the rows last."""
    if field.ndim == 1:
        return looked_up(field, pair)
    if field.shape[1] >= 64:
        return jnp.swapaxes(jnp.asarray(field)[pair], 1, 2)
    bits = 1 << np.arange(field.shape[1])
    return barrier(jnp.asarray(field @ bits)[pair])[:, None] & bits[None, :, None] != 0


def pooled_exits(
    population: PopulationModel, data: Blocks, nodes: int, wanted: Bool[Any, ""]
) -> PackedObjective:
    """If it is not `wanted`, the same program pools nothing."""
    records = data.draw(0)
    exits, subjects = Exits.of(population, records, nodes, wanted), len(records.profile)
    weight = jnp.where(np.arange(subjects) < data.subjects, exits.weight, 0.0)
    terms = _sequences(population, records._replace(time=records.time.at[-1].set(exits.time)))
    each = population.objective((terms,), subjects)
    pooled = replace(terms, subject=np.zeros(subjects, int), multiple=weight)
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
    code, value = (
        x[lanes.slot.ravel(), lanes.subject.ravel()].T for x in (records.code, records.value)
    )
    profile = records.profile[lanes.subject].ravel()
    allowed, inputs = population.observe(profile, code, value, first)
    new = allowed[latent.parent] & (~first[None] | (latent.phase == 0)[:, None])

    def earlier(x: Array) -> Array:
        rolled = jnp.roll(x, time.shape[1], axis=-1)
        return jnp.where(lax.expand_dims(first, range(x.ndim - 1)), x, rolled)

    old, then = earlier(new), earlier(time.ravel())
    values = {k: earlier(x[lanes.slot, lanes.subject].ravel()) for k, x in records.columns.items()}
    features, gaps = population.segments(profile, then, time.ravel(), values=values)
    dead = (code >= 0) & jnp.asarray(population.space.is_death_code)[code]
    how = jnp.where(dead & ~first, DEATH, PANEL)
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
