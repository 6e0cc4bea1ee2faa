"""Several fits to the same rows, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.fitting._result import Fit, converged_state


def compare_fits(fits: Mapping[Any, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Compare fits to the same rows by their AIC and BIC. The models need not be nested.

    Args:
        fits: A list of fits, or a dict of them by name. Each must have converged, and have a
            likelihood and no penalty.

    Returns:
        A DataFrame with a row for each fit, under its name or position. Its columns are `status`,
        `n_parameters`, `loglik`, `aic` and `bic`, and `delta_aic` and `delta_bic`, which are the
        excess over the least.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> smaller = fit.model.replace(covariates={"1->2": "age + treated + site"})
        >>> table = jm.compare_fits({"full": fit, "smaller": jm.fit(smaller, jm.datasets.cohort())})
        >>> print(table[["n_parameters", "delta_aic", "delta_bic"]].round(1))
                 n_parameters  delta_aic  delta_bic
        fit
        full               11        0.0        0.0
        smaller            10        9.4        5.0
    """
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise InputError('compare_fits takes a list or dict of fits, such as {"age": fit}.')
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    for name, fit in named.items():
        fitted = converged_state(fit, "comparing it")
        fitted.require_same_data(next(iter(named.values()))._fitted)
        if fitted.penalised or not fitted.has_likelihood:
            raise InputError(
                f"Fit {name!r} has a penalty or no likelihood, so its AIC and BIC mean nothing. "
                "Refit without penalty=, or for a TransitionGLM see jm.select_order."
            )
    columns = ("status", "n_parameters", "loglik", "aic", "bic")
    table = pd.DataFrame(
        {column: [getattr(fit, column) for fit in named.values()] for column in columns},
        pd.Index(list(named), name="fit", tupleize_cols=False),
    )
    criteria = table[["aic", "bic"]]
    return table.join((criteria - criteria.min()).add_prefix("delta_"))
