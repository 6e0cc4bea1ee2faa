"""Who has one copy of a variant on chromosome X."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

_CODES = dict.fromkeys(("1", "m", "male"), 1.0) | dict.fromkeys(("2", "f", "female"), 0.0)
_ENOUGH = 8  # calls on chromosome X that settle a sample's sex, since a miscall may look diploid

# The pseudo-autosomal regions are 60,001-2,699,520 and 154,931,044-155,260,560 in GRCh37, and
# 10,001-2,781,479 and 155,701,383-156,030,895 in GRCh38. Files seldom say which build they use.
_IN_EVERY_BUILD = ((10_001, 2_699_520), (155_701_383, 156_030_895))
_IN_ONE_BUILD = ((2_699_521, 2_781_479), (154_931_044, 155_260_560))


def male_by_code(codes: Iterable[str]) -> Float[np.ndarray, " sample"]:
    """From the column of a .fam, .psam or .sample file: 1 if male, 0 if female, else NaN."""
    return np.array([_CODES.get(code.lower(), np.nan) for code in codes], float)


def _within(position: int, spans: Iterable[tuple[int, int]]) -> bool:
    return any(low <= position <= high for low, high in spans)


def surely_pseudo_autosomal(position: int) -> bool:
    return _within(position, _IN_EVERY_BUILD)


def perhaps_pseudo_autosomal(position: int) -> bool:
    return _within(position, _IN_EVERY_BUILD + _IN_ONE_BUILD)


def pseudo_autosomal(
    position: int, dosages: Float[np.ndarray, " subject"], males: Bool[np.ndarray, " subject"]
) -> bool:
    """Whether a variant of X, at which the file gives males two copies, really has two.

    Only one that lies in a pseudo-autosomal region of some build can. Males with two copies are
    heterozygous at least twice as often as they are homozygous for the minor allele, and males
    with one copy never are. Where they are neither, the position must be so in every build.
    """
    if not perhaps_pseudo_autosomal(position):
        return False
    none, one, two = (int((np.rint(dosages[males]) == count).sum()) for count in range(3))
    return surely_pseudo_autosomal(position) if one == min(none, two) else one > min(none, two)


class Males:
    """Who is male: as stated, and as the variants of X that have haploid calls show.

    Writers differ on the ploidy of a missing call, so after the first such variant only calls
    that were made are believed. Once `settled` it never changes, so any worker can go on from
    `known`.
    """

    def __init__(
        self, stated: Float[np.ndarray, " subject"], known: Bool[np.ndarray, " subject"] | None
    ) -> None:
        self._male, self._female = stated == 1, stated == 0
        if known is None and not np.isnan(stated).any():
            known = self._male
        self.known, self.settled, self._calls = known, known is not None, np.zeros(1, int)

    def haploid(
        self,
        position: int,
        dosages: Float[np.ndarray, " subject"],
        single: Bool[np.ndarray, " subject"],
    ) -> Bool[np.ndarray, " subject"] | None:
        """At a variant of X, where the file gives those marked `single` one copy."""
        called = ~np.isnan(dosages)
        if not (made := single & called).any():
            diploid = not self._male.any() or pseudo_autosomal(position, dosages, self._male)
            return None if diploid else self._male
        if (made & self._female).sum() > (made & self._male).sum():  # the stated sexes are wrong
            return single
        males = (single if self.known is None else self.known | made) | self._male
        if not self.settled:
            self.known, self._calls = males, self._calls + called
            self.settled = self._calls.min() >= _ENOUGH
        return males
