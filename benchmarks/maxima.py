"""How often the default fit reaches the maximum that a start at the truth does.

Run as `python -m benchmarks.maxima [KIND ...]`. Every model is correctly specified.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import jaxmsm as jm
from tests.support.simulator import follow

COUNTS = {"poisson": 72, "normal": 72, "misread": 72, "mixture": 100, "small-class": 30}
FIRST_SEED = 900  # apart from the seeds on which the search was developed
GRAPHS = (  # transitions, and the state of death if there is one
    (["1->2", "2->1", "2->3", "3->2"], None),
    (["1->2", "2->1"], None),
    (["1->2", "2->3", "1->4", "2->4", "3->4"], 4),
    (["1->2", "2->1", "2->3", "3->2"], None),
    (["1->2", "2->3", "3->1"], None),
    (["1->2", "2->1", "2->3", "3->2", "3->4", "4->3"], None),
)
_DEAD = -999
_NEVER = -60.0  # a log rate; the simulator ends the visits of a subject with no rate at all


class Case(NamedTuple):
    model: Any
    panel: jm.Panel
    truth: dict[str, float]


def _matrix(edges: list[str], log_rates: Any) -> np.ndarray:
    ends = np.array([[int(state) - 1 for state in edge.split("->")] for edge in edges])
    rates = np.zeros((ends.max() + 1,) * 2)
    rates[ends[:, 0], ends[:, 1]] = np.exp(log_rates)
    return rates


def _visits(rng: np.random.Generator, subjects: int) -> np.ndarray:
    gaps = rng.choice([0.5, 1.0, 2.0]) * np.ones((subjects, rng.integers(3, 10)))
    return (gaps * rng.uniform(0.5, 1.5, gaps.shape) ** rng.integers(2)).cumsum(axis=1)


def _panel(who: np.ndarray, times: np.ndarray, seen: np.ndarray) -> jm.Panel:
    return jm.Panel({"id": who, "t": times, "y": seen}, subject="id", time="t", state="y")


def hidden(kind: str, seed: int) -> Case:
    """From 30 to 300 subjects. The means of the states are in any order."""
    rng = np.random.default_rng([seed, list(COUNTS).index(kind)])
    (edges, death), subjects = GRAPHS[seed % len(GRAPHS)], int(rng.choice([30, 60, 100, 150, 300]))
    truth = {edge: rng.uniform(-2.5, -0.7) - edge.endswith(f">{death}") for edge in edges}
    rates = _matrix(edges, list(truth.values()))
    living, spread = len(rates) - bool(death), seed // len(GRAPHS) % 3 == 2 and len(edges) <= 4
    shares = softmax(rng.normal(0, 0.7, living)) if spread else np.eye(living)[0]
    truth |= {f"initial[{k + 1}]": np.log(shares[k] / shares[0]) for k in range(1, living * spread)}
    first = rng.choice(living, subjects, p=shares)
    who, times, state = follow(rates[None].repeat(subjects, 0), first, _visits(rng, subjects), rng)
    alive, order = state < living, rng.permutation(living)
    if kind == "misread":
        errors = [f"{a + 1}->{b + 1}" for a, b in np.ndindex(living, living) if abs(a - b) == 1]
        odds = rng.uniform(-3.5, -1.2, len(errors))
        truth |= {f"error[{error}]": value for error, value in zip(errors, odds, strict=True)}
        chances = (_matrix(errors, odds) + np.eye(living))[state.clip(max=living - 1)].cumsum(1)
        read = (rng.random(len(state))[:, None] * chances[:, -1:] > chances).sum(axis=1)
        emissions: Any = jm.Misclassification(errors)
        seen = np.where(alive, read, state) + 1
    else:
        if kind == "poisson":
            means = (rng.uniform(-1, 1) + np.cumsum([0, *rng.uniform(0.6, 1.8, living - 1)]))[order]
            truth |= {f"log_mean[{k + 1}]": mean for k, mean in enumerate(means)}
            values = rng.poisson(np.exp(means[state.clip(max=living - 1)]))
        else:
            means = (10 + np.cumsum([0, *rng.uniform(1.5, 5, living - 1)]))[order]
            log_sd, own = rng.uniform(-0.3, 0.7, living), state.clip(max=living - 1)
            truth |= {f"mean[{k + 1}]": mean for k, mean in enumerate(means)}
            truth |= {f"log_sd[{k + 1}]": value for k, value in enumerate(log_sd)}
            values = rng.normal(means[own], np.exp(log_sd[own]))
        family = jm.Poisson if kind == "poisson" else jm.Normal
        emissions = {k + 1: family() for k in range(living)}
        emissions |= {death: jm.Exactly(_DEAD)} if death else {}
        seen = np.where(alive, values, _DEAD)
    initial = list(range(1, living + 1)) if spread else None
    model = jm.Hidden(jm.Markov(edges, deaths=death), emissions, initial=initial)
    return Case(model, _panel(who, times, seen), truth)


def mixture(kind: str, seed: int) -> Case:
    """Two or three classes, of any sizes, with rates of their own or with no moves."""
    rng = np.random.default_rng([seed, list(COUNTS).index(kind)])
    chain, pair, ill = GRAPHS[0][0], GRAPHS[1][0], ["1->2", "1->3", "2->3"]
    edges, classes, separate = (
        (chain, {"a": chain, "b": chain}, ["1->2"]),
        (pair, {"a": pair, "b": pair}, pair),
        (chain, {"a": chain, "b": chain}, ["1->2", "2->3"]),
        (pair, {"a": [], "b": pair, "c": pair}, ["1->2"]),
        (ill, {"a": ["1->3"], "b": ill}, ["1->3"]),
    )[seed % 5]
    subjects, logits = int(rng.choice([50, 100, 200, 400])), rng.normal(0, 1.3, len(classes))
    shared = {edge: rng.uniform(-2.3, -0.7) for edge in edges}
    truth = {edge: value for edge, value in shared.items() if edge not in separate}
    truth |= {f"class[{c}]": x - logits[0] for c, x in list(zip(classes, logits, strict=True))[1:]}
    rates, apart = [], {edge: rng.choice([-1, 1]) * rng.uniform(1, 2.7) for edge in separate}
    for number, (name, is_open) in enumerate(classes.items()):
        own = {e: shared[e] + apart.get(e, 0) * (number % 2 - 0.5) for e in is_open}
        truth |= {f"{edge}[{name}]": own[edge] for edge in separate if edge in own}
        rates.append(_matrix(edges, [own.get(edge, _NEVER) for edge in edges]))
    group = rng.choice(len(classes), subjects, p=softmax(logits))
    first = np.zeros(subjects, int)
    who, times, state = follow(np.array(rates)[group], first, _visits(rng, subjects), rng)
    markov = jm.Markov(edges, deaths=[3] * (edges is ill))
    model = jm.Mixture(markov, classes=classes, separate=separate)
    return Case(model, _panel(who, times, state + 1), truth)


def small_class(kind: str, seed: int) -> Case:
    """A few subjects in a hundred leave state 1 much sooner than the rest."""
    rng, edges = np.random.default_rng([seed, list(COUNTS).index(kind)]), GRAPHS[0][0]
    others, own = rng.uniform(-2.5, -0.7, 3), {"a": -2.0, "b": rng.uniform(-0.5, 1)}
    truth = dict(zip(edges[1:], others, strict=True)) | {f"1->2[{c}]": x for c, x in own.items()}
    truth["class[b]"] = rng.uniform(-4, -2) * rng.choice([1, 1, -1])
    group = rng.choice(2, 300, p=softmax([0, truth["class[b]"]]))
    rates = np.array([_matrix(edges, [rate, *others]) for rate in own.values()])[group]
    visits = rng.choice([0.5, 1, 2], (300, 8)).cumsum(axis=1)
    who, times, state = follow(rates, 0 * group, visits, rng)
    model = jm.Mixture(jm.Markov(edges), classes=dict.fromkeys(own, edges), separate=["1->2"])
    return Case(model, _panel(who, times, state + 1), truth)


def case(kind: str, seed: int) -> Case:
    return {"mixture": mixture, "small-class": small_class}.get(kind, hidden)(kind, seed)


def shortfalls(kind: str, seeds: Any) -> Iterator[dict[str, Any]]:
    """How far the default fit, and the model's own starts, end below a start at the truth."""
    for seed in seeds:
        model, panel, truth = case(kind, seed)
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            true = jm.fit(model, panel, start=truth, starts=1)
            own = jm.fit(model, panel, starts=len(model.bind(panel).parameters.starts))
            began = time.process_time()
            fit = jm.fit(model, panel)
        seconds = time.process_time() - began
        short, own_short = ((true.loglik - x.loglik) * true.converged for x in (fit, own))
        yield {"seed": seed, "short": short, "own": own_short, "seconds": seconds}


def main(kinds: list[str]) -> None:
    for kind in kinds or COUNTS:
        table = pd.DataFrame(shortfalls(kind, range(FIRST_SEED, FIRST_SEED + COUNTS[kind])))
        reached = (table[["short", "own"]] < 0.01).sum()
        print(
            f"{kind}: of {len(table)}, the default reaches it in {reached['short']}, with a median "
            f"of {table['seconds'].median():.2f} s of CPU, and the own starts in {reached['own']}"
        )
        print(table.query("short >= 0.01 or own >= 0.01").to_string(index=False), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
