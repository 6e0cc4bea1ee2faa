"""A study: a model, its true parameters, a protocol and a population."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, require_float64, whole_number
from jaxmsm.batch import Dispatch, progress_bar
from jaxmsm.data import MOST_DRAWS, MOST_VISITS, Panel
from jaxmsm.fitting import replicate_count
from jaxmsm.models import Model
from jaxmsm.studies import _optimal_design
from jaxmsm.studies._information import LEAST_DRAWS, Information, in_free_parameters, with_bound
from jaxmsm.studies._optimal_design import Design
from jaxmsm.studies._paths import whole_paths
from jaxmsm.studies._power import Labels, Null, PlannedTest, free_labels
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import Protocol, subject_count
from jaxmsm.studies._sampling import checked_seed
from jaxmsm.studies.grids._axes import axes_of
from jaxmsm.studies.grids._grid import Grid
from jaxmsm.studies.grids._scenarios import Scenarios
from jaxmsm.studies.replicates._estimands import Estimands
from jaxmsm.studies.replicates._results import StudyReplicates
from jaxmsm.studies.replicates._runs import Outputs, Run, require_testable

_MOST_SUBJECTS = 10**15  # in a formula


class Study:
    """The design formulas and the simulations come from this one object, so each checks the other.

    Args:
        model: Any model but a `SubjectLikelihood`.
        truth: The true value of every free label.
        protocol: When subjects are seen.
        population: A distribution for each covariate, or a DataFrame of rows to draw from. One
            that changes at each visit is a function of (key, times, covariates so far).
        initial: The state at time 0, or a dict of probabilities. By default the first state named,
            or a hidden model's own distribution. For a `TransitionGLM`, the first outcomes: a
            number, a distribution, or a function as in `population`.
        shapes: A Weibull shape k for some transitions. After a time u in the state, the cumulative
            hazard of each is then its rate times u ** k, so the truth is not Markov.
        draws: The subjects simulated where the information cannot be exact.

    Attributes:
        model: With the censored code "alive" for the last row of those who outlive their follow-up.
    """

    def __init__(
        self,
        model: Model,
        *,
        truth: Mapping[str, float],
        protocol: Protocol,
        population: Any = None,
        initial: Any = None,
        shapes: Mapping[str, float] | None = None,
        draws: int = 100_000,
    ) -> None:
        require_float64()
        if not isinstance(model, Model) or not isinstance(protocol, Protocol):
            raise InputError(
                "Study takes a model such as jm.Markov(...), and protocol=jm.Protocol(...)."
            )
        given = {"model": model, "truth": truth, "protocol": protocol, "population": population}
        self._given: dict[str, Any] = given | {
            "initial": initial,
            "shapes": shapes,
            "draws": whole_number(draws, "draws", LEAST_DRAWS, MOST_DRAWS),
        }
        self._prepared = PreparedStudy(**self._given)
        self._parameters = self._prepared.plan.parameters

    @property
    def model(self) -> Model:
        return self._prepared.model

    @property
    def protocol(self) -> Protocol:
        return self._prepared.protocol

    @property
    def truth(self) -> pd.Series:
        return self._prepared.truth.copy()

    @property
    def shapes(self) -> dict[str, float]:
        return dict(self._prepared.context.shapes or {})

    def replace(self, **changes: Any) -> Self:
        """The study with other arguments. A new `truth` needs only the labels that change."""
        for name in changes.keys() - self._given.keys():
            raise InputError(f"A study has no argument {name!r}. {choices(name, self._given)}")
        if hasattr(changes.get("truth"), "items") and "model" not in changes:
            parameters, new = self._parameters, dict(changes["truth"])
            changed = [parameters.slot[parameters.find(label, "truth")] for label in new]
            changes["truth"] = self.truth[~np.isin(parameters.slot, changed)].to_dict() | new
        return type(self)(**self._given | changes)

    def __repr__(self) -> str:
        truth = self.truth.round(6).to_dict()
        shapes = f", shapes={self.shapes}" if self.shapes else ""
        return f"Study({self.model!r}, truth={truth}, protocol={self.protocol!r}{shapes})"

    def grid(
        self,
        *,
        n: Any = None,
        truth: Mapping[str, Any] | None = None,
        shapes: Mapping[str, Any] | None = None,
        **protocol: Any,
    ) -> Grid:
        """The study at every combination of some values, as in `grid(n=[200, 500], visits=[3, 5])`.

        Args:
            n: The sample sizes.
            truth: For some labels, a list of their true values.
            shapes: For some transitions, a list of their Weibull shapes.
            protocol: For any argument of `Protocol`, a list of values or a dict that names them.
        """
        axes = axes_of(self._prepared, n, truth, shapes, protocol)
        scenarios = Scenarios(self._prepared, self.replace, axes)
        scenarios.check()
        return Grid(scenarios)

    # Design

    @property
    def exact(self) -> bool:
        """Whether the information is exact, rather than simulated."""
        return self._prepared.information(self.protocol).parts is None

    def information(self) -> pd.DataFrame:
        """The expected information of one subject, in the free parameters."""
        return self._labelled(in_free_parameters(self._parameters, self._information).matrix)

    def information_error(self) -> pd.DataFrame:
        """The Monte Carlo standard errors of `information`; zero where it is exact."""
        return self._labelled(in_free_parameters(self._parameters, self._information).error)

    def variance(self, labels: Labels) -> Any:
        """The asymptotic variance for one subject; for a list of labels, their covariance."""
        gradients, names = self._gradients(labels)
        matrix = self._information.solve(gradients, names) @ gradients.T
        return (
            float(matrix[0, 0]) if isinstance(labels, str) else pd.DataFrame(matrix, names, names)
        )

    def variance_error(self, label: str) -> float:
        """The Monte Carlo standard error of one label's `variance`; zero where it is exact."""
        return self._information.quadratic_error(
            self._information.solve(*self._gradients([label]))[0]
        )

    def expected_visits(self) -> float:
        """The mean number of visits that a subject attends."""
        return self._prepared.information(self.protocol).visits

    def cost(self, n: int, *, recruit_cost: float, visit_cost: float) -> float:
        """The expected cost of recruiting `n` subjects and of the visits that they attend."""
        each = self._prepared.information(self.protocol)
        return _size(n) * _optimal_design.subject_cost(each, recruit_cost, visit_cost)

    def power(
        self, labels: Labels, *, n: int, alpha: float = 0.05, null: Null = 0.0, test: str = "wald"
    ) -> float:
        """The power of a two-sided test of a label, or of the joint test of a list of them.

        `test` is "wald", or "lr" for the likelihood-ratio test, here and in the searches below.
        """
        planned = self._test(labels, null, alpha, test)
        return planned.power(_size(n) * planned.strength(self._information))

    def sample_size(
        self,
        labels: Labels,
        *,
        power: float = 0.8,
        alpha: float = 0.05,
        null: Null = 0.0,
        test: str = "wald",
    ) -> int:
        """The fewest subjects with whom the test has this power."""
        return self._test(labels, null, alpha, test).subjects(self._information, power)

    def detectable_effect(
        self,
        labels: Labels,
        *,
        n: int,
        power: float = 0.8,
        alpha: float = 0.05,
        null: Null = 0.0,
        test: str = "wald",
    ) -> Any:
        """The value nearest `null`, on the side of the truth, that has this power.

        For a list of labels, a Series in the same proportions as their true effects.
        """
        planned = self._test(labels, null, alpha, test)
        values = _optimal_design.detectable_effect(planned, self._prepared, _size(n), power)
        return float(values[0]) if isinstance(labels, str) else pd.Series(values, planned.labels)

    def visits_needed(
        self,
        labels: Labels,
        *,
        n: int,
        power: float = 0.8,
        alpha: float = 0.05,
        null: Null = 0.0,
        max_visits: int = 60,
        test: str = "wald",
    ) -> int:
        """The fewest evenly spaced visits with which `n` subjects have this power."""
        most, n = whole_number(max_visits, "max_visits", 1, MOST_VISITS), _size(n)
        return _optimal_design.fewest_visits(
            self._test(labels, null, alpha, test), self._with_visits, most, n, power
        )

    def cheapest(
        self,
        labels: Labels,
        *,
        power: float = 0.8,
        recruit_cost: float,
        visit_cost: float,
        alpha: float = 0.05,
        null: Null = 0.0,
        max_visits: int = 60,
        test: str = "wald",
    ) -> Design:
        """The numbers of subjects and evenly spaced visits that reach this power at least cost."""
        own, costs = self._test(labels, null, alpha, test), (recruit_cost, visit_cost)
        return _optimal_design.best_design(
            own, self._with_visits, max_visits, costs, lambda found, _: own.subjects(found, power)
        )

    def most_powerful(
        self,
        labels: Labels,
        *,
        budget: float,
        recruit_cost: float,
        visit_cost: float,
        alpha: float = 0.05,
        null: Null = 0.0,
        max_visits: int = 60,
        test: str = "wald",
    ) -> Design:
        """The numbers of subjects and evenly spaced visits with most power for an expected cost."""
        own, costs = self._test(labels, null, alpha, test), (recruit_cost, visit_cost)
        found = _optimal_design.best_design(
            own, self._with_visits, max_visits, costs, _optimal_design.affordable(budget)
        )
        if found.n == 0:
            raise InputError(f"A budget of {budget:g} does not pay for one subject.")
        return found

    def best_times(self, labels: Labels, *, null: Null = 0.0, test: str = "wald") -> "Study":
        """The study with its visits moved to the times that give this test the most power."""
        times = _optimal_design.best_times(self._ranking_test(labels, null, test), self._prepared)
        return self.replace(protocol=replace(self.protocol, visits=times))

    def efficiency(self) -> pd.DataFrame:
        """For a linear `TransitionGLM`: each `variance`, its `bound`, and their ratio.

        The bound is semiparametric, for a true covariate that is normal, and is simulated.
        """
        prepared, labels = self._prepared, self.information().index.tolist()
        prepared.plan.require_bound(self.protocol.dropout_rate)
        both = with_bound(prepared.true_model(self.protocol, prepared.position), prepared.draws)
        gradients, _ = self._gradients(labels)
        variance, bound = (np.diag(each.solve(gradients, labels) @ gradients.T) for each in both)
        columns = {"variance": variance, "bound": bound, "efficiency": bound / variance}
        return pd.DataFrame(columns, pd.Index(labels, name="label"))

    # Simulation

    def simulate(self, n: int, *, seed: int = 0, replicate: int = 0) -> Panel:
        """One data set, with the columns subject, time and state and the covariates."""
        number, n = checked_seed(replicate, "replicate", 32), subject_count(n, self.protocol)
        return self._prepared.panel(checked_seed(seed), number, n)

    def paths(self, n: int, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """The true paths behind `simulate`, up to each subject's end as if nobody dropped out.

        There is a row for entry, for each jump and each change of a covariate, and for the end
        unless the state by then is never left. Its `state` holds from its `time` on.
        """
        number, n = checked_seed(replicate, "replicate", 32), subject_count(n, self.protocol)
        return whole_paths(self._prepared, checked_seed(seed), number, n)

    def replicate(
        self,
        n: int,
        replicates: int,
        *,
        seed: int = 0,
        analysis: Model | None = None,
        variance: str | None = None,
        estimands: Mapping[str, Callable[[Any], Any]] | None = None,
        lr_tests: Any = None,
        statistic: Callable[[dict[str, Any], dict[str, Any]], Any] | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: int | str | None = None,
        progress: bool | None = None,
    ) -> StudyReplicates:
        """Simulate and fit many data sets of `n` subjects. Each depends only on seed and number.

        Args:
            analysis: Another model to fit than the true one. For several, see `grid`.
            variance: "observed" or "robust". The default is that of `fit`.
            estimands: By name, functions that give an `Estimate` from a fit, such as
                `lambda fit: fit.sojourn()`. The summary compares each with its true value.
            lr_tests: Labels to test against 0 by the likelihood ratio, where an inner list is one
                joint test. Or a dict of labels and their null values.
            statistic: A pure function of a replicate's data and fit, giving a number or a dict.
            executor, checkpoint, memory, progress: As for `Fit.bootstrap`.
        """
        n, seed = subject_count(n, self.protocol), checked_seed(seed)
        count = replicate_count(replicates, len(self._parameters.labels))
        how = Dispatch(progress, executor, checkpoint, memory)
        outputs = Outputs.of(statistic, estimands, lr_tests)
        truth = Estimands.truth(outputs.estimands, self._prepared)
        run = Run(self._prepared, n, seed, analysis, variance, outputs, truth)
        require_testable(outputs.hypotheses, [run])
        replicate_count(count, run.width)
        with progress_bar(count, "Replicates", progress) as advance:
            runs = run(count, how, advance)
        return runs._warn_if_stopped()

    # Shared steps

    def _test(self, labels: Labels, null: Null, alpha: float, kind: str) -> PlannedTest:
        prepared = self._prepared
        test = PlannedTest.of(self._parameters, prepared.position, labels, null, alpha, kind)
        prepared.require_formulas()
        if kind == "lr" and not prepared.plan.has_likelihood:
            raise InputError(
                'This model has no likelihood, so it has no test="lr". Leave that out.'
            )
        return test

    def _ranking_test(self, labels: Labels, null: Null, kind: str = "wald") -> PlannedTest:
        """For comparing designs. The Wald test of one label ranks them alike for any effect."""
        test = self._test(labels, null, 0.05, kind)
        if len(test.labels) == 1 and kind == "wald":
            test = test._replace(effect=np.ones(1))
        test.require_effect()
        return test

    def _gradients(self, labels: Labels) -> tuple[np.ndarray, list[str]]:
        parameters = self._parameters
        indices = free_labels(parameters, labels)
        return parameters.values.matrix[indices], [parameters.labels[index] for index in indices]

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        parameters = self._parameters
        names = pd.Index([parameters.labels[index] for index in parameters.free], name="label")
        return pd.DataFrame(matrix, names, names)

    @property
    def _information(self) -> Information:
        self._prepared.require_formulas()
        return self._prepared.information(self.protocol)

    def _with_visits(self, count: int) -> Information:
        return self._prepared.information(self._prepared.with_visits(count))


def _size(n: Any) -> int:
    return whole_number(n, "n", 1, _MOST_SUBJECTS)
