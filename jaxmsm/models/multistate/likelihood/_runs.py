"""Runs: the segments between two rows whose states are certain."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.data import (
    distinct,
)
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
    def features(self) -> DistinctRows: ...

    def chunks(self, layout: Int[np.ndarray, "chunk row"], room: int) -> Chunk:
        """These segments, with empty chunks after them up to `room`."""
