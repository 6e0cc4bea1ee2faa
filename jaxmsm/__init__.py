"""Fast, differentiable multistate models for panel data.

Importing the package turns on JAX's float64 mode, and has no other global effect. The names in
`__all__` are the public interface.
"""

import jax as _jax

from jaxmsm._errors import DataWarning, DesignWarning, FitWarning, InputError
from jaxmsm.data import Panel, read_panel
from jaxmsm.fitting import (
    ChiSquareTest,
    Estimate,
    Fit,
    Likelihood,
    Replicates,
    Solved,
    fit,
    likelihood,
    minibatches,
)
from jaxmsm.inference import STATUSES
from jaxmsm.kernels import expm
from jaxmsm.models import (
    Bernoulli,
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
)
from jaxmsm.screens import genomic_inflation, refit_markers, screen
from jaxmsm.studies import (
    Design,
    PoissonVisits,
    Protocol,
    Study,
    StudyReplicates,
    illness_death_study,
)

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "STATUSES",
    "Bernoulli",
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
    "Hidden",
    "InputError",
    "Likelihood",
    "Markov",
    "Misclassification",
    "Mixture",
    "Normal",
    "Panel",
    "Poisson",
    "PoissonVisits",
    "Protocol",
    "Replicates",
    "Solved",
    "Study",
    "StudyReplicates",
    "SubjectLikelihood",
    "expm",
    "fit",
    "genomic_inflation",
    "illness_death_study",
    "likelihood",
    "minibatches",
    "read_panel",
    "refit_markers",
    "screen",
]
