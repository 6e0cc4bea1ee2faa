"""Full fits of the model with each of a few markers in it, as one batch."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from jaxmsm._errors import (
    DataWarning,
    FitWarning,
    InputError,
    choices,
    confidence_level,
    finite_number,
    listing,
    warn,
)
from jaxmsm.batch import run_blocks, tuning
from jaxmsm.data import label_text
from jaxmsm.data.genotypes import GenotypeBlock, Request, with_caution
from jaxmsm.fitting import Fit, FitArrays, normal_quantile
from jaxmsm.inference import STATUSES, STOPPED
from jaxmsm.models import as_items, as_list
from jaxmsm.screens._adjustment import as_text
from jaxmsm.screens._groups import gathered, selection_of
from jaxmsm.screens._multiplicity import SMALLEST_P
from jaxmsm.screens._null_model import Null, NullOptions
from jaxmsm.screens._read_results import screened_as, screened_with
from jaxmsm.screens._sex import UnknownSex
from jaxmsm.screens.refitting._marker_fits import MarkerFitter

_READ = 64  # variants at a time


def refit_markers(
    fit: Fit,
    genotypes: Any,
    *,
    on: Sequence[Any] | str,
    adjust_for: Sequence[Any] | str | None = None,
    kinship: Any = None,
    condition: Iterable[str] | Path | None = None,
    interaction: str | None = None,
    variants: Iterable[str] | Path | pd.DataFrame | None = None,
    region: str | None = None,
    groups: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
    keep: Iterable[Any] | str | os.PathLike[str] | None = None,
    sex: Hashable | None = None,
    sample: str | os.PathLike[str] | None = None,
    contrasts: Mapping[str, Mapping[str, float]] | None = None,
    level: float = 0.95,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit the whole model again with each of a few markers among its covariates.

    Use it for the hazard ratios and confidence intervals of the hits of a `screen`. For a genotype
    file, choose the markers with `variants`, `region` or `groups`.

    Args:
        fit: The fit of the model without any marker.
        genotypes: The genotype files or table, as for `screen`.
        on: The transitions or classes whose effects are estimated. Each is a component with its own
            effect, and an inner list shares one effect.
        adjust_for: The transitions or classes that the marker also acts on, under both hypotheses.
            The default is that of the screen whose rows are the `variants`, and otherwise every
            other transition. With `[]` it acts on nothing but `on`.
        kinship: Who is related, as for `screen`. Give the same as to the screen.
        condition: The IDs of variants to adjust for. The default is that of the screen.
        interaction: A column of the panel whose interaction with the marker is estimated. The
            default is that of the screen.
        variants: The IDs of the markers, the `Path` of a file of them, or rows of a screen's
            results.
        region: A region whose markers are refitted, such as "6:29000000-29010000".
        groups: Lists of markers to put in one fit together, or a dict of them by name.
        keep: The IDs of the only subjects to use, or a file of them, as for `screen`.
        sex: The column of the panel that says who is male, as for `screen`.
        sample: The .sample file of a BGEN file, if it is not the one of the same name.
        contrasts: A dict, by name, of weights on the components, as in
            `{"ratio": {"1->2": 1, "2->3": -1}}`.
        level: The confidence level of the intervals.
        progress: Whether to show progress. By default it shows in a terminal or notebook.

    Returns:
        A DataFrame with a row for each marker and each component or contrast, which the columns
        `marker` and `term` name. `estimate`, `lower` and `upper` give the hazard or odds ratio for
        one copy of the `effect_allele`. `coef`, `se` and the Wald `p_value` are for its logarithm.
        `lr_statistic`, `df` and `lr_p_value` give the marker's likelihood-ratio test, unless the
        fit is robust or penalised. The other columns are `status`, `note`, `adjusted_for`, and with
        `groups` also `group`.

    Examples:
        >>> import jaxmsm as jm
        >>> fit, genotypes = jm.datasets.cohort_fit(), jm.datasets.path("genotypes.bed")
        >>> table = jm.refit_markers(fit, genotypes, on="1->2", variants=["rs100"])
        >>> print(table[["marker", "term", "estimate", "lower", "upper"]].round(2))
          marker  term  estimate  lower  upper
        0  rs100  1->2      2.01   1.66   2.43
    """
    level, (selection, named) = confidence_level(level), selection_of(region, variants, groups)
    adjusted = _inherited(on, variants) if adjust_for is None else adjust_for
    options = NullOptions(adjusted, sex, sample, keep, kinship, condition, interaction)
    options = _as_screened(options, screened_with(variants))
    null = Null.of(fit, genotypes, on, options, given_entry=True, dosages_only=False)
    if selection.everything and null.source.has_positions:
        raise InputError("Choose the variants to refit, with variants=, region= or groups=.")
    terms = _terms(null.names, contrasts)
    blocks: Any = null.source.blocks(Request(null.match.samples, selection, _READ))
    units: list[tuple[Any, GenotypeBlock]] = (
        list(gathered(blocks, named))
        if named
        else [(None, block.take([place])) for block in blocks for place in range(len(block.calls))]
    )
    selection.report(null.source.name, strict=True)
    sizes = np.array([len(block.calls) for _, block in units])
    model, sexes, tables = MarkerFitter(null), UnknownSex(null.source, null.match.samples), []
    for number, (name, block) in enumerate(units):
        sexes.check(number, block)
        units[number] = name, block._replace(variants=sexes.cautioned(number, block.variants))
    sexes.report()
    for size in np.unique(sizes):
        numbers = np.flatnonzero(sizes == size)
        chosen = [units[number] for number in numbers]
        outcomes, held = _fitted(null, model, [block for _, block in chosen], terms, progress)
        table = _table(null, chosen, terms, outcomes, held, level)
        tables.append(table.set_axis(numbers.repeat(size * len(terms))))
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    if len(lacking := table["marker"][table["se"].isna()].unique()):
        warn(
            f"An effect of {listing(lacking, 5)} cannot be estimated, so it has no standard error. "
            "See status and note.",
            FitWarning,
        )
    return table


