"""What differs between a CPU and an accelerator. None of it changes a result."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Tuning(NamedTuple):
    """Sizes that suit a platform.

    Attributes:
        rows: Intervals evaluated together. A CPU wants them to fit in its cache.
        together: Fits that advance in step under `vmap`. A CPU gains nothing by it, since the rows
            already fill its vectors, and would wait for the slowest fit.
        block: Fits in one call of a compiled program.
        threads: Blocks in flight at once.
        markers: Markers unpacked and multiplied together. A CPU wants them in its cache.
        block_bytes: About the most that one block of genotypes takes.
    """

    rows: int
    together: int
    block: int
    threads: int
    markers: int
    block_bytes: int


_ACCELERATOR = Tuning(rows=4096, together=32, block=32, threads=2, markers=512, block_bytes=2**28)


def tuning() -> Tuning:
    return _cpu() if jax.default_backend() == "cpu" else _ACCELERATOR


def _cpu() -> Tuning:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Tuning(rows=128, together=1, block=16, threads=cores or 1, markers=16, block_bytes=2**24)


def map_together(function: Callable[[Any], Any], items: Any, together: int) -> Any:
    """`function` over the first axis, inside a program, with `together` items under one `vmap`."""
    return jax.lax.map(function, items, batch_size=together if together > 1 else None)
