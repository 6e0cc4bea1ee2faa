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
from jaxmsm.cli._screen_flags import NO_FLAGS, SEVERAL, Flag, ScreenFlags, tied
from jaxmsm.data.genotypes import genotype_paths

BAD_INPUT, STOPPED, DEVICE_FAILED, INTERRUPTED = 2, 3, 4, 130

app = cyclopts.App(
    name="jaxmsm",
    help="Fit multistate models to panel data, design and simulate studies, and screen markers.",
    version=jm.__version__,
    result_action="return_value",
)
Tables = Annotated[list[Path] | None, cyclopts.Parameter(negative=())]
_GENOME_WIDE = 5e-8


@app.command
def fit(
    model: Path,
    data: Path,
    /,
    *,
    covar: Tables = None,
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
    _require_outputs([model, data, *(covar or ())], [out, posterior], plot)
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
    covar: Tables = None,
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
    _require_outputs([study], [], plot)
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
    _require_outputs([study], [out, summary], plot)
    config = _study_config.read_study(study)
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
    on: Annotated[list[str], SEVERAL],
    out: Path,
    covar: Tables = None,
    fit: Path | None = None,
    flags: ScreenFlags = NO_FLAGS,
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
    covar
        As for fit, such as plink2's or regenie's file of principal components.
    fit
        The file of jaxmsm fit --out for this model and these data, to use in place of fitting.
    refit
        A TSV file for the full refits of the hits, with hazard ratios and their intervals.
    refit_below
        The p-value under which a marker is refitted for that file; 5e-8 by default.
    json
        Print the summary as JSON.
    plot
        A .png, .pdf or .svg file for the Manhattan and Q-Q plots.
    """
    running.prepare()
    config, out = _config.read_fit(model), expanded(out)
    if refit is None and refit_below is not None:
        raise jm.InputError("--refit-below is for --refit. Add --refit FILE, or leave it out.")
    below = probability(_GENOME_WIDE if refit_below is None else refit_below, "--refit-below")
    files = genotype_paths(genotypes) or []
    options = config.screen | flags.given()
    run = _screening.chosen_screen(options, refit is not None)
    inputs = [model, data, fit, *(covar or ()), *files, *_screening.files_in(options)]
    _require_outputs(inputs, [out, refit], plot)
    null = _screening.null_fit(config, config.panel(data, covar or ()), fit)
    if not null.converged:
        return STOPPED
    options["on"] = tied(on)
    with running.options() as how:
        run(null, files, out=out, **options | how)
    report = _hits.overview(out)
    if refit is not None:
        count = _screening.refit_hits(null, files, out, below, refit, options)
        report |= {"refit": str(refit), "refitted": count}
    print(_json.dumps(report) if json else _hits.as_text(report))
    if plot is not None:
        threshold = 0.05 / max(report["tested"], 1) if "sets" in options else _GENOME_WIDE
        _figures.of_hits(out, plot, threshold)
    return 0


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


def _require_outputs(
    inputs: Sequence[Path | None], results: Sequence[Path | None], plot: Path | None
) -> None:
    """Before the work, check that each file can be written and is none of the others."""
    if plot is not None:
        _figures.require(plot)
    outputs = [path for path in (*results, plot) if path is not None]
    for place, path in enumerate(outputs):
        require_writable(path, [*inputs, *outputs[:place]])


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
    code = main(sys.argv[1:])
    gc.freeze()
    return code
