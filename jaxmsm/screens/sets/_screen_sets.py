"""`screen_sets`: check the arguments, find the sets' variants, then stream blocks of sets."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm._serialisation import digest
from jaxmsm.batch import Devices, Dispatch, call_budget, progress_bar, stream_job
from jaxmsm.data.genotypes import Request, Selection
from jaxmsm.fitting import Fit
from jaxmsm.models import as_list
from jaxmsm.screens._adjustment import as_text
from jaxmsm.screens._filters import Filters
from jaxmsm.screens._fingerprint import null_fingerprint
from jaxmsm.screens._null_model import Null, NullOptions
from jaxmsm.screens._output import Output, named_files
from jaxmsm.screens.refitting._second_stage import SecondStage
from jaxmsm.screens.score_tests._calibrated import CalibratedTest
from jaxmsm.screens.sets._annotations import Annotations, Weights
from jaxmsm.screens.sets._definitions import Sets
from jaxmsm.screens.sets._job import ROWS, SetScreening, members_in_block
from jaxmsm.screens.sets._members import SetBlock, find_members, set_blocks
from jaxmsm.screens.sets._minor_alleles import AlleleReader
from jaxmsm.screens.sets._rows import SetOptions
from jaxmsm.screens.sets._table import absent_ids, report_untested, set_table

_MOST_CUTOFFS = 16
_LISTED = 2**14  # variants at a time, where listing them reads none


def screen_sets(
    fit: Fit,
    genotypes: Any,
    *,
    on: Sequence[Any] | str,
    sets: Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str],
    max_frequency: float | Sequence[float] = 0.01,
    annotations: Mapping[str, str] | str | os.PathLike[str] | None = None,
    masks: Mapping[str, Sequence[str]] | str | os.PathLike[str] | None = None,
    weights: tuple[float, float] | Mapping[str, float] | str | os.PathLike[str] = (1, 25),
    collapse: float = 10,
    by: str = "set",
    only: Iterable[str] | None = None,
    adjust_for: Sequence[Any] | str | None = None,
    kinship: Any = None,
    condition: Iterable[str] | Path | None = None,
    keep: Iterable[Any] | str | os.PathLike[str] | None = None,
    sex: Hashable | None = None,
    sample: str | os.PathLike[str] | None = None,
    min_count: float = 0.0,
    max_missing: float = 1.0,
    min_info: float = 0.0,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Test the rare variants of each gene, or other set, together.

    Each set gets a burden test, SKAT and ACAT-V, against a fit with no markers. `p_value` is their
    Cauchy combination.

    Args:
        fit: The fit of the model without any marker.
        genotypes: The genotype files or table, as for `screen`.
        on: The transitions or classes to test, as for `screen`. With several, the test is of an
            effect on any.
        sets: A dict from each set's name to its variants' IDs, or to regions such as
            "19:11089000-11134000"; a file of IDs or of regions; regenie's set list; or a DataFrame
            with the columns `set` and `marker`, or `set`, `chromosome`, `start` and `end`.
        max_frequency: The largest minor allele frequency of a variant that is tested. With a list,
            each set is tested under each value, and the results are combined.
        annotations: regenie's annotation file, or a dict from a variant's ID to its category.
        masks: regenie's mask file, or a dict from a mask's name to the categories that it takes.
            Each set is tested under each mask, and the results are combined.
        weights: The shapes of the beta density that weights a variant by its frequency; or a dict
            or a file of each variant's own weight.
        collapse: Variants with at most this minor allele count are tested as one. 0 collapses none.
        by: "set" gives a row for each set, "mask" one for each set, mask and frequency, and
            "variant" one for each variant of each set, with its own test.
        only: The names of the only sets to test.
        adjust_for: The transitions or classes that a variant may also act on under the null
            hypothesis, as for `screen`.
        kinship: Who is related, as for `screen`.
        condition: The IDs of variants to adjust for. They are left out of their sets.
        keep: The IDs of the only subjects to use, or a file of them, as for `screen`.
        sex: The column of the panel that says who is male, as for `screen`.
        sample: The .sample file of a BGEN file, if it is not the one of the same name.
        min_count: The fewest minor alleles, over all its variants, in a mask that is tested.
        max_missing: The largest share of missing calls in a variant that is used.
        min_info: The lowest imputation quality of a variant that is used.
        out: A file to write in place of returning the rows. It is gzipped if it ends in .gz.
        executor: A `concurrent.futures.Executor` or a Dask client to do the work.
        checkpoint: A folder that keeps finished work, so that the same call can resume.
        memory: The memory budget of each device, in bytes or as text such as "4GB".
        progress: Whether to show progress. By default it shows in a terminal or notebook.

    Returns:
        A DataFrame, or the path `out`. With a row for each set, its main columns are `set`,
        `n_variants`, `minor_allele_count`, `burden_p`, `skat_p`, `acat_p`, `p_value`, `q_value` and
        `note`. Each component has columns such as `beta[1->2]`, `standard_error[1->2]` and
        `hazard_ratio[1->2]`, for one minor allele of weight 1. They come from a refit of the model
        where `burden_p` is under 1e-4, and are otherwise approximate.

    Examples:
        >>> import jaxmsm as jm
        >>> fit, genotypes = jm.datasets.cohort_fit(), jm.datasets.path("genotypes.bed")
        >>> genes = jm.screen_sets(fit, genotypes, on="1->2", sets=jm.datasets.path("genes.txt"))
        >>> print(genes.nsmallest(1, "p_value")[["set", "n_variants"]])
             set  n_variants
        0  GENE1          14
    """
    how = Dispatch(progress, executor, checkpoint, memory)
    weighting, annotated = Weights.of(weights), Annotations.of(annotations, masks, weights)
    options = _options(max_frequency, annotated, weighting, collapse, min_count, by)
    limits, named = Filters(0.0, 0.0, max_missing, min_info), Sets.of(sets, only)
    given = NullOptions(adjust_for, sex, sample, keep, kinship, condition, None)
    null = Null.of(fit, genotypes, on, given, given_entry=True, dosages_only=True)
    source, files = null.source, named_files(sets, annotations, masks, weights, *given.files())
    output = None if out is None else Output(out, (), [*source.files, *files])
    null.warn_of_clusters()
    selection = named.selection()
    members = weighting.added_to(find_members(named, source, source.variants(selection)))
    absent = absent_ids(named, members)
    if annotated is not None:
        members = annotated.added_to(members, named.names)
    job = _job(null, options, limits, None if executor is None else 1)
    size = members_in_block(len(null.weights), call_budget(how.memory))
    saved = how.opened(lambda: _fingerprint(null, job, members), {"members": size})
    size = size if saved is None else saved.layout["members"]
    blocks = _blocks(null, job, members, selection, size, how)
    results, found = stream_job(Devices(job, how.memory), lambda _: blocks, how, saved), []
    with progress_bar(members["set"].nunique(), "Sets", progress) as advance, closing(results):
        for _, done in results:
            found.append(done.result["rows"])
            advance(found[-1]["set"].nunique())
    table = set_table(found, named, absent, null.names, options)
    report_untested(table, absent, source.name)
    recorded = {"adjusted_for": as_text(null.adjustment.components)}
    table = table.assign(**recorded | given.recorded(null.conditioned))
    return table if output is None else output.write([table])


