"""A prediction that is made from each imputation's fit, and then pooled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.fitting.pooling._rubin import Combined
from jaxmsm.fitting.prediction._estimate import Estimate
from jaxmsm.fitting.prediction._limits import IntervalScale


@dataclass(frozen=True, repr=False, eq=False)
class PooledEstimate(Estimate):
    """Indexing and arithmetic act on each imputation's estimate, and the results are pooled."""

    _each: Sequence[Estimate] = ()
    _complete: float = np.inf

    @classmethod
    def of(cls, each: Sequence[Estimate], complete: float) -> "PooledEstimate":
        first, derived = each[0], [one._parts()[0] for one in each]
        values, errors = np.array([x.value for x in each]), np.array([x.se for x in each])
        found = Combined.of(values, errors, complete)
        low, high = np.min([x.low for x in derived], 0), np.max([x.high for x in derived], 0)
        half, scale = found.half_width(first.level), IntervalScale(found.value, low, high)
        with np.errstate(all="ignore"):
            lower, upper = (np.where(half == 0, found.value, scale.moved(x)) for x in (-half, half))
        at, versus = _mean([x.at for x in each]), _mean([x.versus for x in each])
        value, se = np.asarray(found.value), np.asarray(found.se)
        return cls(
            value, se, lower, upper, first.level, first.axes, at, versus, None, each, complete
        )

    def __getitem__(self, key: Any) -> Estimate:
        return self.of([one[key] for one in self._each], self._complete)

    def _combined(self, operation: Any, other: Any, reflected: bool) -> Any:
        others = other._each if isinstance(other, PooledEstimate) else [other] * len(self._each)
        if len(others) != len(self._each):
            raise InputError("Only estimates that were pooled over the same fits can be combined.")
        pairs = zip(self._each, others, strict=True)
        each = [one._combined(operation, theirs, reflected) for one, theirs in pairs]
        return each[0] if each[0] is NotImplemented else self.of(each, self._complete)

    def _parts(self) -> Any:
        raise InputError("A pooled estimate combines only with numbers and other pooled ones.")


def _mean(values: list[dict[str, Any]]) -> dict[str, Any]:
    """A covariate that is left at its mean has another in each imputation."""
    return {
        name: float(np.mean([x[name] for x in values])) if isinstance(first, float) else first
        for name, first in values[0].items()
    }
