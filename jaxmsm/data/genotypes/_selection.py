"""Which variants to read: a region, a list of IDs, or both."""

import math
import os
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm._files import expanded

_REGION = re.compile(r"([^:\s]+|\S+(?=:\d+-\d*$))(?::(\d+)(?:(-)(\d*))?)?")  # as in HLA-A*01:01:1-
_RS_LIST = re.compile(r"rs\d+(?:,rs\d+)+")
_NUMBERED = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT", "PAR1": "XY", "PAR2": "XY"}


@lru_cache(maxsize=4096)
def chromosome_code(name: str) -> str:
    """One spelling for "chrX", "x" and PLINK's "23". XY is the pseudo-autosomal part of X."""
    code = name.upper().removeprefix("CHR").lstrip("0")
    return _NUMBERED.get(code, code)


def variant_ids(name: str) -> list[str]:
    """The name, then each ID if it lists several: with semicolons, or rsIDs with commas."""
    parts = name.split("," if _RS_LIST.fullmatch(name) else ";")
    return list(dict.fromkeys([name, *parts]))


def _names_of(chromosome: str) -> tuple[str, ...]:
    """The regions that hold a chromosome: X takes in its pseudo-autosomal parts."""
    code = chromosome_code(chromosome)
    return (chromosome.upper(), code, code.replace("XY", "X"))


class Selection:
    """It remembers what it has let through, to report what was asked for and never found."""

    def __init__(self, region: Any = None, variants: Any = None) -> None:
        self.region, self.names = region, _names(variants)
        self.chromosome, self.start, self.end = _bounds(region)
        self._unseen, self._kept = dict.fromkeys(self.names or ()), 0

    @property
    def everything(self) -> bool:
        return self.region is None and self.names is None

    def covers(self, chromosome: str) -> bool:
        return self.chromosome in (None, *_names_of(chromosome))

    def spans(self, chromosome: Any, position: Any) -> bool:
        return self.region is None or (
            self.covers(chromosome) and self.start <= position <= self.end
        )

    def asked(self, name: str, by_any_id: bool = True) -> Sequence[str]:
        """Those of a variant's IDs that are among the names."""
        several = by_any_id and (";" in name or "," in name)
        if self.names is None or (not several and name not in self.names):
            return ()
        return [x for x in variant_ids(name) if x in self.names]

    def keeps(self, name: str, chromosome: Any, position: Any, by_any_id: bool = True) -> bool:
        asked = self.asked(name, by_any_id)
        if (self.names is not None and not asked) or not self.spans(chromosome, position):
            return False
        for found in asked:
            self._unseen.pop(found, None)
        self._kept += 1
        return True

    def report(self, source: str, strict: bool = False) -> None:
        """Once everything has been read. If `strict`, every variant named must have been there."""
        where = source if self.region is None else f"the region {self.region} of {source}"
        absent = f"{counted(len(self._unseen), 'variant')} not found in {where}"
        if self._unseen and (strict or not self._kept):
            raise InputError(
                f"{absent}: {listing(self._unseen, 5)}. Check their IDs. "
                "A file of IDs must be given as a Path."
            )
        if not self.everything and not self._kept:
            raise InputError(f"There is no variant in {where}. Check the chromosome and the build.")
        if self._unseen:
            warn(f"{absent}: {listing(self._unseen, 5)}.", DataWarning)


def _bounds(region: Any) -> tuple[str | None, float, float]:
    if region is None:
        return None, 0, math.inf
    parts = _REGION.fullmatch(str(region).strip().replace(",", ""))
    if parts is not None:
        start = int(parts[2] or 0)
        end = int(parts[4]) if parts[4] else start if parts[2] and not parts[3] else math.inf
        if start <= end:
            name = parts[1].upper()
            return name if name.startswith("PAR") else chromosome_code(name), start, end
    raise InputError(f'region must be such as "6" or "6:29000000-34000000", not {region!r}.')


def _names(variants: Any) -> dict[str, None] | None:
    if variants is None:
        return None
    if isinstance(variants, os.PathLike):
        try:
            variants = expanded(variants).read_text(encoding="utf-8-sig").split()
        except (OSError, UnicodeDecodeError) as error:
            raise InputError(f"Cannot read the list of variants {variants}: {error}.") from None
    if isinstance(variants, str) or not hasattr(variants, "__iter__"):
        variants = [variants]
    names = dict.fromkeys(map(str, variants))
    if not names:
        raise InputError("The list of variants is empty. Name one or more by their IDs.")
    return names
