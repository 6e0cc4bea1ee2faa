"""Model families, and the protocol through which everything above uses them."""

from jaxmsm.models._registry import described, has_functions, outline, restored
from jaxmsm.models._subject_likelihood import SubjectLikelihood
from jaxmsm.models.base._arguments import as_items, as_list
from jaxmsm.models.base._linear_predictor import whiten
from jaxmsm.models.base._model import (
    BoundModel,
    Components,
    Estimand,
    MarkerModel,
    Model,
    ObservedIntervals,
    ParametricBootstrap,
    PredictionCovariates,
    Predictor,
    PrevalenceGrid,
    Sample,
    SampleSummary,
)
from jaxmsm.models.base._parameters import Constraints, ParameterBlock, ParameterKind, Parameters
from jaxmsm.models.base._study_model import (
    FollowUp,
    SimulatedData,
    Simulator,
    StudyContext,
    StudyModel,
    VisitSchedule,
)
from jaxmsm.models.base._user_functions import StaticById
from jaxmsm.models.case_control._likelihood import chain_labels, chain_values
from jaxmsm.models.case_control._model import CaseControl
from jaxmsm.models.multistate._mixture import Mixture
from jaxmsm.models.multistate.hidden._emissions import (
    Bernoulli,
    Density,
    Distribution,
    Exactly,
    Normal,
    Poisson,
)
from jaxmsm.models.multistate.hidden._hidden import Hidden
from jaxmsm.models.multistate.hidden._misclassification import Misclassification
from jaxmsm.models.multistate.prediction._covariates import population_weights
from jaxmsm.models.multistate.rates._custom import Custom
from jaxmsm.models.multistate.rates._markov import Markov
from jaxmsm.models.transition_glm._covariate_processes import Autoregressive, is_process
from jaxmsm.models.transition_glm._model import BoundTransitions, TransitionGLM

__all__ = [
    "Autoregressive",
    "Bernoulli",
    "BoundModel",
    "BoundTransitions",
    "CaseControl",
    "Components",
    "Constraints",
    "Custom",
    "Density",
    "Distribution",
    "Estimand",
    "Exactly",
    "FollowUp",
    "Hidden",
    "MarkerModel",
    "Markov",
    "Misclassification",
    "Mixture",
    "Model",
    "Normal",
    "ObservedIntervals",
    "ParameterBlock",
    "ParameterKind",
    "Parameters",
    "ParametricBootstrap",
    "Poisson",
    "PredictionCovariates",
    "Predictor",
    "PrevalenceGrid",
    "Sample",
    "SampleSummary",
    "SimulatedData",
    "Simulator",
    "StaticById",
    "StudyContext",
    "StudyModel",
    "SubjectLikelihood",
    "TransitionGLM",
    "VisitSchedule",
    "as_items",
    "as_list",
    "chain_labels",
    "chain_values",
    "described",
    "has_functions",
    "is_process",
    "outline",
    "population_weights",
    "restored",
    "whiten",
]
