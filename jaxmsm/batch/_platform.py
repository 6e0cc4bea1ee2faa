"""What differs between a CPU and an accelerator. None of it changes a result."""

import os
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NamedTuple

import jax

# The inner loops take about a microsecond a step, less than handing them to another thread costs,
# so each program keeps to one core and blocks run side by side. Some versions of XLA drop
# optimisation barriers before fusing, and the kernels rely on them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}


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


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the platform's compiler options, for programs called from Python only."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        lock = threading.Lock()

        @cache
        def program() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=_options())

        @wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            with lock:  # threads that share one jitted function also share its compilation
                jitted = program()
            return jitted(*arguments, **keywords)

        return run

    return decorate


@cache
def _options() -> dict[str, Any] | None:
    """XLA renames its options at times, and refuses those it does not know."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS
