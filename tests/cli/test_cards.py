"""Dealing GPUs to workers, and advice on those that JAX does not see. The cards are mocks."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

from jaxmsm import _tuning
from jaxmsm.cli import _cards, _running

VISIBLE, FRACTION = "CUDA_VISIBLE_DEVICES", "XLA_CLIENT_MEM_FRACTION"
OLDER_FRACTION, PREALLOCATE = "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name in (VISIBLE, FRACTION, OLDER_FRACTION, PREALLOCATE, "JAX_PLATFORMS"):
        monkeypatch.setenv(name, "")
        monkeypatch.delenv(name)


def pretend(monkeypatch, *numbers):
    devices = [SimpleNamespace(platform="gpu", local_hardware_id=number) for number in numbers]
    monkeypatch.setattr(jax, "local_devices", lambda: devices)
    monkeypatch.setattr(_running, "tuning", lambda: _tuning.ACCELERATOR)


@pytest.mark.parametrize(
    ("visible", "numbers", "workers", "expected"),
    [
        (None, (0, 1), 2, [("0", 0.75), ("1", 0.75)]),
        ("5, 3", (0, 1), 2, [("5", 0.75), ("3", 0.75)]),
        ("GPU-a,GPU-b,GPU-c", (0, 2), 2, [("GPU-a", 0.75), ("GPU-c", 0.75)]),
        (None, (0, 1, 2), 2, [("0,2", 0.75), ("1", 0.75)]),
        (None, (0, 1), 3, [("0", 0.375), ("1", 0.75), ("0", 0.375)]),
        ("7", (0,), 3, [("7", 0.25)] * 3),
    ],
)
def test_workers_divide_the_cards(monkeypatch, visible, numbers, workers, expected):
    if visible:
        monkeypatch.setenv(VISIBLE, visible)
    pretend(monkeypatch, *numbers)
    settings = _running._worker_settings(workers)
    assert [(x["env"][VISIBLE], float(x["env"][FRACTION])) for x in settings] == expected
    threads = [_tuning.ACCELERATOR.threads * len(cards.split(",")) for cards, _ in expected]
    assert [x["nthreads"] for x in settings] == threads


@pytest.mark.parametrize("variable", [FRACTION, OLDER_FRACTION])
def test_workers_divide_the_memory_that_the_user_allows(monkeypatch, variable):
    monkeypatch.setenv(variable, ".5")
    for own in _cards.worker_environments(["0"], 2):
        assert {name: own[name] for name in own if "FRACTION" in name} == {variable: "0.25"}


def test_only_a_client_of_workers_stops_preallocating():
    _running.Running(memory="1GB").prepare()
    assert PREALLOCATE not in os.environ
    _running.Running(workers=2).prepare()
    assert os.environ[PREALLOCATE] == "false"


@pytest.mark.slow
def test_importing_the_command_starts_no_backend():
    """It would have taken the cards' memory before the flags were read."""
    code = "import jaxmsm.cli, jax; jax.config.update('jax_num_cpu_devices', 2)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_each_worker_process_gets_its_card(monkeypatch):
    monkeypatch.setenv(VISIBLE, "4,6")
    pretend(monkeypatch, 0, 1)
    running = _running.Running(workers=2)
    running.prepare()
    with running.options() as how:
        assert sorted(how["executor"].run(os.getenv, VISIBLE).values()) == ["4", "6"]
        assert set(how["executor"].run(os.getenv, PREALLOCATE).values()) == {"false"}
        assert set(how["executor"].nthreads().values()) == {_tuning.ACCELERATOR.threads}
    assert os.environ[VISIBLE] == "4,6"


def test_nvidia_smi_may_be_old_broken_or_absent(monkeypatch):
    def old(command, **_):
        if "compute_cap" in command[1]:
            raise subprocess.CalledProcessError(2, command)
        return "Tesla K80, 470.82.01\n"

    def absent(command, **_):
        raise FileNotFoundError(command[0])

    monkeypatch.setattr(subprocess, "check_output", old)
    assert _cards.installed_cards() == [("Tesla K80", "470.82.01", "")]
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: "No devices were found\n")
    assert _cards.installed_cards() == []
    monkeypatch.setattr(subprocess, "check_output", absent)
    assert _cards.installed_cards() == []


@pytest.mark.parametrize(
    ("driver", "capability", "plugins", "variables", "advice"),
    [
        ("580.65.06", "9.0", {}, {}, 'no CUDA plugin: run pip install "jax[cuda13]=='),
        ("550.54.14", "9.0", {}, {}, 'no CUDA plugin: run pip install "jax[cuda12]=='),
        ("580.65.06", "7.0", {}, {}, "jax[cuda12]"),
        ("470.82.01", "", {}, {}, "too old"),
        ("550.54.14", "8.0", {"jax-cuda13-plugin": "0.1"}, {}, "uninstall jax-cuda13-plugin"),
        ("580.65.06", "[N/A]", {"jax-cuda13-plugin": "0.1"}, {}, "does not match jaxlib"),
        ("580.65.06", "9.0", {}, {"JAX_PLATFORMS": "cpu"}, "JAX_PLATFORMS is 'cpu'"),
        ("580.65.06", "9.0", {}, {VISIBLE: ""}, f"{VISIBLE} is ''"),
    ],
)
def test_advice_on_an_unused_card(monkeypatch, driver, capability, plugins, variables, advice):
    monkeypatch.setattr(_cards, "plugins", lambda: plugins)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    cards = [_cards.InstalledCard("NVIDIA card", driver, capability)]
    assert advice in _cards.why_unused(cards, 0)
    assert _cards.why_unused(cards, 1) is None
