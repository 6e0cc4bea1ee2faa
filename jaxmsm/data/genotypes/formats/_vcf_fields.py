"""The dosage of the alternative allele in one VCF record, from its fields DS, HDS, GP and GT."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.data.genotypes._selection import chromosome_code
from jaxmsm.data.genotypes.formats._records import POLYPLOID, Calls

DOSAGE_FIELDS = ("DS", "HDS", "GP")  # in order of preference
ABOVE_ONE = 1.01  # more than the rounding of a probability or a haploid dosage can give
_NO_ALLELE = -2  # after the alleles of a sample whose ploidy is below the record's; -1 is missing
_LEAST_INTEGER = np.iinfo(np.int32).min + 8  # BCF keeps those below for missing values

Values = Float[np.ndarray, "subject value"]


def record_calls(variant: Any, samples: np.ndarray, numbers: Mapping[str, str]) -> Calls:
    """Each sample's dosage is that of the first field in which they have one.

    Args:
        numbers: For each field of dosages to read, its Number in the header.
    """
    present = variant.FORMAT
    fields = [name for name in numbers if name in present]
    if "GT" not in present and not fields:
        return Calls.untested("no GT, DS, HDS or GP field", len(samples))
    may_be_single = chromosome_code(variant.CHROM) in ("X", "Y", "MT")
    if "GT" in present:
        called = _genotypes(variant, samples, may_be_single)
    else:
        called = Calls.untested("", len(samples))
    if called.note or not fields:
        return called

    def read(name: str, single: np.ndarray) -> Calls:
        values = _numbers(variant.format(name), samples)
        if values is None:
            return Calls.untested(f"{name} holds text that is no number", len(samples))
        if name == "GP":
            return _by_genotype(values, single, may_be_single)
        if name == "HDS" or numbers[name] == "P":
            return _by_haplotype(values, single, may_be_single)
        return _by_allele(values, single, numbers[name] == "R", bool(variant.ALT))

    single = called.single
    if may_be_single and np.isnan(called.dosages).all():
        # DS's scale then needs HDS's or GP's ploidy.
        single = np.zeros_like(single)
        for name in fields[1:]:
            single |= _shown_single(read(name, single))
    dosages = np.full(len(samples), np.nan, np.float32)
    for name in fields:
        if (found := read(name, single)).note:
            return found
        dosages = np.where(np.isnan(dosages), found.dosages, dosages)
        single = single | _shown_single(found)
        if not np.isnan(dosages).any():
            return Calls(dosages, single)
    return Calls(np.where(np.isnan(dosages), called.dosages, dosages), single)


def _shown_single(calls: Calls) -> Bool[np.ndarray, " subject"]:
    return calls.single & ~np.isnan(calls.dosages)


def _genotypes(variant: Any, samples: np.ndarray, may_be_single: bool) -> Calls:
    alleles = variant.genotype.array()[:, :-1].T.take(samples, axis=1)
    if len(alleles) > 2 and (alleles[2] != _NO_ALLELE).any():
        return Calls.untested(POLYPLOID, len(samples))
    dosages = (alleles > 0).sum(axis=0, dtype=np.float32)
    missing = (alleles == -1).any(axis=0) | (alleles[0] == _NO_ALLELE)
    dosages[missing] = np.nan
    single = (alleles[1:] == _NO_ALLELE).all(axis=0)
    if not may_be_single:
        single &= ~missing  # a lone full stop often stands for ./.
    return Calls(np.where(single, 2 * dosages, dosages), single)


def _numbers(cells: np.ndarray, samples: np.ndarray) -> Values | None:
    """With NaN for a missing value, and no last column that is all missing. None for other text."""
    cells = cells[samples]
    if cells.dtype.kind in "SU":
        texts, places = np.unique(cells.astype(str).ravel(), return_inverse=True)
        lists = [text.split(",") for text in texts.tolist()]
        values = np.full((len(lists), max(map(len, lists))), np.nan, np.float32)
        try:
            for row, items in zip(values, lists, strict=True):
                row[: len(items)] = [np.nan if x in ("", ".", "NA") else float(x) for x in items]
        except ValueError:
            return None
        values = values[places]
    else:
        # BCF's missing values are signalling NaNs, on which arithmetic would warn.
        missing = cells < _LEAST_INTEGER if cells.dtype.kind == "i" else np.isnan(cells)
        values = np.where(missing, np.nan, cells).astype(np.float32, copy=False)
    while values.shape[1] > 1 and np.isnan(values[:, -1]).all():
        values = values[:, :-1]
    return values


def _widened(values: Values, width: int) -> Values:
    return np.pad(values, ((0, 0), (0, width - values.shape[1])), constant_values=np.nan)


def _by_allele(
    values: Values, single: Bool[np.ndarray, " subject"], with_reference: bool, has_alt: bool
) -> Calls:
    """DS: the alternative's dosage, alone or after the reference's, with which it sums to 1 or 2.

    Some programs write a haploid call's dosage from 0 to 2.
    """
    if values.shape[1] == 1:
        dosages = values[:, 0] * (has_alt or not with_reference)
        if single.any() and not (dosages[single] > ABOVE_ONE).any():
            dosages = np.where(single, 2 * dosages, dosages)
        return Calls(dosages, single)
    total = values.sum(axis=1)
    one, two = (np.abs(total - ploidy) < 0.05 for ploidy in (1, 2))
    if values.shape[1] > 2 or not (with_reference or (one | two | np.isnan(total)).all()):
        return Calls.untested("DS has several values that are not one for each allele", len(total))
    return Calls(np.where(one, 2 * values[:, 1], values[:, 1]), single | one)


def _by_haplotype(
    values: Values, single: Bool[np.ndarray, " subject"], may_be_single: bool
) -> Calls:
    """HDS: the probability of the alternative allele on each haplotype."""
    if values.shape[1] > 2:
        return Calls.untested(POLYPLOID, len(values))
    first, second = _widened(values, 2).T
    single = single | (np.isnan(second) & (may_be_single or values.shape[1] == 1))
    return Calls(first + np.where(single, first, second), single)


def _by_genotype(
    values: Values, single: Bool[np.ndarray, " subject"], may_be_single: bool
) -> Calls:
    """GP: the probability of each genotype, or up to VCF 4.2 perhaps that on the phred scale.

    A phred-scaled call has a value of at least 3, and zeros throughout are a missing call.
    """
    if values.shape[1] > 3:
        return Calls.untested(POLYPLOID, len(values))
    if (values < 0).any():
        return Calls.untested("GP has negative values", len(values))
    values = _widened(values, 3)
    given = (values > 0).any(axis=1)
    if (values > ABOVE_ONE).any():
        values = 10 ** ((np.fmin.reduce(values, axis=1, keepdims=True) - values) / 10)
    none, one, two = values.T
    pair = np.isnan(two) & (single | may_be_single | np.isnan(two).all())
    if not (two[single] > 0).any():  # three values for one copy, of which the last is unused
        pair |= single
    one, two = np.where(pair, 0, one), np.where(pair, one, two)
    total = np.where(given, none + one + two, np.nan)
    return Calls((one + 2 * two) / total, single | pair)
