"""R's serialised objects, parsed as a stream so that no vector over the limit is ever held."""

import re
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np

from jaxmsm._errors import InputError, extra
from jaxmsm.data import _limits
from jaxmsm.data.tables._sizes import require_cells, require_rows

_START = re.compile(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n")
_SEQUENCES = (b"compact_intseq", b"compact_realseq")
_RAW = 24  # the type of a vector of bytes
_MARKERS = (250, 252)  # the types of base R's namespace and of an unbound value
_INTEGER, _EMPTY_ENVIRONMENT = 13, 242


class _Whole:
    """A stream that gives all the bytes asked of it, or fails."""

    def __init__(self, file: IO[bytes]) -> None:
        self._read = file.read

    def read(self, size: int) -> bytes:
        if size < 0 or len(found := self._read(size)) < size:
            raise EOFError("it ends in the middle of an object")
        return found


class _Bounded:
    """What is added to the library's parser of R's usual format.

    A vector of numbers that is too long to be a column is passed over and comes out empty, since a
    workspace may hold one beside its data frames. The library knows neither vectors of bytes nor
    two markers, so it is told that they are integers and the empty environment.
    """

    file: _Whole
    longest = cells = 0
    _opening = _raw = False

    def fits(self, length: int) -> bool:
        self.longest = max(self.longest, length)
        if length <= _limits.MOST_ROWS:
            self.cells += length
            require_cells(self.cells, more_to_come=True)
        return length <= _limits.MOST_ROWS

    def parse_int(self) -> int:
        number = int.from_bytes(self.file.read(4), "big", signed=True)
        if self._opening:
            self._opening, kind = False, number & 255
            if kind == _RAW:
                self._raw, number = True, number - _RAW + _INTEGER
            elif kind in _MARKERS:
                number = _EMPTY_ENVIRONMENT
        return number

    def parse_R_object(self, references: Any = None, code: Any = None, info_int: Any = None) -> Any:
        self._opening = info_int is None
        return super().parse_R_object(references, code, info_int)  # type: ignore[misc]

    def _length(self) -> int:
        length = self.parse_int()
        return length if length != -1 else int.from_bytes(self.file.read(8), "big")

    def _parse_array(self, dtype: Any) -> np.ndarray:
        stored, length = np.dtype(np.uint8 if self._raw else dtype), self._length()
        size, self._raw = length * stored.itemsize, False
        if self.fits(length):
            return np.frombuffer(self.file.read(size), stored.newbyteorder(">")).astype(dtype)
        for done in range(0, size, 2**22):
            self.file.read(min(2**22, size - done))
        return np.empty(0, dtype)

    def _parse_vector_value(self, references: Any, code: Any = None) -> list[Any]:
        require_rows(length := self._length())
        self.fits(length)
        return [self.parse_R_object(references, code) for _ in range(length)]


def parsed(file: IO[bytes]) -> tuple[Any, int]:
    """The file's object, and the length of its longest vector."""
    library = extra("rdata.parser", "files", "An R data file")
    lines = file.readline(8)
    lines += file.readline(8) if lines.startswith(b"RD") else b""
    if (start := _START.fullmatch(lines)) is None:
        raise InputError(
            "It is not in a format of R's saveRDS or save. Check its ending, and compress it with "
            "gzip, bzip2 or xz, if at all."
        )
    base = extra("rdata.parser._xdr", "files", "An R data file").ParserXDR
    expansions = dict(library.DEFAULT_ALTREP_MAP)
    expansions[b"wrap_list"] = expansions[b"wrap_real"]
    parser = type("Parser", (_Bounded, base), {})(
        b"", expand_altrep=True, altrep_constructor_dict=expansions
    )
    expansions |= {name: partial(_sequence, parser, expansions[name]) for name in _SEQUENCES}
    if start[1] == b"X":
        parser.file = _Whole(file)
        found = parser.parse_all()
    else:
        found = library.parse_data(lines + file.read(), altrep_constructor_dict=expansions)
    return found.object, parser.longest


def _sequence(parser: _Bounded, expand: Callable[[Any], Any], state: Any) -> Any:
    """R stores 1:n as its length, start and step."""
    if not parser.fits(int(state.value[0])):
        state.value[0] = 0
    return expand(state)
