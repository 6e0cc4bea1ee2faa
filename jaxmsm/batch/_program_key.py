"""A name for a compiled program that is the same in every process, and needs no tracing.

It covers all that the program depends on: the package's source, the versions of the libraries, the
hardware, JAX's settings, and the static values and shapes of the arguments.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, str, bytes, np.generic)
_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")


def _source_digest() -> str | None:
    """Taken on import, since the files may be replaced while a notebook runs."""
    with suppress(OSError):
        if files := sorted(Path(__file__).parents[1].rglob("*.py")):
            return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    return None


_SOURCE = _source_digest()


class _UnknownError(Exception):
    """A value whose effect on a program cannot be told from the package's source."""


def program_key(device: Any, *parts: Any) -> str | None:
    """None if one of the `parts` holds code from outside the package, and has no `digest` of it."""
    try:
        described = _described(parts)
    except _UnknownError:
        return None
    software = [_SOURCE, sys.version, *(module.__version__ for module in (eqx, jax, jaxlib, np))]
    hardware = [_processor(), device.client.platform_version, device.device_kind, device.id]
    settings = [os.environ.get("XLA_FLAGS"), sorted(map(repr, jax.config.values.items()))]
    text = repr([described, software, hardware, settings])
    return _SOURCE and hashlib.sha256(text.encode()).hexdigest()


def _described(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.dtype) or kind.__name__ == "KeyTy":
        return str(value)
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, tuple | list):
        return _name(kind), [*map(_described, value)]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if kind.__module__.startswith("equinox.") and "Missing" in kind.__name__:  # in every module
        return None
    if kind.__module__.startswith("jax.") and hasattr(value, "fun"):  # in a `Partial`
        return _described(value.fun)
    if hasattr(value, "digest"):
        if not value.digest:
            raise _UnknownError
        return _name(kind), value.digest
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _name(kind), [*map(_described, fields)]
    raise _UnknownError


def _name(code: Any) -> tuple[str, str, int]:
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "")
    if module.partition(".")[0] not in (_PACKAGE, "builtins") or "<locals>" in name:
        raise _UnknownError
    return module, name, code.__code__.co_firstlineno if isinstance(code, FunctionType) else 0


@cache
def _processor() -> list[str]:
    """The machines of a cluster may share a folder, and differ in their instructions."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).partition("\n\n")[0].splitlines()
        if found := [line for line in lines if line.startswith(_CPU_FIELDS)]:
            return found
    return [platform.machine(), platform.node()]
