"""The figure of observed against expected prevalence."""

from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.fitting import Fit
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, dashes, legend, marker, required


def prevalence(fit: Fit, times: Any = None, *, ax: Axes = None, **options: Any) -> Axes:
    """Each state's observed share as points, and its expected share as a line with a band.

    Options are `Fit.prevalence`'s, except `by`.
    """
    if options.get("by") is not None:
        raise InputError("The figure is of one group. For several, see fit.prevalence(by=).")
    table = required(fit, Fit, "a fit").prevalence(times, **options)
    shares = table.div(table["at_risk"].where(table["at_risk"] > 0), axis=0)
    ax = axis(ax, (7, 4), xlabel="Time", ylabel="Share of those at risk", ylim=(-0.02, 1.02))
    states, keys = table.index.unique("state"), []
    for index, state in enumerate(states):
        rows, own = shares.xs(state, level="state"), colour(index)
        ax.fill_between(rows.index, rows["lower"], rows["upper"], color=own, alpha=0.2, linewidth=0)
        (line,) = ax.plot(rows["expected"], color=own, linestyle=dashes(index))
        keys.append((line, *ax.plot(rows["observed"], marker(index), color=own, markersize=5)))
    keys += [ax.plot(np.nan, style, color=GREY)[0] for style in ("o", "-")]
    labels = [*(f"State {state}" for state in states), "Observed", "Expected"]
    legend(ax, keys, labels, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
