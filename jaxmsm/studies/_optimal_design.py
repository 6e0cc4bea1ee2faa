"""Searches over the number of visits and over their times."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import DesignWarning, InputError, finite_number, listing, warn, whole_number
from jaxmsm.data import MOST_VISITS
from jaxmsm.studies._information import Information, Unidentified
from jaxmsm.studies._power import WaldTest

_LEAST_GAP = 1e-4  # between visits, as a share of the study's length

ByVisits = Callable[[int], Information]


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """The best number of visits, with its sample size, expected cost and power.

    Attributes:
        table: The same for every number of visits tried.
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
    test: WaldTest, by_visits: ByVisits, most: int
) -> Iterator[tuple[int, Information]]:
    """Too few visits may leave a label unidentified. That is an error only if the most do too."""
    for visits in range(1, most + 1):
        information = by_visits(visits)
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
    test: WaldTest,
    by_visits: ByVisits,
    most: int,
    costs: tuple[float, float],
    size: Callable[[Information, float], int],
) -> Design:
    """The design that buys the most noncentrality for its cost, before rounding the sample size.

    `size` gives the sample size from the information and the cost of a subject.
    """
    most = whole_number(most, "max_visits", 1, MOST_VISITS)
    test.require_effect()
    rows: dict[int, dict[str, Any]] = {}
    for visits, information in _identified(test, by_visits, most):
        each, strength = subject_cost(information, *costs), test.strength(information)
        n = size(information, each)
        rows[visits] = {
            "n": n,
            "cost": n * each,
            "power": test.power(n * strength),
            "expected_visits": information.visits,
            "relative_cost": each / strength,
            "relative_error": information.quadratic_error(test.direction(information)) / strength,
        }
        best = min(rows, key=lambda count: rows[count]["relative_cost"])
        if information.parts is not None and visits >= best + max(3, best // 3):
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


def affordable(budget: float) -> Callable[[Information, float], int]:
    budget = finite_number(budget, "budget")
    return lambda _information, each: max(math.floor(budget / each), 0)


def fewest_visits(test: WaldTest, by_visits: ByVisits, most: int, n: int, power: float) -> int:
    needed, reached = test.needed(power), 0.0
    for visits, information in _identified(test, by_visits, most):
        reached = max(reached, n * test.strength(information))
        if reached >= needed:
            return visits
    raise InputError(
        f"A power of {power} cannot be reached with {n:,} subjects: up to {most} visits give "
        f"{test.power(reached):.3f}. Recruit more subjects, or follow them for longer."
    )


def smallest_scale(
    test: WaldTest, noncentrality: Callable[[float], float], power: float, furthest: float
) -> float:
    """The first multiple of an effect to have this power. A very large one can have less again."""
    from scipy.optimize import brentq

    needed, near = test.needed(power), furthest / 1000
    reached = noncentrality(near)
    near, far, best = 0.0, min(near * math.sqrt(needed / reached), furthest / 8), reached
    while far <= furthest:
        try:
            reached = noncentrality(far)
        except InputError:  # so extreme that nothing can be estimated
            break
        if reached >= needed:
            return float(
                brentq(
                    lambda x: math.sqrt(noncentrality(x)) - math.sqrt(needed), near, far, rtol=1e-6
                )
            )
        near, far, best = far, 1.3 * far, max(best, reached)
    raise InputError(
        f"A power of {power} cannot be reached for {listing(test.labels)} at any size of effect: "
        f"the most is about {test.power(best):.2f}. Recruit more subjects."
    )


def best_times(
    test: WaldTest, exact: Callable[[np.ndarray, bool], Any], planned: np.ndarray, end: float
) -> Float[np.ndarray, " visit"]:
    """By L-BFGS on the log of the noncentrality, from the planned times and from early ones."""
    from scipy.optimize import minimize

    count = len(planned)
    floor, span = end * _LEAST_GAP * np.arange(1, count + 1), end * (1 - count * _LEAST_GAP)

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        order = np.argsort(shares, kind="stable")
        found, slopes = exact(np.minimum(floor + span * shares[order], end), True)
        information = Information(found.information, float(found.visits))
        try:
            direction, strength = test.direction(information), test.strength(information)
        except Unidentified:
            return 1e3, np.zeros(count)
        gradient = -span * np.einsum("p,pqv,q->v", direction, slopes, direction) / strength
        return -math.log(strength), gradient[np.argsort(order)]

    shares = np.clip((planned - floor) / span, 0, 1)
    options = {"ftol": 1e-13, "gtol": 1e-7}
    ends = [
        minimize(loss, x, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * count, options=options)
        for x in (shares, shares**2 / 4)
    ]
    return np.minimum(floor + span * np.sort(min(ends, key=lambda found: found.fun).x), end)
