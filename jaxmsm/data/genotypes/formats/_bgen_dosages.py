"""The dosages of the usual kind of BGEN variant, decoded so that other threads can run meanwhile.

That kind has layout 2, two alleles, two copies in every sample, and probabilities of 8 or 16 bits.
The bgen library reads every kind, but in one thread at a time.
"""

import struct
from importlib import import_module
from importlib.util import find_spec
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import Float, Int

_MISSING = 0x80  # in a sample's ploidy
_TOGETHER = 2**17  # dosages in each call of NumPy, since threads may queue for the GIL after it


class DosageDecoder:
    """`compression` is None, "zlib" or "zstd". Without a library for it, this decodes nothing."""

    def __init__(self, layout: int, compression: str | None, samples: int) -> None:
        name = {"zlib": "deflate", "zstd": "zstandard"}.get(compression or "")
        self.usable = layout == 2 and (name is None or find_spec(name) is not None)
        self.library: Any = import_module(name) if name and self.usable else None
        self.compression, self.samples = compression, samples

    def _probabilities(self, content: Any, offset: int) -> bytes:
        """Past the variant's IDs, chromosome, position and alleles. Empty unless it has two."""
        for _ in range(3):
            offset += 2 + struct.unpack_from("<H", content, offset)[0]
        if struct.unpack_from("<H", content, offset + 4)[0] != 2:
            return b""
        offset += 6
        for _ in range(2):
            offset += 4 + struct.unpack_from("<I", content, offset)[0]
        stored, size = struct.unpack_from("<II", content, offset)
        if (size if self.library else stored) > 10 + 5 * self.samples:
            return b""
        data = content[offset + (8 if self.library else 4) : offset + 4 + stored]
        if self.compression == "zlib":
            return self.library.zlib_decompress(data, size)
        if self.compression == "zstd":
            return self.library.ZstdDecompressor().stream_reader(data).read(size + 1)
        return data

    def _usual(self, content: Any, offset: int) -> tuple[bytes, bytes]:
        """Two bytes for its phasing and its bits, and its data. Both are empty for another kind."""
        count = self.samples
        try:
            data = self._probabilities(content, offset) if self.usable else b""
        except MemoryError:
            raise
        except Exception:  # the library will say what is wrong with it
            data = b""
        if len(data) >= 10 + count and struct.unpack_from("<IHBB", data) == (count, 2, 2, 2):
            bits = data[9 + count]
            if bits in (8, 16) and len(data) == 10 + count + count * bits // 4:
                return data[8 + count : 10 + count], data
        return b"", b""

    def __call__(
        self,
        content: Any,
        offsets: list[int],
        wanted: Int[np.ndarray, " subject"],
        lines: Float[np.ndarray, "variant subject"],
    ) -> list[int]:
        """Write the first allele's dosages in `lines`. It returns the rows that it cannot fill."""
        size, left, done = max(_TOGETHER // self.samples, 1), list[int](), 0
        for low in range(0, len(offsets), size):
            found = [self._usual(content, offset) for offset in offsets[low : low + size]]
            for kind, same in groupby(found, key=lambda item: item[0]):
                blocks = [data for _, data in same]
                if kind:
                    self._decode(blocks, kind, wanted, lines[done : done + len(blocks)])
                else:
                    left += range(done, done + len(blocks))
                done += len(blocks)
        return left

    def _decode(
        self, blocks: list[bytes], kind: bytes, wanted: np.ndarray, lines: np.ndarray
    ) -> None:
        count, (phased, bits) = self.samples, kind
        data = np.frombuffer(b"".join(blocks), np.uint8).reshape(len(blocks), -1)
        ploidy, pairs = data[:, 8 : 8 + count], data[:, 10 + count :].view(f"<u{bits // 4}")
        if len(wanted) < count:
            pairs = pairs.take(wanted, axis=1)
        total = pairs & (most := 2**bits - 1)
        if not phased:
            total += total
        total += pairs >> bits
        np.divide(total.view(f"<i{bits // 4}"), most, out=lines, dtype=lines.dtype)
        if ploidy.max() >= _MISSING:
            lines[ploidy.take(wanted, axis=1) >= _MISSING] = np.nan
