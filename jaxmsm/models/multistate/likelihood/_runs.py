"""Runs: the segments between two rows whose states are certain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.data import distinct
from jaxmsm.models.base._period_design import PeriodDesign
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import Segments
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._terms import Chunk


class DistinctRows(NamedTuple):
    """A line of numbers for each segment, and identifiers that are equal where the lines are."""

    values: Float[np.ndarray, "segment column"]
    ids: Int[np.ndarray, " segment"]

    @classmethod
    def of(cls, values: np.ndarray) -> "DistinctRows":
        return cls(values, distinct([np.zeros(len(values)), *values.T]))

    def take(self, rows: Int[np.ndarray, " segment"]) -> "DistinctRows":
        return DistinctRows(self.values[rows], self.ids[rows])


@dataclass(frozen=True)
class PeriodRows:
    """`DistinctRows` of features with a column for each period, which are made only if read."""

    design: PeriodDesign
    covariates: Float[np.ndarray, "segment covariate"]
    period: Int[np.ndarray, " segment"]
    ids: Int[np.ndarray, " segment"]

    @cached_property
    def values(self) -> Float[np.ndarray, "segment column"]:
        values = self.design.by_period[self.period]
        if self.design.columns:
            values += self.covariates @ self.design.by_covariate
        return values

    def take(self, rows: Int[np.ndarray, " segment"]) -> "PeriodRows":
        return PeriodRows(self.design, self.covariates[rows], self.period[rows], self.ids[rows])


Features = DistinctRows | PeriodRows


class Runs(NamedTuple):
    begin: Int[np.ndarray, " run"]
    length: Int[np.ndarray, " run"]
    subject: Int[np.ndarray, " run"]
    multiple: Float[np.ndarray, " run"]

    def only(self, chosen: np.ndarray) -> "Runs":
        return Runs(*(field[chosen] for field in self))


class PackedRuns(NamedTuple):
    """The fields of `Terms`, and the number of each run's term."""

    function: Any
    chunks: Any
    used: int
    place: Int[np.ndarray, " run"]


class SegmentSource(Protocol):
    """What the packing of runs needs of a table of segments."""

    @property
    def histories(self) -> Histories: ...

    @property
    def segments(self) -> Segments: ...

    @property
    def arrays(self) -> ModelArrays: ...

    @property
    def features(self) -> Features: ...

    def chunks(self, layout: Int[np.ndarray, "chunk row"], room: int) -> Chunk:
        """These segments, with empty chunks after them up to `room`."""
