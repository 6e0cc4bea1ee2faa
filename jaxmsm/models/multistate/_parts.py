"""A multistate model built on some histories, and what it becomes for a panel or for a study."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import distinct, rounded_up
from jaxmsm.inference import Affine
from jaxmsm.models.base._linear_predictor import Linear, width_of
from jaxmsm.models.base._model import BoundModel
from jaxmsm.models.base._parameters import Constraints, ParameterBlock, Parameters
from jaxmsm.models.base._sample import Sample
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import StudyModel
from jaxmsm.models.multistate._bound_model import BoundMultistate
from jaxmsm.models.multistate._bound_random_effects import PILOT_POINTS, BoundRandomEffects
from jaxmsm.models.multistate._start_proposals import StateEmission
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import Segments, TimeSpans
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap, Coefficients
from jaxmsm.models.multistate.likelihood._emission_model import (
    EmissionInputs,
    EmissionModel,
    ErrorModel,
)
from jaxmsm.models.multistate.likelihood._intensity import Intensity, RateFunction
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._quadrature import Quadrature
from jaxmsm.models.multistate.likelihood._random_effect_arrays import Covariance, RandomArrays
from jaxmsm.models.multistate.likelihood._runs import DistinctRows, Features
from jaxmsm.models.multistate.prediction._clock import Clock
from jaxmsm.models.multistate.prediction._entry import EntryDistribution, FirstRows, entry_times
from jaxmsm.models.multistate.prediction._given_effects import RandomPredictor
from jaxmsm.models.multistate.prediction._predictor import Classes, MultistatePredictor
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._population_segments import population_segments
from jaxmsm.models.multistate.simulation._study_model import MultistateStudyModel
from jaxmsm.models.multistate.simulation._truth import VisitCovariates, edge_shapes

_STUDY_POINTS = (11, 7, 5)  # of quadrature, for one, two and three effects


class RateSegments(NamedTuple):
    """How some intervals are split, and the features of each segment for this `function`.

    `error` is what limits on the steps may have left in the log-likelihood.
    """

    function: RateFunction
    spans: TimeSpans
    features: Features
    error: float = 0.0


class BoundRates(NamedTuple):
    """The rates on some intervals.

    Attributes:
        adapt: If the `segments` are only a pilot's, it gives accurate ones near some coefficients.
        origins: As in a `Clock`.
    """

    segments: RateSegments
    block: ParameterBlock
    intensity: Intensity
    adapt: Callable[[Coefficients], RateSegments] | None = None
    origins: Mapping[str, float] | None = None


class HiddenParts(NamedTuple):
    """What `Hidden` adds.

    Attributes:
        columns: The covariates of the emissions.
        sources: The true states behind each recorded one, if readings can be enumerated.
        recorded: What the state column holds for those states that do not hold their own label.
        initial: The covariates of the initial logits, if there are any.
        outcomes: Their names, if a visit has several.
    """

    model: EmissionModel
    inputs: EmissionInputs
    errors: ErrorModel | None
    emissions: tuple[StateEmission, ...]
    columns: tuple[str, ...]
    sources: Bool[np.ndarray, "recorded state"] | None
    recorded: Mapping[str, Any]
    initial: Linear | None
    outcomes: tuple[str, ...]


class MixtureParts(NamedTuple):
    """What `Mixture` adds. Its block has each class's coefficients, then those of membership."""

    names: tuple[str, ...]
    is_open: Bool[np.ndarray, "class edge"]
    linear: Linear
    features: Float[np.ndarray, "subject feature"]


class RandomParts(NamedTuple):
    """What `RandomEffects` adds. Its coefficients come last in the block.

    Attributes:
        by, copies: None if each subject is a group.
        points: Those of the quadrature, if the user has chosen them.
    """

    names: tuple[str, ...]
    targets: Float[np.ndarray, "edge effect"]
    by: str | None
    group: Int[np.ndarray, " subject"]
    groups: pd.Index
    copies: Float[np.ndarray, " subject"] | None
    points: int | None

    @property
    def size(self) -> int:
        return len(self.names) * (len(self.names) + 1) // 2

    def arrays(self, lift: Affine, planned: bool) -> RandomArrays:
        """A fit's rule is at first its pilot's. A study's is the same for all its replicates."""
        effects = len(self.names)
        points = (self.points or _STUDY_POINTS[effects - 1]) if planned else PILOT_POINTS
        own = (Covariance(lift, self.targets), Quadrature.of(points, effects).padded())
        return RandomArrays(*own, self.group, self.copies, rounded_up(len(self.groups), 32))


