"""The steps over which rates that change with time are integrated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import finite_numbers
from jaxmsm.models.multistate.histories._segments import TimeSpans, split_at
from jaxmsm.models.multistate.likelihood._intensity import (
    FixedSegments,
    FormulaRates,
    Intensity,
    LogRates,
    StudyTimes,
    bounded,
)

_HALVINGS = 24
_MOST_STEPS = 20_000_000
GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_NEAR_WEIGHT = 0.5 + math.sqrt(3) / 3
_STEEPEST = 3.0  # a rise in a log rate, past which its half step is on the floor
OTHER_RATES = (
    "The rates differ from those that were saved. Pass the function that was fitted, with params "
    "of the same shape."
)


def half_step_rates(near: Any, far: Array) -> Array:
    """From the rates at the nearer and the further Gauss point of the step.

    The far weight is negative, so a rate that grows 14-fold within a step needs a floor.
    """
    return jnp.maximum(_NEAR_WEIGHT * near + (1 - _NEAR_WEIGHT) * far, near / 1000)


class MagnusRates(FormulaRates):
    """Those of half a step, from the features at the nearer Gauss point and at the further."""

    nodes: ClassVar[int] = 2

    def evaluate(self, coefficients: Array, features: Array) -> LogRates:
        near, far = (self.linear(coefficients, part) for part in jnp.split(features, 2))
        return near + jnp.log(half_step_rates(1.0, jnp.exp(jnp.minimum(far - near, _STEEPEST))))

    def covariates(self, features: np.ndarray) -> np.ndarray:
        """For the first half of a step, as at its start, which does not depend on its length."""
        near, far = np.split(features, 2, axis=1)
        return near + (near - far) * GAUSS[0] / (GAUSS[1] - GAUSS[0])


def _edges(step: float, low: float, high: float) -> Float[np.ndarray, " edge"]:
    """Multiples of `step`, and ever shorter steps towards time 0, where a rate may be infinite."""
    multiples = step * np.arange(low // step, high // step + 2)
    return np.union1d(multiples, step * 0.5 ** np.arange(1, _HALVINGS + 1))


def split_on_grid(
    step: float | None, start: np.ndarray, end: np.ndarray, events: Bool[np.ndarray, " interval"]
) -> tuple[TimeSpans, Float[np.ndarray, "step time"]]:
    """`half_steps` between multiples of `step`."""
    if step is None:
        return split_at([], start, end), np.zeros((len(start), 0))
    if max((end - start).sum(), end.max() - start.min()) / step > _MOST_STEPS:
        raise InputError(
            f"step={step:g} would make more than {_MOST_STEPS:,} steps. Use a longer one."
        )
    return half_steps(split_at(_edges(step, start.min(), end.max()), start, end), events)


def half_steps(
    steps: TimeSpans, events: Bool[np.ndarray, " interval"]
) -> tuple[TimeSpans, Float[np.ndarray, "step time"]]:
    """Each step as two halves; and for each half, the nearer and the further Gauss point.

    With weighted rates at those, the halves make a commutator-free Magnus method of order 4. An
    event gets a step of no length at its own time.
    """
    interval, low, high = steps
    (early, late), middle = low + GAUSS[:, None] * (high - low), (low + high) / 2
    parts = np.array([(low, middle, early, late), (middle, high, late, early), (high,) * 4])
    wanted = np.ones((len(low), 3), bool)
    wanted[:, 2] = events[interval] & (np.diff(interval, append=-1) != 0)
    found = parts.transpose(2, 0, 1)[wanted]
    return TimeSpans(interval.repeat(wanted.sum(axis=1)), found[:, 0], found[:, 1]), found[:, 2:]


@dataclass(frozen=True)
class MagnusIntensity(Intensity):
    """`step` is None if the rates do not depend on time. `function` has an `unscaling`."""

    function: Any
    means: dict[str, Any]
    step: float | None

    @property
    def typical(self) -> dict[str, Any]:
        return self.means

    @property
    def settles(self) -> float:
        return -np.inf if self.step is None else np.inf

    def saved(self, coefficients: np.ndarray) -> dict[str, Any]:
        """With some log rates, by which to tell another function from the one that was fitted."""
        return {
            "typical": self.typical,
            "step": self.step,
            "unscaling": self.function.unscaling,
            "check": self.probe(coefficients),
        }

    def verify(self, saved: Mapping[str, Any], coefficients: np.ndarray) -> None:
        if not np.allclose(self.probe(coefficients), saved["check"], 1e-6, 1e-8, equal_nan=True):
            raise InputError(OTHER_RATES)

    def probe(self, coefficients: np.ndarray) -> Float[np.ndarray, "edge probe"]:
        covariates = np.outer([*self.typical.values()], [1.0, 1.1]) + np.array([0.0, 0.1])
        times = np.outer([] if self.step is None else [self.step] * 2, [1.0, 9.0])
        return np.asarray(self.function.evaluate(coefficients, np.vstack([covariates, times])))

    def split(
        self, start: np.ndarray, end: np.ndarray, covariates: pd.DataFrame, near: Any
    ) -> tuple[TimeSpans, np.ndarray]:
        return split_on_grid(self.step, start, end, np.zeros(len(start), bool))

    def features(self, covariates: pd.DataFrame, clock: np.ndarray) -> np.ndarray:
        columns = (finite_numbers(covariates[name], name) for name in self.typical)
        return np.column_stack([*columns, clock])

    def traced(self, covariates: pd.DataFrame, times: StudyTimes, near: Any) -> FixedSegments:
        table = self.features(covariates, np.zeros((len(covariates), 0))).T
        if self.step is None:
            return _MagnusSegments(table, np.zeros(0), ())
        edges = _edges(self.step, times.first, times.last)
        return _MagnusSegments(table, edges, step_counts(edges, times))


def step_counts(edges: Float[np.ndarray, " edge"], times: StudyTimes) -> tuple[int, ...]:
    """The most steps between these edges in one interval, and in one subject's follow-up."""
    lengths = np.array([[times.gap], [times.follow_up]])
    reach = np.searchsorted(edges, edges + lengths) - np.arange(len(edges))
    return tuple(np.minimum(reach.max(axis=1) + 1, len(edges) - 1).tolist())


