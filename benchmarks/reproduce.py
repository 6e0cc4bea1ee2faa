"""`python -m benchmarks.reproduce [NAME ...]`: the papers' simulations at full size, and figures.

This file has Moon, Zeng and Cook's Tables 1 and 2 and Figures 3 to 7, and Jiang and Cook's Tables 1
and 2. A z beside a figure is its distance from the published or recomputed one, in Monte Carlo
errors of the two together.
"""

import itertools
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

import jaxmsm as jm
from benchmarks.adjustment import adjustment
from benchmarks.calibration import CLASSES, EDGES, ON_CLASSES, calibration
from benchmarks.checks import pearson, predictions
from benchmarks.genome_wide import genome_wide
from benchmarks.reproduce_stepwise import pan_orders_table, pan_tables, won_figures
from benchmarks.results import COLOURS, panels, show
from benchmarks.set_levels import set_levels, set_power
from benchmarks.speed import effects, posteriors
from benchmarks.speed.ageing import coverage
from benchmarks.speed.sets import beside_skat
from benchmarks.speed.studies import jittered, moon

EFFECT = "0->1:x"
# By power, p_ill, visits and prevalence: n, the mean SE, and the regular and jittered powers.
MOON_1 = {
    (0.8, 0.10, 5, 0.25): (8442, 0.1031, 81.3, 81.9),
    (0.8, 0.10, 5, 0.05): (35025, 0.1029, 82.0, 84.1),
    (0.8, 0.10, 10, 0.25): (8102, 0.1030, 82.0, 82.1),
    (0.8, 0.10, 10, 0.05): (33615, 0.1030, 81.9, 83.6),
    (0.8, 0.25, 5, 0.25): (3290, 0.1031, 82.0, 82.9),
    (0.8, 0.25, 5, 0.05): (13601, 0.1031, 81.0, 82.2),
    (0.8, 0.25, 10, 0.25): (3157, 0.1031, 82.1, 81.2),
    (0.8, 0.25, 10, 0.05): (13052, 0.1032, 82.5, 83.3),
    (0.9, 0.10, 5, 0.25): (11301, 0.0890, 90.8, 91.7),
    (0.9, 0.10, 5, 0.05): (46888, 0.0889, 91.3, 92.7),
    (0.9, 0.10, 10, 0.25): (10846, 0.0890, 91.4, 91.6),
    (0.9, 0.10, 10, 0.05): (45001, 0.0889, 91.2, 92.3),
    (0.9, 0.25, 5, 0.25): (4405, 0.0890, 91.7, 91.4),
    (0.9, 0.25, 5, 0.05): (18208, 0.0890, 92.1, 92.2),
    (0.9, 0.25, 10, 0.25): (4227, 0.0890, 92.1, 91.6),
    (0.9, 0.25, 10, 0.05): (17472, 0.0890, 92.2, 92.9),
}
# By visits and error rate: the empirical SEs of 0->1, 0->2, 1->2 and x, then their coverages.
MOON_2 = {
    (5, 0.0): ((0.059, 0.056, 0.156, 0.130), (94.9, 95.4, 95.4, 95.6)),
    (5, 0.1): ((0.071, 0.057, 0.201, 0.163), (95.2, 95.4, 95.2, 94.4)),
    (5, 0.2): ((0.090, 0.062, 0.264, 0.202), (94.6, 95.5, 95.4, 95.2)),
    (10, 0.0): ((0.058, 0.055, 0.148, 0.128), (95.0, 95.0, 95.2, 95.8)),
    (10, 0.1): ((0.066, 0.056, 0.172, 0.146), (94.7, 95.6, 95.0, 94.8)),
    (10, 0.2): ((0.076, 0.058, 0.202, 0.166), (94.5, 95.6, 95.8, 95.2)),
}
# By label: the truth, then the empirical SE and the coverage with 15 visits and with 30.
JIANG_1 = {
    "0->1": (0.4758850, 0.091, 95.0, 0.088, 95.3),
    "0->2": (0.4758850, 0.092, 94.5, 0.086, 95.3),
    "1->3": (0.6660213, 0.214, 94.4, 0.196, 94.3),
    "2->3": (0.6660213, 0.214, 94.0, 0.195, 94.5),
    "class[left]": (-0.2291081, 0.147, 96.3, 0.140, 95.7),
    "class[right]": (-0.2291081, 0.148, 95.1, 0.141, 95.9),
    "class[both]": (-0.4969467, 0.157, 96.1, 0.150, 96.3),
    "class[left]:x1": (0.0953102, 0.152, 96.0, 0.145, 96.0),
    "class[both]:x1": (0.1823216, 0.156, 95.7, 0.151, 95.1),
}
# By the unilateral and bilateral odds ratios: the published rejection rates, then those of an
# independent recomputation, for 15 visits and 5% and 10% carriers, and the same for 30.
JIANG_2 = {
    (1.0, 1.0): ((6.8, 6.0, 6.2, 5.3), (5.65, 5.45, 5.24, 5.38)),
    (1.0, 1.25): ((12.4, 13.0, 12.4, 15.5), (9.35, 13.85, 8.88, 13.5)),
    (1.0, 1.5): ((23.6, 35.9, 26.0, 42.4), (22.1, 36.58, 21.45, 35.25)),
    (1.0, 2.0): ((58.5, 75.9, 58.3, 85.5), (56.88, 82.15, 57.33, 82.88)),
    (1.25, 1.25): ((8.7, 13.1, 9.5, 13.1), (8.82, 12.3, 8.73, 12.62)),
    (1.25, 1.5): ((17.1, 26.8, 21.6, 30.4), (14.98, 25.7, 15.15, 25.83)),
    (1.25, 2.0): ((46.4, 66.5, 46.6, 71.0), (42.93, 70.55, 42.9, 71.53)),
    (1.5, 1.5): ((17.1, 33.3, 18.6, 35.1), (17.07, 31.73, 17.75, 31.85)),
    (1.5, 2.0): ((38.1, 59.8, 41.3, 66.3), (35.85, 63.9, 36.42, 64.08)),
    (2.0, 2.0): ((39.5, 68.4, 36.5, 69.4), (39.08, 70.88, 40.12, 71.78)),
}


