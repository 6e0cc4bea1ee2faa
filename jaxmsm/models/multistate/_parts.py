"""A multistate model built on some histories, and what it becomes for a panel or for a study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.inference import Affine
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.base._model import BoundModel
from jaxmsm.models.base._parameters import Constraints, ParameterBlock, Parameters
from jaxmsm.models.base._sample import Sample
from jaxmsm.models.base._study_model import StudyContext, StudyModel
from jaxmsm.models.multistate._bound import BoundMultistate
from jaxmsm.models.multistate._restarts import StateEmission
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import Segments, TimeSpans
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._emission_model import (
    EmissionInputs,
    EmissionModel,
    ErrorModel,
)
from jaxmsm.models.multistate.likelihood._intensity import Intensity
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._runs import Features
from jaxmsm.models.multistate.prediction._predictor import Classes, MultistatePredictor
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._study_model import MultistateStudyModel


class BoundRates(NamedTuple):
    """The rates on some intervals: how they are split, and the features of each segment."""

    spans: TimeSpans
    features: Features
    block: ParameterBlock
    intensity: Intensity


class HiddenParts(NamedTuple):
    """What `Hidden` adds.

    Attributes:
        columns: The covariates of the emissions.
        sources: The true states behind each recorded one, if readings can be enumerated.
        recorded: What the state column holds for those states that do not hold their own label.
    """

    model: EmissionModel
    inputs: EmissionInputs
    errors: ErrorModel | None
    emissions: tuple[StateEmission, ...]
    columns: tuple[str, ...]
    sources: Bool[np.ndarray, "recorded state"] | None
    recorded: Mapping[str, Any]


class MixtureParts(NamedTuple):
    """What `Mixture` adds. Its block has each class's coefficients, then those of membership."""

    names: tuple[str, ...]
    is_open: Bool[np.ndarray, "class edge"]
    linear: Linear
    features: Float[np.ndarray, "subject feature"]


class ModelParts(NamedTuple):
    """Its constraints are not resolved yet, so that another model can wrap it."""

    space: TransitionStructure
    histories: Histories
    rates: BoundRates
    block: ParameterBlock
    constraints: Constraints
    hidden: HiddenParts | None = None
    mixture: MixtureParts | None = None

    def _resolved(self) -> tuple[Parameters, ModelArrays]:
        parameters, mixture = Parameters.of(self.block, self.constraints), self.mixture
        function, prior, size = self.rates.intensity.function, None, self.block.size
        is_open = np.ones((1, len(function.graph.edges)), bool)
        if mixture is not None:
            is_open, size = mixture.is_open, size - mixture.linear.size
            logits = Affine(*(part[size:] for part in parameters.lift))
            prior = Membership(logits, mixture.linear.function(), mixture.features)
        shape = (len(is_open), size // len(is_open))
        by_class = Affine(*(x[:size].reshape(*shape, *x.shape[1:]) for x in parameters.lift))
        coefficients = CoefficientMap.split(by_class, function.size, len(self.space.states), 0)
        emissions = self.hidden and self.hidden.model
        return parameters, ModelArrays(
            self.space, function, coefficients.with_open(is_open), emissions, prior
        )

    def bound(self) -> BoundModel:
        (parameters, arrays), h, hidden = self._resolved(), self.histories, self.hidden
        sample, spans, classes = self._sample(), self.rates.spans, None
        if self.mixture is not None and arrays.prior is not None:
            classes = Classes(self.mixture.names, self.mixture.linear, arrays.prior)
        arrays = arrays.for_subjects(slice(None), len(sample.weights))
        ends = np.flatnonzero(~h.first)[spans.interval]
        segments = Segments.of(h, ends, spans.end - spans.start)
        table = SegmentTable(h, segments, arrays, self.rates.features)
        if hidden is not None:
            # A first row has probability 1 if it is read as it stands and one state can start.
            table = table.with_first_rows(h.has_density | h.last | (hidden.model.initial.sum() > 1))
            table = replace(table, inputs=hidden.inputs, emission_columns=hidden.columns)
        predictor = MultistatePredictor(
            self.space, self.rates.intensity, hidden and hidden.errors, arrays.coefficients, classes
        )
        return BoundMultistate(
            parameters, sample, predictor, table, hidden.emissions if hidden else ()
        )

    def _sample(self) -> Sample:
        h = self.histories
        codes = np.where(h.blank, -1, h.panel.state_codes()[0][h.rows])
        counts = ~(h.first & h.last) | h.entry
        outcome = np.stack([codes[counts], (h.how * ~h.first)[counts]])
        return Sample.of(h.panel, h.rows[counts], outcome, h.graph)

    def study_model(self, context: StudyContext) -> StudyModel:
        """For planned histories, which have one interval for each profile."""
        (parameters, arrays), hidden = self._resolved(), self.hidden
        features, count = self.rates.features.values, len(context.profiles)
        features = features.reshape(count, len(features) // count, features.shape[1])
        population = PopulationModel(
            **vars(arrays),
            segments=self.rates.intensity.traced(features, context),
            initial=self.space.initial_probabilities(context.initial),
            inputs=hidden and hidden.inputs.values[self.histories.first].T,
        )
        sources = hidden.sources if hidden else np.eye(len(self.space.states), dtype=bool)
        recorded = hidden.recorded if hidden else {}
        return MultistateStudyModel.of(parameters, population, context, sources, recorded)
