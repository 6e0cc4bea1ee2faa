"""The segments of each profile of a prediction, with their features."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import advanced
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._intensity import Intensity, RateFunction
from jaxmsm.models.multistate.prediction._covariates import Covariates

_ADVANCES = 200  # segments over which covariates that the fit held are at their middle values
_MOST_NUMBERS = 2e8
_PROBES, _PROBE_TIMES = 256, 64  # by which to find when everyone has died
_DOUBLINGS = 24
_EXTINCT = 1e-8


class ProfileSegments(NamedTuple):
    """Segments by profile and time. `ends` counts a profile's segments up to each of some times."""

    features: Float[np.ndarray, "segment feature"]
    gaps: Float[np.ndarray, " segment"]
    ends: Int[np.ndarray, "profile time"]

    @classmethod
    def of(
        cls,
        intensity: Intensity,
        coefficients: Coefficients,
        covariates: Covariates,
        start: np.ndarray,
        end: np.ndarray,
    ) -> "ProfileSegments":
        """For these intervals, with `ends` at the end of each."""
        count, width = len(covariates.shares), len(intensity.typical) + 1
        changes = intensity.changes
        crossed = np.searchsorted(changes, end) - np.searchsorted(changes, start)
        if count * (crossed + 1).sum() * width > _MOST_NUMBERS:
            raise InputError("That is too many rows and segments. Pass a sample of the population.")
        frame = covariates.in_force(start)
        spans, clock = intensity.split(
            np.tile(start, count), np.tile(end, count), frame, coefficients
        )
        held = {k: v for k, v in covariates.slopes.items() if k not in intensity.advancing}
        frame = advanced(frame.take(spans.interval), held, (spans.start + spans.end) / 2)
        counts = np.bincount(spans.interval).reshape(count, -1)
        return cls(intensity.features(frame, clock), spans.end - spans.start, counts.cumsum(axis=1))

    @classmethod
    def through(
        cls,
        intensity: Intensity,
        coefficients: Coefficients,
        covariates: Covariates,
        times: np.ndarray,
    ) -> "ProfileSegments":
        """From the first of the `times` to the last, and then one of no length."""
        start, end, changes = times.min(), times.max(), covariates.changes
        edges = np.union1d(times, changes[(start < changes) & (changes < end)])
        if covariates.advances_held(intensity):
            edges = np.union1d(edges, np.linspace(start, end, _ADVANCES + 1))
        found = cls.of(intensity, coefficients, covariates, edges, np.append(edges[1:], end))
        ends = np.pad(found.ends, ((0, 0), (1, 0)))
        return found._replace(ends=ends[:, [*np.searchsorted(edges, times), -1]])

    def layout(self, height: int) -> tuple[Int[np.ndarray, "profile segment"], np.ndarray]:
        """Each profile's segments and their gaps. Its last is repeated, with no length."""
        counts = self.ends.max(axis=1)
        within = np.minimum(np.arange(height), counts[:, None] - 1)
        index = (counts.cumsum() - counts)[:, None] + within
        return index, np.where(np.arange(height) < counts[:, None], self.gaps[index], 0.0)

    @property
    def instants(self) -> Float[np.ndarray, "profile time feature"]:
        """The features of the segment that ends at each time."""
        return self.features[np.take_along_axis(self.layout(self.ends.max())[0], self.ends - 1, 1)]


@compiled()
def _log_rates(rates: RateFunction, coefficients: Coefficients, features: Array) -> Array:
    return jax.vmap(rates, (0, None))(coefficients, features)


def extinction_time(
    intensity: Intensity,
    coefficients: Coefficients,
    covariates: Covariates,
    living: np.ndarray,
    start: float,
    scale: float,
) -> float:
    """A time by which next to nobody who was in a `living` state at `start` still is.

    The implicit Euler method overstates survival, and so errs on the late side. The search begins
    on this `scale` of time, or if that is 0 on the one of the rates.
    """
    graph, size = intensity.function.graph, _PROBES * _PROBE_TIMES

    def rates(own: Covariates, times: np.ndarray) -> Float[np.ndarray, "time path edge"]:
        features = ProfileSegments.of(intensity, coefficients, own, times, times).instants
        lines = features.reshape(len(own.shares) * len(times), -1)
        blocks = (
            lines.take(range(k, k + size), 0, mode="clip") for k in range(0, len(lines), size)
        )
        found = np.dstack([_log_rates(intensity.function, coefficients, x.T) for x in blocks])
        by_time = found[..., : len(lines)].reshape(*found.shape[:2], -1, len(times))
        by_path = by_time.transpose(3, 0, 2, 1).reshape(len(times), -1, found.shape[1])
        return np.exp(by_path.clip(max=300))

    first = rates(covariates, np.array([start]))[0]
    order = np.argsort(first.sum(axis=1).reshape(-1, len(covariates.shares)).sum(axis=0))
    probes = covariates.only(np.unique(order[np.linspace(0, len(order) - 1, _PROBES).astype(int)]))
    span, unit = (scale or min(1 / first.sum(axis=1).max(), 1e300)) / 4, np.eye(graph.size)
    moves = unit[graph.sources, :, None] * (unit[graph.targets] - unit[graph.sources])[:, None]
    inside, alive = np.ix_(living, living), unit[np.ix_(living, living)][None]
    for _ in range(_DOUBLINGS):
        times = start + span * np.arange(1, _PROBE_TIMES + 1) / _PROBE_TIMES
        for time, own in zip(times, rates(probes, times), strict=True):
            matrices = unit - np.tensordot(own, moves, 1) * span / _PROBE_TIMES
            alive = alive @ np.linalg.inv(matrices[:, *inside])
            if alive.sum(axis=2).max() < _EXTINCT:
                return float(time)
        start, span = times[-1], 2 * span
    raise InputError(
        "At these rates some people never die, so their life expectancy has no end. Give until=, "
        "the last time to count."
    )
