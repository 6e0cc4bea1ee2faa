"""Long runs: a job's blocks over devices or workers, with what is finished kept in a checkpoint."""

import itertools
import numbers
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm._errors import InputError
from jaxmsm._tuning import rounded_up
from jaxmsm.batch._checkpoint import Checkpoint, alike
from jaxmsm.batch._devices import Devices, Done, ReplicateJob
from jaxmsm.batch._progress import progress_bar
from jaxmsm.batch._runner import in_order, joined
from jaxmsm.batch._workers import check_executor, is_remote, worker_count, workers

_BLOCK_SECONDS = 1.0  # long beside a file or a message, and little to lose
_FIRST_REMOTE = 16  # replicates in a block, until a worker has said how many it takes in a call
_LEAST_LIMIT = 128  # a short run's calls are no narrower than this, or each would compile
_BYTES = re.compile(r"(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", re.IGNORECASE)


@dataclass(frozen=True)
class Dispatch:
    """The arguments that `bootstrap`, `replicate` and `screen` share."""

    progress: bool | None = None
    executor: Any = None
    checkpoint: Any = None
    memory: Any = None

    def __post_init__(self) -> None:
        check_executor(self.executor)
        vars(self)["memory"] = None if self.memory is None else _bytes(self.memory)

    def opened(
        self, fingerprint: Callable[[], Mapping[str, Any]], layout: Any = None
    ) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        return Checkpoint(self.checkpoint, fingerprint(), layout)


def _bytes(given: Any) -> int:
    size = given
    if isinstance(given, str) and (parts := _BYTES.fullmatch(given.strip())):
        power = " kmgt".index((parts[2] or " ").lower())
        size = float(parts[1]) * (1024 if parts[3] else 1000) ** power
    if not isinstance(size, numbers.Real) or not 1000 <= float(size) < np.inf:
        raise InputError(f'memory must be a number of bytes or such as "4GB", not {given!r}.')
    return int(float(size))


class _Submitted(NamedTuple):
    """A block on its way: being computed, or else `saved`."""

    span: range
    future: Any
    saved: Done | None

    def result(self) -> tuple[range, Done]:
        return self.span, self.saved or self.future.result()

    def cancel(self) -> None:
        if self.future is not None:
            self.future.cancel()


def stream_job(
    local: Devices,
    blocks: Callable[[Callable[[], int]], Iterable[tuple[range, Any]]],
    how: Dispatch,
    checkpoint: Checkpoint | None,
) -> Generator[tuple[range, Done], None, None]:
    """Each block's result, in order. A saved one has a `size` of 0.

    `blocks` is told how many can run at once, and gives each with its place in the whole.
    """
    with workers(local, how.executor) as team:

        def start(span: range, block: Any) -> _Submitted:
            if checkpoint is None or (saved := checkpoint.read(span)) is None:
                return _Submitted(span, team.submit(block), None)
            return _Submitted(span, None, Done(saved, 0, 0.0))

        started = itertools.starmap(start, blocks(team.lanes))
        with closing(in_order(started, team.lanes)) as results:
            for span, done in results:
                if checkpoint is not None and done.size:
                    checkpoint.write(span, done.result)
                yield span, done


class _BlockSizer:
    """Cuts replicates into blocks: short at first, then of about a second, and short at the end."""

    def __init__(self, count: int, size: int, saved: Mapping[int, int]) -> None:
        self.count, self.size, self.calls, self.saved = count, size, 1, saved

    def note(self, span: range, done: Done) -> None:
        if done.size:
            calls, self.size = -(-len(span) // done.size), done.size
            self.calls = int(np.clip(calls * _BLOCK_SECONDS / done.seconds, 1, 8 * calls))

    def __call__(self, lanes: Callable[[], int]) -> Iterator[tuple[range, range]]:
        low, starts = 0, np.array([*sorted(self.saved), np.inf])
        while low < self.count:
            calls = max(min(self.calls, (self.count - low) // (4 * lanes() * self.size)), 1)
            limit = min(self.count, starts[np.searchsorted(starts, low, "right")])
            span = range(low, self.saved.get(low) or int(min(low + calls * self.size, limit)))
            yield span, span
            low = span.stop


def stream_replicates(
    job: ReplicateJob,
    count: int,
    how: Dispatch,
    advance: Callable[[int], None],
    checkpoint: Checkpoint | None = None,
    recheck: Callable[[dict[str, Any]], Any] | None = None,
) -> Generator[dict[str, np.ndarray], None, None]:
    """The results of each block in turn. `advance` is told how many replicates it had.

    What `recheck` picks from the first saved block must come out the same again. That stands in
    for a fingerprint of a user's functions.
    """
    remote = is_remote(how.executor)
    share = -(-count // (worker_count(how.executor) if remote else jax.local_device_count()))
    local = Devices(job, how.memory, rounded_up(share, _LEAST_LIMIT))
    if checkpoint is not None and recheck is not None:
        _require_repeatable(local, checkpoint, recheck)
    size = _FIRST_REMOTE if remote else local.size
    sizer = _BlockSizer(count, size, checkpoint.blocks if checkpoint else {})
    with closing(stream_job(local, sizer, how, checkpoint)) as results:
        for span, done in results:
            sizer.note(span, done)
            wanted = min(span.stop, count) - span.start
            yield {name: array[:wanted] for name, array in done.result.items()}
            advance(wanted)


def run_replicates(
    job: ReplicateJob, count: int, how: Dispatch, title: str, checkpoint: Checkpoint | None = None
) -> dict[str, np.ndarray]:
    with progress_bar(count, title, how.progress) as advance:
        return joined(stream_replicates(job, count, how, advance, checkpoint))


def _require_repeatable(
    local: Devices, checkpoint: Checkpoint, recheck: Callable[[Any], Any]
) -> None:
    for span in itertools.starmap(range, checkpoint.blocks.items()):
        if (saved := checkpoint.read(span)) is not None:
            if not alike(recheck(saved), recheck(local(span).result)):
                raise checkpoint.refusal("a function or a covariate process")
            return
