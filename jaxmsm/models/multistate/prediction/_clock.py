"""What predictions need to know of the time axis of the fitted data."""

from collections.abc import Mapping
from typing import Any, NamedTuple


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

    def saved(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "first": self.first,
            "last": self.last,
            "origins": dict(self.origins),
        }

    @classmethod
    def restored(cls, saved: Mapping[str, Any] | None) -> "Clock | None":
        if saved is None:
            return None
        return cls(saved["name"], saved["first"], saved["last"], saved["origins"])
