"""A figure of a grid as panels, with one for each value of one or two of the grid's axes."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, counted, extra
from jaxmsm.models import as_list
from jaxmsm.plot._canvas import BESIDE, Axes, axis, legend, text

_MOST_PANELS = 100
_COLUMNS = 4  # after which the panels of one axis go on in another row
_PANEL, _LEGEND = (3.2, 2.8), 2.0  # inches

Draw = Callable[[Axes, dict[str, Any]], Mapping[str, Any]]
"""Draws the scenarios that have these values, and gives the handles of the legend by entry."""


def facet_axes(by: Any, known: Sequence[str]) -> list[str]:
    """The names in `by`, which must be among those that can have panels."""
    names = as_list(by, "by", '["visits", "analysis"]')
    for name in names:
        if name not in known:
            raise InputError(f"This figure can have no panels by {name!r}. {choices(name, known)}")
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError("by= takes one axis of the grid, or two for the rows and the columns.")
    return names


def described(values: Mapping[str, Any]) -> str:
    """Such as "visits = 4, naive". The name of an analysis stands alone."""
    return ", ".join(x if name == "analysis" else f"{name} = {x}" for name, x in values.items())


def faceted(
    draw: Draw, table: pd.DataFrame, by: list[str], ax: Axes, heading: str, **settings: Any
) -> Axes:
    """One axis, or an array with a dimension for each of the table's columns `by`."""
    if not by:
        ax = axis(ax, (7.5, 4), **settings)
        if heading:
            ax.set_title(heading, fontsize="medium")
        _legend(ax, draw(ax, {}))
        return ax
    values = [table[name].unique().tolist() for name in by]
    shape = tuple(map(len, values))
    panels = _new_panels(shape, heading) if ax is None else _given_panels(ax, shape)
    for panel, cell in zip(panels.flat, product(*values), strict=True):
        own = dict(zip(by, cell, strict=True))
        entries = draw(axis(panel, **settings), own)
        above = f"{heading}\n" if heading and ax is not None else ""
        panel.set_title(above + text(described(own)), fontsize="medium")
    _share_scale(panels)
    _legend(max(panels.flat, key=lambda x: (x.get_position().x1, x.get_position().y1)), entries)
    return panels


def _legend(ax: Axes, entries: Mapping[str, Any]) -> None:
    if len(entries) > 1:
        legend(ax, [*entries.values()], entries, fontsize="small", **BESIDE)


def _new_panels(shape: tuple[int, ...], heading: str) -> np.ndarray:
    if (count := int(np.prod(shape))) > _MOST_PANELS:
        raise InputError(
            f"That would be {count:,} panels, and the limit is {_MOST_PANELS}. Choose another axis "
            "in by=, or pick scenarios with where=."
        )
    columns = shape[1] if len(shape) == 2 else min(count, _COLUMNS)
    rows = -(-count // columns)
    size = (_PANEL[0] * columns + _LEGEND, _PANEL[1] * rows + 0.5)
    pyplot = extra("matplotlib.pyplot", "plot", "A figure")
    figure = pyplot.figure(figsize=size, layout="constrained")
    figure.suptitle(heading)
    grid = figure.add_gridspec(rows, columns)
    return np.array([figure.add_subplot(grid[place]) for place in range(count)]).reshape(shape)


def _given_panels(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    panels, count = np.array(given, object), int(np.prod(shape))
    if panels.size != count:
        raise InputError(
            f"by= makes {counted(count, 'panel')}, and ax= has {panels.size}. Give it a matplotlib "
            "axis for each, or leave it out."
        )
    return panels.reshape(shape)


def _share_scale(panels: np.ndarray) -> None:
    """All get one vertical range, and only those furthest to the left keep its label."""
    limits = np.array([panel.get_ylim() for panel in panels.flat])
    left = min(panel.get_position().x0 for panel in panels.flat)
    for panel in panels.flat:
        panel.set_ylim(limits.min(), limits.max())
        if not np.isclose(panel.get_position().x0, left):
            panel.set_ylabel("")
