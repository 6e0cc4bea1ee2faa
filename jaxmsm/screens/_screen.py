"""`screen`: check the arguments, stream the blocks, then add what needs them all."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, choices, warn
from jaxmsm.batch import Checkpoint, Devices, Dispatch, progress_bar, stream_job
from jaxmsm.data.genotypes import GenotypeBlock, Request, Selection, Unread
from jaxmsm.fitting import Fit
from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.models import as_list
from jaxmsm.screens._filters import Filters
from jaxmsm.screens._fingerprint import begun_unadjusted, fingerprint
from jaxmsm.screens._groups import Groups, gathered, selection_of
from jaxmsm.screens._job import Screening, block_sizes, saved_sizes
from jaxmsm.screens._multiplicity import Ranked, genomic_inflation
from jaxmsm.screens._null_model import Null, NullOptions
from jaxmsm.screens._output import Output, merged, named_files, spooled
from jaxmsm.screens._permutation import Permutations, check_permutations
from jaxmsm.screens._scan import TESTS
from jaxmsm.screens._sex import UnknownSex
from jaxmsm.screens._table import finished, published
from jaxmsm.screens.refitting._second_stage import SecondStage


def screen(
    fit: Fit,
    genotypes: Any,
    *,
    on: Sequence[Any] | str,
    adjust_for: Sequence[Any] | str | None = None,
    kinship: Any = None,
    condition: Iterable[str] | Path | None = None,
    interaction: str | None = None,
    test: str = "calibrated",
    groups: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
    region: str | None = None,
    variants: Iterable[str] | Path | None = None,
    keep: Iterable[Any] | str | os.PathLike[str] | None = None,
    sex: Hashable | None = None,
    sample: str | os.PathLike[str] | None = None,
    min_frequency: float = 0.0,
    min_count: float = 0.0,
    max_missing: float = 1.0,
    min_info: float = 0.0,
    permutations: int = 0,
    strata: Any = None,
    stop_after: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    ssf: bool = False,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Test each of many genetic markers for an effect on transition rates or latent classes.

    The model is fitted once without markers, and each marker gets a score test. Put principal
    components of ancestry among the covariates of that fit, and give `kinship` if any subjects are
    related.

    Args:
        fit: The fit of the model without any marker.
        genotypes: A .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file; or a table with a column for
            each marker, as a file that `read_table` takes or a DataFrame indexed by subject. A list
            of files, or a pattern such as "chr{1..22}.pgen", makes one screen of them all.
        on: The transitions or classes to test, jointly if there are several. Each is a component
            with its own effect, and an inner list shares one effect.
        adjust_for: The transitions or classes that a marker may also act on under the null
            hypothesis. For the calibrated test of rates the default is every other transition, and
            `[]` adjusts for none. That test is always conditional on the state at entry.
        kinship: Who is related. Give KING's or plink2's .kin0 file, GCTA's .grm.sp file, a
            DataFrame of id1, id2 and kinship, a list of those, or "cluster" if the panel's clusters
            are families.
        condition: The IDs of variants to adjust for, as in a search for a second signal.
        interaction: A column of the panel. The test is then of whether the marker's effect changes
            with its value at the subject's first row.
        test: "calibrated" for a score test with a saddlepoint correction, or "observed" for Jiang
            and Cook's test, which is liberal for rare markers.
        groups: Lists of markers to test jointly in place of single markers, or a dict of them by
            name. Each has one row.
        region: The only region to read, such as "6:29000000-34000000" or "6".
        variants: The IDs of the only variants to read, or the `Path` of a file that lists them.
        keep: The IDs of the only subjects to use, or a file of them as plink2 --keep takes.
        sex: A column of the panel, for chromosome X in files that do not say who is male. Males and
            females are M and F, 1 and 2, 1 and 0, or True and False.
        sample: The .sample file of a BGEN file, if it is not the one of the same name.
        min_frequency: The lowest minor allele frequency of a marker that is tested.
        min_count: The lowest minor allele count of a marker that is tested.
        max_missing: The largest share of missing calls in a marker that is tested.
        min_info: The lowest imputation quality, the column `info`, of a marker that is tested.
        permutations: The number of permutations, for `permutation_p` and `family_wise_p`.
        strata: Columns of the panel, or a Series by subject, within which to permute.
        stop_after: Stop permuting a marker once so many permutations have reached its statistic.
            There is then no `family_wise_p`.
        seed: The seed of the permutations.
        out: A file to write in place of returning the rows. It is gzipped if it ends in .gz.
        ssf: Whether to write a strict GWAS-SSF file for each component too, beside `out`.
        executor: A `concurrent.futures.Executor` or a Dask client to do the work.
        checkpoint: A folder that keeps finished work, so that the same call can resume.
        memory: The memory budget of each device, in bytes or as text such as "4GB".
        progress: Whether to show progress. By default it shows in a terminal or notebook.

    Returns:
        A DataFrame with a row for each marker in file order, or the path `out`. Its main columns
        are `marker`, `chromosome`, `base_pair_location`, `effect_allele`,
        `effect_allele_frequency`, `n`, `statistic`, `df`, `p_value`, the Benjamini-Hochberg
        `q_value`, and a `note` with any caution or the reason why a marker was not tested. Each
        component has columns such as `beta[1->2]` and `standard_error[1->2]`, for the log hazard or
        odds ratio of one allele. Those are approximate, except that markers with a p-value under
        1e-4 are refitted unless they are very rare.

    Examples:
        >>> import jaxmsm as jm
        >>> fit, genotypes = jm.datasets.cohort_fit(), jm.datasets.path("genotypes.bed")
        >>> hits = jm.screen(fit, genotypes, on="1->2")
        >>> print(hits.nsmallest(1, "p_value")[["marker", "effect_allele", "beta[1->2]"]].round(2))
            marker effect_allele  beta[1->2]
        100  rs100             G         0.7
    """
    if not isinstance(test, str) or test not in TESTS:
        raise InputError(f"test={test!r} is unknown. {choices(test, TESTS)}")
    how = Dispatch(progress, executor, checkpoint, memory)
    filters = Filters(min_frequency, min_count, max_missing, min_info)
    check_permutations(permutations, strata, stop_after, how.memory)
    selection, named = selection_of(region, variants, groups)
    legacy = begun_unadjusted(checkpoint)
    adjusts = _adjusts(test, adjust_for, legacy, checkpoint)
    adjusted = adjust_for if adjusts else []
    options = NullOptions(adjusted, sex, sample, keep, kinship, condition, interaction)
    _require_compatible(options, test, permutations, ssf)
    null = Null.of(
        fit, genotypes, on, options, given_entry=adjusts, dosages_only=test == "calibrated"
    )
    null.source.legacy = legacy
    if ssf and (out is None or named or not null.source.has_positions):
        raise InputError(
            "ssf=True writes files beside out=, for single variants with positions and alleles. "
            "Give out=, use a genotype file, and leave out groups=."
        )
    inputs = [*null.source.files, *named_files(variants, *options.files())]
    output = None if out is None else Output(out, null.names if ssf else (), inputs)
    permute, threads = None, None if executor is None else 1
    if permutations:
        permute = Permutations(null, permutations, strata, seed, stop_after, threads)
    source = null.source if null.source.seekable else None
    sizes = block_sizes(null, selection, how, grouped=bool(named), permuted=bool(permute))
    second = None if legacy else SecondStage(null, map(len, (named or {}).values()), threads)
    job = Screening(TESTS[test].arrays(null), test, filters, second, sizes, source, permute)
    layout = dict(zip(("dense", "lines"), sizes, strict=True))
    saved = how.opened(lambda: fingerprint(null, job, selection, named), layout)
    if saved is not None:
        job = replace(job, sizes=saved_sizes(saved.layout, null.source))
    _warn_of_assumptions(null, test, saved)
    recorded = options.recorded(null.conditioned)
    with spooled(output) as spool:
        sexes = UnknownSex(null.source, null.match.samples)
        blocks = _blocks(null, job, selection, named, sexes)
        results = stream_job(Devices(job, how.memory), lambda _: blocks, how, saved)
        ranked, least = _first_pass(sexes, results, selection, named, spool, progress)
        tables = (finished(table, null, ranked, least, recorded) for table in merged(spool))
        if output is not None:
            return output.write(tables)
        hits = published(pd.concat(tables, ignore_index=True))
    hits.attrs = {
        "genomic_inflation": genomic_inflation(hits),
        "lost": null.match.lost,
        "on": null.extension.components[: len(null.on)],
        "adjust_for": null.adjustment.components,
        **recorded,
    }
    return hits


