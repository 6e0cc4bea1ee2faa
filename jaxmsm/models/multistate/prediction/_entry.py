"""The distribution of the states at entry, from which a prediction can start.

A hidden model has its own, and so does one with an `initial_time`. Any other is conditional on the
first rows, and gets a multinomial logistic regression of them, which is independent of its fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from jaxmsm._errors import DataWarning, InputError, listing, warn
from jaxmsm.data import Formula, Panel
from jaxmsm.inference import Affine
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.multistate.histories._histories import Histories

_RIDGE = 0.01  # on the standardised scale, so that a state which a group lacks has finite logits
_STEPS = 100
_ENOUGH = 100  # subjects outside the commonest state, for the square of an advancing covariate
_TAILS = (0.025, 0.975)  # of the times of entry, beyond which a few subjects say too little
_MOST_COLUMNS = 200
_FEW_BLANKS = 0.1  # of the first rows in any one state, which are then taken to be blank at random
_REACH = 0.25  # of the range of the times of entry, before the first of them


class EntryDistribution(NamedTuple):
    """It holds from the `first` time of entry to the `last`.

    Attributes:
        linear: Gives the features of the logits, or None if they have none.
        logits: Their coefficients, from independent standard normal errors of estimation. None if
            they are among the model's.
        is_origin: Whether it is that of an `initial_time`.
        omitted: The covariates that are left out of it, since many first rows lack them.
    """

    allowed: Bool[np.ndarray, " state"]
    linear: Linear | None
    logits: Affine | None
    first: float
    last: float
    is_origin: bool = False
    omitted: tuple[str, ...] = ()

    @property
    def typical(self) -> dict[str, Any]:
        return {} if self.linear is None else self.linear.typical

    def check(self, time: float) -> None:
        """Refuse a prediction from before its reach, and warn of what it leaves out."""
        if time < self.first - _REACH * (self.last - self.first):
            raise InputError(
                f"The prevalence at time {time:g} is unknown, since the earliest that the fit "
                f"describes is at {self.first:.6g}. Ask about a later time, or name a state."
            )
        if self.omitted:
            warn(
                f"The prevalence does not depend on {listing(self.omitted)}, which is blank for "
                "many who enter in some state. Fill it in, or give state= a dict of probabilities.",
                DataWarning,
            )

    def saved(self) -> dict[str, Any]:
        return {
            "allowed": self.allowed.tolist(),
            "linear": self.linear and self.linear.saved(),
            "logits": self.logits and self.logits.saved(),
            "first": self.first,
            "last": self.last,
            "is_origin": self.is_origin,
            "omitted": list(self.omitted),
        }

    @classmethod
    def restored(cls, saved: Mapping[str, Any] | None) -> "EntryDistribution | None":
        if saved is None:
            return None
        return cls(
            np.array(saved["allowed"]),
            saved["linear"] and Linear.restored(saved["linear"]),
            saved["logits"] and Affine.restored(saved["logits"]),
            saved["first"],
            saved["last"],
            saved["is_origin"],
            tuple(saved.get("omitted", ())),
        )


def _copies(panel: Panel, rows: np.ndarray) -> Float[np.ndarray, " row"]:
    """The number of people that each row stands for. Only whole weights are counts."""
    weights = panel.subject_weight[panel.row_subject[rows]]
    return weights if (weights == weights.round()).all() else np.ones(len(rows))


def entry_times(h: Histories) -> tuple[float, float]:
    """The range within which nearly all histories begin."""
    order = np.argsort(times := h.time[h.entry])
    counts = np.cumsum(_copies(h.panel, h.rows[h.entry])[order])
    ranks = np.round(np.multiply(_TAILS, max(counts[-1] - 1, 0)))
    first, last = times[order].take(np.searchsorted(counts, ranks, side="right"), mode="clip")
    return float(first), float(last)


@dataclass(frozen=True)
class FirstRows:
    """The subjects' first rows, whose regression is fitted when a prediction or a file needs it.

    `members` takes the process's own states to the model's, and `factors` says of each covariate
    whether it is one. If the fit's variance is `robust`, so is the regression's.
    """

    histories: Histories
    members: Bool[np.ndarray, "latent state"]
    factors: Mapping[str, bool]
    advancing: tuple[str, ...]
    robust: bool = False

    @cached_property
    def entry(self) -> EntryDistribution:
        h, panel = self.histories, self.histories.panel
        rows, inside = h.rows[h.entry], h.members[h.code[h.entry]] @ self.members
        times, definite, (first, last) = h.time[h.entry], inside.sum(axis=1) == 1, entry_times(h)
        allowed = inside[definite | ~definite.any()].any(axis=0)
        usable = (inside & allowed).any(axis=1)
        usable &= np.abs(times - times.clip(first, last)) <= _REACH * (last - first)
        factors = {panel.time: False} if isinstance(panel.time, str) else {}
        factors = {k: v for k, v in (factors | dict(self.factors)).items() if "`" not in k}
        blanks = {name: panel.column(name).isna().to_numpy()[rows] for name in factors}
        by_state = inside * (definite * _copies(panel, rows))[:, None]
        most = _FEW_BLANKS * by_state.sum(axis=0)
        omitted = tuple(name for name, own in blanks.items() if (own @ by_state > most).any())
        factors = {name: x for name, x in factors.items() if name not in omitted}
        usable &= ~np.any([~usable, *(blanks[name] for name in factors)], axis=0)
        rows, inside = rows[usable], inside[usable][:, allowed]
        linear, design = None, np.ones((len(rows), 1))
        if allowed.sum() > 1 and (terms := self._terms(factors, rows, inside)):
            linear, features = Linear.on_rows([Formula(" + ".join(terms))], panel, rows)
            design = np.hstack([design, features])
        if design.shape[1] > _MOST_COLUMNS:
            raise InputError(
                f"The prevalence at entry would need {design.shape[1]:,} effects, and the limit is "
                f"{_MOST_COLUMNS}. Give state= a dict of probabilities."
            )
        subject = panel.row_subject[rows]
        weights, cluster = panel.subject_weight[subject], panel.subject_cluster[subject]
        estimates, factor = _multinomial(design, inside, weights, cluster if self.robust else None)
        others = np.eye(len(allowed))[:, np.flatnonzero(allowed)[1:]]
        places = np.kron(others, np.eye(design.shape[1]))
        logits = Affine(places @ factor, places @ estimates)
        omitted = omitted if allowed.sum() > 1 else ()
        return EntryDistribution(allowed, linear, logits, first, last, omitted=omitted)

    def _terms(
        self, factors: Mapping[str, bool], rows: np.ndarray, inside: np.ndarray
    ) -> list[str]:
        panel, terms = self.histories.panel, []
        copies = _copies(panel, rows)
        curved = copies.sum() - (copies @ inside).max() >= _ENOUGH
        for name, is_factor in factors.items():
            column = panel.column(name).take(rows)
            if column.nunique() > 1:
                terms.append(f"C(`{name}`)" if is_factor else f"`{name}`")
                grows = not is_factor and name in (panel.time, *self.advancing)
                terms += [f"I(`{name}`**2)"] * bool(curved and grows)
        return terms


def _multinomial(
    design: Float[np.ndarray, "row column"],
    inside: Bool[np.ndarray, "row state"],
    weights: Float[np.ndarray, " row"],
    cluster: np.ndarray | None,
) -> tuple[Float[np.ndarray, " coefficient"], Float[np.ndarray, "coefficient coefficient"]]:
    """Effects against the first state, by Fisher scoring, and a factor of their covariance.

    A row may allow several states. Given each row's `cluster`, the covariance is the sandwich.
    """
    others, columns = inside.shape[1] - 1, design.shape[1]
    estimates, ridge = np.zeros(others * columns), _RIDGE * min(weights.mean(), 1.0)
    varies = np.tile(design.any(axis=0), others)  # a collinear column is zero, and has no error
    for _ in range(_STEPS):
        logits = np.pad(design @ estimates.reshape(others, columns).T, ((0, 0), (1, 0)))
        prior, given = (
            softmax(x, axis=1)[:, 1:] for x in (logits, np.where(inside, logits, -np.inf))
        )
        scores = ((given - prior)[:, :, None] * design[:, None]).reshape(len(design), -1)
        spread = (_variances(prior) - _variances(given)) * weights[:, None, None]
        information = np.einsum("rab,ri,rj->aibj", spread, design, design, optimize=True)
        inverse = np.linalg.inv(
            information.reshape(2 * estimates.shape) + ridge * np.eye(estimates.size)
        )
        step = inverse @ (weights @ scores - ridge * estimates)
        estimates += step / max(np.linalg.norm(step), 1.0)
        if np.linalg.norm(step) < 1e-9:
            break
    if cluster is not None:
        sums = np.zeros((cluster.max() + 1, estimates.size))
        np.add.at(sums, cluster, scores * weights[:, None])
        inverse = inverse @ sums.T @ sums @ inverse
    values, axes = np.linalg.eigh(inverse)
    return estimates, axes * np.sqrt(values.clip(0)) * varies[:, None]


def _variances(shares: Float[np.ndarray, "row state"]) -> Float[np.ndarray, "row state state"]:
    return shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None])
