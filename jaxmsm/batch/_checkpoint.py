"""A folder of finished blocks. Its format is stated in docs/clusters.md, and is kept for good."""

import io
import json
import os
import re
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, listing, warn
from jaxmsm._files import expanded, is_path, replacing
from jaxmsm._serialisation import read_json, write_json

_FORMAT, _VERSION = "jaxmsm checkpoint", 1
_BLOCK = re.compile(r"(\d+)-(\d+)\.npz")
_PARTIAL = re.compile(r"\.(job\.json|\d+-\d+\.npz)\.[\d.]+\.part")
_CONTENTS, _JOB, _LATER = "contents", "job.json", "later.blocks"
_OWN_FILES = 12  # blocks that have a file each; the later ones share one
_HEADING = struct.Struct("<8sQQQ")  # of one of those: a mark, its two ends, and its bytes
_MARK = b"jaxmsm\0\1"


def alike(a: Any, b: Any) -> bool:
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(alike(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(alike, a, b))
    arrays = [isinstance(x, np.ndarray) for x in (a, b)]
    if any(arrays):
        return all(arrays) and a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-6, equal_nan=True)
    return bool(a == b)


def saved_fingerprint(folder: Any) -> dict[str, Any]:
    """That of the job which this folder is the checkpoint of; empty if it is none."""
    if not is_path(folder) or not os.path.isfile(job := expanded(folder) / _JOB):
        return {}
    with read_json(job, _FORMAT, _VERSION) as saved:
        return dict(saved["fingerprint"])


class Checkpoint:
    """`layout` says how the work is cut into blocks. The first run's is kept.

    Attributes:
        blocks: The end of the longest finished block that begins at each position.
    """

    def __init__(self, folder: Any, fingerprint: Mapping[str, Any], layout: Any = None) -> None:
        if not is_path(folder):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self.folder, self.layout = expanded(folder), layout
        names, job = self._names(), self.folder / _JOB
        if job.name in names:
            with read_json(job, _FORMAT, _VERSION) as saved:
                old, self.layout = saved["fingerprint"], saved["layout"]
            keys = {**old, **fingerprint}
            if other := [key for key in keys if not alike(old.get(key), fingerprint.get(key))]:
                raise self.refusal(listing(other))
        elif names:
            raise InputError(f"{self.folder} holds other files. Give checkpoint= a new folder.")
        else:
            write_json(job, _FORMAT, _VERSION, {"fingerprint": fingerprint, "layout": layout})
        found = filter(None, map(_BLOCK.fullmatch, names))
        self._own = {range(int(name[1]), int(name[2])) for name in found}
        self._later = _appended(self.folder / _LATER) if _LATER in names else {}
        self.blocks = dict(sorted((x.start, x.stop) for x in (*self._own, *self._later)))

    def _names(self) -> list[str]:
        """After clearing away what a killed run was writing."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for name in filter(_PARTIAL.fullmatch, os.listdir(self.folder)):
                (self.folder / name).unlink(missing_ok=True)
            return [name for name in os.listdir(self.folder) if not name.startswith(".")]
        except OSError as error:
            raise InputError(f"Cannot use the folder {self.folder}: {error.strerror}.") from None

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"{self.folder} is the checkpoint of a different job: they differ in {what}. Repeat "
            "that job, or give checkpoint= a new folder."
        )

    def _path(self, span: range) -> Path:
        return self.folder / f"{span.start:09d}-{span.stop:09d}.npz"

    def write(self, span: range, result: Mapping[str, Any]) -> None:
        arrays: dict[str, Any] = {}

        def stored(values: Any) -> Any:
            if isinstance(values, pd.DataFrame):
                return {"columns": {name: stored(column) for name, column in values.items()}}
            if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
                arrays[name := str(len(arrays))] = np.asarray(values)
                return {"array": name}
            return {
                "dtype": str(values.dtype),
                "items": values.to_numpy(object, True, None).tolist(),
            }

        contents = json.dumps({k: stored(v) for k, v in result.items()}, default=np.generic.item)
        arrays[_CONTENTS] = np.frombuffer(contents.encode(), np.uint8)
        if span in self._own or len(self._own) < _OWN_FILES:
            with replacing(self._path(span)) as partial, open(partial, "wb") as file:
                np.savez(file, **arrays)
            self._own.add(span)
            return
        np.savez(content := io.BytesIO(), **arrays)
        heading = _HEADING.pack(_MARK, span.start, span.stop, content.tell())
        try:
            with open(self.folder / _LATER, "ab") as file:
                file.write(heading + content.getvalue())
        except OSError as error:
            raise InputError(f"Cannot write {self.folder / _LATER}: {error.strerror}.") from None

    def read(self, span: range) -> dict[str, Any] | None:
        """None if the block is not there, or is damaged."""
        if self.blocks.get(span.start) != span.stop:
            return None
        path = self._path(span) if span in self._own else self.folder / _LATER
        offset, size = (0, -1) if span in self._own else self._later[span]
        try:
            with open(path, "rb") as file:
                file.seek(offset)
                content = io.BytesIO(file.read(size))
            with np.load(content, allow_pickle=False) as arrays:
                contents = json.loads(arrays[_CONTENTS].tobytes())
                return {name: _restored(entry, arrays) for name, entry in contents.items()}
        except (EOFError, LookupError, OSError, TypeError, ValueError, zipfile.BadZipFile):
            warn(f"{path} is damaged, so that block is computed again.", DataWarning)
            return None


def _appended(path: Path) -> dict[range, tuple[int, int]]:
    """The offset and size of each block. What a killed run left after the last is cut off."""
    found, end = {}, 0
    try:
        with open(path, "rb+") as file:
            total = os.fstat(file.fileno()).st_size
            while end + _HEADING.size <= total:
                mark, low, high, size = _HEADING.unpack(file.read(_HEADING.size))
                if mark != _MARK or file.tell() + size > total:
                    break
                found[range(low, high)] = file.tell(), size
                end = file.seek(size, os.SEEK_CUR)
            if end < total:
                file.truncate(end)
    except OSError as error:
        raise InputError(f"Cannot use {path}: {error.strerror}.") from None
    return found


def _restored(entry: dict[str, Any], arrays: Any) -> Any:
    if "columns" in entry:
        return pd.DataFrame({k: _restored(v, arrays) for k, v in entry["columns"].items()})
    if "array" in entry:
        return arrays[entry["array"]]
    return pd.Series([np.nan if x is None else x for x in entry["items"]], dtype=entry["dtype"])
