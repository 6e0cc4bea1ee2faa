"""What differs between a CPU and an accelerator. None of it changes a result."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Tuning(NamedTuple):
    """Sizes that suit a platform.

    Attributes:
        rows: Intervals evaluated together. A CPU wants them to fit in its cache.
        batch_size: Fits that advance in step under `vmap`. A CPU gains nothing by it, since the
            rows already fill its vectors, and would wait for the slowest fit.
        block: Fits in one call of a compiled program.
        threads: Blocks in flight at once.
        markers: Markers unpacked and multiplied together. A CPU wants them in its cache.
        block_bytes: About the most that one block of genotypes takes.
    """

    rows: int
    batch_size: int
    block: int
    threads: int
    markers: int
    block_bytes: int


_ACCELERATOR = Tuning(rows=4096, batch_size=32, block=32, threads=2, markers=512, block_bytes=2**28)


def tuning() -> Tuning:
    return _cpu() if jax.default_backend() == "cpu" else _ACCELERATOR


def _cpu() -> Tuning:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Tuning(
        rows=128, batch_size=1, block=16, threads=cores or 1, markers=16, block_bytes=2**24
    )


def on_device(device: Any) -> AbstractContextManager[Any]:
    """None leaves JAX's setting alone, which is part of each compiled program's key."""
    return nullcontext() if device is None else jax.default_device(device)


def device_memory() -> int:
    """In bytes, of one local device. On a CPU, its share of the machine's or the container's."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        own = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split(":")[-1].strip())
        files = (folder / "memory.max" for folder in (own, *own.parents))
        texts = (file.read_text().strip() for file in files if file.exists())
        limits += [int(text) for text in texts if text.isdecimal()]
    return min(limits, default=2**33) // jax.local_device_count()


def map_batched(function: Callable[[Any], Any], items: Any, batch_size: int) -> Any:
    """`function` over the first axis, inside a program, with `batch_size` items to a `vmap`."""
    return jax.lax.map(function, items, batch_size=batch_size if batch_size > 1 else None)
