"""The sums of a block whose variants come as packed, dense and sparse lines."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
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

_PROBED = 256  # dosages, among which an imputed variant nearly always has a fraction


def _stacked(sums: Sums, xp: Any) -> Float[Any, "sum marker"]:
    """One array is quicker to fetch and to copy than many."""
    count = sums.gram.shape[-1]
    return xp.concatenate([part.reshape(-1, count) for part in jax.tree.leaves(sums)])


@compiled("chunk", hot=True, large_products=True)
def line_sums(columns: Any, calls: Array, *, chunk: int) -> Float[Array, "sum marker"]:
    if isinstance(columns, PackedColumns):
        return _stacked(packed_sums(calls, columns, chunk), jnp)
    return _stacked(dense_sums(calls[None], columns, chunk), jnp)


@compiled("chunk", hot=True, large_products=True)
def complete_products(columns: Columns, dosages: Array, *, chunk: int) -> tuple[Array, ...]:
    """For lines with no missing call, which need a third of the work of `dense_sums`."""

    def local(lines: Array) -> tuple[Array, ...]:
        lines = lines.astype(float)
        squares = lines**2
        return lines @ columns.linear, squares @ columns.quadratic, squares.sum(1), lines.sum(1)

    chunks = dosages.reshape(-1, min(chunk, len(dosages)), dosages.shape[1])
    return tuple(x.reshape(len(dosages), *x.shape[2:]).T for x in jax.lax.map(local, chunks))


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
        edges = np.cumsum([values.shape[1] for values in self.columns[:2]])
        every, notes = np.zeros((edges[1] + 1 + len(Counts._fields), room)), dict[int, str]()
        for part in parts:
            if isinstance(part, SparseLines):
                every[:, part.places] = _stacked(self._sparse(part), np)
            else:
                every[:, part.places] = self._of_lines(part.calls, len(part.places))
                notes |= part.notes
        linear, quadratic, (gram, *fields) = np.split(every, edges)
        counts = Counts(*(field[None] for field in fields))
        return Sums(linear[None], quadratic[None, None], gram[None, None], counts), notes

    def _of_lines(self, calls: np.ndarray, count: int) -> Float[np.ndarray, "sum marker"]:
        """Of the first `count`."""
        sent, chunk, lines = jax.device_put(calls), tuning().markers, calls[:count]
        if calls.dtype == np.uint8:
            return jax.device_get(line_sums(self._packed, sent, chunk=chunk))[:, :count]
        if np.isnan(low := lines.min(axis=1)).any():
            return jax.device_get(line_sums(self._dense, sent, chunk=chunk))[:, :count]
        found = jax.device_get(complete_products(self._dense, sent, chunk=chunk))
        *products, total = (part[..., :count] for part in found)
        fractional = (lines[:, :_PROBED] != np.rint(lines[:, :_PROBED])).any(axis=1)
        for place in np.flatnonzero(~fractional):
            fractional[place] = (lines[place] != np.rint(lines[place])).any()
        n, informative = (
            np.full(count, x) for x in (self._totals.copies, self._totals.informative)
        )
        counts = Counts(n, n, total / n, low, lines.max(axis=1), informative, fractional)
        return np.vstack([*products, *counts])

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
