"""What differs between a CPU and an accelerator. It changes results by rounding at most."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    """Sizes that suit a platform.

    Attributes:
        batch_size: The most fits that advance in step under `vmap`, if memory allows. A CPU gains
            nothing by it, since the rows of one fit already fill its vectors.
        chunks: The most chunks of rows that are evaluated together. A CPU takes one at a time,
            which fits in its cache.
        least_chunks: The chunks that every program has room for. A CPU skips the spare ones, and
            so shares a program between data sets of many sizes.
        unroll: The terms of a series in one trip of its loop, as a power of two. A GPU's host
            waits for the device after each trip.
        fused_solve: The most parameters for which a Newton step is found by elimination, where
            that is safe. A CPU calls its library for eigenvalues as quickly.
        threads: Blocks in flight at once.
        markers: Markers unpacked and multiplied together. A CPU wants them in its cache.
        sparse: The share of subjects under which a variant's carriers and missing calls are summed
            one by one, on the host.
        marker_batch: Markers that are refitted or given a saddlepoint in step.
        permutation_batches: Batches of permutations in one call.
        breadth: The factor by which the small calls of predictions and of error control are
            enlarged, in directions or rows.
        block_bytes: About the most that one block of genotypes takes.
        drops_barriers: Whether the compiler ignores optimisation barriers, as a CPU's does under a
            user's own `jit`.
    """

    batch_size: int
    chunks: int
    least_chunks: int
    unroll: int
    fused_solve: int
    threads: int
    markers: int
    sparse: float
    marker_batch: int
    permutation_batches: int
    breadth: int
    block_bytes: int
    drops_barriers: bool = False

    @property
    def in_step(self) -> bool:
        """Whether fits advance together under `vmap`, and so each pays for any padding."""
        return self.batch_size > 1

    @property
    def chunks_together(self) -> bool:
        """Whether the chunks of a fit are evaluated at once, and not one after another."""
        return self.chunks > 1


ACCELERATOR = Tuning(
    batch_size=2**16,
    chunks=2048,
    least_chunks=1,
    unroll=16,
    fused_solve=32,
    threads=2,
    markers=2048,
    sparse=0.0,
    marker_batch=32,
    permutation_batches=128,
    breadth=16,
    block_bytes=2**28,
)
_chosen: list[Tuning] = []
_barriers_kept = ContextVar("barriers_kept", default=False)


def tuning() -> Tuning:
    """That of the platform on which this process runs its programs."""
    if _chosen:
        return _chosen[-1]
    device = jax.default_device.value
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    return _cpu() if platform == "cpu" else ACCELERATOR


@contextmanager
def tuned(chosen: Tuning) -> Iterator[None]:
    """Another platform's sizes, in every thread, so that its programs can be run on this one."""
    _chosen.append(chosen)
    try:
        yield
    finally:
        _chosen.pop()


@contextmanager
def keeping_barriers() -> Iterator[None]:
    """While a program is traced whose compiler options keep its optimisation barriers.

    Under a user's own `jit` a CPU's compiler drops them, and would compute each term of a trip
    again for every later one. So there a trip has one term.
    """
    token = _barriers_kept.set(True)
    try:
        yield
    finally:
        _barriers_kept.reset(token)


def rounded_up(count: int, least: int = 1) -> int:
    """A power of two, so that arrays of many sizes share a few programs."""
    return max(least, 1 << int(count - 1).bit_length())


def _cpu() -> Tuning:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Tuning(
        batch_size=1,
        chunks=1,
        least_chunks=64,
        unroll=4 if _barriers_kept.get() else 1,
        fused_solve=0,
        threads=cores or 1,
        markers=16,
        sparse=0.01,
        marker_batch=1,
        permutation_batches=1,
        breadth=1,
        block_bytes=2**24,
        drops_barriers=not _barriers_kept.get(),
    )
