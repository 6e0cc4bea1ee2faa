"""An ageing cohort with late entry, and its likelihood from the forward equations.

Rates are functions of arrays of ages and of a covariate x, and give an array for each transition.
"""

import numpy as np
import pandas as pd

import jaxmsm as jm

TRANSITIONS = ["1->2", "1->3", "2->1", "2->3"]
SOURCES, TARGETS = np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2])
AT_70 = dict(zip(TRANSITIONS, (-3.2, -4.0, -2.0, -2.4), strict=True))
SLOPES = dict(zip(TRANSITIONS, (0.10, 0.09, -0.03, 0.07), strict=True))
TRUTH = {name: AT_70[name] - 70 * SLOPES[name] for name in TRANSITIONS}
TRUTH |= {f"{name}:age": slope for name, slope in SLOPES.items()} | {"1->2:x": 0.4}
FORMULAS = dict.fromkeys(TRANSITIONS, "age") | {"1->2": "x + age"}
MODEL = jm.Markov(TRANSITIONS, covariates=FORMULAS, deaths=[3], advancing="age")


def gompertz(coef):
    coef = dict(coef)

    def rates(age, x):
        logs = [
            coef[t] + coef.get(f"{t}:age", 0) * age + coef.get(f"{t}:x", 0) * x for t in TRANSITIONS
        ]
        return np.exp(np.broadcast_arrays(*logs))

    return rates


def cohort(rates, n, seed, gap=4, visits=3, entry=(60, 85), origin=50, jitter=0.25):
    """All are well at `origin`, and those alive at entry are seen. Paths are by thinning."""
    rng = np.random.default_rng(seed)
    x, gaps = rng.integers(0, 2, n), gap * rng.uniform(1 - jitter, 1 + jitter, (n, visits))
    ages = rng.uniform(*entry, (n, 1)) + np.pad(gaps.cumsum(axis=1), ((0, 0), (1, 0)))
    state, now, seen = np.zeros(n, int), np.full(n, float(origin)), np.zeros(ages.shape, int)
    while len(who := np.flatnonzero((state < 2) & (now < ages[:, -1]))):
        bound = 1.5 * sum(rates(now[who] + later, x[who]).sum(axis=0) for later in (0, 1))
        wait = rng.exponential(1 / bound)
        now[who] += np.minimum(wait, 1)
        open_rates = rates(now[who], x[who]) * (SOURCES[:, None] == state[who]) * (wait < 1)
        edge = (open_rates.cumsum(axis=0) < rng.uniform(0, bound)).sum(axis=0)
        state[who] = np.where(edge < 4, TARGETS[edge.clip(max=3)], state[who])
        seen[who] = np.where(ages[who] >= now[who, None], state[who, None], seen[who])
    who, visit = np.nonzero((np.cumsum(seen == 2, axis=1) <= 1) & (seen[:, :1] < 2))
    age = np.where(seen[who, visit] == 2, now[who], ages[who, visit])
    return pd.DataFrame({"id": who, "age": age, "state": seen[who, visit] + 1, "x": x[who]})


def panel(frame, **changes):
    return jm.Panel(frame, **{"subject": "id", "time": "age", "state": "state"} | changes)


def moved(rates, first, start, end, x, steps=200):
    """By row, the probabilities at `end` and the time in each state, by Runge-Kutta steps."""
    moves = np.eye(3)[TARGETS] - np.eye(3)[SOURCES]

    def change(age, both):
        return np.hstack([(both[:, SOURCES] * rates(age, x).T) @ moves, both[:, :3]])

    both, length = np.hstack([first, 0.0 * first]), (np.asarray(end) - start) / steps
    h = np.reshape(length, (-1, 1))
    for step in range(steps):
        age = start + step * length
        k1 = change(age, both)
        k2 = change(age + length / 2, both + h * k1 / 2)
        k3 = change(age + length / 2, both + h * k2 / 2)
        both = both + h * (k1 + 2 * k2 + 2 * k3 + change(age + length, both + h * k3)) / 6
    return both[:, :3], both[:, 3:]


def forward(rates, frame, first, errors=None, steps=100):
    """Each subject's likelihood, from the weights `first` of the true states at their first row."""
    errors, visit = np.eye(3) if errors is None else errors, frame.groupby("id").cumcount()
    subject = pd.factorize(frame["id"])[0]
    age, x, read = (frame[name].to_numpy() for name in ("age", "x", "state"))
    weights = first * errors[:, read[visit == 0] - 1].T
    for number in range(1, visit.max() + 1):
        rows = np.flatnonzero(visit == number)
        now, _ = moved(rates, weights[subject[rows]], age[rows - 1], age[rows], x[rows], steps)
        dying = (now[:, SOURCES] * rates(age[rows], x[rows]).T) @ (TARGETS == 2)
        now[:, 2] = dying
        weights[subject[rows]] = now * errors[:, read[rows] - 1].T
    return weights.sum(axis=1)


def loglik(rates, frame, steps=100):
    """Given each subject's first row."""
    return np.log(forward(rates, frame, np.ones((frame["id"].nunique(), 3)), steps=steps)).sum()


def life_expectancy(rates, first, age, x, until=125):
    time = moved(rates, np.atleast_2d(first), np.array([age]), until, x, 2000)[1][0, :2]
    return np.append(time, time.sum())
