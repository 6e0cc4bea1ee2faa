"""States, transitions, and the codes that stand for them in the data."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError, choices, finite_number, require_distribution, whole_number
from jaxmsm.data import MOST_STATES, label_text
from jaxmsm.kernels import Graph
from jaxmsm.models.base._arguments import as_items, as_list, find_name


def split_arrow(text: Any) -> tuple[str, str]:
    ends = [label_text(part) for part in text.split("->")] if isinstance(text, str) else []
    if len(ends) != 2 or not all(ends):
        raise InputError(f'{text!r} is no transition. Write one as "1->2" or "well->ill".')
    if ends[0] == ends[1]:
        raise InputError(
            f"{text!r} leads from a state to itself. Staying is always allowed: leave it out."
        )
    return ends[0], ends[1]


def _in_order(labels: list[str]) -> tuple[str, ...]:
    """Sorted if all are numbers, else as first named."""
    named = tuple(dict.fromkeys(labels))
    try:
        return tuple(sorted(named, key=float))
    except ValueError:
        return named


def _require_few(states: int) -> None:
    if states > MOST_STATES:
        raise InputError(
            f"The model has {states:,} states, counting phases, and the limit is {MOST_STATES}. "
            "Merge states; for a measurement, cut it into a few or use jm.Hidden."
        )


class PhaseExpansion(NamedTuple):
    """The states and edges that the process moves on, once states are split into their phases.

    Attributes:
        parent: The state that each belongs to.
        phase: Its position within that state, from 0.
        edge_parent: The transition that each edge belongs to; -1 between phases.
    """

    states: tuple[str, ...]
    graph: Graph
    parent: Int[np.ndarray, " latent"]
    phase: Int[np.ndarray, " latent"]
    edge_parent: Int[np.ndarray, " edge"]

    @property
    def transitions(self) -> tuple[str, ...]:
        return tuple(f"{self.states[a]}->{self.states[b]}" for a, b in self.graph.edges)


@dataclass(frozen=True)
class TransitionStructure:
    states: tuple[str, ...]
    pairs: tuple[tuple[str, str], ...]
    deaths: tuple[str, ...] = ()
    censored: tuple[tuple[str, tuple[str, ...]], ...] = ()
    phases: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(
        cls, transitions: Any, deaths: Any, censored: Any, phases: Any = None
    ) -> "TransitionStructure":
        pairs = [
            split_arrow(text) for text in as_list(transitions, "transitions", '["1->2", "2->3"]')
        ]
        if not pairs:
            raise InputError('A model needs at least one transition, such as ["1->2"].')
        for (source, target), count in Counter(pairs).items():
            if count > 1:
                raise InputError(f"The transition {source}->{target} is listed twice. Keep one.")
        plain = cls(_in_order([state for pair in pairs for state in pair]), tuple(pairs))
        _require_few(len(plain.states))
        checked = (plain._deaths(deaths), plain._codes(censored), plain._phases(phases))
        return cls(plain.states, plain.pairs, *checked)

    def _phases(self, phases: Any) -> tuple[tuple[str, int], ...]:
        counts = {}
        for state, count in as_items(phases, "phases", "{1: 2}"):
            index = self.find(state, "phases")
            name = self.states[index]
            counts[name] = whole_number(count, f"phases[{state!r}]", 2)
            _require_few(len(self.states) + sum(counts.values()) - len(counts))
            if self.graph.absorbing[index]:
                raise InputError(f"phases names state {name}, which is never left. Leave it out.")
            if any(f"{name}.{phase + 1}" in self.states for phase in range(count)):
                raise InputError(
                    f"The phases of state {name} would have the names of states. Rename those."
                )
        return tuple(counts.items())

    def _deaths(self, deaths: Any) -> tuple[str, ...]:
        indices = [self.find(state, "deaths") for state in as_list(deaths, "deaths", "[4]")]
        for index in indices:
            if not self.graph.absorbing[index]:
                raise InputError(
                    f"deaths names state {self.states[index]}, which has transitions out of it. "
                    "For exactly timed entries into such a state, give the Panel an obstype column."
                )
        return tuple(self.states[index] for index in sorted(set(indices)))

    def _codes(self, censored: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
        codes: dict[str, tuple[str, ...]] = {}
        for code, members in as_items(censored, "censored", "{99: [1, 2, 3]}"):
            what = f"censored[{code!r}]"
            indices = sorted(
                {self.find(state, what) for state in as_list(members, what, "[1, 2, 3]")}
            )
            if label_text(code) in (*self.states, *codes):
                raise InputError(
                    f"The censored code {code!r} already has a meaning. Use another code."
                )
            if not indices:
                raise InputError(f"{what} is empty. List the states that the code stands for.")
            codes[label_text(code)] = tuple(self.states[index] for index in indices)
        return tuple(codes.items())

    def find(self, state: Any, what: str) -> int:
        return find_name(state, self.states, what, "state")

    @property
    def transitions(self) -> tuple[str, ...]:
        return tuple(f"{source}->{target}" for source, target in self.pairs)

    @cached_property
    def graph(self) -> Graph:
        index = self.states.index
        return Graph(len(self.states), tuple((index(a), index(b)) for a, b in self.pairs))

    @property
    def codes(self) -> tuple[str, ...]:
        """Everything that the state column may hold."""
        return (*self.states, *dict(self.censored))

    @property
    def is_death(self) -> Bool[np.ndarray, " state"]:
        return np.isin(self.states, self.deaths)

    @property
    def is_death_code(self) -> Bool[np.ndarray, " code"]:
        return np.isin(self.codes, self.deaths)

    @property
    def members(self) -> Bool[np.ndarray, "code state"]:
        """The states that each code stands for."""
        sets = [(state,) for state in self.states] + [members for _, members in self.censored]
        return np.array([[state in members for state in self.states] for members in sets])

    @cached_property
    def latent(self) -> "PhaseExpansion":
        """A state of k phases is entered in the first, and can be left from each."""
        counts = [dict(self.phases).get(state, 1) for state in self.states]
        parent, entry = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        phase = np.arange(len(parent)) - entry[parent]
        names = [
            self.states[s] + (f".{k + 1}" if counts[s] > 1 else "")
            for s, k in zip(parent, phase, strict=True)
        ]
        edges = [(s - 1, s, -1) for s in np.flatnonzero(phase).tolist()]
        inner = tuple(range(len(edges)))
        for number, (source, target) in enumerate(self.graph.edges):
            edges += [
                (s, int(entry[target]), number) for s in np.flatnonzero(parent == source).tolist()
            ]
        graph = Graph(len(parent), tuple(edge[:2] for edge in edges), inner)
        return PhaseExpansion(
            tuple(names), graph, parent, phase, np.array([edge[2] for edge in edges])
        )

    def find_edges(self, transition: Any, what: str) -> Int[np.ndarray, " edge"]:
        """The latent edges that a transition stands for, or the latent edge that it names."""
        text = "->".join(split_arrow(transition))
        if text in self.latent.transitions:
            return np.array([self.latent.transitions.index(text)])
        if text not in self.transitions:
            hint = choices(transition, dict.fromkeys(self.transitions + self.latent.transitions))
            raise InputError(
                f"{what} names {transition!r}, which is no transition of the model. {hint}"
            )
        return np.flatnonzero(self.latent.edge_parent == self.transitions.index(text))

    @property
    def _living(self) -> tuple[str, ...]:
        return tuple(state for state in self.states if state not in self.deaths)

    @property
    def alive(self) -> int:
        """The code of someone alive in an unseen state, once `censored_for_study` is in force."""
        return len(self.codes) - 1 if self.deaths else 0

    def censored_for_study(self) -> dict[str, list[str]]:
        """The censored codes, ending with "alive", or "still alive" if that name is taken."""
        codes = {code: list(members) for code, members in self.censored}
        if self.deaths:
            name = "alive"
            while name in self.states or codes.get(name, list(self._living)) != list(self._living):
                name = f"still {name}"
            codes.pop(name, None)
            codes[name] = list(self._living)
        return codes

    def initial_probabilities(
        self, initial: Any, what: str = "initial"
    ) -> Float[np.ndarray, " state"]:
        """From one state or a dict of probabilities; by default the first state named."""
        if isinstance(initial, list | tuple | set):
            raise InputError(
                f"{what} must be one state, or a dict of probabilities, not {initial!r}."
            )
        initial = self.pairs[0][0] if initial is None else initial
        given = initial if hasattr(initial, "items") else {initial: 1.0}
        probabilities = np.zeros(len(self.states))
        for state, value in given.items():
            probabilities[self.find(state, what)] += finite_number(value, f"{what}[{state!r}]")
        require_distribution(given.values(), f"in {what}")
        return probabilities

    def arguments(self) -> dict[str, Any]:
        return {
            "transitions": list(self.transitions),
            "deaths": list(self.deaths),
            "censored": {code: list(members) for code, members in self.censored},
            "phases": dict(self.phases),
        }
