"""Nearly all of the tests' time is compilation, so XLA is told to optimise less.

Tests marked `optimised`, whose time is in running, have the package's own level. The notebooks,
`make check-install` and `make bench` run with all of its options.
"""

import atexit
import gc
import os
import shutil
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import pytest

_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

if shared := os.environ.get("JAXMSM_TEST_CACHE"):  # for several runs of the tests
    os.environ["JAXMSM_CACHE"] = shared
elif "PYTEST_XDIST_WORKER" not in os.environ:  # the workers share one cache, which starts empty
    os.environ["JAXMSM_CACHE"] = tempfile.mkdtemp(prefix="jaxmsm-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXMSM_CACHE"], ignore_errors=True)

import jax  # noqa: E402

from jaxmsm.batch import _programs  # noqa: E402  (turns on float64)

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # tracing makes many objects and few cycles


_LEVEL = "xla_backend_optimization_level"
_SHIPPED, _programs._CPU_OPTIONS[_LEVEL] = _programs._CPU_OPTIONS[_LEVEL], 0


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    if request.node.get_closest_marker("optimised"):
        monkeypatch.setitem(_programs._CPU_OPTIONS, _LEVEL, _SHIPPED)


def pytest_collection_modifyitems(items):
    """The manual and the docstrings come first, so that no deadline skips them."""
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)


def pytest_runtest_setup(item):
    deadline = float(os.environ.get("JAXMSM_SLOW_TESTS_UNTIL", "inf"))
    if item.get_closest_marker("slow") and time.time() > deadline:
        pytest.skip("This machine has used up the time of .ci/run. make test-slow runs them all.")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Made between files, so that it is never made in a test that counts compilations."""
    if _programs.maps_used() > 0.4:
        jax.clear_caches()