def _beside(row: pd.Series, name: str, published: float, scale: float = 1.0) -> dict[str, float]:
    """The published run had as many replicates as ours, and so the same error."""
    ours, error = scale * row[name], scale * row[f"{name}_mcse"]
    return {
        name: ours,
        f"{name} published": published,
        f"{name} z": (ours - published) / (2**0.5 * error),
    }


def _errors_and_coverage(
    table: pd.DataFrame, label: str, spread: float, coverage: float
) -> dict[str, float]:
    row = table.loc[label]
    return (
        _beside(row, "empirical_se", spread)
        | _beside(row, "coverage", coverage, 100)
        | {"failed": row["n_failed"]}
    )


def moon_1() -> None:
    rows = {}
    for seed, (key, (n, mean_se, *powers)) in enumerate(MOON_1.items()):
        study = moon(p_ill=key[1], visits=key[2], prevalence=key[3])
        size = study.sample_size(EFFECT, power=key[0])
        for name, scheme, power in zip(
            ("regular", "jittered"), (study, jittered(study)), powers, strict=True
        ):
            row = scheme.replicate(size, 2000, seed=seed).summary().loc[EFFECT]
            own = {
                "n": size,
                "n published": n,
                "model_se": row["model_se"],
                "model_se published": mean_se,
            }
            rows[*key, name] = (
                own | _beside(row, "rejection", power, 100) | {"coverage": 100 * row["coverage"]}
            )
    show("Moon, Table 1: by power, p_ill, visits, prevalence and scheme", rows)


def moon_2() -> None:
    rows = {}
    for (visits, error), published in MOON_2.items():
        table = (
            moon(visits=visits, false_positive=error, false_negative=error)
            .replicate(2000, 2000)
            .summary()
        )
        for label, *figures in zip(table.index, *published, strict=True):
            rows[visits, error, label] = _errors_and_coverage(table, label, *figures)
    show("Moon, Table 2: by visits, error rate and label", rows)


