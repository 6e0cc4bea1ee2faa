"""What goes with a `TransitionGLM`: the naive fit beside it, and the choice of its order."""

import itertools
import warnings
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm._errors import FitWarning, InputError, listing, warn
from jaxmsm.data import Panel
from jaxmsm.fitting._fit import fit
from jaxmsm.fitting._likelihood import require_model, require_panel
from jaxmsm.fitting._sensitivity import summaries
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.solving._solve_many import Task, solve_all
from jaxmsm.inference import STATUSES, STOPPED, Observed
from jaxmsm.models import BoundTransitions, TransitionGLM

_WIDEST = (3, 4)


def compare_naive(model: TransitionGLM, panel: Panel) -> pd.DataFrame:
    """Compare the corrected estimates with the naive ones, which ignore the measurement error.

    Args:
        model: A `jm.TransitionGLM` with a noisy covariate.
        panel: The data, as a `jm.Panel`.

    Returns:
        A DataFrame indexed by label, with the columns `coef`, `se`, `naive_coef` and `naive_se`.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial")
        >>> print(jm.compare_naive(model, jm.datasets.noisy_covariate()).loc[["z", "w"]].round(2))
               coef    se  naive_coef  naive_se
        label
        z      0.71  0.15        0.99      0.14
        w      1.05  0.11        0.60      0.05
    """
    naive = require_model(model, TransitionGLM).replace(error_variance=0.0, structural=False)
    tables = summaries([model, naive], panel, ["corrected", "naive"], 0.95)
    corrected, plain = (table[["coef", "se"]] for table in tables)
    return corrected.join(plain.add_prefix("naive_"))


def select_order(
    model: TransitionGLM, panel: Panel, *, max_order: tuple[int, int] | None = None
) -> pd.DataFrame:
    """Choose the numbers of lags of a `TransitionGLM`, by a pseudo AIC and BIC.

    The order (q, r) has the last q outcomes and the last r values of the covariates. All orders use
    the rows and the sufficient statistics of the largest model. Weights are scaled to a mean of 1.
    The criteria are heuristic, and lean towards too large an r.

    Args:
        model: A `jm.TransitionGLM` without `structural`, `equal` or `fixed`.
        panel: The data, as a `jm.Panel`.
        max_order: The largest (q, r) to try. By default it has as many lags as the median subject's
            visits allow, up to (3, 4).

    Returns:
        A DataFrame indexed by `q` and `r`, with the columns `n_parameters`, `pseudo_loglik`,
        `status`, `p_aic` and `p_bic`. The least criterion is the best.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial")
        >>> table = jm.select_order(model, jm.datasets.noisy_covariate(), max_order=(2, 1))
        >>> print(table[["n_parameters", "p_aic", "p_bic"]].round())
             n_parameters   p_aic   p_bic
        q r
        1 1             4  1056.0  1071.0
        2 1             5  1058.0  1076.0
    """
    model = require_model(model, TransitionGLM)
    if model.settings.structural or any(model.settings.constraints.arguments().values()):
        raise InputError("select_order takes a model without structural=, equal= or fixed=.")
    if max_order is None:
        visits = model.typical_run(require_panel(panel))
        max_order = (min(visits - 1, _WIDEST[0]), min(visits, _WIDEST[1]))
    widest = model.replace(order=max_order)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        full = fit(widest, panel)
    if full.status != "converged":
        raise InputError(
            f"The full model, of order {widest.settings.order}, cannot be solved, so no order can "
            f"be chosen. Lower max_order. {' '.join(full.problems)}"
        )
    q, r = widest.settings.order
    orders = list(itertools.product(range(min(q, 1), q + 1), range(1, r + 1)))
    table = pd.DataFrame(
        _pseudo_fits(full._fitted, orders), pd.MultiIndex.from_tuples(orders, names=["q", "r"])
    )
    if len(stopped := table.index[table["status"] == "stopped"]):
        warn(
            f"The fits of order {listing(stopped)} stopped early, and have no criteria.", FitWarning
        )
    size = full.n_subjects
    table["pseudo_loglik"] *= size / full._fitted.bound.sample.weights.sum()
    deviance, count = -2 * table["pseudo_loglik"], table["n_parameters"]
    return table.assign(p_aic=deviance + 2 * count, p_bic=deviance + np.log(size) * count)


def _pseudo_fits(full: Fitted, orders: list[tuple[int, int]]) -> list[dict[str, Any]]:
    """Each holds the labels of longer lags at 0, and any error variance at its estimate."""
    bound, parameters = cast(BoundTransitions, full.bound), full.parameters
    problem = full.problem._replace(objective=bound.pseudo_likelihood(full.solution.position))
    slopes, tasks, counts = parameters.values.matrix, [], []
    for order in orders:
        beyond = np.isin(parameters.labels, bound.terms.beyond(order))
        held = beyond | (np.array(parameters.labels) == "error_variance")
        lengths = np.linalg.norm(slopes[held], axis=1)
        inverse = np.linalg.pinv(slopes[held] / lengths[:, None])
        start = -inverse @ ((parameters.values.offset * beyond)[held] / lengths)
        free = np.eye(len(start)) - inverse @ np.linalg.pinv(inverse)
        tasks.append(Task(problem._replace(free=free), start, Observed(), parameters.values))
        counts.append(int((~held).sum()))
    return [
        {
            "n_parameters": count,
            "pseudo_loglik": np.nan if found.status == STOPPED else found.loglik,
            "status": STATUSES[found.status],
        }
        for count, found in zip(counts, solve_all(tasks), strict=True)
    ]
