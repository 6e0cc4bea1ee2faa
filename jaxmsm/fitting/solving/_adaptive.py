"""Fits of a model that chooses its steps or its nodes of integration at the estimates.

A pilot fit holds the rates at the middle of each interval, and has few nodes for random effects.
It does the search for the highest maximum, and leaves the accurate likelihood a few iterations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmsm.fitting.solving._multistart import Search
from jaxmsm.fitting.solving._solve_one import ITERATIONS
from jaxmsm.fitting.solving._solvers import DISTINCT, Attempts, Newton, Starts
from jaxmsm.inference import CONVERGED, STOPPED, Problem
from jaxmsm.models import BoundModel

_NEAR = 0.5  # a move in the position, over which the steps are chosen again
_ROUNDS = 2
_RIVALS = 4  # of the pilot's maxima


def pilot_maxima(bound: BoundModel, problem: Problem) -> Starts:
    """The highest first; or the default start, if there is none."""
    return _maxima(bound, _pilot_attempts(bound, Newton(problem), None, None))


def _pilot_attempts(bound: BoundModel, newton: Newton, start: Any, count: int | None) -> Attempts:
    # An approximate integral has a maximum of its own, which only rivals need found exactly.
    alone = len(bound.parameters.starts) == 1 and count is None
    is_rough = newton.problem.objective.value_error and alone
    solve = newton.rough_attempts if is_rough else newton.attempts
    return Search(bound, newton, solve, ITERATIONS).attempts(start, count, [])


def _maxima(bound: BoundModel, found: Attempts) -> Starts:
    ended = sorted((x for x in found.each() if x.status != STOPPED), key=lambda x: -float(x.loglik))
    drops = -np.diff([one.loglik for one in ended], prepend=np.inf)
    chosen = [one.restart() for one, drop in zip(ended, drops, strict=True) if drop > DISTINCT]
    return np.array(chosen[:_RIVALS] or bound.parameters.starts[:1])


def adapted_search(
    pilot: Search,
    search_for: Callable[[BoundModel], Search],
    start: Any,
    count: int | None,
    retried: list[str],
) -> tuple[Search, Attempts]:
    """Fit from the pilot's maxima. The search that is returned has steps that suit the best.

    If the pilot went from the default start to an interior maximum, a fit that is `retried` would
    only go the same way again.
    """
    found = _pilot_attempts(pilot.bound, pilot.newton, start, count)
    maxima = _maxima(pilot.bound, found)
    if count is not None or (start is None and found.best()[0].status == CONVERGED):
        retried = []
    near, search = maxima[0], search_for(pilot.bound.adapted(maxima[0]))
    if start is not None:
        maxima = np.vstack([search.bound.parameters.position(start), maxima[: (count or 1) - 1]])
    found = search.continued(maxima, retried)
    for _ in range(_ROUNDS):
        best = found.best()[0]
        moved = np.linalg.norm(best.position - near)
        if (best.status == STOPPED and search.limit) or moved < _NEAR:
            break
        near, done = np.asarray(best.position), found.solutions.iterations
        search = search_for(search.bound.adapted(near))
        found = search.continued(np.asarray(found.solutions.position), [])
        iterations = found.solutions.iterations + np.resize(done, len(found.history))
        found = found._replace(solutions=found.solutions._replace(iterations=iterations))
    return search, found
