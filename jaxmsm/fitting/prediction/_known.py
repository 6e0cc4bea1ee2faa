"""The predictions of a study's model at known parameters, before there are any data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from jaxmsm._errors import InputError, choices
from jaxmsm.data import find_label_text
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.prediction._derived import Derived
from jaxmsm.fitting.prediction._estimate import Estimate
from jaxmsm.fitting.prediction._methods import Limits, Options, Predictions
from jaxmsm.inference import CONVERGED, Affine, Solution
from jaxmsm.models import Estimand, Model, PredictionCovariates, StudyModel, as_items


@dataclass(frozen=True, eq=False)
class KnownPredictions(Predictions):
    """It stands for a fit in the function that defines an estimand.

    One function serves models with different covariates, so `at` may name any of the study's.

    Attributes:
        means: For each covariate of the study, its mean in the population; None for a factor.
    """

    model: Model
    _fitted: Fitted
    means: Mapping[str, float | None]

    @classmethod
    def of(
        cls, model: Model, plan: StudyModel, position: np.ndarray, means: Mapping[str, float | None]
    ) -> "KnownPredictions":
        none, zero = np.zeros((len(position),) * 2), cast(Any, np.zeros(()))
        solution = Solution(*cast(Any, (position, zero, CONVERGED, 0, none, none, 0 * position, 0)))
        known = (plan.parameters, plan.predictor(position), cast(Any, None), True, False)
        return cls(model, Fitted(*known, Affine(none, 0 * position), solution, none, None), means)

    def derived(self, function: Callable[[Any], Any]) -> tuple[Derived, dict[str, Any]]:
        """The estimand that a function defines, and the values of the covariates that it is at."""
        try:
            found = function(self)
        except AttributeError as error:
            if error.obj is not self:
                raise
            raise InputError(
                f"An estimand can use a fit's predictions, and not its {error.name}. For a "
                'function of the parameters, write fit.estimate(lambda coef: coef["1->2"]).'
            ) from None
        if not isinstance(found, Estimate):
            raise InputError(
                "It must return an Estimate, as lambda fit: fit.sojourn() does, not "
                f"{type(found).__name__}. Pick entries by label, and leave out .value."
            )
        predictor = self._fitted.predictor
        timed = dict.fromkeys(predictor.set_by_time & predictor.typical.keys(), "set by the time")
        return found._parts()[0], timed | found.at

    def _predict(self, ask: Callable[[Any], Any], options: Options) -> Estimate:
        for name in options.keys() & Limits.__annotations__.keys():
            raise InputError(f"Leave out {name}=. The summary takes the level of the intervals.")

        def build(scope: PredictionCovariates) -> Estimand:
            return self._fitted.predictor.predict(ask, scope._replace(at=self._at(scope)))

        return self._report(build, options)

    def _at(self, scope: PredictionCovariates) -> dict[str, Any]:
        """The values that this model uses, with the population's means for those left out."""
        predictor, given = self._fitted.predictor, dict(as_items(scope.at, "at", '{"x": 1}'))
        for name in given.keys() - {*self.means, *predictor.typical, "class", "random_effects"}:
            raise InputError(
                f"at names {name!r}, which is no covariate of the study. "
                f"{choices(name, self.means)}"
            )
        tables = (getattr(x, "columns", x) for x in (scope.population, scope.path))
        columns = [*{x for own in tables if hasattr(own, "__iter__") for x in own}]
        elsewhere = {k for k in self.means if find_label_text(k, columns) is not None}
        elsewhere |= predictor.set_by_time
        means = {k: v for k, v in self.means.items() if v is not None and k not in elsewhere}
        means = {k: v for k, v in means.items() if isinstance(predictor.typical.get(k), float)}
        used = {*predictor.typical, *predictor.selectors}
        return means | {name: value for name, value in given.items() if name in used}

    def error_matrix(self, *_: Any, **__: Any) -> Estimate:
        raise InputError(
            "An estimand is about the true states in the population. For misreadings, give "
            "fit.estimate a function of their labels."
        )

    def forecast(self, *_: Any, **__: Any) -> Estimate:
        raise InputError("An estimand is about the population, so use fit.occupancy.")
