"""`fit`: check the arguments, run the compiled solver, and report what went wrong."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxmsm._errors import DataWarning, FitWarning, InputError, choices, listing, warn, whole_number
from jaxmsm.batch import one_blas_thread
from jaxmsm.data import MOST_STARTS, Panel
from jaxmsm.fitting._likelihood import bind_pilot, require_incomplete
from jaxmsm.fitting._result import Fit
from jaxmsm.fitting._state import Data, Fitted
from jaxmsm.fitting.solving import _diagnosis, _solvers
from jaxmsm.fitting.solving._adaptive import adapted_search
from jaxmsm.fitting.solving._multistart import Search
from jaxmsm.fitting.solving._penalty import normal_penalty
from jaxmsm.fitting.solving._solve_one import ITERATIONS
from jaxmsm.fitting.solving._solvers import Attempts, Newton, Starts
from jaxmsm.fitting.solving._variance_choice import (
    VARIANCES,
    covariance_of,
    default_variance,
    estimator_for,
)
from jaxmsm.inference import Problem
from jaxmsm.models import BoundModel, Model, Sample

_METHODS = ("newton", "scoring", "em")


@one_blas_thread()
def fit(
    model: Model,
    panel: Panel,
    *,
    start: Mapping[str, float] | None = None,
    variance: str | None = None,
    method: Any = "newton",
    penalty: float | Mapping[str, float | tuple[float, float]] | None = None,
    starts: int | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Fit a model to a panel by maximum likelihood.

    A `FitWarning` says if the fit has problems. The first fit of a model takes some seconds longer
    than later ones, because JAX compiles its code.

    Args:
        model: The model, such as a `jm.Markov` or a `jm.Hidden`.
        panel: The data, as a `jm.Panel`.
        start: Starting values by label, on the scale of `Fit.coef`. None are needed.
        variance: "observed" or "expected" (the inverse of that information), or "robust" (the
            sandwich, by subject or cluster). The default is "robust" if the panel has
            clusters or weights that are not whole numbers, and for a `TransitionGLM`; else
            "expected" for Fisher scoring and "observed" for the other methods.
        method: "newton", "scoring" (Fisher scoring), "em", or an optax optimiser.
        penalty: A normal penalty. By label, a standard deviation about 0 or a pair (mean, standard
            deviation); or one standard deviation for every covariate effect.
        starts: How many starting points to try. By default there are 4 to 6 for hidden states,
            phases and mixtures, with short runs from more where there may be several maxima; and 1
            for other models or if `start` is given.
        max_iterations: The limit on iterations: by default 200, or 10,000 for EM and optax.

    Returns:
        A `Fit`. Print it to see the estimates, and see `help(jm.Fit)` for what it can do.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.Markov(
        ...     ["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"],
        ...     covariates={"1->2": "age + treated + site", "2->3": "treated"},
        ...     deaths=[4],
        ... )
        >>> fit = jm.fit(model, jm.datasets.cohort())
        >>> fit.status
        'converged'
        >>> print(fit.summary().loc[["1->2:age"], ["estimate", "lower", "upper"]].round(2))
                  estimate  lower  upper
        label
        1->2:age      1.03   1.01   1.04
    """
    _check_choices(method, variance)
    retried = ["boundary", "unidentified"] + ["stopped"] * (
        start is not None and max_iterations is None
    )
    if max_iterations is None:
        max_iterations = ITERATIONS if method in ("newton", "scoring") else 10_000
    limit = whole_number(max_iterations, "max_iterations", 0)
    starts = None if starts is None else whole_number(starts, "starts", 1, MOST_STARTS)
    bound = bind_pilot(model, panel)
    variance, size = variance or default_variance(bound, method), len(bound.parameters.scaling)
    estimator, shrinkage = estimator_for(variance, bound), normal_penalty(bound.parameters, penalty)

    def search_for(bound: BoundModel) -> Search:
        newton = Newton(Problem(bound.objective, bound.sample.weights, shrinkage, np.eye(size)))
        return Search(bound, newton, _solver(method, bound, newton, limit), limit)

    _warn_of_copies(bound.sample, variance)
    search = search_for(bound)
    if bound.adaptive:
        search, attempts = adapted_search(search, search_for, start, starts, retried)
        estimator = estimator_for(variance, search.bound)
    else:
        attempts = search.attempts(start, starts, retried)
    bound, problem = search.bound, search.newton.problem
    solution, history = attempts.best()
    covariance = covariance_of(estimator, problem, solution)
    fitted = Fitted.of(Data(bound, problem, estimator), solution, covariance)
    problems = _diagnosis.describe(fitted, attempts, limit) + _diagnosis.coarseness(
        fitted, model, panel
    )
    if problems:
        warn(" ".join(problems), FitWarning)
    return Fit(model, variance, attempts.maxima(), history, fitted, problems)


def _warn_of_copies(sample: Sample, variance: str) -> None:
    if (
        sample.grouped
        and variance == "robust"
        and sample.whole_weights
        and sample.weights.max() > 1
    ):
        warn(
            "Within the groups of a random effect, whole-number weights count copies of a subject, "
            "even with a robust variance. If they are sampling weights, scale them so that they "
            "are not all whole, as by dividing them by their mean.",
            DataWarning,
        )


def refitted(fitted: Fitted, weights: np.ndarray, start: Any) -> Fitted:
    """The same model solved again with these weights. `covariance` is left as it was."""
    problem = fitted.problem._replace(weights=weights)
    solution = Newton(problem).maximum(start)
    return fitted._replace(data=fitted.held._replace(problem=problem), solution=solution)


def _check_choices(method: Any, variance: Any) -> None:
    if not (hasattr(method, "init") and hasattr(method, "update")) and method not in _METHODS:
        raise InputError(
            f"method must be one of {listing(_METHODS)}, or an optax optimiser such as "
            f"optax.lbfgs(), not {method!r}."
        )
    if variance is not None and variance not in VARIANCES:
        raise InputError(f"variance={variance!r} is unknown. {choices(variance, VARIANCES)}")


def _solver(
    method: Any, bound: BoundModel, newton: Newton, limit: int
) -> Callable[[Starts], Attempts]:
    problem = newton.problem
    if method == "newton":
        return partial(newton.attempts, limit=limit)
    if not bound.objective.is_likelihood:
        raise InputError("Estimating equations have one way to be solved. Leave out method=.")
    if method == "scoring":
        return partial(_solvers.scoring, problem, bound.fisher_objective(), limit=limit)
    if method == "em":
        require_incomplete(bound.objective, 'method="em"')
        return partial(_solvers.em, problem, limit=limit)
    return partial(_solvers.with_optimiser, method, problem, limit=limit)
