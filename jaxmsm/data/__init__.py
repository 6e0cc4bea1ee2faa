"""Tables to checked arrays."""

from jaxmsm._tuning import rounded_up
from jaxmsm.data._encoding import Encoding, arithmetic, encode
from jaxmsm.data._formula import Formula
from jaxmsm.data._growth import growth_rate, steady_growth, with_advanced
from jaxmsm.data._limits import (
    MOST_CELLS,
    MOST_CUTS,
    MOST_DRAWS,
    MOST_ESTIMATES,
    MOST_PARAMETERS,
    MOST_PERMUTATIONS,
    MOST_REPLICATES,
    MOST_ROWS,
    MOST_SCENARIOS,
    MOST_STARTS,
    MOST_STATES,
    MOST_TIMES,
    MOST_VISITS,
)
from jaxmsm.data._new_subject import NEW_SUBJECT, with_new_subject
from jaxmsm.data._padding import (
    PadPolicy,
    aligned_zeros,
    capacity,
    distinct,
    first_of_each,
    in_chunks,
    in_lanes,
    padded,
    positions_within,
    renumbered,
    sequence_ids,
)
from jaxmsm.data._panel import DEATH, EXACT, PANEL, Panel
from jaxmsm.data._read import read_panel, read_table
from jaxmsm.data._reshape._intervals import panel_from_intervals
from jaxmsm.data._reshape._wide import panel_from_wide
from jaxmsm.data._values import (
    advanced,
    as_numbers,
    as_pandas,
    find_label_text,
    finite_numbers,
    folded,
    label_text,
    state_column,
    without_blanks,
)
from jaxmsm.data.tables._streams import within_limits
from jaxmsm.data.tables._text import decode
