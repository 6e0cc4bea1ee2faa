"""A fitted process followed along each subject's own steps, for the checks of a fit."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import tuning
from jaxmsm.data import DEATH, capacity, in_chunks, positions_within
from jaxmsm.inference import Affine
from jaxmsm.kernels import times, transition_matrices
from jaxmsm.models.base._rows import recorded_codes
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import StateSpace
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.likelihood._pack_panel import StepTable
from jaxmsm.models.multistate.likelihood._terms import RateFunction
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

Belief = Float[Array, "class state lane"]


class Lanes(NamedTuple):
    """Subjects' steps end to end in lanes. `steps` has the step at each place, or -1."""

    steps: Int[np.ndarray, "place lane"]

    @classmethod
    def of(cls, subject: Int[np.ndarray, " step"], use: Hashable) -> "Lanes":
        width = tuning().rows
        lane = np.searchsorted(subject, subject) * width // len(subject)
        loads = np.bincount(lane)
        index = np.full((capacity(int(loads.max()), 16, use), width), -1)
        index[positions_within(loads), lane] = np.arange(len(subject))
        return cls(index)

    def __call__(self, values: np.ndarray, fill: Any = 0) -> np.ndarray:
        """From an array by step to one by place, anything else, and lane."""
        spare = np.full((1, *values.shape[1:]), fill, values.dtype)
        return in_chunks(np.concatenate([values, spare]), self.steps, len(self.steps))


class Track(NamedTuple):
    """Steps in lanes. A subject's `first` has no length, and begins in a state of `start`."""

    first: Bool[Any, "*place lane"]
    subject: Int[Any, "*place lane"]
    start: Bool[Any, "*place recorded lane"]
    gap: Float[Any, "*place lane"]
    features: Float[Any, "*place feature lane"]
    error_features: Float[Any, "*place feature lane"]


class Visits(NamedTuple):
    """What each row of the histories recorded, and whether it could have been misread."""

    inside: Bool[np.ndarray, "row recorded"]
    noisy: Bool[np.ndarray, " row"]
    error_features: Float[np.ndarray, "row feature"]

    @classmethod
    def of(cls, table: StepTable, predictor: MultistatePredictor) -> "Visits":
        h, space, errors = table.histories, predictor.space, predictor.errors
        if table.observer is not None and errors is None:
            raise InputError(
                "This check compares recorded states, and the model has measurements. See "
                "fit.decode() for the states behind them."
            )
        inside = space.members[recorded_codes(h.panel, space.codes)[h.rows]]
        states = np.eye(len(space.states), dtype=bool)[space.latent.parent]
        inside[h.blank] = h.members[h.code[h.blank]] @ states
        if errors is None:
            return cls(inside, np.zeros(len(inside), bool), np.zeros((len(inside), 0)))
        noisy = ~h.panel.row_known[h.rows] & ~h.blank & (h.first | (h.how != DEATH))
        return cls(inside, noisy, errors.linear.features(carried(h, errors.linear.typical, noisy)))

    def track(
        self,
        lanes: Lanes,
        h: Histories,
        row: Int[np.ndarray, " step"],
        first: Bool[np.ndarray, " step"],
        gap: Float[np.ndarray, " step"],
        features: Float[np.ndarray, "step feature"],
    ) -> Track:
        """For steps that are read as these rows are."""
        return Track(
            lanes(first, True),
            lanes(h.subject[row]),
            lanes((self.inside | self.noisy[:, None])[row], True),
            lanes(gap),
            lanes(features, features[0]),
            lanes(self.error_features[row]),
        )


def carried(h: Histories, typical: Mapping[str, Any], usable: Collection[bool]) -> pd.DataFrame:
    """The covariates of each row; where it lacks one or is not `usable`, a neighbour's."""
    columns = {}
    for name, value in typical.items():
        own = h.panel.column(name).take(h.rows).reset_index(drop=True)
        codes, values = pd.factorize(own.where(usable))
        known = pd.Series(codes).where(codes >= 0)
        known = known.groupby(h.subject).ffill().groupby(h.subject).bfill()
        columns[name] = np.array([*values, value], dtype=object)[known.fillna(-1).astype(int)]
    return pd.DataFrame(columns, range(len(h.rows))).infer_objects()


class Walker(eqx.Module):
    """States are the process's own, which may be phases. Recorded ones are the model's."""

    space: StateSpace = eqx.field(static=True)
    rates: RateFunction
    lifts: Affine
    prior: Membership | None
    observer: Any
    readings: Any

    @classmethod
    def of(
        cls, table: StepTable, predictor: MultistatePredictor, prior: Membership | None
    ) -> "Walker":
        readings = predictor.errors and predictor.errors.readings
        return cls(predictor.space, table.rates, predictor.lifts, prior, table.observer, readings)

    def at(self, position: Array) -> "Walk":
        shares = None if self.prior is None else jnp.exp(self.prior(position))
        return Walk(self, self.lifts(position), shares)


class Walk(NamedTuple):
    """A walker at one position. Its methods take one place of a track."""

    model: Walker
    coefficients: Float[Array, "class coefficient"]
    shares: Float[Array, "class subject"] | None

    @property
    def _observing(self) -> Array:
        return self.coefficients[:, self.model.rates.size :]

    def nowhere(self, track: Track) -> Belief:
        size = self.model.space.latent.graph.size
        return jnp.zeros((len(self.coefficients), size, track.gap.shape[-1]))

    def begin(self, step: Track) -> Belief:
        latent, weights = self.model.space.latent, step.start[None].astype(float)
        if self.model.observer is not None:
            weights *= jnp.exp(jax.vmap(self.model.observer.log_initial)(self._observing))[
                ..., None
            ]
        if self.shares is not None:
            weights *= self.shares[:, None, step.subject]
        return normalised(weights[:, latent.parent] * (latent.phase == 0)[None, :, None])

    def rates(self, step: Track) -> Float[Array, "class edge lane"]:
        return jnp.exp(jax.vmap(self.model.rates, (0, None))(self.coefficients, step.features))

    def advance(self, belief: Belief, step: Track) -> Belief:
        graph = self.model.space.latent.graph
        belief = jnp.where(step.first[None, None], self.begin(step), belief)
        return jax.vmap(
            lambda own, rates: times(own, transition_matrices(graph, rates * step.gap[None]))
        )(belief, self.rates(step))

    def readings(self, step: Track, noisy: Array) -> Float[Array, "class state recorded lane"]:
        """The probability of each reading, given the true state."""
        space, lanes = self.model.space, len(step.gap)
        unit = np.eye(len(space.states))[:, :, None]
        found = jnp.broadcast_to(unit, (len(self.coefficients), *unit.shape[:2], lanes))
        if self.model.readings is not None:

            def of(coefficients: Array, recorded: Array) -> Array:
                marks = jnp.vstack([recorded, step.error_features])
                return jnp.exp(self.model.readings(coefficients, marks))

            each = jax.vmap(jax.vmap(of, (None, 0), 1), (0, None))(self._observing, found[0])
            found = jnp.where(noisy[None, None, None], each, found)
        return found[:, space.latent.parent]


def normalised(belief: Belief) -> Belief:
    total = belief.sum(axis=(0, 1), keepdims=True)
    return belief / jnp.where(total > 0, total, 1.0)
