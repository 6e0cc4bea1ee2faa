"""What every source of genotypes provides."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm._files import unreadable
from jaxmsm.data.genotypes._lines import Layout, Lines, SparseLines
from jaxmsm.data.genotypes._selection import Selection, chromosome_code
from jaxmsm.data.genotypes._sex import perhaps_pseudo_autosomal

MULTI_ALLELIC = "multi-allelic: split it, as with bcftools norm -m-, to test each allele"
_COPYING = 2  # seconds by which a copied index may precede its file
_PIECE, _PIECES = 2**20, 256
_COLUMNS = ("marker", "chromosome", "base_pair_location", "effect_allele", "other_allele", "note")


class GenotypeBlock(NamedTuple):
    """Consecutive variants. One with a note is not to be tested, and one with a `caution` is.

    Attributes:
        calls: Dosages of the effect allele by variant and requested sample, NaN where missing.
        haploid: On chromosome X, the requested samples who have one copy, and so 0 or 2.
    """

    variants: pd.DataFrame
    calls: np.ndarray
    haploid: Bool[np.ndarray, " subject"] | None = None

    def pieces(self, size: int) -> Iterator["GenotypeBlock"]:
        return (self.take(slice(low, low + size)) for low in range(0, len(self.calls), size))

    def take(self, places: Any) -> "GenotypeBlock":
        return GenotypeBlock(self.variants.iloc[places], self.calls[places], self.haploid)


class Unread(NamedTuple):
    """Variants without their calls, indexed by their place in the file.

    Attributes:
        as_lines: Whether `Source.lines` can read it.
        haploid: On chromosome X, the requested samples who are male. The blocks that are read
            from it leave that out where the variants are pseudo-autosomal.
        part: The number of its file, among several.
    """

    variants: pd.DataFrame
    as_lines: bool
    haploid: Bool[np.ndarray, " subject"] | None
    part: int = 0

    def take(self, places: Any) -> "Unread":
        return self._replace(variants=self.variants.iloc[places])


class Request(NamedTuple):
    """The most variants in a block: `size` as dosages, `lines_size` as lines (0 for never)."""

    samples: Int[np.ndarray, " subject"]
    selection: Selection
    size: int
    lines_size: int = 0


class LineSizes(NamedTuple):
    """The lines in an array of `dosages`, and of `packed` calls.

    A variant may come as sparse lines if under the share `sparse` of its samples would be listed.
    """

    dosages: int
    packed: int
    sparse: float


class Source(ABC):
    """Genotypes that have passed every check which needs no reading of them all.

    Attributes:
        spellings: The samples' IDs, then other ways to write them, to try if none matches.
        count: The number of variants, where it is known beforehand.
        seekable: Whether it lists `Unread` blocks, and can be pickled for workers to read them.
        male: By sample, 1 if male, 0 if female, and NaN if neither the files nor `set_sex` say.
        legacy: Set it to resume a checkpoint that was begun without the rules for males coded as
            diploid, HDS, GP and a variant's several IDs. The blocks are then cut and read as that
            checkpoint's were.
    """

    name: str
    files: tuple[Path, ...] = ()
    spellings: list[list[str]]
    count: int | None = None
    has_positions: bool = True
    seekable: bool = False
    male: Float[np.ndarray, " sample"]
    legacy: bool = False
    _sex_given: bool = False

    @abstractmethod
    def blocks(self, request: Request) -> Iterator[GenotypeBlock]: ...

    @abstractmethod
    def variants(self, selection: Selection) -> Iterator[pd.DataFrame]:
        """The rows of the blocks that `listed` would give, a part at a time, without any calls."""

    def listed(self, request: Request) -> Iterator[GenotypeBlock | Unread]:
        """A format whose variants can be read in any order leaves that to `read`."""
        return self.blocks(request)

    def read(
        self, block: Unread, samples: Int[np.ndarray, " subject"], size: int
    ) -> Iterator[GenotypeBlock]:
        """In blocks of at most `size`. Any thread may call it."""
        raise NotImplementedError

    def lines(
        self, block: Unread, samples: Int[np.ndarray, " subject"], sizes: LineSizes
    ) -> Iterator[Lines | SparseLines]:
        """Every variant of the block that has no note, in any order. Any thread may call it."""
        raise NotImplementedError

    def layout(self, block: Unread, samples: Int[np.ndarray, " subject"]) -> Layout:
        """That of the block's `lines`."""
        return Layout.of_requested(samples)

    def set_sex(
        self, samples: Int[np.ndarray, " subject"], male: Float[np.ndarray, " subject"]
    ) -> None:
        """State who is male, before any block is listed. Pickled copies and `digest` include it.

        Args:
            samples: Positions in the source, such as `Match.samples`.
            male: For each, 1 or True if male, 0 or False if female, and NaN to keep what the files
                say. It overrides the files, with a warning where the two differ.
        """
        given, own = np.asarray(male, float), self.male[samples]
        if len(differ := samples[given == 1 - own]):
            names = listing((self.spellings[0][sample] for sample in differ), 5)
            warn(
                f"The sex given for {counted(len(differ), 'subject')} is not that in the files of "
                f"{self.name}: {names}. The given sex is used.",
                DataWarning,
            )
        self.state_sex(samples, np.where(np.isnan(given), own, given))

    def state_sex(self, samples: np.ndarray, male: np.ndarray) -> None:
        self.male[samples], self._sex_given = male, True

    def lacking_sex(
        self, block: GenotypeBlock | Unread, samples: Int[np.ndarray, " subject"]
    ) -> Bool[np.ndarray, " subject"]:
        """Who was taken as female in this block for want of a stated sex or of haploid calls.

        Nobody, unless it has a variant to test on X, outside the pseudo-autosomal regions.
        """
        male, variants = self.male[samples], block.variants
        shown = block.haploid is not None and (block.haploid & (male != 1)).any()
        if not self.has_positions or shown or not np.isnan(male).any():
            return np.zeros(len(samples), bool)
        tested = (variants["note"] == "").to_numpy()
        on_x = variants["chromosome"].map(chromosome_code).to_numpy() == "X"
        places = np.flatnonzero(tested & on_x)
        if isinstance(block, GenotypeBlock):
            places = places[~np.isnan(block.calls[places]).all(axis=1)]
        positions = variants["base_pair_location"].iloc[places]
        return np.isnan(male) & (not all(map(perhaps_pseudo_autosomal, positions)))

    def _stated(self, samples: Int[np.ndarray, " subject"]) -> Float[np.ndarray, " subject"]:
        return np.full(len(samples), np.nan) if self.legacy else self.male[samples]

    def _keeps(self, selection: Selection) -> Callable[..., bool]:
        return partial(selection.keeps, by_any_id=not self.legacy)

    def _arguments(self) -> tuple[Path, ...]:
        """Those that open it again, from any folder."""
        return (self.files[0].absolute(),)

    def __reduce__(self) -> tuple[type, tuple[Path, ...], dict[str, Any]]:
        given = {"male": self.male, "_sex_given": True} if self._sex_given else {}
        return type(self), self._arguments(), {"legacy": self.legacy} | given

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
        if self._sex_given:
            found.update(np.nan_to_num(self.male, nan=2).astype(np.uint8).tobytes())
        return found.hexdigest()


def variant_table(rows: Any) -> pd.DataFrame:
    """From rows, or a dict of columns, in the order of `_COLUMNS`."""
    table = pd.DataFrame(rows, columns=list(_COLUMNS))
    return table.astype(dict.fromkeys(_COLUMNS, object) | {"base_pair_location": "Int64"})


def with_caution(note: Any, caution: Any) -> np.ndarray:
    """Each note, followed by any caution."""
    note, caution = (np.asarray(texts, object) for texts in (note, caution))
    return np.where((note == "") | (caution == ""), note + caution, note + "; " + caution)


def variant_name(name: str | None, chromosome: str, position: int, effect: str, other: str) -> str:
    return name if name and name != "." else f"{chromosome}:{position}:{other}:{effect}"


def is_newer(index: Path, path: Path) -> bool:
    """Whether an index was written after its file, as far as their dates show."""
    return index.stat().st_mtime > path.stat().st_mtime - _COPYING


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
        raise unreadable(path, error) from error
