"""A compile cache that the user has set for JAX, which then takes the place of the package's."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache

from jaxmsm._files import expanded


def enable() -> None:
    """Keep every program in JAX_COMPILATION_CACHE_DIR, if that is set and can be written."""
    if not (given := os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        return
    folder = expanded(given)
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
    usable = os.access(folder, os.W_OK)
    jax.config.update("jax_compilation_cache_dir", str(folder) if usable else None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    read = getattr(compilation_cache, "get_executable_and_time", None)  # JAX has no public hook
    if read is not None and not isinstance(read, _Rebuilding):
        compilation_cache.get_executable_and_time = _Rebuilding(read)


class _Rebuilding:
    """JAX's reading of an entry. One that cannot be loaded is removed, and counts as absent.

    JAX never writes over an entry, so it would otherwise fail on that one in every later run.
    """

    def __init__(self, read: Callable[..., Any]) -> None:
        self.read = read

    def __call__(self, cache_key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return self.read(cache_key, *args, **kwargs)
        except Exception:
            if folder := jax.config.values["jax_compilation_cache_dir"]:
                with suppress(OSError):
                    Path(folder, f"{cache_key}-cache").unlink()
            return None, None
