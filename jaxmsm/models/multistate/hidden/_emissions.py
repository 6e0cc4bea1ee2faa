"""Distributions of a measurement in one hidden state."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy.special import logit

from jaxmsm._errors import InputError, finite_number, whole_number
from jaxmsm.data import Formula, Panel, as_numbers, label_text
from jaxmsm.inference import Affine
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.base._model import Specification
from jaxmsm.models.base._parameters import ODDS_RATIO, ParameterBlock, ParameterKind
from jaxmsm.models.base._user_functions import (
    Params,
    StaticById,
    column_names,
    numeric_columns,
    traced,
    user_function,
)
from jaxmsm.models.multistate.hidden._densities import (
    BernoulliDensity,
    BinomialDensity,
    CertainDensity,
    NormalDensity,
    OwnDensity,
    PoissonDensity,
    StateDensity,
    is_binary,
    is_count,
    is_number,
)

MEAN = ParameterKind("mean", exponentiated=False, tested=False)
SHIFT = ParameterKind("shift in mean", exponentiated=False, tested=True)
SD = ParameterKind("standard deviation", exponentiated=True, tested=False)
COUNT = ParameterKind("mean count", exponentiated=True, tested=False)
RATIO = ParameterKind("ratio of means", exponentiated=True, tested=True)
ODDS = ParameterKind("odds", exponentiated=True, tested=False)
MOST_TRIALS = 1000

Location = tuple[str, ParameterKind, ParameterKind]
"""The label of a linear predictor, and the kinds of its intercept and of its effects."""
LOG_COUNT, LOGIT = ("log_mean", COUNT, RATIO), ("logit", ODDS, ODDS_RATIO)


class Measured(NamedTuple):
    """The rows that a state could have produced, and for each start those thought to be its own."""

    state: str
    panel: Panel
    rows: np.ndarray
    values: Float[np.ndarray, " row"]
    groups: list[np.ndarray]
    spread: float
    simulated: bool = False


class BoundEmission(NamedTuple):
    function: StateDensity
    inputs: Float[np.ndarray, "row input"]
    block: ParameterBlock


class Emission(Specification):
    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    def allows(
        self, values: Float[np.ndarray, " value"], texts: list[str]
    ) -> Bool[np.ndarray, " value"]:
        """Which of these recorded values can arise; `values` is NaN for text that is no number."""
        return is_number(values)

    @abstractmethod
    def bind(self, measured: Measured) -> BoundEmission: ...

    def centred(self, value: float, spread: float) -> Sequence[float] | None:
        """The intercept and any log SD with which the emission lies about this value."""
        return None


@dataclass(frozen=True, init=False, repr=False)
class EmissionRegression(Emission):
    """An emission with a formula. `known` are its constants, by the names of their arguments."""

    formula: Formula
    known: tuple[tuple[str, Any], ...]

    def __init__(self, covariates: str | None = None) -> None:
        self._set(covariates)

    def _set(self, covariates: str | None, **known: Any) -> None:
        if not isinstance(covariates, str | None):
            raise InputError(
                f"{type(self).__name__} is an emission, whose parameters are estimated. It takes a "
                f"formula, not {covariates!r}. In a population, use scipy.stats."
            )
        vars(self).update(formula=Formula(covariates or "1"), known=tuple(known.items()))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.formula.columns

    def arguments(self) -> dict[str, Any]:
        return dict(self.known) | {"covariates": self.formula.text if self.columns else None}

    def _regression(
        self,
        measured: Measured,
        density: Callable[[LinearMap], StateDensity],
        starts: Iterable[float],
        location: Location,
    ) -> BoundEmission:
        """Bind a `density` whose one linear predictor is the formula."""
        linear, features = Linear.on_rows([self.formula], measured.panel, measured.rows)
        label, *kinds = location
        block = linear.block([f"{label}[{measured.state}]"], np.array([*starts])[:, None], *kinds)
        inputs = np.column_stack([measured.values, features])
        return BoundEmission(density(linear.function()), inputs, block)


class LocationScale(EmissionRegression):
    """An emission with a location and a scale. `_SCALE` is the label of the log scale."""

    _SCALE: ClassVar[str] = "log_sd"

    @abstractmethod
    def _density(self, mean: LinearMap, scale: np.float64) -> NormalDensity: ...

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return value, math.log(spread or 1.0)

    def bind(self, measured: Measured) -> BoundEmission:
        scale = measured.spread or 1.0  # so that the unit of measurement does not matter
        starts = (group.mean() / scale for group in measured.groups)
        density = partial(self._density, scale=np.float64(scale))
        function, inputs, mean = self._regression(measured, density, starts, ("mean", MEAN, SHIFT))
        mean = mean._replace(to_coefficients=Affine(*(x / scale for x in mean.to_coefficients)))
        spreads = np.log([[max(group.std() / scale, 0.2)] for group in measured.groups])
        label, shift = f"{self._SCALE}[{measured.state}]", Affine(np.eye(1), -np.log([scale]))
        log_sd = ParameterBlock((label,), (SD,), shift, spreads)
        return BoundEmission(function, inputs, ParameterBlock.join(mean, log_sd))


@dataclass(frozen=True, init=False, repr=False)
class Distribution(EmissionRegression):
    """With a formula or nothing, an emission to estimate; with numbers, a covariate's distribution.

    An emission's covariates come from the measured row.
    """

    numbers: tuple[tuple[str, float], ...]
    _SCIPY: ClassVar[str]

    def _set_either(self, covariates: str | None, numbers: dict[str, Any], **known: Any) -> None:
        first = next(iter(numbers))
        if isinstance(numbers[first], str) and covariates is None:
            covariates, numbers[first] = numbers[first], None
        given = {name: finite_number(x, name) for name, x in numbers.items() if x is not None}
        formula, known = Formula("1" if covariates is None else covariates), known | given
        vars(self).update(formula=formula, known=tuple(known.items()), numbers=tuple(given.items()))
        complete = covariates is None and len(given) == len(numbers)
        if given and not (complete and self._valid(**given)):
            raise InputError(
                f"{self!r} is neither an emission, which takes a formula or nothing, nor a "
                f"distribution, which takes a valid {' and '.join(numbers)}."
            )

    @abstractmethod
    def _valid(self, *numbers: Any, **named: Any) -> bool: ...

    def law(self) -> Any:
        """As a frozen SciPy distribution."""
        from scipy import stats

        if not self.numbers:
            raise InputError(
                f"In a population, {self!r} needs numbers, as in jm.Bernoulli(0.25) or "
                "jm.Normal(60, 10)."
            )
        return getattr(stats, self._SCIPY)(*dict(self.known).values())


class Normal(Distribution, LocationScale):
    """A normal measurement in a `Hidden` model, or a normal covariate in a `Study`.

    `Normal()` or `Normal("age")` is a measurement whose parameters are estimated. In state 1 its
    labels are `mean[1]` and `log_sd[1]`, and an effect on the mean is `mean[1]:age`.
    `Normal(60, 10)` is a covariate's distribution.

    Args:
        mean: The mean of a covariate. A string here is taken as `covariates`.
        sd: The standard deviation of a covariate.
        covariates: A formula for the mean of a measurement, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Normal(), 2: jm.Normal()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'mean[1]', 'log_sd[1]', 'mean[2]', 'log_sd[2]')
    """

    _SCIPY = "norm"

    def __init__(
        self,
        mean: float | str | None = None,
        sd: float | None = None,
        *,
        covariates: str | None = None,
    ) -> None:
        self._set_either(covariates, {"mean": mean, "sd": sd})

    def _valid(self, mean: float, sd: float) -> bool:
        return sd > 0

    def _density(self, mean: LinearMap, scale: np.float64) -> NormalDensity:
        return NormalDensity(mean, scale)


class Poisson(Distribution):
    """A Poisson count in a `Hidden` model, or a Poisson covariate in a `Study`.

    `Poisson()` or `Poisson("age")` is a measurement whose parameters are estimated. In state 1 its
    label is `log_mean[1]`, and an effect is `log_mean[1]:age`. `Poisson(2.5)` is a covariate's
    distribution.

    Args:
        mean: The mean of a covariate. A string here is taken as `covariates`.
        covariates: A formula for the log mean of a measurement, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [0, 4, 1, 6]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Poisson(), 2: jm.Poisson()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'log_mean[1]', 'log_mean[2]')
    """

    _SCIPY = "poisson"

    def __init__(self, mean: float | str | None = None, *, covariates: str | None = None) -> None:
        self._set_either(covariates, {"mean": mean})

    def _valid(self, mean: float) -> bool:
        return mean > 0

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return [math.log(value + 0.2)]

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return is_count(values)

    def bind(self, measured: Measured) -> BoundEmission:
        floor = measured.values.mean() / 5 or 0.1
        starts = (math.log(max(group.mean(), floor)) for group in measured.groups)
        return self._regression(measured, PoissonDensity, starts, LOG_COUNT)


class Bernoulli(Distribution):
    """A measurement of 0 or 1 in a `Hidden` model, or a binary covariate in a `Study`.

    `Bernoulli()` or `Bernoulli("age")` is a measurement whose parameters are estimated. In state 1
    its label is `logit[1]`, and an effect is `logit[1]:age`. `Bernoulli(0.25)` is a covariate's
    distribution.

    Args:
        p: The probability that a covariate is 1. A string here is taken as `covariates`.
        covariates: A formula for the logit of a measurement, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [0, 1, 0, 1]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Bernoulli(), 2: jm.Bernoulli()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'logit[1]', 'logit[2]')
    """

    _SCIPY = "bernoulli"

    def __init__(self, p: float | str | None = None, *, covariates: str | None = None) -> None:
        self._set_either(covariates, {"p": p})

    def _valid(self, p: float) -> bool:
        return 0 <= p <= 1

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return [logit(0.1 + 0.8 * value)]

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return is_binary(values)

    def bind(self, measured: Measured) -> BoundEmission:
        starts = (logit(0.15 + 0.7 * group.mean()) for group in measured.groups)
        return self._regression(measured, BernoulliDensity, starts, LOGIT)


class Binomial(Distribution):
    """A binomial count in a `Hidden` model, or a binomial covariate in a `Study`.

    `Binomial(10)` or `Binomial(10, "age")` is a measurement whose parameters are estimated. In
    state 1 its label is `logit[1]`, and an effect is `logit[1]:age`. `Binomial(2, 0.3)` is a
    covariate's distribution, such as that of the copies of an allele.

    Args:
        trials: The number of trials, from 1 to 1,000.
        p: The probability of success for a covariate. A string here is taken as `covariates`.
        covariates: A formula for the logit of a measurement, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1, 7, 2, 9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Binomial(10), 2: jm.Binomial(10)})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'logit[1]', 'logit[2]')
    """

    _SCIPY = "binom"

    def __init__(
        self, trials: int, p: float | str | None = None, *, covariates: str | None = None
    ) -> None:
        trials = whole_number(trials, "trials", 1, MOST_TRIALS)
        self._set_either(covariates, {"p": p}, trials=trials)

    @property
    def trials(self) -> int:
        """The number of trials."""
        return dict(self.known)["trials"]

    def _valid(self, p: float) -> bool:
        return 0 <= p <= 1

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return [logit((value + 0.25) / (self.trials + 0.5))]

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return is_count(values) & (values <= self.trials)

    def bind(self, measured: Measured) -> BoundEmission:
        starts = (self.centred(group.mean(), 0.0)[0] for group in measured.groups)
        density = partial(BinomialDensity, trials=self.trials)
        return self._regression(measured, density, starts, LOGIT)


@dataclass(frozen=True, repr=False)
class Exactly(Emission):
    """A measurement that always has one value in a state of a `Hidden` model.

    It has no parameters, and is the counterpart of msm's `hmmIdent`. Use it for a state in the
    model's `deaths`. No other state then produces that value.

    Args:
        value: The value that is recorded, such as 999 for a death.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 999, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> markov = jm.Markov(["1->2"], deaths=[2])
        >>> model = jm.Hidden(markov, {1: jm.Normal(), 2: jm.Exactly(999)})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'mean[1]', 'log_sd[1]')
    """

    value: Any

    def arguments(self) -> dict[str, Any]:
        return {"value": self.value}

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return (np.array(texts, dtype=object) == label_text(self.value)) | (values == self.value)

    def bind(self, measured: Measured) -> BoundEmission:
        return BoundEmission(
            CertainDensity(as_numbers(pd.Series([self.value]))[0]),
            np.zeros((len(measured.rows), 0)),
            ParameterBlock.constant(np.zeros(0)),
        )


@dataclass(frozen=True, init=False, repr=False)
class Density(Emission):
    """A measurement in a `Hidden` model, with a log density of your own.

    JAX differentiates the function, so write it with `jax.numpy`, without side effects, and with
    `jnp.where` in place of `if`.

    Args:
        log_density: A function `log_density(params, y, x)` of one measurement `y`. `x` maps each of
            `columns` to its value on the measured row.
        params: The starting values, as a dict of numbers and arrays or any other nested container
            (a JAX pytree). Give each state its own. In state 1, the entry `shape` has the label
            `shape[1]`.
        columns: The numeric columns of the panel that the functions need.
        sample: A function `sample(key, params, x)` that draws one measurement, where `key` is the
            seed for `jax.random`. It is needed only for simulation.

    Examples:
        >>> import jaxmsm as jm
        >>> from jax.scipy.stats import logistic
        >>> def log_density(params, y, x):
        ...     return logistic.logpdf(y - params["centre"])
        >>> low, high = (jm.Density(log_density, {"centre": start}) for start in (1.0, 3.0))
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: low, 2: high})
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> jm.likelihood(model, jm.Panel(visits, subject="id", time="t", state="y")).names
        ('1->2', 'centre[1]', 'centre[2]')
    """

    user: StaticById
    start: Params
    names: tuple[str, ...]
    sample: StaticById

    def __init__(
        self,
        log_density: Callable[..., Any],
        params: Any,
        *,
        columns: Iterable[str] | None = None,
        sample: Callable[..., Any] | None = None,
    ) -> None:
        user = user_function(log_density, "log_density", "(params, y, x)")
        vars(self).update(user=user, start=Params.of(params), names=column_names(columns))
        vars(self)["sample"] = (
            StaticById(None)
            if sample is None
            else user_function(sample, "sample", "(key, params, x)")
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def arguments(self) -> dict[str, Any]:
        return {
            "log_density": self.user.value,
            "params": self.start.unflatten(),
            "columns": list(self.names),
            "sample": self.sample.value,
        }

    def bind(self, measured: Measured) -> BoundEmission:
        inputs = np.column_stack(
            [measured.values, numeric_columns(measured.panel, self.names, measured.rows)]
        )
        block = self.start.block(np.diag(1 / self.start.magnitudes), f"[{measured.state}]")
        examples, sampler = (self.start.magnitudes, np.zeros(inputs.shape[1])), None
        if self.sample.value is not None and measured.simulated:
            key = np.zeros(2, np.uint32)
            sampler = traced(self._draw, "sample", self.names, *examples, key, differentiated=False)
        log_density = traced(self._log_density, "log_density", self.names, *examples)
        return BoundEmission(OwnDensity(log_density, sampler, self.start.magnitudes), inputs, block)

    def _log_density(self, values: Array, row: Float[Array, " input"]) -> Array:
        covariates = dict(zip(self.names, row[1:], strict=True))
        found = self.user.value(self.start.tree(values), row[0], covariates)
        if found is None or jnp.size(found) != 1:
            raise InputError("log_density must return one number for one measurement.")
        return jnp.asarray(found, dtype=float).reshape(())

    def _draw(self, values: Array, row: Float[Array, " input"], words: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        covariates = dict(zip(self.names, row[1:], strict=True))
        found = self.sample.value(key, self.start.tree(values), covariates)
        return jnp.asarray(found, dtype=float).reshape(())
