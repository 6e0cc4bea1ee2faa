"""How each replicate of a study is fitted."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import DataWarning, FitWarning, InputError, listing
from jaxmsm.data import Panel, as_numbers
from jaxmsm.fitting import check_variance, fit, warm_start
from jaxmsm.inference import Affine
from jaxmsm.models import Model, StudyModel, TracedFunction, has_functions, outline
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._sampling import simulated_panel
from jaxmsm.studies.replicates._lr_tests import Restrictions
from jaxmsm.studies.replicates._statistic import traced_statistic

_TRIAL = 2**31 - 1  # the number of the data set that gives another model its start
_LEAST_TRIAL = 2000  # subjects


class Analysis(eqx.Module):
    """`codes` maps the true model's codes to this one's, and -1 to itself, if they differ.

    `covariates` are for the statistic, and `restrictions` for the likelihood-ratio tests. If it
    `keeps_solution`, each fit gives its position and covariance too. `outcomes` are the places of
    its own among those of the true model.
    """

    values: Affine
    start: Float[Any, " free"]
    codes: Int[Any, " code"] | None
    covariates: dict[str, Float[Any, " profile"]]
    robust: bool = eqx.field(static=True)
    statistic: TracedFunction | None = eqx.field(static=True)
    restrictions: Restrictions | None = None
    keeps_solution: bool = eqx.field(static=True, default=False)
    outcomes: Int[Any, " outcome"] | None = None


def prepare(
    prepared: PreparedStudy,
    model: Model | None,
    subjects: int,
    variance: str | None,
    statistic: Callable[..., Any] | None,
) -> tuple[StudyModel, Analysis]:
    if variance not in (None, "observed", "robust"):
        raise InputError(f'variance must be "observed" or "robust", not {variance!r}.')
    if statistic is not None and not callable(statistic):
        raise InputError(f"statistic must be a function of (data, fit), not {statistic!r}.")
    plan, start = prepared.plan, prepared.position
    if model is not None and not _is_true(model, prepared):
        plan, start = _other(prepared, model, subjects)
    elif prepared.context.shapes or prepared.misspecification:
        true = prepared.truth.iloc[plan.parameters.free]
        plan, start = _other(prepared, prepared.model, subjects, start=true, starts=1)
    check_variance(variance, plan.has_likelihood)
    covariates, traced = {}, None
    if statistic is not None:
        covariates, labels = prepared.population.numeric, plan.parameters.labels
        traced = traced_statistic(statistic, labels, covariates, prepared.sampler, subjects)
    codes = np.array([*map(plan.codes.index, prepared.plan.codes), -1])
    outcomes = [*map(prepared.plan.outcomes.index, plan.outcomes)]
    return plan, Analysis(
        plan.parameters.values,
        plan.start(start),
        None if plan.codes == prepared.plan.codes else codes,
        covariates,
        (variance or plan.variance) == "robust",
        traced,
        outcomes=np.array(outcomes) if outcomes else None,
    )


def _is_true(analysis: Any, prepared: PreparedStudy) -> bool:
    if not isinstance(analysis, Model) or has_functions(analysis):
        return analysis is prepared.model or analysis is prepared.given_model
    return outline(analysis.for_study(None)) == outline(prepared.model)


def _other(
    prepared: PreparedStudy, analysis: Model, subjects: int, **search: Any
) -> tuple[StudyModel, np.ndarray]:
    """Another model in this study, and its start: its fit to data apart from the replicates."""
    if not isinstance(analysis, Model):
        raise InputError(
            f"analysis must be a model such as jm.Markov(...), not {type(analysis).__name__}."
        )
    if analysis.outcome != prepared.model.outcome:
        raise InputError(
            f"A {type(analysis).__name__} cannot analyse a study of a "
            f"{type(prepared.model).__name__}."
        )
    model, size = analysis.for_study(None), max(subjects, _LEAST_TRIAL)
    records = prepared.records(0, _TRIAL, size)
    own, recorded = model.outcomes or (), prepared.plan.outcomes
    if bool(own) != bool(recorded) or set(own) - set(recorded):
        raise InputError(
            f"The study records {listing(recorded) or 'one outcome'}, and the analysis's emissions "
            f"name {listing(own) or 'none'}. It may name any of those that the true model names."
        )
    trial = simulated_panel(records, replace(prepared.plan, known=True), prepared.context, own)
    try:
        with warnings.catch_warnings():
            for category in (DataWarning, FitWarning):
                warnings.simplefilter("ignore", category)
            start = warm_start(fit(model, trial, **search))
    except InputError as error:
        raise InputError(
            f"The analysis cannot be fitted to this study's data. In a trial data set: {error}"
        ) from None
    spread = _spread(prepared.plan, trial)
    context = prepared.context._replace(initial=None, shapes=None, spread=spread, trial=records)
    plan = model.plan(context._replace(estimates=start, advancing=prepared.plan.advancing))
    if plan.measured != prepared.plan.measured:
        raise InputError(
            "The analysis must take visits as measurements if the true model does, and only then."
        )
    if unknown := set(prepared.plan.codes) - set(plan.codes):
        raise InputError(
            f"The study records {listing(sorted(unknown))}. Add that to the analysis's states or "
            "censored=."
        )
    free = set(plan.parameters.free_labels)
    return plan, plan.parameters.position({k: v for k, v in start.items() if k in free})


def _spread(plan: StudyModel, trial: Panel) -> float:
    """The standard deviation of the measurements, without the values that mark states."""
    if plan.outcomes:
        return 1.0
    values = trial.state_values[~trial.row_known]
    values = values[np.isfinite(values) & ~np.isin(values, as_numbers(pd.Series(plan.recorded)))]
    return float(values.std() or 1.0) if len(values) else 1.0
