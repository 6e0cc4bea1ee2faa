"""What the figures share."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from jaxmsm._errors import InputError, extra
from jaxmsm.fitting import Fitted, Pooled, converged_state

Axes = Any  # matplotlib is optional
T = TypeVar("T")

# Okabe and Ito's, which stay distinct in colour blindness
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
_LINE = 40  # characters of an entry in a legend
GREY = "#777777"
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # for a legend


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int, shift: int = 0) -> str:
    """Solid, until the colours begin again."""
    return _DASHES[(index // len(_COLOURS) + shift) % len(_DASHES)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def text(label: Any) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return str(label).replace("$", r"\$")


def wrapped(label: Any, width: int, joint: str = "") -> list[str]:
    """The lines of a label, which is broken after the first `joint` if it must be broken."""
    whole = str(label)
    head, joint, tail = whole.partition(joint) if joint else (whole, "", "")
    parts = [head + joint, tail] if len(whole) > width else [whole]
    return [line for part in parts for line in textwrap.wrap(part, width)] or [""]


def axis(ax: Axes, size: tuple[float, float] = (6, 4), **settings: Any) -> Axes:
    if ax is None:
        pyplot = extra("matplotlib.pyplot", "plot", "A figure")
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise InputError(f"ax must be one matplotlib axis, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(**settings)
    return ax


def legend(
    ax: Axes, handles: Sequence[Any], labels: Iterable[Any], joint: str = "", **how: Any
) -> None:
    """The texts are set afterwards, since a legend leaves out labels that begin with _."""
    drawn = ax.legend(handles, ["label"] * len(handles), frameon=False, **how)
    for entry, label in zip(drawn.get_texts(), labels, strict=True):
        entry.set_text(text("\n".join(wrapped(label, _LINE, joint))))


def state_of(fit: Any) -> Fitted:
    """That of a fit, or of the first of those that were pooled."""
    return converged_state(fit.fits[0] if isinstance(fit, Pooled) else fit, "drawing it")


def required(given: Any, kind: type[T], what: str) -> T:
    if not isinstance(given, kind):
        raise InputError(f"This figure is of {what}, not {type(given).__name__}.")
    return given
