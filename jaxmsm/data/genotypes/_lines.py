"""Genotypes in the forms that are quickest to read: lines in the order of the file's samples."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from jaxmsm.kernels import WORD

_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
BED_DOSAGES = np.array([2, np.nan, 1, 0], np.float32)[_CODES]
_ALIGNMENT = 64  # bytes, at which JAX on a CPU uses an array without copying it
_PROBED = 512  # bytes of a line that show whether it is worth searching for its carriers


class Layout(NamedTuple):
    """The place of each requested sample in a line, and the number of samples in it."""

    positions: Int[np.ndarray, " subject"]
    width: int

    @classmethod
    def of_requested(cls, samples: Int[np.ndarray, " subject"]) -> "Layout":
        """For lines that leave out the other samples."""
        return cls(np.cumsum(np.bincount(samples))[samples] - 1, len(samples))


class Lines(NamedTuple):
    """The variants at some `places` of a block, in the first rows of `calls`.

    The reader writes over that array once it is asked for the next.

    Attributes:
        calls: Calls packed as in a .bed file, or dosages with NaN where missing.
        notes: By place, why a variant is not to be tested.
    """

    places: Int[np.ndarray, " variant"]
    calls: np.ndarray
    notes: Mapping[int, str] = {}


class SparseLines(NamedTuple):
    """Variants at which most samples have the `common` dosage, with an entry for each other one.

    The entries are in the order of their `lines`, which count these variants from 0.
    """

    places: Int[np.ndarray, " variant"]
    common: Float[np.ndarray, " variant"]
    lines: Int[np.ndarray, " entry"]
    positions: Int[np.ndarray, " entry"]
    dosages: Float[np.ndarray, " entry"]


def line_buffer(count: int, width: int, packed: bool) -> np.ndarray:
    """Zeros for so many lines of `width` samples."""
    size = WORD * -(-width // (4 * WORD)) if packed else 4 * width
    spare = np.zeros(count * size + _ALIGNMENT, np.uint8)
    start = -spare.ctypes.data % _ALIGNMENT
    lines = spare[start : start + count * size].reshape(count, size)
    return lines if packed else lines.view(np.float32)


def runs_of(places: Int[np.ndarray, " variant"], size: int) -> Iterator[np.ndarray]:
    return (places[low : low + size] for low in range(0, len(places), size))


def pack(copies: Int[np.ndarray, "variant sample"]) -> UInt8[np.ndarray, "variant byte"]:
    """From bytes of 0, 1 or 2 copies, or -9 where missing, for a multiple of four samples."""
    words = copies.view("<u4") & np.uint32(0x03030303)
    words *= np.uint32(1 << 24 | 1 << 18 | 1 << 12 | 1 << 6)  # gathers them in the highest byte
    codes = (words >> 24).astype(np.uint8)
    return codes ^ 0xAA ^ (~codes >> 1 & 0x55)


def mostly_alike(
    calls: UInt8[np.ndarray, "line byte"], chosen: Int[np.ndarray, " variant"], share: float
) -> tuple[Bool[np.ndarray, " variant"], UInt8[np.ndarray, " variant"]]:
    """In which of the chosen lines under about that share of calls differ from one homozygote.

    With them comes the byte that four such homozygotes make.
    """
    probed = calls[chosen, :_PROBED]
    none, two = ((probed == byte).mean(axis=1) for byte in (0xFF, 0))
    return np.maximum(none, two) > 1 - 4 * share, np.uint8(0xFF) * (none >= two)


def sparse_of_packed(
    places: np.ndarray, calls: UInt8[np.ndarray, "variant byte"], usual: np.ndarray, width: int
) -> SparseLines:
    found = np.flatnonzero(calls != usual[:, None])
    lines, bytes_ = np.divmod(found, calls.shape[1])
    common, dosages = BED_DOSAGES[usual, 0], BED_DOSAGES.take(calls.ravel()[found], axis=0)
    entries = np.flatnonzero(dosages != common[lines, None])
    positions = 4 * bytes_[entries >> 2] + (entries & 3)
    entries, positions = entries[positions < width], positions[positions < width]
    return SparseLines(places, common, lines[entries >> 2], positions, dosages.ravel()[entries])
