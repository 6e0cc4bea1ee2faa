"""Searches over the number of visits, their times, and the size of an effect."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import DesignWarning, InputError, finite_number, listing, warn, whole_number
from jaxmsm.data import MOST_VISITS
from jaxmsm.models import VisitSchedule
from jaxmsm.studies._divergence import Divergence
from jaxmsm.studies._information import Information, Unidentified
from jaxmsm.studies._power import PlannedTest, tested_indices
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import visit_schedule

_LEAST_GAP = 1e-4  # between visits, as a share of the study's length
_FURTHEST = 8.0  # the largest effect searched, in standardised units


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """The best numbers of visits and subjects, from `Study.cheapest` or `Study.most_powerful`.

    Attributes:
        visits: The number of evenly spaced visits after entry.
        n: The number of subjects.
        cost: The expected cost.
        power: The power of the test.
        table: A DataFrame indexed by the numbers of visits tried, with the columns `n`, `cost`,
            `power`, `expected_visits`, `relative_cost` and `relative_error`. `relative_cost` is the
            cost of equal power over that of the best design, before `n` is rounded.
            `relative_error` is its relative Monte Carlo error.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
        ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
        ... )
        >>> best = study.cheapest("1->2:x", recruit_cost=100, visit_cost=2, max_visits=8)
        >>> print(best.table[["n", "relative_cost"]].head(3).round(2))
                  n  relative_cost
        visits
        1       227           1.05
        2       215           1.00
        3       212           1.00
    """

    visits: int
    n: int
    cost: float
    power: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        figures = f"cost={self.cost:.6g}, power={self.power:.4f}"
        return f"Design(visits={self.visits}, n={self.n}, {figures})"


def _identified(
    test: PlannedTest, prepared: PreparedStudy, most: int
) -> Iterator[tuple[int, Information]]:
    """Too few visits may leave a label unidentified. That is an error only if the most do too."""
    for visits in range(1, whole_number(most, "max_visits", 1, MOST_VISITS) + 1):
        information = prepared.information(prepared.with_visits(visits))
        try:
            test.direction(information)
        except Unidentified:
            if visits == most:
                raise
        else:
            yield visits, information


def subject_cost(information: Information, recruit_cost: float, visit_cost: float) -> float:
    recruit_cost = finite_number(recruit_cost, "recruit_cost")
    visit_cost = finite_number(visit_cost, "visit_cost")
    if min(recruit_cost, visit_cost) < 0 or recruit_cost + visit_cost == 0:
        raise InputError("recruit_cost and visit_cost must be 0 or more, and not both 0.")
    return recruit_cost + visit_cost * information.visits


def best_design(
    test: PlannedTest,
    prepared: PreparedStudy,
    most: int,
    costs: tuple[float, float],
    budget: float | None = None,
    power: float = 0.8,
) -> Design:
    """The design that buys the most noncentrality for its cost, before rounding the sample size.

    It has as many subjects as a `budget` pays for, or without one the fewest that reach `power`.
    """
    test.require_effect()
    rows: dict[int, dict[str, Any]] = {}
    for visits, information in _identified(test, prepared, most):
        each, strength = subject_cost(information, *costs), test.strength(information)
        n = test.subjects(information, power) if budget is None else max(int(budget / each), 0)
        rows[visits] = {
            "n": n,
            "cost": n * each,
            "power": test.power(n * strength),
            "expected_visits": information.visits,
            "relative_cost": each / strength,
            "relative_error": test.strength_error(information) / strength,
        }
        best = min(rows, key=lambda count: rows[count]["relative_cost"])
        simulated = information.parts is not None or rows[visits]["relative_error"] > 0
        if simulated and visits >= best + max(3, best // 3):
            break  # each simulated design takes seconds
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("visits")
    table["relative_cost"] /= table["relative_cost"].min()
    if best == most:
        warn(
            f"The best design has the most visits tried, {most}. Raise max_visits to see if more "
            "are better.",
            DesignWarning,
        )
    return Design(best, rows[best]["n"], rows[best]["cost"], rows[best]["power"], table)


def fewest_visits(
    test: PlannedTest, prepared: PreparedStudy, most: int, n: int, power: float
) -> int:
    needed, reached = test.needed(power), 0.0
    for visits, information in _identified(test, prepared, most):
        reached = max(reached, n * test.strength(information))
        if reached >= needed:
            return visits
    raise InputError(
        f"A power of {power} cannot be reached with {n:,} subjects: up to {most} visits give "
        f"{test.power(reached):.3f}. Recruit more subjects, or follow them for longer."
    )


def detectable_effect(
    test: PlannedTest, prepared: PreparedStudy, n: int, power: float
) -> Float[np.ndarray, " label"]:
    """The values of the labels, in the proportions of their true effects, that have this power."""
    parameters = prepared.plan.parameters
    direction = test.effect if test.effect.any() else np.ones(len(test.effect))
    move = parameters.scaling[:, parameters.slot[tested_indices(parameters, test.labels)]]

    def noncentrality(scale: float) -> float:
        truth = prepared.position + move @ (scale * direction - test.effect)
        information = prepared.information_at(prepared.protocol, truth)
        return n * test._replace(effect=scale * direction).strength(information)

    unit = float(np.linalg.norm(direction / np.linalg.norm(test.gradients, axis=1)))
    return test.null + _smallest_scale(test, noncentrality, power, _FURTHEST / unit) * direction


def _smallest_scale(
    test: PlannedTest, noncentrality: Callable[[float], float], power: float, furthest: float
) -> float:
    """The first multiple of an effect to have this power. A very large one can have less again."""
    from scipy.optimize import brentq

    def excess(scale: float) -> float:
        return math.sqrt(noncentrality(scale)) - math.sqrt(needed)

    needed, near = test.needed(power), furthest / 1000
    reached = noncentrality(near)
    near, far, best = 0.0, min(near * math.sqrt(needed / reached), furthest / 8), reached
    while far <= furthest:
        try:
            reached = noncentrality(far)
        except InputError:  # so extreme that nothing can be estimated
            break
        if reached >= needed:
            return float(brentq(excess, near, far, rtol=1e-6))
        near, far, best = far, 1.3 * far, max(best, reached)
    raise InputError(
        f"A power of {power} cannot be reached for {listing(test.labels)} at any size of effect: "
        f"the most is about {test.power(best):.2f}. Recruit more subjects."
    )


def _by_times(
    test: PlannedTest, prepared: PreparedStudy, table: VisitSchedule
) -> Callable[[np.ndarray], tuple[float, np.ndarray]] | None:
    """The exact noncentrality and its gradient, as a function of the visit times."""
    # With every visit at the end, the model is ready for gaps of any length.
    table, truth = table._replace(visits=np.full(len(table.visits), table.end)), prepared.position
    exact = prepared.exact(table, truth)
    divergence = prepared.exact_divergence(table, truth) if test.kind == "lr" else None
    if exact is None or (divergence is None and test.kind == "lr"):
        return None

    def noncentrality(times: np.ndarray) -> tuple[float, np.ndarray]:
        if divergence is None:
            found, slopes = exact(times, True)
            information = Information(found.information, float(found.visits))
            step = test.direction(information)
            return test.strength(information), np.einsum("p,pqv,q->v", step, slopes, step)
        to_others = Divergence(truth, lambda: lambda other: divergence(times, other, False))
        information = Information(exact(times, False).information, np.nan, None, to_others)
        least, slopes = divergence(times, test.nearest(information).position, True)
        return 2 * float(least), 2 * slopes

    return noncentrality


def best_times(test: PlannedTest, prepared: PreparedStudy) -> Float[np.ndarray, " visit"]:
    """Maximise the log noncentrality by L-BFGS, from the planned times and from early ones."""
    from scipy.optimize import minimize

    if prepared.model.discrete_time:
        raise InputError("This model moves one step between visits, so they cannot be moved.")
    table = visit_schedule(prepared.protocol)
    by_times = None if table is None else _by_times(test, prepared, table)
    if table is None or by_times is None or not len(table.visits):
        raise InputError(
            "Visit times can be optimised only where there are some and the information is "
            "exact: with the same visits for everyone, and without latent classes, measurements, "
            "or very many misread visits."
        )
    test.direction(prepared.information(prepared.protocol))
    planned, end, count = table.visits, table.end, len(table.visits)
    floor, span = end * _LEAST_GAP * np.arange(1, count + 1), end * (1 - count * _LEAST_GAP)

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        order = np.argsort(shares, kind="stable")
        try:
            strength, slopes = by_times(np.minimum(floor + span * shares[order], end))
        except Unidentified:
            return 1e3, np.zeros(count)
        return -math.log(strength), -span * slopes[np.argsort(order)] / strength

    shares = np.clip((planned - floor) / span, 0, 1)
    options = {"ftol": 1e-13, "gtol": 1e-7}
    ends = [
        minimize(loss, x, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * count, options=options)
        for x in (shares, shares**2 / 4)
    ]
    return np.minimum(floor + span * np.sort(min(ends, key=lambda found: found.fun).x), end)
