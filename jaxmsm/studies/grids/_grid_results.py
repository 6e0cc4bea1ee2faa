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
    """The fits of every scenario and analysis, as `Grid.replicate` returns them.

    Each of its tables has a column for each axis, and then the column `analysis`.

    Attributes:
        axes: A dict of the values of each axis, and of the names of the analyses.
        counts: A DataFrame of the number of fits with each status.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
        ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
        ... )
        >>> runs = study.grid(n=[200], truth={"1->2:x": [0, 0.5]}).replicate(100, seed=1)
        >>> print(runs.counts[["n", "1->2:x", "analysis", "converged"]])
             n  1->2:x analysis  converged
        0  200     0.0     true        100
        1  200     0.5     true        100
    """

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
        """Get the replicates of one scenario and analysis.

        Args:
            where: A dict of values by axis, for names such as "1->2:x" that cannot be keywords.
            **more: The values of the other axes, and `analysis`. An axis with only one value may be
                left out.

        Returns:
            A `StudyReplicates`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.grid(n=[200], truth={"1->2:x": [0, 0.5]}).replicate(100, seed=1)
            >>> cell = runs.cell({"1->2:x": 0.5})
            >>> round(float(cell.coef["1->2:x"].mean()), 2)
            0.52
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
        """List the estimates from every fit.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A DataFrame with a row for each scenario, analysis, replicate and label. Its columns are
            the axes, `analysis`, and those of `StudyReplicates.estimates`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.grid(n=[200], truth={"1->2:x": [0, 0.5]}).replicate(100, seed=1)
            >>> table = runs.estimates()
            >>> print(table[["1->2:x", "replicate", "label", "estimate"]].head(2).round(2))
               1->2:x  replicate   label  estimate
            0     0.0          0    1->2     -1.12
            1     0.0          0  1->2:x     -0.06
        """
        return self._table(lambda own, _: own.estimates(level=level))

    def summary(
        self,
        *,
        level: float = 0.95,
        null: float | Mapping[str, float] = 0.0,
        truth: Mapping[str, float] | None = None,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """Summarise the performance of each analysis in each scenario.

        Args:
            level: The confidence level of the intervals. Tests have a size of 1 - `level`.
            null: The null value of the Wald test behind `rejection`, or a dict of them by label.
            truth: A dict of true values for labels that the true model lacks, or to override its
                own.
            reference: The name of the analysis to compare with, by default the first.
                `relative_precision` is its variance over that of each analysis.

        Returns:
            A DataFrame with a row for each scenario, analysis and label. Its columns are the axes,
            `analysis`, `label`, and those of `StudyReplicates.summary`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.grid(n=[200], truth={"1->2:x": [0, 0.5]}).replicate(100, seed=1)
            >>> print(runs.summary()[["1->2:x", "label", "coverage"]].round(2))
               1->2:x   label  coverage
            0     0.0    1->2      0.94
            1     0.0  1->2:x      0.93
            2     0.5    1->2      0.94
            3     0.5  1->2:x      0.94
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
