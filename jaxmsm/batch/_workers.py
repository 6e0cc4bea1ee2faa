"""Where a job's blocks go: to threads of this process, or to an executor's workers."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from jaxmsm._errors import InputError
from jaxmsm._tuning import tuning
from jaxmsm.batch._devices import Devices, Done
from jaxmsm.batch._remote import LOST, PickledJob, Workers, run_block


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


def is_remote(executor: Any) -> bool:
    return not (executor is None or isinstance(executor, ThreadPoolExecutor))


def worker_count(executor: Any) -> int:
    """The processes of a remote executor, as far as it tells."""
    if _is_dask(executor):
        return max(len(executor.nthreads()), 1)
    return getattr(executor, "_max_workers", None) or 1


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "register_plugin")


@contextmanager
def workers(local: Devices, executor: Any) -> Iterator[Workers]:
    count = getattr(executor, "_max_workers", None) or max(tuning().threads, 16)
    if executor is None:
        with ThreadPoolExecutor(local.lanes) as pool:
            yield Workers(lambda block: pool.submit(local, block), lambda: local.lanes)
    elif isinstance(executor, ThreadPoolExecutor):
        yield Workers(lambda block: executor.submit(local, block), lambda: count)
    elif _is_dask(executor):
        from jaxmsm.batch._dask import dask_workers

        with dask_workers(executor, PickledJob.of(local)) as found:
            yield found
    else:
        try:
            yield Workers(_JobSender(executor, PickledJob.of(local), count), lambda: count)
        except BrokenExecutor as error:
            raise InputError(LOST) from error


class _JobSender:
    """An executor cannot address a worker. So the job goes with the first block for each, and
    again with any block whose worker turns out to lack it."""

    def __init__(self, executor: Executor, job: PickledJob, count: int) -> None:
        self.executor, self.job, self.unserved = executor, job, count

    def __call__(self, block: Any) -> "_PendingBlock":
        self.unserved -= 1
        job = self.job if self.unserved >= 0 else self.job._replace(content=None)
        return _PendingBlock(self, block, self.executor.submit(run_block, job, block))


class _PendingBlock(NamedTuple):
    sender: _JobSender
    block: Any
    future: Any

    def result(self) -> Done | None:
        sender = self.sender
        return (
            self.future.result()
            or sender.executor.submit(run_block, sender.job, self.block).result()
        )

    def cancel(self) -> None:
        self.future.cancel()
