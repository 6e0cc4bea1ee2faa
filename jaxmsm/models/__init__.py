"""Model families, and the protocol through which everything above uses them."""

from jaxmsm.models._arguments import as_items, as_list
from jaxmsm.models._case_control import CaseControl
from jaxmsm.models._covariates import population_weights
from jaxmsm.models._custom import Custom
from jaxmsm.models._description import described, has_functions, outline, restored
from jaxmsm.models._emissions import Bernoulli, Density, Distribution, Exactly, Normal, Poisson
from jaxmsm.models._hidden import Hidden
from jaxmsm.models._linear import whiten
from jaxmsm.models._markov import Markov
from jaxmsm.models._misclassification import Misclassification
from jaxmsm.models._mixture import Mixture
from jaxmsm.models._onset_chain import chain_labels, chain_values
from jaxmsm.models._parameters import Block, Constraints, Kind, Parameters
from jaxmsm.models._plan import Follow, Plan, Records, Setting, Simulator, Timetable
from jaxmsm.models._processes import Autoregressive, is_process
from jaxmsm.models._protocol import (
    Bound,
    Census,
    Components,
    Extension,
    Forecast,
    Intervals,
    Model,
    Predictor,
    Rehearsal,
    Sample,
    Scope,
    Tally,
)
from jaxmsm.models._subjectwise import SubjectLikelihood
from jaxmsm.models._transition_glm import BoundTransitions, TransitionGLM
from jaxmsm.models._user import Opaque

__all__ = [
    "Autoregressive",
    "Bernoulli",
    "Block",
    "Bound",
    "BoundTransitions",
    "CaseControl",
    "Census",
    "Components",
    "Constraints",
    "Custom",
    "Density",
    "Distribution",
    "Exactly",
    "Extension",
    "Follow",
    "Forecast",
    "Hidden",
    "Intervals",
    "Kind",
    "Markov",
    "Misclassification",
    "Mixture",
    "Model",
    "Normal",
    "Opaque",
    "Parameters",
    "Plan",
    "Poisson",
    "Predictor",
    "Records",
    "Rehearsal",
    "Sample",
    "Scope",
    "Setting",
    "Simulator",
    "SubjectLikelihood",
    "Tally",
    "Timetable",
    "TransitionGLM",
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
