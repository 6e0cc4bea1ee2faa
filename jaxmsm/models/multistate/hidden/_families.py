"""Emissions for measurements that are skewed, overdispersed, bounded or categorical.

Each takes a formula, whose covariates act on the first of its labels.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import logit

from jaxmsm._errors import InputError, finite_number, whole_number
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.base._parameters import ODDS_RATIO, ParameterBlock, ParameterKind
from jaxmsm.models.multistate.hidden import _family_densities as densities
from jaxmsm.models.multistate.hidden._emissions import (
    LOG_COUNT,
    LOGIT,
    MOST_TRIALS,
    ODDS,
    RATIO,
    BoundEmission,
    EmissionRegression,
    Location,
    LocationScale,
    Measured,
)

_OPEN = 1e100  # stands for an end that is infinite
_MOST_LEVELS = 50


def _positive(name: str) -> ParameterKind:
    return ParameterKind(name, exponentiated=True, tested=False)


def _ratio(name: str) -> ParameterKind:
    return ParameterKind(f"ratio of {name}s", exponentiated=True, tested=True)


class _Family(EmissionRegression):
    """`_LOCATION` has the predictor's label and kinds, and `_SHAPE` those of any shape."""

    _DENSITY: ClassVar[Any]
    _LOCATION: ClassVar[Location]
    _SHAPE: ClassVar[tuple[str, ParameterKind] | None] = None

    def _density(self, linear: Any) -> densities.FamilyDensity:
        return self._DENSITY(linear, *(float(value) for _, value in self.known))

    @abstractmethod
    def centred(self, value: float, spread: float) -> Sequence[float]: ...

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return self._density(None).support(values)

    def bind(self, measured: Measured) -> BoundEmission:
        starts = np.array([self.centred(group.mean(), group.std()) for group in measured.groups])
        found = self._regression(measured, self._density, starts[:, 0], self._LOCATION)
        if self._SHAPE is None:
            return found
        (label, kind), unit = self._SHAPE, Affine(np.eye(1), np.zeros(1))
        shape = ParameterBlock((f"{label}[{measured.state}]",), (kind,), unit, starts[:, 1:])
        return found._replace(block=ParameterBlock.join(found.block, shape))


def _variation(value: float, spread: float) -> float:
    """The coefficient of variation, within the range from which a start does well."""
    return min(max(spread / value, 0.1), 2.0)


class LogNormal(_Family):
    """A positive measurement in a `Hidden` model, whose logarithm is normal.

    In state 1 the labels are `log_median[1]`, which is the mean of the logarithm, and `log_sd[1]`,
    which is the log of its standard deviation.

    Args:
        covariates: A formula for the log median, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.LogNormal(), 2: jm.LogNormal()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'log_median[1]', 'log_sd[1]', 'log_median[2]', 'log_sd[2]')
    """

    _DENSITY = densities.LogNormalDensity
    _LOCATION = ("log_median", _positive("median"), _ratio("median"))
    _SHAPE = ("log_sd", _positive("SD of the logarithm"))

    def centred(self, value: float, spread: float) -> Sequence[float]:
        variance = math.log1p(_variation(value, spread) ** 2)
        return math.log(value) - variance / 2, math.log(variance) / 2


class Exponential(_Family):
    """An exponential measurement in a `Hidden` model.

    In state 1 the label is `log_mean[1]`, which is minus the log of the rate.

    Args:
        covariates: A formula for the log mean, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Exponential(), 2: jm.Exponential()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'log_mean[1]', 'log_mean[2]')
    """

    _DENSITY = densities.ExponentialDensity
    _LOCATION = ("log_mean", _positive("positive mean"), RATIO)

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return [math.log(value or spread or 1.0)]


class Gamma(_Family):
    """A gamma measurement in a `Hidden` model, with the variance mean²/shape.

    In state 1 the labels are `log_mean[1]` and `log_shape[1]`.

    Args:
        covariates: A formula for the log mean, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Gamma(), 2: jm.Gamma()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'log_mean[1]', 'log_shape[1]', 'log_mean[2]', 'log_shape[2]')
    """

    _DENSITY = densities.GammaDensity
    _LOCATION = ("log_mean", _positive("positive mean"), RATIO)
    _SHAPE = ("log_shape", _positive("shape"))

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return math.log(value), -2 * math.log(_variation(value, spread))