class ModelParts(NamedTuple):
    """Its constraints are not resolved yet, so that another model can wrap it."""

    space: TransitionStructure
    histories: Histories
    rates: BoundRates
    block: ParameterBlock
    constraints: Constraints
    hidden: HiddenParts | None = None
    mixture: MixtureParts | None = None
    random: RandomParts | None = None

    def _resolved(self) -> tuple[Parameters, ModelArrays]:
        parameters, mixture = Parameters.of(self.block, self.constraints), self.mixture
        function, prior, size = self.rates.intensity.function, None, self.block.size
        is_open = np.ones((1, len(function.graph.edges)), bool)
        if mixture is not None:
            is_open, size = mixture.is_open, size - mixture.linear.size
            logits = Affine(*(part[size:] for part in parameters.lift))
            prior = Membership(logits, mixture.linear.function(), mixture.features)
        random = None
        if self.random is not None:
            size -= self.random.size
            lift = Affine(*(part[size:] for part in parameters.lift))
            random = self.random.arrays(lift, planned=self.histories.spread is not None)
        shape = (len(is_open), size // len(is_open))
        by_class = Affine(*(x[:size].reshape(*shape, *x.shape[1:]) for x in parameters.lift))
        initial = len(self.space.states) * width_of(self.hidden and self.hidden.initial)
        coefficients = CoefficientMap.split(by_class, function.size, initial, 0).with_open(is_open)
        emissions = self.hidden and self.hidden.model
        conditioned = self.histories.origins is not None
        return parameters, ModelArrays(
            self.space, function, coefficients, emissions, prior, conditioned, random
        )

    def bound(self) -> BoundModel:
        (parameters, arrays), hidden, rates = self._resolved(), self.hidden, self.rates
        sample, predictor = self._sample(), self._predictor(parameters, arrays, self._entry())
        arrays = arrays.for_subjects(slice(None), len(sample.weights))
        kind: Any = BoundMultistate
        if self.random is not None:
            kind = partial(BoundRandomEffects, points=self.random.points)
            if self.random.by is not None:
                sample = sample.in_groups(self.random.group, self.random.groups)
        return kind(
            parameters,
            sample,
            predictor,
            self._table(arrays, rates.segments),
            hidden.emissions if hidden else (),
            None if rates.adapt is None else partial(self._adapted, arrays, rates.adapt),
            hidden.recorded if hidden else {},
            hidden.outcomes if hidden else (),
        )

    def _predictor(
        self, parameters: Parameters, arrays: ModelArrays, entry: Any
    ) -> MultistatePredictor:
        classes = None
        if self.mixture is not None and arrays.prior is not None:
            classes = Classes(self.mixture.names, self.mixture.linear, arrays.prior)
        random, own = None, self.random
        if own is not None and arrays.random is not None:
            random = RandomPredictor(own.names, own.by, arrays.random.covariance, own.groups)
        return MultistatePredictor(
            self.space,
            self.rates.intensity,
            self.hidden and self.hidden.errors,
            arrays.coefficients,
            parameters.starts[0],
            self._clock(classes),
            entry,
            classes,
            random=random,
        )

    def _adapted(
        self, arrays: ModelArrays, adapt: Callable[..., RateSegments], near: Coefficients
    ) -> tuple[SegmentTable, float]:
        segments = adapt(near)
        return self._table(arrays, segments), segments.error

    def _table(self, arrays: ModelArrays, rates: RateSegments) -> SegmentTable:
        h, hidden, spans = self.histories, self.hidden, rates.spans
        segments = Segments.of(h, np.flatnonzero(~h.first)[spans.interval], spans.end - spans.start)
        features = rates.features
        if self.random is not None:  # no term may be shared by two groups
            group = self.random.group[h.subject[segments.row]]
            features = DistinctRows(features.values, distinct([features.ids, group]))
        table = SegmentTable(h, segments, replace(arrays, rates=rates.function), features)
        if hidden is None:
            return table
        # A first row has probability 1 if it is read as it stands and one state can start.
        table = table.with_first_rows(h.has_density | h.last | (hidden.model.initial.sum() > 1))
        columns = (*hidden.columns, *(hidden.initial.typical if hidden.initial else ()))
        return replace(table, inputs=hidden.inputs, emission_columns=columns)

    def _clock(self, classes: Classes | None) -> Clock:
        """Its name is spelt as the formulas have it."""
        h = self.histories
        linears = (self.hidden and self.hidden.initial, classes and classes.linear)
        names = [*self.rates.intensity.typical, *(x for own in linears if own for x in own.typical)]
        name = next(filter(h.panel.is_time, names), h.panel.time)
        return Clock(name, float(h.time.min()), float(h.time.max()), self.rates.origins or {})

    def _entry(self) -> EntryDistribution | FirstRows:
        h, hidden, intensity = self.histories, self.hidden, self.rates.intensity
        times = (*entry_times(h), h.origins is not None)
        if hidden is not None:
            return EntryDistribution(np.asarray(hidden.model.initial), hidden.initial, None, *times)
        if h.origins is not None:
            initial = self.space.initial_probabilities(None)
            return EntryDistribution(
                initial > 0, None, Affine(np.zeros((len(initial), 0)), initial), *times
            )
        members = np.eye(len(self.space.states), dtype=bool)[self.space.latent.parent]
        factors = {name: not isinstance(x, float) for name, x in intensity.typical.items()}
        return FirstRows(h, members, factors, tuple(intensity.advancing))

    def _sample(self) -> Sample:
        """The first row of a model with an `initial_time` is an outcome, as a hidden model's is."""
        h = self.histories
        codes = np.where(h.blank, -1, h.panel.state_codes()[0][h.rows])
        counts = (~(h.first & h.last) | h.entry) & h.recorded
        how = h.how * ~(h.first | (h.first_recorded & (self.hidden is not None)))
        outcome = [codes, how]
        if h.panel.true_state is not None:
            outcome.append(h.panel.of_outcome(h.panel.true_state).state_codes()[0][h.rows])
        return Sample.of(h.panel, h.rows[counts], np.stack([x[counts] for x in outcome]), h.graph)

    def study_model(self, context: StudyContext, drawn: VisitCovariates) -> StudyModel:
        """For planned histories, which have one interval for each profile."""
        (parameters, arrays), hidden = self._resolved(), self.hidden
        intensity, near = self.rates.intensity, None
        held, shapes = self._held(context), edge_shapes(self.space, context.shapes)
        if intensity.adaptive:
            given = context.truth if context.estimates is None else context.estimates
            free = parameters.free_labels
            values = {k: v for k, v in given.items() if given is context.truth or k in free}
            near = arrays.coefficients(parameters.position(values, "truth"))
        first = jax.tree.map(lambda x: x[self.histories.first].T, hidden and hidden.inputs)
        population = PopulationModel(
            **vars(arrays),
            segments=population_segments(intensity, context, drawn.ranges, held, near),
            initial=self.space.initial_probabilities(context.initial),
            inputs=first and first.values,
            of_entry=first and first.of_entry,
            shapes=shapes,
            processes=drawn.processes,
            user_code=drawn.user_code,
        )
        sources = hidden.sources if hidden else np.eye(len(self.space.states), dtype=bool)
        recorded = hidden.recorded if hidden else {}
        predictor = self._predictor(parameters, arrays, None)
        if shapes is not None and (shapes != 1).any():
            predictor = replace(predictor, shapes=tuple(shapes.tolist()))
        return MultistateStudyModel.of(
            parameters,
            population,
            context,
            sources,
            recorded,
            intensity.advancing,
            drawn.means,
            predictor,
            hidden.outcomes if hidden else (),
        )

    def _held(self, context: StudyContext) -> dict[str, float]:
        """The slopes of the covariates that grow in the truth, and that these rates hold."""
        own, hidden, mixture = self.rates.intensity, self.hidden, self.mixture
        is_truth, readings = context.advancing is None, hidden.columns if hidden else ()
        true = {"time": 1.0, **(own.advancing if is_truth else context.advancing or {})}
        linears = (hidden and hidden.initial, mixture and mixture.linear)
        others = {*readings, *own.advancing, *(x for y in linears if y for x in y.typical)}
        for name in others & context.processes.keys():
            raise InputError(
                f"The population gives {name} as a process, so only the rates can use it, and it "
                "cannot advance. Give its distribution, or leave it out of the other formulas."
            )
        held = {k: true[k] for k in own.typical if k in true and k not in own.advancing}
        for name in {*own.typical, *readings}:
            slope = None if name in readings else own.advancing.get(name)
            if slope != true.get(name) and (is_truth or name in readings or name not in held):
                raise InputError(
                    f"In this study {name} changes by {true.get(name, 0):g} in a unit of time, and "
                    f"the model takes it to change by {slope or 0:g}. In a study, only the rates "
                    "of a Markov model can use a covariate that advances. The truth must name it "
                    "in advancing=, and an analysis must hold it or give it the same slope."
                )
        return held