def _jiang(visits: int) -> jm.Study:
    """The published SE of the first slope is that of a fit with the two unilateral slopes tied."""
    tied = [["class[left]:x1", "class[right]:x1"]]
    return jm.Study(
        jm.Mixture(jm.Markov(EDGES), classes=CLASSES, membership="x1", equal=tied),
        truth={label: figures[0] for label, figures in JIANG_1.items()},
        protocol=jm.Protocol(jm.PoissonVisits(visits), end=1),
        population={"x1": jm.Bernoulli(0.5)},
    )


def jiang_1() -> None:
    rows = {}
    for index, visits in enumerate((15, 30)):
        table = _jiang(visits).replicate(2000, 1000).summary()
        for label, figures in JIANG_1.items():
            rows[visits, label] = _errors_and_coverage(
                table, label, *figures[1 + 2 * index : 3 + 2 * index]
            )
    show("Jiang, Table 1: by mean visits and label", rows)


def _carrying(truth: pd.Series, share: float, ratios: tuple[float, float]) -> np.ndarray:
    """P(G = 1) by x1 and class, with the intercepts that keep the classes as common as before."""
    names, effects = list(CLASSES)[1:], np.log([1, ratios[0], *ratios])
    logits = np.pad(
        [[truth[f"class[{c}]"] + x * truth[f"class[{c}]:x1"] for c in names] for x in (0, 1)],
        ((0, 0), (1, 0)),
    )
    wanted = softmax(logits, axis=1).mean(axis=0)
    for _ in range(100):
        carriers = share * softmax(logits + effects, axis=1)
        everyone = carriers + (1 - share) * softmax(logits, axis=1)
        logits = logits + np.log(wanted / everyone.mean(axis=0))
    return carriers / everyone


def _jiang_rejections(visits: int, cells: list, cohorts: int, each: int) -> np.ndarray:
    """By cohort and cell. Classes are drawn given the histories, and markers given the classes."""
    study, rng, rates = _jiang(visits), np.random.default_rng(visits), []
    chances = np.stack([_carrying(study.truth, share, ratios) for ratios, share in cells], axis=-1)
    truth = study.truth.to_dict()
    for seed in range(cohorts):
        panel = study.simulate(2000, seed=seed)
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            posterior = jm.fit(study.model, panel, start=truth, max_iterations=0).classes()
            fit = jm.fit(study.model, panel, start=truth)
        x = panel.frame.groupby("subject")["x1"].first()[posterior.index].to_numpy(int)
        chance = np.einsum("sc,scm->sm", posterior, chances[x]).repeat(each, axis=1)
        markers = pd.DataFrame(rng.random(chance.shape) < chance, posterior.index)
        hits = jm.screen(fit, markers, on=ON_CLASSES, test="observed", progress=False)
        rates.append((hits["p_value"] < 0.05).to_numpy().reshape(-1, each).mean(axis=1))
    return 100 * np.array(rates)


def jiang_2(cohorts: int = 200, each: int = 25) -> None:
    """Each cohort serves every cell, `each` times. An indefinite variance rejects nothing."""
    cells, rows = list(itertools.product(JIANG_2, (0.05, 0.1))), {}
    for index, visits in enumerate((15, 30)):
        rates = _jiang_rejections(visits, cells, cohorts, each)
        for (ratios, share), column in zip(cells, rates.T, strict=True):
            published, recomputed = (half[2 * index + (share > 0.05)] for half in JIANG_2[ratios])
            ours, error = column.mean(), column.std() / cohorts**0.5
            row = {"rejection": ours, "mcse": error}
            null = ratios == (1, 1)
            for name, value, runs in (
                ("published", published, 1000 if null else 500),
                ("recomputed", recomputed, 40_000 if null else 4000),
            ):
                both = np.hypot(error, (value * (100 - value) / runs) ** 0.5)
                row |= {name: value, f"{name} z": (ours - value) / both}
            rows[*ratios, visits, share] = row
    show(
        "Jiang, Table 2: by the two odds ratios, mean visits and carriers",
        dict(sorted(rows.items())),
    )


