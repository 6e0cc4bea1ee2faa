"""The most host waits that a call may have, as `budget.json` stores them."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

FILE = Path(__file__).with_name("budget.json")
JOBS = ("replicates", "bootstrap")
_SLACK = 1.1  # rounding on another CPU can add a Newton step

Figures = Mapping[str, Mapping[str, float]]


def write(found: Figures, file: Path = FILE) -> None:
    """Other jobs keep their budgets."""
    before = json.loads(file.read_text()) if file.exists() else {}
    allowed = before | {
        job: {**figures, "host waits": math.ceil(_SLACK * figures["host waits"])}
        for job, figures in found.items()
    }
    file.write_text(json.dumps(allowed, indent=2) + "\n")


def excesses(found: Figures, file: Path = FILE) -> list[str]:
    allowed = json.loads(file.read_text())
    return [
        f"{job} has {value:,.0f} {name}, and its budget is {allowed[job][name]:,}."
        for job, figures in found.items()
        for name, value in figures.items()
        if value > allowed[job][name]
    ]
