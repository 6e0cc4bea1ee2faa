"""Figures of a screen. Points that would hide one another are drawn once."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import betaincinv

from jaxmsm._errors import InputError, confidence_level
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, text
from jaxmsm.screens import genomic_inflation, read_hits

_HEIGHT = "neg_log_10_p_value"
_LABEL = r"$-\log_{10}\,p$"
_CELLS = (2000, 600)  # across and up; finer than a point


def _tested(hits: Any, *more: str) -> pd.DataFrame:
    table = read_hits(hits, [_HEIGHT], more)
    if table[_HEIGHT].isna().all():
        raise InputError("No marker was tested, so there is nothing to draw. The notes say why.")
    return table[table[_HEIGHT].notna()]


def _distinct(*coordinates: Float[np.ndarray, " point"]) -> Int[np.ndarray, " kept"]:
    cells = [
        ((values - values.min()) * ((size - 1) / (np.ptp(values) or 1))).astype(int)
        for values, size in zip(coordinates, _CELLS, strict=True)
    ]
    holder = np.full(_CELLS, -1)
    holder[*cells] = np.arange(len(cells[0]))
    return holder[holder >= 0]


def qq(hits: Any, *, level: float = 0.95, ax: Axes = None) -> Axes:
    """Draw a screen's p-values against those that are expected when no marker has an effect.

    Args:
        hits: The table from `jm.screen` or `jm.screen_sets`, or the file that it wrote.
        level: That of the pointwise band, which holds for independent markers.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> hits = jm.screen(fit, jm.datasets.path("genotypes.bed"), on="1->2")
        >>> ax = jm.plot.qq(hits)
    """
    tail, table = (1 - confidence_level(level)) / 2, _tested(hits, "p_value", "burden_p")
    observed, count = np.sort(table[_HEIGHT].to_numpy())[::-1], len(table)
    expected = -np.log10(np.arange(1, count + 1) / (count + 1))
    ax = axis(ax, (4.5, 4.5), xlabel=f"Expected {_LABEL}", ylabel=f"Observed {_LABEL}")
    ranks = np.unique(np.geomspace(1, count, 200).round().astype(int))
    band = (-np.log10(betaincinv(ranks, count + 1 - ranks, q)) for q in (tail, 1 - tail))
    ax.fill_between(expected[ranks - 1], *band, color=GREY, alpha=0.25, linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linewidth=0.8)
    kept = _distinct(expected, observed)
    ax.plot(expected[kept], observed[kept], ".", color=colour(0), markersize=5)
    if "burden_p" not in table:  # the median of combined p-values says nothing of inflation
        ax.set_title(f"Genomic inflation {genomic_inflation(table):.3f}", fontsize="medium")
    return ax


def _genome(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.Series]:
    """Each marker's place and chromosome, and their middles by name, in order of appearance."""
    codes, names = pd.factorize(table["chromosome"])
    position = table["base_pair_location"].to_numpy(float)
    ends = pd.Series(position).groupby(codes).agg(["min", "max"]).to_numpy()
    lengths = ends[:, 1] - ends[:, 0]
    widths = lengths + max(lengths.sum() / 200, 1)
    offsets = np.cumsum(widths) - widths + ends[0, 0]
    return position + (offsets - ends[:, 0])[codes], codes, pd.Series(offsets + lengths / 2, names)


def manhattan(hits: Any, *, threshold: float | None = 5e-8, ax: Axes = None) -> Axes:
    """Draw a screen's p-values along the genome, or in their order if any has no position.

    Args:
        hits: The table from `jm.screen` or `jm.screen_sets`, or the file that it wrote.
        threshold: The p-value at which to draw a line, or None for no line.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> hits = jm.screen(fit, jm.datasets.path("genotypes.bed"), on="1->2")
        >>> ax = jm.plot.manhattan(hits)
    """
    if threshold is not None and not (isinstance(threshold, float) and 0 < threshold < 1):
        raise InputError(
            f"threshold must be a p-value between 0 and 1, or None, not {threshold!r}."
        )
    located = ["chromosome", "base_pair_location"]
    table = _tested(hits, *located)
    ax = axis(ax, (10, 3.5), xlabel="Marker", ylabel=_LABEL, xmargin=0.01)
    height, place, codes = table[_HEIGHT].to_numpy(), np.arange(len(table)) + 1.0, None
    if table.reindex(columns=located).notna().all(axis=None):
        place, codes, middles = _genome(table)
        if len(middles) > 1:
            ax.set_xticks(middles.to_numpy(), map(text, middles.index), fontsize="x-small")
            ax.set_xlabel("Chromosome")
        else:
            ax.set_xlabel(f"Position on chromosome {text(middles.index[0])}")
    kept = _distinct(place, height)
    for parity in (0, 1):
        rows = kept[(0 * kept if codes is None else codes[kept]) % 2 == parity]
        ax.plot(place[rows], height[rows], ".", color=colour(5 * parity), ms=4, rasterized=True)
    if threshold is not None:
        ax.axhline(-np.log10(threshold), color=colour(1), linestyle="--", linewidth=0.8)
    ax.set_ylim(bottom=0)
    return ax
