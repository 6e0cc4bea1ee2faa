"""A requested prediction at some covariates, as a function of the position."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, choices
from jaxmsm.data import label_text, padded, rounded_up
from jaxmsm.models.base._arguments import as_items
from jaxmsm.models.base._capabilities import Estimand, PredictionCovariates, Predictor
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.multistate.histories._segments import TimeSpans
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._emission_model import ErrorFunction, ErrorModel
from jaxmsm.models.multistate.likelihood._intensity import Intensity, RateFunction
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.prediction._covariates import Covariates
from jaxmsm.models.multistate.prediction._functionals import RatePath
from jaxmsm.models.multistate.prediction._requests import PredictionRequests, PredictionSpec

_ADVANCES = 200  # segments over which covariates that advance are held at their middle values
_MOST_NUMBERS = 2e8


class Classes(NamedTuple):
    names: tuple[str, ...]
    linear: Linear
    prior: Membership


Origin = Callable[[Array], tuple[Float[Array, " class"], Float[Array, "class start state"]]]
"""A pytree that gives one subject's probabilities of each class, and of each state within it."""


class _Averaged(eqx.Module):
    """A functional's mean over profiles of covariates and over classes."""

    functional: Callable[[RatePath], Array]
    rates: RateFunction
    coefficients: CoefficientMap
    features: Float[Any, "profile feature segment"]
    gaps: Float[Any, " segment"]
    ends: Int[Any, " time"]
    shares: Float[Any, " profile"]
    start: Float[Any, "start state"]
    prior: Membership | None
    origin: Origin | None = None

    def __call__(self, position: Array) -> Array:
        count = self.coefficients.n_classes
        classes = jnp.ones((1, 1)) if self.prior is None else jnp.exp(self.prior(position))
        starts = jnp.broadcast_to(self.start, (count, *self.start.shape))
        if self.origin is not None:
            posterior, starts = self.origin(position)
            classes = posterior[:, None]
        weights, coefficients = classes * self.shares[None], self.coefficients(position)

        def part(index: Array) -> Array:
            profile, group = jnp.divmod(index, count)
            rates = jnp.exp(self.rates(coefficients.of_class(group), self.features[profile]))
            path = RatePath(self.rates.graph, rates, self.gaps, self.ends, starts[group], group)
            return weights[group, profile] * self.functional(path)

        zeros = jnp.zeros(jax.eval_shape(part, 0).shape)
        return lax.scan(
            lambda total, index: (total + part(index), None), zeros, jnp.arange(weights.size)
        )[0]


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
    """`coefficients` has a line for each class; one, with no `classes`, if there is no mixture."""

    space: TransitionStructure
    intensity: Intensity
    errors: ErrorModel | None
    coefficients: CoefficientMap
    classes: Classes | None = None

    def saved(self, position: np.ndarray) -> dict[str, Any]:
        errors, classes = self.errors, self.classes
        return {
            "lifts": self.coefficients.affine.saved(),
            "schedule": self.intensity.saved(self.coefficients(position).rates[0]),
            "errors": errors and errors.linear.saved(),
            "classes": classes
            and {"linear": classes.linear.saved(), "lift": classes.prior.lift.saved()},
        }

    def _within(self, at: Any, default: int | None) -> tuple["MultistatePredictor", dict, dict]:
        """For the class that `at` names, if any; the rest of `at`; and that name."""
        given = dict(as_items(at, "at", '{"sex": 1}'))
        if self.classes is None or ("class" not in given and default is None):
            return self, given, {}
        names = self.classes.names
        name = label_text(given.pop("class", names[default or 0]))
        if name not in names:
            raise InputError(
                f"at names the class {name!r}, which there is none of. {choices(name, names)}"
            )
        coefficients = self.coefficients.of_class([names.index(name)])
        return replace(self, coefficients=coefficients, classes=None), given, {"class": name}

    @property
    def typical(self) -> dict[str, Any]:
        return (
            {} if self.classes is None else self.classes.linear.typical
        ) | self.intensity.typical

    def predict(
        self,
        ask: Callable[[PredictionRequests], PredictionSpec],
        scope: PredictionCovariates,
        origin: Origin | None = None,
    ) -> Estimand:
        """Unless `at` names a class, they are weighted as at a subject's first row."""
        own, given, named = self._within(scope.at, None)
        spec = ask(PredictionRequests(self.space, own.coefficients.is_open))
        if spec.instant and own.classes is not None:
            raise InputError(
                "Each class of a mixture has its own rates. Name one, as in "
                f"at={{'class': {own.classes.names[-1]!r}}}."
            )
        covariates = Covariates.of(self.typical, scope._replace(at=given), own.typical)
        spans, clock = own._segments(spec, bool(covariates.advancing))
        if len(covariates.shares) * len(clock) * (len(own.typical) + 1) > _MOST_NUMBERS:
            raise InputError("That is too many rows and segments. Pass a sample of the population.")
        frame = covariates.at_times((spans.start + spans.end) / 2 - spec.start)
        features = own.intensity.features(frame, np.tile(clock, (len(covariates.shares), 1)))
        features = features.reshape(len(covariates.shares), len(clock), -1).swapaxes(1, 2)
        prior = None
        if own.classes is not None:
            prior = replace(
                own.classes.prior, features=own.classes.linear.features(covariates.profiles)
            )
        function = _Averaged(
            spec.functional,
            own.intensity.function,
            own.coefficients,
            features,
            spans.end - spans.start,
            np.searchsorted(spans.end, spec.times),
            covariates.shares,
            spec.origin,
            prior,
            origin,
        )
        return Estimand(
            function, spec.axes, covariates.shown | named, spec.bounds, spec.pick, spec.infinite
        )

    def _segments(self, spec: PredictionSpec, advancing: bool) -> tuple[TimeSpans, np.ndarray]:
        """From a segment of no length at the start, to as many as make a power of two."""
        start, end = spec.start, spec.times.max()
        if end == math.inf:
            end = max(start, self.intensity.settles, *spec.times[spec.times < end])
            if advancing or end == math.inf:
                raise InputError(
                    "These rates never stop changing, so nothing can be said of all time. Ask "
                    "about a finite time, with time_in_states, passage_probabilities or occupancy."
                )
        grid = np.linspace(start, end, 1 + (_ADVANCES if advancing else 1))
        edges = np.union1d(grid, spec.times[spec.times < end])
        spans, clock = self.intensity.split(np.append(start, edges), np.append(edges, end))
        kept = np.flatnonzero((spans.end > spans.start) | (np.arange(len(clock)) == len(clock) - 1))
        index = padded(np.append(kept[0], kept), rounded_up(len(kept) + 1), kept[-1])
        low, high = spans.start[index], spans.end[index]
        high[0] = low[0] = start
        return TimeSpans(spans.interval[index], low, high), clock[index]

    def misreading(self, scope: PredictionCovariates) -> Estimand:
        if self.errors is None:
            return super().misreading(scope)
        own, given, named = self._within(scope.at, 0)
        linear, states = self.errors.linear, self.space.states
        covariates = Covariates.of(linear.typical, scope._replace(at=given), linear.typical)
        features = linear.features(covariates.profiles).T
        coefficients = own.coefficients.of_class(0)
        function = _Misreading(coefficients, self.errors.function, features, covariates.shares)
        return Estimand(
            function, {"true": states, "recorded": states}, covariates.shown | named, (0.0, 1.0)
        )
