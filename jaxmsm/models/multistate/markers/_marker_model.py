"""A fitted model extended by the effects of markers on its rates, classes or initial states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm.data import Panel, as_numbers, capacity, distinct
from jaxmsm.inference import Affine, Objective, Terms
from jaxmsm.models.base._capabilities import Components, MarkerModel
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._runs import DistinctRows
from jaxmsm.models.multistate.markers._targets import Targets


class _WithMarkers(eqx.Module):
    """If `on_segments`, the last feature of each segment is the number of its subject."""

    arrays: ModelArrays
    groups: tuple[Terms, ...]
    on_segments: bool = eqx.field(static=True)

    def __call__(self, markers: Float[Array, "member subject"]) -> Objective:
        def filled(terms: Terms) -> Terms:
            features = terms.chunks.features
            own = jnp.moveaxis(markers[:, features[:, -1].astype(int)], 0, 1)
            return replace(
                terms, chunks=terms.chunks._replace(features=features[:, :-1], markers=own)
            )

        prior = self.arrays.prior
        prior = prior and replace(prior, features=jnp.hstack([prior.features, markers.T]))
        groups = tuple(map(filled, self.groups)) if self.on_segments else self.groups
        return replace(self.arrays, prior=prior).objective(groups, markers.shape[1])


def _effects(targets: np.ndarray, count: int, free: int) -> Affine:
    """From a position that ends in the effects of `count` markers, to those on each target."""
    effects = np.kron(targets, np.eye(count))
    zeros = np.zeros((*effects.shape[:-1], free))
    return Affine(np.concatenate([zeros, effects], -1), np.zeros(effects.shape[:-1]))


@dataclass(frozen=True)
class MultistateMarkerModel(MarkerModel):
    """`groups` are the terms of the model without markers."""

    targets: Targets
    table: SegmentTable
    groups: tuple[Terms, ...]
    size: int

    @property
    def names(self) -> tuple[str, ...]:
        return self.targets.names

    @property
    def components(self) -> Components:
        return self.targets.components

    @property
    def panel(self) -> Panel:
        return self.table.histories.panel

    def other_transitions(self) -> Components:
        return self.targets.other_transitions()

    @property
    def _initial_states(self) -> dict[str, int]:
        emission_model = self.table.arrays.emission_model
        states = [] if emission_model is None else np.flatnonzero(emission_model.initial).tolist()
        return {f"initial[{self.targets.space.states[state]}]": state for state in states[1:]}

    def initial_states(self) -> Components:
        return [[name] for name in self._initial_states]

    def adjusted(self, components: Any) -> MarkerModel:
        targets = self.targets.joined(components, "adjust_for", self._initial_states)
        return replace(self, targets=targets)

    def _coefficients(self, count: int) -> CoefficientMap:
        own, targets = self.table.arrays.coefficients, self.targets
        free, added = own.affine.matrix.shape[-1], count * len(self.names)
        parts = Coefficients(*(part.widened(added) for part in own.parts()))
        if targets.rates.any():
            parts = parts._replace(marker_rates=_effects(targets.rates, count, free))
        if targets.initial.any():
            by_class = np.stack([targets.initial] * own.n_classes)
            parts = parts._replace(marker_initial=_effects(by_class, count, free))
        return CoefficientMap.of(parts)

    def _prior(self, count: int) -> Membership | None:
        """With the markers as its last features."""
        if (prior := self.table.arrays.prior) is None:
            return None
        used, free = prior.lift.matrix.shape
        both = (
            prior.lift.widened(count * len(self.names)),
            _effects(self.targets.logits, count, free),
        )
        lift = Affine(*map(np.concatenate, zip(*both, strict=True)))
        return Membership(lift, prior.logits.with_features(count, used), prior.features)

    def _arrays(self, count: int) -> ModelArrays:
        own = self.table.arrays
        return replace(own, coefficients=self._coefficients(count), prior=self._prior(count))

    def common(self) -> Objective:
        return _WithMarkers(self._arrays(1), self.groups, False)(jnp.ones((1, self.size)))

    def marked(self, count: int) -> _WithMarkers:
        on_segments = bool(self.targets.rates.any() or self.targets.initial.any())
        groups = self._by_subject if on_segments else self.groups
        return _WithMarkers(self._arrays(count), groups, on_segments)

    @cached_property
    def _by_subject(self) -> tuple[Terms, ...]:
        """Terms that no two subjects share."""
        table = self.table
        subject = table.histories.subject[table.segments.row]
        features = DistinctRows(
            np.column_stack([table.features.values, subject]),
            distinct([table.features.ids, subject]),
        )
        everyone = np.arange(self.panel.n_subjects)
        return replace(table, features=features).pack(everyone, self.size, capacity)

    def entry(self) -> Int[np.ndarray, " subject"]:
        h = self.table.histories
        codes = np.full(h.panel.n_subjects, -1)
        codes[h.subject[h.first_recorded]] = h.code[h.first_recorded]
        return codes

    def covariates(self) -> Float[np.ndarray, "subject column"]:
        table, h = self.table, self.table.histories
        segments = np.flatnonzero(~h.first[table.segments.row])
        subjects, firsts = np.unique(h.subject[table.segments.row[segments]], return_index=True)
        features = table.arrays.rates.covariates(table.features.values[segments[firsts]])
        of_rates = np.zeros((h.panel.n_subjects, features.shape[1]))
        of_rates[subjects] = features
        prior = table.arrays.prior
        of_classes = [] if prior is None else [prior.features[: h.panel.n_subjects]]
        of_records = (_first_values(h.panel, name) for name in table.emission_columns)
        of_entry = np.zeros((h.panel.n_subjects, int(h.origins is not None)))
        of_entry[h.subject[h.first_recorded]] = h.time[h.first_recorded, None]  # late entry selects
        return np.hstack([of_rates, *of_classes, *of_records, of_entry])


def _first_values(panel: Panel, name: str) -> Float[np.ndarray, "subject column"]:
    """Each subject's first value of a column, a factor as indicators, and the mean for none."""
    firsts = panel.column(name).groupby(panel.row_subject).first()
    numbers = as_numbers(firsts)
    known = np.isfinite(numbers)
    if firsts.dtype == "category" or known.sum() <= firsts.count() / 2:
        return pd.get_dummies(firsts).to_numpy(float)
    return np.where(known, numbers, numbers[known].mean())[:, None]
