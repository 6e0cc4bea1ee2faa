"""The intervals between simulated rows, for a model in which each is one segment."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.data import DEATH, PANEL
from jaxmsm.models.base._study_model import SimulatedData
from jaxmsm.models.multistate.histories._segments import SegmentMasks, segment_masks
from jaxmsm.models.multistate.simulation._population import PopulationModel


class SlotIntervals(NamedTuple):
    """The interval that ends in each slot after the first. `pair` is its line of `pair_shapes`."""

    pair: Int[Array, "slot subject"]
    gap: Float[Array, "slot subject"]
    seen: Bool[Array, "slot subject"]

    @classmethod
    def of(
        cls, population: PopulationModel, records: SimulatedData, seen: Bool[Array, "slot subject"]
    ) -> "SlotIntervals":
        ending = partial(cls.ending, population, records._replace(seen=seen))
        slots = jnp.arange(1, len(seen), dtype=np.uint32)
        return lax.scan(ending, (records.code[0], records.time[0]), slots)[1]

    @classmethod
    def ending(
        cls,
        population: PopulationModel,
        records: SimulatedData,
        latest: tuple[Array, Array],
        slot: Array,
    ) -> tuple[tuple[Array, Array], "SlotIntervals"]:
        """Each subject's `latest` code and time after this slot, and the slot's intervals."""
        (old, then), here = latest, records.seen[slot]
        new, now = records.code[slot], records.time[slot]
        pair = (old * len(population.space.codes) + new).astype(np.int32)
        found = cls(pair, jnp.where(here, now - then, 0.0), here)
        return (jnp.where(here, new, old), jnp.where(here, now, then)), found


def pair_shapes(population: PopulationModel) -> SegmentMasks:
    """The shape of an interval from each state to each code."""
    members = population.space.members
    old, new = np.divmod(np.arange(members.size), len(members))
    how = np.where(population.space.is_death_code[new], DEATH, PANEL)
    return segment_masks(
        population.rates.graph, members[old], members[new], how, np.ones(len(old), bool)
    )


def split_rows(rows: Any, width: int) -> Any:
    """Arrays with their rows last, cut into chunks."""

    def split(array: Array) -> Array:
        chunks = array.shape[-1] // width
        return jnp.moveaxis(array.reshape(*array.shape[:-1], chunks, width), -2, 0)

    return jax.tree.map(split, rows)
