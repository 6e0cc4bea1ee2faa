"""PLINK's .bed files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.data.genotypes._lines import (
    BED_DOSAGES,
    Layout,
    Lines,
    SparseLines,
    line_buffer,
    mostly_alike,
    runs_of,
    sparse_of_packed,
)
from jaxmsm.data.genotypes._source import LineSizes, Request, Unread, reading
from jaxmsm.data.genotypes.formats._fileset import BED_MAGIC, Fileset

_SEARCHED = 2**20  # bytes of lines that are searched for carriers at once, within the cache


class Bed(Fileset):
    """Counts the .bim file's first allele, A1, which PLINK 2 takes to be the alternative."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, path.with_suffix(".bim"), path.with_suffix(".fam"))
        self.width = -(-len(self.male) // 4)
        with open(path, "rb") as file:
            if file.read(3) != BED_MAGIC:
                raise InputError(
                    f"{path} is no variant-major PLINK .bed file. Write one with plink2 --make-bed."
                )
        size, expected = path.stat().st_size, 3 + self.count * self.width
        if size != expected:
            raise InputError(
                f"{path} has {size:,} bytes, where the {self.count:,} variants of its .bim file "
                f"and the {len(self.male):,} samples of its .fam file need {expected:,}. It is "
                "truncated, or the three do not match. Copy or export them again."
            )
        if self.count * self.width and self._has_more_samples():
            raise InputError(
                f"{path} holds calls for more than the {len(self.male):,} samples of its .fam "
                "file, so the two do not match. Export them again."
            )

    def _mapped(self, count: int) -> np.ndarray:
        return np.asarray(np.memmap(self.path, np.uint8, "r", 3, (count, self.width)))

    def _has_more_samples(self) -> bool:
        """Up to three would not change the size, but the bits after the last sample would vary."""
        last, lines = len(self.male) % 4 or 4, self._mapped(min(self.count, 1000))
        return np.ptp(lines[:, -1].astype(int) >> 2 * last) > 0

    def _has_lines(self, request: Request) -> bool:
        """A packed line costs as much for a sample who is not wanted as for one who is."""
        return request.lines_size > 0 and 8 * len(request.samples) > len(self.male)

    def layout(self, block: Unread, samples: np.ndarray) -> Layout:
        return Layout(samples, len(self.male))

    def lines(
        self, block: Unread, samples: np.ndarray, sizes: LineSizes
    ) -> Iterator[Lines | SparseLines]:
        numbers, width = block.variants.index.to_numpy(), len(self.male)
        with reading(self.path):
            mapped = self._mapped(numbers[-1] + 1)
            rare, usual = mostly_alike(mapped, numbers, sizes.sparse)
            for places in runs_of(np.flatnonzero(rare), max(_SEARCHED // self.width, 1)):
                yield sparse_of_packed(places, mapped[numbers[places]], usual[places], width)
            calls = line_buffer(sizes.packed * (not rare.all()), width, packed=True)
            for places in runs_of(np.flatnonzero(~rare), sizes.packed):
                calls[: len(places), : self.width] = mapped[numbers[places]]
                yield Lines(places, calls)

    def _read(self, variants: pd.DataFrame, samples: np.ndarray) -> np.ndarray:
        lines = self._mapped(variants.index[-1] + 1)[variants.index.to_numpy()]
        if 4 * len(samples) < len(self.male):
            return BED_DOSAGES[lines[:, samples // 4], samples % 4]
        return BED_DOSAGES.take(lines, axis=0).reshape(len(lines), -1).take(samples, axis=1)
