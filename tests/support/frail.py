"""Illness-death cohorts with random effects, and their likelihoods summed over a fine grid."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import jaxmsm as jm
from tests.support import illness

MARKOV = jm.Markov(illness.EDGES, covariates={"1->2": "x"}, deaths=[3])
TRUTH = dict(zip(illness.EDGES, illness.RATES + 0.7, strict=True)) | {"1->2:x": 0.4}
ILLNESS, DEATH = [1, 0, 0], [0, 1, 1]


def rows(seed, subjects, loadings, centres=None):
    """`loadings` are by standard normal deviate and edge. Centres share theirs."""
    rng, loadings = np.random.default_rng(seed), np.atleast_2d(loadings)
    group = np.arange(subjects) % (centres or subjects)
    x, own = rng.normal(size=subjects), rng.normal(size=(group.max() + 1, len(loadings))) @ loadings
    frame = illness.rows(rng, 0.7 + own[group] + np.outer(0.4 * x, ILLNESS))
    return frame.join(pd.DataFrame({"x": x, "centre": [f"c{k:03d}" for k in group]}), on="id")


def panel(frame, **options):
    return jm.Panel(frame, subject="id", time="time", state="state", **options)


def covariance(coef):
    sd = np.exp([x for label, x in coef.items() if label.startswith("random_log_sd")])
    upper = np.zeros((len(sd), len(sd)))
    upper[np.triu_indices(len(sd), 1)] = np.tanh([x for k, x in coef.items() if "corr" in k])
    return (np.eye(len(sd)) + upper + upper.T) * np.outer(sd, sd)


def grid(coef, step):
    """Effects at even steps of their deviates, and the log probability of each."""
    factor = np.linalg.cholesky(covariance(coef))
    line = np.arange(-7, 7, step) + step / 2
    nodes = np.stack(np.meshgrid(*[line] * len(factor)), -1).reshape(-1, len(factor))
    nodes = nodes[np.linalg.norm(nodes, axis=1) < 7]
    log_prior = -(nodes**2).sum(axis=1) / 2
    return nodes @ factor.T, log_prior - logsumexp(log_prior)


def log_rates(coef, x):
    return coef[illness.EDGES].to_numpy() + np.outer(coef["1->2:x"] * x, ILLNESS)


def joint(frame, coef, targets, by="id", step=0.1, copies=1):
    """The effects on a grid, and by effect and group the log of its prior times the likelihood."""
    people, likelihood = frame.groupby("id", as_index=False).first(), illness.Likelihood(frame)
    base, group = log_rates(coef, people["x"]), pd.factorize(people[by], sort=True)[0]
    effects, log_prior = grid(coef, step)
    with np.errstate(divide="ignore"):
        each = [np.bincount(group, copies * likelihood(base + own @ targets)) for own in effects]
    return effects, log_prior[:, None] + each


def loglik(*arguments, **options):
    return logsumexp(joint(*arguments, **options)[1], axis=0).sum()


def occupancy(log_rates, time):
    """From state 1, for rates along the last axis."""
    a, b, c = np.exp(log_rates).T
    well = np.exp(-(a + b) * time)
    ill = a * (np.exp(-c * time) - well) / (a + b - c)
    return np.stack([well, ill, 1 - well - ill], axis=-1)
