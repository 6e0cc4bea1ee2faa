"""One analysis of one study's replicates, from what was asked to the results."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmsm._errors import InputError, choices, listing
from jaxmsm.batch import Dispatch, joined, stream_replicates
from jaxmsm.models import Demands, Model, has_functions, outline
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies.replicates._analysis import prepare
from jaxmsm.studies.replicates._estimands import Definitions, Estimands, definitions
from jaxmsm.studies.replicates._lr_tests import Hypothesis, LikelihoodRatios, hypotheses
from jaxmsm.studies.replicates._replicate import (
    Simulation,
    fits_and_statistics,
    reproducible,
    taken_solutions,
)
from jaxmsm.studies.replicates._results import StudyReplicates


class Outputs(NamedTuple):
    """What is wanted of each replicate besides its fit, whatever the analysis."""

    statistic: Callable[..., Any] | None
    estimands: Definitions
    hypotheses: list[Hypothesis]

    @classmethod
    def of(cls, statistic: Any, estimands: Any, lr_tests: Any) -> "Outputs":
        return cls(statistic, definitions(estimands), hypotheses(lr_tests))


class Run:
    """The replicates of one analysis. Making it checks the request; calling it does the work."""

    def __init__(
        self,
        prepared: PreparedStudy,
        n: int,
        seed: int,
        model: Model | None,
        variance: str | None,
        outputs: Outputs,
        true_estimands: Estimands,
    ) -> None:
        self.prepared, self.n, self.seed = prepared, n, seed
        self.model, self.outputs, self.true_estimands = model, outputs, true_estimands
        self.plan, analysis = prepare(prepared, model, n, variance, outputs.statistic)
        self.tests = LikelihoodRatios.of(outputs.hypotheses, self.plan, analysis.start)
        own = (model or prepared.model, self.plan, analysis.start)
        self.estimands = Estimands.of(outputs.estimands, prepared, *own)
        self.estimands.require_same(true_estimands)
        self.analysis = replace(
            analysis,
            restrictions=self.tests.restrictions(analysis.start),
            keeps_solution=bool(outputs.estimands),
        )

    @property
    def width(self) -> int:
        """The number of estimates that are kept of each replicate."""
        return len(self.plan.parameters.labels) + len(self.estimands.labels)

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint must agree with. It keeps whole fits, so the estimands may differ."""
        own = {"n": self.n, "seed": self.seed, "analysis": outline(self.model)}
        own |= {"variance": self.analysis.robust, "statistic": bool(self.outputs.statistic)}
        tests = [[[*labels], null] for labels, null in self.tests.tests]
        more = {"lr_tests": tests, "estimands": self.analysis.keeps_solution}
        return self.prepared.fingerprint() | own | {k: v for k, v in more.items() if v}

    def _job(self) -> Simulation:
        prepared, analysis = self.prepared, self.analysis
        sampler, true = prepared.sampler, prepared.plan
        visits = len(sampler.visit_process.times)
        exact = Demands(self.n, visits, False, False, analysis.robust)
        may_pad = true.draws_padded and analysis.statistic is None  # it is given the true sizes
        padded = exact._replace(may_pad=may_pad, in_blocks=may_pad and true.draws_in_blocks)
        first, second = (self.plan.packings(analysis.start, x) for x in (padded, exact))
        discrete = prepared.model.discrete_time
        return Simulation(sampler, analysis, first, second, self.seed, self.n, 2 + visits, discrete)

    def __call__(
        self, count: int, how: Dispatch, advance: Callable[[int], None]
    ) -> StudyReplicates:
        prepared, context = self.prepared, self.prepared.context
        saved = how.opened(self.fingerprint)
        given = (prepared.model, self.model, self.outputs.statistic, context.initial)
        recheck = reproducible if has_functions(*given, *context.processes.values()) else None
        blocks = stream_replicates(self._job(), count, how, advance, saved, recheck)
        found = joined(map(self._with_estimands, blocks))
        outcomes, statistics = fits_and_statistics(found)
        estimands = p_values = None
        if self.estimands.labels:
            estimands = self.estimands.estimates(
                found["estimand"], found["estimand_se"], self.true_estimands
            )
        if self.tests.labels:
            p_values = self.tests.p_values(found["lr"])
        truth = prepared.truth.reindex(self.plan.parameters.labels)
        panel = partial(prepared.panel, self.seed, subjects=self.n, known=self.plan.known)
        return StudyReplicates(
            outcomes, truth, statistics, panel, estimands, p_values, self.tests.nulls
        )

    def _with_estimands(self, block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The estimands take the place of each fit's covariance, which is too large to keep."""
        if self.analysis.keeps_solution:
            block["estimand"], block["estimand_se"] = self.estimands.of_fits(taken_solutions(block))
        return block


def require_testable(asked: Sequence[Hypothesis], runs: Collection[Run]) -> None:
    """An analysis leaves out the tests that it cannot make, but some analysis must make each."""
    for hypothesis in asked:
        if not any(hypothesis in run.tests.tests for run in runs):
            each = (run.plan.parameters for run in runs if run.plan.has_likelihood)
            free = [label for own in each for label in own.free_labels]
            raise InputError(
                f"lr_tests names {listing(hypothesis.labels)}, and no analysis has a likelihood in "
                f"which that is free. {choices(listing(hypothesis.labels), free)}"
            )
