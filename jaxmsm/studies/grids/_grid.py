"""A study at every combination of some values, by formula and by simulation."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DesignWarning, FitWarning, InputError, counted, listing, warn
from jaxmsm._plain import digest, plain
from jaxmsm.batch import Checkpoint, Dispatch, progress_bar
from jaxmsm.fitting import replicate_count
from jaxmsm.models import Model, as_items, has_functions, outline
from jaxmsm.studies._information import NoFormula
from jaxmsm.studies._power import Labels, Null, joint_label
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import subject_count
from jaxmsm.studies._sampling import checked_seed
from jaxmsm.studies.grids._grid_results import ByAnalysis, GridReplicates
from jaxmsm.studies.grids._scenarios import Cell, Scenarios, one_of
from jaxmsm.studies.replicates._estimands import Estimands
from jaxmsm.studies.replicates._runs import Outputs, Run, require_testable


@dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """The scenarios of a simulation study, as `Study.grid` returns them."""

    _scenarios: Scenarios

    def __len__(self) -> int:
        return len(self._scenarios)

    def __repr__(self) -> str:
        axes = "; ".join(f"{name}: {listing(values)}" for name, values in self.axes.items())
        return f"Grid({counted(len(self), 'scenario')}; {axes})"

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each axis, as the tables show them."""
        return self._scenarios.columns

    def study(self, where: Mapping[str, Any] | None = None, /, **more: Any) -> Any:
        """The `Study` of one scenario, as in `study({"0->1:x": 0}, visits=3)`."""
        given = {"n": self.axes["n"][0]} | dict(where or {}) | more
        return self._scenarios.study(one_of(self.axes, given))

    def power(
        self, labels: Labels, *, alpha: float = 0.05, null: Null = 0.0, test: str = "wald"
    ) -> pd.DataFrame:
        """`Study.power` in each scenario: a table of the axes, `label` and `power`.

        Where the formula does not apply, the power is NaN and a `DesignWarning` says why.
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

        A scenario's results are those of its own `Study.replicate` with this seed, so they do not
        depend on the rest of the grid.

        Args:
            analyses: Models by name. By default the study's own, under the name "true".
            variance: "observed" or "robust", or a dict of those by analysis.
            estimands, lr_tests, statistic: As for `Study.replicate`. An analysis leaves out the
                tests of labels that it lacks.
            executor, checkpoint, memory, progress: As for `Fit.bootstrap`.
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
