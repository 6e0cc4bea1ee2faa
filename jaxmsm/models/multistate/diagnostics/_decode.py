"""The states behind the rows: for everyone, and at one subject's last row for a forecast."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.batch import compiled
from jaxmsm.data import capacity
from jaxmsm.inference import Terms
from jaxmsm.kernels import Decoded, decode_sequences
from jaxmsm.models.base._capabilities import FilteredState
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._random_effect_arrays import shifted
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk
from jaxmsm.models.multistate.prediction._given_effects import EffectNodes, GroupPosterior


def _decode_chunk(function: SequenceTerms, coefficients: Coefficients, chunk: Chunk) -> Decoded:
    rates, seen, _ = function.inputs(function.natural(coefficients, chunk), chunk)
    return decode_sequences(function.rates.graph, chunk.sequences, rates, seen, chunk.shapes.closes)


@compiled()
def _decode(terms: Terms, coefficients: Coefficients) -> Decoded:
    return terms.map(lambda chunk: _decode_chunk(terms.function, coefficients, chunk))


class Component(NamedTuple):
    """A class, or a value of the random effects, with its probability for each subject."""

    coefficients: Coefficients
    share: Float[np.ndarray, " subject"]
    deviates: Float[np.ndarray, "subject effect"] | None = None


def decode(table: SegmentTable, components: Iterable[Component]) -> pd.DataFrame:
    """Probabilities are averaged over the components. The path is the best jointly with one."""
    h, table = table.histories, table.with_first_rows(table.histories.first)
    terms, place = table.whole(capacity)
    owner = np.zeros((terms.room, terms.width), int)
    owner.flat[place] = h.subject[table.segments.row]
    chunk, row = np.divmod(place[table.segments.shapes.closes[table.segments.shape]], terms.width)
    first = np.flatnonzero(h.first)[np.cumsum(h.first) - 1]
    states, panel = table.arrays.space.latent.states, h.panel
    probabilities = np.zeros((len(row), len(states)))
    path, highest = np.zeros(len(row), int), np.full(len(row), -np.inf)
    for coefficients, share, deviates in components:
        own = None if deviates is None else deviates[owner].swapaxes(1, 2)
        given = replace(terms, chunks=terms.chunks._replace(deviates=own))
        found: Any = jax.device_get(_decode(given, coefficients))
        probabilities += share[h.subject, None] * found.probabilities[chunk, :, row]
        with np.errstate(divide="ignore"):
            height = np.log(share[h.subject]) + found.log_share[chunk[first], row[first]]
        path = np.where(height > highest, found.path[chunk, row], path)
        highest = np.fmax(height, highest)
    names = (panel.subject, panel.time, *panel.recorded_columns)
    recorded = pd.concat([panel.column(name).take(h.rows) for name in names], axis=1)
    columns = {f"p_{state}": probabilities[:, index] for index, state in enumerate(states)}
    return recorded.assign(viterbi=np.array(states)[path], **columns)[h.recorded]


class _Filter(eqx.Module):
    """`places` are those of the subject's first and last segments in the chunk."""

    function: SequenceTerms
    chunk: Chunk
    places: Int[Any, " 2"]
    arrays: ModelArrays

    def within(self, coefficients: Coefficients) -> tuple[Array, Float[Array, " state"]]:
        function, chunk, (first, last) = self.function, self.chunk, self.places
        found = _decode_chunk(function, coefficients, chunk)
        return function(coefficients, chunk)[first], found.probabilities[:, last]

    def __call__(self, position: Array) -> tuple[Array, Float[Array, "class 1 state"]]:
        loglik, states = lax.map(lambda own: self.within(own), self.arrays.coefficients(position))
        prior = 0.0 if self.arrays.prior is None else self.arrays.prior(position)[:, 0]
        return jax.nn.softmax(prior + loglik), states[:, None]


class _FilterWithEffects(eqx.Module):
    """The random effects are given the data of the subject's whole group."""

    plain: _Filter
    posterior: GroupPosterior

    def __call__(self, position: Array) -> EffectNodes:
        nodes = self.posterior(position)
        coefficients = shifted(self.plain.arrays.coefficients(position), nodes.shifts)
        states = lax.map(lambda own: self.plain.within(own)[1], coefficients)
        return nodes._replace(starts=states[:, None])


def filtered_state(table: SegmentTable, subject: int) -> FilteredState | None:
    h = table.histories
    own = h.subject == subject
    if not own.any():
        return None
    terms, place = table.with_first_rows(h.first).whole(capacity, subject)
    chunk = jax.tree.map(lambda array: array[0], terms.chunks)
    arrays = table.arrays.for_subjects([subject], 1)
    found: Any = _Filter(terms.function, chunk, place[[0, -1]], arrays)
    if table.arrays.random is not None:
        found = _FilterWithEffects(found, GroupPosterior.of(table, subject))
    return FilteredState(found, float(h.time[own][-1]), h.rows[own & h.recorded])
