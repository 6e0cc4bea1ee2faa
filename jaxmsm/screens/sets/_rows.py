"""The rows of results of a block of sets: by variant, by mask and cut-off, or by set.

They know a set by its number and hold the logarithms of p-values. Each comes with the dosages
whose effects it reports, as a row of a sparse matrix.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxmsm.data.genotypes import with_caution
from jaxmsm.kernels import log_cauchy_combination
from jaxmsm.screens._filters import first_reason
from jaxmsm.screens.score_tests._calibrated import FEW_COPIES
from jaxmsm.screens.sets._efficient_score import EfficientScore
from jaxmsm.screens.sets._retest import Retest
from jaxmsm.screens.sets._set_tests import MOST_TERMS, SetTerms, combined, set_tests, single_tests

TESTS = ("burden_p", "skat_p", "acat_p")
_UNINFORMATIVE = "no carrier informs the test, or the covariates explain the carriers"
_NO_SKAT = f"caution: no SKAT for a mask with over {MOST_TERMS:,} variants that are not collapsed"
PLACE = ["chromosome", "base_pair_location"]


class SetOptions(NamedTuple):
    """The arguments of `screen_sets` that say what is tested. `shapes` are those of the weights."""

    cutoffs: tuple[float, ...]
    masks: dict[str, list[str]] | None
    shapes: tuple[float, float]
    collapse: float
    min_count: float
    by: str


def effect_columns(names: tuple[str, ...], beta: Any, se: Any) -> dict[str, Any]:
    kinds = {"beta": beta, "standard_error": se}
    return {f"{kind}[{name}]": x[k] for k, name in enumerate(names) for kind, x in kinds.items()}


class BlockTests(NamedTuple):
    """`members` have the columns of their variants, and `dosages` a row for each `variant`."""

    scores: list[EfficientScore]
    retest: Retest
    names: tuple[str, ...]
    options: SetOptions
    members: pd.DataFrame
    dosages: Any

    def by_variant(self) -> tuple[pd.DataFrame, Any]:
        members, usable = self.members, (self.members["note"] == "").to_numpy()
        dosages = sparse.diags_array(usable * 1.0) @ self.dosages[members["variant"].to_numpy()]
        log_p, *effects = single_tests(self.scores, len(self.names), dosages)
        note = np.where(usable & np.isnan(log_p), _UNINFORMATIVE, members["note"])
        rows = members.drop(columns=["variant", "id", "caution"]).assign(
            p_value=log_p,
            **effect_columns(self.names, *effects),
            note=with_caution(note, members["caution"]),
        )
        longer = {"frequency": "minor_allele_frequency", "count": "minor_allele_count"}
        return rows.rename(columns=longer), dosages

    def by_mask(self) -> tuple[pd.DataFrame, Any]:
        tables, burdens = [], []
        for names, taken in self._masked():
            for cutoff in self.options.cutoffs:
                table, own = self._tested(taken[taken["frequency"] <= cutoff], names.index)
                tables.append(table.assign(mask=names.to_numpy(object), max_frequency=cutoff))
                burdens.append(own)
        rows, about = pd.concat(tables, ignore_index=True), self._about_sets()
        rows = rows.join(about[PLACE], on="set")
        rows["note"] = with_caution(rows["note"], about["remarks"].reindex(rows["set"]))
        return rows, sparse.vstack(burdens, format="csr")

    def by_set(self) -> tuple[pd.DataFrame, Any]:
        """Each test is combined over the masks and cut-offs. The effects are the best burden's."""
        every, burdens = self.by_mask()
        sets, number = np.unique(every["set"], return_inverse=True)
        if len(sets) == len(every):
            return every, burdens
        order = np.lexsort((-every["n_variants"], every["burden_p"], number))
        best = order[np.searchsorted(number[order], np.arange(len(sets)))]
        tests = {
            name: log_cauchy_combination(every[name].to_numpy(), 1.0, number, len(sets))
            for name in TESTS
        }
        taken = pd.concat([taken for _, taken in self._masked()])
        totals = taken.drop_duplicates(["set", "variant"]).groupby("set")["count"]
        partial = np.bincount(number, every["skat_p"].isna() & every["burden_p"].notna()) > 0
        caution = np.where(partial & every["skat_p"].notna()[best], _NO_SKAT, "")
        rows = every.iloc[best].assign(
            **tests,
            p_value=combined(np.array(list(tests.values()))),
            n_variants=totals.size().reindex(sets, fill_value=0).to_numpy(),
            minor_allele_count=totals.sum().reindex(sets, fill_value=0.0).to_numpy().round(3),
            note=with_caution(every["note"][best], caution),
        )
        return rows, burdens[best]

    def _masked(self) -> Iterator[tuple[pd.Series, pd.DataFrame]]:
        """For each mask its name by set, and the members that it takes.

        A mask is also applied to each domain of the sets that have domains.
        """
        sets, usable = self.members["set"].unique(), self.members[self.members["note"] == ""]
        if self.options.masks is None:
            yield pd.Series("", sets, object), usable
            return
        placed = usable[usable["domain"] != ""]
        domains = placed[["set", "domain"]].drop_duplicates()
        placed = placed.merge(domains.assign(rank=domains.groupby("set").cumcount()))
        for name, categories in self.options.masks.items():
            yield pd.Series(name, sets, object), usable[usable["annotation"].isin(categories)]
            for _, own in placed[placed["annotation"].isin(categories)].groupby("rank"):
                yield f"{name}:" + own.groupby("set")["domain"].first(), own

    def _tested(self, taken: pd.DataFrame, sets: pd.Index) -> tuple[pd.DataFrame, Any]:
        number, least = sets.get_indexer(taken["set"]), self.options.min_count
        sizes, copies = (np.bincount(number, x, len(sets)) for x in (None, taken["count"]))
        kept = copies[number] >= least
        variants, weights, collapsed = (
            taken[name].to_numpy()[kept] for name in ("variant", "weight", "collapsed")
        )
        terms = SetTerms.of(self.dosages, number[kept], variants, weights, collapsed, len(sets))
        burdens = terms.burdens()
        found = set_tests(self.scores, len(self.names), terms, burdens)
        burden, cautions = self.retest(burdens, found.burden, copies >= FEW_COPIES)
        found = found._replace(burden=burden)
        log_p = combined(np.array(found[:3]))
        notes = {
            "no variant passed the filters": sizes == 0,
            f"filtered: minor allele count under {least:g}": copies < least,
            _UNINFORMATIVE: np.isnan(log_p),
            _NO_SKAT: np.isnan(found.skat),
            f"caution: minor allele count under {FEW_COPIES}": copies < FEW_COPIES,
        }
        table = {"set": sets, "n_variants": sizes, "minor_allele_count": copies.round(3) * 1.0}
        table |= dict(zip(TESTS, found[:3], strict=True)) | effect_columns(self.names, *found[3:])
        note = with_caution(first_reason(notes), cautions)
        return pd.DataFrame(table | {"p_value": log_p, "note": note}), burdens

    def _about_sets(self) -> pd.DataFrame:
        """By set, the place of its first variant, and `remarks` on any that were odd."""
        members, usable = self.members, self.members["note"] == ""
        notes = members["note"].unique()
        faults = [x for x in notes if x and not x.startswith(("filtered", "mono", "conditioned"))]
        kinds = {
            "variants that cannot be tested": members["note"].isin(faults),
            "variants with a caution": usable & (members["caution"] != ""),
            "variants that repeat an ID": members.duplicated(["set", "id"]),
        }
        counts = pd.DataFrame(kinds).groupby(members["set"]).sum().to_numpy()
        texts = [
            "; ".join(f"{kind}: {count}" for kind, count in zip(kinds, row, strict=True) if count)
            for row in counts
        ]
        return members.drop_duplicates("set").set_index("set")[PLACE].assign(remarks=texts)
