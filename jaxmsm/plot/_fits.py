"""Figures of a fit's predictions and prevalence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.fitting import Estimate, Fit, Pooled
from jaxmsm.models import as_list
from jaxmsm.plot._canvas import (
    BESIDE,
    GREY,
    Axes,
    axis,
    colour,
    dashes,
    legend,
    marker,
    required,
    state_of,
    text,
)

_POINTS = 101
_REACH = 10  # the factor by which an axis of rates may pass its curves
_ZERO = 1e-7  # a rate that is this share of the largest is left off that axis


def predicting(fit: Any, options: dict[str, Any]) -> Fit | Pooled:
    if options.get("by") is not None:
        raise InputError("This figure is of one group. Leave out by=, and give its values in at=.")
    return fit if isinstance(fit, Pooled) else required(fit, Fit, "a fit")


def _times(start: float, end: float) -> np.ndarray:
    start = finite_number(start, "start")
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
    if np.isnan(found.lower[column]).any():
        ax.set_title("A curve has no band where the data do not determine it", fontsize="medium")
    return _band(ax, index, times, found.value[column], found.lower[column], found.upper[column])


def occupancy(fit: Fit | Pooled, end: float, *, ax: Axes = None, **options: Any) -> Axes:
    """Draw the probability of each state against time, with pointwise confidence bands.

    Args:
        fit: A fit, or the result of `jm.pool`.
        end: The last time to draw.
        ax: The matplotlib axis to draw on. By default a new figure is made.
        **options: Those of `Fit.occupancy`, such as `at`, `state` and `start`.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> ax = jm.plot.occupancy(fit, 10, at={"age": 70})
    """
    found = predicting(fit, options).occupancy(_times(options.get("start", 0.0), end), **options)
    ax = axis(ax, (7.5, 4), xlabel="Time", ylabel=_quantity("Probability", options))
    states = found.axes["state"]
    lines = [_curve(ax, found, np.s_[:, index], index) for index in range(len(states))]
    legend(ax, lines, states, title="State", **BESIDE)
    return ax


def survival(
    fit: Fit | Pooled, end: float, *, label: Any = None, ax: Axes = None, **options: Any
) -> Axes:
    """Draw the probability of being alive against time, with a pointwise confidence band.

    Each call on the same axis adds a curve in a new colour.

    Args:
        fit: A fit, or the result of `jm.pool`.
        end: The last time to draw.
        label: The curve's name in the legend.
        ax: The matplotlib axis to draw on. By default a new figure is made.
        **options: Those of `Fit.survival`, such as `at`, `state` and `start`.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> ax = jm.plot.survival(fit, 10, at={"treated": 0}, label="Untreated")
        >>> ax = jm.plot.survival(fit, 10, at={"treated": 1}, label="Treated", ax=ax)
    """
    found = predicting(fit, options).survival(_times(options.get("start", 0.0), end), **options)
    ax = axis(ax, xlabel="Time", ylabel=_quantity("Survival", options))
    _curve(ax, found, np.s_[:], len(ax.lines)).set_gid(None if label is None else str(label))
    if options.get("versus") is None:
        ax.set_ylim(0, 1.02)
    if named := [line for line in ax.lines if line.get_gid() is not None]:
        legend(ax, named, (line.get_gid() for line in named))
    return ax


def rates(
    fit: Fit | Pooled,
    end: float,
    *,
    start: float = 0.0,
    transitions: Sequence[str] | str | None = None,
    ax: Axes = None,
    **options: Any,
) -> Axes:
    """Draw each transition's rate against time on a log scale, with pointwise confidence bands.

    Args:
        fit: A fit, or the result of `jm.pool`.
        end: The last time to draw.
        start: The first time to draw.
        transitions: Those to draw. By default all are drawn.
        ax: The matplotlib axis to draw on. By default a new figure is made.
        **options: Those of `Fit.rates`, such as `at`.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> transitions = ["well->ill", "well->dead", "ill->dead"]
        >>> model = jm.Markov(transitions, covariates="age", advancing="age", deaths=["dead"])
        >>> fit = jm.fit(model, jm.datasets.ageing())
        >>> ax = jm.plot.rates(fit, 90, start=60)
    """
    found = predicting(fit, options).rates(time=_times(start, end), **options)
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
        (8, 4),
        xlabel=_time_label(fit),
        ylabel=_quantity("Rate", options),
        yscale="linear" if is_difference else "log",
    )
    lines = [_curve(ax, found, np.s_[:, *places[name]], index) for index, name in enumerate(names)]
    if not is_difference:  # what runs to 0 or infinity must not flatten the other curves
        drawn = np.concatenate([line.get_ydata() for line in lines])
        drawn, (low, high) = drawn[drawn > _ZERO * np.nanmax(drawn)], ax.get_ylim()
        ax.set_ylim(max(low, drawn.min() / _REACH), min(high, drawn.max() * _REACH))
        unseen = [np.nanmax(line.get_ydata()) < drawn.min() for line in lines]
        names = [
            f"{name} (about 0)" if zero else name for name, zero in zip(names, unseen, strict=True)
        ]
        ax.yaxis.set_major_formatter("{x:g}")
    legend(ax, lines, names, "->", title="Transition", **BESIDE)
    return ax


def life_expectancy(
    fit: Fit | Pooled, end: float, *, start: float = 0.0, ax: Axes = None, **options: Any
) -> Axes:
    """Draw the mean time left in each living state and in total against age, with bands.

    Args:
        fit: A fit, or the result of `jm.pool`.
        end: The last age to draw.
        start: The first age to draw.
        ax: The matplotlib axis to draw on. By default a new figure is made.
        **options: Those of `Fit.life_expectancy`, such as `at` and `state`.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> transitions = ["well->ill", "well->dead", "ill->dead"]
        >>> model = jm.Markov(transitions, covariates="age", advancing="age", deaths=["dead"])
        >>> fit = jm.fit(model, jm.datasets.ageing())
        >>> ax = jm.plot.life_expectancy(fit, 90, start=60)
    """
    times = _times(start, end)[::4]
    found = predicting(fit, options).life_expectancy(times, **options)
    ax = axis(ax, (7.5, 4), xlabel=_time_label(fit), ylabel=_quantity("Life expectancy", options))
    states = found.axes["state"]
    lines = [_curve(ax, found, np.s_[:, index], index) for index in range(len(states))]
    if options.get("versus") is None:
        ax.set_ylim(bottom=0)
    legend(ax, lines, [*(f"In state {state}" for state in states[:-1]), "In total"], **BESIDE)
    return ax


def _time_label(fit: Fit | Pooled) -> str:
    name = state_of(fit).predictor.time_name
    return text(name[:1].upper() + name[1:])


def prevalence(fit: Fit, times: Any = None, *, ax: Axes = None, **options: Any) -> Axes:
    """Draw each state's observed share as points, and its expected share as a line with a band.

    Args:
        fit: The fitted model.
        times: The times at which to count. By default there are 11, across the panel's range.
        ax: The matplotlib axis to draw on. By default a new figure is made.
        **options: Those of `Fit.prevalence`, except `by`.

    Returns:
        The axis.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> ax = jm.plot.prevalence(fit, [0, 1, 2, 3, 4, 5])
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
    legend(ax, keys, labels, **BESIDE)
    return ax
