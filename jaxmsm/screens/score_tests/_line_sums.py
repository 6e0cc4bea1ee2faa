"""The sums of a block whose variants come as packed, dense and sparse lines."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxmsm.batch import compiled, tuning
from jaxmsm.data.genotypes import Layout, Lines, SparseLines
from jaxmsm.screens.score_tests._sums import (
    Columns,
    Counts,
    PackedColumns,
    Sums,
    dense_sums,
    packed_sums,
)


@compiled("chunk", hot=True, large_products=True)
def line_sums(columns: Any, calls: Array, *, chunk: int) -> Sums:
    if isinstance(columns, PackedColumns):
        return packed_sums(calls, columns, chunk)
    return dense_sums(calls[None], columns, chunk)


class LineSums:
    """For subjects who all have a weight of 1. `columns` has a row for each place in a line."""

    def __init__(self, columns: Columns, layout: Layout) -> None:
        def spread(values: np.ndarray) -> np.ndarray:
            everyone = np.zeros((layout.width, *values.shape[1:]))
            everyone[layout.positions] = values
            return everyone

        self.columns = Columns(*map(spread, columns))

    @cached_property
    def _dense(self) -> Columns:
        return jax.device_put(self.columns)

    @cached_property
    def _packed(self) -> PackedColumns:
        return jax.device_put(PackedColumns.of(self.columns))

    @cached_property
    def _totals(self) -> Columns:
        return Columns(*(values.sum(axis=0) for values in self.columns))

    def __call__(
        self, parts: Iterable[Lines | SparseLines], room: int
    ) -> tuple[Sums, dict[int, str]]:
        """For `room` variants, of which those that do not come have no calls; and their notes."""
        linear, quadratic = ((*values.shape[1:], room) for values in self.columns[:2])
        counts = Counts(*np.zeros((len(Counts._fields), 1, room)))
        shapes = ((1, *linear), (1, 1, *quadratic), (1, 1, room))
        sums, notes = Sums(*map(np.zeros, shapes), counts), dict[int, str]()
        for part in parts:
            if isinstance(part, SparseLines):
                found = self._sparse(part)
            else:
                columns = self._packed if part.calls.dtype == np.uint8 else self._dense
                found = line_sums(columns, jax.device_put(part.calls), chunk=tuning().markers)
                notes |= part.notes
            for every, own in zip(*map(jax.tree.leaves, (sums, found)), strict=True):
                every[..., part.places] = np.asarray(own)[..., : len(part.places)]
        return sums, notes

    def _sparse(self, part: SparseLines) -> Sums:
        """Each sum is that for the common dosage, and what the listed subjects change in it."""
        columns, totals, count = self.columns, self._totals, len(part.places)
        wanted = columns.copies[part.positions] > 0
        lines, positions, dosages = (x[wanted] for x in (part.lines, part.positions, part.dosages))
        common, missing = part.common.astype(float), np.isnan(dosages)
        starts = np.searchsorted(lines, np.arange(count + 1))

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(lines, values, count)

        def times(values: np.ndarray, right: np.ndarray) -> np.ndarray:
            return (sparse.csr_array((values, positions, starts), (count, len(right))) @ right).T

        n, usual = totals.copies - total(missing), common[lines]
        mean = common + total(np.where(missing, 0.0, dosages - usual)) / np.maximum(n, 1.0)
        filled = np.where(missing, mean[lines], dosages)
        squares = filled**2 - usual**2
        low = np.where(np.diff(starts) < totals.copies, common, mean)
        high, fractional = low.copy(), total(~missing & (dosages != np.rint(dosages)))
        np.minimum.at(low, lines, filled)
        np.maximum.at(high, lines, filled)
        informative = totals.informative - total(missing * columns.informative[positions])
        return Sums(
            np.outer(totals.linear, common) + times(filled - usual, columns.linear),
            np.outer(totals.quadratic, common**2) + times(squares, columns.quadratic),
            totals.copies * common**2 + total(squares),
            Counts(n, n, mean, low, high, informative, fractional),
        )
