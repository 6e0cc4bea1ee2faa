"""One subject's state and class at their last row, as a function of the position."""

from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.data import capacity
from jaxmsm.kernels import decode_sequences
from jaxmsm.models.base._capabilities import FilteredState
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk


class _Filter(eqx.Module):
    """`places` are those of the subject's first and last segments in the chunk."""

    function: SequenceTerms
    chunk: Chunk
    places: Int[Any, " 2"]
    arrays: ModelArrays

    def __call__(self, position: Array) -> tuple[Array, Float[Array, "class 1 state"]]:
        function, chunk = self.function, self.chunk

        def within(coefficients: Coefficients) -> tuple[Array, Array]:
            rates, seen, _ = function.inputs(function.natural(coefficients, chunk), chunk)
            found = decode_sequences(
                function.rates.graph, chunk.sequences, rates, seen, chunk.shapes.closes
            )
            return function(coefficients, chunk)[self.places[0]], found.probabilities[
                :, self.places[1]
            ]

        loglik, states = lax.map(within, self.arrays.coefficients(position))
        prior = 0.0 if self.arrays.prior is None else self.arrays.prior(position)[:, 0]
        return jax.nn.softmax(prior + loglik), states[:, None]


def filtered_state(table: SegmentTable, subject: int) -> FilteredState | None:
    h = table.histories
    own = h.subject == subject
    if not own.any():
        return None
    terms, place = table.with_first_rows(h.first).whole(capacity, subject)
    chunk = jax.tree.map(lambda array: array[0], terms.chunks)
    return FilteredState(
        _Filter(terms.function, chunk, place[[0, -1]], table.arrays.for_subjects([subject], 1)),
        float(h.time[own][-1]),
        h.rows[own],
    )
