"""A script in a new process, with today's package or with that of an earlier release."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

COMMIT = "86d7ecf"
_ROOT = Path(__file__).parent.parent
_OPENING = """
import json, statistics, sys, time, warnings
import jax, jax.numpy as jnp, numpy as np, pandas as pd
import jaxmsm as jm

warnings.simplefilter("ignore")
given, compilations = json.loads(sys.argv[1]), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "backend_compile" in event and compilations.append(about)
)
"""


@cache
def _extracted() -> tempfile.TemporaryDirectory[str]:
    folder, git = tempfile.TemporaryDirectory(), ["git", "archive", COMMIT, "jaxmsm"]
    archive = subprocess.run(git, cwd=_ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], cwd=folder.name, input=archive, check=True)
    return folder


def home(earlier: bool) -> Path:
    """The folder from which Python finds that package."""
    return Path(_extracted().name) if earlier else _ROOT


def run(script: str, given: Any, earlier: bool) -> Any:
    """The script reads `given` and sets `found`, both as JSON. It has no cache on disk."""
    source = f"{_OPENING}{script}\nprint(json.dumps(found))"
    command, settings = [sys.executable, "-c", source, json.dumps(given)], {"JAXMSM_CACHE": "off"}
    done = subprocess.run(
        command, cwd=home(earlier), env=os.environ | settings, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)
