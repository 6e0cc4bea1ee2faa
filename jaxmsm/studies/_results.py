"""The fits of a simulation study, and their summary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, confidence_level, finite_number, whole_number
from jaxmsm.data import Panel
from jaxmsm.fitting import Replicates, normal_quantile


@dataclass(frozen=True, repr=False, eq=False)
class StudyReplicates(Replicates):
    """The fits of simulated data sets, one row each. None is left out, whatever its status."""

    _statistics: dict[str, np.ndarray]
    _panel: Callable[[int], Panel]

    @property
    def statistics(self) -> pd.DataFrame:
        """What `statistic=` returned for each replicate."""
        return pd.DataFrame(self._statistics, self._index, copy=True)

    def panel(self, replicate: int) -> Panel:
        """The data of one replicate."""
        if whole_number(replicate, "replicate", 0) >= len(self):
            raise InputError(
                f"There is no replicate {replicate}. They are numbered 0 to {len(self) - 1}."
            )
        return self._panel(replicate)

    def summary(
        self,
        *,
        level: float = 0.95,
        null: float | Mapping[str, float] = 0.0,
        truth: Mapping[str, float] | None = None,
    ) -> pd.DataFrame:
        """A row per label, with Monte Carlo errors, from the fits in which it is estimable.

        `rejection` is for the Wald test of `null`, at a size of 1 - `level`. `truth` gives values
        to labels that the true model lacks, or overrides its own.
        """
        limit = normal_quantile(confidence_level(level))
        se, true = self.se, self._by_label(self._reference, {} if truth is None else truth, "truth")
        zero = pd.Series(0.0, true.index)
        nulls = (
            self._by_label(zero, null, "null")
            if hasattr(null, "items")
            else zero + finite_number(null, "null")
        )
        coef = self.coef.where(se.notna())
        from_truth, from_null = ((coef - centre).abs() / se for centre in (true, nulls))
        covered = (from_truth <= limit).astype(float).where(from_truth.notna())
        rejected = (from_null > limit).astype(float).where(from_null.notna())
        used, spread = coef.count(), coef.std()
        moment = ((coef - coef.mean()) ** 2).sem()
        columns = {
            "truth": true,
            "mean": coef.mean(),
            "bias": coef.mean() - true,
            "bias_mcse": coef.sem(),
        }
        columns |= {"empirical_se": spread, "empirical_se_mcse": moment / (2 * spread)}
        for name, values in (("model_se", se), ("coverage", covered), ("rejection", rejected)):
            columns |= {name: values.mean(), f"{name}_mcse": values.sem()}
        counts = {f"n_{status}": count for status, count in self.counts.items()}
        return pd.DataFrame(columns | {"n_used": used, "n_failed": len(self) - used} | counts)

    def _by_label(self, values: pd.Series, changes: Any, what: str) -> pd.Series:
        values = values.copy()
        for label, value in changes.items():
            if label not in values:
                raise InputError(
                    f"{what} names {label!r}, which is no parameter. {choices(label, values.index)}"
                )
            values[label] = finite_number(value, f"{what}[{label!r}]")
        return values
