"""The sampler beside NumPyro, and its calibration."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxmsm as jm
from benchmarks.speed import markov
from benchmarks.timing import agree, duration, timed
from jaxmsm.fitting.posterior._convergence import convergence
from tests.support import frail, illness

_PEER_DRAWS = 300  # after as many steps of warm-up, in one chain


def _numpyro(frame: pd.DataFrame, prior: pd.DataFrame) -> tuple[np.ndarray, float]:
    """Its draws, and their seconds after the warm-up. It takes each distinct gap once."""
    import numpyro
    from numpyro.infer import MCMC, NUTS

    later = np.flatnonzero(np.diff(frame["id"]) == 0) + 1
    old, new = (frame["state"].to_numpy()[rows] - 1 for rows in (later - 1, later))
    gaps, gap = np.unique(np.diff(frame["time"])[later - 1], return_inverse=True)
    edges = tuple(np.array([name.split("->") for name in prior.index], int).T - 1)

    def model() -> None:
        normal = numpyro.distributions.Normal(prior["mean"].to_numpy(), prior["sd"].to_numpy())
        rates = jnp.zeros((4, 4)).at[edges].set(jnp.exp(numpyro.sample("coef", normal)))
        matrix = rates - jnp.diag(rates.sum(axis=1))
        moved = jax.vmap(jax.scipy.linalg.expm)(gaps[:, None, None] * matrix)[gap, old]
        chances = jnp.where(new == 3, moved @ rates[:, 3], moved[np.arange(len(new)), new])
        numpyro.factor("visits", jnp.log(chances).sum())

    start = numpyro.infer.init_to_value(values={"coef": prior["mean"].to_numpy()})
    sampler = MCMC(
        NUTS(model, init_strategy=start),
        num_warmup=150,
        num_samples=_PEER_DRAWS,
        progress_bar=False,
    )
    sampler.warmup(jax.random.key(0))
    began = time.perf_counter()
    sampler.run(jax.random.key(1))
    return np.asarray(sampler.get_samples()["coef"]), time.perf_counter() - began


def sampler() -> None:
    """It needs NumPyro, which is no dependency."""
    frame = markov.cav()
    fit = jm.fit(jm.Markov(list(markov.CAV), deaths=[4]), markov.as_panel(frame))
    ours = timed(lambda: fit.sample(progress=False), 1)
    table = ours.result.summary()
    each = 1000 * ours.warm / table["ess"].min()
    draws, seconds = _numpyro(frame, ours.result.prior)
    theirs = 1000 * seconds / convergence(draws[None])[1].min()
    apart = (abs(draws.mean(axis=0) - table["mean"]) / table["sd"]).max()
    print(
        "1,000 effective draws of the worst of cav's 7 rates\n"
        f"    jaxmsm, with its warm-up: {duration(each)} (target 10 s: "
        f"{'met' if each < 10 else 'MISSED'}), from 4 chains of 1,000 in {duration(ours.warm)}, "
        f"after {ours.compile:.1f} s of compiling\n"
        f"    NumPyro with expm, one chain, without its warm-up: {duration(theirs)}\n"
        f"    {theirs / each:,.0f}x; {agree('the means, in standard deviations,', apart, 0.4)}",
        flush=True,
    )


def ranks(count: int) -> np.ndarray:
    """The rank of a truth from the prior among its posterior's draws, by data set and label."""
    rng, model = np.random.default_rng(0), jm.Markov(illness.EDGES, deaths=[3])
    prior: dict[str, Any] = {
        x: (mean, 1.0) for x, mean in zip(illness.EDGES, illness.RATES, strict=True)
    }
    found = []
    for seed in range(count):
        shifts = rng.normal(size=3)
        panel = frail.panel(illness.rows(rng, np.tile(shifts, (25, 1))))
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            draws = jm.fit(model, panel).sample(
                150, chains=2, warmup=100, seed=seed, prior=prior, progress=False
            )
        found.append((draws.coef < illness.RATES + shifts).mean())
    return np.array(found)


def calibration(count: int = 500) -> None:
    found = ranks(count)
    print(f"Simulation-based calibration, from {count} cohorts of 25")
    for label, own in zip(illness.EDGES, found.T, strict=True):
        covered = (abs(own - 0.5) < 0.45).mean()
        print(
            f"    {label}: uniform ranks p = {stats.kstest(own, 'uniform').pvalue:.2f}; "
            f"90% intervals cover {covered:.1%}"
        )
