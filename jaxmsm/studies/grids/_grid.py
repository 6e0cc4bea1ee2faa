"""A study at every combination of some values, by formula and by simulation."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import (
    DesignWarning,
    FitWarning,
    InputError,
    checked_seed,
    counted,
    listing,
    warn,
)
from jaxmsm._serialisation import digest, plain
from jaxmsm.batch import Checkpoint, Dispatch, progress_bar
from jaxmsm.fitting import replicate_count
from jaxmsm.models import Model, as_items, has_functions, outline
from jaxmsm.studies._information import NoFormula
from jaxmsm.studies._power import Labels, Null, joint_label
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import subject_count
from jaxmsm.studies.grids._grid_results import ByAnalysis, GridReplicates
from jaxmsm.studies.grids._scenarios import Cell, Scenarios, one_of
from jaxmsm.studies.replicates._estimands import Estimands
from jaxmsm.studies.replicates._runs import Outputs, Run, require_testable


@dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """The scenarios of a simulation study, as `Study.grid` returns them.

    `len(grid)` is the number of scenarios. `power` applies the design formula to each, and
    `replicate` simulates each.

    Attributes:
        axes: A dict of the values that vary, by the names of their columns in the tables.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
        ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
        ... )
        >>> grid = study.grid(n=[100, 200], truth={"1->2:x": [0.25, 0.5]})
        >>> len(grid), grid.axes
        (4, {'n': [100, 200], '1->2:x': [0.25, 0.5]})
    """

    _scenarios: Scenarios

    def __len__(self) -> int:
        return len(self._scenarios)

    def __repr__(self) -> str:
        axes = "; ".join(f"{name}: {listing(values)}" for name, values in self.axes.items())
        return f"Grid({counted(len(self), 'scenario')}; {axes})"

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each axis, by name, as the tables show them."""
        return self._scenarios.columns

    def study(self, where: Mapping[str, Any] | None = None, /, **more: Any) -> Any:
        """Get the study of one scenario.

        Args:
            where: A dict of values by axis, for names such as "1->2:x" that cannot be keywords.
            **more: The values of the other axes. `n` is not needed, since a study has no size.

        Returns:
            A `Study`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> grid = study.grid(n=[200], visits=[2, 4], truth={"1->2:x": [0, 0.5]})
            >>> grid.study({"1->2:x": 0}, visits=2).protocol.times.tolist()
            [1.0, 2.0]
        """
        given = {"n": self.axes["n"][0]} | dict(where or {}) | more
        return self._scenarios.study(one_of(self.axes, given))

    def power(
        self, labels: Labels, *, alpha: float = 0.05, null: Null = 0.0, test: str = "wald"
    ) -> pd.DataFrame:
        """Compute the power of a two-sided test in each scenario, as `Study.power` does.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            A DataFrame with a row for each scenario. Its columns are the axes, `label` and `power`.
            Where the formula does not apply, the power is NaN and a `DesignWarning` says why. If it
            applies nowhere, that is an `InputError`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> print(study.grid(n=[100, 200, 400]).power("1->2:x").round(2))
                 n   label  power
            0  100  1->2:x   0.49
            1  200  1->2:x   0.78
            2  400  1->2:x   0.97
        """
        scenarios, found, refusals = self._scenarios, {}, []
        label = joint_label(scenarios.base.plan.parameters, labels)
        for study, cells in scenarios.by_study():
            for cell in cells:
                try:
                    power = study.power(labels, n=cell[0], alpha=alpha, null=null, test=test)
                except NoFormula as error:
                    power = np.nan
                    refusals.append((cell, error))
                found[cell] = pd.DataFrame({"label": [label], "power": [power]})
        if len(refusals) == len(found):
            raise refusals[0][1]
        if refusals:
            warn(
                f"The power is missing for {counted(len(refusals), 'scenario')}. The first has "
                f"{scenarios.described(refusals[0][0])}. {refusals[0][1]}",
                DesignWarning,
            )
        return scenarios.table(found)

    def replicate(
        self,
        replicates: int,
        *,
        seed: int = 0,
        analyses: Mapping[str, Model | None] | None = None,
        variance: str | Mapping[str, str] | None = None,
        estimands: Mapping[str, Callable[[Any], Any]] | None = None,
        lr_tests: Any = None,
        statistic: Callable[[dict[str, Any], dict[str, Any]], Any] | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: int | str | None = None,
        progress: bool | None = None,
    ) -> GridReplicates:
        """Simulate each scenario many times, and fit every analysis to the same data sets.

        A scenario's results are those of its own `Study.replicate` with this seed. They do not
        depend on the rest of the grid, but the scenarios' Monte Carlo errors are correlated.

        Args:
            replicates: The number of data sets in each scenario.
            seed: The seed of the random numbers.
            analyses: A dict of the models to fit, by name. By default it has the study's own, under
                the name "true".
            variance: "observed" or "robust", or a dict of those by analysis. The default is that of
                `fit`.
            estimands: A dict of functions of a fit, by name, as for `Study.replicate`.
            lr_tests: Labels to test by the likelihood ratio, as for `Study.replicate`. An analysis
                leaves out the tests of labels that it lacks.
            statistic: A JAX function of a replicate's data and fit, as for `Study.replicate`.
            executor: A `concurrent.futures.Executor` or a Dask client to do the work.
            checkpoint: A folder that keeps finished work, so that the same call can resume.
            memory: The memory budget of each device, in bytes or as text such as "4GB".
            progress: Whether to show progress. By default it shows in a terminal or notebook.

        Returns:
            A `GridReplicates`, whose `summary` is one table of all scenarios and analyses.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.grid(n=[200], truth={"1->2:x": [0, 0.5]}).replicate(100, seed=1)
            >>> table = runs.summary().query("label == '1->2:x'")
            >>> print(table[["1->2:x", "rejection"]].round(2))
               1->2:x  rejection
            1     0.0       0.07
            3     0.5       0.82
        """
        scenarios, seed = self._scenarios, checked_seed(seed)
        models = _analyses(analyses, variance, scenarios.base.model)
        outputs = Outputs.of(statistic, estimands, lr_tests)
        how, fits = Dispatch(progress, executor, checkpoint, memory), len(self) * len(models)
        for cell in scenarios.cells:
            subject_count(cell[0], scenarios.protocol(cell))
        count = replicate_count(replicates, fits * len(scenarios.base.truth))
        folder: Checkpoint | None = None
        found: dict[Cell, ByAnalysis] = {}
        truths: dict[str, Estimands] = {}
        with progress_bar(fits * count, "Replicates", progress) as advance:
            for study, cells in scenarios.by_study():
                prepared = study._prepared
                if (key := _truth_key(prepared)) not in truths:
                    truths[key] = Estimands.truth(outputs.estimands, prepared)
                for cell in cells:
                    runs = _runs(prepared, cell[0], seed, models, outputs, truths[key])
                    replicate_count(count, len(self) * sum(run.width for run in runs.values()))
                    folder = folder or how.opened(lambda: self._fingerprint(seed))
                    found[cell] = {
                        name: replace(
                            run(count, _in_folder(how, folder, name, run), advance),
                            _panel=partial(scenarios.panel, cell, seed, run.plan.known),
                        )
                        for name, run in runs.items()
                    }
        _warn_if_stopped(found, fits * count)
        return GridReplicates(scenarios, found)

    def _fingerprint(self, seed: int) -> dict[str, Any]:
        return {"kind": "grid", "model": outline(self._scenarios.base.model), "seed": seed}


