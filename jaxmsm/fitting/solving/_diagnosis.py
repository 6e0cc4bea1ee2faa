"""What is wrong with a fit, in sentences that name the parameters."""

import warnings

import numpy as np
from jaxtyping import Bool

from jaxmsm._errors import DataWarning, counted, listing
from jaxmsm.data import Panel
from jaxmsm.fitting._state import Fitted, value_of
from jaxmsm.fitting.solving._solvers import DISTINCT, Attempts
from jaxmsm.models import Model

_FEW_CLUSTERS = 10
_COARSE = 0.05
_ALONG = 1e-3  # the share of a direction that may lie outside the flat ones
_LINKED = 1e-3


def describe(fitted: Fitted, attempts: Attempts, limit: int) -> tuple[str, ...]:
    if fitted.status == "stopped":
        return (_stopped(fitted, limit),)
    found = fitted.bound.degenerate(fitted.solution)
    narrow = [f"{found.reason}. Check that they belong to a state of their own."] if found else []
    return (*narrow, *_flat(fitted), *_rivals(fitted, attempts), *_clusters(fitted))


def _stopped(fitted: Fitted, limit: int) -> str:
    iterations, parameters = int(fitted.solution.iterations), fitted.parameters
    if (found := fitted.bound.degenerate(fitted.solution)) and found.unbounded:
        return (
            f"{found.reason}, so these values are not estimates. Use fewer states, share one SD "
            "with equal=, give it a penalty=, or give a value that many rows share its own state "
            "with jm.Exactly."
        )
    opening = (
        f"The solver stopped after {counted(iterations, 'iteration')}, short of a maximum, so "
        "these values are not estimates."
    )
    moving = np.array(parameters.labels)[fitted.solution.drifting(parameters.values.matrix) != 0]
    if len(moving):
        return (
            f"{opening} {listing(moving)} had run to extreme values and kept going: the data may "
            "separate on a covariate, or hold an outlier. Remove those terms, or give them a "
            "penalty=."
        )
    if np.isnan(fitted.solution.loglik) and iterations < limit:
        return (
            "The estimating equations have no root that can be reached from the naive fit, so "
            "these values are not estimates. The error variance may be too large for these data: "
            'see jm.sensitivity, or lower the order. For counts, try score="linear".'
        )
    if iterations >= limit:
        return f"{opening} Raise max_iterations, or simplify the model."
    return f"{opening} No step improved the likelihood: check that it is smooth, or change start=."


def _flat(fitted: Fitted) -> list[str]:
    labels, gradients = np.array(fitted.parameters.labels), fitted.parameters.values.matrix
    lacking = ~fitted.solution.estimable(gradients)
    values = dict(
        zip(labels.tolist(), fitted.parameters.values(fitted.solution.position), strict=True)
    )
    own = fitted.bound.explain(values, labels[lacking].tolist())
    lacking &= ~np.isin(labels, list(own))
    drifting = fitted.solution.drifting(gradients) * lacking
    undetermined = lacking & (drifting == 0)
    unseen = undetermined & _unseen(fitted)
    tangled = undetermined & ~unseen
    problems = [*dict.fromkeys(own.values())] + [
        f"The likelihood keeps rising as {listing(labels[drifting == sign])} "
        f"{'runs' if (drifting == sign).sum() == 1 else 'run'} to {limit}: the estimate is on the "
        "boundary, and has no standard error. Remove the term, hold it with fixed=, or give it a "
        "penalty=."
        for sign, limit in ((-1, "-infinity"), (1, "+infinity"))
        if (drifting == sign).any()
    ]
    if unseen.any():
        problems.append(
            f"The data hold no information on {listing(labels[unseen])}: any value fits as well. "
            "Nobody is at risk of that transition, or nobody at risk has that level or a covariate "
            "other than 0. Remove the term, merge levels, or hold it with fixed=."
        )
    if not tangled.any():
        return problems
    return problems + [
        f"The data cannot identify {listing(group)} apart from one another: a combination of them "
        "can change and fit as well. Look for collinear or constant covariates, or for more "
        "transitions and misreadings than the visits can tell apart. Remove terms, or constrain "
        "them with equal= or fixed=."
        if len(group) > 1
        else f"The data cannot identify {group[0]}: other values fit as well. Remove it, hold it "
        "with fixed=, or give it a penalty=."
        for group in _linked(labels[tangled], gradients[tangled] @ fitted.solution.flat_axes())
    ]


