"""What PLINK's two binary filesets share. Both store the haploid calls of males as 0 or 2."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._sex import pseudo_autosomal
from jaxmsm.data.genotypes._source import (
    GenotypeBlock,
    Request,
    Source,
    Unread,
    reading,
    require_file,
)
from jaxmsm.data.genotypes.formats._samples import plink_samples
from jaxmsm.data.genotypes.formats._variant_lists import count_variants, variant_tables

BED_MAGIC = b"\x6c\x1b\x01"


class Fileset(Source):
    seekable = True
    count: int
    _may_be_multi_allelic = False

    def __init__(self, path: Path, variants: Path, samples: Path) -> None:
        role = f"It must lie beside {path.name}."
        self.path, self.name = path, str(path)
        self.files = (path, require_file(variants, role), require_file(samples, role))
        with reading(samples):
            self.spellings, self.male = plink_samples(samples)
        self.count = count_variants(variants)

    @abstractmethod
    def _read(
        self, variants: pd.DataFrame, samples: np.ndarray
    ) -> Float[np.ndarray, "variant subject"]: ...

    def _has_lines(self, request: Request) -> bool:
        return request.lines_size > 0

    def blocks(self, request: Request) -> Iterator[GenotypeBlock]:
        for block in self.listed(request):
            yield from self.read(block, request.samples, len(block.variants))

    def read(self, block: Unread, samples: np.ndarray, size: int) -> Iterator[GenotypeBlock]:
        for low in range(0, len(block.variants), size):
            variants = block.variants.iloc[low : low + size]
            with reading(self.path):
                calls = self._read(variants, samples)
            if block.haploid is None or self.legacy:
                yield GenotypeBlock(variants, calls, block.haploid)
            else:
                yield from _by_ploidy(variants, calls, block.haploid)

    def listed(self, request: Request) -> Iterator[Unread]:
        males = self.male[request.samples] == 1
        for run, on_x in self._runs(request):
            haploid = males if on_x and males.any() else None
            as_lines = haploid is None and self._has_lines(request)
            size = request.lines_size if as_lines else request.size
            for low in range(0, len(run), size):
                yield Unread(run.iloc[low : low + size], as_lines, haploid)

    def variants(self, selection: Selection) -> Iterator[pd.DataFrame]:
        tables = variant_tables(self.files[1], self._may_be_multi_allelic) if self.count else ()
        for table in tables:
            if not selection.everything:
                keys = (table[name].tolist() for name in table.columns[:3])
                table = table[np.fromiter(map(self._keeps(selection), *keys), bool)]
            yield table

    def _runs(self, request: Request) -> Iterator[tuple[pd.DataFrame, bool]]:
        """The selected variants, split where chromosome X begins or ends."""
        for table in self.variants(request.selection):
            codes, names = pd.factorize(table["chromosome"])
            on_x = np.array([chromosome_code(name) == "X" for name in names], bool)[codes]
            for part in _stretches(on_x):
                yield table.iloc[part], bool(on_x[part.start])


def _stretches(flags: np.ndarray) -> Iterator[slice]:
    """Those over which the flags do not change."""
    edges = [0, *(np.flatnonzero(np.diff(flags)) + 1), len(flags)]
    return (slice(low, high) for low, high in pairwise(edges) if high > low)


def _by_ploidy(
    variants: pd.DataFrame, calls: np.ndarray, males: np.ndarray
) -> Iterator[GenotypeBlock]:
    """Variants of chromosome X, split where a pseudo-autosomal region begins or ends."""
    lines = zip(variants["base_pair_location"].tolist(), calls, strict=True)
    diploid = np.array([pseudo_autosomal(position, line, males) for position, line in lines])
    for part in _stretches(diploid):
        haploid = None if diploid[part.start] else males
        yield GenotypeBlock(variants.iloc[part], calls[part], haploid)
