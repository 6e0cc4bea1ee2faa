"""A screen as a job of blocks, which a worker can read and test on its own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxmsm.batch import Dispatch, Job, call_budget, tuning
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import GenotypeBlock, LineSizes, Selection, Source, Unread
from jaxmsm.screens._filters import Filters
from jaxmsm.screens._groups import scan_group
from jaxmsm.screens._null_model import Null, NullArrays
from jaxmsm.screens._permutation import MOST_MARKERS, Permutations
from jaxmsm.screens._scan import Scan, Scanned
from jaxmsm.screens.refitting._second_stage import SecondStage

_LEAST_IN_BLOCK, _MOST_IN_BLOCK = 16, 2048
_WORKING = 8  # a call needs about this many times the bytes of its genotypes
_LEAST_PERMUTED = 32
_IN_LINES = 2**28  # calls in a block of lines, which are read and summed a few lines at a time
_FOR_THREAD = 4  # blocks of lines to aim at, so that the threads finish together
_CHUNKS = 8  # of markers in those few lines
_SPREAD = 16  # blocks of permuted markers to aim at for an executor


def block_sizes(
    null: Null, selection: Selection, how: Dispatch, *, grouped: bool, permuted: bool
) -> tuple[int, int]:
    """Of dense blocks, as long as memory allows, and of lines; no longer than there are variants.

    A block's permutations share one device, so where it costs little there is a block for each.
    """
    as_lines, parts = not (grouped or permuted), 1
    if permuted:
        parts = _SPREAD if how.executor else jax.local_device_count()
    source = null.source
    count = len(selection.names) if selection.names else source.count or _MOST_IN_BLOCK
    share = count if parts == 1 else min(count, max(count // parts, _LEAST_PERMUTED))
    most = min(rounded_up(share, _LEAST_IN_BLOCK), _MOST_IN_BLOCK if as_lines else MOST_MARKERS)
    room = min(tuning().block_bytes, call_budget(how.memory) // _WORKING)
    spread = max(_fitting(count, _FOR_THREAD * tuning().threads), _MOST_IN_BLOCK // 4)
    lines = min(most, spread, _fitting(_IN_LINES, len(null.weights)))
    dense = min(most, _fitting(room, 4 * len(null.weights)))
    return dense, lines * bool(as_lines and (null.copies == 1).all())


def _fitting(room: int, each: int) -> int:
    """A power of two."""
    return rounded_up(max(room // each // 2, 1))


def saved_sizes(layout: Any, source: Source) -> tuple[int, int]:
    """Those of a checkpoint. A list is from a release in which only .bed files had lines."""
    if isinstance(layout, dict):
        return layout["dense"], layout["lines"]
    return layout[0], layout[1] * source.name.lower().endswith(".bed")


class Screening(Job):
    """A block is genotypes, or a group's name and its members' genotypes.

    `sizes` are the lengths of dense blocks and of those of lines. `source` reads the `Unread`.
    """

    null: NullArrays
    test: str
    filters: Filters
    second: SecondStage | None
    sizes: tuple[int, int]
    source: Source | None
    permutations: Permutations | None
    scan: Scan | None = None

    def placed(self) -> Self:
        return replace(self, scan=Scan(self.null, self.test, self.filters, self.second))

    def size(self, budget: int) -> int:
        """Blocks were cut to the client's budget, or a checkpoint's. A smaller one splits them."""
        return min(self.sizes[0], _fitting(budget // _WORKING, 4 * len(self.null.samples)))

    def __call__(self, block: Any, size: int) -> dict[str, Any]:
        permute, tables, least = self.permutations, [], np.zeros(1)
        assert self.scan is not None
        if isinstance(block, Unread) and block.as_lines:
            assert self.source is not None
            most = min(_CHUNKS * tuning().markers, self.sizes[1])
            sizes = LineSizes(min(size, most), min(16 * size, most), tuning().sparse)
            rows = self.scan.of_lines(self.source, block, self.sizes[1], sizes)
            return {"rows": rows, "least": np.zeros(0)}
        for scanned in self._scanned(self.scan, block, size):
            rows, own = permute(self.scan, scanned) if permute else (scanned.rows, np.zeros(0))
            tables.append(rows)
            least = np.fmin(least, own)
        return {"rows": tables[0] if len(tables) == 1 else pd.concat(tables), "least": least}

    def _scanned(self, scan: Scan, block: Any, size: int) -> Iterator[Scanned]:
        if not isinstance(block, GenotypeBlock | Unread):
            name, members = block
            yield scan_group(scan, name, members, size)
            return
        if isinstance(block, GenotypeBlock):
            read = block.pieces(size)
        else:
            assert self.source is not None
            read = self.source.read(block, scan.null.samples, size)
        yield from (scan(part, size) for part in read)
