"""Many fits of one model."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm._errors import FitWarning, InputError, confidence_level, counted, warn, whole_number
from jaxmsm.data import MOST_ESTIMATES, MOST_REPLICATES
from jaxmsm.fitting.solving._solve_one import FitArrays
from jaxmsm.inference import STATUSES


def replicate_count(given: Any, parameters: int) -> int:
    """Refused before the work if the results could not be held."""
    count = whole_number(given, "replicates", 1, MOST_REPLICATES)
    if count * parameters > MOST_ESTIMATES:
        raise InputError(
            f"{count:,} replicates of {counted(parameters, 'parameter')} pass the limit of "
            f"{MOST_ESTIMATES:,} estimates. Ask for fewer, or make several runs with other seeds."
        )
    return count


@dataclass(frozen=True, repr=False, eq=False)
class Replicates:
    """Many fits of one model, as `Fit.bootstrap` returns them.

    Each table has a row for every replicate, whatever its status. A prediction of the fit takes
    its bootstrap as `interval=`.

    Examples:
        >>> import jaxmsm as jm
        >>> runs = jm.datasets.cohort_fit().bootstrap(10)
        >>> len(runs), runs.coef.shape, bool(runs.converged.all())
        (10, (10, 11), True)
    """

    _outcomes: FitArrays
    _reference: pd.Series

    def __len__(self) -> int:
        return len(self._outcomes.status)

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(len(self), name="replicate")

    @property
    def coef(self) -> pd.DataFrame:
        """The estimates by replicate and label. Where `se` is NaN, it is only the last iterate."""
        return pd.DataFrame(self._outcomes.coef, self._index, self._reference.index, copy=True)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors by replicate and label: NaN where a label cannot be estimated."""
        return pd.DataFrame(self._outcomes.se, self._index, self._reference.index, copy=True)

    @property
    def loglik(self) -> pd.Series:
        """The log-likelihood of each replicate."""
        return pd.Series(self._outcomes.loglik, self._index, name="loglik", copy=True)

    @property
    def status(self) -> pd.Series:
        """How each replicate's fit ended, in the words of `Fit.status`."""
        return pd.Series(np.array(STATUSES)[self._outcomes.status], self._index, name="status")

    @property
    def converged(self) -> pd.Series:
        """Whether each fit reached a maximum, which is so for any status but "stopped"."""
        return (self.status != "stopped").rename("converged")

    @property
    def counts(self) -> dict[str, int]:
        """The number of fits with each status."""
        return {
            name: int((self._outcomes.status == code).sum()) for code, name in enumerate(STATUSES)
        }

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the replicates, with percentile intervals, on the scale of `coef`.

        Args:
            level: The confidence level.

        Returns:
            A DataFrame indexed by label. `estimate` is that of the original fit. `mean`, `bias`,
            `empirical_se` and the mean standard error `model_se` use the `n_used` fits in which the
            label is estimable. The percentiles `lower` and `upper` also keep those in which it ran
            to its boundary. `n_converged`, `n_boundary`, `n_unidentified` and `n_stopped` count the
            fits by status.

        Examples:
            >>> import jaxmsm as jm
            >>> summary = jm.datasets.cohort_fit().bootstrap(10).summary()
            >>> print(summary.loc[["1->2:treated"], ["estimate", "model_se", "n_used"]].round(1))
                          estimate  model_se  n_used
            label
            1->2:treated      -0.3       0.1      10
        """
        tail = (1 - confidence_level(level)) / 2
        coef, se = self.coef, self.se
        usable = coef.where(se.notna())
        ranked = coef.where(se.notna() | self._outcomes.drifting)
        columns = {
            "estimate": self._reference,
            "mean": usable.mean(),
            "bias": usable.mean() - self._reference,
            "empirical_se": usable.std(),
            "model_se": se.mean(),
            "lower": ranked.quantile(tail),
            "upper": ranked.quantile(1 - tail),
            "n_used": usable.count(),
        }
        return pd.DataFrame(
            columns | {f"n_{status}": count for status, count in self.counts.items()}
        )

    def _warn_if_stopped(self) -> Self:
        if stopped := self.counts["stopped"]:
            warn(
                f"{stopped:,} of {counted(len(self), 'fit')} stopped short of a maximum. They are "
                "marked in status, and left out of the summary.",
                FitWarning,
            )
        return self

    def _shown(self) -> pd.DataFrame:
        return self.summary().drop(columns=[f"n_{status}" for status in STATUSES])

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items() if count)
        text = self._shown().rename_axis(None).to_string(float_format="{:#.4g}".format, na_rep="")
        return f"{counted(len(self), 'replicate')}: {counts}\n{text}"
