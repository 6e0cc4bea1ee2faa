"""The predictions of a fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.batch import compiled
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.prediction._dynamic import subject_forecast
from jaxmsm.fitting.prediction._estimate import Estimate, estimate
from jaxmsm.fitting.prediction._limits import Interval
from jaxmsm.inference import Affine
from jaxmsm.models import (
    Estimand,
    Model,
    PredictionCovariates,
    TracedFunction,
    as_items,
    population_weights,
)


class Limits(TypedDict, total=False):
    level: float
    interval: Interval
    draws: int
    seed: int


class Options(Limits, total=False):
    at: Mapping[str, Any] | None
    population: Any
    weights: Any
    advancing: Sequence[str] | Mapping[str, float] | str | None
    path: Any
    versus: Mapping[str, Any] | None
    contrast: str


def only(options: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    for name in options.keys() - kind.__annotations__.keys():
        raise InputError(f"There is no option {name!r}. {choices(name, kind.__annotations__)}")
    return dict(options)


class _Own(eqx.Module):
    values: Affine
    user: TracedFunction = eqx.field(static=True)

    def __call__(self, position: Array) -> Array:
        return self.user(self.values(position))


_value = compiled()(_Own.__call__)


class Predictions:
    """Each method gives an `Estimate`, and takes these options.

    Args:
        at: Covariate values. One left out takes its mean, or a factor its reference level. For a
            mixture, "class" names one. With random effects, "random_effects" gives their values, or
            the column of groups names one; without either, the prediction is marginal.
        population: A table of covariates, over whose rows to average. `at` overrides its columns.
        weights: The population's column of weights, or False for none. By default, the column that
            weighted the fit, if the population has it.
        path: A table of times, and of the covariates that hold from each of them on.
        advancing: Covariates that the fit held, to let grow with time. Like those that advance in
            the model, they are given as at `start`, or as at the earliest of several times.
        versus, contrast: Changes to `at`, against which to take the "difference" or the "ratio".
        level, interval: "delta", "normal", "bootstrap", or the result of `bootstrap` or `sample`.
        draws, seed: For "normal" and "bootstrap"; 1000 and 0 by default.
    """

    model: Model
    _fitted: Fitted

    def _report(
        self, build: Callable[[PredictionCovariates], Estimand], options: Options
    ) -> Estimate:
        given = only(options, Options)
        scope = PredictionCovariates(
            *(given.pop(name, None) for name in PredictionCovariates._fields)
        )
        scope = scope._replace(weights=population_weights(scope, self._fitted.weights))
        forecast, versus = build(scope), given.pop("versus", None)
        if versus is not None:
            at = dict(as_items(scope.at, "at", "") + as_items(versus, "versus", '{"sex": 0}'))
            versus = build(scope._replace(at=at))
        elif "contrast" in given:
            raise InputError("contrast is against other covariate values. Give them as versus=.")
        return estimate(self._fitted, forecast, versus, **given)

    def _predict(self, ask: Callable[[Any], Any], options: Options) -> Estimate:
        return self._report(lambda scope: self._fitted.predictor.predict(ask, scope), options)

    def rates(self, *, time: Any = 0.0, **options: Unpack[Options]) -> Estimate:
        """The rate matrix at this time, whose rows sum to 0. A list of times adds a first axis."""
        return self._predict(lambda ask: ask.rates(time), options)

    def rate_ratio(
        self, first: str, second: str, *, time: Any = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """The rate of one transition over that of another."""
        return self._predict(lambda ask: ask.rate_ratio((first, second), time), options)

    def sojourn(self, *, time: Any = 0.0, **options: Unpack[Options]) -> Estimate:
        """The mean length of one stay in each state that can be left, at the rates of this time."""
        return self._predict(lambda ask: ask.stay(time, length=True), options)

    def next_state(self, *, time: Any = 0.0, **options: Unpack[Options]) -> Estimate:
        """The probability that each state (columns) follows each (rows), at this time's rates."""
        return self._predict(lambda ask: ask.stay(time, length=False), options)

    def transition_matrix(
        self, time: float, *, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """The probability of each state at `time` (columns) given each state at `start` (rows)."""
        return self._predict(lambda ask: ask.transition_matrix(time, start), options)

    def occupancy(
        self, times: Any, *, state: Any = None, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """The probability of each state at each time.

        `state` is the one at `start`, or a dict of probabilities; by default the first named.
        """
        return self._predict(lambda ask: ask.occupancy(times, start, state), options)

    def survival(
        self,
        times: Any,
        *,
        state: Any = None,
        start: float = 0.0,
        dead: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The probability of being in none of `dead`: by default, the states never left."""
        return self._predict(lambda ask: ask.survival(times, start, state, dead), options)

    def time_in_states(
        self,
        time: float = math.inf,
        *,
        state: Any = None,
        start: float = 0.0,
        after: float | None = None,
        discount: float = 0.0,
        **options: Unpack[Options],
    ) -> Estimate:
        """The mean time spent in each state from `start` to `time`, discounted at this rate.

        With `after`, the subject is still in `state` at `start`, and is discounted from then, but
        only the time from `after` on is counted.
        """
        return self._predict(
            lambda ask: ask.time_in_states(time, start, after, state, discount), options
        )

    def life_expectancy(
        self,
        time: Any = 0.0,
        *,
        state: Any = None,
        until: float = math.inf,
        dead: Any = None,
        discount: float = 0.0,
        **options: Unpack[Options],
    ) -> Estimate:
        """For someone alive at each time, the mean time left in each living state, and in "total".

        Args:
            time: One or several, on the panel's clock. These are ages if its time is age.
            state: The state at that time, a dict of probabilities, or "prevalence" for the fitted
                distribution among the living. By default it is the first named.
            until: The last time to count. By default, it counts until nobody is left.
            dead: The states that end a life. By default they are those that are never left.
            discount: A rate at which later time counts for less.
        """
        return self._predict(
            lambda ask: ask.life_expectancy(time, until, state, dead, discount), options
        )

    def expected_visits(
        self,
        time: float = math.inf,
        *,
        state: Any = None,
        start: float = 0.0,
        after: float | None = None,
        discount: float = 0.0,
        **options: Unpack[Options],
    ) -> Estimate:
        """The mean number of entries to each state after `start`, or `after`, and up to `time`."""
        return self._predict(
            lambda ask: ask.expected_visits(time, start, after, state, discount), options
        )

    def first_passage_time(
        self, to: Any, *, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """The mean time from each state until any of `to`; infinite if they can be missed."""
        return self._predict(lambda ask: ask.first_passage_time(to, start), options)

    def passage_probabilities(
        self, time: float = math.inf, *, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """The probability of having been in each state (columns) by `time`, from each (rows)."""
        return self._predict(lambda ask: ask.passage_probabilities(time, start), options)

    def steady_state(
        self, *, state: Any = None, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """The probability of each state in the long run."""
        return self._predict(lambda ask: ask.steady_state(start, state), options)

    def error_matrix(self, **options: Unpack[Options]) -> Estimate:
        """The probability of each recorded state (columns) given each true state (rows)."""
        if options.get("advancing") or options.get("path") is not None:
            raise InputError("An error matrix is for one time, so it takes no advancing or path.")
        return self._report(self._fitted.predictor.misreading, options)

    def forecast(self, subject: Any, times: Any, **options: Unpack[Options]) -> Estimate:
        """The probability of each true state at these times, given one subject's visits.

        `subject` is an ID in the panel, or a table of a new subject's rows. Their covariates stay
        as on their last row, unless they advance or `at` changes them.
        """
        return self._report(subject_forecast(self.model, self._fitted, subject, times), options)

    def estimate(
        self,
        function: Callable[[dict[str, Array]], Any],
        *,
        bounds: tuple[float | None, float | None] = (None, None),
        **options: Unpack[Limits],
    ) -> Estimate:
        """Any pure JAX function of the parameters, which it gets as a dict by label.

        `bounds` are those that its value cannot pass, which the delta method then respects.
        """
        parameters, limits = self._fitted.parameters, only(options, Limits)

        def of_values(values: Array) -> Array:
            found = function(dict(zip(parameters.labels, values, strict=True)))
            return jnp.asarray(found, dtype=float)

        try:
            own = _Own(parameters.values, TracedFunction(of_values, parameters.values.offset))
            value = np.asarray(_value(own, self._fitted.solution.position))
            low, high = (
                edge if given in (None, edge) else finite_number(given, "Each of bounds")
                for given, edge in zip(bounds, (-math.inf, math.inf), strict=True)
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                "estimate takes a pure JAX function of a dict by label that gives one array, and "
                f"bounds=(low, high). It failed with: {error!r}"
            ) from error
        if not ((low <= value) & (value <= high)).all():
            raise InputError(f"The function gives {value}, which is not within bounds={bounds}.")
        axes = {f"axis{axis}": tuple(range(size)) for axis, size in enumerate(value.shape)}
        return estimate(self._fitted, Estimand(own, axes, {}, (low, high)), **limits)
