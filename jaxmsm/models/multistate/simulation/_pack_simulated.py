"""Simulated records packed as an objective, inside a compiled program.

These give the terms of `_packing` in fixed shapes: as bridges where every run is one step, and
otherwise as chains. Either kind is pooled further if there are few profiles.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.batch import tuning
from jaxmsm.data import DEATH, PANEL, renumbered
from jaxmsm.inference import SumOfTerms, Terms
from jaxmsm.kernels import chebyshev_nodes, chebyshev_tail, chebyshev_weights, stored
from jaxmsm.models.base._study_model import Packed, Records
from jaxmsm.models.multistate.histories._segments import Shapes, shapes_of
from jaxmsm.models.multistate.likelihood._mixture_sum import ClassSum
from jaxmsm.models.multistate.likelihood._terms import BridgeTerms, ChainTerms, Chunk
from jaxmsm.models.multistate.simulation._exit_pooling import Exits
from jaxmsm.models.multistate.simulation._packed_sequences import Stowage
from jaxmsm.models.multistate.simulation._population import Cohort


def steps_in_interval(cohort: Cohort) -> int:
    row = np.zeros(1)
    return len(jax.eval_shape(cohort.clock.__call__, row.astype(int), row, row)[1])


def takes_bridges(cohort: Cohort) -> bool:
    """Whether states are seen as they are, and every interval is one step."""
    return cohort.observer is None and not cohort.space.phases and steps_in_interval(cohort) == 1


def pack(cohort: Cohort, records: Records, nodes: int) -> Packed:
    if nodes:
        return (_pooled if takes_bridges(cohort) else _pooled_exits)(cohort, records, nodes)
    subjects = len(records.profile)
    terms = (_bridges if takes_bridges(cohort) else _chains)(cohort, records)
    if cohort.prior is None:
        return Packed(SumOfTerms(cohort.lift, (terms,), subjects), subjects)
    prior = replace(cohort.prior, features=jnp.asarray(cohort.prior.features)[records.profile])
    return Packed(ClassSum(cohort.lifts, (terms,), prior), subjects)


def _carried(values: Array, seen: Bool[Array, "slot subject"]) -> Array:
    """In each slot, the value of the latest row so far."""

    def carry(latest: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        latest = jnp.where(slot[1], slot[0], latest)
        return latest, latest

    return lax.scan(carry, values[0], (values, seen))[1]


class _Intervals(NamedTuple):
    """The interval that ends in each slot after the first. `pair` is its line of `pair_shapes`."""

    pair: Int[Array, "slot subject"]
    gap: Float[Array, "slot subject"]
    seen: Bool[Array, "slot subject"]

    @classmethod
    def of(cls, cohort: Cohort, records: Records, seen: Array) -> "_Intervals":
        old, then = (_carried(values, seen)[:-1] for values in (records.code, records.time))
        gap = jnp.where(seen[1:], records.time[1:] - then, 0.0)
        return cls(old * len(cohort.space.codes) + records.code[1:], gap, seen[1:])


def _pair_shapes(cohort: Cohort) -> Shapes:
    """The shape of an interval from each state to each code."""
    members = cohort.space.members
    old, new = np.array([*itertools.product(range(members.shape[1]), range(len(members)))]).T
    how = np.where(cohort.dead[new], DEATH, PANEL)
    return shapes_of(cohort.rates.graph, members[old], members[new], how, np.ones(len(old), bool))


def _features(cohort: Cohort, profile: Array) -> Float[Array, "feature row"]:
    return cohort.clock(profile, jnp.zeros(profile.shape), jnp.zeros(profile.shape))[0][0]


def _bridges(cohort: Cohort, records: Records) -> Terms:
    graph, code, subjects = cohort.rates.graph, records.code, len(records.profile)
    # A visit in the middle of a stay that cannot be interrupted says nothing.
    one_way = (graph.reach & graph.reach.T).sum(axis=1) == 1
    middle = (code[:-3] == code[1:-2]) & (code[1:-2] == code[2:-1]) & records.seen[2:-1]
    middle &= jnp.asarray(one_way).at[code[1:-2]].get(mode="fill", fill_value=False)
    intervals = _Intervals.of(cohort, records, records.seen & ~jnp.pad(middle, ((1, 2), (0, 0))))
    most = min(len(code) - 1, 2 * graph.depth + 2) if one_way.all() else len(code) - 1
    width = tuning().rows
    room, count = -(-most * subjects // width) * width, intervals.seen.sum()
    (rows,) = jnp.nonzero(
        intervals.seen.ravel(), size=room, fill_value=intervals.seen.ravel().argmax()
    )
    subject, pair = rows % subjects, intervals.pair.ravel()[rows]
    shapes = jax.tree.map(lambda field: jnp.asarray(field.T)[..., pair], _pair_shapes(cohort))
    chunk = Chunk(shapes, intervals.gap.ravel()[rows], _features(cohort, records.profile[subject]))
    chunks = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], room // width, width), -2, 0), chunk
    )
    # More rows than there is room for can only be moves that the model forbids.
    multiple = jnp.full(room, jnp.where(count > room, jnp.nan, 1.0))
    subject = jnp.where(jnp.arange(room) < count, subject, subjects)
    used = -(-jnp.minimum(count, room) // width)
    return Terms(
        BridgeTerms(cohort.rates), chunks, used, jnp.arange(room), subject, multiple, width
    )


def possible_pairs(cohort: Cohort) -> Int[np.ndarray, " pair"]:
    shapes, graph = _pair_shapes(cohort), cohort.rates.graph
    moving = (shapes.start & ~graph.absorbing).any(axis=1)
    return np.flatnonzero(moving & shapes.keep.any(axis=1))


def _pooled(cohort: Cohort, records: Records, nodes: int) -> Packed:
    """Intervals of one profile and pair of codes differ only in their gap t.

    If they need d jumps, their log-likelihood is d log t plus a smooth function of t, so its sum
    over them is a weighted sum over a few Chebyshev nodes.
    """
    shapes, pairs, graph = _pair_shapes(cohort), possible_pairs(cohort), cohort.rates.graph
    before_end = (shapes.seen & shapes.stay[:, None]) | (
        shapes.event @ np.eye(graph.size, dtype=bool)[graph.sources]
    )
    jumps = np.where(before_end, graph.distance[shapes.start.argmax(axis=1)], np.inf).min(axis=1)[
        pairs
    ]
    groups = cohort.clock.profiles * len(pairs)
    number = renumbered(pairs, len(shapes.stay), -1)
    intervals = _Intervals.of(cohort, records, records.seen)
    kind = jnp.asarray(number)[intervals.pair]
    group = jnp.where(intervals.seen, records.profile[None] * len(pairs) + kind, groups).ravel()
    longest = intervals.gap.max()
    weights = chebyshev_weights(intervals.gap.ravel() / longest, group, groups, nodes)
    weights = jnp.where((intervals.seen & (kind < 0)).any(), jnp.nan, weights)
    gaps, powers = longest * chebyshev_nodes(nodes), np.tile(jumps, cohort.clock.profiles)[:, None]
    profile, pair = np.divmod(np.arange(groups).repeat(nodes), len(pairs))
    table = jax.tree.map(lambda field: field[pairs[pair]].T, shapes)
    chunk = Chunk(table, jnp.tile(gaps, groups), _features(cohort, jnp.asarray(profile)))
    function, size = BridgeTerms(cohort.rates), groups * nodes
    chunks = jax.tree.map(lambda array: jnp.asarray(array)[None], chunk)
    terms = Terms(
        function, chunks, 1, jnp.arange(size), jnp.zeros(size, int), weights.ravel(), size
    )

    def shortfall(position: Array) -> tuple[Any, Any]:
        log_gaps = jnp.log(gaps)[None]
        smooth = function(cohort.lift(position), chunk).reshape(groups, nodes) - powers * log_gaps
        counts = weights.sum(axis=1)
        own = (
            jnp.asarray(jumps)[kind] * jnp.log(jnp.where(intervals.seen, intervals.gap, 1.0))
        ).sum()
        return own - (weights * powers * log_gaps).sum(), jnp.where(
            counts > 0.5, counts * chebyshev_tail(smooth), 0.0
        ).sum()

    return Packed(SumOfTerms(cohort.lift, (terms,), 1), 1, shortfall)


def _pooled_exits(cohort: Cohort, records: Records, nodes: int) -> Packed:
    exits, subjects = Exits.of(cohort, records, nodes), len(records.profile)
    terms = _chains(cohort, records._replace(time=records.time.at[-1].set(exits.time)))
    each = SumOfTerms(cohort.lift, (terms,), subjects)
    pooled = replace(terms, subject=np.zeros(subjects, int), multiple=exits.weight)
    return Packed(
        SumOfTerms(cohort.lift, (pooled,), 1),
        1,
        lambda position: (0.0, exits.error(each.by_subject(position))),
    )


def _chains(cohort: Cohort, records: Records) -> Terms:
    """A chain for each distinct history, without its empty slots."""
    latent, subjects = cohort.space.latent, len(records.profile)
    parts = steps_in_interval(cohort)
    lanes = Stowage.of(records, parts)
    first, time = lanes.first.ravel(), records.time[lanes.slot, lanes.subject]
    code, value = (x[lanes.slot, lanes.subject].ravel() for x in (records.code, records.value))
    profile = records.profile[lanes.subject].ravel()
    allowed, marks = cohort.read(profile, code, value, first, jnp.zeros_like(first))
    new = allowed[latent.parent] & (~first[None] | (latent.phase == 0)[:, None])
    old, then = (
        jnp.where(lax.expand_dims(first, range(x.ndim - 1)), x, jnp.roll(x, time.shape[1], axis=-1))
        for x in (new, time.ravel())
    )
    features, gaps = cohort.clock(profile, then, time.ravel())
    how = jnp.where((code >= 0) & jnp.asarray(cohort.dead)[code] & ~first, DEATH, PANEL)
    shapes = jax.vmap(
        lambda last: shapes_of(latent.graph, old.T, new.T, how, jnp.full(len(how), last))
    )(np.arange(parts) == parts - 1)
    shapes = jax.tree.map(lambda field: jnp.moveaxis(field, 1, -1), shapes)
    marks = None if marks is None else jnp.broadcast_to(marks, (parts, *marks.shape))
    chunks = jax.tree.map(lanes.chunked, stored(Chunk(shapes, gaps, features, marks)))
    return Terms(
        ChainTerms(cohort.rates, cohort.observer),
        chunks._replace(layout=lanes.layout()),
        lanes.used,
        lanes.term,
        np.arange(subjects),
        np.ones(subjects),
        chunks.gap.shape[1],
    )