def _options(
    max_frequency: Any,
    annotated: Annotations | None,
    weights: Weights,
    collapse: Any,
    min_count: Any,
    by: Any,
) -> SetOptions:
    if not isinstance(by, str) or by not in ROWS:
        raise InputError(f"by={by!r} is unknown. {choices(by, ROWS)}")
    listed = as_list(max_frequency, "max_frequency", "[0.001, 0.01]", _MOST_CUTOFFS)
    cutoffs = sorted({finite_number(x, "max_frequency") for x in listed})
    if not cutoffs or cutoffs[0] <= 0 or cutoffs[-1] > 0.5:
        raise InputError(
            f"max_frequency must hold numbers over 0 and up to 0.5, not {max_frequency!r}."
        )
    for name, count in {"collapse": collapse, "min_count": min_count}.items():
        if isinstance(count, bool) or finite_number(count, name) < 0:
            raise InputError(f"{name} must be a minor allele count of 0 or more, not {count!r}.")
    if by == "variant" and min_count:
        raise InputError('min_count is for a whole mask. Leave it out with by="variant".')
    masks = None if annotated is None else annotated.masks
    return SetOptions(tuple(cutoffs), masks, weights.shapes, float(collapse), float(min_count), by)


def _job(null: Null, options: SetOptions, limits: Filters, threads: int | None) -> SetScreening:
    source = null.source if null.source.seekable else None
    reader = AlleleReader(source, null.match.samples, null.copies, options.cutoffs[-1], limits)
    second = SecondStage(null, (), threads)
    return SetScreening(CalibratedTest.arrays(null), options, reader, (*null.conditioned,), second)


def _fingerprint(null: Null, job: SetScreening, members: pd.DataFrame) -> dict[str, Any]:
    texts = ("\0".join(members[name]) for name in ("id", "annotation", "domain") if name in members)
    return null_fingerprint(null) | {
        "kind": "screen of sets",
        "filters": job.reader.filters.saved(),
        "sets": digest(members[["set", "variant"]].to_numpy(np.int64), *texts),
        "weights": digest(members["weight"].to_numpy()),
        **job.options._asdict(),
        "masks": job.options.masks and list(job.options.masks.items()),
    }


def _blocks(
    null: Null,
    job: SetScreening,
    members: pd.DataFrame,
    selection: Selection,
    size: int,
    how: Dispatch,
) -> Iterator[tuple[range, SetBlock]]:
    lines_size = _LISTED if (null.copies == 1).all() else 0
    wanted = Request(null.match.samples, selection, job.size(call_budget(how.memory)), lines_size)
    blocks = set_blocks(members, null.source.listed(wanted), size, job.reader.of_block)
    return ((range(number, number + 1), block) for number, block in enumerate(blocks))
