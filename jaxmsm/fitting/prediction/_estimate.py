"""Quantities derived from a fit, with their intervals."""

import numbers
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, finite_number, require_float64
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.prediction._derived import Axes, Derived
from jaxmsm.fitting.prediction._limits import IntervalMethod
from jaxmsm.models import Estimand

_ARRAYS = ("value", "se", "lower", "upper")
_CONTRASTS = {"difference": operator.sub, "ratio": operator.truediv}


def _arithmetic(operation: Any, reflected: bool = False) -> Any:
    def method(self: "Estimate", other: Any) -> Any:
        return self._combined(operation, other, reflected)

    return method


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """An array of estimates with standard errors and confidence limits, as predictions return.

    Labels pick entries, as in `e["total"]` or `e[65, "total"]`. Estimates of one fit combine with
    each other and with numbers by +, -, * and /, and the result has its own standard errors and
    limits. Axes are matched by name.

    Attributes:
        value: The estimates, as a NumPy array.
        se: Their standard errors. These and the limits are NaN where the data do not determine the
            value, or it is infinite.
        lower: The lower confidence limits.
        upper: The upper confidence limits.
        level: The confidence level.
        axes: The name and labels of each axis.
        at: The covariate values used, including those that were left to their defaults. Those of
            `by` are in `axes` instead.
        versus: For a contrast, the covariate values that it is against.

    Examples:
        This is the time spent in stage 2 or 3 in the first ten years.

        >>> import jaxmsm as jm
        >>> spent = jm.datasets.cohort_fit().time_in_states(10)
        >>> spent.axes
        {'state': ('1', '2', '3', '4')}
        >>> print((spent["2"] + spent["3"]).to_frame().round(1))
           value   se  lower  upper
        0    2.4  0.1    2.2    2.7
    """

    value: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    axes: dict[str, tuple[Any, ...]]
    at: dict[str, Any]
    versus: dict[str, Any] = field(default_factory=dict)
    _source: tuple[Derived, IntervalMethod] | None = None

    __array_ufunc__: ClassVar[None] = None  # so that a NumPy number leaves the arithmetic to it
    __iter__: ClassVar[None] = None
    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, reflected=True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, reflected=True)

    def __neg__(self) -> "Estimate":
        return self * -1

    def __getitem__(self, key: Any) -> "Estimate":
        derived, how = self._parts()
        places, axes = derived.places_of(key)
        arrays: dict[str, Any] = {
            name: np.asarray(getattr(self, name).ravel()[places]) for name in _ARRAYS
        }
        return replace(self, **arrays, axes=axes, _source=(derived.rearranged(places, axes), how))

    def _combined(self, operation: Any, other: Any, reflected: bool) -> Any:
        derived, how = self._parts()
        if isinstance(other, Estimate):
            second, theirs = other._parts()
            how.require_same(theirs)
            at = {k: v for k, v in self.at.items() if other.at.get(k, v) == v}
        elif isinstance(other, numbers.Real):
            second, at = Derived.constant(finite_number(other, "The other operand")), self.at
        else:
            return NotImplemented
        first, second = (second, derived) if reflected else (derived, second)
        return _estimate(first.combined(operation, second), how, at, self.versus)

    def _parts(self) -> tuple[Derived, IntervalMethod]:
        if self._source is None:
            raise InputError(
                "This estimate is a copy without its fit, so it cannot be indexed or combined. Ask "
                "the fit for it again."
            )
        return self._source

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, and not the fit."""
        return vars(self) | {"_source": None}

    def to_frame(self) -> pd.DataFrame:
        """Lay the estimates out as a table.

        Returns:
            A DataFrame with a row for each entry, and a level of the index for each axis. Its
            columns are `value`, `se`, `lower` and `upper`.

        Examples:
            >>> import jaxmsm as jm
            >>> print(jm.datasets.cohort_fit().survival([5, 10]).to_frame().round(2))
                  value    se  lower  upper
            time
            5.0    0.63  0.02   0.60   0.67
            10.0   0.31  0.02   0.27   0.36
        """
        columns = {name: getattr(self, name).ravel() for name in _ARRAYS}
        if len(self.axes) < 2:
            return pd.DataFrame(columns, *(pd.Index(v, name=k) for k, v in self.axes.items()))
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        )

    def __repr__(self) -> str:
        heading = f"{100 * self.level:g}% intervals"
        for word, values in (("at", self.at), ("versus", self.versus)):
            shown = [
                f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}"
                for k, v in values.items()
            ]
            heading += f", {word} {', '.join(shown)}" * bool(shown)
        table = self.to_frame().to_string(float_format="{:.4g}".format, index=bool(self.axes))
        return f"{heading}\n{table}"


def _estimate(derived: Derived, how: IntervalMethod, at: Any, versus: Any) -> Estimate:
    value, se, lower, upper = how.limits(derived)
    return Estimate(value, se, lower, upper, how.level, derived.axes, at, versus, (derived, how))


def estimate(
    fitted: Fitted,
    estimands: Sequence[Estimand],
    versus: Sequence[Estimand] = (),
    by: Axes | None = None,
    contrast: str = "difference",
    **limits: Any,
) -> Estimate:
    """From an estimand for each entry of the axes `by`, or from just one if there are none.

    A contrast is missing where either side is infinite.
    """
    require_float64()
    if not isinstance(contrast, str) or contrast not in _CONTRASTS:
        raise InputError(f"contrast={contrast!r} is unknown. {choices(contrast, _CONTRASTS)}")

    def stacked(each: Sequence[Estimand]) -> Derived:
        return Derived.stacked([Derived.of(one, fitted.position) for one in each], by or {})

    derived = stacked(estimands)
    how = IntervalMethod.of(fitted, derived.value.size, **limits)
    if not versus:
        return _estimate(derived, how, estimands[0].at, {})
    derived = derived.combined(_CONTRASTS[contrast], stacked(versus))
    return _estimate(derived, how, estimands[0].at, versus[0].at)
