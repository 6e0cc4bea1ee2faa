"""The block runner: many independent jobs, a bounded number of them in memory at once."""

import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxmsm.batch._platform import tuning


def stream_blocks(work: Callable[[Any], Any], blocks: Iterable[Any]) -> Generator[Any, None, None]:
    """`work` of each block, in order. The next block is made while earlier ones are worked on."""
    threads = tuning().threads
    pool, pending = ThreadPoolExecutor(threads), deque[Future]()
    try:
        for block in blocks:
            pending.append(pool.submit(work, block))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_blocks(
    work: Callable[[range], Any], count: int, block: int, *, progress: bool | None, title: str
) -> Any:
    """Call `work` on consecutive ranges of at most `block` jobs, and join the results in order.

    `work` returns a pytree of arrays with one entry per job; entries past the range are dropped.
    """

    def run(jobs: range) -> Any:
        result = jax.device_get(work(jobs))
        advance(len(jobs))
        return jax.tree.map(lambda array: array[: len(jobs)], result)

    blocks = [range(low, min(low + block, count)) for low in range(0, count, block)]
    with progress_bar(count, title, progress) as advance:
        results = list(stream_blocks(run, blocks) if len(blocks) > 1 else map(run, blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


@contextmanager
def progress_bar(
    count: int | None, title: str, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """On standard error; by default only where a person is watching."""
    notebook = "ipykernel" in sys.modules and not sys.stderr.isatty()
    if not (sys.stderr.isatty() or notebook if wanted is None else wanted):
        yield lambda _done: None
        return
    if notebook:
        with _counter(count, title) as advance:
            yield advance
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=count)
        yield lambda done: bar.advance(task, done)


@contextmanager
def _counter(count: int | None, title: str) -> Iterator[Callable[[int], None]]:
    """One line, rewritten each second, since in a notebook rich's bar needs ipywidgets."""
    total, began = 0, time.monotonic()
    shown = began

    def show(end: str) -> None:
        whole = "" if count is None else f" of {count:,}"
        print(f"\r{title}: {total:,}{whole}", end=end, file=sys.stderr, flush=True)

    def advance(done: int) -> None:
        nonlocal total, shown
        total += done
        if time.monotonic() > shown + 1:
            shown = time.monotonic()
            show("")

    try:
        yield advance
    finally:
        if shown > began:
            show("\n")
