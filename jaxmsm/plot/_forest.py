"""The forest plot of a fit's effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, require_known
from jaxmsm.fitting import Fit, Pooled, effect_text
from jaxmsm.models import as_list, labels_of_term, plain_term
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, state_of, text, wrapped

_WIDEST_RATIO = np.log(300)  # of an interval that the axis makes room for
_WIDEST_DIFFERENCE = 100  # the same, as a multiple of the median width
_LINE = 64  # characters of a label


def forest(
    fit: Fit | Pooled,
    labels: Sequence[str] | str | None = None,
    *,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Draw effects with their confidence intervals, and write their figures beside them.

    The axis makes no room for an interval that is infinite or extremely wide, which ends in an
    arrowhead. An effect that could not be estimated has a note, and no point.

    Args:
        fit: A fit, or the result of `jm.pool`.
        labels: The parameters to draw, or whole terms such as "site". By default they are the
            ratios, or if the model has none, its other effects.
        level: The confidence level.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> ax = jm.plot.forest(jm.datasets.cohort_fit(), ["1->2:treated", "2->3:treated"])
        >>> ax.get_xlabel()
        'Hazard ratio, with 95% interval'
    """
    fitted = state_of(fit)
    chosen = None
    if labels is not None:
        own, given = fitted.parameters, as_list(labels, "labels", '["1->2:age"]')
        whole = ([] if own.has(name) else labels_of_term(own, str(name)) for name in given)
        chosen = [x for name, found in zip(given, whole, strict=True) for x in found or [name]]
    rows, log = _chosen(fit.summary(level=level), chosen)
    notes = rows["note"].map(lambda note: note and f" ({note})")
    names = [wrapped(plain_term(name) + note, _LINE, ":") for name, note in notes.items()]
    longest, lines = max(len(line) for name in names for line in name), max(map(len, names))
    ax = axis(
        ax,
        (5.5 + 0.08 * longest, 1.0 + (0.12 + 0.17 * lines) * len(rows)),
        xscale="log" if log else "linear",
        xlabel=f"{' or '.join(rows['kind'].unique()).capitalize()}, with {100 * level:g}% interval",
        ylim=(len(rows) - 0.5, -0.5),
    )
    _draw(ax, rows, log)
    ax.set_yticks(range(len(rows)), [text("\n".join(name)) for name in names])
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(range(len(rows)), [effect_text(row) for _, row in rows.iterrows()])
    figures.tick_params(length=0, pad=8, labelsize="small")
    figures.spines["right"].set_visible(False)
    if log:
        _plain_ticks(ax)
    return ax


def _chosen(table: pd.DataFrame, names: list[str] | None) -> tuple[pd.DataFrame, bool]:
    """The rows of the summary to draw, and whether they are ratios."""
    ratios, logged = table["kind"].str.contains("ratio"), table["estimate"] != table["coef"]
    if names is None:
        names = table.index[ratios if ratios.any() else table["z"].notna()].tolist()
    for name in names:
        require_known(name, table.index, "parameter")
    if logged[names].nunique() != 1:
        raise InputError("Give labels= one or more effects, either all ratios or all differences.")
    return table.loc[names], bool(logged[names].all())


def _draw(ax: Axes, rows: pd.DataFrame, log: bool) -> None:
    low, high = _range(rows, log)
    places, own = np.arange(len(rows)), colour(0)
    ax.axvline(float(log), color=GREY, linewidth=0.8)
    ax.hlines(places, rows["lower"].clip(low, high), rows["upper"].clip(low, high), color=own)
    estimated = rows["note"].isin(["", "fixed", "penalised"])
    ax.plot(rows["estimate"].where(estimated), places, "s", color=own, markersize=5)
    for beyond, edge, head in ((rows["lower"] < low, low, "<"), (rows["upper"] > high, high, ">")):
        ax.plot(np.where(beyond, edge, np.nan), places, head, color=own, clip_on=False)
    ax.set_xlim(low, high)


def _range(rows: pd.DataFrame, log: bool) -> tuple[float, float]:
    """The range holds the null value, the fixed effects and the intervals of ordinary width."""
    with np.errstate(divide="ignore", invalid="ignore"):
        limits = np.log(rows[["lower", "upper"]]) if log else rows[["lower", "upper"]]
        width = limits["upper"] - limits["lower"]
    widest = _WIDEST_RATIO if log else _WIDEST_DIFFERENCE * np.median([*width.dropna()] or [0])
    fixed = rows["coef"][rows["note"] == "fixed"]
    shown = np.r_[0.0, fixed, limits[width <= widest].to_numpy().ravel()]
    if not np.ptp(shown):
        shown = np.array([-_WIDEST_RATIO, _WIDEST_RATIO]) / 2
    ends = np.array([shown.min(), shown.max()]) + 0.06 * np.ptp(shown) * np.array([-1, 1])
    low, high = np.exp(ends) if log else ends
    return low, high


def _plain_ticks(ax: Axes) -> None:
    """As 0.5, 1 and 2, where a log axis would have powers of ten."""
    from matplotlib import ticker

    decades = float(np.diff(np.log10(ax.get_xlim()))[0])
    if decades < 3:
        near = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(near if decades < 0.8 else ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
