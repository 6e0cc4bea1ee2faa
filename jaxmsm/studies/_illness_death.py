"""The illness-death study of Moon, Zeng and Cook, from the probabilities that a planner knows."""

import math
from typing import Any

import numpy as np
from scipy.special import exprel

from jaxmsm._errors import InputError, finite_number, probability
from jaxmsm.models import Bernoulli, Hidden, Markov, Misclassification, Model
from jaxmsm.studies._protocol import Protocol
from jaxmsm.studies._study import Study

_FASTEST = 1e4  # a rate, times the length of the study, past which there is taken to be no solution


def illness_death_study(
    *,
    p_ill: float,
    p_dead: float,
    p_seen_dead: float,
    death_ratio: float,
    hazard_ratio: float,
    prevalence: float,
    visits: Any,
    end: float = 1.0,
    false_positive: float = 0.0,
    false_negative: float = 0.0,
) -> Study:
    """Make an illness-death study from probabilities rather than rates.

    The states are 0 (well), 1 (ill) and 2 (dead), and times of death are exact. A binary covariate
    x acts on 0->1, with the label `0->1:x`.

    Args:
        p_ill: The probability of falling ill by `end`, at x = 0.
        p_dead: The probability of dying by `end`, ill or not, at x = 0.
        p_seen_dead: The probability of dying before both `end` and dropping out, at x = 0. Make it
            equal to `p_dead` for a study without dropout.
        death_ratio: The death rate of the ill over that of the well.
        hazard_ratio: The hazard ratio of x for falling ill.
        prevalence: The probability that x = 1.
        visits: The number of visits or their times, as for `Protocol`.
        end: The length of follow-up.
        false_positive: The known probability that a well subject is recorded as ill.
        false_negative: The known probability that an ill subject is recorded as well.

    Returns:
        A `Study` with the rates and the dropout that give those probabilities.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.illness_death_study(
        ...     p_ill=0.25, p_dead=0.25, p_seen_dead=0.2, death_ratio=1.1,
        ...     hazard_ratio=0.75, prevalence=0.25, visits=5,
        ... )
        >>> study.truth.round(2).to_dict()
        {'0->1': -1.09, '0->2': -1.26, '1->2': -1.17, '0->1:x': -0.29}
        >>> study.sample_size("0->1:x")
        3290
    """
    probability(p_ill, "p_ill")
    probability(p_dead, "p_dead")
    probability(p_seen_dead, "p_seen_dead")
    probability(prevalence, "prevalence")
    for name, value in (("death_ratio", death_ratio), ("hazard_ratio", hazard_ratio), ("end", end)):
        if finite_number(value, name) <= 0:
            raise InputError(f"{name} must be above 0, not {value}.")
    errors = {
        "0->1": finite_number(false_positive, "false_positive"),
        "1->0": finite_number(false_negative, "false_negative"),
    }
    if min(errors.values()) < 0 or sum(errors.values()) >= 1:
        raise InputError(
            "false_positive and false_negative must be 0 or more and sum to less than 1, or a "
            "reading says nothing."
        )
    if p_seen_dead > p_dead:
        raise InputError(
            f"p_seen_dead={p_seen_dead} conflicts with p_dead={p_dead}: no more deaths can be seen "
            "than happen. Make them equal for a study without dropout."
        )
    ill, dead = _rates(p_ill, p_dead, death_ratio)
    dropout = 0.0
    if p_seen_dead < p_dead:
        dropout = _root(
            lambda rate: p_seen_dead - _seen_dead(ill, dead, death_ratio * dead, rate),
            _FASTEST,
            f"p_seen_dead={p_seen_dead} is too far below p_dead={p_dead}: nearly everyone would "
            "drop out at once.",
        )
    model: Model = Markov(["0->1", "0->2", "1->2"], covariates={"0->1": "x"}, deaths=[2])
    if any(errors.values()):
        model = Hidden(model, Misclassification(errors))  # type: ignore[arg-type]
    rates = {
        "0->1": ill / end,
        "0->2": dead / end,
        "1->2": death_ratio * dead / end,
        "0->1:x": hazard_ratio,
    }
    return Study(
        model,
        truth={label: math.log(value) for label, value in rates.items()},
        protocol=Protocol(visits, end=end, dropout_rate=dropout / end),
        population={"x": Bernoulli(prevalence)},
    )


def _root(rising: Any, high: float, conflict: str) -> float:
    from scipy.optimize import brentq

    if rising(high) < 0:
        raise InputError(conflict)
    if rising(0.0) >= 0:
        return 0.0
    return float(brentq(rising, 0.0, high, xtol=1e-300, rtol=1e-15, maxiter=500))


def _rates(p_ill: float, p_dead: float, ratio: float) -> tuple[float, float]:
    """The rates of falling ill and of dying while well, over a study of length 1."""
    conflict = (
        f"p_ill={p_ill}, p_dead={p_dead} and death_ratio={ratio} conflict: no rates give them all. "
        "Lower p_ill or p_dead, or raise death_ratio."
    )

    def ill(dead: float) -> float:
        high = _FASTEST * (1 + dead) / (1 - p_ill)
        return _root(lambda rate: rate * exprel(-(rate + dead)) - p_ill, high, conflict)

    dead = _root(
        lambda rate: _seen_dead(ill(rate), rate, ratio * rate, 0.0) - p_dead, _FASTEST, conflict
    )
    return ill(dead), dead


def _seen_dead(ill: float, dead: float, after: float, dropout: float) -> float:
    """The probability of dying before time 1 and before dropping out."""
    from scipy.linalg import expm

    rates = np.array([[-ill - dead - dropout, ill, dead], [0, -after - dropout, after], [0, 0, 0]])
    return float(expm(rates)[0, 2])