def _grid(
    name: str,
    quantity: str,
    curves: Any,
    risks: tuple = (0.1, 0.25, 0.5),
    deaths: tuple = (0.1, 0.25, 0.5),
) -> None:
    """A panel for each p_ill and p_dead. `curves` yields labels, series and best points."""
    with panels(f"moon-{name}", len(risks), len(deaths)) as axes:
        for axis, (p_ill, p_dead) in zip(axes, itertools.product(risks, deaths), strict=True):
            lines = zip(curves(p_ill=p_ill, p_dead=p_dead, p_seen_dead=0.05), COLOURS, strict=False)
            for (label, series, best), colour in lines:
                axis.plot(series, label=label, color=colour)
                axis.plot([best] * bool(best), [series.get(best)] * bool(best), "o", color=colour)
            title = f"p_ill = {p_ill}, p_dead = {p_dead}"
            axis.set(title=title, xlabel="Planned visits", ylabel=quantity)
            if quantity == "Relative cost":
                axis.set_ylim(0.95, 2)


def _powers(**settings: float) -> Any:
    studies = {visits: moon(visits=visits, **settings) for visits in range(1, 21)}
    for n in (5000, 10_000, 15_000):
        yield (
            f"n = {n:,}",
            pd.Series({visits: s.power(EFFECT, n=n) for visits, s in studies.items()}),
            None,
        )


def _costs(**settings: float) -> Any:
    study = moon(**settings)
    for cost in (0.5, 0.2, 0.05):
        best = study.cheapest(EFFECT, recruit_cost=1, visit_cost=cost)
        yield f"visit cost {cost}", best.table["relative_cost"], best.visits


def _budgets(**settings: float) -> Any:
    for cost in (0.5, 0.2, 0.05):
        best = moon(**settings).most_powerful(
            EFFECT, budget=3500, recruit_cost=1, visit_cost=cost, max_visits=20
        )
        yield f"visit cost {cost}", best.table["power"], best.visits


def _misread(*errors: tuple[float, float]) -> Any:
    def curves(**settings: float) -> Any:
        for positive, negative in errors:
            study = moon(false_positive=positive, false_negative=negative, **settings)
            with warnings.catch_warnings(
                record=True, action="always", category=jm.DesignWarning
            ) as edge:
                best = study.cheapest(EFFECT, recruit_cost=1, visit_cost=0.5, max_visits=16)
            yield (
                f"FP {positive}, FN {negative}",
                best.table["relative_cost"],
                None if edge else best.visits,
            )

    return curves


def figures() -> None:
    """Figures 6 and 7 stop at 16 visits, where they are exact. A later optimum has no dot."""
    _grid("3", "Power", _powers)
    _grid("4", "Relative cost", _costs)
    _grid("5", "Power", _budgets, risks=(0.5,), deaths=(0.1,))
    _grid("6", "Relative cost", _misread((0, 0), (0.1, 0.1), (0.2, 0.2)))
    _grid("7", "Relative cost", _misread((0, 0), (0.2, 0), (0, 0.2), (0.2, 0.2)))


PARTS = {
    "moon-1": moon_1,
    "moon-2": moon_2,
    "jiang-1": jiang_1,
    "jiang-2": jiang_2,
    "calibration": calibration,
    "adjustment": adjustment,
    "genome-wide": genome_wide,
    "set-levels": set_levels,
    "set-power": set_power,
    "skat": beside_skat,
    "predictions": predictions,
    "pearson": pearson,
    "ageing": coverage,
    "effects": effects.coverage,
    "posteriors": posteriors.calibration,
    "moon-figures": figures,
    "won": won_figures,
    "pan": pan_tables,
    "pan-3": pan_orders_table,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"No part named {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
