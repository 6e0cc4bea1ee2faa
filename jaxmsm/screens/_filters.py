"""The limits under which a variant is left untested, and the notes that say why."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import InputError, finite_number


@dataclass(frozen=True)
class Filters:
    min_frequency: float
    min_count: float
    max_missing: float
    min_info: float

    def __post_init__(self) -> None:
        limits = {"min_frequency": 0.5, "min_count": np.inf, "max_missing": 1.0, "min_info": 1.0}
        for name, most in limits.items():
            if not 0 <= finite_number(getattr(self, name), name) <= most:
                raise InputError(f"{name} must lie from 0 to {most:g}, not {getattr(self, name)}.")

    def saved(self) -> dict[str, float]:
        return {
            "min_frequency": self.min_frequency,
            "min_count": self.min_count,
            "max_missing": self.max_missing,
            **({"min_info": self.min_info} if self.min_info else {}),
        }

    def reasons(
        self, frequency: np.ndarray, copies: np.ndarray, missing: np.ndarray, info: np.ndarray
    ) -> dict[str, np.ndarray]:
        """By its note, the variants that each limit leaves out. `missing` is a share of calls."""
        rarer = np.minimum(frequency, 1 - frequency).round(12)
        return {
            f"filtered: over {self.max_missing:g} of calls missing": missing > self.max_missing,
            f"filtered: minor allele frequency under {self.min_frequency:g}": rarer
            < self.min_frequency,
            f"filtered: minor allele count under {self.min_count:g}": copies < self.min_count,
            f"filtered: info under {self.min_info:g}": info < self.min_info,
        }


def imputation_quality(
    spread: np.ndarray, called: np.ndarray, mean: np.ndarray, fractional: np.ndarray
) -> Float[np.ndarray, " marker"]:
    """MaCH's r²: the dosages' sum of squares about their mean, over that of genotypes.

    It is 1 for hard calls, and NaN where the mean leaves genotypes no variance.
    """
    expected = called * mean * (1 - mean / 2)
    ratio = np.maximum(spread, 0.0) / np.where(expected > 0, expected, 1.0)
    return np.where(expected > 0, np.where(fractional > 0, ratio, 1.0), np.nan)


def first_reason(reasons: dict[str, np.ndarray]) -> np.ndarray:
    """For each marker the first reason that holds, or no text."""
    holds = np.stack([*reasons.values(), np.ones_like(next(iter(reasons.values())))])
    return np.array([*reasons, ""], object)[holds.argmax(axis=0)]
