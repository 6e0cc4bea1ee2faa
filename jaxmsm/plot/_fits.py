"""Figures of a fit's predictions, prevalence and effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.fitting import Estimate, Fit, converged_state
from jaxmsm.models import as_list
from jaxmsm.plot._canvas import GREY, Axes, axis, colour, dashes, legend, marker, required, text

_POINTS = 101
_REACH = 10  # the factor by which an axis of rates may pass its curves


def _times(end: float, options: dict[str, Any]) -> np.ndarray:
    start = finite_number(options.get("start", 0.0), "start")
    if finite_number(end, "end") <= start:
        raise InputError(f"end={end:g} must be after start={start:g}.")
    return np.linspace(start, end, _POINTS)


def _quantity(name: str, options: dict[str, Any]) -> str:
    versus = options.get("versus") is not None
    return f"{name}, {options.get('contrast', 'difference')}" if versus else name


def _band(ax: Axes, index: int, times: Any, value: Any, lower: Any, upper: Any) -> Any:
    ax.fill_between(times, lower, upper, color=colour(index), alpha=0.2, linewidth=0)
    return ax.plot(times, value, color=colour(index), linestyle=dashes(index))[0]


def _curve(ax: Axes, found: Estimate, column: Any, index: int) -> Any:
    times = found.axes["time"]
    ax.set_xlim(times[0], times[-1])
    return _band(ax, index, times, found.value[column], found.lower[column], found.upper[column])


def occupancy(fit: Fit, end: float, *, ax: Axes = None, **options: Any) -> Axes:
    """The probability of each state up to `end`, with bands. Options are `Fit.occupancy`'s."""
    found = required(fit, Fit, "a fit").occupancy(_times(end, options), **options)
    ax = axis(ax, xlabel="Time", ylabel=_quantity("Probability", options))
    states = found.axes["state"]
    lines = [_curve(ax, found, np.s_[:, index], index) for index in range(len(states))]
    legend(ax, lines, states, title="State")
    return ax


def survival(fit: Fit, end: float, *, label: Any = None, ax: Axes = None, **options: Any) -> Axes:
    """Survival up to `end`, with a band. Options are `Fit.survival`'s.

    Each call on one axis adds a curve in a new colour, which `label` names in the legend.
    """
    found = required(fit, Fit, "a fit").survival(_times(end, options), **options)
    ax = axis(ax, xlabel="Time", ylabel=_quantity("Survival", options))
    _curve(ax, found, np.s_[:], len(ax.lines)).set_gid(None if label is None else str(label))
    if options.get("versus") is None:
        ax.set_ylim(0, 1.02)
    if named := [line for line in ax.lines if line.get_gid() is not None]:
        legend(ax, named, (line.get_gid() for line in named))
    return ax


def rates(
    fit: Fit,
    end: float,
    *,
    start: float = 0.0,
    transitions: Sequence[str] | str | None = None,
    ax: Axes = None,
    **options: Any,
) -> Axes:
    """Each transition's rate from `start` to `end`, with bands. Options are `Fit.rates`'s."""
    found = required(fit, Fit, "a fit").rates(time=_times(end, {"start": start}), **options)
    states = found.axes["from"]
    places = {
        f"{a}->{b}": (i, j) for i, a in enumerate(states) for j, b in enumerate(states) if i != j
    }
    known = [name for name, place in places.items() if np.nan_to_num(found.value[:, *place]).any()]
    names = known if transitions is None else as_list(transitions, "transitions", '["1->2"]')
    for name in set(names) - set(known):
        raise InputError(f"There is no rate of {name!r} to draw. {choices(name, known)}")
    is_difference = _quantity("", options).endswith("difference")
    ax = axis(
        ax,
        (7, 4),
        xlabel=_time_label(fit),
        ylabel=_quantity("Rate", options),
        yscale="linear" if is_difference else "log",
    )
    lines = [_curve(ax, found, np.s_[:, *places[name]], index) for index, name in enumerate(names)]
    if not is_difference:  # a band that runs to 0 or infinity must not flatten the curves
        drawn = np.concatenate([line.get_ydata() for line in lines])
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, drawn[drawn > 0].min() / _REACH), min(high, np.nanmax(drawn) * _REACH))
        ax.yaxis.set_major_formatter("{x:g}")
    legend(ax, lines, names, title="Transition", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def life_expectancy(
    fit: Fit, end: float, *, start: float = 0.0, ax: Axes = None, **options: Any
) -> Axes:
    """The time left in each state and in total, for ages from `start` to `end`, with bands.

    Options are `Fit.life_expectancy`'s.
    """
    times = _times(end, {"start": start})[::4]
    found = required(fit, Fit, "a fit").life_expectancy(times, **options)
    ax = axis(ax, xlabel=_time_label(fit), ylabel=_quantity("Life expectancy", options))
    states = found.axes["state"]
    lines = [_curve(ax, found, np.s_[:, index], index) for index in range(len(states))]
    if options.get("versus") is None:
        ax.set_ylim(bottom=0)
    legend(ax, lines, [*(f"In state {state}" for state in states[:-1]), "In total"])
    return ax


def _time_label(fit: Fit) -> str:
    name = converged_state(fit, "drawing it").predictor.time_name
    return text(name[:1].upper() + name[1:])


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
        line = _band(ax, index, rows.index, rows["expected"], rows["lower"], rows["upper"])
        keys.append((line, *ax.plot(rows["observed"], marker(index), color=own, markersize=5)))
    keys += [ax.plot(np.nan, style, color=GREY)[0] for style in ("o", "-")]
    labels = [*(f"State {state}" for state in states), "Observed", "Expected"]
    legend(ax, keys, labels, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def forest(
    fit: Fit, labels: Sequence[str] | str | None = None, *, level: float = 0.95, ax: Axes = None
) -> Axes:
    """Effects with their intervals: by default the ratios, or failing those the others."""
    converged_state(fit, "drawing its effects")
    table = fit.summary(level=level)
    ratios, logged = table["kind"].str.contains("ratio"), table["estimate"] != table["coef"]
    if labels is None:
        labels = table.index[ratios if ratios.any() else table["z"].notna()].tolist()
    names = as_list(labels, "labels", '["1->2:age"]')
    for name in names:
        if name not in table.index:
            raise InputError(f"There is no parameter {name!r}. {choices(name, table.index)}")
    if logged[names].nunique() != 1:
        raise InputError("Give labels= one or more effects, either all ratios or all differences.")
    rows, log = table.loc[names], bool(logged[names].all())
    ax = axis(
        ax,
        (6, 1.3 + 0.3 * len(rows)),
        xscale="log" if log else "linear",
        xlabel=f"{' or '.join(rows['kind'].unique()).capitalize()}, with {100 * level:g}% interval",
        ylim=(len(rows) - 0.5, -0.5),
    )
    places = np.arange(len(rows))
    ax.axvline(float(log), color=GREY, linewidth=0.8)
    ax.hlines(places, rows["lower"], rows["upper"], color=colour(0))
    estimated = rows["note"].isin(["", "fixed", "penalised"])
    ax.plot(rows["estimate"].where(estimated), places, "s", color=colour(0))
    notes = rows["note"].map(lambda note: note and f" ({note})")
    ax.set_yticks(places, [text(name + note) for name, note in notes.items()])
    if log:
        _plain_ticks(ax)
    return ax


def _plain_ticks(ax: Axes) -> None:
    """As 0.5, 1 and 2, where a log axis would have powers of ten."""
    from matplotlib import ticker

    decades = float(np.diff(np.log10(ax.get_xlim()))[0])
    if decades < 3:
        near = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(near if decades < 0.8 else ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