class Weibull(_Family):
    """A Weibull measurement in a `Hidden` model, with P(Y > y) = exp(-(y / scale) ** shape).

    In state 1 the labels are `log_scale[1]` and `log_shape[1]`.

    Args:
        covariates: A formula for the log scale, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Weibull(), 2: jm.Weibull()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'log_scale[1]', 'log_shape[1]', 'log_scale[2]', 'log_shape[2]')
    """

    _DENSITY = densities.WeibullDensity
    _LOCATION = ("log_scale", _positive("scale"), _ratio("scale"))
    _SHAPE = ("log_shape", _positive("shape"))

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return math.log(value), -math.log(max(_variation(value, spread), 0.3))


class NegativeBinomial(_Family):
    """An overdispersed count in a `Hidden` model, with the variance mean + mean²/size.

    In state 1 the labels are `log_mean[1]` and `log_size[1]`.

    Args:
        covariates: A formula for the log mean, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [0, 4, 1, 6]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> emission = jm.NegativeBinomial()
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: emission, 2: emission})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'log_mean[1]', 'log_size[1]', 'log_mean[2]', 'log_size[2]')
    """

    _DENSITY = densities.NegativeBinomialDensity
    _LOCATION = LOG_COUNT
    _SHAPE = ("log_size", _positive("size"))

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return math.log(value + 0.2), -2 * math.log(max(_variation(value + 0.2, spread), 0.3))


class Beta(_Family):
    """A measurement between 0 and 1 in a `Hidden` model, with a beta distribution.

    In state 1 the labels are `logit[1]`, which is the logit of the mean, and `log_precision[1]`.
    The precision is the sum of the two shapes.

    Args:
        covariates: A formula for the logit of the mean, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [0.1, 0.7, 0.2, 0.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Beta(), 2: jm.Beta()})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'logit[1]', 'log_precision[1]', 'logit[2]', 'log_precision[2]')
    """

    _DENSITY: ClassVar[Any] = densities.BetaDensity
    _LOCATION = LOGIT
    _SHAPE = ("log_precision", _positive("precision"))

    def centred(self, value: float, spread: float) -> Sequence[float]:
        mean = min(max(value, 0.01), 0.99)
        return logit(mean), math.log(min(max(mean * (1 - mean) / (spread or 0.2) ** 2, 2.0), 100.0))


class BetaBinomial(Beta):
    """An overdispersed number of successes in a `Hidden` model.

    The probability of success has a beta distribution. In state 1 the labels are `logit[1]`, which
    is the logit of its mean, and `log_precision[1]`. The precision is the sum of its two shapes.

    Args:
        trials: The number of trials, from 2 to 1,000.
        covariates: A formula for the logit of the mean, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1, 7, 2, 9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> emission = jm.BetaBinomial(10)
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: emission, 2: emission})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'logit[1]', 'log_precision[1]', 'logit[2]', 'log_precision[2]')
    """

    _DENSITY = densities.BetaBinomialDensity

    def __init__(self, trials: int, covariates: str | None = None) -> None:
        self._set(covariates, trials=whole_number(trials, "trials", 2, MOST_TRIALS))

    def centred(self, value: float, spread: float) -> Sequence[float]:
        return logit((value + 0.25) / (dict(self.known)["trials"] + 0.5)), math.log(5.0)


class StudentT(LocationScale):
    """A measurement with heavy tails in a `Hidden` model, with Student's t distribution.

    In state 1 the labels are `mean[1]` and `log_scale[1]`.

    Args:
        df: The degrees of freedom, which are not estimated.
        covariates: A formula for the mean, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.StudentT(df=4), 2: jm.StudentT(df=4)})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'mean[1]', 'log_scale[1]', 'mean[2]', 'log_scale[2]')
    """

    _SCALE = "log_scale"

    def __init__(self, df: float = 4.0, covariates: str | None = None) -> None:
        if finite_number(df, "df") <= 0:
            raise InputError(f"df must be above 0, not {df!r}.")
        self._set(covariates, df=float(df))

    def _density(self, mean: LinearMap, scale: np.float64) -> densities.StudentDensity:
        return densities.StudentDensity(mean, scale, np.float64(dict(self.known)["df"]))


