"""Rare variants as a sparse matrix of their minor alleles, from any form of genotypes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import sparse

from jaxmsm.batch import compiled
from jaxmsm.data.genotypes import (
    GenotypeBlock,
    Layout,
    Lines,
    LineSizes,
    Source,
    SparseLines,
    Unread,
    sparse_of_packed,
)
from jaxmsm.kernels import call_mask, count_calls
from jaxmsm.screens._filters import Filters, first_reason, imputation_quality
from jaxmsm.screens.score_tests._calibrated import ROUNDING

_PACKED, _LISTED = 128, 0.03  # lines at a time, and the share of samples that a sparse line lists
_SLACK = 1.001  # on a frequency that was summed in single precision
_DESCRIBED = ["marker", "chromosome", "base_pair_location"]


class MinorAlleles(NamedTuple):
    """Variants, of which those with a `note` are not to be tested.

    Attributes:
        variants: With their `minor_allele`, its `frequency` and `count`, and any `caution`.
        dosages: A sparse matrix by variant and subject, in which missing calls take the mean.
    """

    variants: pd.DataFrame
    dosages: Any

    def take(self, rows: np.ndarray) -> "MinorAlleles":
        return MinorAlleles(self.variants.iloc[rows], self.dosages[rows])

    @classmethod
    def joined(cls, parts: list["MinorAlleles"]) -> "MinorAlleles":
        variants, dosages = zip(*parts, strict=True)
        return cls(pd.concat(variants, ignore_index=True), sparse.vstack(dosages, format="csr"))


@compiled()
def _counted(calls: Array, mask: Array) -> Array:
    return count_calls(calls, mask)


@dataclass(frozen=True)
class AlleleReader:
    """It never lists the carriers of a variant that is more common than `max_frequency`."""

    source: Source | None
    samples: np.ndarray
    copies: Float[np.ndarray, " subject"]
    max_frequency: float
    filters: Filters

    def __call__(self, piece: Unread | MinorAlleles, size: int) -> Iterator[MinorAlleles]:
        """`size` is the most variants to hold as dosages."""
        if isinstance(piece, MinorAlleles):
            yield piece
        elif piece.as_lines:
            yield self._of_lines(piece, size)
        else:
            assert self.source is not None
            yield from map(self.of_block, self.source.read(piece, self.samples, size))

    def of_block(self, block: GenotypeBlock) -> MinorAlleles:
        weights = self.copies * (1 if block.haploid is None else 1 - block.haploid / 2)
        lines = Lines(np.arange(len(block.calls)), block.calls)
        return self._described(block.variants, [self._of_dosages(lines, weights)], weights)

    def _of_lines(self, block: Unread, size: int) -> MinorAlleles:
        assert self.source is not None
        layout, parts = self.source.layout(block, self.samples), []
        subject, notes = _subjects_of(layout), block.variants["note"].to_numpy(object, copy=True)
        for part in self.source.lines(block, self.samples, LineSizes(size, _PACKED, _LISTED)):
            if isinstance(part, Lines):
                notes[list(part.notes)] = list(part.notes.values())
                listing = self._of_packed if part.calls.dtype == np.uint8 else self._of_dosages
                part = listing(part, (subject >= 0) * 1.0)
            parts.append(part._replace(positions=subject[part.positions]))
        return self._described(block.variants.assign(note=notes), parts, self.copies)

    def _rare(self, mean: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.minimum(mean, 2 - mean) <= 2 * _SLACK * self.max_frequency)

    def _of_packed(self, lines: Lines, weights: np.ndarray) -> SparseLines:
        mask = call_mask(np.pad(weights > 0, (0, 4 * lines.calls.shape[1] - len(weights))))
        counts = jax.device_get(_counted(*jax.device_put((lines.calls, mask))))
        none, one, two = counts[:, : len(lines.places)]
        rare = self._rare((one + 2 * two) / np.maximum(none + one + two, 1))
        usual, calls = np.uint8(0xFF) * (none >= two)[rare], lines.calls[rare]
        return sparse_of_packed(lines.places[rare], calls, usual, len(weights))

    def _of_dosages(self, lines: Lines, weights: np.ndarray) -> SparseLines:
        calls, weights = lines.calls[: len(lines.places)], weights.astype(lines.calls.dtype)
        mean = calls @ weights / weights.sum()
        for row in np.flatnonzero(np.isnan(mean)):
            called = weights * ~np.isnan(calls[row])
            mean[row] = np.nan_to_num(calls[row]) @ called / max(called.sum(), 0.5)
        rare = self._rare(mean)
        common, calls = np.where(mean[rare] > 1, 2, 0).astype(calls.dtype), calls[rare]
        rows, positions = np.nonzero(calls != common[:, None])
        return SparseLines(lines.places[rare], common, rows, positions, calls[rows, positions])

    def _described(
        self, variants: pd.DataFrame, parts: Iterable[SparseLines], weights: np.ndarray
    ) -> MinorAlleles:
        """A variant that is in none of the parts is too common, unless it has a note."""
        matrix, listed, flipped = _uncommon_alleles(parts, len(variants), len(weights))
        missing, copies = np.isnan(matrix.data), self.copies
        made = np.where(missing, 0.0, matrix.data)
        called = copies.sum() - with_values(matrix, missing) @ copies
        total = weights.sum() - with_values(matrix, missing) @ weights
        mean = with_values(matrix, made) @ weights / np.maximum(total, 0.5)
        spread = with_values(matrix, made**2) @ weights - total * mean**2
        fractional = with_values(matrix, made != np.rint(made)) @ copies
        outside = with_values(matrix, np.abs(made - 1) > 1 + ROUNDING) @ copies > 0
        matrix.data[missing] = mean.repeat(np.diff(matrix.indptr))[missing]
        frequency = (np.minimum(mean, 2 - mean) / 2).round(12)
        count = (2 * total * frequency).round(3)
        info = imputation_quality(spread, called, mean, fractional)
        reasons = {
            "no calls": called < 0.5,
            "dosages outside 0 to 2": outside,
            f"filtered: minor allele frequency over {self.max_frequency:g}": ~listed
            | (frequency > self.max_frequency),
            "monomorphic": count == 0,
            **self.filters.reasons(frequency, count, (1 - called / copies.sum()).round(12), info),
        }
        given = variants["note"].to_numpy(object)
        note = np.where(given == "", first_reason(reasons), given)
        alleles = variants[["effect_allele", "other_allele"]].to_numpy(object)
        minor = alleles[np.arange(len(mean)), (flipped ^ (mean > 1)) * 1]
        texts = {"minor_allele": np.where(listed, minor, None), "note": note}
        texts["caution"] = variants["caution"].to_numpy(object) if "caution" in variants else ""
        table = variants[_DESCRIBED].assign(
            frequency=np.where(listed, frequency, np.nan),
            count=np.where(listed, count, np.nan),
            **{name: pd.Series(x, variants.index, object) for name, x in texts.items()},
        )
        return MinorAlleles(table, _reversed(matrix, (mean > 1) & (note == "")))


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A sparse matrix with other values in the same places."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, dtype=float)


def _subjects_of(layout: Layout) -> np.ndarray:
    """At each place in a line, or -1."""
    subject = np.full(layout.width, -1)
    subject[layout.positions] = np.arange(len(layout.positions))
    return subject


def _uncommon_alleles(
    parts: Iterable[SparseLines], count: int, subjects: int
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The copies of the allele that most samples lack, and NaN for missing calls.

    With them come the variants that were in a part, and those in which that is the other allele.
    """
    listed, flipped = np.zeros((2, count), bool)
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for places, common, lines, positions, dosages in parts:
        listed[places], flipped[places], kept = True, common > 0, positions >= 0
        rows.append(places[lines[kept]])
        columns.append(positions[kept])
        values.append(np.where(common[lines] > 0, 2 - dosages, dosages)[kept])
    row, column, value = map(np.concatenate, (rows, columns, values))
    order = np.argsort(row, kind="stable")
    starts = np.append(0, np.bincount(row, minlength=count).cumsum())
    matrix = sparse.csr_array((value[order], column[order], starts), (count, subjects))
    return matrix, listed, flipped


def _reversed(matrix: Any, rows: np.ndarray) -> Any:
    """With the other allele in those rows. The rarer one in a file may not be so in a subset."""
    if not rows.any():
        return matrix
    change = sparse.csr_array(2 - 2 * matrix[rows].toarray())
    return matrix + sparse.eye_array(len(rows), format="csr")[:, rows] @ change
