"""The forward filter along each subject's own segments, for the checks of a fit."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import tuning
from jaxmsm.data import DEATH, capacity, in_chunks, positions_within
from jaxmsm.kernels import transition_matrices, vecmat
from jaxmsm.models.base._rows import recorded_codes
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import ErrorFunction
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._quadrature import Quadrature
from jaxmsm.models.multistate.likelihood._random_effect_arrays import shifted
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

Filtered = Float[Array, "class state lane"]

_EFFECTS = 2**31  # the number of the key of random effects, which no step of a simulation has


class PackedSegments(NamedTuple):
    """Subjects' segments end to end in lanes. `segments` has the segment at each place, or -1."""

    segments: Int[np.ndarray, "place lane"]

    @classmethod
    def of(cls, subject: Int[np.ndarray, " segment"], use: Hashable) -> "PackedSegments":
        width = 128 * min(tuning().chunks, 32)
        lane = np.searchsorted(subject, subject) * width // len(subject)
        loads = np.bincount(lane)
        index = np.full((capacity(int(loads.max()), 16, use), width), -1)
        index[positions_within(loads), lane] = np.arange(len(subject))
        return cls(index)

    def __call__(self, values: np.ndarray, fill: Any = 0) -> np.ndarray:
        """From an array by segment to one by place, anything else, and lane."""
        spare = np.full((1, *values.shape[1:]), fill, values.dtype)
        return in_chunks(np.concatenate([values, spare]), self.segments, len(self.segments))

    def by_segment(self, values: Any) -> np.ndarray:
        """From an array by place, anything else, and lane back to one by segment."""
        place, lane = np.nonzero(self.segments >= 0)
        order = np.argsort(self.segments[place, lane])
        return np.moveaxis(np.asarray(values), -1, 1)[place[order], lane[order]]


class FilterInputs(NamedTuple):
    """Segments in lanes. A subject's `first` has no length, and begins in a state of `start`.

    With an initial time, `alive` has the states that are left after each segment `before_entry`.
    """

    first: Bool[Any, "*place lane"]
    subject: Int[Any, "*place lane"]
    start: Bool[Any, "*place recorded lane"]
    gap: Float[Any, "*place lane"]
    features: Float[Any, "*place feature lane"]
    error_features: Float[Any, "*place feature lane"]
    entry_features: Float[Any, "*place feature lane"]
    before_entry: Bool[Any, "*place lane"]
    alive: Bool[Any, "*place state lane"] | None


