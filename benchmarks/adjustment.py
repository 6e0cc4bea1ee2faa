"""Screens of markers that act on other transitions: their level, their power and their effects.

A cohort is simulated with one marker. More markers with the same joint law are then drawn from each
subject's posterior genotype, so that one null fit serves many tests.
"""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import binom

import jaxmsm as jm

SUBJECTS, LEVEL = 3000, 1e-3
TRIPLE = float(np.log(3))
_ILLNESS = {"1->2": 0.037, "1->3": 0.03, "2->3": 1 / 6}
_RETURNS = {"1->2": 0.15, "2->1": 0.3, "2->3": 0.2, "1->3": 0.02}
_LEAST_Z = 2.3  # under which a marker is not screened, since it could not reach LEVEL


class Family(NamedTuple):
    """`analysis` is the model that is fitted, if it is not the true one."""

    model: Any
    truth: dict[str, float]
    analysis: Any = None


def _logs(rates: dict[str, float]) -> dict[str, float]:
    return {label: float(np.log(rate)) for label, rate in rates.items()}


@cache
def family(name: str) -> Family:
    illness, returns = (jm.Markov(list(rates), deaths=[3]) for rates in (_ILLNESS, _RETURNS))
    if name == "hidden":
        model = jm.Hidden(
            illness, jm.Misclassification({"1->2": 0.05, "2->1": 0.15}), initial=[1, 2]
        )
        return Family(model, _logs(_ILLNESS | {"initial[2]": 0.15}))
    if name in ("mixture", "wrong model"):
        classes = {"stayer": ["1->3"], "mover": list(_RETURNS)}
        truth = _logs(_RETURNS | {"1->2": 0.3, "class[mover]": 1.0})
        return Family(
            jm.Mixture(returns, classes=classes), truth, returns if name != "mixture" else None
        )
    return Family(*{"moves back": (returns, _logs(_RETURNS))}.get(name, (illness, _logs(_ILLNESS))))


class Setting(NamedTuple):
    """A marker adds `effect` to the labels in `acts`, and "entry" is the log odds of entering ill.

    The family "sampled" keeps a third of those who stay well, with weights of 3.
    """

    family: str
    acts: tuple[str, ...]
    on: tuple[str, ...]
    frequency: float = 0.1
    effect: float = TRIPLE

    def __str__(self) -> str:
        acts, on = (", ".join(names) or "nothing" for names in (self.acts, self.on))
        return f"{self.family:12}{acts:18}{on:12}{self.frequency:<7g}"

    def truth(self, copies: int) -> dict[str, float]:
        own = family(self.family).truth
        return {
            label: value + copies * self.effect * (label in self.acts)
            for label, value in own.items()
        }

    def ill_at_entry(self, copies: int) -> float:
        odds = 0.2 * np.exp(copies * self.effect) * ("entry" in self.acts)
        return float(odds / (1 + odds))


SETTINGS = {  # with the numbers of cohorts, and of markers in each
    Setting("illness", ("entry",), ("2->3",)): (10, 6000),
    Setting("illness", ("1->2",), ("2->3",)): (60, 1000),
    Setting("illness", ("1->3",), ("1->2",)): (10, 2000),
    Setting("illness", ("2->3",), ("1->2",)): (80, 300),
    Setting("illness", ("2->3",), ("1->2",), 0.02): (30, 3000),
    Setting("sampled", ("1->2",), ("2->3",)): (20, 1000),
    Setting("wrong model", ("2->3",), ("1->2",)): (10, 1000),
    Setting("hidden", ("initial[2]",), ("1->2",)): (10, 3000),
    Setting("illness", ("1->2",), ("1->3",)): (10, 2000),
    Setting("illness", ("1->2",), ("2->3",), 0.02): (20, 3000),
    Setting("illness", ("entry", "1->2"), ("2->3",)): (10, 2000),
    Setting("illness", ("1->2",), ("1->3", "2->3")): (10, 2000),
    Setting("moves back", ("1->2",), ("2->1",)): (10, 2000),
    Setting("mixture", ("1->2",), ("2->3",)): (10, 2000),
}


@cache
def _study(setting: Setting, copies: int) -> jm.Study:
    ill = setting.ill_at_entry(copies)
    return jm.Study(
        family(setting.family).model,
        truth=setting.truth(copies),
        protocol=jm.Protocol(5, end=5),
        **({"initial": {1: 1 - ill, 2: ill}} if ill else {}),
    )


