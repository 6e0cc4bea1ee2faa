"""The figure that each command draws for --plot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import jaxmsm as jm
from jaxmsm._errors import extra
from jaxmsm._files import replacing
from jaxmsm.cli._design import test_options
from jaxmsm.screens import read_hits

_FORMATS = (".png", ".pdf", ".svg")
_MOST_COLUMNS = 6
_MEASURES = ("bias", "coverage", "rejection")


def require(path: Path) -> None:
    """Check before the work that a figure of this format can be drawn."""
    if path.suffix.lower() not in _FORMATS:
        raise jm.InputError(f"--plot takes a file that ends in {', '.join(_FORMATS)}: {path}")
    extra("matplotlib", "plot", "--plot")


@contextmanager
def _panels(path: Path, widths: list[float], count: int, height: float = 4) -> Iterator[list[Any]]:
    """`count` axes, in rows that have these widths."""
    from matplotlib.figure import Figure

    rows = -(-count // len(widths))
    figure = Figure((sum(widths), height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, len(widths), width_ratios=widths)
    yield [figure.add_subplot(grid[index]) for index in range(count)]
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=200)


def of_fit(fit: jm.Fit, path: Path) -> None:
    """A mixture has no one set of rates, so its diagram is bare."""
    summary, model = fit.summary(), fit.model
    states, effects = "predictions" in model.capabilities, int(summary["z"].notna().sum())
    widths = [5.0] * states + [6.0] * (effects > 0 or not states)
    with _panels(path, widths, len(widths), max(4.5, 1.3 + 0.25 * effects)) as axes:
        if states:
            jm.plot.diagram(fit if "rates" in model.capabilities else model, ax=axes.pop(0))
        for ax in axes:
            jm.plot.forest(fit, ax=ax)


def of_design(
    study: jm.Study | jm.Grid, asked: dict[str, Any], best: dict[str, Any] | None, path: Path
) -> None:
    widths = [5.0] * (1 + (best is not None))
    with _panels(path, widths, len(widths)) as axes:
        jm.plot.power(study, asked["labels"], ax=axes[0], **test_options(asked))
        if best is not None:
            table = pd.DataFrame.from_dict(best["table"], orient="index")
            jm.plot.cost(jm.Design(**best | {"table": table}), ax=axes[1])


def of_replicates(runs: jm.Replicates, path: Path) -> None:
    labels = runs.coef.columns
    with _panels(path, [4.5] * min(len(labels), 3), len(labels), 3) as axes:
        for ax, label in zip(axes, labels, strict=True):
            jm.plot.replicates(runs, label, ax=ax)


def of_grid(runs: jm.GridReplicates, path: Path) -> None:
    """The measures of each label that has a true value: in one row, or a row of panels each."""
    table = runs.summary()
    labels = table["label"][table["truth"].notna()].unique()
    figures, by = [(label, measure) for label in labels for measure in _MEASURES], _facet(runs)
    each = 1 if by is None else len(runs.axes[by])
    widths, height = ([6.5] * len(_MEASURES), 4) if by is None else ([4.5] * each, 3)
    with _panels(path, widths, max(each * len(figures), 1), height) as axes:
        for row, (label, measure) in enumerate(figures):
            own = axes[row] if by is None else axes[each * row : each * (row + 1)]
            jm.plot.performance(runs, label, measure, by=by, ax=own)


def _facet(runs: jm.GridReplicates) -> str | None:
    """The axis for the panels, where three or more vary. The lines go along the first."""
    varying = [name for name, values in runs.axes.items() if len(values) > 1]
    few = (x for x in varying[:0:-1] if x != "analysis" and len(runs.axes[x]) <= _MOST_COLUMNS)
    return next(few, None) if len(varying) > 2 else None


def of_hits(hits: Path, path: Path, threshold: float) -> None:
    table = read_hits(hits, ["p_value", "neg_log_10_p_value"], ["chromosome", "base_pair_location"])
    with _panels(path, [9, 4], 2) as axes:
        jm.plot.manhattan(table, threshold=threshold, ax=axes[0])
        jm.plot.qq(table, ax=axes[1])
