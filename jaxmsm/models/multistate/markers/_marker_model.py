"""A fitted model extended by the effects of markers on its rates, classes or initial states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm.data import Panel, as_numbers, capacity, distinct
from jaxmsm.inference import Affine, Objective, SumOfTerms, Terms
from jaxmsm.models.base._linear_predictor import LinearMap
from jaxmsm.models.base._model import Components, MarkerModel
from jaxmsm.models.multistate.likelihood._mixture_sum import ClassSum, Membership
from jaxmsm.models.multistate.likelihood._pack_panel import DistinctRows, SegmentTable
from jaxmsm.models.multistate.likelihood._terms import EmissionModel, LogRates, RateFunction
from jaxmsm.models.multistate.markers._targets import Targets


class _MarkedRates(RateFunction):
    """The last `count` features are markers. Their coefficients come just before the gates."""

    inner: RateFunction
    count: int = eqx.field(static=True)

    def evaluate(self, coefficients: Array, features: Array) -> LogRates:
        return self.inner.evaluate(coefficients, features[: -self.count])

    def __call__(self, coefficients: Array, features: Array) -> LogRates:
        edges = len(self.graph.edges)
        effects = coefficients[-edges * (self.count + 1) : -edges].reshape(edges, self.count)
        return super().__call__(coefficients, features) + effects @ features[-self.count :]


class _MarkedObserver(EmissionModel):
    """Markers add to the logits of the initial states. The first mark says which rows are first.

    Attributes:
        count: The last so many marks are markers. If it is 0, one marker is 1 in everyone.
        after: The number of coefficients that follow the markers'.
    """

    inner: Any
    count: int = eqx.field(static=True)
    after: int = eqx.field(static=True)

    def __call__(self, coefficients: Array, inputs: Array) -> Float[Array, "state row"]:
        own, markers = jnp.split(inputs, [len(inputs) - self.count])
        markers = markers if self.count else jnp.ones_like(inputs[:1])
        log_initial = self.inner.log_initial(coefficients)[:, None]
        effects = coefficients[-self.after - len(log_initial) * len(markers) : -self.after]
        shift = effects.reshape(len(log_initial), -1) @ markers
        shift -= jax.nn.logsumexp(log_initial + shift, axis=0, keepdims=True)
        return self.inner(coefficients, own) + own[:1] * shift[np.array(self.inner.parent)]


def _with_marked_observer(terms: Terms, count: int, after: int) -> Terms:
    emission_model = _MarkedObserver(terms.function.emission_model, count, after)
    return replace(terms, function=replace(terms.function, emission_model=emission_model))


def _objective(lifts: Affine, groups: tuple[Terms, ...], prior: Any, size: int) -> Objective:
    if prior is None:
        return SumOfTerms(Affine(lifts.matrix[0], lifts.offset[0]), groups, size)
    return ClassSum(lifts, groups, prior)


class _Marked(eqx.Module):
    """If `on_steps`, the last feature of each step is the number of its subject."""

    lifts: Affine
    groups: tuple[Terms, ...]
    prior: Membership | None
    on_steps: bool = eqx.field(static=True)
    on_initial: bool = eqx.field(static=True)

    def __call__(self, markers: Float[Array, "member subject"]) -> Objective:
        prior = self.prior and replace(
            self.prior, features=jnp.hstack([self.prior.features, markers.T])
        )
        groups = self.groups
        if self.on_steps:
            groups = tuple(self._filled(terms, markers) for terms in groups)
        return _objective(self.lifts, groups, prior, markers.shape[1])

    def _filled(self, terms: Terms, markers: Float[Array, "member subject"]) -> Terms:
        chunks, rates, count = terms.chunks, terms.function.rates, len(markers)
        own = jnp.moveaxis(markers[:, chunks.features[:, -1].astype(int)], 0, 1)
        chunks = chunks._replace(features=jnp.concatenate([chunks.features[:, :-1], own], axis=1))
        if self.on_initial:
            chunks = chunks._replace(inputs=jnp.concatenate([chunks.inputs, own], axis=1))
            terms = _with_marked_observer(terms, count, len(rates.graph.edges) * (count + 1))
        marked = _MarkedRates(rates.graph, rates.size, rates, count)
        return replace(terms, function=replace(terms.function, rates=marked), chunks=chunks)


def _widened(lift: Affine, effects: np.ndarray, place: int, inserted: int) -> Affine:
    """With more columns, by which `effects` add to the rows from `place`, of which some are new."""
    places = np.full(inserted, place)
    matrix, offset = (
        np.insert(lift.matrix, places, 0.0, -2),
        np.insert(lift.offset, places, 0.0, -1),
    )
    columns = np.zeros((*offset.shape, effects.shape[-1]))
    columns[..., place : place + effects.shape[-2], :] = effects
    return Affine(np.concatenate([matrix, columns], -1), offset)


@dataclass(frozen=True)
class MultistateMarkerModel(MarkerModel):
    """`lifts` has a line for each class; one, with no `prior`, if the model is no mixture."""

    targets: Targets
    table: SegmentTable
    groups: tuple[Terms, ...]
    lifts: Affine
    prior: Membership | None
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
        emission_model: Any = self.table.emission_model
        states = [] if emission_model is None else np.flatnonzero(emission_model.initial).tolist()
        return {f"initial[{self.targets.space.states[state]}]": state for state in states[1:]}

    def initial_states(self) -> Components:
        return [[name] for name in self._initial_states]

    def adjusted(self, components: Any) -> MarkerModel:
        targets = self.targets.joined(components, "adjust_for", self._initial_states)
        return replace(self, targets=targets)

    @property
    def _gates(self) -> int:
        return self.lifts.offset.shape[1] - self.targets.rates.shape[1]

    @property
    def _on_initial(self) -> bool:
        return bool(self.targets.initial.any())

    def _effects(self) -> Float[np.ndarray, "class coefficient component"]:
        """On the initial states if any component acts there, and then on the edges."""
        rates, initial = self.targets.rates, self.targets.initial
        if not self._on_initial:
            return rates
        return np.concatenate([np.broadcast_to(initial, (len(rates), *initial.shape)), rates], 1)

    def common(self) -> Objective:
        effects, edges, groups = self._effects(), self.targets.rates.shape[1], self.groups
        lifts = _widened(self.lifts, effects, self._gates, effects.shape[1] - edges)
        if self._on_initial:
            groups = tuple(_with_marked_observer(terms, 0, edges) for terms in groups)
        prior = self.prior and replace(
            self.prior, lift=_widened(self.prior.lift, self.targets.logits, 0, 0)
        )
        return _objective(lifts, groups, prior, self.size)

    def marked(self, count: int) -> _Marked:
        on_steps = bool(self.targets.rates.any()) or self._on_initial
        effects = np.kron(self._effects(), np.eye(count)[None])
        lifts = _widened(self.lifts, effects, self._gates, effects.shape[1])
        groups = self._by_subject if on_steps else self.groups
        prior = self.prior and self._prior(self.prior, count)
        return _Marked(lifts, groups, prior, on_steps, self._on_initial)

    def _prior(self, prior: Membership, count: int) -> Membership:
        used, others = len(prior.lift.offset), len(self.targets.logits)
        effects = np.kron(self.targets.logits, np.eye(count))
        lift = _widened(prior.lift, effects, used, len(effects))
        index = np.hstack(
            [prior.logits.index, used + np.arange(others * count).reshape(others, -1)]
        )
        return Membership(lift, LinearMap(tuple(map(tuple, index.tolist()))), prior.features)

    @cached_property
    def _by_subject(self) -> tuple[Terms, ...]:
        """Terms that no two subjects share."""
        table = self.table
        subject = table.histories.subject[table.steps.row]
        features = DistinctRows(
            np.column_stack([table.features.values, subject]),
            distinct([table.features.ids, subject]),
        )
        everyone = np.arange(self.panel.n_subjects)
        return replace(table, features=features).pack(everyone, self.size, capacity)

    def entry(self) -> Int[np.ndarray, " subject"]:
        h = self.table.histories
        subjects, firsts = np.unique(h.subject, return_index=True)
        codes = np.full(h.panel.n_subjects, -1)
        codes[subjects] = h.code[firsts]
        return codes

    def covariates(self) -> Float[np.ndarray, "subject column"]:
        table, h = self.table, self.table.histories
        steps = np.flatnonzero(~h.first[table.steps.row])
        subjects, firsts = np.unique(h.subject[table.steps.row[steps]], return_index=True)
        features = table.rates.covariates(table.features.values[steps[firsts]])
        of_rates = np.zeros((h.panel.n_subjects, features.shape[1]))
        of_rates[subjects] = features
        of_classes = [] if self.prior is None else [self.prior.features[: h.panel.n_subjects]]
        of_records = (_first_values(h.panel, name) for name in table.emission_columns)
        return np.hstack([of_rates, *of_classes, *of_records])


def _first_values(panel: Panel, name: str) -> Float[np.ndarray, "subject column"]:
    """Each subject's first value of a column, a factor as indicators, and the mean for none."""
    firsts = panel.column(name).groupby(panel.row_subject).first()
    numbers = as_numbers(firsts)
    known = np.isfinite(numbers)
    if firsts.dtype == "category" or known.sum() <= firsts.count() / 2:
        return pd.get_dummies(firsts).to_numpy(float)
    return np.where(known, numbers, numbers[known].mean())[:, None]
