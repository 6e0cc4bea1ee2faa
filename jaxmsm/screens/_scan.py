"""From a block of genotypes to its rows of results."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxmsm._errors import InputError, finite_number
from jaxmsm.batch import compiled, tuning
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import Block
from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.screens._calibrated import ROUNDING, CalibratedTest
from jaxmsm.screens._null import NullArrays
from jaxmsm.screens._observed import ObservedTest
from jaxmsm.screens._second_stage import SecondStage
from jaxmsm.screens._sums import Counts, PackedColumns, Sums, dense_sums, packed_sums, unpacked
from jaxmsm.screens._test import Result, Test, varies

TESTS: dict[str, Any] = {"calibrated": CalibratedTest, "observed": ObservedTest}
FEW_COPIES = 20  # the least minor allele count at which the default test has been calibrated
_MANY_MISSING = 0.1
_LARGE_EFFECT = 3.0
_HIT = 1e-4  # the p-value under which a marker's effects come from a refit
_RAREST_REFITTED = 0.001  # a frequency, for a marker that also has few copies
# A marker is tested again if its p-value for the adjusted transitions is under the first of these,
# and that times its own is under the second. Fewer than 2 in 10,000 null markers are.
_ADJUSTED_P, _BOTH_P = 0.05, 2e-5
NOT_RETESTED = "caution: it may act on an adjusted transition, and its refit did not converge"


@dataclass(frozen=True)
class Filters:
    min_frequency: float
    min_count: float
    max_missing: float

    def __post_init__(self) -> None:
        for name, most in (("min_frequency", 0.5), ("min_count", np.inf), ("max_missing", 1.0)):
            if not 0 <= finite_number(getattr(self, name), name) <= most:
                raise InputError(f"{name} must lie from 0 to {most:g}, not {getattr(self, name)}.")


class _Found(NamedTuple):
    """A block's numbers, as each stage leaves them.

    Attributes:
        plain: As in `Scanned`.
        alone: The statistic of each component, given the others.
        refitted, retested: Whether the effects, and the statistic, come from refits.
    """

    result: Result
    plain: Float[np.ndarray, " marker"]
    alone: Float[np.ndarray, "component marker"]
    refitted: Bool[np.ndarray, " marker"]
    retested: Bool[np.ndarray, " marker"]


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


@compiled("chunk", hot=True)
def tested(test: Test, columns: Any, calls: Array, *, chunk: int) -> tuple[Sums, Result]:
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
        self._prepared: dict[Any, tuple[Test, Any]] = {}
        self._lock = threading.RLock()

    def prepared(self, haploid: np.ndarray | None, width: int | None = None) -> tuple[Test, Any]:
        """The test and its columns, for these haploid subjects or for packed lines this wide."""
        key = (None if haploid is None else haploid.tobytes(), width)
        with self._lock:
            if key not in self._prepared:
                self._prepared[key] = jax.device_put(self._prepare(haploid, width))
            return self._prepared[key]

    def _prepare(self, haploid: np.ndarray | None, width: int | None) -> tuple[Test, Any]:
        if width is None:
            share = np.ones(len(self.null.weights)) if haploid is None else 1 - haploid / 2
            return TESTS[self.kind].of(self.null, share)
        test, columns = self.prepared(None)
        return test, PackedColumns.of(jax.device_get(columns), self.null.samples, width)

    def __call__(self, block: Block, size: int, refit: bool = True) -> Scanned:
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
        adjusted = test.log_p_of_adjusted(sums)[0, :count]
        adjusted[self._shares(counts)[1] < FEW_COPIES] = 0.0
        found = _Found(
            result,
            np.where(note == "", plain.statistic[:count], np.nan),
            (result.beta / result.se) ** 2,
            *np.zeros((2, count), bool),
        )
        failures: dict[str, np.ndarray] = {}
        if refit and self.second is not None:
            found, failures = self._refitted(self.second, block, counts, found, adjusted)
        odd = {
            "caution: the covariates explain over 90% of the marker": test.explained(sums)[:count],
            "caution: heterozygous males; is it pseudo-autosomal?": _heterozygous_males(block),
        }
        note = np.where(note == "", self._remarks(counts, found, failures, odd), note)
        rows = self._rows(block.variants, counts, found, note)
        statistic = np.where(np.isnan(found.result.statistic), np.nan, found.plain)
        return Scanned(rows, statistic, block.calls[None], block.haploid, adjusted)

    def _refitted(
        self, second: SecondStage, block: Block, counts: Counts, first: _Found, adjusted: np.ndarray
    ) -> tuple[_Found, dict[str, np.ndarray]]:
        """With the refits that converged, and by their cautions those that did not."""
        (frequency, copies, _), result = self._shares(counts), first.result
        statistic = np.where(np.isnan(result.statistic), first.plain, result.statistic)
        log_p = log_chi_square_tail(statistic, np.full(len(statistic), len(self.null.names)))
        rare = (copies < FEW_COPIES) & (np.minimum(frequency, 1 - frequency) < _RAREST_REFITTED)
        again = needs_retest(log_p, adjusted)
        wanted = again | ((log_p < np.log(_HIT)) & ~np.isnan(result.statistic) & ~rare)
        if not len(chosen := np.flatnonzero(wanted)):
            return first, {}
        refits = second(lambda n: self._dosages(block, chosen[n]), again[chosen], block.haploid)
        statistic, beta, se, alone = (_spread(field.T, wanted) for field in refits)
        retested, refitted = ~np.isnan(statistic), ~np.isnan(se)
        if len(alone) == 1:
            alone = statistic[None]
        found = _Found(
            Result(
                np.where(retested, statistic, result.statistic),
                np.where(refitted, beta, result.beta),
                np.where(refitted, se, result.se),
            ),
            np.where(retested, statistic, first.plain),
            np.where(np.isnan(alone), first.alone, alone),
            refitted.all(axis=0),
            retested,
        )
        approximate, unsettled = ~found.refitted, np.isnan(alone).any(axis=0) & (len(alone) > 1)
        return found, {
            NOT_RETESTED: again & ~retested,
            "caution: an effect is approximate, as its refit is not finite": wanted & approximate,
            "caution: a component's p-value is approximate, as a refit stopped": wanted & unsettled,
        }

    def _dosages(self, block: Block, place: int) -> Float[np.ndarray, "1 subject"]:
        line, samples = block.calls[place], self.null.samples
        return (unpacked(line, samples) if block.packed else line)[None]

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

    def _remarks(
        self,
        counts: Counts,
        found: _Found,
        failures: dict[str, np.ndarray],
        odd: dict[str, np.ndarray],
    ) -> np.ndarray:
        frequency, copies, missing = self._shares(counts)
        large = (np.abs(found.result.beta) > _LARGE_EFFECT).any(axis=0) & ~found.refitted
        return _first(
            {
                self.singular: np.isnan(found.plain),
                "the saddlepoint was not found": np.isnan(found.result.statistic),
                **failures,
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
        self, variants: pd.DataFrame, counts: Counts, found: _Found, note: np.ndarray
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


def needs_retest(log_p: np.ndarray, adjusted: np.ndarray) -> Bool[np.ndarray, " marker"]:
    """From the log p-values of the tested effects, and of the adjusted."""
    return (adjusted < np.log(_ADJUSTED_P)) & (log_p + adjusted < np.log(_BOTH_P))


def _spread(values: np.ndarray, chosen: Bool[np.ndarray, " marker"]) -> np.ndarray:
    """With NaN for the markers that were not chosen, on the last axis."""
    every = np.full((*values.shape[:-1], len(chosen)), np.nan)
    every[..., chosen] = values
    return every


def _heterozygous_males(block: Block) -> np.ndarray:
    """In more than the odd miscall."""
    if block.haploid is None:
        return np.zeros(len(block.calls), bool)
    return (block.calls[:, block.haploid] == 1).mean(axis=1) > 0.01


def _first(reasons: dict[str, np.ndarray]) -> np.ndarray:
    """For each marker the first reason that holds, or no text."""
    holds = np.stack([*reasons.values(), np.ones_like(next(iter(reasons.values())))])
    return np.array([*reasons, ""], object)[holds.argmax(axis=0)]
