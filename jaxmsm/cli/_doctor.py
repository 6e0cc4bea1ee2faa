"""`jaxmsm doctor`: versions and devices, a check of each device, and the times of a few jobs."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from importlib import metadata
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.linalg

import jaxmsm as jm
from jaxmsm.batch import tuning
from jaxmsm.cli import _cards, _demo

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "pandas", "scipy")
_RATES = {  # about those of msm's cav
    "1->2": 0.13,
    "1->4": 0.04,
    "2->1": 0.22,
    "2->3": 0.34,
    "2->4": 0.06,
    "3->2": 0.13,
    "3->4": 0.30,
}
_SUBJECTS, _DEAD = 622, 4
_BRIEF = 0.5  # seconds; a shorter run is repeated, and the least time taken
_TOLERANCE = 1e-6  # far above rounding, and far below what float32 would give


def examine(timed: bool, show: Callable[[str], Any]) -> dict[str, Any]:
    """The findings, of which `show` is given each line as soon as it is known."""
    versions = {"jaxmsm": jm.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _PACKAGES} | _cards.plugins()
    if cards := _cards.installed_cards():
        versions["nvidia-driver"] = cards[0].driver
    show(", ".join(f"{name} {version}" for name, version in versions.items()))
    report: dict[str, Any] = {"versions": versions, "devices": [], "times": {}, "error": None}
    try:
        devices = _devices()
    except RuntimeError as error:
        devices, report["error"] = [], f"JAX cannot start: {error}"
    report["hint"] = _cards.why_unused(cards, sum(x.platform == "gpu" for x in devices))
    for line in filter(None, (report["error"], report["hint"])):
        show(f"\n{line}")
    if not devices:
        return report | {"ok": False}
    panel = _cohort()
    show(f"\nA fit of {_SUBJECTS} subjects on each device:")
    for found in _checked(devices, panel):
        report["devices"].append(found)
        show(_device_line(found))
    report["ok"] = all(found["ok"] for found in report["devices"])
    if timed and report["ok"]:
        count, kind = jax.local_device_count(), jax.local_devices()[0].device_kind
        show(f"\n{f'Times on {count} x {kind}':<54}{'compiling':>10}{'running':>10}{'fits/s':>10}")
        jax.clear_caches()
        for name, title, fits, run in _jobs(panel):
            report["times"][name] = found = _timed(run, fits)
            show(
                f"    {title:<50}{found['compile_seconds']:8.1f} s{found['seconds']:8.3f} s"
                f"{found['fits_per_second']:10,.0f}"
            )
    return report


def _devices() -> list[Any]:
    """A CPU comes first, unless JAX_PLATFORMS leaves it out."""
    devices = jax.local_devices()
    try:
        cpu = jax.local_devices(backend="cpu")[:1]
    except RuntimeError:
        cpu = []
    return list(dict.fromkeys(cpu + devices))


def _rate_matrix(rates: dict[str, float]) -> np.ndarray:
    matrix = np.zeros((_DEAD, _DEAD))
    for label, rate in rates.items():
        matrix[int(label[0]) - 1, int(label[-1]) - 1] = rate
    return matrix - np.diag(matrix.sum(axis=1))


def _cohort() -> jm.Panel:
    """Irregular visits and exact deaths. It is drawn without JAX, which is yet to be checked."""
    generator, rates, rows = np.random.default_rng(0), _rate_matrix(_RATES), []
    for subject in range(_SUBJECTS):
        state, jump = 0, generator.exponential(-1 / rates[0, 0])
        gaps = generator.normal(generator.choice([365, 730], generator.geometric(0.17)), 45)
        for visit in np.append(0, gaps.round().cumsum() / 365):
            while jump < visit and state + 1 != _DEAD:
                state = generator.choice(_DEAD, p=rates[state].clip(0) / -rates[state, state])
                jump += generator.exponential(-1 / rates[state, state]) if state + 1 != _DEAD else 0
            rows.append((subject, min(visit, jump), state + 1))
            if state + 1 == _DEAD:
                break
    frame = pd.DataFrame(rows, columns=["subject", "time", "state"])
    return jm.Panel(frame, subject="subject", time="time", state="state")


def _fit(panel: jm.Panel) -> jm.Fit:
    return jm.fit(jm.Markov(list(_RATES), deaths=[_DEAD]), panel)


def _scipy_loglik(fit: jm.Fit, frame: pd.DataFrame) -> float:
    rates = _rate_matrix(np.exp(fit.coef).to_dict())
    later, states = np.flatnonzero(frame["time"] > 0), frame["state"].to_numpy() - 1
    gaps = frame["time"].diff().to_numpy()[later]
    reached = scipy.linalg.expm(gaps[:, None, None] * rates)[range(len(later)), states[later - 1]]
    reached[:, -1] = reached @ rates[:, -1]
    return float(np.log(reached[range(len(later)), states[later]]).sum())


def _checked(devices: list[Any], panel: jm.Panel) -> Iterator[dict[str, Any]]:
    reference = None
    for device in devices:
        found: dict[str, Any] = {
            "name": f"{device.platform}:{device.id}",
            "kind": device.device_kind,
            "memory": (device.memory_stats() or {}).get("bytes_limit"),
        } | dict.fromkeys(("from_scipy", "from_cpu", "error"))
        try:
            with jax.default_device(device):
                fit = _fit(panel)
        except (RuntimeError, jm.InputError) as error:
            yield found | {"error": str(error), "ok": False}
            continue
        found["from_scipy"] = abs(fit.loglik - _scipy_loglik(fit, panel.frame))
        if reference is not None:
            apart = np.abs([fit.coef - reference.coef, fit.se - reference.se])
            found["from_cpu"] = float((apart / reference.se.to_numpy()).max())
        elif device.platform == "cpu":
            reference = fit
        close = found["from_scipy"] < _TOLERANCE and (found["from_cpu"] or 0) < _TOLERANCE
        yield found | {"ok": bool(close and fit.converged)}


def _device_line(found: dict[str, Any]) -> str:
    memory = f", {found['memory'] / 1e9:.0f} GB for JAX" if found["memory"] else ""
    start = f"    {found['name']} ({found['kind']}{memory}): {'ok' if found['ok'] else 'FAILED'}."
    if found["error"] is not None:
        return f"{start} {found['error']}"
    line = f"{start} The log-likelihood is {found['from_scipy']:.1g} from SciPy's"
    if found["from_cpu"] is None:
        return f"{line}."
    return f"{line}, and the estimates {found['from_cpu']:.1g} standard errors from the CPU's."


def _jobs(panel: jm.Panel) -> list[tuple[str, str, int, Callable[[], Any]]]:
    """Each has a name, a title, its number of fits and its call. A GPU gets enough to fill it."""
    scale = 32 * jax.local_device_count() if tuning().in_step else 1
    fit, refits, replicates = cache(lambda: _fit(panel)), 256 * scale, 1024 * scale
    errors = jm.Misclassification(["1->2", "2->1", "2->3", "3->2"])
    hidden = jm.Hidden(jm.Markov([x for x in _RATES if x[0] < x[-1]], deaths=[_DEAD]), errors)
    study = _demo.moon_study()
    return [
        ("fit", f"That fit, of {len(panel.frame):,} rows", 1, lambda: _fit(panel)),
        ("hidden", "A hidden model of the same rows", 1, lambda: jm.fit(hidden, panel)),
        (
            "bootstrap",
            f"{refits:,} bootstrap refits",
            refits,
            lambda: fit().bootstrap(refits, progress=False),
        ),
        (
            "replicates",
            f"{replicates:,} replicates of Moon's study of 3,290",
            replicates,
            lambda: study.replicate(3290, replicates, progress=False),
        ),
    ]


def _timed(run: Callable[[], Any], fits: int) -> dict[str, Any]:
    """Compiling is what the first run takes beyond a later one."""

    def once() -> float:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            run()
        return time.perf_counter() - began

    first, seconds = once(), once()
    if seconds < _BRIEF:
        seconds = min(seconds, once(), once())
    return {
        "fits": fits,
        "compile_seconds": max(first - seconds, 0.0),
        "seconds": seconds,
        "fits_per_second": fits / seconds,
    }
