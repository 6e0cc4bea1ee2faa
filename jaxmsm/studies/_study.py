"""A study: a model, its true parameters, a protocol and a population."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm._errors import (
    InputError,
    checked_seed,
    choices,
    finite_number,
    require_float64,
    whole_number,
)
from jaxmsm.batch import Dispatch, progress_bar
from jaxmsm.data import MOST_DRAWS, Panel
from jaxmsm.fitting import replicate_count
from jaxmsm.models import Model
from jaxmsm.studies import _optimal_design
from jaxmsm.studies._information import LEAST_DRAWS, Information, in_free_parameters, with_bound
from jaxmsm.studies._optimal_design import Design
from jaxmsm.studies._path_table import whole_paths
from jaxmsm.studies._power import Labels, Null, PlannedTest, tested_indices
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import Protocol, subject_count
from jaxmsm.studies.grids._axes import axes_of
from jaxmsm.studies.grids._grid import Grid
from jaxmsm.studies.grids._scenarios import Scenarios
from jaxmsm.studies.replicates._estimands import Estimands
from jaxmsm.studies.replicates._results import StudyReplicates
from jaxmsm.studies.replicates._runs import Outputs, Run, require_testable

_MOST_SUBJECTS = 10**15  # in a formula


class Study:
    """A planned study, for calculations of power and sample size and for simulation.

    A study is a model, its true parameters, a protocol of visits and a population. The design
    formulas, such as `power`, need independent subjects and a model that describes the data. With
    `shapes`, informative follow-up or random effects shared by groups, use `replicate`.

    Args:
        model: Any model but a `SubjectLikelihood`.
        truth: The true value of every free label, on the scale of `fit.coef`.
        protocol: A `Protocol`, which says when subjects are seen.
        population: A dict of independent distributions by covariate, or a DataFrame of rows to draw
            from. A distribution is a `Bernoulli`, `Binomial`, `Normal` or `Poisson` with numbers, a
            frozen SciPy distribution, a dict of values and probabilities, or a number. A covariate
            that changes at each visit is an `Autoregressive`, or a JAX function of
            `(key, times, covariates so far)`.
        initial: The state at entry, or a dict of probabilities. By default it is the first state
            named, or a hidden model's own distribution. For a `TransitionGLM` it gives the first
            outcomes, as a number, a distribution, or a function as in `population`.
        shapes: A Weibull shape k for some transitions, as in `{"1->2": 1.5}`. After a time u in the
            state, the cumulative hazard is then the rate times u ** k, so the truth is not Markov.
        draws: The number of subjects simulated where the information cannot be exact.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
        ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
        ... )
        >>> study.sample_size("1->2:x", power=0.8)
        211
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
        """The model to fit to simulated data, with any censored code "alive" that they need."""
        return self._prepared.model

    @property
    def protocol(self) -> Protocol:
        """The protocol, which says when subjects are seen."""
        return self._prepared.protocol

    @property
    def truth(self) -> pd.Series:
        """The true value of every parameter, by label, on the scale of `fit.coef`."""
        return self._prepared.truth.copy()

    @property
    def shapes(self) -> dict[str, float]:
        """The Weibull shape of each transition that was given one."""
        return dict(self._prepared.context.shapes or {})

    def replace(self, **changes: Any) -> Self:
        """Make a copy of the study with some arguments changed.

        Args:
            **changes: New values for any arguments of `Study`. A new `truth` needs only the labels
                that change, unless the model changes too.

        Returns:
            A new study.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.replace(truth={"1->2:x": 0.25}).truth.to_dict()
            {'1->2': -1.0, '1->2:x': 0.25}
        """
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
        """Make the scenarios of a simulation study, from every combination of some values.

        Args:
            n: The sample sizes, which must be given.
            truth: A dict from some labels to lists of their true values.
            shapes: A dict from some transitions to lists of their Weibull shapes.
            **protocol: For any argument of `Protocol`, a list of values or a dict that names them.

        Returns:
            A `Grid` of up to 10,000 scenarios. Whatever is not varied stays as in this study.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.grid(n=[100, 200], visits=[2, 4], truth={"1->2:x": [0, 0.5]})
            Grid(8 scenarios; n: 100, 200; visits: 2, 4; 1->2:x: 0.0, 0.5)
        """
        axes = axes_of(self._prepared, n, truth, shapes, protocol)
        scenarios = Scenarios(self._prepared, self.replace, axes)
        scenarios.check()
        return Grid(scenarios)

    # Design

    @property
    def exact(self) -> bool:
        """Whether the expected information is exact, rather than simulated."""
        return self._prepared.information(self.protocol).parts is None

    def information(self) -> pd.DataFrame:
        """Compute the expected Fisher information of one subject.

        For a model that is fitted by estimating equations, it is the inverse of the sandwich
        variance.

        Returns:
            A DataFrame with a row and a column for each free label.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> print(study.information().round(2))
            label   1->2  1->2:x
            label
            1->2    0.61    0.35
            1->2:x  0.35    0.35
        """
        return self._labelled(in_free_parameters(self._parameters, self._information).matrix)

    def information_error(self) -> pd.DataFrame:
        """Compute the Monte Carlo standard errors of `information`.

        Returns:
            A DataFrame with a row and a column for each free label. It is zero where the
            information is exact.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.exact, float(study.information_error().loc["1->2:x", "1->2:x"])
            (True, 0.0)
        """
        return self._labelled(in_free_parameters(self._parameters, self._information).error)

    def variance(self, labels: Labels) -> Any:
        """Compute the asymptotic variance of an estimate, for one subject.

        Divide it by n for a study of n subjects.

        Args:
            labels: One label, or a list of them.

        Returns:
            A number for one label. For a list, their covariance matrix as a DataFrame with a row
            and a column for each.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> round((study.variance("1->2:x") / 200) ** 0.5, 2)  # the SE with 200 subjects
            0.18
        """
        gradients, names = self._gradients(labels)
        matrix = self._information.solve(gradients, names) @ gradients.T
        if isinstance(labels, str):
            return float(matrix[0, 0])
        return pd.DataFrame(matrix, names, names)

    def variance_error(self, label: str) -> float:
        """Compute the Monte Carlo standard error of `variance`.

        Args:
            label: One label.

        Returns:
            The standard error, which is zero where the information is exact. More `draws` make it
            smaller.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.exact, study.variance_error("1->2:x")
            (True, 0.0)
        """
        solved = self._information.solve(*self._gradients([label]))
        return self._information.quadratic_error(solved[0])

    def expected_visits(self) -> float:
        """Compute the mean number of visits that a subject attends.

        Returns:
            The mean, which does not count entry.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> protocol = jm.Protocol(4, end=2, dropout_rate=0.2)
            >>> round(study.replace(protocol=protocol).expected_visits(), 2)
            2.33
        """
        return self._prepared.information(self.protocol).visits

    def cost(self, n: int, *, recruit_cost: float, visit_cost: float) -> float:
        """Compute the expected cost of the study.

        Args:
            n: The number of subjects.
            recruit_cost: The cost of recruiting one subject.
            visit_cost: The cost of one visit after entry.

        Returns:
            The cost of recruiting `n` subjects and of the visits that they are expected to attend.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> round(study.cost(200, recruit_cost=100, visit_cost=20))
            31573
        """
        each = self._prepared.information(self.protocol)
        return _size(n) * _optimal_design.subject_cost(each, recruit_cost, visit_cost)

    def power(
        self, labels: Labels, *, n: int, alpha: float = 0.05, null: Null = 0.0, test: str = "wald"
    ) -> float:
        """Compute the power of a two-sided test, from its asymptotic distribution.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            n: The number of subjects.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            test: "wald", or "lr" for the likelihood-ratio test. The two can differ widely for large
                effects, rare exposures and a small `alpha`, where "lr" is the better guide.

        Returns:
            The probability of rejecting the null hypothesis.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> round(study.power("1->2:x", n=200), 2)
            0.78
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
        """Find the fewest subjects with whom a two-sided test has a given power.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            power: The power to reach.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            The total number of subjects.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.sample_size("1->2:x", power=0.9)
            283
        """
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
        """Find the smallest effect that a two-sided test detects with a given power.

        The other parameters keep their true values, so centre any continuous covariate.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            n: The number of subjects.
            power: The power to reach.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            The value nearest `null`, on the side of the truth, that has this power. It is on the
            scale of `fit.coef`. For a list of labels, a Series by label, in the same proportions as
            their true effects.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> round(study.detectable_effect("1->2:x", n=500), 2)  # a log hazard ratio
            0.33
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
        """Find the fewest evenly spaced visits with which a two-sided test has a given power.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            n: The number of subjects.
            power: The power to reach.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            max_visits: The most visits to try.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            The number of visits after entry.

        Raises:
            InputError: If `max_visits` visits do not reach that power.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.visits_needed("1->2:x", n=215)
            2
        """
        planned = self._test(labels, null, alpha, test)
        return _optimal_design.fewest_visits(planned, self._prepared, max_visits, _size(n), power)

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
        """Find the numbers of subjects and evenly spaced visits that reach a power at least cost.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            power: The power to reach.
            recruit_cost: The cost of recruiting one subject.
            visit_cost: The cost of one visit after entry.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            max_visits: The most visits to try. There is a `DesignWarning` if that many are best.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            A `Design`, with the best `visits` and `n`, and their `cost` and `power`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> best = study.cheapest("1->2:x", recruit_cost=100, visit_cost=2, max_visits=8)
            >>> best.visits, best.n
            (2, 215)
        """
        planned, costs = self._test(labels, null, alpha, test), (recruit_cost, visit_cost)
        return _optimal_design.best_design(planned, self._prepared, max_visits, costs, power=power)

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
        """Find the numbers of subjects and evenly spaced visits with most power for a budget.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            budget: The most that the study may be expected to cost.
            recruit_cost: The cost of recruiting one subject.
            visit_cost: The cost of one visit after entry.
            alpha: The significance level.
            null: The value under the null hypothesis, or a list with one for each label.
            max_visits: The most visits to try. There is a `DesignWarning` if that many are best.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            A `Design`, with the best `visits` and `n`, and their `cost` and `power`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> best = study.most_powerful(
            ...     "1->2:x", budget=20_000, recruit_cost=100, visit_cost=2, max_visits=8
            ... )
            >>> best.visits, best.n, round(best.power, 2)
            (2, 193, 0.76)
        """
        planned, costs = self._test(labels, null, alpha, test), (recruit_cost, visit_cost)
        budget = finite_number(budget, "budget")
        found = _optimal_design.best_design(planned, self._prepared, max_visits, costs, budget)
        if found.n == 0:
            raise InputError(f"A budget of {budget:g} does not pay for one subject.")
        return found

    def best_times(self, labels: Labels, *, null: Null = 0.0, test: str = "wald") -> "Study":
        """Move the visits to the times that give a test the most power.

        The optimum is a local one. The information must be `exact`, and the model must be in
        continuous time.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            null: The value under the null hypothesis, or a list with one for each label.
            test: "wald", or "lr" for the likelihood-ratio test.

        Returns:
            A new study with the same number of visits, whose times are in `protocol.times`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> study.best_times("1->2:x").protocol.times.round(1).tolist()
            [0.4, 0.9, 1.4, 2.0]
        """
        times = _optimal_design.best_times(self._ranking_test(labels, null, test), self._prepared)
        return self.replace(protocol=replace(self.protocol, visits=times))

    def efficiency(self) -> pd.DataFrame:
        """Compare the variances of a `TransitionGLM` with their semiparametric efficiency bounds.

        It is for the gaussian family with r = 1, and a true covariate that is normal. The variances
        and the bounds are simulated.

        Returns:
            A DataFrame indexed by label, with the columns `variance` and `bound` for one subject,
            and `efficiency`, which is the bound over the variance.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.TransitionGLM(noisy="w", error_variance=0.5),
            ...     truth={"intercept": 0.0, "y[-1]": 0.5, "w": 1.0, "variance": 1.0},
            ...     protocol=jm.Protocol(4, end=4),
            ...     population={"w": jm.Autoregressive(0, 0.5, 1, first_variance=1)},
            ... )
            >>> round(float(study.efficiency().loc["w", "efficiency"]), 2)
            0.98
        """
        prepared, labels = self._prepared, self._parameters.free_labels
        prepared.plan.require_bound(self.protocol.dropout_rate)
        both = with_bound(prepared.true_model(self.protocol, prepared.position), prepared.draws)
        gradients, _ = self._gradients(labels)
        variance, bound = (np.diag(each.solve(gradients, labels) @ gradients.T) for each in both)
        columns = {"variance": variance, "bound": bound, "efficiency": bound / variance}
        return pd.DataFrame(columns, pd.Index(labels, name="label"))

    # Simulation

    def simulate(self, n: int, *, seed: int = 0, replicate: int = 0) -> Panel:
        """Simulate one data set.

        Args:
            n: The number of subjects.
            seed: The seed of the random numbers.
            replicate: Which data set to draw. It is the one with this number in `Study.replicate`,
                for the same `n` and `seed`.

        Returns:
            A `Panel` with the columns `subject`, `time` and `state`, and the covariates. Fit it
            with the study's `model`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> print(study.simulate(200, seed=1).frame.head(3))
               subject  time  state  x
            0        1   0.0      1  1
            1        1   0.5      1  1
            2        1   1.0      1  1
        """
        number, n = checked_seed(replicate, "replicate", 32), subject_count(n, self.protocol)
        return self._prepared.panel(checked_seed(seed), number, n)

    def paths(self, n: int, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """Simulate the true paths behind `simulate`, with the exact times of transitions.

        Each path runs to the end of the subject's planned follow-up, as if nobody dropped out.

        Args:
            n: The number of subjects.
            seed: The seed of the random numbers.
            replicate: The number of the data set, as for `simulate`.

        Returns:
            A DataFrame with the columns `subject`, `time` and `state`, and the covariates. There is
            a row for entry, for each transition and each change of a covariate, and for the end
            unless the state by then is absorbing. A row's `state` holds from its `time` on.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> print(study.paths(200, seed=1).head(4).round(2))
               subject  time  state  x
            0        1  0.00      1  1
            1        1  1.09      2  1
            2        2  0.00      1  0
            3        2  2.00      1  0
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
        """Simulate many data sets, and fit a model to each.

        Each data set depends only on the seed and its own number.

        Args:
            n: The number of subjects in each data set.
            replicates: The number of data sets.
            seed: The seed of the random numbers.
            analysis: A model to fit in place of the true one. For several, see `Grid.replicate`.
            variance: "observed" or "robust". The default is that of `fit`.
            estimands: A dict, by name, of functions that give an `Estimate` from a fit, such as
                `lambda fit: fit.sojourn()`. The summary compares each with its true value.
            lr_tests: Labels to test against 0 by the likelihood ratio, where an inner list is one
                joint test; or a dict of labels and their null values.
            statistic: A JAX function `statistic(data, fit)` that gives a number or a dict of them
                for each replicate. `data` is a dict of arrays such as `time`, `state` and `seen`,
                and `fit` is a dict of `coef`, `se`, `loglik` and `status`.
            executor: A `concurrent.futures.Executor` or a Dask client to do the work.
            checkpoint: A folder that keeps finished work, so that the same call can resume.
            memory: The memory budget of each device, in bytes or as text such as "4GB".
            progress: Whether to show progress. By default it shows in a terminal or notebook.

        Returns:
            A `StudyReplicates`, whose `summary` gives the bias, coverage and rate of rejection.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.replicate(200, 100, seed=1)
            >>> row = runs.summary().loc["1->2:x"]
            >>> row[["truth", "coverage", "rejection"]].round(2).to_dict()
            {'truth': 0.5, 'coverage': 0.94, 'rejection': 0.82}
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
        """A test to compare designs by. A Wald test of one label ranks them alike at any effect."""
        test = self._test(labels, null, 0.05, kind)
        if len(test.labels) == 1 and kind == "wald":
            test = test._replace(effect=np.ones(1))
        test.require_effect()
        return test

    def _gradients(self, labels: Labels) -> tuple[np.ndarray, list[str]]:
        parameters = self._parameters
        indices = tested_indices(parameters, labels)
        return parameters.values.matrix[indices], [parameters.labels[index] for index in indices]

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        names = pd.Index(self._parameters.free_labels, name="label")
        return pd.DataFrame(matrix, names, names)

    @property
    def _information(self) -> Information:
        self._prepared.require_formulas()
        return self._prepared.information(self.protocol)


def _size(n: Any) -> int:
    return whole_number(n, "n", 1, _MOST_SUBJECTS)
