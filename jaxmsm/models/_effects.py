"""A fitted model extended by the effects of markers on its rates or on class membership."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, choices
from jaxmsm.data import Panel, as_numbers, capacity, distinct, label_text
from jaxmsm.inference import Affine, Objective, SumOfTerms, Terms
from jaxmsm.models._arguments import as_list
from jaxmsm.models._classes import ClassSum, Membership
from jaxmsm.models._linear import LinearMap
from jaxmsm.models._packing import Columns, StepTable
from jaxmsm.models._protocol import Extension
from jaxmsm.models._space import StateSpace
from jaxmsm.models._terms import LogRates, RateFunction


class Targets(NamedTuple):
    """What one copy of a marker adds to, for each tested component.

    Attributes:
        logits: Those of the classes after the first, against it.
    """

    names: tuple[str, ...]
    rates: Float[np.ndarray, "class edge component"]
    logits: Float[np.ndarray, "other component"]

    @classmethod
    def of(cls, on: Any, space: StateSpace, classes: tuple[str, ...]) -> "Targets":
        example = '["1->2"]' if not classes else f"{list(classes[1:])}"
        components = [as_list(item, "on", example) for item in as_list(on, "on", example)]
        if not components or not all(components):
            raise InputError(f"on must name classes or transitions to test, such as {example}.")
        count = max(len(classes), 1)
        rates = np.zeros((count, len(space.latent.graph.edges), len(components)))
        logits = np.zeros((count, len(components)))
        for index, members in enumerate(components):
            for text in map(label_text, members):
                if text in classes:
                    logits[classes.index(text), index] = 1
                    continue
                if "->" not in text:
                    hint = choices(text, classes + space.transitions)
                    raise InputError(f"on names {text!r}, which is no class or transition. {hint}")
                within = [c for c, name in enumerate(classes) if text.endswith(f"[{name}]")]
                transition = text.removesuffix(f"[{classes[within[0]]}]") if within else text
                edges = space.find_edges(transition, "on")
                rates[np.array(within or range(count))[:, None], edges, index] = 1
        names = tuple("+".join(map(label_text, members)) for members in components)
        return cls(names, rates, logits[1:] - logits[:1])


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


def _objective(lifts: Affine, groups: tuple[Terms, ...], prior: Any, size: int) -> Objective:
    if prior is None:
        return SumOfTerms(Affine(lifts.matrix[0], lifts.offset[0]), groups, size)
    return ClassSum(lifts, groups, prior)


class _Marked(eqx.Module):
    """If `on_rates`, the last feature of each step is the number of its subject."""

    lifts: Affine
    groups: tuple[Terms, ...]
    prior: Membership | None
    on_rates: bool = eqx.field(static=True)

    def __call__(self, markers: Float[Array, "member subject"]) -> Objective:
        def filled(terms: Terms) -> Terms:
            features = terms.chunks.features
            own = jnp.moveaxis(markers[:, features[:, -1].astype(int)], 0, 1)
            features = jnp.concatenate([features[:, :-1], own], axis=1)
            return replace(terms, chunks=terms.chunks._replace(features=features))

        prior = self.prior and replace(
            self.prior, features=jnp.hstack([self.prior.features, markers.T])
        )
        groups = tuple(map(filled, self.groups)) if self.on_rates else self.groups
        return _objective(self.lifts, groups, prior, markers.shape[1])


def _widened(lift: Affine, effects: np.ndarray, place: int, insert: bool) -> Affine:
    """With more columns, by which `effects` add to the rows from `place` or to new rows there."""
    matrix, offset = lift
    if insert:
        places = [place] * effects.shape[-2]
        matrix, offset = np.insert(matrix, places, 0.0, -2), np.insert(offset, places, 0.0, -1)
    columns = np.zeros((*offset.shape, effects.shape[-1]))
    columns[..., place : place + effects.shape[-2], :] = effects
    return Affine(np.concatenate([matrix, columns], -1), offset)


@dataclass(frozen=True)
class MultistateExtension(Extension):
    """`lifts` has a line for each class; one, with no `prior`, if the model is no mixture."""

    targets: Targets
    table: StepTable
    groups: tuple[Terms, ...]
    lifts: Affine
    prior: Membership | None
    size: int

    @property
    def names(self) -> tuple[str, ...]:
        return self.targets.names

    @property
    def panel(self) -> Panel:
        return self.table.histories.panel

    @property
    def _gates(self) -> int:
        return self.lifts.offset.shape[1] - self.targets.rates.shape[1]

    def common(self) -> Objective:
        lifts = _widened(self.lifts, self.targets.rates, self._gates, insert=False)
        prior = self.prior and replace(
            self.prior, lift=_widened(self.prior.lift, self.targets.logits, 0, insert=False)
        )
        return _objective(lifts, self.groups, prior, self.size)

    def marked(self, count: int) -> _Marked:
        on_rates = bool(self.targets.rates.any())
        effects = np.kron(self.targets.rates, np.eye(count)[None])
        lifts = _widened(self.lifts, effects, self._gates, insert=True)
        groups = self._by_subject(count) if on_rates else self.groups
        return _Marked(lifts, groups, self.prior and self._prior(self.prior, count), on_rates)

    def _prior(self, prior: Membership, count: int) -> Membership:
        used, others = len(prior.lift.offset), len(self.targets.logits)
        lift = _widened(prior.lift, np.kron(self.targets.logits, np.eye(count)), used, insert=True)
        index = np.hstack(
            [prior.logits.index, used + np.arange(others * count).reshape(others, -1)]
        )
        return Membership(lift, LinearMap(tuple(map(tuple, index.tolist()))), prior.features)

    def _by_subject(self, count: int) -> tuple[Terms, ...]:
        """Terms that no two subjects share."""
        table, rates = self.table, self.table.rates
        subject = table.histories.subject[table.steps.row]
        features = Columns(
            np.column_stack([table.features.values, subject]),
            distinct([table.features.ids, subject]),
        )
        marked = _MarkedRates(rates.graph, rates.size, rates, count)
        everyone = np.arange(self.panel.n_subjects)
        return replace(table, rates=marked, features=features).pack(everyone, self.size, capacity)

    def covariates(self) -> Float[np.ndarray, "subject column"]:
        table, h = self.table, self.table.histories
        steps = np.flatnonzero(~h.first[table.steps.row])
        subjects, firsts = np.unique(h.subject[table.steps.row[steps]], return_index=True)
        features = table.rates.covariates(table.features.values[steps[firsts]])
        of_rates = np.zeros((h.panel.n_subjects, features.shape[1]))
        of_rates[subjects] = features
        of_classes = [] if self.prior is None else [self.prior.features[: h.panel.n_subjects]]
        of_records = (_first_values(h.panel, name) for name in table.observer_columns)
        return np.hstack([of_rates, *of_classes, *of_records])


def _first_values(panel: Panel, name: str) -> Float[np.ndarray, "subject column"]:
    """Each subject's first value of a column, a factor as indicators, and the mean for none."""
    firsts = panel.column(name).groupby(panel.row_subject).first()
    numbers = as_numbers(firsts)
    known = np.isfinite(numbers)
    if firsts.dtype == "category" or known.sum() <= firsts.count() / 2:
        return pd.get_dummies(firsts).to_numpy(float)
    return np.where(known, numbers, numbers[known].mean())[:, None]
