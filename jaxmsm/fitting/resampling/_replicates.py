"""Many fits of one model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import FitWarning, InputError, confidence_level, counted, warn, whole_number
from jaxmsm._plain import by_field, keyed
from jaxmsm.data import MOST_ESTIMATES, MOST_REPLICATES
from jaxmsm.inference import STATUSES, STOPPED, Affine, Solution

BATCH_TOLERANCE = 1e-8  # of the log-likelihood, before the last Newton step
# A checkpoint's keys, with the fields that hold them. A field may be renamed, and a key may not.
_KEYS = {"coef": "coef", "se": "se", "drifting": "drifting", "loglik": "loglik", "status": "status"}


def replicate_count(given: Any, parameters: int) -> int:
    """Refused before the work if the results could not be held."""
    count = whole_number(given, "replicates", 1, MOST_REPLICATES)
    if count * parameters > MOST_ESTIMATES:
        raise InputError(
            f"{count:,} replicates of {counted(parameters, 'parameter')} pass the limit of "
            f"{MOST_ESTIMATES:,} estimates. Ask for fewer, or make several runs with other seeds."
        )
    return count


class FitArrays(NamedTuple):
    """What is kept of each fit in a batch."""

    coef: Float[Any, "*replicate label"]
    se: Float[Any, "*replicate label"]
    drifting: Bool[Any, "*replicate label"]
    loglik: Float[Any, "*replicate"]
    status: Int[Any, "*replicate"]

    def saved(self) -> dict[str, Any]:
        return keyed(self, _KEYS)

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "FitArrays":
        return cls(**by_field(saved, _KEYS))

    @classmethod
    def of(
        cls, solution: Solution, covariance: Float[Array, "free free"], values: Affine
    ) -> "FitArrays":
        variances = (values.matrix @ covariance * values.matrix).sum(axis=1)
        known = solution.estimable(values.matrix) & (values.matrix != 0).any(axis=1)
        se = jnp.where(known, jnp.sqrt(jnp.maximum(variances, 0.0)), jnp.nan)
        drifting = (solution.drifting(values.matrix) != 0) & (solution.status != STOPPED)
        return cls(values(solution.position), se, drifting, solution.loglik, solution.status)


@dataclass(frozen=True, repr=False, eq=False)
class Replicates:
    """The fits of a batch, one row each. None is left out, whatever its status."""

    _outcomes: FitArrays
    _reference: pd.Series

    def __len__(self) -> int:
        return len(self._outcomes.status)

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(len(self), name="replicate")

    @property
    def coef(self) -> pd.DataFrame:
        """Where each solver ended, by label. Where `se` is NaN this is no estimate."""
        return pd.DataFrame(self._outcomes.coef, self._index, self._reference.index, copy=True)

    @property
    def se(self) -> pd.DataFrame:
        return pd.DataFrame(self._outcomes.se, self._index, self._reference.index, copy=True)

    @property
    def loglik(self) -> pd.Series:
        return pd.Series(self._outcomes.loglik, self._index, name="loglik", copy=True)

    @property
    def status(self) -> pd.Series:
        return pd.Series(np.array(STATUSES)[self._outcomes.status], self._index, name="status")

    @property
    def converged(self) -> pd.Series:
        return (self.status != "stopped").rename("converged")

    @property
    def counts(self) -> dict[str, int]:
        """The number of fits with each status."""
        return {
            name: int((self._outcomes.status == code).sum()) for code, name in enumerate(STATUSES)
        }

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per label, on the scale of `coef`.

        `mean`, `bias` and `empirical_se` use the `n_used` fits in which the label is estimable.
        The percentiles `lower` and `upper` also keep those in which it ran to its boundary.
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

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items() if count)
        table = (
            self.summary().drop(columns=[f"n_{status}" for status in STATUSES]).rename_axis(None)
        )
        text = table.to_string(float_format="{:#.4g}".format, na_rep="")
        return f"{counted(len(self), 'replicate')}: {counts}\n{text}"
