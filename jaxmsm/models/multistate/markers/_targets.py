"""The rates, classes and initial probabilities on which a marker acts, from their names."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import InputError, choices
from jaxmsm.data import label_text
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._capabilities import Components
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure


class Targets(NamedTuple):
    """What one copy of a marker adds to, for each component.

    Attributes:
        logits: Those of the classes after the first, against it.
        initial: The logits of a hidden model's states at each subject's first row.
    """

    space: TransitionStructure
    classes: tuple[str, ...]
    components: Components
    rates: Float[np.ndarray, "class edge component"]
    logits: Float[np.ndarray, "other component"]
    initial: Float[np.ndarray, "state component"]

    @classmethod
    def of(cls, on: Any, space: TransitionStructure, classes: tuple[str, ...]) -> "Targets":
        rates = np.zeros((max(len(classes), 1), len(space.latent.graph.edges), 0))
        empty = cls(space, classes, [], rates, rates[1:, 0], np.zeros((len(space.states), 0)))
        if not (targets := empty.joined(on, "on", {})).components:
            raise InputError(f"on must name classes or transitions, such as {empty._example}.")
        return targets

    @property
    def names(self) -> tuple[str, ...]:
        return tuple("+".join(members) for members in self.components)

    @property
    def _example(self) -> str:
        return f"{list(self.classes[1:])}" if self.classes else '["1->2"]'

    def joined(self, given: Any, what: str, initial_states: dict[str, int]) -> "Targets":
        """With more components, which the argument `what` names."""
        components = [
            [label_text(member) for member in as_list(item, what, self._example)]
            for item in as_list(given, what, self._example)
        ]
        if not all(components):
            raise InputError(f"{what} must name classes or transitions, such as {self._example}.")
        rates = np.zeros((*self.rates.shape[:2], len(components)))
        logits = np.zeros((len(rates), len(components)))
        initial = np.zeros((len(self.initial), len(components)))
        for index, members in enumerate(components):
            for text in members:
                if text in self.classes:
                    logits[self.classes.index(text), index] = 1
                elif text in initial_states:
                    initial[initial_states[text], index] = 1
                else:
                    rates[*self._cells(text, what), index] = 1
        return self._replace(
            components=self.components + components,
            rates=np.concatenate([self.rates, rates], axis=-1),
            logits=np.hstack([self.logits, logits[1:] - logits[:1]]),
            initial=np.hstack([self.initial, initial]),
        )

    def _cells(self, text: str, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The classes and edges of a transition, as an index of `rates`."""
        if "->" not in text:
            hint = choices(text, self.classes + self.space.transitions)
            raise InputError(f"{what} names {text!r}, which is no class or transition. {hint}")
        within = [c for c, name in enumerate(self.classes) if text.endswith(f"[{name}]")]
        transition = text.removesuffix(f"[{self.classes[within[0]]}]") if within else text
        classes = np.array(within or range(len(self.rates)))
        return classes[:, None], self.space.find_edges(transition, what)

    def other_transitions(self) -> Components:
        """A component for what these leave of each transition; none if they act on no rate.

        A move between phases counts as a transition, unless it hastens one that is among these.
        """
        latent, covered = self.space.latent, self.rates.sum(axis=-1) > 0
        if not covered.any():
            return []
        source = latent.parent[[edge[0] for edge in latent.graph.edges]]
        inner = latent.edge_parent < 0
        apart = inner & ~np.isin(source, source[covered.any(axis=0) & ~inner])
        edges = {
            name: np.flatnonzero(latent.edge_parent == number)
            for number, name in enumerate(self.space.transitions)
        } | {latent.transitions[edge]: np.array([edge]) for edge in np.flatnonzero(apart)}
        left = (self._uncovered(name, own, covered) for name, own in edges.items())
        return [members for members in left if members]

    def _uncovered(self, name: str, edges: np.ndarray, covered: np.ndarray) -> list[str]:
        if not covered[:, edges].any():
            return [name]
        suffixes = [f"[{label}]" for label in self.classes] or [""]
        return [
            self.space.latent.transitions[edges[edge]] + suffixes[label]
            for label, edge in np.argwhere(~covered[:, edges])
        ]
