"""Nearly all of the tests' time is compilation, so XLA is told to optimise less.

Tests marked `optimised`, whose time is in running, have the package's own level. The notebooks,
`make check-install` and `make bench` run with all of its options.
"""

import atexit
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers share one cache, which starts empty
    os.environ["JAXMSM_CACHE"] = tempfile.mkdtemp(prefix="jaxmsm-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXMSM_CACHE"], ignore_errors=True)

import jax  # noqa: E402

from jaxmsm.batch import _programs  # noqa: E402  (turns on float64)

jax.config.update("jax_numpy_rank_promotion", "raise")


_LEVEL = "xla_backend_optimization_level"
_SHIPPED, _programs._CPU_OPTIONS[_LEVEL] = _programs._CPU_OPTIONS[_LEVEL], 0


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    if request.node.get_closest_marker("optimised"):
        monkeypatch.setitem(_programs._CPU_OPTIONS, _LEVEL, _SHIPPED)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Made between files, so that it is never made in a test that counts compilations."""
    if _programs.maps_used() > 0.4:
        jax.clear_caches()
