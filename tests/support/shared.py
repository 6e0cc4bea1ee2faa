"""The reference cases in ../shared, as models and panels. They are not in the project."""

import json
import re
from pathlib import Path

import pytest

import jaxmsm as jm

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "reference" / "msm"
PRESENT = (FOLDER / "cases.json").exists()
needed = pytest.mark.skipif(not PRESENT, reason="msm's data sets (GPL) are not in ../shared")
_FILE = json.loads((FOLDER / "cases.json").read_text()) if PRESENT else {}
CASES = {case["name"]: case for case in _FILE.get("cases", []) + _FILE.get("no_finite_optimum", [])}


_LABELS = {
    r"(logq|beta):(.*)": r"\2",
    r"(elogit|ebeta):(\d->\d)(.*)": r"error[\2]\3",
    r"mean(beta)?:(\d)(.*)": r"mean[\2]\3",
    r"logsd:(\d)": r"log_sd[\1]",
}


def label(name):
    return next(re.sub(old, new, name) for old, new in _LABELS.items() if re.fullmatch(old, name))


def model(case):
    spec = case["model"]
    arguments = {
        "covariates": {edge: " + ".join(names) for edge, names in spec["covariates"].items()},
        "deaths": spec["exact_death_states"],
        "censored": spec["censor"],
        "cuts": spec["cut_points"],
    }
    equal = [[label(name) for name in group] for group in spec["equal"]]
    if errors := spec["misclassification"]:
        emissions = jm.Misclassification(
            errors["pairs"], covariates=" + ".join(errors["covariates"]) or None
        )
    elif spec["emissions"]:
        emissions = {
            state: jm.Normal(" + ".join(e["mean_covariates"]))
            if e["family"] == "normal"
            else jm.Exactly(e["value"])
            for state, e in enumerate(spec["emissions"], start=1)
        }
    else:
        return jm.Markov(spec["transitions"], equal=equal, **arguments)
    return jm.Hidden(jm.Markov(spec["transitions"], **arguments), emissions, equal=equal)


def panel(case):
    spec = case["model"]
    return jm.read_panel(
        FOLDER / case["data"],
        subject=spec["subject"],
        time=spec["time"],
        state=spec["state"],
        known=spec["obstrue"],
        obstype="exact" if spec["obstype"]["all"] == "exact" else None,
    )
