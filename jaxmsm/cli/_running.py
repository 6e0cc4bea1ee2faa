"""The flags that say where a long run goes, and the Dask client that they call for."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cyclopts
import jax

from jaxmsm._errors import InputError, extra, whole_number
from jaxmsm.batch import tuning
from jaxmsm.cli import _cards

_TIMEOUT = 10  # seconds, for a scheduler to answer
_LEAN = {  # monitors that nobody would read, and a setting that makes each large array slow to get
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}


@cyclopts.Parameter(name="*")
@dataclass(frozen=True)
class Running:
    """
    Parameters
    ----------
    workers
        Start a Dask cluster of this many processes on this machine, and deal its GPUs to them.
    scheduler
        The address of a Dask scheduler whose workers are to do the work.
    checkpoint
        A folder for the finished blocks, from which a rerun goes on.
    memory
        The budget of each device, such as 4GB.
    """

    workers: int | None = None
    scheduler: str | None = None
    checkpoint: Path | None = None
    memory: str | None = None

    def prepare(self) -> None:
        """Checks the flags, and leaves the GPUs' memory to workers. It precedes any use of JAX."""
        if self.workers is not None and self.scheduler is not None:
            raise InputError("Give --workers or --scheduler, not both.")
        if self.workers is not None:
            whole_number(self.workers, "--workers", 1)
        if self.workers is not None or self.scheduler is not None:
            _cards.stop_preallocation()

    @contextmanager
    def options(self) -> Iterator[dict[str, Any]]:
        """Those that were given, as arguments of `bootstrap`, `replicate` and `screen`."""
        with ExitStack() as stack:
            given = {"checkpoint": self.checkpoint, "memory": self.memory}
            if self.workers is not None or self.scheduler is not None:
                given["executor"] = self._client(stack)
            yield {name: value for name, value in given.items() if value is not None}

    def _client(self, stack: ExitStack) -> Any:
        distributed = extra("distributed", "cluster", "--workers or --scheduler")
        try:
            address = self.scheduler or self._cluster(distributed, stack)
            return stack.enter_context(distributed.Client(address, timeout=_TIMEOUT))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach the scheduler {self.scheduler or 'on this machine'}: {error}. "
                "Check that it is running, and its address."
            ) from None

    def _cluster(self, distributed: Any, stack: ExitStack) -> Any:
        """On loopback only, with the command's compile cache."""
        cache = jax.config.values["jax_compilation_cache_dir"]
        if cache:
            os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        stack.enter_context(extra("dask.config", "cluster", "--workers").set(_LEAN))
        settings = _worker_settings(self.workers or 1)

        def worker(*arguments: Any, name: int, **options: Any) -> Any:
            return distributed.Nanny(*arguments, name=name, **options | settings[name])

        with _ignoring_interrupts():
            cluster = distributed.LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                processes=True,
                worker_class=worker,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
        return stack.enter_context(cluster)


HERE = Running()


def _worker_settings(workers: int) -> list[dict[str, Any]]:
    """With GPUs, a worker keeps as many blocks in flight on each of its own as one process would.

    Otherwise its XLA gets a share of the cores, or its idle threads would spin on the others'.
    """
    threads = tuning().threads
    if cards := _cards.visible_cards():
        return [
            {"env": own, "nthreads": threads * len(own["CUDA_VISIBLE_DEVICES"].split(","))}
            for own in _cards.worker_environments(cards, workers)
        ]
    return [{"env": {"PJRT_NPROC": str(max(threads // workers, 1))}}] * workers


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Processes started meanwhile ignore Ctrl-C, and leave it to the command to close them."""
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
