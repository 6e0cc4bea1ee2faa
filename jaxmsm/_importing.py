"""A quicker import of the package and its libraries."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Imports make many objects and little garbage. Searching them takes a fifth of their time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # which moves them to the oldest generation with no search
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
