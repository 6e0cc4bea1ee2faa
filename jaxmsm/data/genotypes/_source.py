"""What every source of genotypes provides."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm._errors import InputError
from jaxmsm.data.genotypes._selection import Selection

MULTI_ALLELIC = "multi-allelic: split it, as with bcftools norm -m-, to test each allele"
_PIECE, _PIECES = 2**20, 256
_COLUMNS = ("marker", "chromosome", "base_pair_location", "effect_allele", "other_allele", "note")


class Block(NamedTuple):
    """Consecutive variants. One with a note is not to be tested.

    Attributes:
        calls: Dosages of the effect allele by variant and requested sample, NaN where missing. Or,
            as bytes, the lines of a .bed file, which hold every sample.
        haploid: On chromosome X, the requested samples who have one copy, and so 0 or 2.
    """

    variants: pd.DataFrame
    calls: np.ndarray
    haploid: Bool[np.ndarray, " subject"] | None = None

    @property
    def packed(self) -> bool:
        return self.calls.dtype == np.uint8

    def pieces(self, size: int) -> Iterator["Block"]:
        for low in range(0, len(self.calls), size):
            part = slice(low, low + size)
            yield Block(self.variants.iloc[part], self.calls[part], self.haploid)

    def only(self, place: int) -> "Block":
        return Block(self.variants.iloc[[place]], self.calls[[place]], self.haploid)


class Unread(NamedTuple):
    """Variants without their calls, indexed by their place in the file."""

    variants: pd.DataFrame
    packed: bool
    haploid: Bool[np.ndarray, " subject"] | None


class Request(NamedTuple):
    """The most variants in a block: `size` as dosages, `packed_size` as bytes (0 for never)."""

    samples: Int[np.ndarray, " subject"]
    selection: Selection
    size: int
    packed_size: int = 0


class Source(ABC):
    """Genotypes that have passed every check which needs no reading of them all.

    Attributes:
        spellings: The samples' IDs, then other ways to write them, to try if none matches.
        count: The number of variants, where it is known beforehand.
        seekable: Whether it lists `Unread` blocks, and can be pickled for workers to read them.
    """

    name: str
    files: tuple[Path, ...] = ()
    spellings: list[list[str]]
    count: int | None = None
    has_positions: bool = True
    seekable: bool = False

    @abstractmethod
    def blocks(self, request: Request) -> Iterator[Block]: ...

    def listed(self, request: Request) -> Iterator[Block | Unread]:
        """A format whose variants can be read in any order leaves that to `read`."""
        return self.blocks(request)

    def read(
        self, block: Unread, samples: Int[np.ndarray, " subject"], size: int
    ) -> Iterator[Block]:
        """In blocks of at most `size`. Any thread may call it."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.files[0].absolute(),)

    def digest(self) -> str:
        """Of its files: whole, or for a large one its size and evenly spaced pieces."""
        found = hashlib.sha256()
        for path in filter(Path.exists, self.files):
            size = path.stat().st_size
            found.update(str(size).encode())
            with open(path, "rb") as file:
                for offset in range(0, size, max(_PIECE, size // _PIECES)):
                    file.seek(offset)
                    found.update(file.read(_PIECE))
        return found.hexdigest()


def variant_table(rows: Any) -> pd.DataFrame:
    """From rows, or a dict of columns, in the order of `_COLUMNS`."""
    table = pd.DataFrame(rows, columns=list(_COLUMNS))
    return table.astype(dict.fromkeys(_COLUMNS, object) | {"base_pair_location": "Int64"})


def variant_name(name: str | None, chromosome: str, position: int, effect: str, other: str) -> str:
    return name if name and name != "." else f"{chromosome}:{position}:{other}:{effect}"


def joined_spellings(names: list[str]) -> list[list[str]]:
    """For formats with one ID, in which PLINK joins the family's and the individual's with _."""

    def individual(name: str) -> str:
        half = name[: len(name) // 2]
        return half if name == f"{half}_{half}" else name.partition("_")[2] or name

    return [names, [individual(name) for name in names]]


def require_file(path: Path, role: str = "Check the path.") -> Path:
    try:
        with open(path, "rb"):
            return path
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {role}") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """The readers raise whatever their C libraries suggest, down to a bare Exception."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        told = error.args[0] if error.args else ""
        reason = told.decode(errors="replace") if isinstance(told, bytes) else str(error)
        raise InputError(
            f"Cannot read {path}: {reason.strip().rstrip('.')}. It is truncated, damaged or "
            "does not match the files beside it. Copy or export it again."
        ) from error
