"""The replicates of every scenario and analysis of a grid, as tidy tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError, choices, counted
from jaxmsm.studies.grids._scenarios import Cell, Scenarios, one_of
from jaxmsm.studies.replicates._results import StudyReplicates, require_labels

_SHOWN = ["truth", "bias", "empirical_se", "model_se", "coverage", "rejection", "lr_rejection"]

ByAnalysis = dict[str, StudyReplicates]


@dataclass(frozen=True, repr=False, eq=False)
class GridReplicates:
    """What `Grid.replicate` returns. Each table has a column for each axis, and then `analysis`."""

    _scenarios: Scenarios
    _runs: dict[Cell, ByAnalysis]

    @property
    def _first(self) -> ByAnalysis:
        return next(iter(self._runs.values()))

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each axis as the tables show them, and the names of the analyses."""
        return self._scenarios.columns | {"analysis": [*self._first]}

    def cell(self, where: Mapping[str, Any] | None = None, /, **more: Any) -> StudyReplicates:
        """The replicates of one scenario and analysis, as in `cell(n=200, analysis="naive")`.

        An axis whose name is no Python name goes in a dict, as in `cell({"0->1:x": 0}, n=200)`.
        """
        *cell, analysis = one_of(self.axes, dict(where or {}) | more)
        return self._runs[tuple(cell)][analysis]

    def _table(
        self, function: Callable[[StudyReplicates, ByAnalysis], pd.DataFrame]
    ) -> pd.DataFrame:
        def of_cell(runs: ByAnalysis) -> pd.DataFrame:
            parts = {name: function(own, runs) for name, own in runs.items()}
            return pd.concat(parts, names=["analysis"]).reset_index("analysis")

        return self._scenarios.table({cell: of_cell(runs) for cell, runs in self._runs.items()})

    @property
    def counts(self) -> pd.DataFrame:
        """The number of fits with each status, for each scenario and analysis."""
        return self._table(lambda own, _: pd.DataFrame([own.counts]))

    def estimates(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each scenario, analysis, replicate and label."""
        return self._table(lambda own, _: own.estimates(level=level))

    def summary(
        self,
        *,
        level: float = 0.95,
        null: float | Mapping[str, float] = 0.0,
        truth: Mapping[str, float] | None = None,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """A row for each scenario, analysis and label, with the columns of one run's summary.

        `relative_precision` is the variance of the `reference` analysis, by default the first,
        over that of each. The other arguments are as for `StudyReplicates.summary`.
        """
        reference = next(iter(self._first)) if reference is None else reference
        if reference not in self._first:
            raise InputError(
                f"There is no analysis {reference!r}. {choices(reference, self._first)}"
            )
        every = (
            own._estimates.truth.index for runs in self._runs.values() for own in runs.values()
        )
        known = dict.fromkeys(label for labels in every for label in labels)
        for what, given in (("null", null), ("truth", truth)):
            require_labels(getattr(given, "keys", tuple)(), known, what)

        def of_run(own: StudyReplicates, runs: ByAnalysis) -> pd.DataFrame:
            nulls, true = (_among(given, own._estimates.truth.index) for given in (null, truth))
            table = own.summary(level=level, null=nulls, truth=true, reference=runs[reference])
            return table.reset_index()

        return self._table(of_run)

    def __repr__(self) -> str:
        table, count = self.summary(), len(next(iter(self._first.values())))
        shown = table[[*self.axes, "label", *(x for x in _SHOWN if x in table), "n_failed"]]
        text = shown.to_string(index=False, float_format="{:#.4g}".format, na_rep="", max_rows=60)
        return f"{counted(count, 'replicate')} of {counted(len(self._runs), 'scenario')}\n{text}"


def _among(given: Any, labels: pd.Index) -> Any:
    return {k: v for k, v in given.items() if k in labels} if hasattr(given, "items") else given
