"""Further starts for likelihoods with several maxima, proposed from the best one found so far."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.models.base._parameters import Parameters

Values = Float[np.ndarray, " label"]

_MOST_ASSIGNMENTS = 23  # all that four states have; with more states, only pairs are exchanged
_SHARED, _BY_CLASS, _SHARES = 0.7, 1.5, 2.0  # standard deviations of log rates and log odds


class Centred(Protocol):
    def centred(self, value: float, spread: float) -> Sequence[float] | None:
        """The intercept and any log SD with which an emission lies about this value."""


class StateEmission(NamedTuple):
    """An emission that has parameters, with their labels and the values that it could have made.

    States of one `family` have labels that correspond.
    """

    state: str
    emission: Centred
    family: object
    labels: tuple[str, ...]
    values: Float[np.ndarray, " row"]
    outcome: str | None = None


class Restarts(NamedTuple):
    parameters: Parameters
    emissions: tuple[StateEmission, ...]
    classes: tuple[str, ...]

    def places(self, label: str) -> list[int]:
        """Of a label, or of its copy for each class."""
        forms = {label, *(f"{label}[{name}]" for name in self.classes)}
        return [index for index, known in enumerate(self.parameters.labels) if known in forms]

    @property
    def by_class(self) -> Bool[np.ndarray, " label"]:
        """The labels that a mixture has separated."""
        endings = tuple(f"[{name}]" for name in self.classes)
        stems = [label.rpartition("[")[0] for label in self.parameters.labels]
        pairs = zip(self.parameters.labels, stems, strict=True)
        separate = [label.endswith(endings) and stems.count(stem) > 1 for label, stem in pairs]
        return ~self._of_kind("class odds") & np.array(separate)

    def by_outcome(self) -> Iterator["Restarts"]:
        for name in dict.fromkeys(own.outcome for own in self.emissions):
            yield self._replace(emissions=tuple(x for x in self.emissions if x.outcome == name))

    def _of_kind(self, *names: str) -> Bool[np.ndarray, " label"]:
        return np.array([kind.name in names for kind in self.parameters.kinds])

    def _position(self, values: Values) -> Float[np.ndarray, " free"]:
        own = self.parameters
        return own.scaling @ (values - own.values.offset)[own.free]

    def _with(self, values: Values, changes: Mapping[str, float]) -> Values:
        values = values.copy()
        for label, value in changes.items():
            values[self.places(label)] = value
        return values

    def _neutral(self) -> Values:
        """The default start, without what it assumed of which state has which emission."""
        values, rates = self.parameters.values.offset.copy(), self._of_kind("rate")
        effects = np.array([kind.tested for kind in self.parameters.kinds])
        if rates.any() and not values[effects].any():
            values[rates] = (values[rates] + np.median(values[rates])) / 2 - 0.5
        values[self._of_kind("initial odds")] = 0.0
        return values

    def assignments(self, position: np.ndarray) -> list[np.ndarray]:
        """The fitted emissions given to the states in every other order."""
        best = self.parameters.values(position)
        states = [*dict.fromkeys(x.state for x in self.emissions)]
        count = len(states)
        emissions = {(states.index(x.state), x.outcome): x for x in self.emissions}
        orders: list[Sequence[int]] = list(
            itertools.islice(itertools.permutations(range(count)), 1, _MOST_ASSIGNMENTS + 2)
        )
        if len(orders) > _MOST_ASSIGNMENTS:
            pairs = itertools.combinations(range(count), 2)
            orders = [[{a: b, b: a}.get(k, k) for k in range(count)] for a, b in pairs]
            orders.append(range(count)[::-1])
        starts = []
        for order in orders:
            moves: Any = [
                (own, emissions.get((order[k], name))) for (k, name), own in emissions.items()
            ]
            if all(other and own.family == other.family for own, other in moves):
                changes = {k: v for move in moves for k, v in self._copied(best, *move).items()}
                starts.append(self._position(self._with(self._neutral(), changes)))
        return starts

    def scattered(self, position: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Without end, in turn about the default start and about this position."""
        spread = np.select(
            [
                self._of_kind("class odds"),
                self.by_class & self._of_kind("rate", "odds of error"),
                self._of_kind("rate", "odds of error", "initial odds"),
            ],
            [_SHARES, _BY_CLASS, _SHARED],
        )
        best = self.parameters.values(position)
        for turn in itertools.count():
            noise = rng.normal(size=len(spread)) * spread
            if self.classes and turn % 2:
                values = self._centres(best) + noise * (spread > _SHARED)
            elif not self.emissions:
                values = best + 2 * noise if turn % 2 else self.parameters.values.offset + noise
            elif turn % 4 == 3:
                values = best + 2 * noise
            else:
                changes: dict[str, float] = {}
                for own in self.by_outcome():
                    changes |= own._regrouped(rng) if turn % 4 == 0 else own._replaced(best, rng)
                values = self._with(self._neutral() + noise, changes)
            yield self._position(values) + self._unscaled(rng)

    def _centres(self, values: Values) -> Values:
        """With the classes alike in size and in their own rates."""
        values = np.where(self._of_kind("class odds"), 0.0, values)
        stems = np.array([label.rpartition("[")[0] for label in self.parameters.labels])
        for stem in set(stems[self.by_class & self._of_kind("rate")]):
            values[stems == stem] = values[stems == stem].mean()
        return values

    def _unscaled(self, rng: np.random.Generator) -> Float[np.ndarray, " free"]:
        """Noise in the parameters of users' functions, and in effects that differ by class."""
        own = self.parameters
        loose = self._of_kind("parameter") | self.by_class & ~self._of_kind("rate", "odds of error")
        axes = own.scaling[:, loose[own.free]]
        return axes / np.linalg.norm(axes, axis=0) @ rng.normal(0, _SHARED, axes.shape[1])

    def _regrouped(self, rng: np.random.Generator) -> dict[str, float]:
        """Each emission about a value from a part of the range of its own."""
        count, by_rank = len(self.emissions), rng.random() < 0.5
        levels = (rng.permutation(count) + rng.uniform(0.1, 0.9, count)) / count
        each = (
            self._centred(own, level, by_rank)
            for own, level in zip(self.emissions, levels, strict=True)
        )
        return {label: value for changes in each for label, value in changes.items()}

    def _replaced(self, best: Values, rng: np.random.Generator) -> dict[str, float]:
        """The fitted emissions less one, often one of the two most alike, and a new one."""
        count = len(self.emissions)
        centres = np.array([best[self.places(own.labels[0])[0]] for own in self.emissions])
        closest = np.argsort(centres)[np.diff(np.sort(centres)).argmin() if count > 1 else 0 :][:2]
        order = np.delete(np.arange(count), rng.choice(closest if rng.random() < 0.7 else count))
        order = np.insert(order, rng.integers(count), -1)
        changes: dict[str, float] = {}
        for own, source in zip(self.emissions, order, strict=True):
            if source < 0 or own.family != self.emissions[source].family:
                changes |= self._centred(own, rng.beta(0.5, 0.5), rng.random() < 0.5)
            else:
                changes |= self._copied(best, own, self.emissions[source])
        return changes

    def _copied(self, best: Values, own: StateEmission, other: StateEmission) -> dict[str, float]:
        pairs = zip(own.labels, other.labels, strict=True)
        return {label: best[self.places(source)[0]] for label, source in pairs}

    def _centred(self, own: StateEmission, level: float, by_rank: bool) -> dict[str, float]:
        """About a quantile of the measurements, or a point that far along their range."""
        low, high = np.quantile(own.values, [0.005, 0.995])
        value = np.quantile(own.values, level) if by_rank else low + level * (high - low)
        found = own.emission.centred(float(value), own.values.std() / len(self.emissions))
        return dict(zip((own.labels[0], own.labels[-1]), found or (), strict=False))
