"""The flags of `jaxmsm screen` that are arguments of `jm.screen` or `jm.screen_sets`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import cyclopts

Flag = Annotated[bool, cyclopts.Parameter(negative=())]
SEVERAL = cyclopts.Parameter(consume_multiple=True, negative=())


@cyclopts.Parameter(name="*")
@dataclass(frozen=True)
class ScreenFlags:
    """
    Parameters
    ----------
    adjust_for
        What a marker may also act on; by default every other transition. Alone, it means none.
    kinship
        KING's or plink2's .kin0 file, GCTA's .grm.sp file, or cluster.
    condition
        The IDs of variants to adjust for.
    interaction
        A column of the data. The test is then of its interaction with each marker.
    test
        calibrated (the default) or observed.
    region
        A chromosome, or a stretch such as 6:29000000-34000000.
    variants
        A file of the IDs to read.
    keep
        A file of the only subjects to use, as for plink2 --keep.
    sex
        A column of the data that says who is male, for chromosome X.
    sample
        The .sample file of a BGEN file, if it is not the one of the same name.
    min_frequency
        Leave untested a marker whose minor allele frequency is under this.
    min_count
        The same for its minor allele count.
    max_missing
        Leave untested a marker with a larger share of calls missing.
    min_info
        Leave untested a marker whose imputation quality is under this.
    permutations
        The number of permutations.
    strata
        Columns of the data within which to permute.
    stop_after
        Stop permuting a marker once so many permutations have reached its statistic.
    seed
        The seed of the permutations; 0 by default.
    ssf
        Also write a strict GWAS-SSF file for each component.
    sets
        A file of genes or other sets, by IDs or regions, or regenie's set list. The rare variants
        of each are then tested together.
    annotations
        With --sets, regenie's file of each variant's category.
    masks
        With --annotations, regenie's file of the categories to test together.
    weights
        With --sets, a file of each variant's weight, in place of Beta(1, 25) by frequency.
    max_frequency
        With --sets, one or more limits on the minor allele frequency; 0.01 by default.
    collapse
        With --sets, the minor allele count up to which variants are tested as one; 10 by default.
    by
        With --sets, what has a row: set (the default), mask or variant.
    only
        With --sets, the names of the only sets to test.
    """

    adjust_for: Annotated[list[str] | None, SEVERAL] = None
    kinship: str | None = None
    condition: Annotated[list[str] | None, SEVERAL] = None
    interaction: str | None = None
    test: str | None = None
    region: str | None = None
    variants: Path | None = None
    keep: Path | None = None
    sex: str | None = None
    sample: Path | None = None
    min_frequency: float | None = None
    min_count: float | None = None
    max_missing: float | None = None
    min_info: float | None = None
    permutations: int | None = None
    strata: Annotated[list[str] | None, SEVERAL] = None
    stop_after: int | None = None
    seed: int | None = None
    ssf: Flag = False
    sets: Path | None = None
    annotations: Path | None = None
    masks: Path | None = None
    weights: Path | None = None
    max_frequency: Annotated[list[float] | None, SEVERAL] = None
    collapse: float | None = None
    by: str | None = None
    only: Annotated[list[str] | None, SEVERAL] = None

    def given(self) -> dict[str, Any]:
        changed = {"adjust_for": self.adjust_for and tied(self.adjust_for), "ssf": self.ssf or None}
        return {name: value for name, value in (vars(self) | changed).items() if value is not None}


NO_FLAGS = ScreenFlags()


def tied(components: list[str]) -> list[list[str]]:
    return [names.split(",") for names in components]
