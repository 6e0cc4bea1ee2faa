"""Devices, their memory, and batches inside a program."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp


def default_device() -> Any:
    chosen = jax.default_device.value
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen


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


def map_first(function: Callable[[Any], Any], items: jax.Array, count: Any) -> Any:
    """`function` of the first `count` items, one after another, and zeros for the rest."""
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def visit(index: jax.Array, found: Any) -> Any:
        return jax.tree.map(lambda x, new: x.at[index].set(new), found, function(items[index]))

    like = function.eval_shape(items[0])
    zeros = jax.tree.map(lambda x: jnp.zeros((len(items), *x.shape), x.dtype), like)
    return jax.lax.fori_loop(0, count, visit, zeros)
