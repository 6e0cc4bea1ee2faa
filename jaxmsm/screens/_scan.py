"""From a block of genotypes to its rows of results."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm.batch import compiled, tuning
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import GenotypeBlock, Layout, LineSizes, Source, Unread, with_caution
from jaxmsm.screens._filters import Filters, first_reason, imputation_quality
from jaxmsm.screens._null_model import NullArrays
from jaxmsm.screens.refitting._follow_up import Candidates, Found
from jaxmsm.screens.refitting._second_stage import SecondStage
from jaxmsm.screens.score_tests._calibrated import FEW_COPIES, ROUNDING, CalibratedTest
from jaxmsm.screens.score_tests._line_sums import LineSums
from jaxmsm.screens.score_tests._observed import ObservedTest
from jaxmsm.screens.score_tests._score_test import Result, ScoreTest, varies
from jaxmsm.screens.score_tests._sums import Columns, Counts, Sums, dense_sums

TESTS: dict[str, Any] = {"calibrated": CalibratedTest, "observed": ObservedTest}
_MANY_MISSING = 0.1
_LARGE_EFFECT = 3.0
_RAREST_REFITTED = 0.001  # a frequency, for a hit that also has few copies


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
def tested(test: ScoreTest, columns: Columns, calls: Array, *, chunk: int) -> tuple[Sums, Result]:
    sums = dense_sums(calls, columns, chunk)
    return sums, test(sums)


@compiled()
def tested_sums(test: ScoreTest, sums: Sums) -> Result:
    return test(sums)


class _Tested(NamedTuple):
    """A block after its first test, with room for more markers than it has.

    Attributes:
        dosages: Gives those of the marker at a place, by subject.
    """

    variants: pd.DataFrame
    sums: Sums
    plain: Result
    dosages: Callable[[int], Float[np.ndarray, " subject"]]
    haploid: np.ndarray | None = None
    heterozygous_males: Any = False


class _Alleles(NamedTuple):
    """What the filters judge. All but `missing` are NaN unless the values are dosages.

    Attributes:
        frequency: Of the effect allele.
        copies: Of the minor allele.
        missing: The share of calls that are.
    """

    frequency: Float[np.ndarray, " marker"]
    copies: Float[np.ndarray, " marker"]
    missing: Float[np.ndarray, " marker"]
    info: Float[np.ndarray, " marker"]


class Scan:
    """A test made ready on the default device. Without a `second` stage, nothing is refitted."""

    def __init__(
        self, null: NullArrays, test: str, filters: Filters, second: SecondStage | None
    ) -> None:
        self.null, self.kind, self.filters, self.second = null, test, filters, second
        self._prepared: dict[Any, tuple[ScoreTest, Columns]] = {}
        self._lines: tuple[Any, LineSums] | None = None
        self._lock, self._subjects = threading.RLock(), null.copies.sum()

    def prepared(self, haploid: np.ndarray | None) -> tuple[ScoreTest, Columns]:
        """The test and its columns, for these haploid subjects."""
        key = None if haploid is None else haploid.tobytes()
        with self._lock:
            if key not in self._prepared:
                share = np.ones(len(self.null.weights)) if haploid is None else 1 - haploid / 2
                self._prepared[key] = jax.device_put(TESTS[self.kind].of(self.null, share))
            return self._prepared[key]

    def _line_sums(self, layout: Layout) -> LineSums:
        with self._lock:
            key = (layout.positions.tobytes(), layout.width)
            if self._lines is None or self._lines[0] != key:
                self._lines = key, LineSums(jax.device_get(self.prepared(None)[1]), layout)
            return self._lines[1]

    def __call__(self, block: GenotypeBlock, size: int, refit: bool = True) -> Scanned:
        """Blocks padded to one `size` share a program."""
        (test, columns), count = self.prepared(block.haploid), len(block.calls)
        calls = np.pad(block.calls, ((0, max(size, rounded_up(count)) - count), (0, 0)))
        sent = jax.device_put(calls[None])
        sums, plain = jax.device_get(tested(test, columns, sent, chunk=tuning().markers))
        known = (block.calls.__getitem__, block.haploid, _heterozygous_males(block))
        first = _Tested(block.variants, sums, plain, *known)
        rows, statistic, adjusted = self._finished(first, refit)
        return Scanned(rows, statistic, block.calls[None], block.haploid, adjusted)

    def of_lines(self, source: Source, block: Unread, size: int, sizes: LineSizes) -> pd.DataFrame:
        """The rows of a block of at most `size`. A marker that is refitted is read again."""
        samples, variants = self.null.samples, block.variants
        summed = self._line_sums(source.layout(block, samples))
        sums, notes = summed(source.lines(block, samples, sizes), size)
        if any(notes.values()):
            every = [notes.get(place) or own for place, own in enumerate(variants["note"])]
            variants = variants.assign(note=pd.Series(every, variants.index, object))

        def dosages(place: int) -> np.ndarray:
            (one,) = source.read(block.take([place]), samples, 1)
            return one.calls[0]

        plain = jax.device_get(tested_sums(self.prepared(None)[0], jax.device_put(sums)))
        return self._finished(_Tested(variants, sums, plain, dosages), refit=True)[0]

    def _finished(self, first: _Tested, refit: bool) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The rows, with the `plain` and `adjusted` of `Scanned`."""
        variants, sums, plain, dosages, haploid, heterozygous_males = first
        test, second, count = self.prepared(haploid)[0], self.second, len(variants)
        counts = Counts(*(field[0, :count] for field in sums.counts))
        alleles = self._alleles(counts, sums.gram[0, 0, :count], haploid)
        note = self._refusals(variants["note"].to_numpy(), counts, varies(sums)[0, :count], alleles)
        usable = note == ""
        wanted = np.pad(usable, (0, len(plain.statistic) - count))
        result = test.corrected(sums, plain, wanted & ~np.isnan(plain.statistic))
        result = Result(*(np.where(usable, field[..., :count], np.nan) for field in result))
        markers = _candidates(test, sums, alleles)
        found = Found.at_first(result, np.where(usable, plain.statistic[:count], np.nan))
        if refit and second is not None:
            found = found.followed_up(
                lambda places, again: second(lambda k: dosages(places[k])[None], again, haploid),
                markers,
            )
        odd = {
            "caution: the covariates explain over 90% of the marker": test.explained(sums)[:count],
            "caution: heterozygous males; is it pseudo-autosomal?": usable & heterozygous_males,
        }
        note = np.where(usable, self._remarks(alleles, found, odd), note)
        rows = self._rows(variants, counts, alleles, found, note)
        statistic = np.where(np.isnan(found.result.statistic), np.nan, found.plain)
        return rows, statistic, markers.adjusted

    def _alleles(self, counts: Counts, squares: np.ndarray, haploid: np.ndarray | None) -> _Alleles:
        dosage = (counts.low > -ROUNDING) & (counts.high < 2 + ROUNDING) & (counts.n > 0)
        frequency = np.where(dosage, np.clip(counts.mean / 2, 0, 1), np.nan)
        copies = 2 * counts.weight * np.minimum(frequency, 1 - frequency)
        total = self._subjects - (0 if haploid is None else self.null.copies @ haploid / 2)
        spread = squares - total * counts.mean**2
        info = imputation_quality(spread, counts.n, counts.mean, counts.fractional)
        missing = (1 - counts.n / self._subjects).round(12)
        return _Alleles(frequency, copies.round(3), missing, np.where(dosage, info, np.nan))

    def _refusals(
        self, given: np.ndarray, counts: Counts, varying: np.ndarray, alleles: _Alleles
    ) -> np.ndarray:
        reasons = {
            "no calls": counts.n == 0,
            "monomorphic": ~varying,
            "dosages outside 0 to 2": np.isnan(alleles.frequency) & (self.kind == "calibrated"),
            **self.filters.reasons(*alleles),
        }
        return np.where(given == "", first_reason(reasons), given)

    def _remarks(self, alleles: _Alleles, found: Found, odd: dict[str, np.ndarray]) -> np.ndarray:
        frequency, copies, missing, _ = alleles
        large = (np.abs(found.result.beta) > _LARGE_EFFECT).any(axis=0) & ~found.refitted
        few = f"caution: minor allele count under {FEW_COPIES}"
        return first_reason(
            {
                self.singular: np.isnan(found.plain),
                "the saddlepoint was not found": np.isnan(found.result.statistic),
                **found.failures,
                "caution: values outside 0 to 2, so no frequency": np.isnan(frequency),
                f"{few}; an effect is too large to approximate": large & (copies < FEW_COPIES),
                few: copies < FEW_COPIES,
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
        self,
        variants: pd.DataFrame,
        counts: Counts,
        alleles: _Alleles,
        found: Found,
        note: np.ndarray,
    ) -> pd.DataFrame:
        """The components of a joint test have statistics, from which their p-values will follow."""
        result = found.result
        if "caution" in variants:
            note = with_caution(note, variants["caution"])
        columns = {name: column for name, column in variants.items() if name != "caution"} | {
            "effect_allele_frequency": alleles.frequency,
            "n": counts.n.round().astype(int),
            "statistic": result.statistic,
            "df": len(self.null.names),
            "note": pd.Series(note, variants.index, object),
            "info": alleles.info,
            "n_informative": counts.informative.round().astype(int),
        }
        for name, *values in zip(self.null.names, result.beta, result.se, found.alone, strict=True):
            beta, se, alone = np.where(np.isnan(result.statistic), np.nan, values)
            columns |= {f"beta[{name}]": beta, f"standard_error[{name}]": se}
            if len(self.null.names) > 1:
                columns[f"statistic[{name}]"] = alone
        return pd.DataFrame(columns, variants.index, copy=False)


def _candidates(test: ScoreTest, sums: Sums, alleles: _Alleles) -> Candidates:
    few, rarer = alleles.copies < FEW_COPIES, np.minimum(alleles.frequency, 1 - alleles.frequency)
    adjusted, error = (
        np.where(few, 0.0, of(sums)[0, : len(few)])
        for of in (test.log_p_of_adjusted, test.error_of_adjusted)
    )
    return Candidates(adjusted, error, alleles.frequency, few & (rarer < _RAREST_REFITTED))


def _heterozygous_males(block: GenotypeBlock) -> np.ndarray:
    """In more than the odd miscall."""
    if block.haploid is None:
        return np.zeros(len(block.calls), bool)
    return (block.calls[:, block.haploid] == 1).mean(axis=1) > 0.01
