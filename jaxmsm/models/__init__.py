"""Model families, and the protocol through which everything above uses them."""

from jaxmsm.data import PadPolicy
from jaxmsm.models._registry import described, has_functions, outline, restored
from jaxmsm.models._subject_likelihood import SubjectLikelihood
from jaxmsm.models.base._arguments import as_items, as_list
from jaxmsm.models.base._capabilities import (
    Capability,
    Components,
    Degeneracy,
    Estimand,
    FilteredState,
    MarkerModel,
    ObservedIntervals,
    ParametricBootstrap,
    PredictionCovariates,
    Predictor,
    Prevalence,
    PrevalenceGrid,
    TransitionCounts,
)
from jaxmsm.models.base._compiled_objective import CompiledObjective, cores_for
from jaxmsm.models.base._covariate_processes import Autoregressive, is_process
from jaxmsm.models.base._linear_predictor import whiten
from jaxmsm.models.base._model import BoundModel, Model
from jaxmsm.models.base._parameters import (
    RANDOM_CORRELATION,
    RANDOM_SD,
    Constraints,
    ParameterBlock,
    ParameterKind,
    Parameters,
)
from jaxmsm.models.base._sample import Sample, SampleSummary
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import (
    Blocks,
    ByState,
    DataGenerator,
    Demands,
    ExactInformation,
    FollowUp,
    PackedObjective,
    Packer,
    Packing,
    SimulatedData,
    SimulatedPaths,
    Simulator,
    StudyModel,
    StudyStates,
    VisitSchedule,
)
from jaxmsm.models.base._terms import labels_of_term, plain_term, split_labels
from jaxmsm.models.base._traced_function import TracedFunction
from jaxmsm.models.base._user_functions import StaticById
from jaxmsm.models.case_control._likelihood import chain_labels, chain_values
from jaxmsm.models.case_control._model import CaseControl
from jaxmsm.models.multistate._mixture import Mixture
from jaxmsm.models.multistate._random_effects import RandomEffects
from jaxmsm.models.multistate.hidden._emissions import (
    Bernoulli,
    Binomial,
    Density,
    Distribution,
    Exactly,
    Normal,
    Poisson,
)
from jaxmsm.models.multistate.hidden._families import (
    Beta,
    BetaBinomial,
    Categorical,
    Exponential,
    Gamma,
    LogNormal,
    NegativeBinomial,
    StudentT,
    TruncatedNormal,
    Weibull,
)
from jaxmsm.models.multistate.hidden._hidden import Hidden
from jaxmsm.models.multistate.hidden._misclassification import Misclassification
from jaxmsm.models.multistate.prediction._covariates import population_weights
from jaxmsm.models.multistate.prediction._requests import PredictionRequests
from jaxmsm.models.multistate.rates._custom import Custom
from jaxmsm.models.multistate.rates._markov import Markov
from jaxmsm.models.transition_glm._model import BoundTransitions, TransitionGLM

# Other names for the same classes, which released programs may use.
Block = ParameterBlock
Bound = BoundModel
Census = PrevalenceGrid
Extension = MarkerModel
Follow = FollowUp
Forecast = Estimand
Intervals = ObservedIntervals
Kind = ParameterKind
Opaque = StaticById
Plan = StudyModel
Records = SimulatedData
Rehearsal = ParametricBootstrap
Scope = PredictionCovariates
Setting = StudyContext
Tally = SampleSummary
Timetable = VisitSchedule

__all__ = [
    "RANDOM_CORRELATION",
    "RANDOM_SD",
    "Autoregressive",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Block",
    "Blocks",
    "Bound",
    "BoundModel",
    "BoundTransitions",
    "ByState",
    "Capability",
    "CaseControl",
    "Categorical",
    "Census",
    "CompiledObjective",
    "Components",
    "Constraints",
    "Custom",
    "DataGenerator",
    "Degeneracy",
    "Demands",
    "Density",
    "Distribution",
    "Estimand",
    "ExactInformation",
    "Exactly",
    "Exponential",
    "Extension",
    "FilteredState",
    "Follow",
    "FollowUp",
    "Forecast",
    "Gamma",
    "Hidden",
    "Intervals",
    "Kind",
    "LogNormal",
    "MarkerModel",
    "Markov",
    "Misclassification",
    "Mixture",
    "Model",
    "NegativeBinomial",
    "Normal",
    "ObservedIntervals",
    "Opaque",
    "PackedObjective",
    "Packer",
    "Packing",
    "PadPolicy",
    "ParameterBlock",
    "ParameterKind",
    "Parameters",
    "ParametricBootstrap",
    "Plan",
    "Poisson",
    "PredictionCovariates",
    "PredictionRequests",
    "Predictor",
    "Prevalence",
    "PrevalenceGrid",
    "RandomEffects",
    "Records",
    "Rehearsal",
    "Sample",
    "SampleSummary",
    "Scope",
    "Setting",
    "SimulatedData",
    "SimulatedPaths",
    "Simulator",
    "StaticById",
    "StudentT",
    "StudyContext",
    "StudyModel",
    "StudyStates",
    "SubjectLikelihood",
    "Tally",
    "Timetable",
    "TracedFunction",
    "TransitionCounts",
    "TransitionGLM",
    "TruncatedNormal",
    "VisitSchedule",
    "Weibull",
    "as_items",
    "as_list",
    "chain_labels",
    "chain_values",
    "cores_for",
    "described",
    "has_functions",
    "is_process",
    "labels_of_term",
    "outline",
    "plain_term",
    "population_weights",
    "restored",
    "split_labels",
    "whiten",
]
