"""Running compiled programs over blocks of work."""

from jaxmsm.batch._platform import Tuning, map_together, tuning
from jaxmsm.batch._programs import compiled
from jaxmsm.batch._runner import progress_bar, run_blocks, stream_blocks

__all__ = [
    "Tuning",
    "compiled",
    "map_together",
    "progress_bar",
    "run_blocks",
    "stream_blocks",
    "tuning",
]