def _require_compatible(options: NullOptions, test: str, permutations: int, ssf: bool) -> None:
    for name in ("kinship", "condition", "interaction"):
        if test == "observed" and getattr(options, name) is not None:
            raise InputError(f'{name}= is for test="calibrated". Leave out it or test="observed".')
    if permutations and options.kinship is not None:
        raise InputError(
            "Relatives are not exchangeable, so permutations cannot respect kinship=. Leave them "
            "out, or in place of kinship= name unrelated subjects in keep=."
        )
    if ssf and options.interaction is not None:
        raise InputError("GWAS-SSF has no place for an interaction. Leave out ssf=True.")


def _adjusts(test: str, adjust_for: Any, legacy: bool, checkpoint: Any) -> bool:
    """Whether the test conditions on the state at entry and on other effects."""
    if test == "calibrated" and not legacy:
        return True
    if not as_list(adjust_for, "adjust_for", '["1->2"]'):
        return False
    if test == "observed":
        raise InputError(
            'adjust_for is for test="calibrated". Jiang and Cook\'s test="observed" assumes that '
            "the marker acts on nothing else. Leave out one of the two."
        )
    raise InputError(
        f"{checkpoint} is the checkpoint of a different job: it was begun without adjust_for. "
        "Leave that out to finish it, or give checkpoint= a new folder."
    )


