"""The scenarios of a grid, each of which is a study and a sample size."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError, choices, listing
from jaxmsm.data import MOST_SCENARIOS, Panel
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import Protocol
from jaxmsm.studies.grids._axes import PROTOCOL, Axis

Cell = tuple[Any, ...]
"""What each axis shows for one scenario. The sample size comes first."""


@dataclass(frozen=True)
class Scenarios:
    """`vary` gives the study with other arguments. Each is made when it is needed, and not kept."""

    base: PreparedStudy
    vary: Callable[..., Any]
    axes: list[Axis]

    def __len__(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The values of each axis, as the tables show them."""
        return {axis.column: [*axis.values] for axis in self.axes}

    @property
    def cells(self) -> list[Cell]:
        return list(itertools.product(*(axis.values for axis in self.axes)))

    def check(self) -> None:
        """Every protocol is checked, and a study with each value of each axis."""
        if (count := math.prod(len(axis.values) for axis in self.axes)) > MOST_SCENARIOS:
            raise InputError(
                f"The grid has {count:,} scenarios, and the limit is {MOST_SCENARIOS:,}. Give the "
                "axes fewer values, or split it into several grids."
            )
        first = self.cells[0]
        for cell in self.cells:
            changes = sum(own != theirs for own, theirs in zip(cell[1:], first[1:], strict=True))
            if cell[0] == first[0]:
                self._named(self.protocol if changes > 1 else self.study, cell)

    def _named(self, function: Callable[[Cell], Any], cell: Cell) -> Any:
        try:
            return function(cell)
        except InputError as error:
            raise InputError(f"In the scenario with {self.described(cell)}: {error}") from None

    def described(self, cell: Cell) -> str:
        return listing(f"{name} = {value}" for name, value in zip(self.columns, cell, strict=True))

    def _chosen(self, cell: Cell, *arguments: str) -> dict[str, Any]:
        pairs = zip(self.axes, cell, strict=True)
        return {
            x.key or x.argument: x.values[shown] for x, shown in pairs if x.argument in arguments
        }

    def protocol(self, cell: Cell) -> Protocol:
        """A model in steps keeps the length of a step as its number of visits changes."""
        changes, protocol = self._chosen(cell, *PROTOCOL), self.base.protocol
        if self.base.model.discrete_time and isinstance(changes.get("visits"), Integral):
            protocol = self.base.with_visits(changes["visits"])
        return replace(protocol, **changes)

    def study(self, cell: Cell) -> Any:
        shapes = dict(self.base.context.shapes or {}) | self._chosen(cell, "shapes")
        truth = self._chosen(cell, "truth")
        return self.vary(protocol=self.protocol(cell), truth=truth, shapes=shapes)

    def by_study(self) -> Iterator[tuple[Any, list[Cell]]]:
        """Each study with its cells, which differ only in their sample sizes."""
        sizes, *others = (axis.values for axis in self.axes)
        for rest in itertools.product(*others):
            cells = [(n, *rest) for n in sizes]
            yield self._named(self.study, cells[0]), cells

    def panel(self, cell: Cell, seed: int, known: bool, number: int) -> Panel:
        return self.study(cell)._prepared.panel(seed, number, cell[0], known)

    def table(self, parts: Mapping[Cell, pd.DataFrame]) -> pd.DataFrame:
        """The tables of the cells, one below another, after a column for each axis."""
        cells = self.cells
        rows = pd.DataFrame(cells, columns=[*self.columns])
        rows = rows.take(rows.index.repeat([len(parts[cell]) for cell in cells]))
        below = pd.concat([parts[cell] for cell in cells], ignore_index=True)
        return pd.concat([rows.reset_index(drop=True), below], axis=1)


def one_of(axes: Mapping[str, list[Any]], given: Mapping[str, Any]) -> Cell:
    """The value of each axis. One with a single value may be left out."""
    require_values(axes, given)
    for name, values in axes.items():
        if name not in given and len(values) > 1:
            raise InputError(
                f"Say which value of {name} is wanted. Choose from: {listing(values)}."
            )
    return tuple(given.get(name, values[0]) for name, values in axes.items())


def require_values(axes: Mapping[str, list[Any]], given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if name not in axes:
            raise InputError(f"The grid has no axis {name!r}. {choices(name, axes)}")
        if value not in axes[name]:
            raise InputError(f"{name} has no value {value!r}. Choose from: {listing(axes[name])}.")
