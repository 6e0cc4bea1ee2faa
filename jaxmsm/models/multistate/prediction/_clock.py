"""What predictions need to know of the time axis of the fitted data."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

_NEAR = 0.05  # of the range of the times


class Clock(NamedTuple):
    """The panel's time column, and its range.

    Attributes:
        origins: For each advancing covariate that is the same for everyone at a given time, its
            value at time 0.
    """

    name: Any
    first: float
    last: float
    origins: Mapping[str, float]

    def is_time(self, name: str) -> bool:
        """Whether an advancing covariate is the time, or is near 0 at time 0 as the time is."""
        origin = self.origins.get(name, math.inf)
        return name == self.name or abs(origin) <= _NEAR * (self.last - self.first)

    def saved(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "first": self.first,
            "last": self.last,
            "origins": {**self.origins},
        }

    @classmethod
    def restored(cls, saved: Mapping[str, Any] | None) -> "Clock | None":
        if saved is None:
            return None
        return cls(saved["name"], saved["first"], saved["last"], saved["origins"])
