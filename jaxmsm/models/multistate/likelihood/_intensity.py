"""The rates of a multistate model in time, on the host and inside a compiled program.

Time is cut into segments of constant rates. Each has features, which are all that its rates need.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm.kernels import Graph
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.base._study_model import StudyContext
from jaxmsm.models.multistate.histories._segments import TimeSpans
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients

LogRates = Float[Array, "edge row"]


class RateFunction(eqx.Module):
    """The log rates of the edges, from `size` coefficients and the features of each segment."""

    graph: Graph = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @abstractmethod
    def evaluate(self, coefficients: Array, features: Array) -> LogRates: ...

    def covariates(self, features: Float[np.ndarray, "segment feature"]) -> np.ndarray:
        """The features that are known when a segment begins."""
        return features

    def __call__(self, coefficients: Coefficients, features: Array) -> LogRates:
        return self.evaluate(coefficients.rates, features) + coefficients.log_open[:, None]


class LogLinearRates(RateFunction):
    linear: LinearMap

    def evaluate(self, coefficients: Array, features: Array) -> LogRates:
        return self.linear(coefficients, features)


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

        The last has the rates of an event at `end`. `whole` allows for the whole span of the study.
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

    @abstractmethod
    def split(
        self, start: np.ndarray, end: np.ndarray
    ) -> tuple[TimeSpans, Float[np.ndarray, "segment clock"]]:
        """Segments of constant rates, and what their features need to know of the time."""

    @abstractmethod
    def features(
        self, covariates: pd.DataFrame, clock: Float[np.ndarray, "segment clock"]
    ) -> Float[np.ndarray, "segment feature"]: ...

    @abstractmethod
    def traced(
        self, features: Float[np.ndarray, "profile segment feature"], context: StudyContext
    ) -> FixedSegments:
        """From the features of each profile's segments over the whole span of a study."""

    @abstractmethod
    def saved(self, coefficients: np.ndarray) -> dict[str, Any]:
        """Plain data, from which `IntensityModel.intensity` makes it again."""

    def verify(self, saved: Mapping[str, Any], coefficients: np.ndarray) -> None:  # noqa: B027
        """Refuse to stand for other rates than those that were saved."""
