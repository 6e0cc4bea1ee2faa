"""A test of some labels, and its power from the noncentrality at the true values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, chndtr, chndtrinc, ndtr, ndtri

from jaxmsm._errors import InputError, choices, listing, null_values, probability
from jaxmsm.models import Parameters
from jaxmsm.studies._divergence import Nearest
from jaxmsm.studies._information import Information, standard_error

Labels = str | Sequence[str]
Null = float | Sequence[float]

_MOST_SUBJECTS = 1e10
_KINDS = ("wald", "lr")


def tested_indices(parameters: Parameters, labels: Any) -> list[int]:
    names = [labels] if isinstance(labels, str) or not hasattr(labels, "__iter__") else list(labels)
    indices = [parameters.find(label, "The test") for label in names]
    if not indices or parameters.fixed[indices].any():
        raise InputError(f"Name one or more labels that are not fixed, not {labels!r}.")
    return indices


def joint_label(parameters: Parameters, labels: Any) -> str:
    """The name that a table gives to the joint test of these labels."""
    return "+".join(parameters.labels[index] for index in tested_indices(parameters, labels))


class PlannedTest(NamedTuple):
    """Labels that are equal count once. `effect` is their true values less the null ones.

    `kind` is "wald" for the Wald test, or "lr" for the likelihood-ratio test.
    """

    labels: tuple[str, ...]
    gradients: Float[np.ndarray, "label free"]
    null: Float[np.ndarray, " label"]
    effect: Float[np.ndarray, " label"]
    alpha: float
    kind: str

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        truth: np.ndarray,
        labels: Any,
        null: Any,
        alpha: float,
        kind: str,
    ) -> "PlannedTest":
        if kind not in _KINDS:
            raise InputError(f"test={kind!r} is unknown. {choices(kind, _KINDS)}")
        indices = np.array(tested_indices(parameters, labels))
        nulls = null_values(null, len(indices), "labels")
        _, kept, copies = np.unique(
            parameters.slot[indices], return_index=True, return_inverse=True
        )
        if (nulls != nulls[kept][copies]).any():
            raise InputError("null gives different values to labels that are equal.")
        indices, nulls = indices[np.sort(kept)], nulls[np.sort(kept)]
        names = tuple(parameters.labels[index] for index in indices)
        gradients = parameters.values.matrix[indices]
        effect = parameters.values(truth)[indices] - nulls
        effect[np.abs(effect) < 1e-12 * np.linalg.norm(gradients, axis=1)] = 0.0
        return cls(names, gradients, nulls, effect, probability(alpha, "alpha"), kind)

    def direction(self, information: Information) -> Float[np.ndarray, " free"]:
        """The v for which v' I v is one subject's Wald noncentrality, and v' dI v its change."""
        solved = information.solve(self.gradients, self.labels)
        return np.linalg.solve(solved @ self.gradients.T, self.effect) @ solved

    def nearest(self, information: Information) -> Nearest:
        """The model under the null whose data differ least from those of the truth."""
        assert information.divergence is not None
        step = self.direction(information)
        return information.divergence.nearest(information.matrix, self.gradients, step)

    def strength(self, information: Information) -> float:
        """The noncentrality of one subject."""
        if self.kind == "lr":
            return max(2 * float(self.nearest(information).parts.mean()), 0.0)
        direction = self.direction(information)
        return float(direction @ information.matrix @ direction)

    def strength_error(self, information: Information) -> float:
        """The Monte Carlo error of `strength`."""
        if self.kind == "wald":
            return information.quadratic_error(self.direction(information))
        parts = self.nearest(information).parts
        return 2 * float(standard_error(parts)) if len(parts) > 1 else 0.0

    def power(self, noncentrality: float) -> float:
        if (df := len(self.labels)) == 1:
            shift, limit = math.sqrt(noncentrality), -ndtri(self.alpha / 2)
            return float(ndtr(shift - limit) + ndtr(-shift - limit))
        return float(1 - chndtr(chdtri(df, self.alpha), df, min(noncentrality, 1e5)))

    def needed(self, power: float) -> float:
        """The noncentrality for this power. For one label the far tail is left out, as is usual."""
        if probability(power, "power") <= self.alpha:
            raise InputError(
                f"power={power} is no more than alpha={self.alpha}, which any study has. Ask for "
                "more."
            )
        if (df := len(self.labels)) == 1:
            return float(ndtri(power) - ndtri(self.alpha / 2)) ** 2
        return float(chndtrinc(chdtri(df, self.alpha), df, 1 - power))

    def require_effect(self, enough: bool = True) -> None:
        if not (enough and self.effect.any()):
            raise InputError(
                f"That power cannot be reached: the true value of {listing(self.labels)} is at or "
                "next to the null value. Give truth the effect to detect."
            )

    def subjects(self, information: Information, power: float) -> int:
        needed, strength = self.needed(power), self.strength(information)
        self.require_effect(needed < _MOST_SUBJECTS * strength)
        return math.ceil(needed / strength)
