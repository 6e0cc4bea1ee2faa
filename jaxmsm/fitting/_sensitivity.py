"""One model fitted at several values of one of its arguments."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import FitWarning, InputError, confidence_level, listing, warn
from jaxmsm.data import Panel
from jaxmsm.fitting import _summary
from jaxmsm.fitting._likelihood import bind, require_model
from jaxmsm.fitting.solving._multistart import best_start
from jaxmsm.fitting.solving._solve_many import Task, solve_all
from jaxmsm.fitting.solving._variance_choice import default_variance, estimator_for
from jaxmsm.inference import STATUSES, Problem
from jaxmsm.models import Model, as_list


def sensitivity(model: Model, panel: Panel, *, level: float = 0.95, **varied: Any) -> pd.DataFrame:
    """Fit a model at each of several values of one of its arguments.

    The fits are one batch, each from the start that `fit` would find best. A `FitWarning` names any
    whose status is not "converged".

    Args:
        model: The model to vary.
        panel: The data, as a `jm.Panel`.
        level: The confidence level.
        **varied: One argument of the model with a list of its values, as in
            `error_variance=[0, 0.2, 0.4]`.

    Returns:
        A DataFrame indexed by value and label. It has the columns of `Fit.summary`, with each fit's
        `status` in place of `note`.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial")
        >>> table = jm.sensitivity(model, jm.datasets.noisy_covariate(), error_variance=[0.25, 0.5])
        >>> table["coef"].xs("w", level="label").round(2).to_dict()
        {0.25: 0.76, 0.5: 1.05}
    """
    level, model = confidence_level(level), require_model(model)
    if len(varied) != 1:
        raise InputError("Give one argument of the model to vary, as in error_variance=[0, 0.2].")
    ((name, given),) = varied.items()
    values = as_list(given, name, "[0, 0.2, 0.4]")
    if not values:
        raise InputError(f"Give one or more values of {name}.")
    keys = [
        tuple(v) if isinstance(v, list | np.ndarray) else str(v) if isinstance(v, dict) else v
        for v in values
    ]
    tables = summaries([model.replace(**{name: value}) for value in values], panel, keys, level)
    outer = pd.Index(keys, name=name, tupleize_cols=False).repeat([len(table) for table in tables])
    joined = pd.concat(tables)
    return joined.set_axis(pd.MultiIndex.from_arrays([outer, joined.index]))


def summaries(
    models: list[Model], panel: Panel, names: list[Any], level: float
) -> list[pd.DataFrame]:
    """A warning gives the `names` of those that did not plainly converge."""
    bounds, tasks = [bind(model, panel) for model in models], []
    for bound in bounds:
        estimator = estimator_for(default_variance(bound), bound)
        problem = Problem.of(bound.objective, bound.sample.weights, len(bound.parameters.scaling))
        tasks.append(Task(problem, best_start(bound, problem), estimator, bound.parameters.values))
    tables, troubled = [], []
    for name, bound, outcome in zip(names, bounds, solve_all(tasks), strict=True):
        parameters, status = bound.parameters, STATUSES[outcome.status]
        labels = pd.Index(parameters.labels, name="label")
        coef = pd.Series(np.nan if status == "stopped" else outcome.coef, labels)
        table = _summary.table(
            coef, pd.Series(outcome.se, labels), parameters.kinds, [""] * len(labels), level
        )
        tables.append(table.drop(columns="note").assign(status=status))
        troubled += [f"{name} ({status})"] * (status != "converged")
    if troubled:
        warn(
            f"Some fits did not plainly converge: {listing(troubled)}. One that stopped has no "
            "estimates. jm.fit on its own says why.",
            FitWarning,
        )
    return tables
