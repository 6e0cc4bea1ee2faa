"""The dosages of the usual kind of BGEN variant, decoded so that other threads can run meanwhile.

That kind has layout 2, two alleles, two copies in every sample, and probabilities of 8 or 16 bits.
The bgen library reads every kind, but in one thread at a time.
"""

import struct
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from jaxtyping import Float, Int

_MISSING = 0x80  # in a sample's ploidy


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

    def __call__(
        self,
        content: Any,
        offset: int,
        wanted: Int[np.ndarray, " subject"],
        line: Float[np.ndarray, " subject"],
    ) -> bool:
        """Write the first allele's dosages in `line`, if the variant is sound and of that kind."""
        count = self.samples
        try:
            data = self._probabilities(content, offset) if self.usable else b""
        except MemoryError:
            raise
        except Exception:  # the library will say what is wrong with it
            return False
        if len(data) < 10 + count or struct.unpack_from("<IHBB", data) != (count, 2, 2, 2):
            return False
        phased, bits = data[8 + count], data[9 + count]
        if bits not in (8, 16) or len(data) != 10 + count + count * bits // 4:
            return False
        ploidy = np.frombuffer(data, np.uint8, count, 8)
        pairs = np.frombuffer(data, f"<u{bits // 4}", count, 10 + count)
        if len(wanted) < count:
            pairs = pairs.take(wanted)
        first = pairs & (most := 2**bits - 1)
        total = (first if phased else first + first) + (pairs >> bits)
        line[:] = total.view(f"<i{bits // 4}")
        line /= most
        if ploidy.max() >= _MISSING:
            line[ploidy[wanted] >= _MISSING] = np.nan
        return True
