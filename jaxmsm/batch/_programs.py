"""Compiled programs, and the options with which they are compiled."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial, update_wrapper, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxmsm._tuning import Tuning, keeping_barriers, tuning
from jaxmsm.batch import _program_cache
from jaxmsm.batch._platform import default_device
from jaxmsm.batch._program_key import program_key
from jaxmsm.batch._progress import compiling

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

Options = tuple[tuple[str, Any], ...]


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

    def clear_if_crowded(self) -> None:
        if self.crowded:
            self.crowded = False
            jax.clear_caches()
            self.floor = maps_used()


_memory_maps = _MemoryMaps()


class _Program(NamedTuple):
    """All that a program depends on, but for JAX's settings."""

    function: Callable[..., Any]
    arguments: Any
    types: tuple[Any, ...]
    static: tuple[tuple[str, Any], ...]
    options: Options
    tuning: Tuning

    def executable(self, leaves: Sequence[Any]) -> Any:
        """From the cache on disk, or else compiled and put there."""
        device, place = default_device(), _program_cache.folder()
        key = place and program_key(device, self)
        if place and key and (found := _program_cache.load(place, key, device)):
            return found

        @wraps(self.function)
        def flat(*leaves: Any) -> Any:
            arguments, keywords = self.arguments.unflatten(leaves)
            with keeping_barriers():
                return self.function(*arguments, **keywords, **dict(self.static))

        del flat.__wrapped__
        with compiling():
            found = _compile(jax.jit(flat).lower(*leaves), _known(self.options))
        if place and key:
            _program_cache.store(place, key, found)
        return found


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA makes one kernel of a loop over very few numbers, and fails if that has a barrier."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" not in str(error):
            raise
    passes = f"{options['xla_disable_hlo_passes']},small-while-loop-hoisting"
    return lowered.compile(options | {"xla_disable_hlo_passes": passes})


class _ExecutableSlot:
    """The place of one executable. Threads that want it together share its compilation."""

    def __init__(self) -> None:
        self.lock, self.executable = threading.Lock(), None


@jax.tree_util.register_static
class _Executables:
    def __init__(self) -> None:
        self.entries = defaultdict[_Program, _ExecutableSlot](_ExecutableSlot)


# This is only traced. JAX's own cache then holds a table for each combination of its settings, and
# drops them all on `jax.clear_caches`.
_table = jax.jit(lambda: _Executables())
_lock = threading.Lock()


def _is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _type(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


class CompiledFunction:
    """What `compiled` gives."""

    def __init__(
        self, function: Callable[..., Any], static: Sequence[str], hot: bool, large_products: bool
    ) -> None:
        update_wrapper(self, function)
        self._function, self._static = function, static
        self._options = partial(_options, hot, large_products)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if _is_jit_disabled():
            return self._function(*arguments, **keywords)
        executable, leaves = self._ready(*arguments, **keywords)
        return executable(*leaves)

    def of_last(self, *arguments: Any) -> Callable[[Any], Any]:
        """As a function of its last argument, an array like this one, for many short calls."""
        if _is_jit_disabled():
            return partial(self._function, *arguments[:-1])
        executable, leaves = self._ready(*arguments)
        return partial(executable, *jax.device_put(leaves[:-1]))

    def _ready(self, *arguments: Any, **keywords: Any) -> tuple[Any, list[Any]]:
        static = tuple((name, keywords.pop(name)) for name in self._static)
        leaves, tree = jax.tree.flatten((arguments, keywords))
        types = tuple(map(_type, leaves))
        program = _Program(self._function, tree, types, static, self._options(), tuning())
        with _lock:
            _memory_maps.clear_if_crowded()
            entry = _table.eval_shape().entries[program]
        with entry.lock:
            if entry.executable is None:
                _memory_maps.measure()
                entry.executable = program.executable(leaves)
        return entry.executable, leaves


def compiled(
    *static: str, hot: bool = False, large_products: bool = False
) -> Callable[[Callable[..., Any]], CompiledFunction]:
    """`jax.jit` with the platform's compiler options and a cache on disk.

    It is for programs called from Python only, whose `static` arguments are given by keyword. A
    `hot` one is called so often that it repays a longer compilation. One whose time is in
    `large_products` of matrices keeps XLA's own choice of library for them.
    """
    return partial(CompiledFunction, static=static, hot=hot, large_products=large_products)


def _options(hot: bool, large_products: bool) -> Options:
    if default_device().platform != "cpu":
        return ()
    wanted = _CPU_OPTIONS | ({} if hot else _SOONER)
    return tuple(x for x in wanted.items() if not (large_products and x[0] in _SMALL_PRODUCTS))


@cache
def _known(options: Options) -> dict[str, Any]:
    """XLA renames its options at times, and refuses those it does not know."""
    if not options or _accepted(options):
        return dict(options)
    return dict(option for option in options if _accepted((option,)))


@cache
def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
