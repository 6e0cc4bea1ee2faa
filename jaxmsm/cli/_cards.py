"""The GPUs of this machine: which of them each worker gets, and why JAX may not see one."""

import os
import subprocess
from contextlib import suppress
from importlib import metadata
from typing import NamedTuple

import jax

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")  # JAX refuses both
_JAX_FRACTION = 0.75
_LEAST_DRIVER = {13: 580, 12: 525}  # by the version of CUDA, from JAX's guide to installation
_LEAST_CAPABILITY = 7.5  # for CUDA 13
_TIMEOUT = 20  # seconds, for nvidia-smi


def stop_preallocation() -> None:
    """JAX would take most of every card's memory when it first computes. Workers inherit this."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def visible_cards() -> list[str]:
    """Those that JAX uses, as CUDA_VISIBLE_DEVICES names them."""
    numbers = [x.local_hardware_id for x in jax.local_devices() if x.platform == "gpu"]
    listed = os.environ.get(_VISIBLE)
    return [listed.split(",")[number].strip() if listed else str(number) for number in numbers]


def worker_environments(cards: list[str], workers: int) -> list[dict[str, str]]:
    """Every card is used. Workers that share one divide its memory, and size their calls to it."""
    variable = next((name for name in _FRACTIONS if os.environ.get(name)), _FRACTIONS[0])
    whole = float(os.environ.get(variable) or _JAX_FRACTION)

    def environment(worker: int) -> dict[str, str]:
        first = worker % len(cards)
        sharing = len(range(first, workers, len(cards)))
        return {
            _VISIBLE: ",".join(cards[first::workers]),
            "JAX_CUDA_VISIBLE_DEVICES": "all",  # the client's numbers mean nothing to a worker
            variable: f"{whole / sharing:.4g}",
        }

    return [environment(worker) for worker in range(workers)]


class InstalledCard(NamedTuple):
    name: str
    driver: str
    capability: str


def installed_cards() -> list[InstalledCard]:
    """Those that nvidia-smi lists, if it is there and works."""
    for fields in ("name,driver_version,compute_cap", "name,driver_version"):  # for old drivers
        command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
        try:
            text = subprocess.check_output(
                command, stderr=subprocess.DEVNULL, text=True, timeout=_TIMEOUT
            )
        except subprocess.CalledProcessError:
            continue
        except (OSError, subprocess.TimeoutExpired):
            break
        rows = (line.split(", ") for line in text.splitlines() if ", " in line)
        return [InstalledCard(*[*row, ""][:3]) for row in rows]
    return []


def plugins() -> dict[str, str]:
    """The versions of JAX's CUDA plugins that are installed."""
    found = {}
    for name in (f"jax-cuda{cuda}-plugin" for cuda in _LEAST_DRIVER):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def why_unused(cards: list[InstalledCard], used: int) -> str | None:
    """Advice, if JAX uses fewer of the cards than there are."""
    if used >= len(cards):
        return None
    card = cards[0]
    seen = f"nvidia-smi lists {len(cards)} x {card.name}, and JAX uses {used or 'none'}."
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms and not {"cuda", "gpu"} & set(platforms.split(",")):
        return f"{seen} JAX_PLATFORMS is {platforms!r}: unset it."
    if _VISIBLE in os.environ and (used or os.environ[_VISIBLE].strip() in ("", "-1")):
        return f"{seen} {_VISIBLE} is {os.environ[_VISIBLE]!r}, which hides the rest."
    return f"{seen} {_remedy(card)}"


def _remedy(card: InstalledCard) -> str:
    driver = _number(card.driver.partition(".")[0])
    if driver < _LEAST_DRIVER[12]:
        return (
            f"Its driver, {card.driver}, is too old: CUDA 12 needs {_LEAST_DRIVER[12]} or later, "
            f"and CUDA 13 needs {_LEAST_DRIVER[13]}."
        )
    recent = driver >= _LEAST_DRIVER[13] and _number(card.capability) >= _LEAST_CAPABILITY
    cuda, jaxlib, installed = 13 if recent else 12, metadata.version("jaxlib"), plugins()
    install = f'pip install "jax[cuda{cuda}]=={jax.__version__}"'
    if not installed:
        return f"JAX has no CUDA plugin: run {install}."
    if "jax-cuda13-plugin" in installed and not recent:
        return (
            f"CUDA 13 needs driver {_LEAST_DRIVER[13]} and compute capability "
            f"{_LEAST_CAPABILITY}: run pip uninstall jax-cuda13-plugin jax-cuda13-pjrt, then "
            f"{install}."
        )
    if set(installed.values()) != {jaxlib}:
        return f"JAX's CUDA plugin does not match jaxlib {jaxlib}: run {install}."
    return (
        f"Check {_VISIBLE}, and unset LD_LIBRARY_PATH, which can hide the CUDA libraries that "
        "pip installed. JAX's own message, if any, is above."
    )


def _number(text: str) -> float:
    """What nvidia-smi does not know is taken to be high enough."""
    try:
        return float(text)
    except ValueError:
        return float("inf")