class Cohort(NamedTuple):
    """`posterior` has the probabilities of 0, 1 and 2 copies for each subject."""

    fit: jm.Fit
    panel: jm.Panel
    marker: pd.Series
    posterior: np.ndarray

    @classmethod
    def of(cls, setting: Setting, seed: int, subjects: int = SUBJECTS) -> "Cohort":
        rng, kind = np.random.default_rng(seed), family(setting.family)
        marker = rng.binomial(2, setting.frequency, subjects)
        parts = (_study(setting, g).simulate(subjects, seed=3 * seed + g).frame for g in range(3))
        rows = pd.concat(
            part[marker[pd.factorize(part["subject"])[0]] == g] for g, part in enumerate(parts)
        ).sort_values(["subject", "time"])
        marker, weights = pd.Series(marker, rows["subject"].unique(), name="g"), None
        if setting.family == "sampled":
            well = (~rows["state"].astype(str).isin(["2", "3"])).groupby(rows["subject"]).all()
            marker = marker[~well | (rng.random(subjects) < 1 / 3)]
            rows = rows[rows["subject"].isin(marker.index)]
            rows, weights = rows.assign(w=rows["subject"].map(1 + 2 * well)), "w"
        panel = jm.Panel(rows, subject="subject", time="time", state="state", weights=weights)
        truth = _study(setting, 0)
        model = truth.model
        if kind.analysis is not None:
            model = kind.analysis.replace(censored={"alive": [1, 2]})
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            start = None if kind.analysis else truth.truth.to_dict()
            fit = jm.fit(model, panel, start=start, variance=weights and "robust")
        return cls(fit, panel, marker, _posterior(setting, rows))

    def markers(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        uniform = rng.random((len(self.marker), count), np.float32)
        calls = sum(uniform > line[:, None] for line in self.posterior.cumsum(axis=1).T[:2])
        return pd.DataFrame(calls, self.marker.index).add_prefix("m")


def _posterior(setting: Setting, rows: pd.DataFrame) -> np.ndarray:
    panel = jm.Panel(rows, subject="subject", time="time", state="state")
    likelihood, logs = jm.likelihood(_study(setting, 0).model, panel), []
    began_ill = rows.groupby("subject")["state"].first().astype(str).to_numpy() == "2"
    for copies in range(3):
        theta = _study(setting, copies).truth[list(likelihood.names)].to_numpy()
        ill = setting.ill_at_entry(copies)
        entry = np.log(np.where(began_ill, ill, 1 - ill)) if ill else 0.0
        prior = binom.logpmf(copies, 2, setting.frequency)
        logs.append(np.asarray(likelihood.by_subject(theta)) + entry + prior)
    return softmax(np.array(logs), axis=0).T


def _rough_z(cohort: Cohort, markers: pd.DataFrame, on: tuple[str, ...]) -> np.ndarray:
    """The length of the tested scores' z, given the null model's other scores and the entry."""
    rows = cohort.panel.frame
    unweighted = jm.Panel(rows, subject="subject", time="time", state="state")
    likelihood = jm.likelihood(cohort.fit.model, unweighted)
    theta = cohort.fit.coef[list(likelihood.names)].to_numpy()
    scores, first = (
        np.asarray(jax.jacfwd(likelihood.by_subject)(theta)),
        rows.groupby("subject").first(),
    )
    tested = np.isin(likelihood.names, on)
    rates = np.array(
        [("->" in name and "[" not in name) or "initial" in name for name in likelihood.names]
    )
    given = np.column_stack([pd.get_dummies(first["state"]), scores[:, rates & ~tested]]).astype(
        float
    )
    weighted = scores[:, tested] * np.asarray(first.get("w", np.ones(len(first))))[:, None]
    left, g = (
        x - given @ np.linalg.lstsq(given, x)[0] for x in (weighted, markers.to_numpy(float))
    )
    mean = np.maximum(markers.to_numpy(float) - g, markers.mean().to_numpy() / 2)
    variances = np.einsum("sm,sj,sk->mjk", mean * (1 - mean / 2), left, left, optimize=True)
    totals = g.T @ left
    return np.sqrt((totals * np.linalg.solve(variances, totals[..., None])[..., 0]).sum(axis=1))


def _cohorts(setting: Setting, count: int, each: int) -> Iterator[tuple[Cohort, pd.DataFrame]]:
    for seed in range(count):
        cohort = Cohort.of(setting, seed)
        yield cohort, cohort.markers(np.random.default_rng([seed, 1]), each)


def _mean(values: Any, scale: float = 1.0) -> str:
    """With the Monte Carlo error between cohorts."""
    values = np.asarray(values, float) / scale
    return f"{values.mean():8.2f} ±{values.std(ddof=1) / len(values) ** 0.5:5.2f}"


def level(settings: dict[Setting, tuple[int, int]] = SETTINGS) -> None:
    """Nearly every such marker is refitted, so those with a small rough z-score are passed over.

    The least rough z-score of any rejected marker shows how safe that is.
    """
    print(
        f"Rejections at {LEVEL:g} over nominal: markers in cohorts of "
        f"{SUBJECTS:,}\n{'model':12}{'acts on':18}{'tested':12}{'MAF':7}"
        f"{'markers':>8}{'default':>15}{'permutations':>15}{'adjust_for=[]':>15}{'least z':>9}"
    )
    for setting, (cohorts, each) in settings.items():
        counts, least = [], np.inf
        for cohort, markers in _cohorts(setting, cohorts, each):
            z = _rough_z(cohort, markers, setting.on)
            z, chosen = z[z > _LEAST_Z], markers.loc[:, z > _LEAST_Z]
            options = {"on": setting.on, "progress": False}
            hits = jm.screen(cohort.fit, chosen, permutations=4999, stop_after=6, **options)
            rejected = hits[["p_value", "permutation_p"]].to_numpy() <= LEVEL
            plain = jm.screen(cohort.fit, markers.iloc[:, :20], adjust_for=[], **options)
            counts.append([*rejected.sum(axis=0) / each, (plain["p_value"] <= LEVEL).mean()])
            least = z[rejected[:, 0]].min(initial=least)
        cells = "".join(_mean(column, LEVEL) for column in np.transpose(counts))
        print(f"{setting}{cohorts * each:8,}{cells}{least:9.2f}", flush=True)


POWER = [
    Setting("illness", ("1->2",), ("1->2",), 0.2, 0.28),
    Setting("illness", ("1->3",), ("1->3",), 0.2, 0.33),
    Setting("illness", ("2->3",), ("2->3",), 0.2, 0.55),
    Setting("moves back", ("1->2",), ("1->2",), 0.2, 0.16),
    Setting("moves back", ("2->1",), ("2->1",), 0.2, 0.26),
]


def power(cohorts: int = 10, each: int = 30, settings: list[Setting] = POWER) -> None:
    """The efficiency is the ratio of the two tests' noncentralities."""
    print(
        f"Power (%) at {LEVEL:g}: {cohorts * each:,} markers in {cohorts} cohorts of {SUBJECTS:,}\n"
        f"{'model':12}{'acts on':18}{'tested':12}{'MAF':7}{'ratio':>6}"
        f"{'default':>15}{'adjust_for=[]':>15}{'efficiency':>15}"
    )
    for setting in settings:
        found = []
        for cohort, markers in _cohorts(setting, cohorts, each):
            both = [
                jm.screen(cohort.fit, markers, on=setting.on, adjust_for=names, progress=False)
                for names in (None, [])
            ]
            shares = [100 * (hits["p_value"] < LEVEL).mean() for hits in both]
            found.append(shares + [hits["statistic"].mean() - 1 for hits in both])
        default, plain, kept, whole = np.transpose(found)
        ratio = kept.mean() / whole.mean()
        linearised = ratio + (kept - ratio * whole) / whole.mean()
        cells = "".join(map(_mean, (default, plain, linearised)))
        print(f"{setting}{np.exp(setting.effect):6.2f}{cells}", flush=True)


EFFECTS = [
    Setting("illness", ("1->2",), ("1->2",), 0.05),
    Setting("illness", ("1->2",), ("1->2",), 0.005, 2.0),
]


def effects(cohorts: int = 15, each: int = 20, settings: list[Setting] = EFFECTS) -> None:
    """The effects are so large that most markers are hits, which leaves little winner's curse."""
    print(
        f"The effects of hits: {cohorts * each:,} markers in {cohorts} cohorts of {SUBJECTS:,}\n"
        f"{'model':12}{'acts on':18}{'tested':12}{'MAF':7}{'truth':>6}"
        f"{'hits (%)':>15}{'mean':>15}{'coverage (%)':>15}"
    )
    for setting in settings:
        found, name = [], setting.on[0]
        for cohort, markers in _cohorts(setting, cohorts, each):
            hits = jm.screen(cohort.fit, markers, on=name, progress=False).query("p_value < 1e-4")
            beta, se = hits[f"beta[{name}]"], hits[f"standard_error[{name}]"]
            covered = (beta - setting.effect).abs() < 1.96 * se
            found.append([100 * len(hits) / each, beta.mean(), 100 * covered.mean()])
        print(
            f"{setting}{setting.effect:6.2f}{''.join(map(_mean, np.transpose(found)))}", flush=True
        )


def adjustment() -> None:
    for part in (level, power, effects):
        part()
        print()
