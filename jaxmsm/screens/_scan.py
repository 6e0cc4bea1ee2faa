"""From a block of genotypes to its rows of results."""

import threading
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, finite_number
from jaxmsm.batch import compiled, tuning
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import GenotypeBlock
from jaxmsm.screens._null_model import NullArrays
from jaxmsm.screens.refitting._follow_up import Candidates, Found
from jaxmsm.screens.refitting._second_stage import Refitted, SecondStage
from jaxmsm.screens.score_tests._calibrated import ROUNDING, CalibratedTest
from jaxmsm.screens.score_tests._observed import ObservedTest
from jaxmsm.screens.score_tests._score_test import Result, ScoreTest, varies
from jaxmsm.screens.score_tests._sums import Counts, PackedColumns, Sums, dense_sums, packed_sums

TESTS: dict[str, Any] = {"calibrated": CalibratedTest, "observed": ObservedTest}
FEW_COPIES = 20  # the least minor allele count at which the default test has been calibrated
_MANY_MISSING = 0.1
_LARGE_EFFECT = 3.0
_RAREST_REFITTED = 0.001  # a frequency, for a hit that also has few copies


@dataclass(frozen=True)
class Filters:
    min_frequency: float
    min_count: float
    max_missing: float

    def __post_init__(self) -> None:
        for name, most in (("min_frequency", 0.5), ("min_count", np.inf), ("max_missing", 1.0)):
            if not 0 <= finite_number(getattr(self, name), name) <= most:
                raise InputError(f"{name} must lie from 0 to {most:g}, not {getattr(self, name)}.")

    def saved(self) -> dict[str, float]:
        return {
            "min_frequency": self.min_frequency,
            "min_count": self.min_count,
            "max_missing": self.max_missing,
        }


class Scanned(NamedTuple):
    """Tests of one or more members each, with what their permutations need.

    Attributes:
        plain: The statistics before any correction of their tails; NaN where there is none.
        adjusted: The log p-values of effects on the adjusted transitions.
    """

    rows: pd.DataFrame
    plain: Float[np.ndarray, " marker"]
    dosages: Float[np.ndarray, "member marker subject"]
    haploid: np.ndarray | None
    adjusted: Float[np.ndarray, " marker"]


@compiled("chunk", hot=True, large_products=True)
def tested(test: ScoreTest, columns: Any, calls: Array, *, chunk: int) -> tuple[Sums, Result]:
    sums = (packed_sums if isinstance(columns, PackedColumns) else dense_sums)(
        calls, columns, chunk
    )
    return sums, test(sums)