def _as_screened(options: NullOptions, screened: dict[str, str]) -> NullOptions:
    """With the screen's condition and interaction, unless others are given."""
    for name, text in screened.items():
        if getattr(options, name) is not None:
            continue
        if name == "condition":
            options = options._replace(condition=text.split("; "))
        elif name == "interaction":
            options = options._replace(interaction=text)
        else:
            warn(f"The screen had {name}=, and these refits do not. Give the same.", DataWarning)
    return options


def _inherited(on: Any, variants: Any) -> Any:
    """The adjustment of the screen that found these variants, if it suits `on`; else None."""
    if (screened := screened_as(variants)) is None:
        return None
    (tested, adjusted), example = screened, '["1->2"]'
    own = [x for item in as_list(on, "on", example) for x in as_list(item, "on", example)]
    asked, known = (set("+".join(map(label_text, names)).split("+")) for names in (own, tested))
    return adjusted if asked == known or not adjusted or not tested else None


def _terms(names: tuple[str, ...], contrasts: Any) -> pd.DataFrame:
    """The weights on the components of each component and contrast."""
    terms = pd.DataFrame(np.eye(len(names)), names, names)
    example = f'{{"difference": {{"{names[-1]}": 1, "{names[0]}": -1}}}}'
    for title, weights in as_items(contrasts, "contrasts", example):
        if str(title) in terms.index:
            raise InputError(f"The contrast {title!r} has the name of a component. Rename it.")
        terms.loc[str(title)] = 0.0
        for name, weight in as_items(weights, f"contrasts[{title!r}]", f'{{"{names[0]}": 1}}'):
            if label_text(name) not in names:
                raise InputError(
                    f"The contrast {title!r} names {name!r}, which is not in on=. "
                    f"{choices(name, names)}"
                )
            terms.loc[str(title), label_text(name)] = finite_number(weight, f"The weight of {name}")
        if not terms.loc[str(title)].any():
            raise InputError(f"The contrast {title!r} has no weights. Give some, as in {example}.")
    return terms


def _fitted(
    null: Null,
    model: MarkerFitter,
    blocks: list[GenotypeBlock],
    terms: pd.DataFrame,
    progress: bool | None,
) -> tuple[FitArrays, Float[np.ndarray, " fit"]]:
    """The full fits, and the log-likelihoods under the null hypothesis.

    The labels of the outcomes are the terms of the first member, then of the next.
    """

    def work(jobs: range) -> tuple[FitArrays, np.ndarray]:
        tasks = [model.task(*blocks[job][1:], terms.to_numpy()) for job in jobs]
        if tasks[0].tested.all():
            return model(tasks)[0], np.full(len(jobs), null.fitted.solution.loglik)
        held = model([task._replace(free=~task.tested) for task in tasks])[0]
        return model(tasks)[0], np.where(held.status == STOPPED, np.nan, held.loglik)

    return run_blocks(work, len(blocks), tuning().marker_batch, progress=progress, title="Refits")


def _table(
    null: Null,
    units: list[tuple[Any, GenotypeBlock]],
    terms: pd.DataFrame,
    outcomes: FitArrays,
    held: Float[np.ndarray, " fit"],
    level: float,
) -> pd.DataFrame:
    names, blocks = zip(*units, strict=True)
    variants = pd.concat([block.variants for block in blocks], ignore_index=True)
    rows, each = variants.loc[variants.index.repeat(len(terms))], outcomes.coef.shape[1]
    se = (outcomes.se.reshape(-1, len(terms)) * null.error_factors(terms.to_numpy())).ravel()
    status = np.array(STATUSES)[outcomes.status]
    drifting, half = outcomes.drifting.ravel(), normal_quantile(level) * se
    coef = np.where(np.isnan(se), np.nan, outcomes.coef.ravel())
    coef = np.where(drifting, np.copysign(np.inf, outcomes.coef.ravel()), coef)
    df = len(blocks[0].calls) * len(null.names)
    gain = np.maximum(2 * (outcomes.loglik - held), 0.0) / null.inflation(terms.to_numpy())[0]
    determined = (np.isfinite(outcomes.se) | outcomes.drifting).all(axis=1)
    comparable = determined & (not null.fitted.robust and not null.fitted.penalised)
    statistic = np.where(comparable, gain, np.nan).repeat(each)
    unfinished = (comparable & np.isnan(held)).repeat(each)
    note = np.select(
        [drifting, np.isnan(se), unfinished],
        ["boundary", "not estimable", "the fit under the null hypothesis stopped"],
        "",
    )
    note = np.where(rows["note"] == "", note, rows["note"])
    if "caution" in rows:
        note = with_caution(note, rows["caution"].fillna(""))
    with np.errstate(over="ignore"):
        ratios = np.exp([coef, coef - half, coef + half])
    columns = {
        "term": np.resize(terms.index, len(rows)),
        **dict(zip(("estimate", "lower", "upper"), ratios, strict=True)),
        "coef": coef,
        "se": se,
        "p_value": np.maximum(chdtrc(1, (coef / se) ** 2), SMALLEST_P),
        "lr_statistic": statistic,
        "df": df,
        "lr_p_value": np.maximum(chdtrc(df, statistic), SMALLEST_P),
        "status": status.repeat(each),
        "note": note,
        "adjusted_for": as_text(null.adjustment.components),
    }
    table = rows[["marker", "effect_allele"]].assign(**columns)
    if names[0] is not None:
        table.insert(0, "group", np.repeat(names, each))
    return table
