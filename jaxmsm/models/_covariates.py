"""The covariates that a prediction is for."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import InputError, choices, counted
from jaxmsm.data import as_numbers, as_pandas, distinct
from jaxmsm.models._arguments import as_list
from jaxmsm.models._protocol import Scope


class Covariates(NamedTuple):
    """Distinct `profiles` with their `shares`, and the values to show for them."""

    profiles: pd.DataFrame
    shares: Float[np.ndarray, " profile"]
    advancing: tuple[str, ...]
    shown: dict[str, Any]

    @classmethod
    def of(cls, typical: Mapping[str, Any], scope: Scope, used: Collection[str]) -> "Covariates":
        """`at` comes before the population's columns, and those before the typical values."""
        given, advancing = (
            dict(scope.at or {}),
            tuple(as_list(scope.advancing, "advancing", '["age"]')),
        )
        for what, names in (("at", given), ("advancing", advancing)):
            for name in set(names) - set(typical):
                raise InputError(
                    f"{what} names {name!r}, which is no covariate of the model. "
                    f"{choices(name, typical)}"
                )
        for name, value in given.items():
            if np.ndim(value):
                raise InputError(f"at gives {name} several values. To average, use population=.")
        values = {name: given.get(name, typical[name]) for name in typical if name in used}
        frame = _population(scope.population, values.keys() - given.keys(), bool(values))
        shown = values | {name: f"those of {counted(len(frame), 'row')}" for name in frame}
        ids = distinct([np.zeros(len(frame)), *(column.to_numpy() for _, column in frame.items())])
        first = np.unique(ids, return_index=True)[1]
        profiles = (
            frame.take(first)
            .reset_index(drop=True)
            .assign(
                **{
                    name: [value] * len(first)
                    for name, value in values.items()
                    if name not in frame
                }
            )
        )
        for name in advancing:
            if name not in values or not isinstance(typical[name], float):
                raise InputError(f"advancing names {name}, which is no number that the rates use.")
        return cls(profiles, np.bincount(ids) / len(ids), advancing, shown)

    def at_times(self, elapsed: Float[np.ndarray, " step"]) -> pd.DataFrame:
        """Each profile after each of these times."""
        frame = self.profiles.take(np.arange(len(self.shares)).repeat(len(elapsed)))
        later = np.tile(elapsed, len(self.shares))
        return frame.assign(**{name: as_numbers(frame[name]) + later for name in self.advancing})


def _population(given: Any, wanted: Collection[str], has_covariates: bool) -> pd.DataFrame:
    if given is None:
        return pd.DataFrame(index=range(1))
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise InputError("population must be a table with a row for each person.")
    whole = as_pandas(given)
    frame = whole[[name for name in whole if name in wanted]]
    if not len(whole) or (has_covariates and wanted and not frame.shape[1]):
        raise InputError(f"population needs rows, and columns among {sorted(wanted)}.")
    for name in frame.columns[frame.isna().any()]:
        raise InputError(
            f"In population, {name} is missing in row {frame[name].isna().idxmax()}. Fill it in, "
            "or remove the row."
        )
    return frame
