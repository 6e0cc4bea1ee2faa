"""Commands, and the way they end. Results go to standard output, all else to standard error."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import cyclopts

import jaxmsm as jm
from jaxmsm._errors import probability
from jaxmsm._files import expanded, require_writable
from jaxmsm.batch import without_cache
from jaxmsm.cli import (
    _cache,
    _config,
    _demo,
    _design,
    _doctor,
    _figures,
    _hits,
    _json,
    _screening,
    _simulate,
    _study_config,
)
from jaxmsm.cli._running import HERE, Running
from jaxmsm.data.genotypes import genotype_paths

BAD_INPUT, STOPPED, DEVICE_FAILED, INTERRUPTED = 2, 3, 4, 130

app = cyclopts.App(
    name="jaxmsm",
    help="Fit multistate models to panel data, design and simulate studies, and screen markers.",
    version=jm.__version__,
    result_action="return_value",
)
Flag = Annotated[bool, cyclopts.Parameter(negative=())]
_SEVERAL = cyclopts.Parameter(consume_multiple=True, negative=())
_REPEATED = cyclopts.Parameter(negative=())
_GENOME_WIDE = 5e-8


@app.command
def fit(
    model: Path,
    data: Path,
    /,
    *,
    covar: Annotated[list[Path] | None, _REPEATED] = None,
    out: Path | None = None,
    json: Flag = False,
    bootstrap: int | None = None,
    seed: int | None = None,
    posterior: Path | None = None,
    plot: Path | None = None,
    running: Running = HERE,
) -> int:
    """Fit the model in a TOML file to a table of visits.

    Parameters
    ----------
    model
        A TOML file with [data], the tables of a model, and optionally [fit] and [sample].
    data
        Text such as CSV, or an Excel, Parquet, Stata, SPSS, SAS or R file: a row for each visit.
    covar
        A table of more columns, with a row for each subject. It may be given several times.
    out
        A JSON file in which to save the fit, for jm.load or screen --fit.
    json
        Print the results as JSON.
    bootstrap
        Also refit this many bootstrap samples.
    seed
        The seed of the bootstrap; 0 by default.
    posterior
        A JSON file in which to save draws from the posterior, taken as [sample] says.
    plot
        A .png, .pdf or .svg file for the state diagram and the effects.
    """
    running.prepare()
    if bootstrap is None and (seed is not None or running != HERE):
        raise jm.InputError(
            "--seed, --workers, --scheduler, --checkpoint and --memory are for the bootstrap. Add "
            "--bootstrap N, or leave them out."
        )
    inputs = (model, data, *(covar or ()))
    _figures.require(plot, (*inputs, out, posterior))
    for path, others in ((out, inputs), (posterior, (*inputs, out))):
        if path is not None:
            require_writable(path, others)
    config = _config.read_fit(model)
    result = jm.fit(config.model, config.panel(data, covar or ()), **config.fit)
    if out is not None:
        result.save(out)
    runs = None
    if bootstrap is not None and result.converged:
        with running.options() as how:
            runs = result.bootstrap(bootstrap, seed=seed or 0, **how)
    draws = None
    if config.sample is not None or posterior is not None:
        draws = result.sample(**config.sample or {})
        if posterior is not None:
            draws.save(posterior)
    if json:
        print(_json.of_fit(result, runs, draws))
    else:
        more = {"Bootstrap": runs, "Posterior": draws}
        print(result, *(f"{name}, {x}" for name, x in more.items() if x is not None), sep="\n\n")
    if plot is not None and result.converged:
        _figures.of_fit(result, plot)
    return 0 if result.converged else STOPPED


@app.command
def pool(
    model: Path,
    /,
    *data: Path,
    covar: Annotated[list[Path] | None, _REPEATED] = None,
    json: Flag = False,
) -> int:
    """Fit the model in a TOML file to each of several imputations, and pool the fits.

    Parameters
    ----------
    model
        A TOML file as for fit.
    data
        A table of visits for each imputation.
    covar
        A table of more columns, with a row for each subject. It may be given several times.
    json
        Print the results as JSON.
    """
    config = _config.read_fit(model)
    if len(set(data)) < max(len(data), 2) or config.sample is not None:
        raise jm.InputError("pool takes two or more different data files, and no [sample] table.")
    panels = {str(path): config.panel(path, covar or ()) for path in data}
    pooled = jm.pool({name: jm.fit(config.model, x, **config.fit) for name, x in panels.items()})
    print(_json.of_pooled(pooled) if json else pooled)
    return 0


@app.command
def design(study: Path, /, *, json: Flag = False, plot: Path | None = None) -> int:
    """Work out the precision, power, size and cost of the study in a TOML file.

    Parameters
    ----------
    study
        A TOML file with a model and [study], or a ready-made study; [design] asks the questions.
    json
        Print the results as JSON.
    plot
        A .png, .pdf or .svg file for the power, and any search's costs.
    """
    _figures.require(plot, [study])
    config = _study_config.read_study(study)
    if plot is not None and not config.design:
        raise jm.InputError("--plot draws the power of a test. Add a [design] table with labels.")
    asked = config.design
    grid = config.study.grid(**{"n": asked.get("n"), **config.grid}) if config.grid else None
    report = _design.report(config.study, asked, grid)
    print(_json.dumps(report) if json else _design.as_text(report))
    if plot is not None:
        _figures.of_design(grid or config.study, asked, report.get("cheapest"), plot)
    return 0


@app.command
def simulate(
    study: Path,
    /,
    *,
    replicates: int,
    n: int | None = None,
    seed: int = 0,
    out: Path | None = None,
    summary: Path | None = None,
    json: Flag = False,
    plot: Path | None = None,
    running: Running = HERE,
) -> int:
    """Simulate and fit the study in a TOML file many times.

    Parameters
    ----------
    study
        A TOML file as for design. It may add [grid], [analyses.NAME] and [replicate].
    replicates
        The number of data sets, in each scenario.
    n
        Subjects in each data set, unless [grid] gives n.
    seed
        Replicate i depends only on this and i.
    out
        A CSV file for each replicate's status, estimates and standard errors.
    summary
        A CSV file for the summary, with every measure and its Monte Carlo error.
    json
        Print the summary as JSON.
    plot
        A .png, .pdf or .svg file for each parameter's estimates, or for a grid's measures.
    """
    running.prepare()
    _figures.require(plot, (study, out, summary))
    config = _study_config.read_study(study)
    for path, others in ((out, [study]), (summary, [study, out])):
        if path is not None:
            require_writable(path, others)
    if (n is None) != ("n" in config.grid):
        raise jm.InputError("Give the sample size once: as --n, or as n in the file's [grid].")
    files = _simulate.Files(out, summary, plot)
    options: dict[str, Any] = config.replicate | {"seed": seed}
    if config.grid or "analyses" in options:
        grid = config.study.grid(**config.grid if n is None else {"n": n, **config.grid})
        with running.options() as how:
            every = grid.replicate(replicates, **options | how)
        _simulate.report_grid(every, json, files)
    else:
        with running.options() as how:
            runs = config.study.replicate(n or 0, replicates, **options | how)
        _simulate.report(runs, json, files)
    return 0


@app.command
def screen(
    model: Path,
    data: Path,
    /,
    *genotypes: Path,
    on: Annotated[list[str], _SEVERAL],
    out: Path,
    adjust_for: Annotated[list[str] | None, _SEVERAL] = None,
    covar: Annotated[list[Path] | None, _REPEATED] = None,
    fit: Path | None = None,
    kinship: str | None = None,
    condition: Annotated[list[str] | None, _SEVERAL] = None,
    interaction: str | None = None,
    test: str | None = None,
    region: str | None = None,
    variants: Path | None = None,
    keep: Path | None = None,
    sex: str | None = None,
    sample: Path | None = None,
    min_frequency: float | None = None,
    min_count: float | None = None,
    max_missing: float | None = None,
    min_info: float | None = None,
    permutations: int | None = None,
    strata: Annotated[list[str] | None, _SEVERAL] = None,
    stop_after: int | None = None,
    seed: int | None = None,
    ssf: Flag = False,
    sets: Path | None = None,
    annotations: Path | None = None,
    masks: Path | None = None,
    weights: Path | None = None,
    max_frequency: Annotated[list[float] | None, _SEVERAL] = None,
    collapse: float | None = None,
    by: str | None = None,
    only: Annotated[list[str] | None, _SEVERAL] = None,
    refit: Path | None = None,
    refit_below: float | None = None,
    json: Flag = False,
    plot: Path | None = None,
    running: Running = HERE,
) -> int:
    """Fit the model in a TOML file, then test each marker, or each gene, for an effect.

    Parameters
    ----------
    model
        A TOML file as for fit. A [screen] table may hold groups, and the optional flags.
    data
        A table of visits, as for fit.
    genotypes
        A .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file, or any table with a row per subject.
        Several files, or a pattern such as 'chr{1..22}.pgen', make one screen.
    on
        Classes or transitions. Those joined by commas share an effect: --on left,right both
    out
        The TSV file of results; gzipped if it ends in .gz.
    adjust_for
        What a marker may also act on; by default every other transition. Alone, it means none.
    covar
        As for fit, such as plink2's or regenie's file of principal components.
    fit
        The file of jaxmsm fit --out for this model and these data, to use in place of fitting.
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
    refit
        A TSV file for the full refits of the hits, with hazard ratios and their intervals.
    refit_below
        The p-value under which a marker is refitted for that file; 5e-8 by default.
    json
        Print the summary as JSON.
    plot
        A .png, .pdf or .svg file for the Manhattan and Q-Q plots.
    """
    flags: dict[str, Any] = {
        "adjust_for": adjust_for and _tied(adjust_for),
        "kinship": kinship,
        "condition": condition,
        "interaction": interaction,
        "test": test,
        "region": region,
        "variants": variants,
        "keep": keep,
        "sex": sex,
        "sample": sample,
        "min_frequency": min_frequency,
        "min_count": min_count,
        "max_missing": max_missing,
        "min_info": min_info,
        "permutations": permutations,
        "strata": strata,
        "stop_after": stop_after,
        "seed": seed,
        "ssf": ssf or None,
        "sets": sets,
        "annotations": annotations,
        "masks": masks,
        "weights": weights,
        "max_frequency": max_frequency,
        "collapse": collapse,
        "by": by,
        "only": only,
    }
    running.prepare()
    config, out = _config.read_fit(model), expanded(out)
    if refit is None and refit_below is not None:
        raise jm.InputError("--refit-below is for --refit. Add --refit FILE, or leave it out.")
    below = probability(_GENOME_WIDE if refit_below is None else refit_below, "--refit-below")
    files = genotype_paths(genotypes) or []
    options = config.screen | {name: value for name, value in flags.items() if value is not None}
    run = _screening.chosen_screen(options, refit is not None)
    inputs = [model, data, fit, *(covar or ()), *files, *_screening.files_in(options)]
    require_writable(out, inputs)
    if refit is not None:
        require_writable(refit, [*inputs, out])
    _figures.require(plot, [*inputs, out, refit])
    null = _screening.null_fit(config, config.panel(data, covar or ()), fit)
    if not null.converged:
        return STOPPED
    options["on"] = _tied(on)
    with running.options() as how:
        run(null, files, out=out, **options | how)
    report = _hits.overview(out)
    if refit is not None:
        count = _screening.refit_hits(null, files, out, below, refit, options)
        report |= {"refit": str(refit), "refitted": count}
    print(_json.dumps(report) if json else _hits.as_text(report))
    if plot is not None:
        _figures.of_hits(
            out, plot, 0.05 / max(report["tested"], 1) if "sets" in options else _GENOME_WIDE
        )
    return 0


def _tied(components: list[str]) -> list[list[str]]:
    return [names.split(",") for names in components]


@app.command
def demo() -> int:
    """Fit a simulated cohort, screen markers against it, then design a study and check it."""
    _demo.run()
    return 0


@app.command
def doctor(*, json: Flag = False, check_only: Flag = False) -> int:
    """Show versions and devices, check a small fit on each device, and time the main jobs.

    Parameters
    ----------
    json
        Print the findings as JSON.
    check_only
        Leave out the times.
    """
    report = _doctor.examine(not check_only, lambda line: json or print(line, flush=True))
    if json:
        print(_json.dumps(report))
    return 0 if report["ok"] else DEVICE_FAILED


def main(arguments: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        for category in (jm.DataWarning, jm.DesignWarning, jm.FitWarning):
            warnings.simplefilter("always", category)
        try:
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            if command is not doctor:  # which tries and times the compiler
                _cache.enable()
            with without_cache() if command is doctor else nullcontext():
                code = command(*bound.args, **bound.kwargs)
            sys.stdout.flush()
            return code or 0
        except cyclopts.CycloptsError as error:
            print(f"error: {error} See jaxmsm --help.", file=sys.stderr)
            return BAD_INPUT
        except jm.InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:  # as under `| head`; Python would complain again on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1


def _show_warning(message: Warning | str, *_where: Any, **_how: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def run() -> int:
    """As a process of its own. The imported objects live to its end, so none need be searched."""
    gc.freeze()
    gc.set_threshold(100_000)  # tracing makes many objects and few cycles
    code = main()
    gc.freeze()
    return code
