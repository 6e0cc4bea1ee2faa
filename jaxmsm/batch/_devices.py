"""A job on this process's devices, in calls that fit their memory."""

import sys
import threading
import time
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from jaxmsm._errors import InputError
from jaxmsm._tuning import rounded_up, tuning
from jaxmsm.batch._blas import one_blas_thread
from jaxmsm.batch._platform import device_memory, on_device
from jaxmsm.batch._runner import joined


class Job(eqx.Module):
    """All that the blocks of a long run share. It is pickled for workers, once for each."""

    def placed(self) -> Self:
        """Made ready on the default device, once for each."""
        return jax.device_put(self)

    @abstractmethod
    def size(self, budget: int) -> int:
        """The items to take in one call that may use this many bytes."""

    @abstractmethod
    def __call__(self, block: Any, size: int) -> dict[str, Any]:
        """NumPy arrays or DataFrames, which depend neither on `size` nor on the device."""


class ReplicateJob(Job):
    """A job whose blocks are ranges of replicates."""

    @abstractmethod
    def replicates(self, numbers: np.ndarray) -> dict[str, Any]:
        """Arrays with an entry for each."""

    def __call__(self, block: Any, size: int) -> dict[str, Any]:
        def call(numbers: Any) -> Any:
            found = jax.device_get(self.replicates(np.resize(numbers, size)))
            return {name: array[: len(numbers)] for name, array in found.items()}

        return joined(call(block[low : low + size]) for low in range(0, len(block), size))


def fits_in_call(budget: int, bytes_each: int, alone: int = 16) -> int:
    """A power of two. Where fits go one after another, `alone` of them dwarf the cost of a call."""
    most = tuning().batch_size if tuning().in_step else alone
    return rounded_up(min(most, budget // max(bytes_each, 1)) // 2 + 1)


class Done(NamedTuple):
    result: dict[str, Any]
    size: int
    seconds: float


def call_budget(memory: int | None) -> int:
    """Of the memory of a device, half is left for what the blocks share."""
    return (memory or device_memory()) // (2 * tuning().threads)


class Devices:
    """Runs each block on the local device that is least busy. Any thread may call it.

    A call takes as many items as memory allows, and at most `most`.
    """

    def __init__(self, job: Job, memory: int | None, most: int = sys.maxsize) -> None:
        local, chosen = jax.local_devices(), jax.default_device.value
        self.devices = local if len(local) > 1 and chosen is None else [chosen]
        self.job, self.memory, self.most = job, memory, most
        self._load, self._placed = [0] * len(self.devices), dict[int, Job]()
        self._lock = threading.Lock()

    @cached_property
    def size(self) -> int:
        return max(min(self.job.size(call_budget(self.memory)), self.most), 1)

    @property
    def lanes(self) -> int:
        cores, count = tuning().threads, len(self.devices)
        return max(cores, count) if jax.default_backend() == "cpu" else cores * count

    def __call__(self, block: Any) -> Done:
        with self._lock:
            index = self._load.index(min(self._load))
            self._load[index] += 1
        try:
            with on_device(self.devices[index]), one_blas_thread():
                return self._retried(index, block)
        finally:
            with self._lock:
                self._load[index] -= 1

    def _retried(self, index: int, block: Any) -> Done:
        while True:
            size, began = self.size, time.perf_counter()
            try:
                with self._lock:
                    if index not in self._placed:
                        self._placed[index] = on_host(self.job).placed()
                return Done(self._placed[index](block, size), size, time.perf_counter() - began)
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                if size == 1:
                    raise InputError(
                        "Memory ran out, even for one replicate or marker at a time. Use fewer "
                        f"workers on each machine, or a device with more. ({str(error)[:200]})"
                    ) from None
                self.size = min(self.size, size // 2)


def on_host(job: Job) -> Job:
    return jax.tree.map(lambda x: jax.device_get(x) if isinstance(x, jax.Array) else x, job)


def _is_out_of_memory(error: Exception) -> bool:
    signs = ("resource_exhausted", "out of memory")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)
