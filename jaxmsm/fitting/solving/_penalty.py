"""The normal penalty of `fit`."""

from typing import Any

import numpy as np

from jaxmsm._errors import InputError, finite_number
from jaxmsm.inference import Affine
from jaxmsm.models import Parameters


def normal_penalty(parameters: Parameters, penalty: Any, what: str = "penalty") -> Affine:
    """Residuals (value - mean)/sd, one row for each free parameter. `what` names the argument."""
    size = len(parameters.scaling)
    rows = Affine(np.zeros((size, size)), np.zeros(size))
    seen: dict[int, tuple[float, float]] = {}
    for label, prior in _by_label(parameters, penalty, what):
        index, (mean, sd) = parameters.find(label, what), _mean_and_sd(label, prior, what)
        slot = parameters.slot[index]
        if slot < 0:
            raise InputError(f"{what} names {label!r}, which is fixed. Leave it out.")
        if seen.setdefault(slot, (mean, sd)) != (mean, sd):
            raise InputError(f"{what} gives {label!r} another value than a label equal to it.")
        rows.matrix[slot] = parameters.values.matrix[index] / sd
        rows.offset[slot] = (parameters.values.offset[index] - mean) / sd
    return rows


def _by_label(parameters: Parameters, penalty: Any, what: str) -> list[tuple[Any, Any]]:
    if penalty is None or hasattr(penalty, "items"):
        return [] if penalty is None else list(penalty.items())
    effects = [
        parameters.labels[index] for index in parameters.free if parameters.kinds[index].tested
    ]
    if not effects:
        raise InputError(
            f"A single {what} applies to covariate effects, and the model has none. Name the "
            'labels, as in {"2->4": (-3.0, 1.0)} for a mean and a standard deviation.'
        )
    return [(label, penalty) for label in effects]


def _mean_and_sd(label: Any, prior: Any, what: str) -> tuple[float, float]:
    pair = prior if isinstance(prior, list | tuple) and len(prior) == 2 else (0.0, prior)
    mean, sd = (
        finite_number(value, f"The {what} of {label!r}, an SD or (mean, SD),") for value in pair
    )
    if sd <= 0:
        raise InputError(
            f"The {what} of {label!r} needs a standard deviation above 0. To hold it, use fixed=."
        )
    return mean, sd
