"""`screen`: check the arguments, stream the blocks, then add what needs them all."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, choices, warn, whole_number
from jaxmsm.batch import (
    Checkpoint,
    Devices,
    Dispatch,
    digest,
    progress_bar,
    stream_job,
)
from jaxmsm.data.genotypes import Request, Selection, Source
from jaxmsm.fitting import Fit
from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.screens._groups import Groups, gathered, selection_of
from jaxmsm.screens._job import Parts, Screening, block_sizes
from jaxmsm.screens._multiplicity import Ranked, genomic_inflation, probability
from jaxmsm.screens._null import Null
from jaxmsm.screens._output import Output
from jaxmsm.screens._permutation import Permutations, family_wise
from jaxmsm.screens._scan import TESTS, Filters

_ORDER = (
    *("marker", "chromosome", "base_pair_location", "effect_allele", "other_allele"),
    *("effect_allele_frequency", "n", "statistic", "df", "p_value", "neg_log_10_p_value"),
    *("q_value", "permutation_p", "note"),
)


def screen(
    fit: Fit,
    genotypes: Any,
    *,
    on: Sequence[Any] | str,
    test: str = "calibrated",
    groups: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
    region: str | None = None,
    variants: Iterable[str] | Path | None = None,
    min_frequency: float = 0.0,
    min_count: float = 0.0,
    max_missing: float = 1.0,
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
    """Test each marker for an effect, against a fit with none.

    Args:
        genotypes: A .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file; or a table with a column for
            each marker, as a file that `read_table` takes or a DataFrame indexed by subject.
        on: The classes or transitions that a marker may act on. An inner list shares one effect.
        test: "calibrated", or Jiang and Cook's "observed", which is liberal for rare markers.
        groups: Lists of markers to test jointly, each in one row, in place of single markers.
        region, variants: Read only a stretch such as "6:29000000-34000000", or only these IDs,
            which may be the `Path` of a file that lists them.
        min_frequency, min_count, max_missing: Leave a marker untested if its minor allele is
            rarer, or a larger share of its calls is missing.
        permutations: How many, for `permutation_p` and `family_wise_p`.
        strata: Columns of the panel, or a Series by subject, within which to permute.
        stop_after: Stop permuting a marker once so many permutations have reached its statistic.
            There is then no `family_wise_p`.
        out: A file to write in place of holding the rows; gzipped if it ends in .gz.
        ssf: Also write a strict GWAS-SSF file for each component, beside `out`.
        executor, checkpoint, memory, progress: As for `Fit.bootstrap`.

    Returns:
        A DataFrame with a row for each marker, or the path `out`.
    """
    if not isinstance(test, str) or test not in TESTS:
        raise InputError(f"test={test!r} is unknown. {choices(test, TESTS)}")
    how = Dispatch(progress, executor, checkpoint, memory)
    filters = Filters(min_frequency, min_count, max_missing)
    _check_permutations(permutations, strata, stop_after)
    selection, named = selection_of(region, variants, groups)
    null = Null.of(fit, genotypes, on, dosages_only=test == "calibrated")
    if ssf and (out is None or named or not null.source.has_positions):
        raise InputError(
            "ssf=True writes files beside out=, for single variants with positions and alleles. "
            "Give out=, use a genotype file, and leave out groups=."
        )
    output = None if out is None else Output(out, null.names if ssf else (), null.source.files)
    permute = None
    if permutations:
        permute = Permutations(null, permutations, strata, seed, stop_after, executor and 1)
    source = null.source if null.source.seekable else None
    sizes = block_sizes(null, selection, how, grouped=bool(named), permuted=bool(permute))
    parts = Parts(TESTS[test].arrays(null), test, filters, sizes, source, permute)
    saved = how.opened(lambda: _fingerprint(null, parts, selection, named), list(sizes))
    if saved is not None:
        parts = parts._replace(sizes=tuple(saved.layout))
    if null.fitted.bound.sample.clustered:
        warn(
            "The test ignores the panel's clusters. It holds if their members' genotypes are "
            "independent given the covariates, which those of relatives are not.",
            DataWarning,
        )
    with _spool(output) as spool:
        results = _results(null, parts, selection, named, how, saved)
        ranked, least = _first_pass(null.source, results, selection, named, spool, progress)
        tables = (_finished(table, ranked, least) for table in spool)
        if output is not None:
            return output.write(tables)
        hits = pd.concat(tables, ignore_index=True)
    hits.attrs = {"genomic_inflation": genomic_inflation(hits), "lost": null.match.lost}
    return hits


def _check_permutations(permutations: Any, strata: Any, stop_after: Any) -> None:
    if stop_after is not None:
        whole_number(stop_after, "stop_after", 1)
    if not whole_number(permutations, "permutations", 0) and not (strata is stop_after is None):
        raise InputError("strata and stop_after are for permutations. Add permutations=1000, say.")


def _results(
    null: Null,
    parts: Parts,
    selection: Selection,
    groups: Groups | None,
    how: Dispatch,
    saved: Checkpoint | None,
) -> Any:
    source, wanted = null.source, Request(null.match.samples, selection, *parts.sizes)
    blocks: Any = gathered(source.blocks(wanted), groups) if groups else source.listed(wanted)
    placed = ((range(n, n + 1), block) for n, block in enumerate(blocks))
    return stream_job(Devices(Screening(parts), how.memory), lambda _lanes: placed, how, saved)


def _fingerprint(null: Null, parts: Parts, selection: Selection, groups: Any) -> dict[str, Any]:
    permute = parts.permutations
    return null.fitted.fingerprint() | {
        "kind": "screen",
        "genotypes": [null.source.digest(), digest(np.array(null.match[:2], np.int64))],
        "on": list(null.names),
        "test": parts.test,
        "filters": vars(parts.filters),
        "variants": [
            selection.region and str(selection.region),
            digest("\0".join(selection.names or ())),
        ],
        "groups": groups,
        "permutations": permute
        and [
            permute.count,
            permute.seed,
            permute.stop_after,
            digest(permute.strata.astype(np.int64)),
        ],
    }


class _Spool:
    """Tables held in a file that has no name, so that only this process can have written it."""

    def __init__(self, file: Any) -> None:
        self.file, self.count = file, 0

    def append(self, table: pd.DataFrame) -> None:
        pickle.dump(table, self.file)
        self.count += 1

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self.file.seek(0)
        return (pickle.load(self.file) for _ in range(self.count))


@contextmanager
def _spool(output: Output | None) -> Iterator[Any]:
    if output is None:
        yield []
        return
    try:
        with tempfile.TemporaryFile(dir=output.path.parent) as file:
            yield _Spool(file)
    except OSError as error:
        raise InputError(f"Cannot write beside {output.path}: {error.strerror}.") from None


def _first_pass(
    source: Source,
    results: Any,
    selection: Selection,
    groups: Groups | None,
    spool: Any,
    progress: bool | None,
) -> tuple[Ranked, np.ndarray]:
    """The p-values, and each permutation's least, in order."""
    log_p, least = [], np.zeros(1)
    total = source.count if selection.everything else len(groups or selection.names or ()) or None
    with progress_bar(total, "Markers", progress) as advance, closing(results):
        for _, done in results:
            rows, least = done.result["rows"], np.fmin(least, done.result["least"])
            log_p.append(log_chi_square_tail(*(rows[c].to_numpy() for c in ("statistic", "df"))))
            spool.append(rows.assign(p_value=log_p[-1]))
            advance(len(rows))
    selection.report(source.name, strict=groups is not None)
    if not log_p:
        raise InputError(f"There are no variants in {source.name}.")
    return Ranked(np.concatenate(log_p)), np.sort(least)


def _finished(rows: pd.DataFrame, ranked: Ranked, least: np.ndarray) -> pd.DataFrame:
    """Until now the p-values were logarithms."""
    log_p = rows["p_value"].to_numpy()
    columns = {
        "p_value": probability(log_p),
        "neg_log_10_p_value": np.abs(log_p) / np.log(10),
        "q_value": ranked.q_values(log_p),
    }
    if "family_wise_p" in rows:
        columns["family_wise_p"] = family_wise(least, rows["family_wise_p"].to_numpy())
    rest = [name for name in rows if name not in _ORDER]
    return rows.assign(**columns).reindex(columns=[*_ORDER, *rest])
