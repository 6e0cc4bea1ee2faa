"""Rewrites the example data sets in jaxmsm/datasets/files, whose truths their docstrings state.

Run as `python -m tests.generate.make_examples`. The docstrings' examples print figures from them.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from tests.support import ageing
from tests.support.cohort import RATES
from tests.support.genotypes import write_bed
from tests.support.simulator import follow

FOLDER = Path(jm.__file__).parent / "datasets" / "files"
SUBJECTS, COMMON, GENES, IN_A_GENE = 600, 700, 20, 15


def genotypes(rng):
    frequency = np.r_[rng.uniform(0.05, 0.5, COMMON), rng.uniform(0.002, 0.007, GENES * IN_A_GENE)]
    frequency[100] = 0.2
    calls = rng.binomial(2, frequency[:, None], (len(frequency), SUBJECTS)).astype(np.uint8)
    chromosomes = 1 + np.arange(len(calls)) // 250
    write_bed(FOLDER / "genotypes.bed", [calls], range(1, SUBJECTS + 1), chromosomes)
    rare = np.arange(COMMON, len(calls)).reshape(GENES, IN_A_GENE)
    lines = (f"GENE{k + 1} {' '.join(f'rs{i}' for i in own)}\n" for k, own in enumerate(rare))
    (FOLDER / "genes.txt").write_text("".join(lines))
    return 2.0 ** calls[100] * 4.0 ** calls[rare[0]].sum(axis=0)


def cohort(genetic, rng):
    age, treated = rng.normal(60, 8, SUBJECTS).round(), rng.integers(0, 2, SUBJECTS)
    site = rng.choice(["east", "north", "west"], SUBJECTS)
    rates = peer.rate_matrix(RATES | {"1->2": 0.2}) * np.ones((SUBJECTS, 1, 1))
    rates[:, 0, 1] *= 1.03 ** (age - 60) * 0.6**treated * 1.5 ** (site == "west") * genetic
    rates[:, 1, 2] *= 0.7**treated
    visits = rng.uniform(0.6, 1.4, (SUBJECTS, 7)).cumsum(axis=1).round(2)
    who, time, state = follow(rates, rng.choice(2, SUBJECTS, p=[0.8, 0.2]), visits, rng)
    alive, size = state < 3, len(who)
    frame = pd.DataFrame({"id": who + 1, "time": time.round(4), "state": state + 1})
    frame = frame.assign(age=age[who].astype(int), treated=treated[who], site=site[who])
    frame["dose"] = rng.integers(0, 4, size)
    frame["patchy_dose"] = frame["dose"].mask(rng.random(size) < 0.1).astype("Int64")
    codes = np.where(rng.random(size) < 0.5, 99, 97 + (state > 0))
    frame["blurred"] = np.where(alive & (rng.random(size) < 0.2), codes, state + 1)
    slips = rng.choice([-1, 0, 1], size, p=[0.04, 0.92, 0.04])
    frame["misread"] = np.where(alive, np.clip(state + slips, 0, 2), 3) + 1
    normal = rng.normal(30 - 10 * state + frame["dose"], 3).round()
    frame["marker"] = np.select([state < 2, alive], [normal, rng.poisson(8, size)], 999).astype(int)
    return frame


def older_people():
    def rates(age, x):
        at_70 = {"1->2": 0.04 * 1.5 ** (x // 2), "1->3": 0.015, "2->1": 0.0, "2->3": 0.08}
        slopes = {"1->2": 0.08, "1->3": 0.09, "2->1": 0.0, "2->3": 0.06}
        for death in ("1->3", "2->3"):
            at_70[death] *= 1.4 ** (x % 2)
        return np.array([at_70[k] * np.exp(slopes[k] * (age - 70)) for k in ageing.TRANSITIONS])

    groups = []
    for smoker, count in enumerate([1100, 500]):
        rows = ageing.cohort(lambda age, x, s=smoker: rates(age, x + 2 * s), count, smoker, 3, 4)
        groups.append(rows.assign(id=rows["id"] + 10_000 * smoker, smoker=smoker))
    frame = pd.concat(groups).rename(columns={"x": "sex"})
    return frame.assign(
        id=pd.factorize(frame["id"])[0] + 1,
        age=frame["age"].round(4),
        state=frame["state"].map({1: "well", 2: "ill", 3: "dead"}),
    )


def case_control():
    study = jm.case_control_study(
        incidence=[0.005, 0.01],
        initial=[0.5, 0.5],
        before=[[0.85, 0.15], [0.05, 0.95]],
        after=[[0.9, 0.1], [0.05, 0.95]],
        lookback=5,
        visits=3,
        case_share=0.5,
    )
    return study.simulate(1000, seed=0).frame


def noisy_covariate():
    process = jm.Autoregressive(0.4, 0.6, 0.5, first=0.25, effects={"z": 0.5})
    study = jm.Study(
        jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial"),
        truth={"intercept": -1, "y[-1]": 0.5, "z": 0.8, "w": 1.0},
        protocol=jm.Protocol(visits=5, end=5),
        population={"z": jm.Bernoulli(0.5), "w": process},
        initial=jm.Bernoulli(0.5),
    )
    return study.simulate(300, seed=0).frame.round(3)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    tables = {
        "cohort": cohort(genotypes(generator), generator),
        "ageing": older_people(),
        "case_control": case_control(),
        "noisy_covariate": noisy_covariate(),
    }
    for name, table in tables.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False, float_format="%.10g")
