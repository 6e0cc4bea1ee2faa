"""The table of a screen of sets, with a row for whatever was asked for and could not be found."""

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, counted, listing, warn
from jaxmsm.data.genotypes import with_caution
from jaxmsm.screens._filters import first_reason
from jaxmsm.screens._multiplicity import Ranked, p_value_columns, probability
from jaxmsm.screens.sets._definitions import Sets
from jaxmsm.screens.sets._rows import PLACE, TESTS, SetOptions

_P_VALUES = ("p_value", "neg_log_10_p_value", "q_value", "note")
_OF_VARIANT = ("minor_allele", "minor_allele_frequency", "minor_allele_count")
_TEXTS = ("set", "marker", "chromosome", "minor_allele", "annotation", "mask", "note")


def absent_ids(sets: Sets, members: pd.DataFrame) -> pd.DataFrame:
    """The rows of `sets.ids` that name no variant in the files."""
    return sets.ids[~sets.ids["id"].isin(members["id"])]


def set_table(
    found: list[pd.DataFrame],
    sets: Sets,
    absent: pd.DataFrame,
    names: tuple[str, ...],
    options: SetOptions,
) -> pd.DataFrame:
    """In the order of the sets, from the blocks' rows. `names` are those of the effects."""
    rows = _with_absent(found, sets, absent, options.by)
    rows = rows.reindex(columns=_columns(names, options))
    log_p = rows["p_value"].to_numpy(float)
    columns = {
        "set": sets.names[rows["set"]],
        **{x: probability(rows[x].to_numpy(float)) for x in TESTS if x in rows},
        **p_value_columns(log_p),
        "q_value": Ranked(log_p).q_values(log_p),
        **{_ratio(name): np.exp(rows[f"beta[{name}]"].clip(upper=700)) for name in names},
    }
    if options.by == "variant":
        columns["collapsed"] = rows["collapsed"].eq(True)
    else:
        columns |= {name: rows[name].fillna(0) for name in ("n_variants", "minor_allele_count")}
    kinds = dict.fromkeys(_TEXTS, object) | {"base_pair_location": "Int64", "n_variants": int}
    return rows.assign(**columns).astype({k: kind for k, kind in kinds.items() if k in rows})


def _ratio(name: str) -> str:
    """A transition has a hazard, and a class has odds."""
    return f"{'hazard' if '->' in name else 'odds'}_ratio[{name}]"


def _columns(names: tuple[str, ...], options: SetOptions) -> list[str]:
    effects = [x for name in names for x in (f"beta[{name}]", f"standard_error[{name}]")]
    effects += map(_ratio, names)
    masked = options.masks is not None
    if options.by == "variant":
        known = (*_OF_VARIANT, *["annotation"] * masked, "weight", "collapsed")
        return ["set", "marker", *PLACE, *known, *_P_VALUES, *effects]
    mask = [*["mask"] * masked, *["max_frequency"] * (len(options.cutoffs) > 1)]
    tests = [*PLACE, "n_variants", "minor_allele_count", *TESTS, *_P_VALUES]
    return ["set", *(mask + tests if options.by == "mask" else tests + mask), *effects]


def _with_absent(
    found: list[pd.DataFrame], sets: Sets, absent: pd.DataFrame, by: str
) -> pd.DataFrame:
    count = len(sets.names)
    listed, lacking, regions = (
        np.bincount(table["set"].to_numpy(int), minlength=count)
        for table in (sets.ids, absent, sets.regions)
    )
    if by == "variant":
        found = [*found, absent.rename(columns={"id": "marker"}).assign(note="not in the files")]
    else:
        remarks = np.array(
            [f"variants not in the files: {x}" if x else "" for x in lacking], object
        )
        found = [x.assign(note=with_caution(x["note"], remarks[x["set"]])) for x in found]
    reasons = {
        "none of its variants is in the files": listed > 0,
        "the files have no variant in its region": regions > 0,
        "it lists no variants": regions == 0,
    }
    rest = pd.DataFrame({"set": np.arange(count), "note": first_reason(reasons)})
    rest = rest.drop(index=np.concatenate([np.zeros(0, int), *(x["set"] for x in found)]))
    every = pd.concat([table for table in (*found, rest) if len(table)], ignore_index=True)
    return every.sort_values("set", kind="stable", ignore_index=True)


def report_untested(table: pd.DataFrame, absent: pd.DataFrame, source: str) -> None:
    tested = table["p_value"].notna().groupby(table["set"], sort=False).any()
    sentences = []
    if not tested.all():
        sentences.append(
            f"{(~tested).sum():,} of {counted(len(tested), 'set')} could not be tested: "
            f"{listing(tested.index[~tested], 5)}. The column note says why."
        )
    if len(absent):
        ids = absent["id"].unique()
        sentences.append(
            f"{counted(len(ids), 'variant')} of {counted(absent['set'].nunique(), 'set')} not "
            f"found in {source}: {listing(ids, 5)}."
        )
    if sentences:
        warn(" ".join(sentences), DataWarning)
