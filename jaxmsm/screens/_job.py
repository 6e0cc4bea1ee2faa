"""A screen as a job of blocks, which a worker can read and test on its own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxmsm.batch import Dispatch, Job, call_budget, tuning
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import GenotypeBlock, Selection, Source, Unread
from jaxmsm.screens._groups import scan_group
from jaxmsm.screens._null_model import Null, NullArrays
from jaxmsm.screens._permutation import MOST_MARKERS, Permutations
from jaxmsm.screens._scan import Filters, Scan, Scanned
from jaxmsm.screens.refitting._second_stage import SecondStage

_LEAST_IN_BLOCK, _MOST_IN_BLOCK = 16, 2048
_WORKING = 8  # a call needs about this many times the bytes of its genotypes
_LEAST_PERMUTED = 32
_SPREAD = 16  # blocks of permuted markers to aim at for an executor


def block_sizes(
    null: Null, selection: Selection, how: Dispatch, *, grouped: bool, permuted: bool
) -> tuple[int, int]:
    """Of dense and packed blocks: as long as memory allows, and no longer than there are variants.

    A block's permutations share one device, so where it costs little there is a block for each.
    """
    packable, parts = not (grouped or permuted), 1
    if permuted:
        parts = _SPREAD if how.executor else jax.local_device_count()
    source = null.source
    count = len(selection.names) if selection.names else source.count or _MOST_IN_BLOCK
    share = count if parts == 1 else min(count, max(count // parts, _LEAST_PERMUTED))
    most = min(rounded_up(share, _LEAST_IN_BLOCK), _MOST_IN_BLOCK if packable else MOST_MARKERS)
    room = min(tuning().block_bytes, call_budget(how.memory) // _WORKING)
    dense, packed = (
        min(most, rounded_up(max(room // line // 2, 1)))
        for line in (4 * len(null.weights), len(source.spellings[0]) // 4 + 1)
    )
    return dense, packed * bool(packable and (null.copies == 1).all())


class Screening(Job):
    """A block is genotypes, or a group's name and its members' genotypes.

    `sizes` are the lengths of dense and packed blocks. `source` is for those yet `Unread`.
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
        (dense, packed), samples = self.sizes, len(self.null.samples)
        need = _WORKING * max(4 * dense, packed // 4) * samples
        return max(self.sizes) // rounded_up(-(-need // max(budget, 1)))

    def __call__(self, block: Any, size: int) -> dict[str, Any]:
        permute, tables, least = self.permutations, [], np.zeros(1)
        assert self.scan is not None
        for scanned in self._scanned(self.scan, block, max(self.sizes) // size):
            rows, own = permute(self.scan, scanned) if permute else (scanned.rows, np.zeros(0))
            tables.append(rows)
            least = np.fmin(least, own)
        return {"rows": tables[0] if len(tables) == 1 else pd.concat(tables), "least": least}

    def _scanned(self, scan: Scan, block: Any, pieces: int) -> Iterator[Scanned]:
        if not isinstance(block, GenotypeBlock | Unread):
            name, members = block
            yield scan_group(scan, name, members, max(self.sizes[0] // pieces, 1))
            return
        size = max(self.sizes[block.packed] // pieces, 1)
        if isinstance(block, GenotypeBlock):
            read = block.pieces(size)
        else:
            assert self.source is not None
            read = self.source.read(block, scan.null.samples, size)
        yield from (scan(part, size) for part in read)
