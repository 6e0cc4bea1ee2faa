"""Full fits of the model with each of a few markers in it, as one batch."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import chdtrc

from jaxmsm._errors import (
    FitWarning,
    InputError,
    choices,
    confidence_level,
    finite_number,
    listing,
    warn,
)
from jaxmsm.batch import compiled, map_together, run_blocks, tuning
from jaxmsm.data import label_text
from jaxmsm.data.genotypes import Block, Request
from jaxmsm.fitting import Fit, Outcome, normal_quantile
from jaxmsm.inference import STATUSES, Affine, Observed, Problem, Variance, maximise
from jaxmsm.models import as_items
from jaxmsm.screens._groups import gathered, selection_of
from jaxmsm.screens._multiplicity import SMALLEST_P
from jaxmsm.screens._null import Null

_READ = 64  # variants at a time


def refit_markers(
    fit: Fit,
    genotypes: Any,
    *,
    on: Sequence[Any] | str,
    variants: Iterable[str] | Path | None = None,
    region: str | None = None,
    groups: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
    contrasts: Mapping[str, Mapping[str, float]] | None = None,
    level: float = 0.95,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit the model again with each marker, or group of them, among its covariates.

    The arguments are those of `screen`, and for a genotype file must choose some variants.

    Args:
        contrasts: By name, weights on components, as in `{"ratio": {"both": 1, "left+right": -1}}`.

    Returns:
        A row for each marker and each component or contrast, with its odds or hazard ratio.
    """
    level, (selection, named) = confidence_level(level), selection_of(region, variants, groups)
    null = Null.of(fit, genotypes, on, dosages_only=False)
    if selection.everything and null.source.has_positions:
        raise InputError("Choose the variants to refit, with variants=, region= or groups=.")
    terms = _terms(null.names, contrasts)
    blocks: Any = null.source.blocks(Request(null.match.samples, selection, _READ))
    units = (
        list(gathered(blocks, named))
        if named
        else [(None, block.only(place)) for block in blocks for place in range(len(block.calls))]
    )
    selection.report(null.source.name, strict=True)
    sizes = np.array([len(block.calls) for _, block in units])
    tables = []
    for size in np.unique(sizes):
        numbers = np.flatnonzero(sizes == size)
        chosen = [units[number] for number in numbers]
        outcomes = _fitted(null, [block for _, block in chosen], terms, progress)
        table = _table(null, chosen, terms, outcomes, level)
        tables.append(table.set_axis(numbers.repeat(size * len(terms))))
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    if len(lacking := table["marker"][table["se"].isna()].unique()):
        warn(
            f"An effect of {listing(lacking, 5)} cannot be estimated, so it has no standard error. "
            "See status and note.",
            FitWarning,
        )
    return table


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


def _markers(null: Null, block: Block) -> tuple[Float[np.ndarray, "member subject"], np.ndarray]:
    """Imputed, for every subject, and divided by scales that leave them no larger than dosages."""
    called = ~np.isnan(block.calls)
    weights = called * null.copies * (1 if block.haploid is None else 1 - block.haploid / 2)
    means = np.nansum(block.calls * weights, axis=1) / np.maximum(weights.sum(axis=1), 0.5)
    markers = np.zeros((len(called), len(null.fitted.problem.weights)))
    markers[:, null.match.subjects] = np.where(called, block.calls, means[:, None])
    scales = np.abs(markers).max(axis=1)
    scales[scales == 0] = 1.0
    return markers / scales[:, None], scales


@compiled("together")
def refits(
    marked: Any,
    problem: Problem,
    estimator: Variance,
    start: Array,
    values: Affine,
    markers: Float[Array, "fit member subject"],
    *,
    together: int,
) -> Outcome:
    def one(item: tuple[Affine, Array]) -> Outcome:
        extended = problem._replace(objective=marked(item[1]))
        solution = maximise(extended, start)
        covariance = estimator(extended, solution, jnp.ones_like(problem.weights))
        return Outcome.of(solution, covariance, item[0])

    return map_together(one, (values, markers), together)


def _fitted(null: Null, blocks: list[Block], terms: pd.DataFrame, progress: bool | None) -> Outcome:
    """The labels of the outcomes are the terms of the first member, then of the next."""
    fitted, members = null.fitted, len(blocks[0].calls)
    added, start = members * len(null.names), fitted.restart()
    penalty = Affine(*(np.pad(part, (0, added)) for part in fitted.problem.penalty))
    problem = Problem(None, fitted.problem.weights, penalty, np.eye(len(start) + added))  # type: ignore[arg-type]
    marked, together = null.extension.marked(members), tuning().together
    estimator = fitted.estimator if fitted.robust else Observed()

    def work(jobs: range) -> Outcome:
        markers, scales = zip(
            *(_markers(null, blocks[job]) for job in np.resize(jobs, together)), strict=True
        )
        units = np.eye(members) / np.array(scales)[:, None]
        matrix = np.einsum("fgh,tk->fgtkh", units, terms).reshape(together, -1, added)
        values = Affine(
            np.pad(matrix, ((0, 0), (0, 0), (len(start), 0))), np.zeros(matrix.shape[:2])
        )
        return refits(
            marked,
            problem,
            estimator,
            np.pad(start, (0, added)),
            values,
            np.stack(markers),
            together=together,
        )

    return run_blocks(work, len(blocks), together, progress=progress, title="Refits")


def _table(
    null: Null, units: list[tuple[Any, Block]], terms: pd.DataFrame, outcomes: Outcome, level: float
) -> pd.DataFrame:
    names, blocks = zip(*units, strict=True)
    variants = pd.concat([block.variants for block in blocks], ignore_index=True)
    rows, each = variants.loc[variants.index.repeat(len(terms))], outcomes.coef.shape[1]
    se, status = outcomes.se.ravel(), np.array(STATUSES)[outcomes.status]
    drifting, half = outcomes.drifting.ravel(), normal_quantile(level) * se
    coef = np.where(np.isnan(se), np.nan, outcomes.coef.ravel())
    coef = np.where(drifting, np.copysign(np.inf, outcomes.coef.ravel()), coef)
    df = len(blocks[0].calls) * len(null.names)
    gain = np.maximum(2 * (outcomes.loglik - null.fitted.solution.loglik), 0.0)
    determined = (np.isfinite(outcomes.se) | outcomes.drifting).all(axis=1)
    comparable = determined & (not null.fitted.robust and not null.fitted.penalised)
    statistic = np.where(comparable, gain, np.nan).repeat(each)
    note = np.select([drifting, np.isnan(se)], ["boundary", "not estimable"], "")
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
        "note": np.where(rows["note"] == "", note, rows["note"]),
    }
    table = rows[["marker", "effect_allele"]].assign(**columns)
    if names[0] is not None:
        table.insert(0, "group", np.repeat(names, each))
    return table
