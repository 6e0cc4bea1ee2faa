"""Quantities derived from each replicate's fit, and their values under the truth."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.data import label_text
from jaxmsm.fitting import Derived, KnownPredictions, SolvedProblem
from jaxmsm.inference import STOPPED
from jaxmsm.models import Model, StudyModel, as_items
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies.replicates._measures import Estimates

Definitions = Mapping[str, Callable[[Any], Any]]
_EXAMPLE = '{"ill at 5": lambda fit: fit.occupancy(5)["ill"]}'


def definitions(given: Any) -> Definitions:
    named = dict(as_items(given, "estimands", _EXAMPLE))
    if not all(isinstance(name, str) and callable(own) for name, own in named.items()):
        raise InputError(f"estimands takes names and functions of a fit, as in {_EXAMPLE}.")
    return named


class Estimands(NamedTuple):
    """Some estimands as functions of one model's position. Each entry of each has a label.

    `at` has the values of the covariates, by the estimand's name.
    """

    derived: list[Derived]
    labels: list[str]
    at: dict[str, dict[str, Any]]

    @classmethod
    def of(
        cls,
        defined: Definitions,
        prepared: PreparedStudy,
        model: Model,
        plan: StudyModel,
        position: np.ndarray,
    ) -> "Estimands":
        if not defined:
            return cls([], [], {})
        stand_in = KnownPredictions.of(model, plan, position, _means(prepared))
        found, at = {}, {}
        for name, function in defined.items():
            try:
                found[name], at[name] = stand_in.derived(function)
            except InputError as error:
                raise InputError(f"The estimand {name!r} cannot be found. {error}") from None
        labels = [label for name, own in found.items() for label in _labels(name, own)]
        for label in set(labels) & set(plan.parameters.labels):
            raise InputError(f"The estimand {label!r} has the name of a parameter. Rename it.")
        return cls([*found.values()], labels, at)

    @classmethod
    def truth(cls, defined: Definitions, prepared: PreparedStudy) -> "Estimands":
        return cls.of(defined, prepared, prepared.model, prepared.plan, prepared.position)

    def require_same(self, truth: "Estimands") -> None:
        """Models can give different defaults to a covariate, such as a factor in only one."""
        for name, at in self.at.items():
            for covariate in at.keys() & truth.at[name].keys():
                own, true = at[covariate], truth.at[name][covariate]
                numbers = isinstance(own, float) and isinstance(true, float)
                if not (math.isclose(own, true) if numbers else own == true):
                    raise InputError(
                        f"In the estimand {name!r}, {covariate} would be {true} for the truth and "
                        f"{own} for the analysis. Give its value in at=."
                    )

    def _joined(self, field: str) -> pd.Series:
        parts = (np.ravel(getattr(derived, field)) for derived in self.derived)
        return pd.Series(np.concatenate([[], *parts]), pd.Index(self.labels, name="label"))

    def of_fits(self, fits: SolvedProblem) -> tuple[np.ndarray, np.ndarray]:
        """By fit and label, the values and their standard errors, which are NaN if undetermined."""
        solution, count = fits.solution, fits.solution.position.shape[1]
        with np.errstate(all="ignore"):
            each = [derived.drawn(np.asarray(solution.position), count) for derived in self.derived]
            value = np.hstack([own.value.reshape(len(own.value), -1) for own in each])
            slopes = np.hstack(
                [own.slopes.reshape(len(value), own.value[0].size, count) for own in each]
            )
            se = np.sqrt(np.maximum((slopes @ fits.covariance * slopes).sum(axis=-1), 0.0))
            known = solution.estimable(slopes) & (solution.status != STOPPED)[:, None]
        planned = self._joined("value").to_numpy()
        value = np.where(np.isfinite(planned), value, planned)
        return value, np.where(known & np.isfinite(value), se, np.nan)

    def estimates(self, value: np.ndarray, se: np.ndarray, truth: "Estimands") -> Estimates:
        low, high = self._joined("low"), self._joined("high")
        tables = (pd.DataFrame(x, columns=low.index) for x in (value.clip(low, high), se))
        return Estimates(*tables, truth._joined("value").reindex(low.index), low, high)  # type: ignore[call-arg]


def _labels(name: str, derived: Derived) -> list[str]:
    """A label for each entry of an estimand. An axis with only one entry is left out."""
    axes = [labels for labels in derived.axes.values() if len(labels) > 1]
    entries = (",".join(map(label_text, entry)) for entry in itertools.product(*axes))
    return [f"{name}[{entry}]" if axes else name for entry in entries]


def _means(prepared: PreparedStudy) -> dict[str, float | None]:
    profiles, shares, _ = prepared.population
    numeric = prepared.population.numeric
    means = {name: float(np.average(x, weights=shares)) for name, x in numeric.items()}
    return dict.fromkeys(profiles) | means | dict(prepared.plan.process_means)
