"""Figures of a model's states, and of subjects' ways through them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmsm._errors import InputError
from jaxmsm.data import Panel, label_text
from jaxmsm.fitting import Fit, Pooled
from jaxmsm.models import as_list
from jaxmsm.plot._canvas import (
    BESIDE,
    GREY,
    Axes,
    axis,
    colour,
    legend,
    marker,
    required,
    state_of,
    text,
    wrapped,
)
from jaxmsm.plot._fits import predicting
from jaxmsm.plot._layout import arranged

_SUBJECTS = 25
_POINTS, _LETTER = 10, 0.09 + 0.17j  # the size of the type, and the inches that a letter takes
_PADDING = 0.35 + 0.3j
_LINE = 16  # characters of a state's name


def _arrows(model: Any, options: dict[str, Any]) -> tuple[Sequence[str], dict[tuple, str], str]:
    """The states, a caption for each pair of their numbers that has a transition, and a title."""
    if isinstance(model, Fit | Pooled):
        return _rates(model, options)
    if not hasattr(model, "transitions") or options:
        raise InputError("A diagram is of a continuous-time model, or with options of its fit.")
    pairs = (tuple(map(model.states.index, name.split("->"))) for name in model.transitions)
    return model.states, dict.fromkeys(pairs, ""), ""


def _rates(
    fit: Fit | Pooled, options: dict[str, Any]
) -> tuple[Sequence[str], dict[tuple, str], str]:
    predictor = state_of(fit).predictor
    time = options.setdefault("time", predictor.usual_time)
    rates = predicting(fit, options).rates(**options)
    if "time" in rates.axes:
        raise InputError("A diagram is of one time. For several, see jm.plot.rates.")
    own = {name: x for name, x in options.items() if name not in ("versus", "contrast")}
    plain = rates if own.keys() == options.keys() else fit.rates(**own)
    edges = map(tuple, np.argwhere(plain.value > 0))  # a contrast can have any sign
    when = {predictor.time_name: time} if predictor.changes_with_time else {}
    title, where = "Rates", _values(" at", when | rates.at)
    if options.get("versus") is not None:
        changed = {name: x for name, x in rates.versus.items() if x != rates.at.get(name)}
        title = f"{options.get('contrast', 'difference').capitalize()} of rates"
        where += _values(", versus", changed)
    return rates.axes["from"], {pair: f"{rates.value[pair]:.3g}" for pair in edges}, title + where


def _values(opening: str, values: dict[str, Any]) -> str:
    """Such as " at age = 59.45, site = east". Its no-break spaces keep each pair on a line."""

    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:.6g}"

    pairs = (f"{name}\xa0=\xa0{shown(value)}" for name, value in values.items())
    return f"{opening} {', '.join(pairs)}" if values else ""


def diagram(model: Any, *, ax: Axes = None, **options: Any) -> Axes:
    """Draw a model's states as boxes, and its transitions as arrows.

    For a fit, the title gives the covariate values at which the rates are taken, and the time if
    they change with it.

    Args:
        model: A model, or a fit or pooled fits, whose rates are then written beside the arrows.
        ax: The matplotlib axis to draw on. By default a figure of the size that the diagram needs
            is made. On a smaller axis the text is made smaller.
        **options: For a fit, those of `Fit.rates`, such as `at`. If the time column advances,
            `time` is its mean by default.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> ax = jm.plot.diagram(jm.Markov(["well->ill", "well->dead", "ill->dead"]))
        >>> ax.figure.savefig("states.png")
    """
    states, arrows, title = _arrows(model, options)
    names = [wrapped(state, _LINE) for state in states]
    widest = max(len(line) for name in names for line in name)
    box = complex(_LETTER.real * widest, _LETTER.imag * max(map(len, names))) + _PADDING
    pairs = np.array(list(arrows), int).reshape(-1, 2)
    sizes = [complex(_LETTER.real * len(caption), _LETTER.imag) for caption in arrows.values()]
    places, starts, ends, centres = arranged(len(states), pairs, box, sizes)
    ax, scale = _canvas_for(ax, np.r_[places, centres], box)
    style = {"ha": "center", "va": "center", "fontsize": _POINTS * scale}
    for at, name in zip(places, names, strict=True):
        _box(ax, at, box)
        ax.text(at.real, at.imag, text("\n".join(name)), **style)
    head = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}
    for start, end, at, caption in zip(starts, ends, centres, arrows.values(), strict=True):
        tips = (end.real, end.imag), (start.real, start.imag)
        ax.annotate("", *tips, arrowprops=head | {"mutation_scale": 13 * scale})
        if caption:
            ax.text(at.real, at.imag, caption, **style)
    lines = wrapped(title, max(int(np.ptp(ax.get_xlim()) / _LETTER.real), _LINE))
    ax.set_title(text("\n".join(lines).replace("\xa0", " ")), fontsize=_POINTS * scale)
    return ax


def _canvas_for(ax: Axes, centres: np.ndarray, box: complex) -> tuple[Axes, float]:
    """An axis in inches that holds boxes at these centres, and the scale at which it shows them."""
    margin = (box + _PADDING) / 2
    xlim, ylim = (
        (part(centres).min() - part(margin), part(centres).max() + part(margin))
        for part in (np.real, np.imag)
    )
    needed = np.array([np.ptp(xlim), np.ptp(ylim)])
    ax = axis(ax, (1.3 * needed[0], 1.3 * needed[1]), xlim=xlim, ylim=ylim, aspect="equal")
    ax.set_axis_off()
    inches = ax.get_position(original=True).size * ax.figure.bbox.size / ax.figure.dpi
    return ax, min(*(inches / needed), 1.0)


def _box(ax: Axes, centre: complex, size: complex) -> None:
    from matplotlib.patches import FancyBboxPatch

    corner, shape = centre - size / 2, "round,pad=0,rounding_size=0.08"
    colours: dict[str, Any] = {"facecolor": "#E3F0F8", "edgecolor": colour(0)}
    ax.add_patch(FancyBboxPatch((corner.real, corner.imag), size.real, size.imag, shape, **colours))


def timelines(panel: Panel, subjects: Any = None, *, ax: Axes = None) -> Axes:
    """Draw the state that was recorded at each visit, with a line for each subject.

    Args:
        panel: The data.
        subjects: The IDs of those to draw. By default they are the first 25.
        ax: The matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> ax = jm.plot.timelines(jm.datasets.cohort(), [1, 2, 3])
    """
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
    legend(ax, points, states, title=text(panel.state), **BESIDE)
    return ax
