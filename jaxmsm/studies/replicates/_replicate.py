"""Simulating and fitting many data sets, in compiled blocks."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmsm.batch import ReplicateJob, compiled, fits_in_call, map_batched, map_first, tuning
from jaxmsm.fitting import BATCH_TOLERANCE, FitArrays, SolvedProblem, solve_one
from jaxmsm.inference import STOPPED, Problem, Robust, Solution
from jaxmsm.models import Blocks, PackedObjective, Packing, SimulatedData
from jaxmsm.studies._sampling import ROW_BYTES, Sampler
from jaxmsm.studies.replicates._analysis import Analysis

_POOLING_ERROR = 1e-6  # in the log-likelihood; past this a replicate is fitted again, more finely
_MOST_ALONE = 128  # replicates in a call, where they go one after another
_SMALL = 16_000  # subjects; with fewer, a call takes more fits
_FEW_AGAIN = 64  # those are taken in calls of this fraction of the size
_STATISTIC = "statistic:"
_OF_SOLUTION = ("position", "cov_factor", "flat_factor")  # with the same names in a checkpoint


class _Replicate(NamedTuple):
    """`more` has what else was asked for, by its key in a checkpoint."""

    outcome: FitArrays
    more: dict[str, Any]
    error: Any


class _Scenario(NamedTuple):
    """All that the fit of a replicate depends on, but for its number."""

    sampler: Sampler
    analysis: Analysis
    packing: Packing
    seed: Any
    subjects: Any

    def problem(self, number: Array) -> tuple[Problem, PackedObjective, Blocks]:
        packing, codes = self.packing, self.analysis.codes
        data = (
            Blocks.whole(self.sampler.draw(self.seed, number, packing.width))
            if packing.visits is None
            else self.sampler.blocks(self.seed, number, self.subjects, packing.width)
        )

        def recoded(index: Any) -> SimulatedData:
            records = data.draw(index)
            if self.analysis.outcomes is not None:
                records = records._replace(value=records.value[..., self.analysis.outcomes])
            return records if codes is None else records._replace(code=codes[records.code])

        packed = packing.packer.pack_blocks(data._replace(draw=recoded), packing.nodes)
        weights = 1.0 * (jnp.arange(packed.subjects) < data.subjects)
        return Problem.of(packed.objective, weights, len(self.analysis.start)), packed, data

    def replicate(self, number: Array) -> _Replicate:
        (problem, packed, data), analysis = self.problem(number), self.analysis
        cluster = jnp.arange(packed.subjects) if packed.cluster is None else packed.cluster
        estimator = Robust(cluster) if analysis.robust else None

        def fit(start: Array, free: Any) -> tuple[SolvedProblem, Any, Array]:
            own = problem._replace(free=free)
            found = solve_one(own, start, estimator, tolerance=BATCH_TOLERANCE)
            constant, error = packed.pooling_correction(found.solution.position)
            return found, constant, jnp.asarray(error, dtype=float)

        more = {}
        if analysis.restrictions is None:
            found, constant, error = fit(analysis.start, problem.free)
        else:
            fits, constants, errors = lax.map(lambda each: fit(*each), analysis.restrictions)
            found, constant = jax.tree.map(lambda x: x[0], (fits, constants))
            error, more["lr"] = errors.max(), _lr_statistics(fits.solution)
        outcome = found.arrays(analysis.values)._replace(loglik=found.solution.loglik + constant)
        if analysis.statistic is not None:
            statistics = analysis.statistic(analysis.covariates, data.draw(0), outcome)
            more |= {_STATISTIC + name: value for name, value in statistics.items()}
        if analysis.keeps_solution:
            more |= {name: getattr(found.solution, name) for name in _OF_SOLUTION}
            more["covariance"] = found.covariance
        return _Replicate(outcome, more, error)


def _lr_statistics(fits: Solution) -> Array:
    """The statistics of the first fit against each other one, or NaN where either stopped."""
    logliks = jnp.where(fits.status == STOPPED, jnp.nan, fits.loglik)
    return jnp.maximum(2 * (logliks[0] - logliks[1:]), 0.0)


@jax.jit
def _shapes(design: _Scenario) -> Problem:
    """Only its shapes are used. It is under `jit` so that it is traced once."""
    return design.problem(jnp.zeros((), int))[0]


@compiled("batch_size", hot=True)
def simulate_and_fit(
    design: _Scenario, numbers: Array, count: Any, *, batch_size: int
) -> _Replicate:
    """Fits that go one after another stop at `count`."""
    if batch_size == 1:
        return map_first(design.replicate, numbers, count)
    return map_batched(design.replicate, numbers, batch_size)


class Simulation(ReplicateJob):
    """Each machine takes the packings that suit it: padded for a CPU, and exact for an accelerator.

    A subject has up to `slots` rows.
    """

    sampler: Sampler
    analysis: Analysis
    padded: list[Packing]
    exact: list[Packing]
    seed: Any
    subjects: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    discrete_time: bool = eqx.field(static=True)

    @property
    def _packings(self) -> list[Packing]:
        by_counter = jax.threefry_partitionable.value
        return self.padded if by_counter and not tuning().in_step else self.exact

    @cached_property
    def _design(self) -> _Scenario:
        packing, sampler = self._packings[0], self.sampler
        if packing.visits is not None:
            sampler = sampler.padded(packing.visits)
        return jax.device_put(_Scenario(sampler, self.analysis, packing, self.seed, self.subjects))

    def size(self, budget: int) -> int:
        """Enough fits to dwarf the cost of a call. Pooled ones are quick, and so are small ones."""
        quick, smallness = self._packings[0].nodes or self.discrete_time, _SMALL // self.subjects
        alone = min(max(smallness // 2, 2), 16)
        if quick:
            alone = _MOST_ALONE // 8 * min(max(smallness, 1), 8)
        return fits_in_call(budget, self._bytes_each(), alone)

    def _bytes_each(self) -> int:
        """A CPU's one chunk at a time is small beside the data."""
        each = self.subjects * self.slots * ROW_BYTES
        return each + _shapes.eval_shape(self._design).working_bytes() if tuning().in_step else each

    def replicates(self, numbers: np.ndarray) -> dict[str, Any]:
        batch_size, count = min(tuning().batch_size, len(numbers)), len(np.unique(numbers))
        if batch_size == 1:
            numbers = np.resize(numbers, max(len(numbers), _MOST_ALONE))
        outcome, more, error = simulate_and_fit(
            self._design, *jax.device_put((numbers, count)), batch_size=batch_size
        )
        return outcome.saved() | more | {"error": error}

    def __call__(self, block: Any, size: int) -> dict[str, Any]:
        found = super().__call__(block, size)
        again = np.flatnonzero(~(found.pop("error") < _POOLING_ERROR))
        if len(again) and len(self._packings) > 1:
            later = replace(self, padded=self.padded[1:], exact=self.exact[1:])
            size = min(max(size // _FEW_AGAIN, 2), later.size(size * self._bytes_each()))
            for name, values in later(np.asarray(block)[again], size).items():
                found[name][again] = values
        return found


def reproducible(found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The results that rounding cannot move: not a label that has no standard error."""
    outcome, statistics = fits_and_statistics(found)
    coef = np.where(np.isnan(outcome.se), np.nan, outcome.coef)
    ended = outcome.status != STOPPED
    kept = statistics | {"coef": coef, "loglik": outcome.loglik}
    return {name: values[ended | ~ended.any()] for name, values in kept.items()}


def fits_and_statistics(found: dict[str, np.ndarray]) -> tuple[FitArrays, dict[str, np.ndarray]]:
    names = (name for name in found if name.startswith(_STATISTIC))
    statistics = {name.removeprefix(_STATISTIC): found[name] for name in names}
    return FitArrays.restored(found), statistics


def taken_solutions(found: dict[str, np.ndarray]) -> SolvedProblem:
    """Remove from a simulation's results the solutions that its analysis kept, and return them."""
    kept = {name: found.pop(name) for name in _OF_SOLUTION} | {"status": found["status"]}
    solution = Solution._make(map(kept.get, Solution._fields))
    return SolvedProblem(solution, cast(Any, found.pop("covariance")))
