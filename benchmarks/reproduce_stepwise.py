"""Won, Wu, Lee and Lu's Figures 3 to 6, and Pan, Zeng and Lin's Tables 1 to 3 and section 4.2."""

import itertools
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks.papers import PAN_LABELS, pan, pan_efficiency, pan_orders, won
from benchmarks.results import COLOURS, panels, show

EFFECT = "log_or[1]"
NULL = [(0.001, 0.001), (0.01, 0.01), (0.02, 0.02), (0.05, 0.05)]
DOUBLED = [(0.005, 0.01), (0.01, 0.02), (0.02, 0.04), (0.05, 0.1)]
# By incidences and n: an independent simulation's SD of the log odds ratio, and its error.
WON_SIMULATED = {
    ((0.001, 0.001), 500): (0.2832, 0.0063),
    ((0.005, 0.01), 500): (0.2796, 0.0060),
    ((0.005, 0.01), 2000): (0.1351, 0.0030),
    ((0.005, 0.01), 5000): (0.0872, 0.0019),
    ((0.05, 0.05), 500): (0.2310, 0.0053),
    ((0.05, 0.05), 2000): (0.1135, 0.0026),
    ((0.05, 0.1), 2000): (0.1073, 0.0024),
}


def _asymptotic(name: str, incidences: list) -> None:
    shares = np.arange(1, 10) / 10
    with panels(name, 2, 2) as axes:
        for axis, incidence in zip(axes, incidences, strict=True):
            for visits, colour in zip(range(2, 6), COLOURS, strict=True):
                studies = [won(incidence, visits=visits, case_share=share) for share in shares]
                spreads = [study.variance(EFFECT) ** 0.5 for study in studies]
                axis.plot(shares, spreads, color=colour, label=f"{visits} visits")
                axis.axhline(studies[0].cohort().variance(EFFECT) ** 0.5, color=colour, ls="--")
            axis.set(
                title=f"Incidences {incidence}",
                xlabel="Share of cases",
                ylabel="SD for one subject (cohort dashed)",
                ylim=0,
            )


def _finite(name: str, incidences: list, rows: dict) -> None:
    """A cohort's SD is over the data sets in which its odds ratio is finite."""
    sizes = (500, 1000, 2000, 3000, 4000, 5000)
    with panels(name, 2, 2) as axes:
        for axis, incidence in zip(axes, incidences, strict=True):
            designs = {"Case-control": won(incidence), "Cohort": won(incidence).cohort()}
            for (label, study), colour in zip(designs.items(), COLOURS, strict=False):
                found = pd.DataFrame(
                    [study.replicate(n, 1000, progress=False).summary().loc[EFFECT] for n in sizes],
                    sizes,
                )
                axis.plot(found["empirical_se"], "o-", color=colour, label=label)
                for n in sizes if label == "Case-control" else ():
                    row, other = found.loc[n], WON_SIMULATED.get((incidence, n))
                    if other is not None:
                        z = (row["empirical_se"] - other[0]) / np.hypot(
                            row["empirical_se_mcse"], other[1]
                        )
                        rows[str(incidence), n] = {
                            "sd": row["empirical_se"],
                            "recomputed": other[0],
                            "sd z": z,
                            "coverage": row["coverage"],
                            "failed": row["n_failed"],
                        }
            axis.set(
                title=f"Incidences {incidence}",
                xlabel="Subjects",
                ylabel="SD of the log odds ratio",
                ylim=0,
            )


def won_figures() -> None:
    rows: dict[Any, dict] = {}
    _asymptotic("won-3", NULL)
    _asymptotic("won-4", DOUBLED)
    _finite("won-5", NULL, rows)
    _finite("won-6", DOUBLED, rows)
    show("Won, Figures 5 and 6: by incidences and n", rows)


def _statistics(runs: jm.StudyReplicates, label: str) -> dict[str, tuple[float, float]]:
    """Each with its Monte Carlo error."""
    row = runs.summary().loc[label]
    squares = (runs.coef[label].where(runs.se[label].notna()) - row["truth"]) ** 2
    names = {"EST_SE": "model_se", "EMP_SE": "empirical_se", "CP": "coverage"}
    return {name: (row[own], row[f"{own}_mcse"]) for name, own in names.items()} | {
        "EST": (row["mean"], row["bias_mcse"]),
        "MSE": (squares.mean(), squares.sem()),
        "REL_BIAS_PCT": (100 * row["bias"] / row["truth"], 100 * row["bias_mcse"] / row["truth"]),
    }


def pan_tables() -> None:
    cells, comparator = pd.read_csv(Path(__file__).with_name("pan.csv")), {}
    for number, table in cells.groupby("table"):
        rows = {}
        for (name, n), group in table.groupby(["model", "n"], sort=False):
            study = pan(name)
            runs = study.replicate(n, 1000, progress=False)
            for cell in group.itertuples():
                ours, error = _statistics(runs, PAN_LABELS[cell.parameter])[cell.statistic]
                z = (ours - cell.recomputed) / np.hypot(error, cell.mcse)
                rows[name, n, cell.parameter, cell.statistic] = {
                    "ours": ours,
                    "published": cell.printed,
                    "recomputed": cell.recomputed,
                    "recomputed z": z,
                    "stopped": runs.counts["stopped"],
                }
            if number == 2:
                runs = study.replicate(
                    n, 1000, analysis=study.model.replace(structural=True), progress=False
                )
                for parameter, label in PAN_LABELS.items():
                    found = _statistics(runs, label)
                    comparator[name, n, parameter] = {
                        key: found[key][0] for key in ("REL_BIAS_PCT", "EMP_SE", "CP")
                    }
        show(f"Pan, Table {number}: the pseudo conditional score", rows)
    print(f"Pan, Table 2: maximum likelihood\n{pd.DataFrame(comparator).T.round(3)}\n")
    bounds = {
        key: pan_efficiency(*key).efficiency()["efficiency"]
        for key in itertools.product((0.3, 0.15), (2, 3))
    }
    print(
        f"Pan, section 4.2: efficiency, by X's variance and visits after the first\n"
        f"{pd.DataFrame(bounds).T.round(3)}\n",
        flush=True,
    )


def pan_orders_table(replicates: int = 1000) -> None:
    study = pan_orders()
    for n in (200, 400, 800):
        chosen: dict[str, Counter] = {"p_aic": Counter(), "p_bic": Counter()}
        for number in range(replicates):
            try:
                with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
                    table = jm.select_order(study.model, study.simulate(n, replicate=number))
            except jm.InputError:
                continue
            for name, counts in chosen.items():
                counts[table[name].idxmin()] += 1
        tables = {name: pd.Series(counts).unstack(fill_value=0) for name, counts in chosen.items()}
        print(
            f"Pan, Table 3 with a random first X, n = {n}: orders chosen, q by r, where (2, 2) is "
            f"true; the full model was solved in {chosen['p_bic'].total():,} of {replicates:,}\n"
            f"{pd.concat(tables, axis=1).fillna(0).astype(int)}\n",
            flush=True,
        )
