"""BLAS on one thread.

The solver's matrices are small, and the package runs a thread of its own on each core. Waking those
of BLAS as well can take fifty times as long as the eigenvalues of 35 parameters do.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its library, which JAX calls, must be loaded to be found)
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, until the last thread has left this context."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
