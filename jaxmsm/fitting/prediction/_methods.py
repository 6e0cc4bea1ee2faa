"""The predictions of a fit."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.batch import compiled
from jaxmsm.data import label_text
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
    as_list,
    population_weights,
)

_MOST_COMBINATIONS = 1000  # of the values in by=, each of which is a prediction of its own


class Limits(TypedDict, total=False):
    level: float
    interval: Interval
    draws: int
    seed: int


class Options(Limits, total=False):
    at: Mapping[str, Any] | None
    by: Mapping[str, Any] | None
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


def _by_values(by: Any, at: Mapping[str, Any]) -> dict[str, list[Any]]:
    values = {}
    for name, given in as_items(by, "by", '{"sex": [0, 1]}'):
        if name in at:
            raise InputError(f"Both at and by give {name}. Leave it out of one of them.")
        values[name] = as_list(given, f"by[{name!r}]", "[0, 1]", _MOST_COMBINATIONS)
        if not values[name]:
            raise InputError(f"by gives {name} no values. Give one or more.")
    if (count := math.prod(map(len, values.values()))) > _MOST_COMBINATIONS:
        raise InputError(
            f"by has {count:,} combinations of values, and the limit is {_MOST_COMBINATIONS:,}. "
            "Give fewer."
        )
    return values


def _labels(values: list[Any]) -> tuple[Any, ...]:
    """Those of an axis, which are all numbers or all text."""
    if all(isinstance(value, Real) for value in values):
        return tuple(np.array(values).tolist())
    return tuple(map(label_text, values))


class _Own(eqx.Module):
    values: Affine
    user: TracedFunction = eqx.field(static=True)

    def __call__(self, position: Array) -> Array:
        return self.user(self.values(position))


_value = compiled()(_Own.__call__)


class Predictions:
    """The predictions that `Fit` and `Pooled` share. `Fit` describes their options."""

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
        at = dict(as_items(scope.at, "at", '{"sex": 1}'))
        by, versus = _by_values(given.pop("by", None), at), given.pop("versus", None)
        if versus is None and "contrast" in given:
            raise InputError("contrast is against other covariate values. Give them as versus=.")

        def estimands(changes: dict[str, Any]) -> list[Estimand]:
            """One for each combination of the values in `by`."""
            found, varied = [], by.keys() - changes.keys()
            for values in itertools.product(*by.values()):
                one = build(scope._replace(at=at | dict(zip(by, values, strict=True)) | changes))
                found.append(one._replace(at={k: v for k, v in one.at.items() if k not in varied}))
            return found

        own, axes = estimands({}), {name: _labels(values) for name, values in by.items()}
        other = [] if versus is None else estimands(dict(as_items(versus, "versus", '{"sex": 0}')))
        return estimate(self._fitted, own, other, axes, **given)

    def _predict(self, ask: Callable[[Any], Any], options: Options) -> Estimate:
        return self._report(lambda scope: self._fitted.predictor.predict(ask, scope), options)

    def rates(self, *, time: Any = 0.0, **options: Unpack[Options]) -> Estimate:
        """Estimate the matrix of transition rates, as msm's `qmatrix.msm` does.

        Args:
            time: The time at which to take the rates, if they change. It can be a list.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axes `from` and `to`, whose rows sum to 0. A list of times adds a
            first axis, `time`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.rates(at={"age": 60, "treated": 0}).value.round(2))
            [[-0.34  0.29  0.    0.05]
             [ 0.2  -0.62  0.32  0.1 ]
             [ 0.    0.   -0.39  0.39]
             [ 0.    0.    0.    0.  ]]
        """
        return self._predict(lambda ask: ask.rates(time), options)

    def rate_ratio(
        self, first: str, second: str, *, time: Any = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the ratio of the rates of two transitions, as msm's `qratio.msm` does.

        Args:
            first: The transition in the numerator, such as "1->2".
            second: The transition in the denominator.
            time: The time at which to take the rates, if they change. It can be a list.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` of one number, or with the axis `time` for a list of times.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.rate_ratio("3->4", "2->4").to_frame().round(1))
               value   se  lower  upper
            0    3.9  0.7    2.7    5.6
        """
        return self._predict(lambda ask: ask.rate_ratio((first, second), time), options)

    def sojourn(self, *, time: Any = 0.0, **options: Unpack[Options]) -> Estimate:
        """Estimate the mean length of one stay in each state, as msm's `sojourn.msm` does.

        Args:
            time: The time whose rates are taken to hold throughout the stay. It can be a list.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axis `state`, for the states that can be left. A list of times
            adds a first axis, `time`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.sojourn(at={"age": 60, "treated": 0}).to_frame().round(1))
                   value   se  lower  upper
            state
            1        2.9  0.3    2.4    3.5
            2        1.6  0.1    1.4    1.8
            3        2.5  0.2    2.1    3.0
        """
        return self._predict(lambda ask: ask.stay(time, length=True), options)

    def next_state(self, *, time: Any = 0.0, **options: Unpack[Options]) -> Estimate:
        """Estimate the probability that each state is the next one, as msm's `pnext.msm` does.

        Args:
            time: The time whose rates are taken to hold throughout the stay. It can be a list.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axes `from` and `to`. A list of times adds a first axis, `time`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> fit.next_state()["2"].to_frame()["value"].round(2).to_dict()
            {'1': 0.36, '2': 0.0, '3': 0.45, '4': 0.19}
        """
        return self._predict(lambda ask: ask.stay(time, length=False), options)

    def transition_matrix(
        self, time: float, *, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the transition probabilities between two times, as msm's `pmatrix.msm` does.

        Args:
            time: The later time. It is not a length of time from `start`.
            start: The earlier time.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axes `from`, for the state at `start`, and `to`, for the state at
            `time`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.transition_matrix(5, at={"age": 60, "treated": 0}).value.round(2))
            [[0.28 0.18 0.14 0.4 ]
             [0.12 0.11 0.17 0.6 ]
             [0.   0.   0.14 0.86]
             [0.   0.   0.   1.  ]]
        """
        return self._predict(lambda ask: ask.transition_matrix(time, start), options)

    def occupancy(
        self, times: Any, *, state: Any = None, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability of being in each state at each of some times.

        Args:
            times: A time or a list of times, from `start` on.
            state: The state at `start`, or a dict of probabilities. By default it is the model's
                first state.
            start: The time at which the subject is in `state`.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axes `time` and `state`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.occupancy([5], state=2, at={"treated": 1}).to_frame().round(2))
                        value    se  lower  upper
            time state
            5.0  1       0.19  0.02   0.15   0.23
                 2       0.16  0.02   0.13   0.19
                 3       0.13  0.01   0.11   0.16
                 4       0.53  0.02   0.48   0.57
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
        """Estimate the probability of being alive at each of some times.

        Args:
            times: A time or a list of times, from `start` on.
            state: The state at `start`, or a dict of probabilities. By default it is the model's
                first state.
            start: The time at which the subject is in `state`.
            dead: The states that count as death. By default they are those that are never left.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate`, with the axis `time`, of the probability of being in none of `dead`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.survival([5, 10], at={"treated": 1}).to_frame().round(2))
                  value    se  lower  upper
            time
            5.0    0.66  0.02   0.62   0.70
            10.0   0.36  0.03   0.31   0.41
        """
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
        """Estimate the mean total time spent in each state, as msm's `totlos.msm` does.

        Args:
            time: The time up to which to count. By default there is no limit, which needs rates
                that stop changing.
            state: The state at `start`, or a dict of probabilities. By default it is the model's
                first state.
            start: The time at which the subject is in `state`.
            after: The time from which to count, if that is later than `start`.
            discount: The rate of discounting per unit of time, from `start`.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axis `state`. Over all time and with no discount, the time in an
            absorbing state that can be reached is infinite.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.time_in_states(10).to_frame().round(1))
                   value   se  lower  upper
            state
            1        4.0  0.2    3.6    4.4
            2        1.6  0.1    1.4    1.8
            3        0.8  0.1    0.7    1.0
            4        3.6  0.2    3.3    3.9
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
        """Estimate the mean time left to live, in each living state and in total.

        Args:
            time: One or more times at which the subject is alive. These are ages if the panel's
                time is age. Otherwise leave it at 0, and give the age in `at`.
            state: The state at that time, a dict of probabilities, or "prevalence" for the fitted
                distribution among the living. By default it is the model's first state.
            until: The last time to count. By default, it counts until nobody is left.
            dead: The states that end a life. By default they are those that are never left.
            discount: The rate, per unit of time, at which later time is discounted.
            **options: `at` sets covariates, `by` tabulates over their values, `population` averages
                over them, `versus` makes a contrast, and `interval` chooses the kind of limits.
                `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axes `time` and `state`, after any of `by`. The states are the
            living ones, and then "total".

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.life_expectancy(at={"age": 60, "treated": 1}).to_frame().round(1))
                        value   se  lower  upper
            time state
            0.0  1        5.6  0.5    4.7    6.7
                 2        2.4  0.2    2.0    2.8
                 3        1.2  0.1    1.0    1.5
                 total    9.2  0.5    8.2   10.3
            >>> years = fit.life_expectancy(by={"age": [60, 70], "treated": [0, 1]})
            >>> print(years["total"].to_frame().round(1))
                              value   se  lower  upper
            age treated time
            60  0       0.0     7.4  0.4    6.7    8.2
                1       0.0     9.2  0.5    8.2   10.3
            70  0       0.0     6.8  0.4    6.1    7.6
                1       0.0     8.5  0.5    7.6    9.5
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
        """Estimate the mean number of entries to each state, as msm's `envisits.msm` does.

        Args:
            time: The time up to which to count. By default there is no limit, which needs rates
                that stop changing.
            state: The state at `start`, or a dict of probabilities. By default it is the model's
                first state.
            start: The time at which the subject is in `state`.
            after: The time from which to count, if that is later than `start`.
            discount: The rate of discounting per unit of time, from `start`.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axis `state`. The stay that is under way at `start` is not
            counted.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> fit.expected_visits(10).to_frame()["value"].round(2).to_dict()
            {'1': 0.32, '2': 0.98, '3': 0.4, '4': 0.69}
        """
        return self._predict(
            lambda ask: ask.expected_visits(time, start, after, state, discount), options
        )

    def first_passage_time(
        self, to: Any, *, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the mean time until some states are first reached, as msm's `efpt.msm` does.

        Args:
            to: A state, or a list of states of which any will do.
            start: The time from which to count.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axis `from`, for the state at `start`. The mean is infinite from
            a state where `to` may never be reached.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.first_passage_time([3, 4]).to_frame().round(1))
                  value   se  lower  upper
            from
            1       7.0  0.4    6.3    7.8
            2       4.4  0.3    3.8    5.0
            3       0.0  0.0    0.0    0.0
            4       0.0  0.0    0.0    0.0
        """
        return self._predict(lambda ask: ask.first_passage_time(to, start), options)

    def passage_probabilities(
        self, time: float = math.inf, *, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability of ever being in each state, as msm's `ppass.msm` does.

        Args:
            time: The time by which the state is to be reached. By default there is no limit, which
                needs rates that stop changing.
            start: The time from which to count.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axes `from`, for the state at `start`, and `to`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> fit.passage_probabilities(10)["1"].to_frame()["value"].round(2).to_dict()
            {'1': 1.0, '2': 0.78, '3': 0.4, '4': 0.69}
        """
        return self._predict(lambda ask: ask.passage_probabilities(time, start), options)

    def steady_state(
        self, *, state: Any = None, start: float = 0.0, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability of each state in the long run.

        Args:
            state: The state at `start`, or a dict of probabilities. By default it is the model's
                first state.
            start: The time at which the subject is in `state`.
            **options: `at` sets covariates, `population` averages over them, `versus` makes a
                contrast, and `interval` chooses the kind of limits. `help(jm.Fit)` lists them all.

        Returns:
            An `Estimate` with the axis `state`.

        Examples:
            In this model, everyone dies in the end.

            >>> import jaxmsm as jm
            >>> jm.datasets.cohort_fit().steady_state().to_frame()["value"].round(2).to_dict()
            {'1': 0.0, '2': 0.0, '3': 0.0, '4': 1.0}
        """
        return self._predict(lambda ask: ask.steady_state(start, state), options)

    def error_matrix(self, **options: Unpack[Options]) -> Estimate:
        """Estimate the probabilities of misclassification, as msm's `ematrix.msm` does.

        Args:
            **options: `at` sets covariates and `interval` chooses the method for the limits. All in
                `help(jm.Fit)` apply, except `advancing` and `path`.

        Returns:
            An `Estimate` with the true state in its rows, and the recorded state in its columns.

        Examples:
            >>> import jaxmsm as jm
            >>> markov = jm.Markov(["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"], deaths=[4])
            >>> errors = jm.Misclassification(["1->2", "2->1", "2->3", "3->2"])
            >>> model = jm.Hidden(markov, errors, initial=[1, 2])
            >>> fit = jm.fit(model, jm.datasets.cohort(state="misread"), starts=1)
            >>> print(fit.error_matrix().value.round(2))
            [[0.96 0.04 0.   0.  ]
             [0.07 0.89 0.04 0.  ]
             [0.   0.04 0.96 0.  ]
             [0.   0.   0.   1.  ]]
        """
        if options.get("advancing") or options.get("path") is not None:
            raise InputError("An error matrix is for one time, so it takes no advancing or path.")
        return self._report(self._fitted.predictor.misreading, options)

    def forecast(self, subject: Any, times: Any, **options: Unpack[Options]) -> Estimate:
        """Predict one subject's true state at later times, given their visits so far.

        Their covariates stay as on their last row, unless they advance or `at` changes them.

        Args:
            subject: An ID in the panel, or a table of a new subject's rows.
            times: A time or a list of times, from the subject's last visit on. They count from the
                panel's time 0, and not from that visit.
            **options: `at` or `path` changes covariates and `interval` chooses the method for the
                limits. All in `help(jm.Fit)` apply, except `population`.

        Returns:
            An `Estimate` of probabilities, with the axes `time` and `state`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.forecast(2, times=[15]).to_frame().round(2))
                        value    se  lower  upper
            time state
            15.0 1       0.15  0.02   0.11   0.19
                 2       0.09  0.01   0.08   0.11
                 3       0.11  0.01   0.09   0.13
                 4       0.65  0.03   0.60   0.70
        """
        return self._report(subject_forecast(self.model, self._fitted, subject, times), options)

    def estimate(
        self,
        function: Callable[[dict[str, Array]], Any],
        *,
        bounds: tuple[float | None, float | None] = (None, None),
        **options: Unpack[Limits],
    ) -> Estimate:
        """Estimate any function of the parameters, as msm's `deltamethod` does.

        Args:
            function: A function that takes `coef` as a dict by label, and returns a number or an
                array. JAX differentiates it, so write it with `jax.numpy` in place of `numpy` or
                `math`, and with no `if` on the parameters' values.
            bounds: The least and the most that the value can be, with None for no bound. The delta
                method then works on the log or logit scale, so that the limits respect them.
            **options: `level`, `interval`, `draws` and `seed`, as `help(jm.Fit)` describes them.

        Returns:
            An `Estimate` with the shape of the function's value.

        Examples:
            This is the hazard ratio for ten years of age.

            >>> import jax.numpy as jnp
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> ratio = fit.estimate(lambda coef: jnp.exp(10 * coef["1->2:age"]), bounds=(0, None))
            >>> print(ratio.to_frame().round(2))
               value    se  lower  upper
            0    1.3  0.09   1.14    1.5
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
        return estimate(self._fitted, [Estimand(own, axes, {}, (low, high))], **limits)
