"""Figures of a model's states, and of subjects' ways through them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.data import Panel, label_text
from jaxmsm.fitting import Fit
from jaxmsm.models import as_list
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, legend, marker, required, text

_SUBJECTS = 25
_BEND = 0.15  # of an arrow that has an opposite, over its length


def _arrows(model: Any, options: dict[str, Any]) -> tuple[Sequence[str], dict[tuple, str]]:
    """The states, and a caption for each pair of their numbers that has a transition."""
    if isinstance(model, Fit):
        options.setdefault("time", model._fitted.predictor.usual_time)
        rates = model.rates(**options)
        if "time" in rates.axes:
            raise InputError("A diagram is of one time. For several, see jm.plot.rates.")
        edges = map(tuple, np.argwhere(rates.value > 0))
        return rates.axes["from"], {pair: f"{rates.value[pair]:.3g}" for pair in edges}
    if not hasattr(model, "transitions") or options:
        raise InputError("A diagram is of a continuous-time model, or with options of its fit.")
    pairs = (tuple(map(model.states.index, name.split("->"))) for name in model.transitions)
    return model.states, dict.fromkeys(pairs, "")


def diagram(model: Any, *, ax: Axes = None, **options: Any) -> Axes:
    """A model's states and transitions. For a fit, with the rates; options are `Fit.rates`'s."""
    states, arrows = _arrows(model, options)
    ax = axis(ax, (5, 4.5), xlim=(-1.3, 1.3), ylim=(-1.2, 1.2), aspect="equal")
    ax.set_axis_off()
    places = np.exp(1j * np.pi * (0.5 + (1 - 2 * np.arange(len(states))) / len(states)))
    box = {"boxstyle": "round,pad=0.7", "facecolor": "#E3F0F8", "edgecolor": colour(0)}
    nodes = [
        ax.text(at.real, at.imag, text(state), ha="center", va="center", bbox=box)
        for at, state in zip(places, states, strict=True)
    ]
    for (source, target), caption in arrows.items():
        bend, start, end = _BEND * ((target, source) in arrows), places[source], places[target]
        style = {
            "arrowstyle": "-|>",
            "color": GREY,
            "connectionstyle": f"arc3,rad={bend}",
            "mutation_scale": 15,
            "patchA": nodes[source].get_bbox_patch(),
            "patchB": nodes[target].get_bbox_patch(),
        }
        ax.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=style, zorder=4)
        at = start + (end - start) * (0.32 - 0.44j * bend)  # clear of where diagonals cross
        if caption:
            blank = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            ax.text(at.real, at.imag, caption, ha="center", va="center", bbox=blank, zorder=5)
    return ax


def timelines(panel: Panel, subjects: Any = None, *, ax: Axes = None) -> Axes:
    """The state at each visit of these subjects; by default the first 25."""
    states = required(panel, Panel, "a panel").state_table().index
    numbers = {label_text(name): number for number, name in enumerate(panel.subjects)}
    names = list(numbers)[:_SUBJECTS]
    if subjects is not None:
        names = [label_text(name) for name in as_list(subjects, "subjects", "[1, 2]")]
    for name in names:
        if name not in numbers:
            raise InputError(f"There is no subject {name}. Give IDs from panel.subjects.")
    place = np.full(panel.n_subjects, np.nan)
    place[[numbers[name] for name in names]] = np.arange(len(names))
    ax = axis(ax, (7, 1.2 + 0.2 * len(names)), xlabel=text(panel.time), ylabel=text(panel.subject))
    ax.set_yticks(range(len(names)), map(text, names))
    ax.set_ylim(len(names) - 0.3, -0.7)
    first, shown = panel.first_rows(), ~np.isnan(place)
    spans = (edge.reduceat(panel.row_time, first)[shown] for edge in (np.minimum, np.maximum))
    ax.hlines(place[shown], *spans, color=GREY, linewidth=0.6)
    (codes, labels), points = panel.state_codes(), []
    for index, state in enumerate(states):
        rows = (codes == labels.index(state)) & shown[panel.row_subject]
        where = (panel.row_time[rows], place[panel.row_subject[rows]])
        points += ax.plot(*where, marker(index), color=colour(index), markersize=5)
    legend(ax, points, states, title=text(panel.state), loc="upper left", bbox_to_anchor=(1, 1))
    return ax
