"""The rates of a multistate model in time, on the host and inside a compiled program.

Time is cut into segments of constant rates. Each has features, which are all that its rates need.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm.data import aligned_zeros, rounded_up
from jaxmsm.kernels import Graph
from jaxmsm.models.base._linear_map import LinearMap, PaddedLinearMap
from jaxmsm.models.multistate.histories._segments import TimeSpans
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients

LogRates = Float[Array, "edge row"]

_LEAST_COLUMNS, _MOST_COLUMNS = 16, 32  # of a padded design, with its intercept
_FEW_COLUMNS = 4
_MOST_CELLS = 2**23  # past this, the work takes about as long as compiling for its own formula does


class PaddedRates(NamedTuple):
    """A `function` with shapes that other formulas share, and the way to its inputs.

    Attributes:
        places: Of each coefficient among its own.
        columns: Of each feature among its `width` features. None if nothing is padded.
    """

    function: "RateFunction"
    places: Int[np.ndarray, " coefficient"]
    columns: Int[np.ndarray, " feature"] | None = None
    width: int = 0

    @property
    def spread(self) -> Float[np.ndarray, "padded coefficient"]:
        return np.eye(self.function.size)[:, self.places]

    def features(self, features: Float[Any, "*lead feature row"]) -> np.ndarray:
        if self.columns is None:
            return features
        found = aligned_zeros((*features.shape[:-2], self.width, features.shape[-1]))
        found[..., self.columns, :] = features
        return found


class RateFunction(eqx.Module):
    """The log rates of the edges, from `size` coefficients and the features of each segment."""

    graph: Graph = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @abstractmethod
    def evaluate(self, coefficients: Array, features: Array) -> LogRates: ...

    def covariates(self, features: Float[np.ndarray, "segment feature"]) -> np.ndarray:
        """The features that are known when a segment begins."""
        return features

    def padded(self, rows: int, narrow: bool = False) -> PaddedRates:
        """For so many rows. `narrow` is for work that pays for each column in every direction."""
        return PaddedRates(self, np.arange(self.size))

    def __call__(self, coefficients: Coefficients, features: Array) -> LogRates:
        return self.evaluate(coefficients.rates, features) + coefficients.log_open[:, None]


class FormulaRates(RateFunction):
    """The features are those of `linear` at each of so many `nodes` in time, end to end."""

    nodes: ClassVar[int] = 1
    linear: LinearMap

    def padded(self, rows: int, narrow: bool = False) -> PaddedRates:
        count = len(self.linear.index[0])
        width = rounded_up(count, _LEAST_COLUMNS // self.nodes)
        width = _FEW_COLUMNS if narrow and count <= _FEW_COLUMNS else width
        if width > _MOST_COLUMNS or width * self.nodes * rows > _MOST_CELLS:
            return super().padded(rows)
        (edge, column), size = self.linear.places, len(self.linear.index) * width
        function = replace(self, size=size, linear=PaddedLinearMap.of(self.linear, width))
        columns = (width - 1) * np.arange(self.nodes)[:, None] + np.arange(count - 1)
        return PaddedRates(
            function, edge * width + column, columns.ravel(), self.nodes * (width - 1)
        )


class LogLinearRates(FormulaRates):
    def evaluate(self, coefficients: Array, features: Array) -> LogRates:
        return self.linear(coefficients, features)


class StudyTimes(NamedTuple):
    """The `first` and `last` times of a study, and its longest `gap` and `follow_up`."""

    first: float
    last: float
    gap: float
    follow_up: float


class FixedSegments(eqx.Module):
    """An `Intensity` inside a compiled program, where every interval has as many segments.

    `table` has what it needs to know of each profile, along its last axis. `edges` are the times
    at which one segment ends and the next begins.
    """

    table: Float[Any, "... profile"]
    edges: Float[Any, " edge"]

    @property
    def profiles(self) -> int:
        return self.table.shape[-1]

    @abstractmethod
    def __call__(
        self, profile: Int[Array, " row"], start: Array, end: Array, whole: bool = False
    ) -> tuple[Float[Array, "segment feature row"], Float[Array, "segment row"]]:
        """The features and lengths of a fixed number of segments from `start` to `end`.

        The last has the rates of an event at `end`. `whole` allows for the longest follow-up.
        """


def bounded(edges: Float[Array, "edge ..."], start: Array, end: Array) -> Float[Array, "edge row"]:
    """The edges clipped to each row's interval, with whole derivatives where they meet its ends."""
    edges = edges[:, None] if edges.ndim == 1 else edges
    return jnp.where(
        edges <= start[None], start[None], jnp.where(edges >= end[None], end[None], edges)
    )


class Intensity(ABC):
    """A model's rates at any time and covariates, for fits, predictions and studies alike."""

    function: RateFunction

    @property
    @abstractmethod
    def typical(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def settles(self) -> float:
        """The time from which the rates no longer change; infinite if there is none."""

    @property
    def changes(self) -> Float[np.ndarray, " time"]:
        """The cuts of all transitions, in order."""
        return np.zeros(0)

    @property
    def advancing(self) -> Mapping[str, float]:
        """The slopes of the covariates that grow with time. Methods take them as at time 0."""
        return {}

    @property
    def adaptive(self) -> bool:
        """Whether its segments depend on the coefficients."""
        return False

    @abstractmethod
    def split(
        self, start: np.ndarray, end: np.ndarray, covariates: pd.DataFrame, near: Coefficients
    ) -> tuple[TimeSpans, Float[np.ndarray, "segment clock"]]:
        """Segments of constant rates, and what their features need to know of the time.

        They suit each interval's `covariates`, and coefficients `near` these of each class.
        """

    @abstractmethod
    def features(
        self, covariates: pd.DataFrame, clock: Float[np.ndarray, "segment clock"]
    ) -> Float[np.ndarray, "segment feature"]: ...

    @abstractmethod
    def traced(self, covariates: pd.DataFrame, times: StudyTimes, near: Any) -> FixedSegments:
        """The segments of these profiles at any times of a study.

        If it is `adaptive`, `near` has coefficients as for `split`.
        """

    @abstractmethod
    def saved(self, coefficients: np.ndarray) -> dict[str, Any]:
        """Plain data, from which `IntensityModel.intensity` makes it again."""

    def verify(self, saved: Mapping[str, Any], coefficients: np.ndarray) -> None:  # noqa: B027
        """Refuse to stand for other rates than those that were saved."""
