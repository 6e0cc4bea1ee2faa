"""Figures of a grid of scenarios, and the zip plot of intervals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, counted, probability, require_known
from jaxmsm.fitting import normal_quantile
from jaxmsm.models import as_items, as_list
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, dashes, marker, required, text
from jaxmsm.plot._facets import described, facet_axes, faceted
from jaxmsm.studies import Grid, GridReplicates, StudyReplicates, require_values

_BAR = normal_quantile(0.95)  # Monte Carlo errors on each side of a point
_SPREAD = 0.25  # of the space between two values of the axis, over which points are moved apart
_CURVE = 40  # sample sizes along a curve of power
_NAMES = {
    "mse": "Mean squared error",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "relative_se_error": "Relative error of the model SE",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "rejection": "Rejection by the Wald test",
    "lr_rejection": "Rejection by the likelihood-ratio test",
}

Where = Mapping[str, Any] | None


def _picked(axes: Mapping[str, list[Any]], where: Where) -> dict[str, Any]:
    given = dict(as_items(where, "where", '{"visits": 5}'))
    require_values(axes, given)
    return given


def _having(table: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    for name in values.keys() & set(table):
        table = table[table[name] == values[name]]
    return table


def _of_label(table: pd.DataFrame, label: str) -> pd.DataFrame:
    require_known(label, table["label"].unique().tolist(), "label")
    return table[table["label"] == label]


def _series(table: pd.DataFrame, names: Sequence[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each combination of these columns, with its entry in the legend."""
    if not names:
        yield "", table
        return
    for values, rows in table.groupby([*names], sort=False):
        yield described(dict(zip(names, values, strict=True))), rows


def performance(
    runs: GridReplicates,
    label: str,
    measure: str = "bias",
    *,
    x: str | None = None,
    by: Sequence[str] | str | None = None,
    where: Where = None,
    ax: Axes = None,
    **options: Any,
) -> Axes:
    """Draw a measure of performance along an axis of a grid, with bars of 1.96 Monte Carlo errors.

    Args:
        runs: The result of `Grid.replicate`.
        label: The parameter or estimand.
        measure: A column of the summary that has a Monte Carlo error, such as "coverage".
        x: The axis of the grid to go along. By default it is the first with several values.
        by: Another axis, or "analysis", with a panel for each of its values. Of two, the first
            gives the rows of panels and the second the columns. All have the same scale.
        where: One value for some other axes, or for "analysis". The rest each get a line.
        ax: The matplotlib axis to draw on, or with `by` one for each panel. By default a new
            figure is made.
        **options: Those of the summary, such as `level`.

    Returns:
        The axis, or with `by` an array of them.

    Examples:
        >>> import jaxmsm as jm
        >>> protocol = jm.Protocol(visits=3, end=3)
        >>> study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": -1}, protocol=protocol)
        >>> runs = study.grid(n=[90, 100]).replicate(50)
        >>> ax = jm.plot.performance(runs, "0->1", "coverage")
    """
    axes = required(runs, GridReplicates, "the replicates of a grid").axes
    table = runs.summary(**options)
    measures = [name.removesuffix("_mcse") for name in table.filter(regex="_mcse$")]
    require_known(measure, measures, "measure")
    table, panels = _of_label(_having(table, _picked(axes, where)), label), facet_axes(by, [*axes])
    varying = [name for name in axes if table[name].nunique() > 1 and name not in panels]
    if (x := next(iter(varying), "n") if x is None else x) not in axes:
        raise InputError(f"The grid has no axis {x!r}. {choices(x, axes)}")
    if x in panels:
        raise InputError(f"The lines go along {x}, so leave it out of by=, or give another x=.")
    others = [name for name in varying if name != x]

    def draw(ax: Axes, own: dict[str, Any]) -> dict[str, Any]:
        if (ideal := _ideal(measure, options.get("level", 0.95))) is not None:
            ax.axhline(ideal, color=GREY, linestyle="--", linewidth=1, zorder=0)
        return _points(ax, _having(table, own), measure, x, axes[x], others)

    name = _NAMES.get(measure, measure.replace("_", " ").capitalize())
    return faceted(draw, table, panels, ax, text(label), xlabel=text(x), ylabel=name)


def _ideal(measure: str, level: float) -> float | None:
    ideals: dict[str, float] = {"bias": 0, "relative_se_error": 0, "relative_precision": 1}
    ideals |= dict.fromkeys(["coverage", "bias_eliminated_coverage"], level)
    ideals |= dict.fromkeys(["rejection", "lr_rejection"], 1 - level)
    return ideals.get(measure)


def _points(
    ax: Axes, table: pd.DataFrame, measure: str, x: str, values: list[Any], others: list[str]
) -> dict[str, Any]:
    """Each scenario has a colour, and each analysis a dash and a marker."""
    ax.set_xticks(range(len(values)), [text(value) for value in values])
    lines, drawn = dict(_series(table, others)), {}
    analyses = 1 if x == "analysis" else table["analysis"].nunique()
    for index, (entry, rows) in enumerate(lines.items()):
        places = rows[x].map(values.index) + _SPREAD * ((index + 0.5) / len(lines) - 0.5)
        scenario, analysis = divmod(index, analyses)
        own = scenario if len(lines) > analyses else analysis
        style = {
            "color": colour(own),
            "linestyle": dashes(own, analysis),
            "marker": marker(analysis),
        }
        errors = _BAR * rows[f"{measure}_mcse"].to_numpy()
        drawn[entry] = ax.errorbar(places, rows[measure].to_numpy(), errors, linewidth=1, **style)
    return drawn


