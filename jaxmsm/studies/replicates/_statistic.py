"""A user's statistic of each replicate."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmsm._errors import InputError
from jaxmsm.fitting import FitArrays
from jaxmsm.models import SimulatedData, TracedFunction
from jaxmsm.studies._sampling import Sampler

_draw = jax.jit(Sampler.draw, static_argnums=3)  # never run, and so traced once for its shapes


def traced_statistic(
    statistic: Callable[..., Any],
    labels: tuple[str, ...],
    covariates: dict[str, np.ndarray],
    sampler: Sampler,
    subjects: int,
) -> TracedFunction:
    """Trace it as a function of the `covariates` by profile, a replicate's records and its fit."""
    values, records = np.zeros(len(labels)), _draw.eval_shape(sampler, 0, 0, subjects)
    outcome = FitArrays(values, values, values > 0, np.zeros(()), np.zeros((), int))
    function = partial(_statistics, statistic, labels)
    return TracedFunction(function, covariates, records, outcome, differentiated=False)


def _statistics(
    statistic: Callable[..., Any],
    labels: tuple[str, ...],
    covariates: dict[str, Array],
    records: SimulatedData,
    outcome: FitArrays,
) -> dict[str, Array]:
    columns = {"time": records.time, "state": records.code, "value": records.value}
    data = {
        name: jnp.where(
            lax.expand_dims(records.seen, range(2, x.ndim)), x, -1 if name == "state" else 0
        ).swapaxes(0, 1)
        for name, x in columns.items()
    }
    data |= {"seen": records.seen.T} | {name: x[records.profile] for name, x in covariates.items()}
    data |= {name: x.T for name, x in records.columns.items()}
    by_label = {
        name: dict(zip(labels, getattr(outcome, name), strict=True)) for name in ("coef", "se")
    }
    try:
        found = statistic(data, by_label | {"loglik": outcome.loglik, "status": outcome.status})
    except (IndexError, KeyError, TypeError) as error:
        raise InputError(
            "statistic must be a pure JAX function of (data, fit), with jnp.where in place of "
            f"masks. It failed with: {error!r}"
        ) from error
    named = found if isinstance(found, Mapping) else {"statistic": found}
    if any(value is None or jnp.shape(value) != () for value in named.values()):
        raise InputError("statistic must return one number, or a dict of single numbers.")
    return {str(name): jnp.asarray(value) for name, value in named.items()}
