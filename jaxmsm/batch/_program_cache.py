"""Compiled programs on disk, for later processes. A failure here only costs a compilation."""

import hashlib
import os
import pickle
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxmsm._files import expanded

VARIABLE = "JAXMSM_CACHE"
MOST_BYTES = 2**28
_OFF = ("", "0", "off", "false", "no", "none")
_ON = ("1", "on", "true", "yes")
_SUFFIX = ".program"
_CHECKSUM = hashlib.sha256().digest_size


def folder() -> Path | None:
    """None if the cache is turned off, or the user has given JAX a cache of its own."""
    given, settings = os.environ.get(VARIABLE), jax.config.values
    if given is not None and given.strip().lower() not in _ON:
        return None if given.strip().lower() in _OFF else expanded(given)
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    home = expanded(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return home / "jaxmsm" if home.is_absolute() else None


@contextmanager
def without_cache() -> Iterator[None]:
    """In this process and in those that it starts, so that compilations can be timed."""
    before, os.environ[VARIABLE] = os.environ.get(VARIABLE), "off"
    try:
        yield
    finally:
        del os.environ[VARIABLE]
        os.environ.update({} if before is None else {VARIABLE: before})


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will be run, so nobody else may have been able to write it."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def load(place: Path, key: str, device: Any) -> Any:
    """None if there is no sound entry. `store` then writes over any other."""
    path = place / f"{key}{_SUFFIX}"
    with suppress(Exception), open(path, "rb") as file:
        content = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if content[:_CHECKSUM] != _checksum(key, content[_CHECKSUM:]):
            return None
        with suppress(OSError):
            os.utime(path)
        executable, inputs, outputs = pickle.loads(zlib.decompress(content[_CHECKSUM:]))
        if b"lapack_" in executable:
            _prepare_lapack()
        return deserialize_and_load(executable, inputs, outputs, device.client, [device])
    return None


@cache
def _prepare_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one, which loading never does.

    Until then, a program that calls one crashes the process.
    """
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def store(place: Path, key: str, program: Any) -> None:
    """An entry takes its name only when whole, so processes need no lock."""
    with suppress(Exception):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        content = zlib.compress(pickle.dumps(serialize(program)), 1)
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, place / f"{key}{_SUFFIX}")
        finally:
            Path(partial).unlink(missing_ok=True)
        _evict(place)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _evict(place: Path) -> None:
    """The entries that were least recently used, until the rest are within the limit."""
    entries = []
    for path in place.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
