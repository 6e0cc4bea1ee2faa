"""Why a multistate fit lacks some estimates, in the terms of its states, moves and classes."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import counted, listing
from jaxmsm.models.base._capabilities import Degeneracy
from jaxmsm.models.multistate._start_proposals import Restarts
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure

_SAME = 1e-3  # log-likelihoods, or standardised coefficients, that are this close
_NO_SHARE = 1e-4
_COLLAPSED = 1e-6  # an SD, as a share of that of all the measurements
_NARROW = 0.1  # as a share of the next state's SD
_FEW_VALUES = 0.3  # the standard error of a log SD that rests on about five measurements


def collapsed(restarts: Restarts, values: np.ndarray, errors: np.ndarray) -> Degeneracy | None:
    """A normal emission can shrink onto a few values, or onto equal ones, without limit."""
    labels, kinds = restarts.parameters.labels, restarts.parameters.kinds
    spreads = {
        place: own
        for own in restarts.emissions
        for place in restarts.places(own.labels[-1])
        if kinds[place].name == "standard deviation"
    }
    found = None
    for place, own in spreads.items():
        sd, whole = np.exp(values[place]), own.values.std()
        others = np.exp(min((values[k] for k in spreads if k != place), default=np.log(whole)))
        opening = f"The standard deviation of state {own.state} has collapsed to {sd:.2g}"
        if errors[place] > 0 and sd < _COLLAPSED * whole:
            reason = "one measurement or equal ones, where the likelihood rises without limit"
            return Degeneracy(f"{opening} ({labels[place]}), on {reason}", unbounded=True)
        if sd < _NARROW * min(others, whole) and errors[place] > _FEW_VALUES:
            reason = "a few measurements that may be close together by chance"
            found = Degeneracy(f"{opening} ({labels[place]}), on {reason}", unbounded=False)
    return found


def unused_moves(
    space: TransitionStructure,
    h: Histories,
    lacking: Collection[str],
    loss: Callable[[int], float],
    hidden: bool,
) -> dict[str, str]:
    """Explain the labels of each move that could have been made and was not.

    `loss` gives the fall in the log-likelihood when an edge is closed.
    """
    graph, found = h.graph, dict[str, str]()
    if not lacking:
        return found
    begins = np.flatnonzero(~h.last)
    before, after = (h.members[h.code[rows]] for rows in (begins, begins + 1))
    passed = (before @ graph.reach) & (after @ graph.reach.T)
    for edge, name in enumerate(space.latent.transitions):
        source, target = graph.edges[edge]
        rates = [label for label in lacking if label == name or label.startswith(f"{name}[")]
        effects = [label for label in lacking if label.startswith(f"{name}:")]
        if not rates or not passed[:, source].any() or not abs(loss(edge)) < _SAME:
            continue
        starting = before[:, source] & h.certain[begins]
        state, seen = space.latent.states[source], starting & after[:, target]
        unseen = hidden or bool(space.phases) or not h.certain[begins].any()
        if unseen or (seen & h.certain[begins + 1]).any():
            opening = f"The data are explained without the move {name}, as if it were never seen"
        else:
            count = counted(starting.sum(), "interval")
            opening = f"The move {name} is never seen in the {count} from state {state}"
        idle = f" So {listing(effects)} {'means' if len(effects) == 1 else 'mean'} nothing."
        text = (
            f"{opening}. The likelihood keeps rising as {listing(rates)} "
            f"{'runs' if len(rates) == 1 else 'run'} to -infinity: the rate is on its boundary of "
            f"0, and has no standard error.{idle * bool(effects)} Remove the transition, hold it "
            "with fixed=, or give it a penalty=."
        )
        found |= dict.fromkeys(rates + effects, text)
    return found


def redundant_classes(
    names: tuple[str, ...],
    lacking: Collection[str],
    shares: Float[np.ndarray, " class"],
    logliks: Float[np.ndarray, "class subject"],
) -> Mapping[str, str]:
    """Explain the labels that are undetermined because a class is empty or equals another."""
    odds = [label for label in lacking if label.startswith("class[")]
    found: dict[str, str] = {}
    remedy = "The data support fewer classes: remove one, or give the class odds a penalty=."
    for index, name in enumerate(names):
        if shares[index] < _NO_SHARE:
            own = [x for x in lacking if x.endswith(f"[{name}]") or x.startswith(f"class[{name}]:")]
            own = list(dict.fromkeys(own + odds * (index == 0)))
            text = (
                f"The class {name} is empty: its share is on the boundary of 0, so "
                f"{listing(own)} cannot be estimated. {remedy}"
            )
            found |= dict.fromkeys(own, text)
        for other in range(index):
            if min(shares[[index, other]]) >= _NO_SHARE and np.allclose(
                logliks[index], logliks[other], rtol=0, atol=10 * _SAME
            ):
                pair = (f"[{name}]", f"[{names[other]}]")
                own = odds + [x for x in lacking if x.endswith(pair) and x not in odds]
                text = (
                    f"The classes {names[other]} and {name} coincide: they have the same "
                    f"parameters, so any split between them fits as well, and {listing(own)} "
                    f"cannot be estimated. {remedy}"
                )
                found |= dict.fromkeys(own, text)
    return found
