"""The covariates that a prediction is for."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import InputError, choices, counted
from jaxmsm.data import as_numbers, as_pandas, distinct, find_label_text, first_of_each
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._capabilities import PredictionCovariates


class Covariates(NamedTuple):
    """Distinct `profiles` with their `shares`, and the values to show for them."""

    profiles: pd.DataFrame
    shares: Float[np.ndarray, " profile"]
    advancing: tuple[str, ...]
    shown: dict[str, Any]

    @classmethod
    def of(
        cls, typical: Mapping[str, Any], scope: PredictionCovariates, used: Collection[str]
    ) -> "Covariates":
        """`at` comes before the population's columns, and those before the typical values."""
        given = dict(scope.at or {})
        advancing = tuple(as_list(scope.advancing, "advancing", '["age"]'))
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
        weights = _weights(scope, len(frame))
        frame, weights = _complete(frame[weights > 0]), weights[weights > 0]
        rows = f"those of {counted(len(frame), 'row')}"
        rows += "" if scope.weights is None else f" weighted by {scope.weights}"
        shown = values | dict.fromkeys(frame, rows)
        ids = distinct([np.zeros(len(frame)), *(column.to_numpy() for _, column in frame.items())])
        profiles = frame.take(first_of_each(ids)).reset_index(drop=True)
        common = {name: value for name, value in values.items() if name not in frame}
        profiles = profiles.assign(**{k: [v] * len(profiles) for k, v in common.items()})
        for name in advancing:
            if name not in values or not isinstance(typical[name], float):
                raise InputError(f"advancing names {name}, which is no number that the rates use.")
        return cls(profiles, np.bincount(ids, weights) / weights.sum(), advancing, shown)

    def at_times(self, elapsed: Float[np.ndarray, " segment"]) -> pd.DataFrame:
        """Each profile after each of these times."""
        frame = self.profiles.take(np.arange(len(self.shares)).repeat(len(elapsed)))
        later = np.tile(elapsed, len(self.shares))
        return frame.assign(**{name: as_numbers(frame[name]) + later for name in self.advancing})


def population_weights(scope: PredictionCovariates, fitted: Any) -> Any:
    """The column by which to weigh the population, if any; `fitted` is the panel's."""
    if scope.population is None:
        if scope.weights is not None:
            raise InputError("weights names a column of population=. Give that table too.")
        return None
    wanted, names = fitted if scope.weights is None else scope.weights, [*_table(scope.population)]
    if not isinstance(wanted, Hashable) or wanted is True:
        raise InputError("weights takes the name of a column of population=, or False for none.")
    place = None if wanted is None or wanted is False else find_label_text(wanted, names)
    if place is None and scope.weights not in (None, False):
        raise InputError(f"population has no column {wanted!r}. {choices(wanted, names)}")
    return None if place is None else names[place]


def _weights(scope: PredictionCovariates, rows: int) -> Float[np.ndarray, " row"]:
    if scope.weights is None:
        return np.ones(rows)
    column = _table(scope.population)[scope.weights]
    weights = as_numbers(column)
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise InputError(
            f"In population, {scope.weights} is {column.iloc[row]} in row {column.index[row]}. "
            "Weights must be finite numbers, 0 or more. For a plain average, pass weights=False."
        )
    if not weights.any():
        raise InputError(f"In population, every value of {scope.weights} is 0. Check the weights.")
    return weights


def _table(given: Any) -> pd.DataFrame:
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise InputError("population must be a table with a row for each person.")
    return as_pandas(given)


def _population(given: Any, wanted: Collection[str], has_covariates: bool) -> pd.DataFrame:
    if given is None:
        return pd.DataFrame(index=range(1))
    whole = _table(given)
    frame = whole[[name for name in whole if name in wanted]]
    if not len(whole) or (has_covariates and wanted and not frame.shape[1]):
        raise InputError(f"population needs rows, and columns among {sorted(wanted)}.")
    return frame


def _complete(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.columns[frame.isna().any()]:
        raise InputError(
            f"In population, {name} is missing in row {frame[name].isna().idxmax()}. Fill it in, "
            "or remove the row."
        )
    return frame