def _unseen(fitted: Fitted) -> Bool[np.ndarray, " label"]:
    """The labels along which, with all others held, the likelihood is flat."""
    own = fitted.parameters.scaling
    inside = ((fitted.solution.flat_axes().T @ own) ** 2).sum(axis=0) / (own**2).sum(axis=0)
    return np.append(inside > 1 - _ALONG**2, False)[fitted.parameters.slot]


def _linked(labels: np.ndarray, along: np.ndarray) -> list[list[str]]:
    """Labels in groups that move together, from their slopes along the flat axes."""
    from scipy.sparse.csgraph import connected_components

    unit = along / np.linalg.norm(along, axis=1, keepdims=True)
    count, group = connected_components(np.abs(unit @ unit.T) > _LINKED)
    return [labels[group == number].tolist() for number in range(count)]


def _rivals(fitted: Fitted, attempts: Attempts) -> list[str]:
    maxima, problems = attempts.maxima(), []
    if len(maxima) > 1:
        problems.append(
            "The starts found more than one maximum, with log-likelihoods "
            f"{listing(f'{m:.3f}' for m in maxima)}. This is the highest; to search more widely, "
            f"pass starts={5 * len(attempts.history)}."
        )
    highest = attempts.each()[int(np.nan_to_num(attempts.solutions.loglik, nan=-np.inf).argmax())]
    if (gain := highest.loglik - fitted.solution.loglik) > DISTINCT:
        found = fitted.bound.degenerate(highest)
        problems.append(
            f"Another start climbed {gain:.3g} higher, and was set aside. {found.reason}. This fit "
            "is the highest maximum without such a state."
            if found
            else f"Another start had climbed {gain:.3g} higher when it stopped, so this maximum is "
            "a local one. The likelihood may be unbounded, as when a state's variance shrinks to 0."
        )
    return problems


def _clusters(fitted: Fitted) -> list[str]:
    clusters, size = fitted.bound.sample.n_clusters, len(fitted.covariance)
    if not fitted.robust or clusters >= max(size + 1, _FEW_CLUSTERS):
        return []
    return [
        f"The robust variance rests on {counted(clusters, 'cluster')} for "
        f"{counted(size, 'parameter')}, so its "
        'standard errors can be far too small. Use smaller clusters, or variance="observed".'
    ]


def coarseness(fitted: Fitted, model: Model, panel: Panel) -> tuple[str, ...]:
    """For rates that are integrated over time, whether shorter steps would change the answer."""
    if (error := fitted.bound.integration_error) > _COARSE:
        return (
            "Some rates are so fast or so steep that the limit on the steps of integration may "
            f"have left an error of {error:.2g} in the log-likelihood. Look for an estimate that "
            "has run far off, or merge states between which subjects move very often.",
        )
    finer, parameters, position = model.refined(), fitted.parameters, fitted.solution.position
    if finer is None or fitted.status == "stopped":
        return ()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        bound = finer.bind(panel)
    there = bound.parameters.position(
        dict(zip(parameters.labels, parameters.values(position), strict=True))
    )
    change = abs(float(value_of(bound.objective, there, bound.sample.weights)) - fitted.loglik)
    if change < _COARSE:
        return ()
    return (
        "Halving the steps over which the rates are integrated changes the log-likelihood by "
        f"{change:.2g}. Give the model a shorter step=.",
    )


def notes(fitted: Fitted) -> list[str]:
    """A word for each label that has no standard error, or has a penalty."""
    gradients = fitted.parameters.values.matrix
    reasons = {
        "fixed": fitted.parameters.fixed,
        "stopped": np.full(len(gradients), fitted.status == "stopped"),
        "boundary": fitted.solution.drifting(gradients) != 0,
        "no information": _unseen(fitted),
        "unidentified": ~fitted.solution.estimable(gradients),
        "penalised": fitted.shrunk,
    }
    return np.select(list(reasons.values()), list(reasons), "").tolist()
