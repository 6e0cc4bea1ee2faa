"""`jaxmsm doctor`, with the CPU standing in for a second device."""

import json
import subprocess
from types import SimpleNamespace

import jax
import pytest

from jaxmsm.cli import _cards, _doctor, main


@pytest.fixture(autouse=True)
def no_card(monkeypatch):
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: "")


@pytest.fixture(scope="module")
def fit():
    return _doctor._fit(_doctor._cohort())


def second_device(monkeypatch, fit, change):
    changes = iter([lambda fit: fit, change])
    monkeypatch.setattr(_doctor, "_devices", lambda: jax.devices("cpu")[:1] * 2)
    monkeypatch.setattr(_doctor, "_fit", lambda _: next(changes)(fit))


def altered(name, amount):
    def change(fit):
        fields = {x: getattr(fit, x) for x in ("coef", "se", "loglik", "converged")}
        return SimpleNamespace(**fields | {name: fields[name] + amount})

    return change


def broken(_):
    raise jax.errors.JaxRuntimeError("INTERNAL: no kernel image")


def test_devices_that_agree(monkeypatch, capsys, fit):
    second_device(monkeypatch, fit, altered("coef", 1e-12))
    assert main(["doctor", "--check-only", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["versions"]["jax"] == jax.__version__
    assert [device["ok"] for device in report["devices"]] == [True, True]
    assert report["devices"][0]["from_scipy"] < 1e-9
    assert 0 < report["devices"][1]["from_cpu"] < 1e-9
    assert (report["hint"], report["times"]) == (None, {})


@pytest.mark.parametrize(
    "change",
    [altered("coef", 1e-5), altered("se", float("nan")), altered("loglik", 1e-4), broken],
)
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_device_that_disagrees_or_fails(monkeypatch, capsys, fit, change, flags):
    second_device(monkeypatch, fit, change)
    assert main(["doctor", *flags]) == 4
    text = capsys.readouterr().out
    if flags:
        assert [device["ok"] for device in json.loads(text)["devices"]] == [True, False]
    else:
        assert (text.count(": ok."), text.count(": FAILED.")) == (1, 1)


def test_a_card_on_which_jax_cannot_start(monkeypatch, capsys):
    def refuse():
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: "NVIDIA H100, 550.54, 9.0\n")
    monkeypatch.setattr(_cards, "plugins", lambda: {"jax-cuda13-plugin": jax.__version__})
    monkeypatch.setattr(jax, "local_devices", refuse)
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    assert main(["doctor"]) == 4
    text = capsys.readouterr().out
    assert all(x in text for x in ("JAX cannot start", "1 x NVIDIA H100", "jax[cuda12]"))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_whole_command(capsys):
    assert main(["doctor", "--json"]) == 0
    times = json.loads(capsys.readouterr().out)["times"]
    assert list(times) == ["fit", "hidden", "bootstrap", "replicates"]
    assert all(found["fits_per_second"] > 0 for found in times.values())
