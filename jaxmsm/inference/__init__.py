"""Solvers and information, for any objective."""

from jaxmsm.inference._curvature import CONVERGED, STATUSES, STOPPED, Solution
from jaxmsm.inference._em import ROUND, Louis, em_round
from jaxmsm.inference._estimating_equations import Equations, solve
from jaxmsm.inference._newton import maximise, remaining_gain, trust_region_on_host
from jaxmsm.inference._objective import (
    Affine,
    Incomplete,
    Objective,
    Quadratic,
    QuadraticFn,
    quadratic,
    weighted_sum,
    with_jacobian,
)
from jaxmsm.inference._optax import maximise_with
from jaxmsm.inference._problem import Problem
from jaxmsm.inference._step import ROUGH
from jaxmsm.inference._sums import LatentSum, ScoredSum, SumOfTerms
from jaxmsm.inference._terms import ChunkSum, TermFunction, Terms
from jaxmsm.inference._variance import Expected, Observed, Robust, Variance, sandwich_bread

__all__ = [
    "CONVERGED",
    "ROUGH",
    "ROUND",
    "STATUSES",
    "STOPPED",
    "Affine",
    "ChunkSum",
    "Equations",
    "Expected",
    "Incomplete",
    "LatentSum",
    "Louis",
    "Objective",
    "Observed",
    "Problem",
    "Quadratic",
    "QuadraticFn",
    "Robust",
    "ScoredSum",
    "Solution",
    "SumOfTerms",
    "TermFunction",
    "Terms",
    "Variance",
    "em_round",
    "maximise",
    "maximise_with",
    "quadratic",
    "remaining_gain",
    "sandwich_bread",
    "solve",
    "trust_region_on_host",
    "weighted_sum",
    "with_jacobian",
]
