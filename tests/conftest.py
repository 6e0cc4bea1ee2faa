"""Nearly all of the tests' time is compilation, so XLA is told to optimise less.

The command line's test, `make check-install` and `make bench` run with the package's options.
"""

import os
from importlib.metadata import version

import pytest

_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

import jax  # noqa: E402

from jaxmsm.batch import _programs  # noqa: E402  (turns on float64)

_programs._CPU_OPTIONS["xla_backend_optimization_level"] = 0
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Made between files, so that it is never made in a test that counts compilations."""
    if _programs.maps_used() > 0.4:
        jax.clear_caches()
