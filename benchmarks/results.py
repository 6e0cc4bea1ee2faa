"""Tables and figures of the reproductions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
_FOLDER = Path("build/figures")


def show(title: str, rows: dict[Any, dict[str, float]]) -> None:
    """A column that ends in z holds distances in Monte Carlo errors."""
    table = pd.DataFrame.from_dict(rows, orient="index")
    z = table.filter(regex=" z$").abs().to_numpy()
    print(
        f"{title}\n{table.round(4).to_string()}\n{(z < 3).sum()} of {z.size} within 3 Monte Carlo "
        "errors\n",
        flush=True,
    )


@contextmanager
def panels(name: str, rows: int, columns: int) -> Iterator[Any]:
    """The axes of a figure, which is then saved with a legend in the first."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(0.8 + 3.4 * columns, 0.8 + 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    yield axes
    axes[0].legend()
    _FOLDER.mkdir(parents=True, exist_ok=True)
    figure.savefig(_FOLDER / f"{name}.png", dpi=110)
    print(f"Drew {_FOLDER}/{name}.png", flush=True)
