"""Finite mixtures of multistate models, with classes that are never seen."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm._errors import InputError, counted, listing
from jaxmsm.data import Formula, Panel, label_text
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_items, as_list, find_name
from jaxmsm.models.base._capabilities import Capability
from jaxmsm.models.base._linear_predictor import Linear, columns_of, formula_arguments, formulas_for
from jaxmsm.models.base._parameters import (
    ODDS_RATIO,
    STARTS,
    Constraints,
    ParameterBlock,
    ParameterKind,
    find_label,
    require_few_parameters,
)
from jaxmsm.models.base._rows import Missing, lacking_for_subjects
from jaxmsm.models.multistate._model import (
    Heterogeneous,
    Multistate,
    checked_time,
    require_constant,
)
from jaxmsm.models.multistate._parts import MixtureParts, ModelParts
from jaxmsm.models.multistate.histories._feasibility import impossible_rows
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.prediction._predictor import Classes, MultistatePredictor

CLASS_ODDS = ParameterKind("class odds", exponentiated=True, tested=False)
# For each start: a shift of all log rates, and the spread across classes of separate parameters.
_SHIFTS, _SPREADS = (0.5, 1.5, 0.0, 1.0), (0.8, -0.8, 2.0, -2.0)


@dataclass(frozen=True, init=False, repr=False)
class Mixture(Heterogeneous):
    """A latent class model, in which each class allows only some of the transitions.

    Each subject belongs to one class, which is not observed. The label `class[mover]` is the log
    odds of the class "mover" against the first, and `Fit.classes` gives each subject's posterior
    probabilities.

    Args:
        model: A `Markov`, `Custom` or `Hidden` model with every transition.
        classes: A dict from the name of each class to the transitions that it allows. The first
            class is the reference.
        membership: One formula, or a dict of formulas by class, for the multinomial logits of the
            classes. It is evaluated on each subject's first row.
        separate: The transitions, or any other labels of `model`, that take a value in each class,
            as `1->2[mover]` does. The rest are shared.
        initial_time: A time at which the classes had these probabilities, and everyone was in the
            first state named, or as a hidden model's `initial` says. The likelihood is then
            conditional on being alive at the first row.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        In a mover-stayer model, one class has no transitions.

        >>> import jaxmsm as jm
        >>> import pandas as pd
        >>> histories = [[1, 2]] * 40 + [[1, 1, 2]] * 20 + [[1, 1, 1]] * 40
        >>> rows = [(i, t, s) for i, seen in enumerate(histories) for t, s in enumerate(seen)]
        >>> visits = pd.DataFrame(rows, columns=["id", "t", "state"])
        >>> panel = jm.Panel(visits, subject="id", time="t", state="state")
        >>> model = jm.Mixture(jm.Markov(["1->2"]), classes={"stayer": [], "mover": ["1->2"]})
        >>> jm.fit(model, panel).classes().mean().round(2).to_dict()
        {'stayer': 0.2, 'mover': 0.8}
    """

    model: Multistate
    classes: tuple[tuple[str, tuple[str, ...]], ...]
    formulas: tuple[Formula, ...]
    separate: tuple[str, ...]
    constraints: Constraints
    initial_time: float | None

    def __init__(
        self,
        model: Multistate,
        *,
        classes: Mapping[Any, Iterable[str]],
        membership: str | Mapping[Any, str] | None = None,
        separate: Iterable[str] | None = None,
        initial_time: float | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self._require_wrappable(model)
        items = as_items(classes, "classes", '{"stayer": [], "mover": ["1->2"]}')
        listed = {label_text(k): tuple(as_list(v, f"classes[{k!r}]", '["1->2"]')) for k, v in items}
        if len(listed) < max(len(items), 2):
            raise InputError(
                "A mixture needs two or more classes with different names, not "
                f"{listing(dict(items))}."
            )
        vars(self).update(
            model=model,
            space=model.space,
            classes=tuple(listed.items()),
            separate=tuple(map(str, as_list(separate, "separate", '["1->2"]'))),
            constraints=Constraints.of(equal, fixed),
            initial_time=checked_time(initial_time, model),
        )
        vars(self)["formulas"] = formulas_for(
            len(listed) - 1, membership, self._find, "membership", '{"mover": "sex"}'
        )
        for edge in np.flatnonzero(~self._open().any(axis=0))[:1]:
            transition = model.space.latent.transitions[edge]
            raise InputError(
                f"The transition {transition} is open in no class. Add it to one, or remove it."
            )

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(dict(self.classes))

    def _find(self, name: Any) -> int:
        return find_name(name, self._names[1:], "membership", "class after the first")

    def _open(self) -> Bool[np.ndarray, "class edge"]:
        """Moves between the phases of a state are open wherever the state can be left."""
        space, latent = self.model.space, self.model.space.latent
        is_open = np.zeros((len(self.classes), len(latent.graph.edges)), bool)
        for line, (name, transitions) in zip(is_open, self.classes, strict=True):
            for transition in transitions:
                line[space.find_edges(transition, f"The class {name!r}")] = True
            state = latent.parent[latent.graph.sources]
            line |= latent.graph.is_inner & np.isin(state, state[line])
        return is_open

    def arguments(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "classes": {name: list(transitions) for name, transitions in self.classes},
            "membership": formula_arguments(self._names[1:], self.formulas),
            "separate": list(self.separate),
            "initial_time": self.initial_time,
        } | self.constraints.arguments()

    @property
    def capabilities(self) -> frozenset[Capability]:
        return self.model.capabilities - {"rates"} | {"classes"}

    def predictor(self, saved: Mapping[str, Any], position: np.ndarray) -> MultistatePredictor:
        linear = Linear.restored(saved["classes"]["linear"])
        prior = Membership(
            Affine.restored(saved["classes"]["lift"]), linear.function(), np.zeros((0, 0))
        )
        classes = Classes(self._names, linear, prior)
        return replace(self.model.predictor(saved, position), classes=classes)

    def histories(
        self, panel: Panel, since: float | None, membership: Missing | None = None
    ) -> Histories:
        if since is not None:
            require_constant(panel, columns_of(self.formulas), "membership")
        return self.model.histories(
            panel, since, lacking_for_subjects(panel, columns_of(self.formulas))
        )

    def build(self, seen: Histories) -> ModelParts:
        inner, is_open, panel = self.model.build(seen), self._open(), seen.panel
        subjects = seen.subject[seen.first]
        linear, own = Linear.on_rows(self.formulas, panel, panel.first_rows()[subjects])
        features = np.zeros((panel.n_subjects, own.shape[1]))
        features[subjects] = own
        fits = _compatible(inner.histories, is_open)[:, subjects]
        shares = (fits / fits.sum(axis=0)).sum(axis=1) + 1
        labels = [f"class[{name}]" for name in self._names[1:]]
        membership = linear.block(
            labels, np.log(shares[None, 1:] / shares[0]), CLASS_ODDS, ODDS_RATIO
        )
        by_class = self._by_class(inner.block, is_open)
        held = {
            *dict(inner.constraints.fixed),
            *(label for group in inner.constraints.equal for label in group),
        }
        for label in held & {*inner.block.labels} - {*by_class.labels}:
            raise InputError(
                f"{label!r} is in separate, so constrain it in the Mixture, by class: "
                f"{label}[name]."
            )
        return inner._replace(
            block=ParameterBlock.join(by_class, membership),
            constraints=inner.constraints + self.constraints,
            mixture=MixtureParts(self._names, is_open, linear, features),
        )

    def _by_class(self, inner: ParameterBlock, is_open: np.ndarray) -> ParameterBlock:
        """The inner coefficients once for each class, from shared and separate labels."""
        relevant = self._relevant(inner.labels, is_open)
        separate = np.isin(np.arange(len(inner.labels)), self._separate(inner.labels))
        require_few_parameters(len(inner.labels) * len(is_open))
        labels, kinds, columns = [], [], []
        for index, label in enumerate(inner.labels):
            classes = np.flatnonzero(relevant[:, index])
            for members in classes[:, None] if separate[index] else [classes]:
                labels.append(f"{label}[{self._names[members[0]]}]" if separate[index] else label)
                kinds.append(inner.kinds[index])
                inside = np.isin(np.arange(len(is_open)), members)
                columns.append(np.kron(inside, inner.to_coefficients.matrix[:, index]))
        lift = Affine(np.array(columns).T, np.tile(inner.to_coefficients.offset, len(is_open)))
        return ParameterBlock(tuple(labels), tuple(kinds), lift, self._starts(inner, separate))

    def _relevant(
        self, labels: tuple[str, ...], is_open: np.ndarray
    ) -> Bool[np.ndarray, "class label"]:
        """A label of a transition matters only in the classes where that is open."""
        relevant = np.ones((len(is_open), len(labels)), bool)
        for edge, transition in enumerate(self.model.space.latent.transitions):
            own = [label == transition or label.startswith(f"{transition}:") for label in labels]
            relevant[:, own] = is_open[:, [edge]]
        return relevant

    def _separate(self, labels: tuple[str, ...]) -> list[int]:
        space, names = self.model.space, []
        for name in self.separate:
            is_transition = name.replace(" ", "") in space.transitions
            edges: Any = space.find_edges(name, "separate") if is_transition else []
            names += [space.latent.transitions[edge] for edge in edges] or [name]
        return [find_label(labels, name, "separate") for name in names]

    def _starts(
        self, inner: ParameterBlock, separate: np.ndarray
    ) -> Float[np.ndarray, "start coefficient"]:
        """Rates go up, since not everyone is at risk. Classes that start alike would stay alike."""
        count = max(STARTS, len(inner.starts))
        unit = inner.to_coefficients.matrix / np.linalg.norm(inner.to_coefficients.matrix, axis=0)
        rates = unit @ np.isin(inner.labels, self.model.space.latent.transitions)
        shifted = inner.starts[np.arange(count) % len(inner.starts)]
        shifted = shifted + np.outer(np.resize(_SHIFTS, count), rates)
        ranks = np.linspace(-1, 1, len(self.classes))
        spread = np.resize(_SPREADS, count)[:, None, None] * ranks[:, None] * (unit @ separate)
        return (shifted[:, None] + spread).reshape(count, -1)


def _compatible(h: Histories, is_open: np.ndarray) -> Bool[np.ndarray, "class subject"]:
    """Whether each class allows each subject's history. A subject whom none allows is an error."""
    failures = np.full((len(is_open), h.panel.n_subjects), len(h.rows))
    for line, edges in zip(failures, is_open, strict=True):
        rows = np.flatnonzero(impossible_rows(h, h.graph.only(edges)))
        np.minimum.at(line, h.subject[rows], rows)
    last = failures.max(axis=0)
    lost = last[last < len(h.rows)]
    if len(lost):
        raise InputError(
            f"{h.panel.where(h.rows[lost[0]])}: this subject fits no class, since none allows all "
            f"their moves up to this row ({counted(len(lost), 'such subject')} in all). Open more "
            "transitions in a class, add a class, or correct the data."
        )
    return failures == len(h.rows)
