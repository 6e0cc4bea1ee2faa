"""A study: a model, its true parameters, a protocol and a population."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, require_float64, whole_number
from jaxmsm.batch import Dispatch
from jaxmsm.data import MOST_DRAWS, MOST_VISITS, Panel
from jaxmsm.fitting import replicate_count
from jaxmsm.models import Model
from jaxmsm.studies import _optimal_design
from jaxmsm.studies._information import LEAST_DRAWS, Information, in_free_parameters, with_bound
from jaxmsm.studies._optimal_design import Design
from jaxmsm.studies._power import WaldTest, free_labels
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import Protocol, subject_count, visit_schedule
from jaxmsm.studies._replicate import replicate
from jaxmsm.studies._results import StudyReplicates

Labels = str | Sequence[str]
Null = float | Sequence[float]
_FURTHEST = 8.0  # the largest effect searched, in standardised units
_MOST_SUBJECTS = 10**15  # in a formula


class Study:
    """The design formulas and the simulations come from this one object, so each checks the other.

    Args:
        model: Any model but a `SubjectLikelihood`.
        truth: The true value of every free label.
        protocol: When subjects are seen.
        population: A distribution for each covariate, or a DataFrame of rows to draw from. For a
            `TransitionGLM`, one may be a function of (key, times, covariates so far).
        initial: The state at time 0, or a dict of probabilities. By default the first state named,
            or a hidden model's own distribution. For a `TransitionGLM`, the first outcomes: a
            number, a distribution, or a function as in `population`.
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
        return f"Study({self.model!r}, truth={truth}, protocol={self.protocol!r})"

    # Design

    @property
    def exact(self) -> bool:
        """Whether the information is exact, rather than simulated."""
        return self._information.parts is None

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
        return self._information.visits

    def cost(self, n: int, *, recruit_cost: float, visit_cost: float) -> float:
        """The expected cost of recruiting `n` subjects and of the visits that they attend."""
        return _size(n) * _optimal_design.subject_cost(self._information, recruit_cost, visit_cost)

    def power(self, labels: Labels, *, n: int, alpha: float = 0.05, null: Null = 0.0) -> float:
        """The power of the two-sided Wald test; for a list of labels, of their joint test."""
        test = self._test(labels, null, alpha)
        return test.power(_size(n) * test.strength(self._information))

    def sample_size(
        self, labels: Labels, *, power: float = 0.8, alpha: float = 0.05, null: Null = 0.0
    ) -> int:
        return self._test(labels, null, alpha).subjects(self._information, power)

    def detectable_effect(
        self, labels: Labels, *, n: int, power: float = 0.8, alpha: float = 0.05, null: Null = 0.0
    ) -> Any:
        """The value nearest `null`, on the side of the truth, that has this power.

        For a list of labels, a Series in the same proportions as their true effects.
        """
        test, parameters, n = (
            self._test(labels, null, alpha),
            self._parameters,
            _size(n),
        )
        direction = test.effect if test.effect.any() else np.ones(len(test.effect))
        move = parameters.scaling[:, parameters.slot[free_labels(parameters, test.labels)]]

        def noncentrality(scale: float) -> float:
            truth = self._prepared.position + move @ (scale * direction - test.effect)
            return n * test._replace(effect=scale * direction).strength(
                self._prepared.information_at(self.protocol, truth)
            )

        unit = float(np.linalg.norm(direction / np.linalg.norm(test.gradients, axis=1)))
        values = (
            test.null
            + _optimal_design.smallest_scale(test, noncentrality, power, _FURTHEST / unit)
            * direction
        )
        return float(values[0]) if isinstance(labels, str) else pd.Series(values, test.labels)

    def visits_needed(
        self,
        labels: Labels,
        *,
        n: int,
        power: float = 0.8,
        alpha: float = 0.05,
        null: Null = 0.0,
        max_visits: int = 60,
    ) -> int:
        """The fewest evenly spaced visits with which `n` subjects have this power."""
        most, n = whole_number(max_visits, "max_visits", 1, MOST_VISITS), _size(n)
        return _optimal_design.fewest_visits(
            self._test(labels, null, alpha), self._with_visits, most, n, power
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
    ) -> Design:
        """The numbers of subjects and evenly spaced visits that reach this power at least cost."""
        test = self._test(labels, null, alpha)
        costs = (recruit_cost, visit_cost)
        return _optimal_design.best_design(
            test, self._with_visits, max_visits, costs, lambda found, _: test.subjects(found, power)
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
    ) -> Design:
        """The numbers of subjects and evenly spaced visits with most power for an expected cost."""
        test, costs = self._test(labels, null, alpha), (recruit_cost, visit_cost)
        found = _optimal_design.best_design(
            test, self._with_visits, max_visits, costs, _optimal_design.affordable(budget)
        )
        if found.n == 0:
            raise InputError(f"A budget of {budget:g} does not pay for one subject.")
        return found

    def best_times(self, labels: Labels, *, null: Null = 0.0) -> "Study":
        """The study with its visits moved to the times that give this test the most power."""
        test, table = self._ranking_test(labels, null), visit_schedule(self.protocol)
        if self.model.discrete_time:
            raise InputError("This model moves one step between visits, so they cannot be moved.")
        exact = None
        if table is not None:  # with every visit at the end, it is ready for gaps of any length
            anywhere = table._replace(visits=np.full(len(table.visits), table.end))
            exact = self._prepared.exact(anywhere, self._prepared.position)
        if table is None or not exact or not len(table.visits):
            raise InputError(
                "Visit times can be optimised only where there are some and the information is "
                "exact: without jitter, Poisson visits, latent classes, measurements, or very "
                "many misread visits."
            )
        test.direction(self._information)
        times = _optimal_design.best_times(test, exact, table.visits, table.end)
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
        number, n = _below(replicate, "replicate", 32), subject_count(n, self.protocol)
        return self._prepared.panel(_below(seed, "seed", 63), number, n)

    def replicate(
        self,
        n: int,
        replicates: int,
        *,
        seed: int = 0,
        analysis: Model | None = None,
        variance: str | None = None,
        statistic: Callable[[dict[str, Any], dict[str, Any]], Any] | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: int | str | None = None,
        progress: bool | None = None,
    ) -> StudyReplicates:
        """Simulate and fit many data sets of `n` subjects. Each depends only on seed and number.

        Args:
            analysis: Another model to fit than the true one.
            variance: "observed" or "robust". The default is that of `fit`.
            statistic: A pure function of a replicate's data and fit, giving a number or a dict.
            executor, checkpoint, memory, progress: As for `Fit.bootstrap`.
        """
        n, count, seed = (
            subject_count(n, self.protocol),
            replicate_count(replicates, len(self._parameters.labels)),
            _below(seed, "seed", 63),
        )
        how = Dispatch(progress, executor, checkpoint, memory)
        return replicate(self._prepared, n, count, seed, how, analysis, variance, statistic)

    # Shared steps

    def _test(self, labels: Labels, null: Null, alpha: float) -> WaldTest:
        return WaldTest.of(self._parameters, self._prepared.position, labels, null, alpha)

    def _ranking_test(self, labels: Labels, null: Null) -> WaldTest:
        """For comparing designs, which for one label does not depend on the size of its effect."""
        test = self._test(labels, null, 0.05)
        if len(test.labels) == 1:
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
        return self._prepared.information(self.protocol)

    def _with_visits(self, count: int) -> Information:
        return self._prepared.information(self._prepared.with_visits(count))


def _size(n: Any) -> int:
    return whole_number(n, "n", 1, _MOST_SUBJECTS)


def _below(value: Any, what: str, bits: int) -> int:
    if whole_number(value, what, 0) >= 2**bits:
        raise InputError(f"{what} must be below 2**{bits}, not {value}.")
    return int(value)
