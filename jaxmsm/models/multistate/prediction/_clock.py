"""What predictions need to know of the time axis of the fitted data."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from jaxmsm._errors import FitWarning, warn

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

    @property
    def span(self) -> float:
        return self.last - self.first

    def is_time(self, name: str) -> bool:
        """Whether an advancing covariate is the time, or is near 0 at time 0 as the time is."""
        return name == self.name or abs(self.origins.get(name, math.inf)) <= _NEAR * self.span

    def warn_of_start(self, start: float, in_rates: bool, advancing: Collection[str]) -> None:
        """Warn if a prediction starts far from the data. The time may advance `in_rates`."""
        extent = f"from {self.first:.6g} to {self.last:.6g}"
        if in_rates and start == 0 < self.first - self.span / 2:
            warn(
                f"This prediction is from {self.name} = 0, and the data run {extent}. Give start= "
                "(or time=, for rates and life expectancies).",
                FitWarning,
            )
        if in_rates and start > self.last + self.span:
            warn(
                f"This prediction is from {self.name} = {start:g}, far beyond the data, which run "
                f"{extent}. If that is an age, make age the panel's time, as with origin= for a "
                "date of birth.",
                FitWarning,
            )
        if start > self.last and (free := [x for x in advancing if not self.is_time(x)]):
            warn(
                f"The times of the panel run {extent}, and {start:g} is taken as one of those, not "
                f"as a value of {free[0]}. For that, ask about time {self.first:.6g} with "
                f"at={{{free[0]!r}: {start:g}}}.",
                FitWarning,
            )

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
