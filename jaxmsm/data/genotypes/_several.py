"""Several genotype files of the same samples, as one source."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm._errors import InputError, counted, listing
from jaxmsm._files import expanded, is_path
from jaxmsm._serialisation import digest
from jaxmsm.data._values import label_text
from jaxmsm.data.genotypes._lines import Layout, Lines, SparseLines
from jaxmsm.data.genotypes._selection import Selection
from jaxmsm.data.genotypes._source import (
    GenotypeBlock,
    LineSizes,
    Request,
    Source,
    Unread,
    require_file,
)

_MOST_FILES = 10_000
_BRACES = re.compile(r"\{([^{}]*(?:,|\d\.\.\d)[^{}]*)\}")
_INNER_RANGE = re.compile(r"(?<=[{,])\{(\d+\.\.\d+)\}(?=[,}])")  # as in a shell's {{1..22},X}
_RANGE = re.compile(r"(\d+)\.\.(\d+)")


def genotype_paths(given: Any) -> list[Path] | None:
    """The files that a path, a pattern or a list of those names. None for anything else."""
    items = given if isinstance(given, list | tuple) else [given]
    if not all(is_path(item) for item in items):
        return None
    every = (path for item in items for path in _matching(expanded(item)))
    paths = list(islice(every, _MOST_FILES + 1))
    if not 0 < len(paths) <= _MOST_FILES:
        raise InputError(f"Name from 1 to {_MOST_FILES:,} files of genotypes.")
    for path, count in Counter(require_file(path).resolve() for path in paths).items():
        if count > 1:
            raise InputError(f"{path} is among the genotypes more than once. Name each file once.")
    return paths


def _matching(path: Path) -> Iterator[Path]:
    """Braces are expanded as by a shell. What * and ? match is in the order of its numbers."""
    if os.path.exists(path):
        yield path
    elif braces := _BRACES.search(text := _INNER_RANGE.sub(r"\1", str(path))):
        for word in _words(braces[1]):
            yield from _matching(Path(text[: braces.start()] + word + text[braces.end() :]))
    elif found := glob.glob(text):
        yield from map(
            Path, sorted(found, key=lambda x: re.sub(r"\d+", lambda m: m[0].zfill(20), x))
        )
    else:
        yield path


def _words(listed: str) -> Iterator[str]:
    for word in listed.split(","):
        if ends := _RANGE.fullmatch(word):
            digits = len(ends[1]) * (len(ends[1]) > 1 and ends[1].startswith("0"))
            yield from (str(x).zfill(digits) for x in range(int(ends[1]), int(ends[2]) + 1))
        else:
            yield word


def _order(first: Source, other: Source) -> tuple[Int[np.ndarray, " sample"] | None, set[int]]:
    """Where the other has each of the first's samples, or None if that is the same place.

    With it come the numbers of those of the first's spellings that the other has too.
    """
    if other.has_positions != first.has_positions:
        raise InputError(
            f"Of {first.name} and {other.name}, one is a table of markers. Screen them apart."
        )
    if first.spellings == other.spellings:
        other.spellings = first.spellings  # a biobank's IDs are too many to hold for each file
        return None, set(range(len(first.spellings)))
    own, theirs = (
        [pd.Index(list(map(label_text, names)), dtype=object) for names in source.spellings]
        for source in (first, other)
    )
    for a, b in product(own, theirs):
        if len(a) == len(b) and a.is_unique and b.is_unique and a.isin(b).all():
            order = b.get_indexer(a)
            shared = {k for k, x in enumerate(own) if any(x.equals(y[order]) for y in theirs)}
            return None if a.equals(b) else order, shared
    odd = own[0].symmetric_difference(theirs[0], sort=False)
    raise InputError(
        f"{first.name} has {counted(len(own[0]), 'sample')} and {other.name} has "
        f"{len(theirs[0]):,}, and they are different samples"
        + (f": only one has {listing(odd, 5)}" if len(odd) else "")
        + ". Export them with the same samples, or screen them apart."
    )


class Several(Source):
    """Its samples are those of the first part. A sex that one part states serves the others."""

    def __init__(self, parts: Iterable[Source]) -> None:
        self.parts, self.orders = list[Source](), list[np.ndarray | None]()
        spelt = []
        for part in parts:
            self.parts.append(part)
            order, shared = _order(self.parts[0], part)
            self.orders.append(order)
            spelt.append(shared)
        first, counts = self.parts[0], [part.count for part in self.parts]
        self.name = f"{first.name} and {counted(len(self.parts) - 1, 'other file')}"
        self.files = tuple(path for part in self.parts for path in part.files)
        self.spellings = [first.spellings[k] for k in sorted(set.intersection(*spelt))]
        if not self.spellings:
            raise InputError(f"{self.name} write their samples' IDs in different ways. Use one.")
        self.has_positions = first.has_positions
        self.count = None if None in counts else sum(filter(None, counts))
        self.seekable = any(part.seekable for part in self.parts)
        self._share_sex()

    def _share_sex(self) -> None:
        everyone = np.arange(len(self.parts[0].male))
        places = [self._own(number, everyone) for number in range(len(self.parts))]
        self.male = np.full(len(everyone), np.nan)
        for part, own in zip(self.parts, places, strict=True):
            self.male = np.where(np.isnan(self.male), part.male[own], self.male)
        for part, own in zip(self.parts, places, strict=True):
            if (new := np.isnan(part.male[own]) & ~np.isnan(self.male)).any():
                part.state_sex(own[new], self.male[new])

    def _own(self, part: int, samples: np.ndarray) -> np.ndarray:
        order = self.orders[part]
        return samples if order is None else order[samples]

    def state_sex(self, samples: np.ndarray, male: np.ndarray) -> None:
        super().state_sex(samples, male)
        for number, part in enumerate(self.parts):
            part.state_sex(self._own(number, samples), male)

    def blocks(self, request: Request) -> Iterator[GenotypeBlock]:
        for number, part in enumerate(self.parts):
            yield from part.blocks(request._replace(samples=self._own(number, request.samples)))

    def listed(self, request: Request) -> Iterator[GenotypeBlock | Unread]:
        for number, part in enumerate(self.parts):
            for block in part.listed(request._replace(samples=self._own(number, request.samples))):
                yield block._replace(part=number) if isinstance(block, Unread) else block

    def variants(self, selection: Selection) -> Iterator[pd.DataFrame]:
        for part in self.parts:
            yield from part.variants(selection)

    def read(self, block: Unread, samples: np.ndarray, size: int) -> Iterator[GenotypeBlock]:
        return self.parts[block.part].read(block, self._own(block.part, samples), size)

    def lines(
        self, block: Unread, samples: np.ndarray, sizes: LineSizes
    ) -> Iterator[Lines | SparseLines]:
        return self.parts[block.part].lines(block, self._own(block.part, samples), sizes)

    def layout(self, block: Unread, samples: np.ndarray) -> Layout:
        return self.parts[block.part].layout(block, self._own(block.part, samples))

    def digest(self) -> str:
        return digest(*(part.digest().encode() for part in self.parts))

    def __reduce__(self) -> Any:
        return type(self), (self.parts,)
