"""Writing files so that none is ever half there."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxmsm._errors import InputError


def require_writable(path: Path, inputs: Iterable[Path | None]) -> None:
    """Checked before the work, so that none is lost."""
    if any(path.resolve() == source.expanduser().resolve() for source in inputs if source):
        raise InputError(f"{path} is one of the files to be read. Write to another.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}. Name a file in a folder that you can write to.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a device or a pipe. Name an ordinary file.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the name `path` once it is whole."""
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