def _warn_of_assumptions(null: Null, test: str, saved: Checkpoint | None) -> None:
    null.warn_of_clusters()
    if saved is not None and null.source.legacy and test == "calibrated":
        extension = null.extension
        if extension.other_transitions() or np.ptp(extension.entry()[null.match.subjects]):
            warn(
                f"{saved.folder} was begun by an earlier release, so the screen goes on as it "
                "began: it adjusts neither for other transitions nor for the state at entry, and "
                "its hits are not refitted. For those, give checkpoint= a new folder.",
                DataWarning,
            )


def _blocks(
    null: Null, job: Screening, selection: Selection, groups: Groups | None, sexes: UnknownSex
) -> Iterator[tuple[range, Any]]:
    source, wanted = null.source, Request(null.match.samples, selection, *job.sizes)
    blocks: Any = gathered(source.blocks(wanted), groups) if groups else source.listed(wanted)
    for number, block in enumerate(blocks):
        sexes.check(number, block if isinstance(block, GenotypeBlock | Unread) else block[1])
        yield range(number, number + 1), block


def _first_pass(
    sexes: UnknownSex,
    results: Any,
    selection: Selection,
    groups: Groups | None,
    spool: Any,
    progress: bool | None,
) -> tuple[Ranked, np.ndarray]:
    """The p-values, and each permutation's least, in order."""
    source, log_p, least = sexes.source, [], np.zeros(1)
    total = source.count if selection.everything else len(groups or selection.names or ()) or None
    with progress_bar(total, "Markers", progress) as advance, closing(results):
        for span, done in results:
            rows, least = done.result["rows"], np.fmin(least, done.result["least"])
            rows = sexes.cautioned(span.start, rows, rows["statistic"].notna())
            log_p.append(log_chi_square_tail(*(rows[c].to_numpy() for c in ("statistic", "df"))))
            spool.append(rows.assign(p_value=log_p[-1]))
            advance(len(rows))
    selection.report(source.name, strict=groups is not None)
    sexes.report()
    if not log_p:
        raise InputError(f"There are no variants in {source.name}.")
    return Ranked(np.concatenate(log_p)), np.sort(least)
