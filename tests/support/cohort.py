"""The project's own simulated cohort, in tests/data."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxmsm as jm

FOLDER = Path(__file__).parents[1] / "data"
RATES = {"1->2": 0.25, "1->4": 0.04, "2->1": 0.2, "2->3": 0.3, "2->4": 0.1, "3->4": 0.35}
TRANSITIONS = list(RATES)
CENSORED = {97: [1, 2], 98: [2, 3], 99: [1, 2, 3]}


def frame():
    return pd.read_csv(FOLDER / "cohort.csv")


def panel(rows=None, **changes):
    columns = {"subject": "id", "time": "time", "state": "state"}
    return jm.Panel(frame() if rows is None else rows, **columns | changes)


def resampled(rows, copies):
    chosen = pd.DataFrame({"old": np.unique(rows["id"]).repeat(copies.astype(int))})
    return chosen.reset_index(names="id").merge(rows.rename(columns={"id": "old"}))


def model(**changes):
    return jm.Markov(TRANSITIONS, **{"deaths": [4]} | changes)


ERRORS = ["1->2", "2->1", "2->3", "3->2"]
MISREAD = jm.Hidden(model(), jm.Misclassification(ERRORS), initial=[1, 2])
MEASURED = jm.Hidden(
    model(),
    {1: jm.Normal("dose"), 2: jm.Normal("dose"), 3: jm.Poisson(), 4: jm.Exactly(999)},
    initial={1: 0.7, 2: 0.3},
)
HIDDEN = {"misread": (MISREAD, {"state": "misread"}), "measured": (MEASURED, {"state": "marker"})}
