"""`jaxmsm demo`: fit a simulated cohort and screen markers, then design a study and check it."""

import math
import time

import numpy as np
import pandas as pd

import jaxmsm as jm

_RATES = {  # per year, for an untreated person of 60
    "mild->moderate": 0.20,
    "moderate->mild": 0.12,
    "moderate->severe": 0.25,
    "mild->dead": 0.03,
    "moderate->dead": 0.08,
    "severe->dead": 0.30,
}
_RATIOS = {"mild->moderate:treated": 0.6, "mild->dead:I(age - 60)": 1.07}
_COVARIATES = {"mild->moderate": "treated", "mild->dead": "I(age - 60)"}
_GENETIC, _ALLELE_RATIO = "moderate->severe", 2.5


def run() -> None:
    panel = _cohort()
    _screen_markers(_fit_a_cohort(panel), panel)
    _design_a_study()


def _cohort() -> jm.Panel:
    values = _RATES | _RATIOS | {f"{_GENETIC}:planted": _ALLELE_RATIO}
    cohort = jm.Study(
        jm.Markov(list(_RATES), covariates=_COVARIATES | {_GENETIC: "planted"}, deaths=["dead"]),
        truth={label: math.log(value) for label, value in values.items()},
        protocol=jm.Protocol(visits=7, end=7, dropout_rate=0.06, jitter=0.1),
        population={
            "treated": jm.Bernoulli(0.5),
            "age": dict.fromkeys(range(41, 81), 1 / 40),
            "planted": {0: 0.49, 1: 0.42, 2: 0.09},
        },
        initial={"mild": 0.75, "moderate": 0.25},
    )
    return cohort.simulate(600, seed=1)


def _fit_a_cohort(panel: jm.Panel) -> jm.Fit:
    print("A simulated cohort with kidney disease, staged at yearly visits:\n")
    print(panel.frame.head(6).round(2).to_string(index=False), end="\n\n", flush=True)

    alive = {"alive": ["mild", "moderate", "severe"]}
    fit = jm.fit(
        jm.Markov(list(_RATES), covariates=_COVARIATES, deaths=["dead"], censored=alive), panel
    )
    truth = ", ".join(f"{label} {ratio}" for label, ratio in _RATIOS.items())
    print(f"{fit}\n\nThe true hazard ratios: {truth}\n")

    matrix = fit.transition_matrix(5, at={"treated": 1, "age": 60})
    print("Five-year transition probabilities for a treated person of 60:")
    print(pd.DataFrame(matrix.value, *matrix.axes.values()).round(3), end="\n\n", flush=True)
    return fit


def _screen_markers(fit: jm.Fit, panel: jm.Panel) -> None:
    generator, planted = np.random.default_rng(0), panel.frame.groupby("subject")["planted"].first()
    calls = generator.binomial(2, generator.uniform(0.05, 0.5, 1999), (len(planted), 1999))
    markers = pd.DataFrame(calls, planted.index).add_prefix("rs").assign(planted=planted)
    hits = jm.screen(fit, markers, on=[_GENETIC], progress=False)
    print(
        f"A screen of 2,000 markers on {_GENETIC}, of which one has a hazard ratio of "
        f"{_ALLELE_RATIO:g} for each allele (genomic inflation {jm.genomic_inflation(hits):.2f}):"
    )
    top = hits.nsmallest(3, "p_value")[["marker", "effect_allele_frequency", "p_value", "q_value"]]
    print(top.to_string(index=False, float_format="{:.2g}".format), end="\n\n", flush=True)


def moon_study() -> jm.Study:
    """An illness-death study of Moon, Zeng and Cook, which `jaxmsm doctor` also times."""
    return jm.illness_death_study(
        p_ill=0.25,
        p_dead=0.25,
        p_seen_dead=0.2,
        death_ratio=1.1,
        hazard_ratio=0.75,
        prevalence=0.25,
        visits=5,
    )


def _design_a_study() -> None:
    study = moon_study()
    n = study.sample_size("0->1:x", power=0.8)
    print(
        f"An illness-death study with 5 visits needs {n:,} subjects for 80% power at a hazard "
        "ratio of 0.75.",
        flush=True,
    )
    began = time.perf_counter()
    effect = study.replicate(n, 2000, seed=0).summary().loc["0->1:x"]
    print(
        f"In 2,000 simulated studies the power was {effect['rejection']:.1%} (Monte Carlo error "
        f"{effect['rejection_mcse']:.1%}), and the 95% interval covered the truth in "
        f"{effect['coverage']:.1%}.\nThey took {time.perf_counter() - began:.1f} s, any "
        "compilation included."
    )
