"""Nested values as JSON, and files of it that state their version and detect damage.

Reading builds only numbers, text, lists, dicts and arrays, so a file can run no code.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm._files import expanded, replacing, unreadable

_TAG = "$"
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}  # by NumPy's kind


def plain(value: Any) -> Any:
    """What JSON lacks becomes an object whose key "$" names its kind."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: "float", "value": str(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list):
        return [*map(plain, value)]
    if isinstance(value, tuple):
        return {_TAG: "tuple", "items": [*map(plain, value)]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != _TAG for key in value):
            return {key: plain(item) for key, item in value.items()}
        return {_TAG: "dict", "items": [plain(list(item)) for item in value.items()]}
    if not hasattr(value, "shape"):
        raise InputError(f"Cannot save {value!r}. Use numbers or text for labels and levels.")
    array = np.asarray(value)
    dtype, items = _DTYPES[array.dtype.kind], array.ravel().tolist()
    items = items if np.isfinite(array).all() else plain(items)
    return {_TAG: "array", "dtype": dtype, "shape": list(array.shape), "items": items}


def _revived(found: dict[str, Any]) -> Any:
    match found.get(_TAG):
        case None:
            return found
        case "float":
            return float(found["value"])
        case "tuple":
            return tuple(found["items"])
        case "dict":
            return dict(found["items"])
        case "array" if found["dtype"] in _DTYPES.values():
            return np.array(found["items"], found["dtype"]).reshape(found["shape"])
    raise ValueError(f"unknown kind {found[_TAG]!r}")


def digest(*arrays: Any) -> str:
    """For values that must match exactly. In a fingerprint, arrays need match only to rounding."""
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()


def keyed(value: Any, fields: Mapping[str, str]) -> dict[str, Any]:
    """An object's `fields`, each under its key in a file."""
    return {key: getattr(value, field) for key, field in fields.items()}


def by_field(saved: Mapping[str, Any], fields: Mapping[str, str]) -> dict[str, Any]:
    return {field: saved[key] for key, field in fields.items()}


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write_json(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """One line for each key."""
    whole = {"format": kind, "version": version} | plain(content)
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in (whole | {"sha256": _checksum(whole)}).items()
    )
    with replacing(path) as partial:
        partial.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def is_saved(path: Path, kind: str) -> bool:
    """Whether a file begins as one of this kind does."""
    with suppress(OSError), path.open("rb") as file:
        return json.dumps(kind).encode() in file.read(100)
    return False


@contextmanager
def read_json(path: Path, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """An error in using the content also counts as damage."""
    damaged = f"{path} is damaged, or was edited. Use a copy of the original."
    try:
        text = expanded(path).read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        whole = json.loads(text)
        if not isinstance(whole, dict) or whole.get("format") != kind:
            raise InputError(f"{path} is not a saved {kind}.")
        if whole["version"] > version:
            raise InputError(
                f"{path} has version {whole['version']} of the format, and this release reads up "
                f"to {version}. Upgrade jaxmsm."
            )
        if whole.pop("sha256") != _checksum(whole):
            raise InputError(damaged)
        yield json.loads(text, object_hook=_revived)
    except InputError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        known = kind.encode() in text[:100]
        raise InputError(damaged if known else f"{path} is not a saved {kind}.") from error
