"""The import pauses Python's garbage collector, and must leave it as it was."""

import gc
from contextlib import suppress

import pytest

from jaxmsm._importing import collector_paused


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_restored_even_if_an_import_fails(enabled):
    frozen = gc.get_freeze_count()
    (gc.enable if enabled else gc.disable)()
    try:
        with suppress(ImportError), collector_paused():
            assert not gc.isenabled()
            raise ImportError
        assert (gc.isenabled(), gc.get_freeze_count()) == (enabled, frozen)
    finally:
        gc.enable()
