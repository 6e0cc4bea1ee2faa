"""Sex from a column of the panel, and the caution for chromosome X where it is unknown."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm.data import Panel, label_text
from jaxmsm.data.genotypes import (
    GenotypeBlock,
    Source,
    Unread,
    chromosome_code,
    perhaps_pseudo_autosomal,
    with_caution,
)

_UNKNOWN_SEX = "caution: sex is unknown, so males may count as diploid"
_CODINGS = (
    dict.fromkeys(("m", "male", "man"), 1.0) | dict.fromkeys(("f", "female", "woman"), 0.0),
    {"1": 1.0, "2": 0.0},
    {"1": 1.0, "0": 0.0},
    {"true": 1.0, "false": 0.0},
)
_FEMALE_NAMES = ("female", "woman", "women", "girl")


def male_by_column(
    panel: Panel, name: Any, subjects: Int[np.ndarray, " subject"]
) -> Float[np.ndarray, " subject"]:
    """For each of these subjects 1 if male, 0 if female, and NaN if all their rows are blank."""
    if not isinstance(name, str | int):
        raise InputError(f'sex must name a column of the panel, such as "sex", not {name!r}.')
    rows, values = pd.factorize(panel.column(name, "sex= names"))
    codes = [label_text(value).lower() for value in values]
    male = np.append(_meanings(str(name), codes), np.nan)[rows]
    by_subject = pd.Series(male).groupby(panel.row_subject)
    low, high = by_subject.min().to_numpy()[subjects], by_subject.max().to_numpy()[subjects]
    if (low < high).any():
        who = panel.subjects[subjects[(low < high).argmax()]]
        raise InputError(f"Subject {who} is both male and female in {name}. Correct their rows.")
    return high


def _meanings(name: str, codes: list[str]) -> list[float]:
    coding = next((coding for coding in _CODINGS if coding.keys() >= set(codes)), None)
    remedy = 'Recode it as "male" and "female", blank where sex is unknown.'
    if coding is None or not codes:
        raise InputError(
            f"sex= names {name}, which holds {listing(sorted(codes), 6) or 'only blanks'}. Males "
            f"and females must be M and F, 1 and 2, 1 and 0, or True and False. {remedy}"
        )
    if coding is not _CODINGS[0] and any(word in name.lower() for word in _FEMALE_NAMES):
        raise InputError(
            f"sex= names {name}, in which 1 or True may mean female, but would count as male. "
            f"{remedy}"
        )
    return [coding[code] for code in codes]


class UnknownSex:
    """Remembers which blocks need a sex that nothing states, to caution their rows."""

    def __init__(self, source: Source, samples: Int[np.ndarray, " subject"]) -> None:
        self.source, self.samples = source, samples
        self._blocks, self._subjects, self._rows = set[int](), np.zeros(len(samples), bool), 0

    def check(self, number: int, block: GenotypeBlock | Unread) -> None:
        if not self.source.legacy and (who := self.source.lacking_sex(block, self.samples)).any():
            self._blocks.add(number)
            self._subjects |= who

    def cautioned(self, number: int, rows: pd.DataFrame, tested: Any = True) -> pd.DataFrame:
        """The rows of that block, with the caution after any other note."""
        if number not in self._blocks:
            return rows
        places = zip(rows["chromosome"], rows["base_pair_location"], strict=True)
        needs = np.array([_needs_sex(*place) for place in places]) & np.asarray(tested)
        self._rows += needs.sum()
        note = with_caution(rows["note"], np.where(needs, _UNKNOWN_SEX, ""))
        return rows.assign(note=pd.Series(note, rows.index, object))

    def report(self) -> None:
        if self._rows:
            warn(
                f"The sex of {counted(self._subjects.sum(), 'subject')} is unknown, so at "
                f"{counted(self._rows, 'marker')} on chromosome X they count as female. If any are "
                "male, those results are off. Name a column of the data with sex=, or for a BGEN "
                "file its .sample file with sample=.",
                DataWarning,
            )


def _needs_sex(chromosome: Any, position: Any) -> bool:
    """A group across chromosomes has no place."""
    if pd.isna(chromosome):
        return True
    return chromosome_code(chromosome) == "X" and not perhaps_pseudo_autosomal(position)