def power_curves(
    given: Grid | GridReplicates,
    labels: Any,
    n: Any,
    by: Any,
    where: Where,
    ax: Axes,
    test: dict[str, Any],
) -> Axes:
    """The formula's power as lines, and as points that of one analysis, by default the first."""
    names, picked = [*given._scenarios.columns][1:], _picked(given.axes, where)
    if "n" in picked:
        raise InputError(
            "The curves go along n, so leave it out of where=. Give their sizes as n=."
        )
    panels, formula = facet_axes(by, names), _along_n(given, n, picked).power(labels, **test)
    varying = [name for name in names if formula[name].nunique() > 1 and name not in panels]
    heading, simulated = "", None
    if isinstance(given, GridReplicates):
        heading = "Lines from the formula, and points from simulation"
        picked = {"analysis": given.axes["analysis"][0], **picked}
        measure, simulated = _rejections(given, formula["label"].iloc[0], picked, test)

    def draw(ax: Axes, own: dict[str, Any]) -> dict[str, Any]:
        drawn = {}
        for index, (entry, rows) in enumerate(_series(_having(formula, own), varying)):
            style = {"color": colour(index), "linestyle": dashes(index)}
            (drawn[entry],) = ax.plot(rows["n"].to_numpy(), rows["power"].to_numpy(), **style)
        for entry, rows in () if simulated is None else _series(_having(simulated, own), varying):
            columns = (rows[name].to_numpy() for name in ("n", measure))
            errors = _BAR * rows[f"{measure}_mcse"].to_numpy()
            ax.errorbar(*columns, errors, fmt="o", markersize=4, color=drawn[entry].get_color())
        ax.grid(visible=True, alpha=0.3)
        return drawn

    settings = {"xlabel": "Subjects", "ylabel": "Power", "ylim": (0, 1.02)}
    return faceted(draw, formula, panels, ax, heading, **settings)


def _along_n(given: Grid | GridReplicates, n: Any, picked: Mapping[str, Any]) -> Grid:
    """The scenarios that were picked, at these sample sizes or at many around the grid's own."""
    scenarios, own_sizes = given._scenarios, given.axes["n"]
    if n is None:
        n = np.linspace(min(own_sizes) // 2 + 1, max(own_sizes) * 1.1 + 1, _CURVE, dtype=int)
    sizes = scenarios.axes[0]._replace(values={x: x for x in as_list(n, "n", "[100, 200]")})
    others = [
        own._replace(values={k: v for k, v in own.values.items() if picked.get(own.column, k) == k})
        for own in scenarios.axes[1:]
    ]
    return Grid(replace(scenarios, axes=[sizes, *others]))


def _rejections(
    runs: GridReplicates, label: str, picked: Mapping[str, Any], test: Mapping[str, Any]
) -> tuple[str, pd.DataFrame]:
    """The column that has the simulated power of this test, and its rows of the summary."""
    measure = "lr_rejection" if test.get("test") == "lr" else "rejection"
    level, null = 1 - probability(test.get("alpha", 0.05), "alpha"), np.ravel(test.get("null", 0.0))
    table = _having(runs.summary(level=level, null=null[0]), {**picked, "label": label})
    if measure == "lr_rejection" and measure in table:
        table = table[table["lr_null"].map(lambda own: (own == null).all()).astype(bool)]
    if measure not in table or table[measure].isna().all():
        raise InputError(
            f"These replicates have no such test of {label}. For a likelihood-ratio or joint test, "
            'give replicate the same labels and null in lr_tests=, and draw it with test="lr".'
        )
    return measure, table


def zip_plot(
    runs: StudyReplicates | GridReplicates,
    label: str,
    *,
    where: Where = None,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Draw each replicate's interval, ranked by its distance from the truth in standard errors.

    The intervals that miss the truth are at the top, in another colour.

    Args:
        runs: The result of `Study.replicate` or `Grid.replicate`.
        label: The parameter or estimand.
        where: For a grid, the scenario and the analysis, as for `GridReplicates.cell`.
        level: The confidence level.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> protocol = jm.Protocol(visits=3, end=3)
        >>> study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": -1}, protocol=protocol)
        >>> ax = jm.plot.zip_plot(study.replicate(100, 50), "0->1")
    """
    if isinstance(runs, GridReplicates):
        runs = runs.cell(where)
    elif where is not None:
        raise InputError("where= picks among the scenarios of a grid. Leave it out for one run.")
    table = required(runs, StudyReplicates, "the replicates of a study").estimates(level=level)
    rows = _of_label(table, label).dropna(subset="z").sort_values("z", key=np.abs)
    if rows.empty:
        raise InputError(f"{label} has no true value or no intervals, so it has no zip plot.")
    missed = (rows["z"].abs() > normal_quantile(level)).to_numpy()
    centiles, coverage = 100 * np.arange(1, len(rows) + 1) / len(rows), 1 - missed.mean()
    ax = axis(ax, (5, 5), xlabel=text(label), ylabel="Centile of |z|", ylim=(0, 100))
    colours = np.where(missed, colour(1), colour(5))
    ax.hlines(
        centiles, rows["lower"], rows["upper"], colors=colours, linewidth=0.7, rasterized=True
    )
    ax.axvline(rows["truth"].iloc[0], color="k", linewidth=1)
    ax.axhline(100 * level, color="k", linestyle=":", linewidth=1)
    error = _BAR * np.sqrt(coverage * (1 - coverage) / len(rows))
    ax.axhspan(
        100 * (coverage - error), 100 * (coverage + error), color=GREY, alpha=0.3, linewidth=0
    )
    title = f"{len(rows):,} of {counted(len(runs), 'fit')}; intervals cover in {coverage:.1%}"
    ax.set_title(title, fontsize="medium")
    return ax
