"""What a screen's checkpoint must agree with."""

from typing import Any

import numpy as np

from jaxmsm._serialisation import digest
from jaxmsm.batch import saved_fingerprint
from jaxmsm.data.genotypes import Selection
from jaxmsm.screens._job import Screening
from jaxmsm.screens._null_model import Null


def begun_unadjusted(checkpoint: Any) -> bool:
    """Whether it was begun by a release that neither adjusted its tests nor refitted its hits."""
    saved = saved_fingerprint(checkpoint)
    return saved.get("kind") == "screen" and "adjust_for" not in saved


def null_fingerprint(null: Null) -> dict[str, Any]:
    """The genotypes' digest covers any .sample file, and any sex that was given."""
    related = null.relationships
    return null.fitted.fingerprint() | {
        "genotypes": [null.source.digest(), digest(np.array(null.match[:2], np.int64))],
        "on": list(null.names),
        **({} if null.source.legacy else {"adjust_for": null.adjustment.components}),
        "condition": [*null.conditioned] or None,
        "interaction": None if null.modifiers.empty else digest(null.modifiers.to_numpy().round(6)),
        "kinship": None if related is None else digest(*related.nonzero(), related.data.round(4)),
    }


def fingerprint(null: Null, job: Screening, selection: Selection, groups: Any) -> dict[str, Any]:
    permute, permutations = job.permutations, None
    if permute is not None:
        strata = digest(permute.strata.astype(np.int64))
        permutations = [permute.count, permute.seed, permute.stop_after, strata]
    names = digest("\0".join(selection.names or ()))
    return null_fingerprint(null) | {
        "kind": "screen",
        "test": job.test,
        "filters": job.filters.saved(),
        "variants": [selection.region and str(selection.region), names],
        "groups": groups,
        "permutations": permutations,
    }
