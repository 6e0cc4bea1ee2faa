"""An illness-death cohort with yearly visits, and its likelihood in closed form."""

import numpy as np
import pandas as pd
from scipy import optimize

import jaxmsm as jm

EDGES = ["1->2", "1->3", "2->3"]
RATES = np.log([0.08, 0.03, 0.2])


def rows(rng, log_ratios, ill=False):
    """`log_ratios` are by subject and edge, and `ill` marks those who enter in state 2."""
    waits = rng.exponential(np.exp(-RATES - log_ratios))
    onset = np.where(ill, 0, waits[:, 0])
    death = np.where(onset < waits[:, 1], onset + waits[:, 2], waits[:, 1])
    time = np.c_[np.tile(np.arange(6.0), (len(death), 1)), death]
    state = np.c_[1 + (time[:, :6] >= onset[:, None]), np.full(len(death), 3)]
    seen = np.c_[time[:, :6] < death[:, None], death < 5]
    return pd.DataFrame({"id": np.nonzero(seen)[0], "time": time[seen], "state": state[seen]})


def fit(frame, edges=EDGES, **options):
    panel = jm.Panel(frame, subject="id", time="time", state="state", **options)
    return jm.fit(jm.Markov(edges, deaths=[3]), panel)


class Likelihood:
    def __init__(self, frame):
        who, time, state = (frame[name].to_numpy() for name in ("id", "time", "state"))
        same = who[1:] == who[:-1]
        self.who, self.gap = who[1:][same], np.diff(time)[same]
        self.move = (10 * state[:-1] + state[1:])[same]

    def __call__(self, log_rates):
        """By subject, from their log rates by edge."""
        (a, b, c), t = np.exp(log_rates[self.who].T), self.gap
        well, ill = np.exp(-(a + b) * t), np.exp(-c * t)
        onset = a * (ill - well) / (a + b - c)
        chances = {11: well, 12: onset, 13: well * b + onset * c, 22: ill, 23: ill * c}
        chance = np.select([self.move == move for move in chances], list(chances.values()))
        return np.bincount(self.who, np.log(chance))

    def scores(self, log_rates, step=1e-5):
        shifts = step * np.eye(3)
        return np.array([self(log_rates + x) - self(log_rates - x) for x in shifts]).T / (2 * step)

    def information(self, log_rates, terms, step=1e-4):
        """Of coefficients, each of which multiplies a column on an edge."""

        def gradient(at):
            scores = self.scores(at)
            return np.array([column @ scores[:, edge] for edge, column in terms])

        shifts = (step * np.outer(column, np.eye(3)[edge]) for edge, column in terms)
        changes = [gradient(log_rates - x) - gradient(log_rates + x) for x in shifts]
        return np.array(changes) / (2 * step)

    def maximum(self, terms):
        """The log-likelihood, and the coefficients and SEs of these terms beside the intercepts."""
        terms = [(edge, np.ones(self.who.max() + 1)) for edge in range(3)] + terms

        def log_rates(beta):
            return RATES + sum(
                np.outer(b * column, np.eye(3)[edge])
                for b, (edge, column) in zip(beta, terms, strict=True)
            )

        def cost(beta):
            scores = self.scores(at := log_rates(beta))
            return -self(at).sum(), -np.array([column @ scores[:, edge] for edge, column in terms])

        found = optimize.minimize(cost, np.zeros(len(terms)), jac=True, method="BFGS", tol=1e-5)
        variances = np.diag(np.linalg.inv(self.information(log_rates(found.x), terms)))
        return -found.fun, found.x[3:], np.sqrt(variances[3:])
