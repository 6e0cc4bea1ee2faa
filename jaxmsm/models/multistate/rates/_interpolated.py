"""Formulas in time inside a study's compiled program, as a cubic in each cell of a grid."""

from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm._errors import InputError
from jaxmsm.models.multistate.histories._segments import TimeSpans
from jaxmsm.models.multistate.likelihood._intensity import FixedSegments, StudyTimes
from jaxmsm.models.multistate.rates._error_control import divided, step_errors
from jaxmsm.models.multistate.rates._magnus import step_counts, traced_halves, traced_steps
from jaxmsm.models.multistate.rates._time_design import INSIDE, TimeDesign

_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's, as shares of a cell
_CHECKED = np.array([INSIDE, 0.5, 1 - INSIDE])
_PROBES = 256  # profiles
_STEP_ERROR, _RATE_ERROR = 5e-5, 5e-4
_LEAST_CELLS, _MOST_CELLS = 4, 128
_MOST_NUMBERS = 2e8
_PATH_PARTS = 4  # of each cell, within whose halves a simulated path has constant rates
_TAIL = 1e-3  # of the profiles at either end, whose rates do not set the cells


class _Rates(Protocol):
    @property
    def design(self) -> TimeDesign: ...

    @property
    def function(self) -> Any: ...

    def features_at(self, covariates: pd.DataFrame, time: Any, within: Any) -> np.ndarray: ...

    def log_rates(
        self, covariates: pd.DataFrame, near: Any, steps: TimeSpans, times: np.ndarray
    ) -> np.ndarray: ...


def interpolated_segments(
    rates: _Rates, covariates: pd.DataFrame, span: StudyTimes, near: Any
) -> FixedSegments:
    """Tabulate each profile's features, in cells that suit coefficients `near` these."""
    edges = _breaks(rates.design, covariates, span.first, span.last)
    smooth, count = rates.design.smooth, len(covariates)
    if smooth:
        edges = _cells(rates, covariates, near, edges)
    nodes = _NODES if smooth else np.array([0.5])
    times = edges[:-1] + nodes[:, None] * np.diff(edges)
    if times.size * count * len(rates.function.linear.index[0]) > _MOST_NUMBERS:
        raise InputError(
            f"The study needs its rates at {times.size:,} times for each of {count:,} profiles. "
            "Give the population as a DataFrame of a few thousand rows."
        )
    instants = (np.full(count, time) for time in times.ravel())
    values = np.array([rates.features_at(covariates, time, time).T for time in instants])
    values = values.reshape(*times.shape, *values.shape[1:])
    powers = np.tensordot(np.linalg.inv(np.vander(nodes)), values, 1)
    counts = step_counts(edges, span)
    return _InterpolatedSegments(powers.transpose(0, 2, 1, 3), edges, counts)


def _breaks(design: TimeDesign, covariates: pd.DataFrame, first: float, last: float) -> np.ndarray:
    """The times at which a rate jumps or has a corner, with the two ends."""
    pieces = design.pieces(covariates, *np.outer([first, last], np.ones(len(covariates))))
    cuts = design.changes[(design.changes > first) & (design.changes < last)]
    others = np.unique(pieces.start[~np.isin(pieces.start, [first, *cuts])].round(9))
    if len(others) > _MOST_CELLS:
        raise InputError(
            "A condition on an advancing covariate is met at another time for nearly every subject "
            "of this study. Give that covariate a few values, such as whole years, or use a spline."
        )
    return np.union1d([first, *cuts, last], others)


def _cells(rates: _Rates, covariates: pd.DataFrame, near: Any, edges: np.ndarray) -> np.ndarray:
    """Halve the cells until both the integration and the interpolation are accurate."""
    numbers = covariates.select_dtypes("number")
    extremes = np.argsort(numbers.to_numpy(float), axis=0)
    ranks = np.round(np.array([_TAIL, 1 - _TAIL]) * (len(covariates) - 1)).astype(int)
    spread = np.linspace(0, len(covariates) - 1, _PROBES).astype(int)
    probes = covariates.take(np.union1d(extremes[ranks], spread))
    log_rates = partial(rates.log_rates, probes, near)
    weights = np.vander(_CHECKED, len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
    parts = np.ceil(np.diff(edges) * _LEAST_CELLS / np.ptp(edges) - 1e-9).astype(int).clip(1)
    while True:
        cells = divided(TimeSpans(np.zeros(len(parts), int), edges[:-1], edges[1:]), parts)
        edges = np.append(cells.start, edges[-1])
        if len(cells.start) > _MOST_CELLS:
            raise InputError(
                "At the true values the rates change too quickly to be simulated. Check the "
                "effects of the advancing covariates in truth, and that no log is taken of a "
                "value near 0."
            )
        profile = np.arange(len(probes)).repeat(len(cells.start))
        steps = TimeSpans(profile, *(np.tile(x, len(probes)) for x in cells[1:]))
        shares = np.append(_NODES, _CHECKED)[:, None]
        found = log_rates(steps, steps.start + shares * (steps.end - steps.start)).clip(-700)
        misses = np.abs(weights @ found[:, :, : len(_NODES)] - found[:, :, len(_NODES) :])
        errors = step_errors(rates.function.graph, log_rates, steps).at_end
        coarse = (errors > _STEP_ERROR) | (misses.max(axis=(0, 1, 2)) > _RATE_ERROR)
        if not coarse.any():
            return edges
        parts = 1 + coarse.reshape(len(probes), -1).any(axis=0)


class _InterpolatedSegments(FixedSegments):
    """`table` has the polynomials' coefficients, highest first, by feature, cell and profile.

    Those of degree 0 are rates that are constant in each cell. `counts` is the most cells in one
    interval, and in a follow-up.
    """

    counts: tuple[int, ...] = eqx.field(static=True)

    def __call__(
        self, profile: Array, start: Array, end: Array, whole: bool = False
    ) -> tuple[Array, Array]:
        edges = jnp.asarray(self.edges)
        cell, ends = traced_steps(edges, self.counts[whole], start, end)
        last = (jnp.searchsorted(edges, end, method="compare_all") - 1).clip(0, len(edges) - 2)
        cell = jnp.minimum(cell, last[None])
        if len(self.table) == 1:
            return self._powers(cell, profile)[0], jnp.diff(ends, axis=0)
        if whole:
            parts = np.arange(_PATH_PARTS)[None, :, None] / _PATH_PARTS
            inner = ends[:-1, None] + parts * jnp.diff(ends, axis=0)[:, None]
            ends = jnp.concatenate([inner.reshape(-1, len(end)), ends[-1:]])
        times, gaps = traced_halves(ends, end)
        cell = jnp.concatenate([jnp.repeat(cell, (len(gaps) - 1) // len(cell), axis=0), last[None]])
        shares = ((times - edges[cell][:, None]) / jnp.diff(edges)[cell][:, None]).clip(0, 1)
        features = jnp.zeros(())
        for power in self._powers(cell, profile):
            features = features * shares[:, :, None] + power[:, None]
        return features.reshape(len(gaps), -1, len(end)), gaps

    def _powers(self, cell: Array, profile: Array) -> Float[Array, "power segment feature row"]:
        return jnp.asarray(self.table)[:, :, cell, profile[None]].swapaxes(1, 2)
