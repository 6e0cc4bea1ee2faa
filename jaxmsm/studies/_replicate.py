"""Simulating and fitting many data sets, in compiled blocks."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmsm._errors import InputError
from jaxmsm.batch import (
    Dispatch,
    ReplicateJob,
    compiled,
    fits_in_call,
    map_batched,
    run_replicates,
    tuning,
)
from jaxmsm.fitting import BATCH_TOLERANCE, FitArrays, solve_one
from jaxmsm.inference import STOPPED, Problem, Robust
from jaxmsm.models import Model, PackedObjective, SimulatedData, has_functions, outline
from jaxmsm.studies._analysis import Analysis, prepare
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._results import StudyReplicates
from jaxmsm.studies._sampling import ROW_BYTES, Sampler

_POOLING_ERROR = 1e-6  # in the log-likelihood; past this a replicate is fitted again, unpooled
_SMALL = 800  # subjects; below this a block of quick fits costs little more than its call
_FEW_AGAIN = 64  # those are taken in calls of this fraction of the size
_STATISTIC = "statistic:"


class _Replicate(NamedTuple):
    outcome: FitArrays
    statistics: dict[str, Any]
    error: Any


def _problem(
    sampler: Sampler, analysis: Analysis, seed: Array, number: Array, subjects: int, nodes: int
) -> tuple[Problem, PackedObjective, SimulatedData]:
    records = sampler.draw(seed, number, subjects)
    packed = analysis.packer.pack(records._replace(code=analysis.codes[records.code]), nodes)
    problem = Problem.of(packed.objective, jnp.ones(packed.subjects), len(analysis.start))
    return problem, packed, records


@partial(jax.jit, static_argnums=(2, 3))
def _shapes(sampler: Sampler, analysis: Analysis, subjects: int, nodes: int) -> Problem:
    """Never run. Under `jit`, so that it is traced once."""
    zero = jnp.zeros((), int)
    return _problem(sampler, analysis, zero, zero, subjects, nodes)[0]


def _one(
    sampler: Sampler, analysis: Analysis, seed: Array, number: Array, subjects: int, nodes: int
) -> _Replicate:
    problem, packed, records = _problem(sampler, analysis, seed, number, subjects, nodes)
    estimator = Robust(jnp.arange(subjects)) if analysis.robust else None
    found = solve_one(problem, analysis.start, estimator, tolerance=BATCH_TOLERANCE)
    constant, error = packed.pooling_correction(found.solution.position)
    outcome = found.arrays(analysis.values)._replace(loglik=found.solution.loglik + constant)
    return _Replicate(
        outcome, _statistics(analysis, records, outcome), jnp.asarray(error, dtype=float)
    )


def _statistics(analysis: Analysis, records: SimulatedData, outcome: FitArrays) -> dict[str, Array]:
    if analysis.statistic is None:
        return {}
    columns = {"time": records.time, "state": records.code, "value": records.value}
    data = {
        name: jnp.where(records.seen, x, -1 if name == "state" else 0).T
        for name, x in columns.items()
    }
    data |= {"seen": records.seen.T} | {
        name: x[records.profile] for name, x in analysis.covariates.items()
    }
    data |= {name: x.T for name, x in records.columns.items()}
    by_label = {
        name: dict(zip(analysis.labels, getattr(outcome, name), strict=True))
        for name in ("coef", "se")
    }
    try:
        found = analysis.statistic.value(
            data, by_label | {"loglik": outcome.loglik, "status": outcome.status}
        )
    except (IndexError, KeyError, TypeError) as error:
        raise InputError(
            "statistic must be a pure JAX function of (data, fit), with jnp.where in place of "
            f"masks. It failed with: {error!r}"
        ) from error
    named = found if isinstance(found, Mapping) else {"statistic": found}
    if any(value is None or jnp.shape(value) != () for value in named.values()):
        raise InputError("statistic must return one number, or a dict of single numbers.")
    return {str(name): jnp.asarray(value) for name, value in named.items()}


@compiled("subjects", "nodes", "batch_size", hot=True)
def simulate_and_fit(
    sampler: Sampler,
    analysis: Analysis,
    seed: Array,
    numbers: Array,
    *,
    subjects: int,
    nodes: int,
    batch_size: int,
) -> _Replicate:
    return map_batched(
        lambda number: _one(sampler, analysis, seed, number, subjects, nodes), numbers, batch_size
    )


class Simulation(ReplicateJob):
    """`nodes` is 0 where intervals are not pooled. A subject has up to `slots` rows."""

    sampler: Sampler
    analysis: Analysis
    seed: Any
    subjects: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    discrete_time: bool = eqx.field(static=True)

    def size(self, budget: int) -> int:
        """Unless fits are quick, as pooled ones are, one dwarfs the cost of a call."""
        quick = self.nodes or self.discrete_time
        alone = 16 * min(max(_SMALL // self.subjects, 1), 8) if quick else 2
        return fits_in_call(budget, self._bytes_each(), alone)

    def _bytes_each(self) -> int:
        """A CPU's one chunk at a time is small beside the data."""
        each = self.subjects * self.slots * ROW_BYTES
        if tuning().batch_size == 1:
            return each
        problem = _shapes.eval_shape(self.sampler, self.analysis, self.subjects, self.nodes)
        return each + problem.working_bytes()

    def replicates(self, numbers: np.ndarray) -> dict[str, Any]:
        outcome, statistics, error = simulate_and_fit(
            self.sampler,
            self.analysis,
            self.seed,
            jax.device_put(numbers),
            subjects=self.subjects,
            nodes=self.nodes,
            batch_size=min(tuning().batch_size, len(numbers)),
        )
        named = {_STATISTIC + name: values for name, values in statistics.items()}
        return outcome.saved() | named | {"error": error}

    def __call__(self, block: Any, size: int) -> dict[str, Any]:
        found = super().__call__(block, size)
        again = np.flatnonzero(~(found.pop("error") < _POOLING_ERROR))
        if len(again) and self.nodes:
            unpooled = replace(self, nodes=0)
            size = min(max(size // _FEW_AGAIN, 2), unpooled.size(size * self._bytes_each()))
            for name, values in unpooled(np.asarray(block)[again], size).items():
                found[name][again] = values
        return found


def _steady(found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The results that rounding cannot move: not a label that has no standard error."""
    outcome, statistics = _parted(found)
    coef = np.where(np.isnan(outcome.se), np.nan, outcome.coef)
    ended = outcome.status != STOPPED
    kept = statistics | {"coef": coef, "loglik": outcome.loglik}
    return {name: values[ended | ~ended.any()] for name, values in kept.items()}


def _parted(found: dict[str, np.ndarray]) -> tuple[FitArrays, dict[str, np.ndarray]]:
    """A simulation's fits, and its statistics."""
    names = (name for name in found if name.startswith(_STATISTIC))
    statistics = {name.removeprefix(_STATISTIC): found[name] for name in names}
    return FitArrays.restored(found), statistics


def replicate(
    prepared: PreparedStudy,
    n: int,
    count: int,
    seed: int,
    how: Dispatch,
    analysis: Model | None,
    variance: str | None,
    statistic: Any,
) -> StudyReplicates:
    protocol, context = prepared.protocol, prepared.context
    plan, fitting = prepare(prepared, analysis, n, variance, statistic)
    nodes = 0 if fitting.robust else plan.nodes(fitting.start, n)
    slots = 2 + max(context.visits, math.ceil(2 * getattr(protocol.visits, "mean", 0)))
    job = Simulation(prepared.sampler, fitting, seed, n, slots, nodes, prepared.model.discrete_time)
    settings = {"n": n, "seed": seed, "analysis": outline(analysis), "variance": fitting.robust}
    saved = how.opened(lambda: prepared.fingerprint() | settings | {"statistic": bool(statistic)})
    own = (prepared.model, analysis, statistic, context.initial, *context.processes.values())
    recheck = _steady if has_functions(*own) else None
    outcomes, statistics = _parted(run_replicates(job, count, how, "Replicates", saved, recheck))
    truth = prepared.truth.reindex(fitting.labels)
    panel = partial(prepared.panel, seed, subjects=n, known=plan.known)
    return StudyReplicates(outcomes, truth, statistics, panel)._warn_if_stopped()
