"""A screen of sets as a job of blocks, which a worker can read and test on its own."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm.batch import Job, tuning
from jaxmsm.data.genotypes import with_caution
from jaxmsm.screens._filters import first_reason
from jaxmsm.screens._null_model import NullArrays
from jaxmsm.screens.refitting._follow_up import HIT, NOT_FINITE
from jaxmsm.screens.refitting._second_stage import SecondStage
from jaxmsm.screens.sets._efficient_score import EfficientScore, efficient_scores
from jaxmsm.screens.sets._members import SetBlock
from jaxmsm.screens.sets._minor_alleles import AlleleReader, MinorAlleles
from jaxmsm.screens.sets._retest import Retest
from jaxmsm.screens.sets._rows import BlockTests, SetOptions, effect_columns

ROWS = {"set": BlockTests.by_set, "mask": BlockTests.by_mask, "variant": BlockTests.by_variant}
_WORKING = 64  # bytes for each dosage of a variant that has one for every subject
_MOST_CALLS, _MOST_MEMBERS = 2**27, 4096  # in a block


def members_in_block(subjects: int, budget: int) -> int:
    return int(np.clip(min(_MOST_CALLS, budget // _WORKING) // subjects, 1, _MOST_MEMBERS))


class SetScreening(Job):
    """`conditioned` are the names of the variants that the test is given."""

    null: NullArrays
    options: SetOptions
    reader: AlleleReader
    conditioned: tuple[str, ...]
    second: SecondStage
    scores: list[EfficientScore] | None = None
    retest: Retest | None = None

    def placed(self) -> Self:
        retest = Retest.of(self.null, self.second)
        return replace(self, scores=efficient_scores(self.null), retest=retest)

    def size(self, budget: int) -> int:
        """The variants to read as dosages at once."""
        return max(min(tuning().block_bytes // 4, budget // _WORKING) // len(self.null.samples), 1)

    def __call__(self, block: SetBlock, size: int) -> dict[str, Any]:
        assert self.scores is not None
        assert self.retest is not None
        parts = [part for piece in block.pieces for part in self.reader(piece, size)]
        variants, dosages = MinorAlleles.joined(parts)
        members = self._weighted(block.members.join(variants, on="variant"))
        tests = BlockTests(
            self.scores, self.retest, self.null.names, self.options, members, dosages
        )
        return {"rows": self._refitted(*ROWS[self.options.by](tests))}

    def _weighted(self, members: pd.DataFrame) -> pd.DataFrame:
        """With their whole weights, whether each is collapsed, and any new reason to leave it."""
        reasons = {
            "conditioned on": members["marker"].isin(self.conditioned).to_numpy(),
            "filtered: a weight of 0": (members["weight"] == 0).to_numpy(),
        }
        note = np.where(members["note"] == "", first_reason(reasons), members["note"])
        (a, b), frequency = self.options.shapes, members["frequency"].where(note == "")
        weight = members["weight"] * frequency ** (a - 1) * (1 - frequency) ** (b - 1)
        return members.assign(
            weight=weight.where(note == ""),
            collapsed=(members["count"] <= self.options.collapse) & (note == ""),
            note=pd.Series(note, members.index, object),
        )

    def _refitted(self, rows: pd.DataFrame, dosages: Any) -> pd.DataFrame:
        """With the effects of a full refit, where the test of a row's dosages is a hit."""
        rows = rows.reset_index(drop=True)
        hits = np.flatnonzero(rows.get("burden_p", rows["p_value"]) < np.log(HIT))
        if not len(hits):
            return rows
        again = np.zeros(len(hits), bool)
        refits = self.second(lambda k: dosages[hits[[k]]].toarray(), again, None)
        for name, values in effect_columns(self.null.names, refits.beta.T, refits.se.T).items():
            rows.loc[hits[~np.isnan(values)], name] = values[~np.isnan(values)]
        caution = np.where(np.isnan(refits.se).any(axis=1), NOT_FINITE, "")
        rows.loc[hits, "note"] = with_caution(rows["note"][hits], caution)
        return rows
