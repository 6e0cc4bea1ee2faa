"""The prior of `Fit.sample`: normal by default, or any density of the labelled values."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm._errors import InputError
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.solving._penalty import normal_penalty
from jaxmsm.inference import Affine
from jaxmsm.models import RANDOM_CORRELATION, RANDOM_SD, Parameters, TracedFunction

SPREAD = 2.5  # in each direction of the position
_NARROWER = {RANDOM_SD: (float(np.log(0.5)), 1.0), RANDOM_CORRELATION: (0.0, 1.0)}


class Prior(eqx.Module):
    """Its log density is `own`, or else minus half the squared length of `residuals(position)`."""

    residuals: Affine
    values: Affine
    own: TracedFunction | None = eqx.field(static=True)

    @classmethod
    def of(cls, fitted: Fitted, given: Any) -> "Prior":
        parameters = fitted.parameters
        if given is None or callable(given):
            named = fitted.penalty
        else:
            named = normal_penalty(parameters, given, "prior")
        own = _traced(given, parameters) if callable(given) else None
        return cls(_completed(named, parameters), parameters.values, own)

    def __call__(self, position: Array) -> Float[Array, ""]:
        if self.own is not None:
            return self.own(self.values(position))
        return -(self.residuals(position) ** 2).sum() / 2

    def table(self, labels: pd.Index) -> pd.DataFrame | None:
        """The mean and standard deviation of each label, if the prior is normal."""
        if self.own is not None:
            return None
        inverse = np.linalg.pinv(self.residuals.matrix)
        sd = np.linalg.norm(self.values.matrix @ inverse, axis=1)
        mean = self.values(-inverse @ self.residuals.offset).round(12) + 0.0
        return pd.DataFrame({"mean": mean, "sd": sd}, labels)


def _completed(named: Affine, parameters: Parameters) -> Affine:
    """The other labels get the default prior, given the values of those that are named."""
    unnamed = parameters.free[~named.matrix.any(axis=1)]
    kinds = {parameters.labels[index]: parameters.kinds[index] for index in unnamed}
    narrower = {label: _NARROWER[kind] for label, kind in kinds.items() if kind in _NARROWER}
    matrix, offset = (
        a + b for a, b in zip(named, normal_penalty(parameters, narrower), strict=True)
    )
    rows = matrix.any(axis=1)
    rest = np.linalg.qr(matrix[rows].T, mode="complete")[0][:, rows.sum() :]
    matrix[~rows] = rest.T / SPREAD
    return Affine(matrix, offset)


def _traced(function: Callable[[dict[str, Array]], Any], parameters: Parameters) -> TracedFunction:
    def of_values(values: Array) -> Array:
        found = function(dict(zip(parameters.labels, values, strict=True)))
        return jnp.asarray(found, dtype=float).reshape(())

    try:
        return TracedFunction(of_values, parameters.values.offset)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            "A prior of your own is a pure JAX function that takes a dict by label, and gives one "
            f"number, the log density. It failed with: {error!r}"
        ) from error