def traced_steps(
    edges: Float[Array, " edge"], count: int, start: Array, end: Array
) -> tuple[Int[Array, "step row"], Float[Array, "step_and_1 row"]]:
    """So many steps from `start` to `end`: the number of each one's cell, and their ends."""
    first = jnp.searchsorted(edges, start, side="right", method="compare_all") - 1
    index = jnp.minimum(first[None] + np.arange(count + 1)[:, None], len(edges) - 1)
    return index[:-1], bounded(jnp.asarray(edges)[index], start, end)


def traced_halves(
    edges: Float[Array, "step_and_1 row"], end: Array
) -> tuple[Float[Array, "segment 2 row"], Float[Array, "segment row"]]:
    """The times and the gaps of `half_steps`, with an event at every `end`."""
    lengths = jnp.diff(edges, axis=0)
    gauss = edges[:-1, None] + GAUSS[None, :, None] * lengths[:, None]
    times = jnp.stack([gauss, gauss[:, ::-1]], axis=1).reshape(-1, 2, len(end))
    times = jnp.concatenate([times, jnp.broadcast_to(end, (1, 2, len(end)))])
    return times, jnp.pad(jnp.repeat(lengths / 2, 2, axis=0), ((0, 1), (0, 0)))


class _MagnusSegments(FixedSegments):
    """The steps of `split_on_grid`. `counts` is the most in one interval, and in a follow-up."""

    counts: tuple[int, ...] = eqx.field(static=True)

    def __call__(
        self, profile: Array, start: Array, end: Array, whole: bool = False
    ) -> tuple[Array, Array]:
        covariates = jnp.asarray(self.table)[None, :, profile]
        if not self.counts:
            return covariates, (end - start)[None]
        _, ends = traced_steps(self.edges, self.counts[whole], start, end)
        times, gaps = traced_halves(ends, end)
        # A step of no length at time 0 would evaluate a Weibull rate where it is infinite.
        times = jnp.where(times == 0, self.edges[-1], times)
        return jnp.concatenate([jnp.repeat(covariates, len(times), axis=0), times], axis=1), gaps
