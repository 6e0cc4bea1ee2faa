"""The table of `Fit.decode`."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.batch import compiled
from jaxmsm.data import capacity
from jaxmsm.inference import Terms
from jaxmsm.kernels import Decoded, decode_sequences
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._terms import Chunk


@compiled()
def _decode(terms: Terms, coefficients: Coefficients) -> Decoded:
    function = terms.function

    def local(chunk: Chunk) -> Decoded:
        rates, seen, _ = function.inputs(function.natural(coefficients, chunk), chunk)
        return decode_sequences(
            function.rates.graph, chunk.sequences, rates, seen, chunk.shapes.closes
        )

    return terms.map(local)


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
    return recorded.assign(viterbi=np.array(states)[found.path[best, chunk, row]], **columns)
