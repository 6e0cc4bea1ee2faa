"""The bytes of a file that may be compressed. They are counted before they are held."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from jaxmsm._errors import InputError, listing
from jaxmsm.data.tables._grid import HEAD
from jaxmsm.data.tables._sizes import require_bytes, require_cells, require_rows

ZIP = b"PK\x03\x04"
_PIECE = 2**22
_HELD = 2**27  # bytes. A file that has more is read twice.
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, b"BZh[1-9]1AY&SY": bz2}
_WORKBOOK_PARTS = ("[Content_Types].xml", "content.xml", "xl/workbook.xml")


@contextmanager
def _decompressed(path: Path) -> Iterator[IO[bytes]]:
    """By its first bytes, whatever its name. A workbook stays zipped."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        start = file.peek(10)[:10]
        library = next((x for mark, x in _COMPRESSIONS.items() if re.match(mark, start)), None)
        if library is not None:
            yield stack.enter_context(library.open(file))
            return
        require_bytes(path.stat().st_size)
        if start.startswith(ZIP):
            if member := _only_member(stack.enter_context(zipfile.ZipFile(file))):
                yield stack.enter_context(member)
                return
            file.seek(0)
        yield file


def _only_member(archive: zipfile.ZipFile) -> IO[bytes] | None:
    require_bytes(sum(member.file_size for member in archive.infolist()))
    names = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX/" not in x]
    if set(names) & set(_WORKBOOK_PARTS):
        return None
    if len(names) != 1:
        raise InputError(f"It is an archive of {listing(names, 5)}. Unzip it, and name one file.")
    return archive.open(names[0])


class _LineCounts:
    """Of the lines of text, and of its fields by the separator that is commonest at its start."""

    def __init__(self) -> None:
        self.feeds = self.returns = self.fields = 0
        self.separator = b""

    def add(self, piece: bytes) -> None:
        self.separator = self.separator or max((b",", b"\t", b";", b"|"), key=piece.count)
        self.feeds += piece.count(b"\n")
        self.returns += piece.count(b"\r") if b"\r" in piece else 0
        self.fields += piece.count(self.separator)
        require_rows(max(self.feeds, self.returns) - HEAD, more_to_come=True)
        require_cells(self.fields, more_to_come=True)


@contextmanager
def within_limits(path: Path, text: bool) -> Iterator[IO[bytes]]:
    """The file's content, once its size, and for `text` its rows and cells, are known to fit."""
    held, size, counts = io.BytesIO(), 0, _LineCounts()
    with _decompressed(path) as source:
        while piece := source.read(_PIECE):
            require_bytes(size := size + len(piece))
            if text:
                counts.add(piece)
            if size <= _HELD or not path.is_file():  # a pipe cannot be read again
                held.write(piece)
    if held.tell() == size:
        held.seek(0)
        yield held
        return
    held.close()
    with _decompressed(path) as source:
        yield source
