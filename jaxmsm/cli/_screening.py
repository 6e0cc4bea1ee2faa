"""The steps of `jaxmsm screen` before and after the screen itself."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import jaxmsm as jm
from jaxmsm.cli._config import FitConfig
from jaxmsm.screens import Output, hits_in_chunks, named_files, named_groups

_FILES = ("variants", "sample", "keep", "kinship", "sets", "annotations", "masks", "weights")


def chosen_screen(options: dict[str, Any], refit: bool) -> Callable[..., Any]:
    """The screen of markers or that of sets, which must take all of these options."""
    run: Callable[..., Any] = jm.screen_sets if "sets" in options else jm.screen
    others = [name for name in options if name not in inspect.signature(run).parameters]
    if others := others + ["refit"] * (refit and "sets" in options):
        remedy = (
            "single markers. Leave out it or --sets"
            if "sets" in options
            else "sets. Add --sets FILE, or leave it out"
        )
        raise jm.InputError(f"The option {others[0].replace('_', '-')} is for {remedy}.")
    return run


def files_in(options: dict[str, Any]) -> list[Path]:
    return named_files(*map(options.get, _FILES))


def null_fit(config: FitConfig, panel: jm.Panel, saved: Path | None) -> jm.Fit:
    """A saved one must be of the model that the TOML file describes."""
    if saved is None:
        return jm.fit(config.model, panel, **config.fit)
    fit = jm.load(saved, panel=panel)
    if fit.model != config.model:
        raise jm.InputError(
            f"{saved} is a fit of {fit.model}, and the TOML file describes {config.model}. Save it "
            "again with jaxmsm fit --out, or leave out --fit."
        )
    variance, penalised = config.fit.get("variance", fit.variance), "penalty" in config.fit
    if (variance, penalised) != (fit.variance, fit.penalised):
        raise jm.InputError(
            f"The fit in {saved} has another variance or penalty than [fit] asks for. Save it "
            "again with jaxmsm fit --out, or leave out --fit."
        )
    if not fit.converged:
        raise jm.InputError(f"The fit in {saved} stopped short of its maximum. Fit it again.")
    return fit


def refit_hits(
    fit: jm.Fit, genotypes: Any, hits: Path, below: float, out: Path, options: dict[str, Any]
) -> int:
    """Write the refits of the markers or groups with smaller p-values, and count those."""
    chunks = hits_in_chunks(hits, ["marker", "p_value"])
    names = pd.concat([chunk["marker"][chunk["p_value"] < below] for chunk in chunks]).tolist()
    if options.get("test") == "observed":
        options = options | {"adjust_for": []}
    shared = inspect.signature(jm.refit_markers).parameters
    options = {name: value for name, value in options.items() if name in shared}
    if options.get("groups") is None:
        options["variants"] = names
    else:
        options["groups"] = {k: x for k, x in named_groups(options["groups"]).items() if k in names}
    table = pd.DataFrame(columns=["marker", "effect_allele", "term", "estimate", "lower", "upper"])
    if names:
        table = jm.refit_markers(fit, genotypes, **options)
    Output(out, (), ()).write([table])
    return len(names)
