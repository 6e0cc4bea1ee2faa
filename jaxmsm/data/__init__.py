"""Tables to checked arrays."""

from jaxmsm.data._encoding import Encoding, encode
from jaxmsm.data._formula import Formula
from jaxmsm.data._newcomer import NEWCOMER, with_newcomer
from jaxmsm.data._packing import (
    capacity,
    distinct,
    in_chunks,
    in_lanes,
    padded,
    positions_within,
    sequence_ids,
)
from jaxmsm.data._panel import DEATH, EXACT, PANEL, Panel
from jaxmsm.data._read import read_panel
from jaxmsm.data._values import as_numbers, as_pandas, finite_numbers, label_text
from jaxmsm.data._write import replacing, require_writable

__all__ = [
    "DEATH",
    "EXACT",
    "NEWCOMER",
    "PANEL",
    "Encoding",
    "Formula",
    "Panel",
    "as_numbers",
    "as_pandas",
    "capacity",
    "distinct",
    "encode",
    "finite_numbers",
    "in_chunks",
    "in_lanes",
    "label_text",
    "padded",
    "positions_within",
    "read_panel",
    "replacing",
    "require_writable",
    "sequence_ids",
    "with_newcomer",
]
