"""The states behind the rows: for everyone, and at one subject's last row for a forecast."""

from typing import Any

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
from jaxmsm.models.multistate.likelihood._sequence_terms import SequenceTerms
from jaxmsm.models.multistate.likelihood._terms import Chunk


def _decode_chunk(function: SequenceTerms, coefficients: Coefficients, chunk: Chunk) -> Decoded:
    rates, seen, _ = function.inputs(function.natural(coefficients, chunk), chunk)
    return decode_sequences(function.rates.graph, chunk.sequences, rates, seen, chunk.shapes.closes)


@compiled()
def _decode(terms: Terms, coefficients: Coefficients) -> Decoded:
    return terms.map(lambda chunk: _decode_chunk(terms.function, coefficients, chunk))


def decode(
    table: SegmentTable,
    position: np.ndarray,
    posterior: Float[np.ndarray, "class subject"],
) -> pd.DataFrame:
    """Probabilities are averaged over the classes. The path is the best jointly with a class."""
    h, table = table.histories, table.with_first_rows(table.histories.first)
    terms, place = table.whole(capacity)
    place = place[table.segments.shapes.closes[table.segments.shape]]
    chunk, row = np.divmod(place, terms.width)
    coefficients = table.arrays.coefficients(position)
    each = (_decode(terms, coefficients.of_class(index)) for index in range(len(posterior)))
    found: Any = Decoded._make(map(np.array, zip(*each, strict=True)))
    share = posterior[:, h.subject]
    probabilities = np.einsum("rc,rcs->rs", share.T, found.probabilities[:, chunk, :, row])
    first = np.flatnonzero(h.first)[np.cumsum(h.first) - 1]
    with np.errstate(divide="ignore"):
        best = (np.log(share) + found.log_share[:, chunk[first], row[first]]).argmax(axis=0)
    states, panel = table.arrays.space.latent.states, h.panel
    recorded = pd.concat(
        [panel.column(name).take(h.rows) for name in (panel.subject, panel.time, panel.state)],
        axis=1,
    )
    columns = {f"p_{state}": probabilities[:, index] for index, state in enumerate(states)}
    return recorded.assign(viterbi=np.array(states)[found.path[best, chunk, row]], **columns)[
        h.recorded
    ]


class _Filter(eqx.Module):
    """`places` are those of the subject's first and last segments in the chunk."""

    function: SequenceTerms
    chunk: Chunk
    places: Int[Any, " 2"]
    arrays: ModelArrays

    def __call__(self, position: Array) -> tuple[Array, Float[Array, "class 1 state"]]:
        function, chunk, (first, last) = self.function, self.chunk, self.places

        def within(coefficients: Coefficients) -> tuple[Array, Array]:
            found = _decode_chunk(function, coefficients, chunk)
            return function(coefficients, chunk)[first], found.probabilities[:, last]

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
        h.rows[own & h.recorded],
    )