class Visits(NamedTuple):
    """What each row of the histories recorded, and whether it could have been misread."""

    inside: Bool[np.ndarray, "row recorded"]
    noisy: Bool[np.ndarray, " row"]
    error_features: Float[np.ndarray, "row feature"]
    entry_features: Float[np.ndarray, "row feature"]

    @classmethod
    def of_starts(cls, table: SegmentTable) -> "Visits":
        """Enough to simulate from: the states in which a history may begin on each row."""
        h, space, inputs = table.histories, table.arrays.space, table.inputs
        inside = (h.members @ np.eye(len(space.states), dtype=bool)[space.latent.parent])[h.code]
        none = np.zeros((len(inside), 0))
        if inputs is None:
            return cls(inside, np.zeros(len(inside), bool), none, none)
        of_entry = inputs.of_entry
        return cls(inside, h.has_density, none, none if of_entry is None else of_entry)

    @classmethod
    def of(cls, table: SegmentTable, predictor: MultistatePredictor) -> "Visits":
        h, space, errors = table.histories, predictor.space, predictor.errors
        if table.inputs is not None and errors is None:
            raise InputError(
                "This check compares recorded states, and the model has measurements. See "
                "fit.decode() for the states behind them."
            )
        if h.panel.true_state is not None:
            raise InputError(
                "This check takes one recorded state for each row, and the panel also has a "
                "true_state. Put that in the state column, and mark those rows with known=."
            )
        starts = cls.of_starts(table)
        recorded = space.members[recorded_codes(h.panel, space.codes)[h.rows]]
        inside = np.where(h.blank[:, None], starts.inside, recorded)
        if errors is None or table.inputs is None:
            return starts._replace(inside=inside)
        noisy = ~h.panel.row_known[h.rows] & ~h.blank & (h.first | (h.how != DEATH))
        of_errors = errors.linear.features(carried(h, errors.linear.typical, noisy))
        return cls(inside, noisy, of_errors, starts.entry_features)

    def in_lanes(self, table: SegmentTable) -> tuple[PackedSegments, FilterInputs]:
        """The fit's own segments, from a table that has one for each first row."""
        h, row, gap = table.histories, table.segments.row, table.segments.gap
        early = (h.first_recorded | ~h.recorded)[row] & (h.origins is not None)
        lanes = PackedSegments.of(h.subject[row], (h.graph, "pearson"))
        features = table.features.values
        return lanes, self.filter_inputs(lanes, h, row, h.first[row], gap, features, early)

    def filter_inputs(
        self,
        lanes: PackedSegments,
        h: Histories,
        row: Int[np.ndarray, " segment"],
        first: Bool[np.ndarray, " segment"],
        gap: Float[np.ndarray, " segment"],
        features: Float[np.ndarray, "segment feature"],
        before_entry: Bool[np.ndarray, " segment"],
    ) -> FilterInputs:
        """The inputs of any segments, each of which is read as its `row` is."""
        return FilterInputs(
            lanes(first, True),
            lanes(h.subject[row]),
            lanes((self.inside | self.noisy[:, None])[row], True),
            lanes(gap),
            lanes(features, features[0]),
            lanes(self.error_features[row]),
            lanes(self.entry_features[row]),
            lanes(before_entry),
            None if h.alive is None else lanes(h.alive | ~before_entry[:, None], True),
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


class ForwardFilter(NamedTuple):
    """A model at one position. Its methods take one place of some `FilterInputs`.

    States are the process's own, which may be phases. Recorded ones are the model's. Random effects
    are either classes, at the nodes of a quadrature, or `shifts` that were drawn for each subject.
    """

    model: ModelArrays
    coefficients: Coefficients
    shares: Float[Array, "class subject_or_1"] | None
    shifts: Float[Array, "edge subject"] | None = None

    @classmethod
    def at(cls, model: ModelArrays, position: Array) -> "ForwardFilter":
        if model.random is not None:
            covariance = model.random.covariance
            nodes, weights, _ = Quadrature.of_prior(covariance.size)
            classes = shifted(model.coefficients(position), covariance.shifts(position, nodes))
            return cls(model, classes, jnp.asarray(weights)[:, None])
        shares = None if model.prior is None else jnp.exp(model.prior(position))
        return cls(model, model.coefficients(position), shares)

    @classmethod
    def for_simulation(cls, model: ModelArrays, position: Array, key: Array) -> "ForwardFilter":
        """Effects that late entry selects stay classes, which are drawn among the living."""
        if model.random is None or model.selects_effects:
            return cls.at(model, position)
        shifts = model.random.drawn(jax.random.fold_in(key, _EFFECTS), position)
        return cls(model, model.coefficients(position), None, shifts)

    @property
    def _n_classes(self) -> int:
        return len(self.coefficients.rates)

    def zeros(self, filter_inputs: FilterInputs) -> Filtered:
        size = self.model.space.latent.graph.size
        return jnp.zeros((self._n_classes, size, filter_inputs.gap.shape[-1]))

    def begin(self, segment: FilterInputs) -> Filtered:
        latent, weights = self.model.space.latent, segment.start[None].astype(float)
        if (emissions := self.model.emission_model) is not None:
            by_class = jax.vmap(emissions.log_initial, (0, None))
            weights *= jnp.exp(by_class(self.coefficients, segment.entry_features))
        if self.shares is not None:
            weights *= self.shares.take(segment.subject, axis=1, mode="clip")[:, None]
        return normalised(weights[:, latent.parent] * (latent.phase == 0)[None, :, None])

    def rates(self, segment: FilterInputs) -> Float[Array, "class edge lane"]:
        found = jax.vmap(self.model.rates, (0, None))(self.coefficients, segment.features)
        if self.shifts is not None:
            found += self.shifts[None, :, segment.subject]
        return jnp.exp(found)

    def advance(self, filtered: Filtered, segment: FilterInputs) -> Filtered:
        graph = self.model.space.latent.graph
        filtered = jnp.where(segment.first[None, None], self.begin(segment), filtered)
        moved = jax.vmap(
            lambda own, rates: vecmat(own, transition_matrices(graph, rates * segment.gap[None]))
        )(filtered, self.rates(segment))
        return moved if segment.alive is None else normalised(moved * segment.alive[None])

    def readings(
        self, segment: FilterInputs, noisy: Array
    ) -> Float[Array, "class state recorded lane"]:
        """The probability of each reading, given the true state."""
        space, lanes = self.model.space, len(segment.gap)
        unit = np.eye(len(space.states))[:, :, None]
        found = jnp.broadcast_to(unit, (self._n_classes, *unit.shape[:2], lanes))
        if self.model.emission_model is not None:
            errors = cast(ErrorFunction, self.model.emission_model.function)
            each = jax.vmap(errors.probabilities, (0, None))(
                self.coefficients.emissions, segment.error_features
            )
            found = jnp.where(noisy[None, None, None], each, found)
        return found[:, space.latent.parent]


def normalised(filtered: Filtered) -> Filtered:
    total = filtered.sum(axis=(0, 1), keepdims=True)
    return filtered / jnp.where(total > 0, total, 1.0)
