"""Figures of designs and of replicates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmsm._errors import InputError, counted, require_known
from jaxmsm.fitting import Replicates
from jaxmsm.models import as_list
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, dashes, legend, required, text
from jaxmsm.plot._grids import power_curves
from jaxmsm.studies import Design, Grid, GridReplicates, Study


def power(
    study: Study | Grid | GridReplicates,
    labels: Sequence[str] | str,
    *,
    n: Sequence[int] | None = None,
    by: Sequence[str] | str | None = None,
    where: Mapping[str, Any] | None = None,
    ax: Axes = None,
    **test: Any,
) -> Axes:
    """Draw the power of a test against the number of subjects.

    Args:
        study: A study, or a grid, which gets a curve for each scenario. The replicates of a grid
            add their rates of rejection as points.
        labels: The parameter to test, or several to test jointly.
        n: The sample sizes. For a study they go up to that for 99% power by default.
        by: For a grid, an axis with a panel for each of its values, or two for the rows and the
            columns of panels.
        where: For a grid, one value for some of its axes, which picks the scenarios to draw.
        ax: The matplotlib axis to draw on, or with `by` one for each panel. By default a new
            figure is made.
        **test: `alpha`, `null` and `test`, as for `Study.power`.

    Returns:
        The axis, or with `by` an array of them.

    Examples:
        >>> import jaxmsm as jm
        >>> protocol = jm.Protocol(visits=3, end=3)
        >>> study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": -1}, protocol=protocol)
        >>> ax = jm.plot.power(study, "0->1", null=-0.8)
    """
    if isinstance(study, Grid | GridReplicates):
        return power_curves(study, labels, n, by, where, ax, test)
    required(study, Study, "a study or a grid")
    if where is not None:
        raise InputError("where= picks among the scenarios of a grid. Leave it out for a study.")
    if by is not None:
        raise InputError("by= makes panels by an axis of a grid. Leave it out for a study.")
    if n is None:
        most = study.sample_size(labels, power=0.99, **test)
        n = np.unique(np.linspace(1, most, 100).astype(int)).tolist()
    sizes = as_list(n, "n", "[100, 200]")
    powers = [study.power(labels, n=size, **test) for size in sizes]
    ax = axis(ax, xlabel="Subjects", ylabel="Power", ylim=(0, 1))
    ax.plot(sizes, powers, color=colour(len(ax.lines)), linestyle=dashes(len(ax.lines)))
    ax.grid(visible=True, alpha=0.3)
    return ax


def cost(design: Design, *, ax: Axes = None) -> Axes:
    """Draw the cost of a given power against the number of visits, relative to the least cost.

    Args:
        design: The result of `Study.cheapest` or `Study.most_powerful`.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> protocol = jm.Protocol(visits=3, end=3)
        >>> study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": -1}, protocol=protocol)
        >>> design = study.cheapest("0->1", null=-0.8, recruit_cost=1, visit_cost=0.2)
        >>> ax = jm.plot.cost(design)
    """
    costs = required(design, Design, "a result of cheapest or most_powerful").table["relative_cost"]
    ax = axis(ax, xlabel="Planned visits", ylabel="Cost over the least")
    own = colour(len(ax.lines))
    ax.plot(costs.index, costs.to_numpy(), ".-", color=own)
    ax.scatter([design.visits], [costs[design.visits]], s=120, color=own, marker="*")
    ax.locator_params(axis="x", integer=True)
    return ax


def replicates(runs: Replicates, label: str, *, ax: Axes = None) -> Axes:
    """Draw a histogram of one parameter's estimates, with the normal density that they should have.

    That density has the mean standard error, and is centred on the truth. In a bootstrap, the fit's
    estimate stands for the truth.

    Args:
        runs: The result of `Study.replicate` or `Fit.bootstrap`.
        label: The parameter.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> protocol = jm.Protocol(visits=3, end=3)
        >>> study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": -1}, protocol=protocol)
        >>> ax = jm.plot.replicates(study.replicate(100, 50), "0->1")
    """
    table = required(runs, Replicates, "replicates").summary()
    require_known(label, runs.coef.columns, "parameter")
    values, name = runs.coef[label][runs.se[label].notna()], table.columns[0]
    centre, se = table.loc[label, [name, "model_se"]]
    title = f"{len(values):,} of {counted(len(runs), 'fit')}"
    if "coverage" in table and np.isfinite(table["coverage"][label]):
        title += f"; 95% intervals cover in {table['coverage'][label]:.1%}"
    ax = axis(ax, xlabel=text(label), ylabel="Density")
    ax.set_title(title, fontsize="medium")
    if len(values):
        ax.hist(values, min(int(len(values) ** 0.5) + 1, 60), density=True, color=colour(5))
    if len(values) and np.isfinite(centre):
        z = np.linspace(-4, 4, 201)
        curve = ax.plot(centre + se * z, np.exp(-(z**2) / 2) / se / (2 * np.pi) ** 0.5, color="k")
        line = ax.axvline(centre, color=GREY, linestyle="--")
        legend(ax, [line, *curve], [name.capitalize(), "Model SE"])
    return ax
