"""The block runner: many independent blocks, in order, a bounded number of them in flight."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxmsm._tuning import tuning
from jaxmsm.batch._platform import on_device
from jaxmsm.batch._progress import progress_bar


def in_order(futures: Iterable[Any], lanes: Callable[[], int]) -> Generator[Any, None, None]:
    """Their results. The next future is made, and its block read, while earlier ones run."""
    pending = deque[Any]()
    try:
        for future in futures:
            pending.append(future)
            while len(pending) > 2 * lanes():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def stream_blocks(
    work: Callable[[Any], Any], blocks: Iterable[Any], threads: int | None = None
) -> Generator[Any, None, None]:
    """`work` of each block, in threads on the caller's device."""
    lanes, device = threads or tuning().threads, jax.default_device.value

    def run(block: Any) -> Any:
        with on_device(device):
            return work(block)

    with ThreadPoolExecutor(lanes) as pool:
        yield from in_order((pool.submit(run, block) for block in blocks), lambda: lanes)


def run_blocks(
    work: Callable[[range], Any],
    count: int,
    block: int,
    *,
    progress: bool | None = False,
    title: str = "",
) -> Any:
    """Call `work` on consecutive ranges of at most `block` jobs, and join the results in order.

    `work` returns a pytree of arrays with one entry per job; entries past the range are dropped.
    """

    def run(jobs: range) -> Any:
        result = jax.device_get(work(jobs))
        advance(len(jobs))
        return jax.tree.map(lambda array: array[: len(jobs)], result)

    blocks = [range(low, min(low + block, count)) for low in range(0, count, block)]
    bar = progress_bar(count, title, progress) if title else nullcontext(lambda _done: None)
    with bar as advance:
        results = list(stream_blocks(run, blocks) if len(blocks) > 1 else map(run, blocks))
    return joined(results)


def joined(parts: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
