"""A Dask client's workers. This module is imported only when one is given."""

import pickle
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from distributed import KilledWorker, WorkerPlugin, get_worker

from jaxmsm._errors import InputError
from jaxmsm.batch._devices import Done
from jaxmsm.batch._remote import LOST, PickledJob, Workers, run_block

_RECOUNT = 5  # seconds between counts of the workers, who may come and go


class _Shared(WorkerPlugin):
    """The scheduler gives a plugin to each worker once, also to those who join later."""

    def __init__(self, job: PickledJob) -> None:
        self.job = job


def _run(plugin: str, block: bytes) -> Done | None:
    return run_block(get_worker().plugins[plugin].job, pickle.loads(block))


@contextmanager
def dask_workers(client: Any, job: PickledJob) -> Iterator[Workers]:
    name = f"jaxmsm-{uuid.uuid4().hex}"

    def submit(block: Any) -> Any:
        """Pickled here, or Dask would search the block for tasks of its own."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # calls read by the client
            return client.submit(_run, name, pickle.dumps(block), pure=False)

    @lru_cache(maxsize=1)
    def lanes(_period: float) -> int:
        return max(sum(client.nthreads().values()), 1)

    client.register_plugin(_Shared(job), name=name)
    try:
        yield Workers(submit, lambda: lanes(time.monotonic() // _RECOUNT))
    except KilledWorker as error:
        raise InputError(LOST) from error
    finally:
        if client.status == "running":
            client.unregister_worker_plugin(name)
