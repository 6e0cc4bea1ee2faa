"""Fast, differentiable multistate models for panel data.

Importing the package turns on JAX's float64 mode, and has no other global effect. The names in
`__all__` are the public interface.
"""

import jax as _jax

from jaxmsm import plot
from jaxmsm._errors import DataWarning, DesignWarning, FitWarning, InputError
from jaxmsm.data import Panel, panel_from_intervals, panel_from_wide, read_panel, read_table
from jaxmsm.fitting import (
    ChiSquareTest,
    Estimate,
    Fit,
    Likelihood,
    PearsonTest,
    Replicates,
    Solved,
    adjust_marker,
    compare_fits,
    compare_naive,
    fit,
    likelihood,
    load,
    markov_test,
    minibatches,
    select_order,
    sensitivity,
)
from jaxmsm.inference import STATUSES
from jaxmsm.kernels import expm
from jaxmsm.models import (
    Autoregressive,
    Bernoulli,
    Binomial,
    CaseControl,
    Custom,
    Density,
    Exactly,
    Hidden,
    Markov,
    Misclassification,
    Mixture,
    Normal,
    Poisson,
    SubjectLikelihood,
    TransitionGLM,
)
from jaxmsm.screens import genomic_inflation, refit_markers, screen, screen_sets
from jaxmsm.studies import (
    CaseControlStudy,
    Design,
    Grid,
    GridReplicates,
    PoissonVisits,
    Protocol,
    Study,
    StudyReplicates,
    VisitsByState,
    case_control_study,
    illness_death_study,
)

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "STATUSES",
    "Autoregressive",
    "Bernoulli",
    "Binomial",
    "CaseControl",
    "CaseControlStudy",
    "ChiSquareTest",
    "Custom",
    "DataWarning",
    "Density",
    "Design",
    "DesignWarning",
    "Estimate",
    "Exactly",
    "Fit",
    "FitWarning",
    "Grid",
    "GridReplicates",
    "Hidden",
    "InputError",
    "Likelihood",
    "Markov",
    "Misclassification",
    "Mixture",
    "Normal",
    "Panel",
    "PearsonTest",
    "Poisson",
    "PoissonVisits",
    "Protocol",
    "Replicates",
    "Solved",
    "Study",
    "StudyReplicates",
    "SubjectLikelihood",
    "TransitionGLM",
    "VisitsByState",
    "adjust_marker",
    "case_control_study",
    "compare_fits",
    "compare_naive",
    "expm",
    "fit",
    "genomic_inflation",
    "illness_death_study",
    "likelihood",
    "load",
    "markov_test",
    "minibatches",
    "panel_from_intervals",
    "panel_from_wide",
    "plot",
    "read_panel",
    "read_table",
    "refit_markers",
    "screen",
    "screen_sets",
    "select_order",
    "sensitivity",
]
