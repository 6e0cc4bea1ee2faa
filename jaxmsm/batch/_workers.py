"""Where a job's blocks go: to threads of this process, or to an executor's workers."""

import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from jaxmsm._errors import InputError, installing
from jaxmsm.batch._devices import Devices, Done, Job, on_host
from jaxmsm.batch._platform import tuning

_KEPT = 4  # jobs that a worker remembers, with their compiled programs
_held: dict[str, Devices] = {}
_lock = threading.Lock()
LOST = (
    "A worker was lost, perhaps for want of memory. Run it again: checkpoint= keeps finished work."
)


class Workers(NamedTuple):
    """`submit` gives a future of a block's `Done`; `lanes`, how many can run at once."""

    submit: Callable[[Any], Any]
    lanes: Callable[[], int]


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_dask(executor)):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask client, not "
            f"{type(executor).__name__}."
        )
    if (context := getattr(executor, "_mp_context", None)) and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process. Make the pool as ProcessPoolExecutor(mp_context="
            'multiprocessing.get_context("spawn")).'
        )


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "register_plugin")


@contextmanager
def workers(local: Devices, executor: Any, memory: int | None) -> Iterator[Workers]:
    count = getattr(executor, "_max_workers", None) or max(tuning().threads, 16)
    if executor is None:
        with ThreadPoolExecutor(local.lanes) as pool:
            yield Workers(lambda block: pool.submit(local, block), lambda: local.lanes)
    elif isinstance(executor, ThreadPoolExecutor):
        yield Workers(lambda block: executor.submit(local, block), lambda: count)
    elif _is_dask(executor):
        from jaxmsm.batch._dask import dask_workers

        with dask_workers(executor, Parcel.of(local.job, memory)) as found:
            yield found
    else:
        try:
            yield Workers(_Courier(executor, Parcel.of(local.job, memory), count), lambda: count)
        except BrokenExecutor as error:
            raise InputError(LOST) from error


class Parcel(NamedTuple):
    """A pickled job, which only this program's own workers unpickle."""

    name: str
    content: bytes | None

    @classmethod
    def of(cls, job: Job, memory: int | None) -> "Parcel":
        try:
            from cloudpickle import dumps
        except ImportError:
            dumps = pickle.dumps
        try:
            content = dumps((on_host(job), memory))
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Your function cannot be sent to workers ({error}). Define it at the top of a "
                f"module, or for a lambda {installing('cluster')}."
            ) from error
        return cls(hashlib.sha256(content).hexdigest(), content)


def run_block(parcel: Parcel, block: Any) -> Done | None:
    """In a worker. None if it lacks the job, and the parcel is only its name."""
    with _lock:
        devices = _held.pop(parcel.name, None)
        if devices is None and parcel.content is None:
            return None
        _held[parcel.name] = devices = devices or Devices(*pickle.loads(parcel.content or b""))
        for name in list(_held)[:-_KEPT]:
            del _held[name]
    return devices(block)


class _Courier:
    """An executor cannot address a worker. So the job goes with the first block for each, and
    again with any block whose worker turns out to lack it."""

    def __init__(self, executor: Executor, parcel: Parcel, count: int) -> None:
        self.executor, self.parcel, self.unserved = executor, parcel, count

    def __call__(self, block: Any) -> "_Delivery":
        self.unserved -= 1
        parcel = self.parcel if self.unserved >= 0 else self.parcel._replace(content=None)
        return _Delivery(self, block, self.executor.submit(run_block, parcel, block))


class _Delivery(NamedTuple):
    courier: _Courier
    block: Any
    future: Any

    def result(self) -> Done | None:
        sender = self.courier
        return (
            self.future.result()
            or sender.executor.submit(run_block, sender.parcel, self.block).result()
        )

    def cancel(self) -> None:
        self.future.cancel()
