"""Paths, errors that say why a file cannot be read, and writing so that none is half there."""

import gzip
import lzma
import os
import re
import threading
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeGuard

from jaxmsm._errors import InputError

_BROKEN = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
# What the libraries in C, C++ and Rust say when the bytes themselves are wrong.
_SAYS_BROKEN = re.compile(
    r"truncated|corrupt|checksum|\bcrc|unexpected (end|eof)|end of (file|stream)|magic bytes"
    r"|invalid zip|invalid data stream|(zlib|zstd|decompress\w*) .*(fail|error|wrong)"
    r"|failed to decompress",
    re.IGNORECASE,
)


class DamageError(Exception):
    """A reader has found that a file breaks the rules of its format. The message says how."""


def is_path(given: Any) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(given, str | os.PathLike)


def expanded(path: str | os.PathLike[str]) -> Path:
    """With the home folder for a leading ~. A name such as ~$visits.xlsx stays as it is."""
    return Path(os.path.expanduser(path))


def unreadable(path: str | os.PathLike[str], error: BaseException) -> InputError:
    """The error to raise for one that a reader raised. It claims damage only on evidence."""
    if isinstance(error, OSError) and error.strerror:
        return InputError(f"Cannot read {path}: {error.strerror}. Check the path.")
    told = error.args[0] if error.args else ""
    reason = told.decode(errors="replace") if isinstance(told, bytes) else str(error)
    reason = reason.strip().rstrip(".")[:300]
    if isinstance(error, (DamageError, *_BROKEN)) or _SAYS_BROKEN.search(
        reason.replace(str(path), "")
    ):
        return InputError(
            f"Cannot read {path}: {reason}. It is truncated or damaged. Copy or export it again."
        )
    return InputError(
        f"Cannot read {path}: the reader stopped with {type(error).__name__}: {reason}. The cause "
        "may lie in jaxmsm or its library and not in the file. If the program that wrote the file "
        "opens it, export it in another format, and report this message."
    )


def require_writable(path: Path, inputs: Iterable[Path | None]) -> None:
    """Checked before the work, so that none is lost."""
    path = expanded(path)
    if any(path.resolve() == expanded(source).resolve() for source in inputs if source):
        raise InputError(f"{path} is one of the files to be read. Write to another.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}. Name a file in a folder that you can write to.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a device or a pipe. Name an ordinary file.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the name `path` once it is whole."""
    path = expanded(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}.part")
    try:
        yield partial
        with open(partial, "rb+") as file:  # or a crash could keep the name and lose the content
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        partial.unlink(missing_ok=True)


def inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a cell of text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and len(cell) > 1 and cell[0] in "=+-@\t\r" else cell


def saved_path(given: Any) -> Path:
    if not is_path(given):
        raise InputError(f'Give a path such as "fit.json", not {type(given).__name__}.')
    return expanded(given)
