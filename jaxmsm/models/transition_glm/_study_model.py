"""A transition model in a study, whose parameters are scaled on a trial data set."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmsm._errors import InputError, counted, finite_number, listing
from jaxmsm.batch import compiled
from jaxmsm.data import Formula, encode
from jaxmsm.inference import Affine
from jaxmsm.models.base._covariate_processes import Processes, initial_process
from jaxmsm.models.base._parameters import find_label
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import FollowUp, SimulatedData, StudyModel
from jaxmsm.models.base._traced_function import TracedFunction
from jaxmsm.models.transition_glm._regression import LagSettings, LagTerms, prepare
from jaxmsm.models.transition_glm._simulation import LagSimulator

_TRIAL = 2000  # subjects


@dataclass(frozen=True)
class _TransitionStudyModel(StudyModel):
    own: LagSettings
    outcome: str

    @property
    def state(self) -> str:
        return self.outcome

    @property
    def has_likelihood(self) -> bool:
        return self.own.has_likelihood

    @property
    def variance(self) -> str:
        return "observed" if self.own.structural else "robust"

    def start(self, truth: np.ndarray) -> np.ndarray:
        """A path begins at the naive fit. The origin is that of a linear model's trial data."""
        return 0 * truth if self.own.family == "gaussian" else truth

    def require_bound(self, dropout_rate: float) -> None:
        own = self.own
        linear = own.family == "gaussian" and own.order[1] == 1 and not own.transform
        if not linear or own.structural or dropout_rate:
            super().require_bound(dropout_rate)


_simulate, _lagged = compiled()(LagSimulator.simulate), compiled()(LagSimulator.lagged)


def transition_study_model(context: StudyContext, own: LagSettings) -> StudyModel:
    covariates = Processes.of(context)
    terms, table = _terms(context, own, covariates)
    if context.visits < terms.depth:
        raise InputError(
            f"There are too few visits for order={own.order}: it needs "
            f"{counted(terms.depth, 'visit')} after time 0, and the protocol has {context.visits}."
        )
    simulator = LagSimulator(
        covariates,
        initial_process(context.initial),
        table,
        Affine(np.zeros((0, 0)), np.zeros(0)),
        np.float64(own.error[0]),
        np.float64(own.step),
        None,
        terms,
        own.family,
        own.transform,
    )
    functions = (*covariates.functions, simulator.initial)
    if own.transform or any(isinstance(f, jax.tree_util.Partial) for f in functions):
        visits = np.ones((context.visits, 1))
        calls = partial(_user_calls, covariates, simulator.initial, own.transform)
        code = TracedFunction(calls, visits, differentiated=False)
        simulator = replace(simulator, user_code=code)
    trial = _trial(context, own, simulator) if context.trial is None else context.trial
    rows = jax.device_get(_lagged(simulator, trial))
    if not all(np.isfinite(field).all() for field in rows):
        raise InputError(
            "At the true values the outcomes or covariates are not finite. Counts explode when "
            'past ones enter as they are: use lag_transform="log1p".'
        )
    parameters, assembler = prepare(own, terms, rows, own.error)
    simulator = jax.device_put(replace(simulator, values=parameters.values, assembler=assembler))
    return _TransitionStudyModel(parameters, simulator, (), (), False, True, own, terms.outcome)


def _user_calls(covariates: Processes, initial: Any, transform: Any, visits: Any) -> Any:
    follow = FollowUp(jnp.zeros(1, int), visits, jnp.ones(1))
    drawn = covariates(jax.random.key(0, impl="threefry2x32"), follow, initial)
    return drawn, transform and transform(visits)


def _terms(
    context: StudyContext, own: LagSettings, covariates: Processes
) -> tuple[LagTerms, np.ndarray]:
    """A process must be a term on its own, since formulas are worked out before simulating."""
    if own.noisy not in (*covariates.processes, *covariates.constant):
        raise InputError(
            f"Give the true values of {own.noisy} in population=, as a distribution or a process "
            "such as jm.Autoregressive(...)."
        )
    drawn = [name for name in own.formula.columns if name in covariates.processes]
    for term in map(str, own.formula.parsed):
        if term not in drawn and (inside := set(Formula(term).columns) & set(drawn)):
            raise InputError(
                f"{listing(sorted(inside))} is a process, so it cannot be part of the term {term}. "
                "Give that term a process of its own in population=."
            )
    panel = context._replace(profiles=context.profiles.assign(**dict.fromkeys(drawn, 0.0))).panel()
    encoding, raw = encode(own.formula, panel, panel.first_rows(), np.zeros(0, int))
    changing = covariates.varying(context.visits)
    varying = tuple(name in changing for name in encoding.names)
    lagged = (re.fullmatch(r"(.*)\[-1\]", str(label).strip()) for label in context.truth)
    others = (*covariates.processes, *context.profiles)
    outcome = next((found[1] for found in lagged if found and found[1] not in others), "y")
    return LagTerms(outcome, encoding.names, varying, own.noisy, own.order), raw.T


def _trial(context: StudyContext, own: LagSettings, simulator: LagSimulator) -> SimulatedData:
    if own.structural:
        raise InputError(
            "structural=True is a way to analyse a study. Pass that model as analysis=."
        )
    labels = (*simulator.terms.labels, *["variance"] * (own.family == "gaussian"))
    values = np.full(len(labels), np.nan)
    for label, value in (*own.constraints.fixed, *context.truth.items()):
        values[find_label(labels, label, "truth")] = finite_number(value, f"truth[{label!r}]")
    equal = own.constraints.equal
    for group in equal * len(equal):  # lists may overlap, so a value can take several passes
        tied = [find_label(labels, label, "equal") for label in group]
        values[tied] = np.fmax.reduce(values[tied])
    if np.isnan(values).any():
        raise InputError(
            f"truth lacks {listing(np.array(labels)[np.isnan(values)])}. Give each its value."
        )
    if own.family == "gaussian" and values[-1] <= 0:
        raise InputError(f"The true variance must be above 0, not {values[-1]:g}.")
    shares = context.drawing / context.drawing.sum()
    profile = np.random.default_rng(0).choice(len(shares), _TRIAL, p=shares)
    times = np.linspace(0, context.horizon, context.visits + 1)[1:, None].repeat(_TRIAL, axis=1)
    fixed = replace(simulator, values=Affine(np.zeros((len(values), 0)), values))
    key = jax.random.key(0, impl="threefry2x32")
    trial = _simulate(fixed, key, np.zeros(0), FollowUp(profile, times, np.full(_TRIAL, np.inf)))
    y = np.asarray(trial.value[: simulator.terms.depth])
    impossible = (y < 0) | (y != y.round()) | ((y > 1) & (own.family == "binomial"))
    if own.family != "gaussian" and impossible.any():
        raise InputError(f"initial gives outcomes that the {own.family} family cannot have.")
    return trial