class TruncatedNormal(LocationScale):
    """A normal measurement in a `Hidden` model, truncated at known limits.

    In state 1 the labels are `mean[1]` and `log_sd[1]`. They describe the normal distribution
    before it is truncated.

    Args:
        lower: The lower limit. By default there is none.
        upper: The upper limit. By default there is none.
        covariates: A formula for the mean before truncation, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.2, 3.4, 0.8, 2.9]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> emission = jm.TruncatedNormal(0, 5)
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: emission, 2: emission})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'mean[1]', 'log_sd[1]', 'mean[2]', 'log_sd[2]')
    """

    def __init__(
        self, lower: float | None = None, upper: float | None = None, covariates: str | None = None
    ) -> None:
        ends = {"lower": lower, "upper": upper}
        finite = {
            k: None if x in (None, -math.inf, math.inf) else finite_number(x, k)
            for k, x in ends.items()
        }
        self._set(covariates, **finite)
        if not self._ends[0] < self._ends[1]:
            raise InputError(f"lower must be below upper, not {lower!r} and {upper!r}.")

    @property
    def _ends(self) -> np.ndarray:
        pairs = zip(self.known, (-_OPEN, _OPEN), strict=True)
        return np.array([default if end is None else end for (_, end), default in pairs])

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return (self._ends[0] <= values) & (values <= self._ends[1])

    def _density(self, mean: LinearMap, scale: np.float64) -> densities.TruncatedDensity:
        return densities.TruncatedDensity(mean, scale, self._ends)


class Categorical(EmissionRegression):
    """A categorical measurement in a `Hidden` model, with multinomial logits.

    In state 1 the label `logit_3[1]` is the log odds of the level 3 against the first level.

    Args:
        levels: From 2 to 50 numbers that the measurement can take. The first is the reference.
        covariates: A formula for every logit, evaluated on the measured row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1, 3, 2, 3]}
        >>> panel = jm.Panel(visits, subject="id", time="t", state="y")
        >>> emission = jm.Categorical([1, 2, 3])
        >>> model = jm.Hidden(jm.Markov(["1->2"]), {1: emission, 2: emission})
        >>> jm.likelihood(model, panel).names
        ('1->2', 'logit_2[1]', 'logit_3[1]', 'logit_2[2]', 'logit_3[2]')
    """

    def __init__(self, levels: Iterable[float], covariates: str | None = None) -> None:
        listed = as_list(levels, "levels", "[0, 1, 2]", _MOST_LEVELS)
        numbers = tuple(finite_number(level, "Each of levels") for level in listed)
        if len(set(numbers)) < max(len(numbers), 2):
            raise InputError(f"levels takes two or more different numbers, not {levels!r}.")
        self._set(covariates, levels=numbers)

    @property
    def _levels(self) -> np.ndarray:
        return np.array(dict(self.known)["levels"])

    def allows(self, values: np.ndarray, texts: list[str]) -> np.ndarray:
        return np.isin(values, self._levels)

    def bind(self, measured: Measured) -> BoundEmission:
        levels = self._levels
        labels = [f"logit_{level:.15g}[{measured.state}]" for level in levels[1:]]
        shares = np.array([(own[:, None] == levels).mean(axis=0) for own in measured.groups])
        shares += 0.3 / len(levels)
        linear, features = Linear.on_rows(
            [self.formula] * len(labels), measured.panel, measured.rows
        )
        block = linear.block(labels, np.log(shares[:, 1:] / shares[:, :1]), ODDS, ODDS_RATIO)
        density = densities.CategoricalDensity(linear.function(), levels)
        return BoundEmission(density, np.column_stack([measured.values, features]), block)
