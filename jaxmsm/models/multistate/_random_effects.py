"""Normal random effects on the log rates of a multistate model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import InputError, listing, whole_number
from jaxmsm.data import Panel
from jaxmsm.inference import Affine
from jaxmsm.models.base._parameters import (
    RANDOM_CORRELATION,
    RANDOM_SD,
    Constraints,
    ParameterBlock,
)
from jaxmsm.models.base._rows import Missing
from jaxmsm.models.multistate._bound_random_effects import MOST_POINTS, PILOT_POINTS
from jaxmsm.models.multistate._model import Heterogeneous, Multistate, checked_time
from jaxmsm.models.multistate._parts import ModelParts, RandomParts
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.likelihood._random_effect_arrays import Covariance
from jaxmsm.models.multistate.markers._targets import Targets
from jaxmsm.models.multistate.prediction._given_effects import RandomPredictor
from jaxmsm.models.multistate.prediction._predictor import MultistatePredictor

_START_SD = 0.6


@dataclass(frozen=True, init=False, repr=False)
class RandomEffects(Heterogeneous):
    """A model with normal random effects on some log rates, for each subject or each group.

    The label `random_log_sd[1->2]` is the log of an effect's standard deviation, and
    `random_atanh_corr[1->2,2->3]` is Fisher's z of a correlation. The other labels describe a
    subject whose effects are 0.

    Args:
        model: A `Markov`, `Custom` or `Hidden` model.
        on: Up to three effects, which are correlated. Each is a transition, or a list of
            transitions that share it.
        by: The column of groups, such as centres. By default each subject is a group.
        nodes: The number of quadrature points for each effect. By default, a fit takes more until
            its log-likelihood stops changing.
        initial_time: A time at which everyone was in the first state named, or as a hidden model's
            `initial` says. The likelihood then allows for frail subjects being scarcer among those
            who enter late.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        Here each subject has one effect, which both transitions share.

        >>> import jaxmsm as jm
        >>> model = jm.RandomEffects(jm.Markov(["1->2", "2->1"]), on=[["1->2", "2->1"]])
        >>> truth = {"1->2": -1.0, "2->1": -1.0, "random_log_sd[1->2+2->1]": -0.5}
        >>> jm.Study(model, truth=truth, protocol=jm.Protocol(5, end=5)).truth.index.tolist()
        ['1->2', '2->1', 'random_log_sd[1->2+2->1]']
    """

    model: Multistate
    targets: Targets
    by: str | None
    nodes: int | None
    constraints: Constraints
    initial_time: float | None

    def __init__(
        self,
        model: Multistate,
        *,
        on: str | Iterable[str | Iterable[str]],
        by: str | None = None,
        nodes: int | None = None,
        initial_time: float | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self._require_wrappable(model)
        targets = Targets.of(on, model.space, ())
        count = len(targets.names)
        if count > len(MOST_POINTS) or np.linalg.matrix_rank(targets.rates[0]) < count:
            raise InputError(
                f"on takes up to three effects that differ, not {listing(targets.names)}. "
                'Transitions in an inner list share one, as in [["1->3", "2->3"]].'
            )
        if not isinstance(by, str | None):
            raise InputError(f"by takes the name of one column, not {by!r}.")
        most = MOST_POINTS[count - 1]
        vars(self).update(
            model=model,
            space=model.space,
            targets=targets,
            by=by,
            nodes=None if nodes is None else whole_number(nodes, "nodes", PILOT_POINTS, most),
            constraints=Constraints.of(equal, fixed),
            initial_time=checked_time(initial_time, model),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RandomEffects) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash((self.model, self.targets.names, self.by))

    def arguments(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "on": [own[0] if len(own) == 1 else list(own) for own in self.targets.components],
            "by": self.by,
            "nodes": self.nodes,
            "initial_time": self.initial_time,
        } | self.constraints.arguments()

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor:
        covariance = Covariance(Affine.restored(saved["random"]["lift"]), self.targets.rates[0])
        random = RandomPredictor(self.targets.names, saved["random"]["by"], covariance)
        return replace(self.model.predictor(saved, position), random=random)

    def _shared_by(self, panel: Panel) -> str | None:
        own = self.by is None or panel.column(self.by, "by= names").name == panel.subject
        return None if own else self.by

    def histories(
        self, panel: Panel, since: float | None, membership: Missing | None = None
    ) -> Histories:
        """A subject's own effect is like a class: a history cannot be taken up again without it."""
        return self.model.histories(panel, since, None if self._shared_by(panel) else [])

    def build(self, seen: Histories) -> ModelParts:
        inner, panel, names = self.model.build(seen), seen.panel, self.targets.names
        group, groups, copies = np.arange(panel.n_subjects), panel.subjects, None
        if by := self._shared_by(panel):
            group, groups = _groups(panel, by, seen.subject)
            copies = _copies(
                group, panel.subject_weight * np.isin(np.arange(len(group)), seen.subject)
            )
        labels = [f"random_log_sd[{name}]" for name in names]
        labels += [f"random_atanh_corr[{a},{b}]" for a, b in combinations(names, 2)]
        is_sd = np.arange(len(labels)) < len(names)
        block = ParameterBlock(
            tuple(labels),
            tuple(RANDOM_SD if own else RANDOM_CORRELATION for own in is_sd),
            Affine(np.eye(len(labels)), np.zeros(len(labels))),
            np.log(_START_SD) * is_sd[None],
        )
        return inner._replace(
            block=ParameterBlock.join(inner.block, block),
            constraints=inner.constraints + self.constraints,
            random=RandomParts(names, self.targets.rates[0], by, group, groups, copies, self.nodes),
        )


def _groups(
    panel: Panel, by: str, used: np.ndarray
) -> tuple[Int[np.ndarray, " subject"], pd.Index]:
    """A subject's group may be on only some of their rows."""
    codes, groups = pd.factorize(panel.column(by), sort=True)
    group = np.maximum.reduceat(codes, panel.first_rows())
    own = group[panel.row_subject]
    panel.refuse((codes >= 0) & (codes != own), by, "Give each subject one group.")
    panel.refuse((own < 0) & np.isin(panel.row_subject, used), by, "Give every subject a group.")
    if len(np.unique(group[used])) < 2:
        raise InputError(f"A random effect needs several groups, and {by} has one. Check by=.")
    return group.clip(0), pd.Index(groups, name=by)


def _copies(group: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " subject"]:
    """Unless they are counts, the weights are scaled to a mean of 1 within each group."""
    if (weights == weights.round()).all():
        return weights
    totals, sizes = np.bincount(group, weights), np.bincount(group, weights > 0)
    return weights * (sizes / np.where(totals > 0, totals, 1.0))[group]