class Scan:
    """A test made ready on the default device. Without a `second` stage, nothing is refitted."""

    def __init__(
        self, null: NullArrays, test: str, filters: Filters, second: SecondStage | None
    ) -> None:
        self.null, self.kind, self.filters, self.second = null, test, filters, second
        self._prepared: dict[Any, tuple[ScoreTest, Any]] = {}
        self._lock = threading.RLock()

    def prepared(
        self, haploid: np.ndarray | None, width: int | None = None
    ) -> tuple[ScoreTest, Any]:
        """The test and its columns, for these haploid subjects or for packed lines this wide."""
        key = (None if haploid is None else haploid.tobytes(), width)
        with self._lock:
            if key not in self._prepared:
                self._prepared[key] = jax.device_put(self._prepare(haploid, width))
            return self._prepared[key]

    def _prepare(self, haploid: np.ndarray | None, width: int | None) -> tuple[ScoreTest, Any]:
        if width is None:
            share = np.ones(len(self.null.weights)) if haploid is None else 1 - haploid / 2
            return TESTS[self.kind].of(self.null, share)
        test, columns = self.prepared(None)
        return test, PackedColumns.of(jax.device_get(columns), self.null.samples, width)

    def __call__(self, block: GenotypeBlock, size: int, refit: bool = True) -> Scanned:
        """Blocks padded to one `size` share a program."""
        count, width = block.calls.shape
        test, columns = self.prepared(block.haploid, width if block.packed else None)
        room = len(columns.linear) // 4 if block.packed else width
        calls = np.pad(
            block.calls,
            ((0, max(size, rounded_up(count)) - count), (0, room - width)),
        )
        sent = jax.device_put(calls if block.packed else calls[None])
        sums, plain = jax.device_get(tested(test, columns, sent, chunk=tuning().markers))
        counts = Counts(*(field[0, :count] for field in sums.counts))
        note = self._refusals(block.variants["note"].to_numpy(), counts, varies(sums)[0, :count])
        wanted = np.pad(note == "", (0, len(calls) - count))
        result = test.corrected(sums, plain, wanted & ~np.isnan(plain.statistic))
        result = Result(*(np.where(note == "", field[..., :count], np.nan) for field in result))
        markers = self._candidates(test, sums, counts)
        found = Found.at_first(result, np.where(note == "", plain.statistic[:count], np.nan))
        if refit and self.second is not None:
            refits = partial(self._refits, self.second, block)
            found = found.followed_up(refits, markers)
        odd = {
            "caution: the covariates explain over 90% of the marker": test.explained(sums)[:count],
            "caution: heterozygous males; is it pseudo-autosomal?": _heterozygous_males(block),
        }
        note = np.where(note == "", self._remarks(counts, found, odd), note)
        rows = self._rows(block.variants, counts, found, note)
        statistic = np.where(np.isnan(found.result.statistic), np.nan, found.plain)
        return Scanned(rows, statistic, block.calls[None], block.haploid, markers.adjusted)

    def _candidates(self, test: ScoreTest, sums: Sums, counts: Counts) -> Candidates:
        frequency, copies, _ = self._shares(counts)
        few, rarer = copies < FEW_COPIES, np.minimum(frequency, 1 - frequency)
        adjusted, error = (
            np.where(few, 0.0, of(sums)[0, : len(few)])
            for of in (test.log_p_of_adjusted, test.error_of_adjusted)
        )
        return Candidates(adjusted, error, frequency, few & (rarer < _RAREST_REFITTED))

    def _refits(
        self, second: SecondStage, block: GenotypeBlock, places: np.ndarray, retested: np.ndarray
    ) -> Refitted:
        def dosages(number: int) -> Float[np.ndarray, "1 subject"]:
            return block.dosages(places[number], self.null.samples)[None]

        return second(dosages, retested, block.haploid)

    def _shares(self, counts: Counts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effect allele's frequency, the minor allele's count, and the share missing."""
        dosage = (counts.low > -ROUNDING) & (counts.high < 2 + ROUNDING) & (counts.n > 0)
        frequency = np.where(dosage, np.clip(counts.mean / 2, 0, 1), np.nan)
        copies = 2 * counts.weight * np.minimum(frequency, 1 - frequency)
        return frequency, copies.round(3), (1 - counts.n / self.null.copies.sum()).round(12)

    def _refusals(self, given: np.ndarray, counts: Counts, varying: np.ndarray) -> np.ndarray:
        (frequency, copies, missing), limits = self._shares(counts), self.filters
        rarer = np.minimum(frequency, 1 - frequency).round(12)
        reasons = {
            "no calls": counts.n == 0,
            "monomorphic": ~varying,
            "dosages outside 0 to 2": np.isnan(frequency) & (self.kind == "calibrated"),
            f"filtered: over {limits.max_missing:g} of calls missing": missing > limits.max_missing,
            f"filtered: minor allele frequency under {limits.min_frequency:g}": rarer
            < limits.min_frequency,
            f"filtered: minor allele count under {limits.min_count:g}": copies < limits.min_count,
        }
        return np.where(given == "", _first(reasons), given)

    def _remarks(self, counts: Counts, found: Found, odd: dict[str, np.ndarray]) -> np.ndarray:
        frequency, copies, missing = self._shares(counts)
        large = (np.abs(found.result.beta) > _LARGE_EFFECT).any(axis=0) & ~found.refitted
        return _first(
            {
                self.singular: np.isnan(found.plain),
                "the saddlepoint was not found": np.isnan(found.result.statistic),
                **found.failures,
                "caution: values outside 0 to 2, so no frequency": np.isnan(frequency),
                f"caution: minor allele count under {FEW_COPIES}": copies < FEW_COPIES,
                f"caution: over {_MANY_MISSING:.0%} of calls imputed": missing > _MANY_MISSING,
                **odd,
                "caution: an effect is too large to approximate, so refit it": large,
            }
        )

    @property
    def singular(self) -> str:
        if self.kind == "observed":
            return "the variance of the score is indefinite or singular"
        return "the covariates explain the marker"

    def _rows(
        self, variants: pd.DataFrame, counts: Counts, found: Found, note: np.ndarray
    ) -> pd.DataFrame:
        """The components of a joint test have statistics, from which their p-values will follow."""
        result = found.result
        columns = {
            "effect_allele_frequency": self._shares(counts)[0],
            "n": counts.n.round().astype(int),
            "statistic": result.statistic,
            "df": len(self.null.names),
            "note": pd.Series(note, variants.index, object),
        }
        for name, *values in zip(self.null.names, result.beta, result.se, found.alone, strict=True):
            beta, se, alone = np.where(np.isnan(result.statistic), np.nan, values)
            columns |= {f"beta[{name}]": beta, f"standard_error[{name}]": se}
            if len(self.null.names) > 1:
                columns[f"statistic[{name}]"] = alone
        return variants.assign(**columns)


def _heterozygous_males(block: GenotypeBlock) -> np.ndarray:
    """In more than the odd miscall."""
    if block.haploid is None:
        return np.zeros(len(block.calls), bool)
    return (block.calls[:, block.haploid] == 1).mean(axis=1) > 0.01


def _first(reasons: dict[str, np.ndarray]) -> np.ndarray:
    """For each marker the first reason that holds, or no text."""
    holds = np.stack([*reasons.values(), np.ones_like(next(iter(reasons.values())))])
    return np.array([*reasons, ""], object)[holds.argmax(axis=0)]
