"""One job of each kind, for tests that run them in different ways.

`python -m tests.support.jobs FILE` writes their results there, with the number of devices that
ran them.
"""

import json
import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmsm as jm
from jaxmsm.batch import _devices, tuning
from tests.support import cohort

BED = cohort.FOLDER / "genotypes" / "calls.bed"
# The threads share a budget, so this one gives blocks of the same size on any machine.
MEMORY = f"{150 * tuning().threads}kB"


def rows():
    return cohort.frame().assign(state=lambda rows: (rows["state"] > 1) * 1)


@cache
def fit():
    return jm.fit(jm.Markov(["0->1", "1->0"]), cohort.panel(rows()))


def study(rate=0.5):
    model = jm.Custom(["0->1"], lambda p, x, t: rate * jnp.exp(p["level"]), {"level": 0.0})
    return jm.Study(model, truth={"level": 0.0}, protocol=jm.Protocol(2, end=1))


STUDY = study()


def table(runs):
    return pd.concat([runs.coef, runs.se.add_prefix("se "), runs.loglik, runs.status], axis=1)


def bootstrap(count=70, **how):
    return table(fit().bootstrap(count, **how))


def replicate(count=600, **how):
    return table(STUDY.replicate(60, count, **how))


def grid(**how):
    runs = STUDY.grid(n=60, truth={"level": [0, 1]}).replicate(130, **how)
    return runs.estimates()


def screen(path=BED, **how):
    return jm.screen(fit(), path, on="0->1", test="observed", **{"memory": MEMORY} | how)


def permute(**how):
    return screen(permutations=300, region="1", seed=1, **how)


def joint(**how):
    """A calibrated screen with a hit, of subjects who enter in several states."""
    frame = cohort.frame()
    worst = frame.groupby("id")["state"].max()
    markers = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.2, (len(worst), 7)), worst.index)
    markers.insert(6, "hit", (worst > 2) * 1)
    null = jm.fit(cohort.model(), cohort.panel(frame))
    return jm.screen(null, markers, on=["1->2", "2->3"], permutations=99, memory=MEMORY, **how)


def sets(**how):
    """Overlapping sets, each in a block of its own."""
    named = {f"g{k}": [f"rs{k}", f"rs{k + 1}"] for k in range(14)}
    options = {"max_frequency": 0.5, "memory": "100kB"} | how
    return jm.screen_sets(fit(), BED, on="0->1", sets=named, **options)


JOBS = {job.__name__: job for job in (bootstrap, replicate, screen, permute, sets)}


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-10, atol=1e-12)


def numbers(results):
    return np.concatenate([t.select_dtypes(float).to_numpy().ravel() for t in results]).tolist()


if __name__ == "__main__":
    used, retried = set(), _devices.Devices._retried

    def noted(self, index, block):
        done = retried(self, index, block)
        arrays = (x for x in jax.tree.leaves(self._placed[index]) if isinstance(x, jax.Array))
        used.update(device.id for array in arrays for device in array.devices())
        return done

    _devices.Devices._retried = noted
    found = numbers([job() for job in JOBS.values()])
    with open(sys.argv[1], "w") as file:
        json.dump({"devices": len(used), "numbers": found}, file)
