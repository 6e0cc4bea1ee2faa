"""Compiled programs, and room in the process for more."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax

from jaxmsm._tuning import keeping_barriers

# YNNPACK takes longer to set up a small product than to do it.
_SMALL_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}
# The inner loops take about a microsecond a step, less than handing them to another thread costs,
# so each program keeps to one core and blocks run side by side. Some versions of XLA drop
# optimisation barriers before fusing, and the kernels rely on them. The last two options
# shorten compilation at no cost.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    **_SMALL_PRODUCTS,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
}
_SOONER = {"xla_cpu_use_fusion_emitters": False}  # compiles in half the time, runs 0 to 40% longer
_CROWDED = 0.8  # of the room that was left after the last clearing


def maps_used() -> float:
    """The share of Linux's limit on a process's memory maps; 0 on other systems."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


class _MemoryMaps:
    """A program holds hundreds of memory maps, and XLA crashes the process when they run out."""

    def __init__(self) -> None:
        self.floor, self.crowded = 0.0, False

    def measure(self) -> None:
        self.crowded = maps_used() - self.floor > _CROWDED * (1 - self.floor)

    def make(self) -> None:
        if self.crowded:
            self.crowded = False
            jax.clear_caches()
            self.floor = maps_used()


_memory_maps = _MemoryMaps()


def compiled(
    *static: str, hot: bool = False, large_products: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the platform's compiler options, for programs called from Python only.

    A `hot` one is called so often that it repays a longer compilation. One whose time is in
    `large_products` of matrices keeps XLA's own choice of library for them.
    """

    left_out = _SMALL_PRODUCTS if large_products else {}

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        lock = threading.Lock()

        @wraps(function)
        def traced(*arguments: Any, **keywords: Any) -> Any:
            _memory_maps.measure()  # here, so that a call which compiles nothing pays nothing
            with keeping_barriers():
                return function(*arguments, **keywords)

        @cache
        def program(**options: Any) -> Callable[..., Any]:
            return jax.jit(traced, static_argnames=static, compiler_options=options)

        @wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            with lock:  # threads that share one jitted function also share its compilation
                _memory_maps.make()
                options = {k: v for k, v in _options().items() if k not in left_out}
                jitted = program(**options, **_sooner() if not hot else {})
            return jitted(*arguments, **keywords)

        return run

    return decorate


@cache
def _options() -> dict[str, Any]:
    """XLA renames its options at times, and refuses those it does not know."""
    if jax.default_backend() != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


@cache
def _sooner() -> dict[str, Any]:
    return _SOONER if _options() and _accepted(_SOONER) else {}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
