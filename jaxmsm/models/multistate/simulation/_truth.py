"""What a study's truth adds to its model: covariates drawn at each visit, and Weibull shapes."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, finite_number
from jaxmsm.batch import compiled
from jaxmsm.kernels import random_key
from jaxmsm.models.base._covariate_processes import Processes
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import FollowUp
from jaxmsm.models.base._traced_function import TracedFunction
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure

_TRIAL = 1000  # subjects
_TRIAL_VISITS = 8  # where their number is not planned
_SHAPES = (0.25, 20.0)  # below the first, stays are often too short to tell from no time at all


class VisitCovariates(NamedTuple):
    """The population's processes, with the values that each took in a trial."""

    processes: Processes | None
    user_code: TracedFunction | None
    trial: dict[str, Float[np.ndarray, "slot subject"]]

    @classmethod
    def of(cls, context: StudyContext) -> "VisitCovariates":
        if not context.processes:
            return cls(None, None, {})
        processes, shares = Processes.of(context), context.drawing / context.drawing.sum()
        times = np.linspace(0, context.horizon, (context.visits or _TRIAL_VISITS) + 1)[1:, None]
        profile = np.random.default_rng(0).choice(len(shares), _TRIAL, p=shares)
        code = None
        if any(isinstance(function, jax.tree_util.Partial) for function in processes.functions):
            draw = partial(_draw, processes)
            code = TracedFunction(draw, profile[:1], times, differentiated=False)
        trial = jax.device_get(_trial(processes, profile, times, code=code))
        for name, values in trial.items():
            if not np.isfinite(values).all():
                raise InputError(f"The process {name} gives values that are not finite. Check it.")
        return cls(processes, code, trial)

    @property
    def means(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in self.trial.items()}

    @property
    def ranges(self) -> dict[str, np.ndarray]:
        return {k: x.min() + np.array([0, np.ptp(x) or 1.0]) for k, x in self.trial.items()}

    @property
    def scales(self) -> dict[str, float]:
        """One value of each, which then centres and scales its column in the formulas."""
        return {k: float(x.mean() + np.copysign(x.std(), x.mean())) for k, x in self.trial.items()}


def _draw(processes: Processes, profile: Array, times: Array) -> dict[str, Array]:
    visits = jnp.broadcast_to(times, (len(times), len(profile)))
    return processes.at_visits(random_key(0, 0), FollowUp(profile, visits, visits[-1]))


@compiled("code")
def _trial(processes: Processes, profile: Array, times: Array, *, code: Any) -> dict[str, Array]:
    """The program is known by its `code`, so that a changed function is traced again."""
    return _draw(processes, profile, times)


def edge_shapes(
    space: TransitionStructure, given: Mapping[str, Any] | None
) -> Float[np.ndarray, " edge"] | None:
    if not given:
        return None
    latent = space.latent
    shapes, phased = np.ones(len(latent.graph.edges)), np.bincount(latent.parent) > 1
    for name, shape in given.items():
        edges = space.find_edges(name, "shapes")
        if phased[latent.parent[latent.graph.sources[edges]]].any():
            raise InputError(
                f"shapes names {name}, whose state has phases. Both describe the length of a stay, "
                "so leave out one of the two."
            )
        shapes[edges] = finite_number(shape, f"shapes[{name!r}]")
        if not _SHAPES[0] <= shape <= _SHAPES[1]:
            raise InputError(
                f"shapes[{name!r}] must lie from {_SHAPES[0]:g} to {_SHAPES[1]:g}, not {shape!r}. "
                "A shape of 1 gives a constant rate."
            )
    return shapes
