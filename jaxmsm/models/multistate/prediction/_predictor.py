"""A requested prediction at some covariates, as a function of the position."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmsm._errors import FitWarning, InputError, choices, listing, warn
from jaxmsm.data import label_text, padded, rounded_up
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_items
from jaxmsm.models.base._capabilities import Estimand, PredictionCovariates, Predictor
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._coefficients import (
    LEAST_POSITION,
    CoefficientMap,
    Coefficients,
)
from jaxmsm.models.multistate.likelihood._emission_model import ErrorFunction, ErrorModel
from jaxmsm.models.multistate.likelihood._intensity import Intensity
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.prediction._averaged import (
    Averaged,
    EntryStates,
    Origin,
    ProfileBlocks,
)
from jaxmsm.models.multistate.prediction._clock import Clock
from jaxmsm.models.multistate.prediction._covariates import Covariates, Timing
from jaxmsm.models.multistate.prediction._entry import EntryDistribution, FirstRows
from jaxmsm.models.multistate.prediction._given_effects import VALUES, Chosen, RandomPredictor
from jaxmsm.models.multistate.prediction._profile_segments import ProfileSegments, extinction_time
from jaxmsm.models.multistate.prediction._requests import PredictionRequests, PredictionSpec
from jaxmsm.models.multistate.prediction._semi_markov import semi_markov

# Shapes are padded to at least these, so that most predictions of one kind share a program.
_LEAST_SEGMENTS, _LEAST_TIMES, _LEAST_BLOCKS = 8, 8, 16
_LANES, _BLOCK_ROWS = 32, 4096
_FEW_PROFILES = 8  # so many go one after another, sooner than in a block that is mostly padding


class Classes(NamedTuple):
    names: tuple[str, ...]
    linear: Linear
    prior: Membership


class _Misreading(eqx.Module):
    coefficients: CoefficientMap
    function: ErrorFunction
    features: Float[Any, "feature profile"]
    shares: Float[Any, " profile"]

    def __call__(self, position: Array) -> Float[Array, "true recorded"]:
        emissions = self.coefficients(position).emissions
        return self.function.probabilities(emissions, self.features) @ self.shares


@dataclass(frozen=True)
class MultistatePredictor(Predictor):
    """`coefficients` has a line for each class; one, with no `classes`, if there is no mixture.

    Steps of integration are chosen for the rates at `position`. A fit that was saved without its
    `clock` and its `entry` has neither. Only the truth of a study can have Weibull `shapes`.
    """

    space: TransitionStructure
    intensity: Intensity
    errors: ErrorModel | None
    coefficients: CoefficientMap
    position: Float[np.ndarray, " free"]
    clock: Clock | None
    entry: EntryDistribution | FirstRows | None
    classes: Classes | None = None
    shapes: tuple[float, ...] | None = None
    random: RandomPredictor | None = None

    def at(self, position: np.ndarray) -> Self:
        return replace(self, position=np.asarray(position))

    def with_robust_variance(self) -> Self:
        if not isinstance(self.entry, FirstRows):
            return self
        return replace(self, entry=replace(self.entry, robust=True))

    @property
    def selectors(self) -> tuple[str, ...]:
        return ("class",) * bool(self.classes) + (VALUES,) * bool(self.random)

    @property
    def time_name(self) -> str:
        return super().time_name if self.clock is None else str(self.clock.name)

    @property
    def set_by_time(self) -> frozenset[str]:
        return frozenset([self.clock.name, *self.clock.origins] if self.clock else ())

    @property
    def changes_with_time(self) -> bool:
        return self.intensity.settles > -math.inf

    @property
    def usual_time(self) -> float:
        """The mean, if the rates change with the time column."""
        advances = self.clock is not None and self.clock.name in self.intensity.advancing
        return self.intensity.typical[self.time_name] if advances else 0.0

    @property
    def estimates(self) -> Coefficients:
        """With random effects, as classes at their extremes."""
        found = self.coefficients(self.position)
        return found if self.random is None else self.random.extremes(found, self.position)

    def saved(self, position: np.ndarray) -> dict[str, Any]:
        errors, classes, random = self.errors, self.classes, self.random
        content = {
            "lifts": self.coefficients.affine.saved(),
            "schedule": self.intensity.saved(self.coefficients(position).rates[0]),
            "errors": errors and errors.linear.saved(),
            "classes": classes
            and {"linear": classes.linear.saved(), "lift": classes.prior.lift.saved()},
            "clock": self.clock and self.clock.saved(),
            "entry": self._saved_entry(),
        }
        if random:
            content["random"] = {"lift": random.covariance.lift.saved(), "by": random.by}
        return content

    def _saved_entry(self) -> dict[str, Any] | None:
        """A fit whose first rows allow no regression is saved all the same."""
        with suppress(InputError):
            return self._entry().saved()
        return None

    def _entry(self) -> EntryDistribution:
        if self.entry is None:
            raise InputError(
                "The prevalence at entry comes from a panel, and this file or study has none. Name "
                "a state or their probabilities, or open a file with jm.load(path, panel=panel)."
            )
        return self.entry.entry if isinstance(self.entry, FirstRows) else self.entry

    def _within(self, at: Any, required: bool) -> tuple["MultistatePredictor", dict, dict]:
        """The predictor of the class that `at` names, the rest of `at`, and that class.

        If a class is `required` and none is named, it is the first.
        """
        given = dict(as_items(at, "at", '{"sex": 1}'))
        if self.classes is None or ("class" not in given and not required):
            return self, given, {}
        names = self.classes.names
        name = label_text(given.pop("class", names[0]))
        if name not in names:
            raise InputError(
                f"at names the class {name!r}, which there is none of. {choices(name, names)}"
            )
        coefficients = self.coefficients.of_class([names.index(name)])
        return replace(self, coefficients=coefficients, classes=None), given, {"class": name}

    @property
    def typical(self) -> dict[str, Any]:
        return (self.classes.linear.typical if self.classes else {}) | self.intensity.typical

    def predict(
        self,
        ask: Callable[[PredictionRequests], PredictionSpec],
        scope: PredictionCovariates,
        origin: Origin | None = None,
    ) -> Estimand:
        """A mixture's classes are weighted as at entry, unless `at` names one of them."""
        own, given, named = self._within(scope.at, required=False)
        spec = ask(PredictionRequests(self.space, own.coefficients.is_open))
        if spec.instant and own.classes is not None:
            raise InputError(
                "Each class of a mixture has its own rates. Name one, as in "
                f"at={{'class': {own.classes.names[-1]!r}}}."
            )
        effects = own._effects(given, origin)
        if origin is None and not effects.shown:
            spec = own._among_survivors(spec)
        entry = self._entry() if spec.from_entry else None
        deviates = 0 if entry is None or entry.logits is None else entry.logits.matrix.shape[1]
        if deviates and effects.deviates:
            raise InputError(
                "The prevalence at entry is that of all groups together. For one, name a state or "
                "give their probabilities."
            )
        of_entry = entry.typical if entry else {}
        follows = spec.instant or spec.living is not None
        several = follows and len(spec.axes.get("time", ())) > 1
        timing = Timing(spec.start, follows, self.clock, self.intensity.advancing, several)
        covariates = Covariates.of(
            of_entry | self.typical, scope._replace(at=given), of_entry | own.typical, timing
        )
        if spec.times.max() == math.inf and not own._settles(covariates):
            spec = own._ended(spec, covariates)
        own._warn_of_times(spec, covariates)
        if self.shapes is not None:
            spec = semi_markov(spec, self.space.latent.graph, self.shapes, len(covariates.shares))
        origin = None if self.random else origin  # it is then among the effects
        function, room = own._averaged(spec, covariates, origin, entry, effects)
        shown = covariates.shown | named | effects.shown
        if several:
            shown = {k: v for k, v in shown.items() if k not in covariates.on_clock}
        estimand = Estimand(function, spec.axes, shown, spec.bounds, spec.pick, spec.infinite)
        return estimand._replace(
            room=room,
            deviates=deviates + effects.deviates,
            has_total=spec.living is not None,
            has_slopes=self.shapes is None,
        )

    def _effects(self, at: dict[str, Any], origin: Any) -> Chosen:
        """Those that `at` asks for, whose keys leave it unless they are also covariates.

        A forecast has its own.
        """
        if self.random is None:
            return Chosen(None, {})
        chosen = self.random.chosen(at, len(self.position))
        at |= {key: x for key, x in chosen.shown.items() if key in self.intensity.typical}
        if origin is not None and chosen.shown:
            raise InputError(
                f"A forecast uses the subject's own effects. Leave out {listing(chosen.shown)}."
            )
        return chosen if origin is None else Chosen(origin, {})

    def _among_survivors(self, spec: PredictionSpec) -> PredictionSpec:
        """After an initial time, the classes or own effects of those in a state have changed."""
        entry, parent = self.entry, self.space.latent.parent
        selected = self.classes is not None or (self.random is not None and self.random.by is None)
        if not selected or spec.from_entry or not isinstance(entry, EntryDistribution):
            return spec
        latest = spec.start if spec.living is None else spec.times[:-1].max()
        if not entry.is_origin or latest <= entry.first:
            return spec
        if spec.living is not None and spec.origin.max() == 1:
            marked = parent == parent[spec.origin.argmax()]
            return spec._replace(origin=1.0 * marked[None], from_entry=True)
        what, key = ("random effects", VALUES) if self.classes is None else ("classes", "class")
        warn(
            f"This prediction weighs the {what} as at initial_time={entry.first:g}, and not as "
            f"among those who are still alive later. Name one with at={{{key!r}: ...}}, or see "
            "life_expectancy and forecast, which allow for that.",
            FitWarning,
        )
        return spec

    def _warn_of_times(self, spec: PredictionSpec, covariates: Covariates) -> None:
        if not spec.instant and (held := covariates.advances_held(self.intensity)):
            warn(
                f"This prediction lets {listing(held)} advance, but the fit held that at the start "
                "of each interval, which biases the result. Fit again with "
                f"advancing={held[0] if len(held) == 1 else held!r} in the Markov model.",
                FitWarning,
            )
        if self.clock is not None:
            in_rates = self.clock.name in self.intensity.advancing
            self.clock.warn_of_start(spec.start, in_rates, covariates.slopes)
        elif spec.living is not None and covariates.shown:
            warn(
                "This file does not say which column was the time, so no covariate follows it. If "
                "one should, open it with jm.load(path, panel=panel).",
                FitWarning,
            )

    def _settles(self, covariates: Covariates) -> bool:
        return self.intensity.settles < math.inf and not covariates.advances_held(self.intensity)

    def _ended(self, spec: PredictionSpec, covariates: Covariates) -> PredictionSpec:
        """With a finite last time, for rates that never stop changing."""
        if spec.living is None:
            raise InputError(
                "These rates never stop changing, so nothing can be said of all time. Ask about a "
                "finite time with time_in_states, passage_probabilities or occupancy, or see "
                "life_expectancy."
            )
        latest, scale = spec.times[:-1].max(), self.clock.span if self.clock else 0
        end = extinction_time(
            self.intensity, self.estimates, covariates, spec.living, latest, scale
        )
        return spec.until(end)

    def _segments(
        self, spec: PredictionSpec, covariates: Covariates, entered: float
    ) -> ProfileSegments:
        """Their `ends` are at the padded times, at the last entry, and after the last segment."""
        estimates, times = self.estimates, spec.times
        room = rounded_up(len(times), _LEAST_TIMES)
        if spec.instant:
            found = ProfileSegments.of(self.intensity, estimates, covariates, times, times)
            return found._replace(ends=found.ends.take(range(room + 2), axis=1, mode="clip"))
        settled = max(self.intensity.settles, *covariates.changes, *times[times < math.inf])
        times = np.where(times < math.inf, times, settled)
        listed = np.append(padded(times, room, times[-1]), [entered, spec.start])
        found = ProfileSegments.through(self.intensity, estimates, covariates, listed)
        return found._replace(ends=np.delete(found.ends, -2, axis=1))

    def _averaged(
        self,
        spec: PredictionSpec,
        covariates: Covariates,
        origin: Any,
        entry: EntryDistribution | None,
        effects: Chosen,
    ) -> tuple[Averaged, int]:
        """The prediction as a function of a padded position, and the length of that position."""
        entered, count = spec.start, len(covariates.shares)
        if entry is not None:
            entry.check(spec.start)
            entered = min(entry.last, spec.times[:-1].max())
        segments = self._segments(spec, covariates, entered)
        index, gaps = segments.layout(rounded_up(segments.ends.max(), _LEAST_SEGMENTS))
        padding = self.intensity.function.padded(index.size)
        features = padding.features(segments.features[index].swapaxes(1, 2))
        times = np.array([spec.start])
        if spec.living is not None:
            times = padded(spec.times[:-1], segments.ends.shape[1] - 2, spec.times[:-1].max())
            times = times if entry is None else times.clip(max=entered)

        def by_time(linear: Linear | None) -> Float[np.ndarray, "profile time feature"]:
            if linear is None:
                return np.zeros((count, len(times), 0))
            found = linear.features(covariates.at_times(times))
            return found.reshape(count, len(times), found.shape[1])

        of_classes = by_time(self.classes and self.classes.linear)
        of_entry = entry and by_time(entry.linear)
        ends = segments.ends[:, :-1]
        by_profile = ProfileBlocks(features, gaps, ends, covariates.shares, of_classes, of_entry)
        coefficients = self._coefficients(padding.spread, entry, effects.deviates)
        room, prior = coefficients.affine.matrix.shape[-1], self.classes and self.classes.prior
        phases = PredictionRequests(self.space, coefficients.is_open).entries
        function = Averaged(
            spec.functional,
            padding.function,
            coefficients,
            *_in_blocks(by_profile),
            spec.origin,
            prior and replace(prior, lift=_widened(prior.lift, room), features=None),
            origin,
            entry and EntryStates(entry.allowed, phases),
            spec.living is not None,
            effects.nodes,
        )
        return jax.device_put(function), room

    def _coefficients(
        self, spread: np.ndarray, entry: EntryDistribution | None, deviates: int
    ) -> CoefficientMap:
        """Only those that are needed, from a padded position in which any deviates come next."""
        parts, size = self.coefficients.parts(), len(self.position)
        rates = Affine(spread @ parts.rates.matrix, parts.rates.offset @ spread.T)
        none = Affine(*(part[:, :0] for part in rates))
        initial = parts.initial if entry else none
        if entry is not None and entry.logits is not None:
            own = Affine(np.pad(entry.logits.matrix, ((0, 0), (size, 0))), entry.logits.offset)
            initial = Affine(*(np.stack([part] * self.coefficients.n_classes) for part in own))
        room = rounded_up(initial.matrix.shape[-1] + deviates, LEAST_POSITION)
        chosen = parts._replace(rates=rates, emissions=none, initial=initial)
        return CoefficientMap.of(Coefficients(*(_widened(part, room) for part in chosen)))

    def misreading(self, scope: PredictionCovariates) -> Estimand:
        if self.errors is None:
            return super().misreading(scope)
        own, given, named = self._within(scope.at, required=True)
        linear, states = self.errors.linear, self.space.states
        covariates = Covariates.of(linear.typical, scope._replace(at=given), linear.typical)
        features = linear.features(covariates.profiles).T
        coefficients = own.coefficients.of_class(0)
        function = _Misreading(coefficients, self.errors.function, features, covariates.shares)
        axes = {"true": states, "recorded": states}
        return Estimand(function, axes, covariates.shown | named, (0.0, 1.0))


def _widened(lift: Affine, room: int) -> Affine:
    return lift.widened(room - lift.matrix.shape[-1])


def _in_blocks(by_profile: ProfileBlocks) -> tuple[ProfileBlocks, np.ndarray]:
    """With the number of blocks in use. A spare lane repeats the last profile, with no share."""
    count, height = by_profile.gaps.shape
    lanes = 1 if count <= _FEW_PROFILES else int(np.clip(_BLOCK_ROWS // height, 1, _LANES))
    used = -(-count // lanes)
    blocks = 1 if count == 1 else rounded_up(used, _LEAST_BLOCKS)
    profile = np.arange(blocks * lanes).reshape(blocks, lanes)
    found = jax.tree.map(lambda x: np.moveaxis(x[profile.clip(max=count - 1)], 1, -1), by_profile)
    return found._replace(shares=found.shares * (profile < count)), np.array(used)