def _analyses(given: Any, variance: Any, true: Model) -> dict[str, tuple[Model | None, str | None]]:
    """Each one's model and variance. None stands for each scenario's own model."""
    example = '{"true": study.model, "naive": other}'
    models = {"true": None} if given is None else dict(as_items(given, "analyses", example))
    if not models or not all(isinstance(name, str) for name in models):
        raise InputError(f"analyses takes one or more models by name, as in {example}.")
    variances = variance if isinstance(variance, Mapping) else dict.fromkeys(models, variance)
    for name in variances.keys() - models.keys():
        raise InputError(f"variance names {name!r}, and the analyses are {listing(models)}.")
    return {
        name: (None if model is true else model, variances.get(name))
        for name, model in models.items()
    }


def _runs(
    prepared: PreparedStudy,
    n: int,
    seed: int,
    models: Mapping[str, tuple],
    outputs: Outputs,
    truth: Estimands,
) -> dict[str, Run]:
    """All the analyses of a scenario are checked before any is run."""
    runs = {}
    for name, (model, variance) in models.items():
        try:
            runs[name] = Run(prepared, n, seed, model, variance, outputs, truth)
        except InputError as error:
            raise InputError(f"In the analysis {name!r}: {error}") from None
    require_testable(outputs.hypotheses, runs.values())
    return runs


def _truth_key(prepared: PreparedStudy) -> str:
    """Scenarios that agree in these have the same true estimands, whatever their follow-up."""
    means, context = prepared.plan.process_means, prepared.context
    return repr([prepared.truth.tolist(), context.shapes, prepared.protocol.entry, means])


def _in_folder(how: Dispatch, folder: Checkpoint | None, analysis: str, run: Run) -> Dispatch:
    """A run's checkpoint is named after all that it depends on, so any grid can take it up.

    Analyses that differ only in a function of the user's are told apart by their names.
    """
    if folder is None:
        return how
    known = [run.fingerprint(), analysis if has_functions(run.model) else None]
    name = digest(json.dumps(plain(known), sort_keys=True))[:16]
    return replace(how, checkpoint=folder.folder / name)


def _warn_if_stopped(found: Mapping[Cell, ByAnalysis], fits: int) -> None:
    if stopped := sum(own.counts["stopped"] for runs in found.values() for own in runs.values()):
        warn(
            f"{stopped:,} of {counted(fits, 'fit')} stopped short of a maximum. The summary leaves "
            "them out, and counts them for each scenario and analysis in n_stopped.",
            FitWarning,
        )
