"""A Pearson-type test of fit, with its p-value from a parametric bootstrap."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import FitWarning, InputError, counted, require_float64, warn, whole_number
from jaxmsm.batch import (
    Dispatch,
    ReplicateJob,
    compiled,
    fits_in_call,
    map_batched,
    run_replicates,
    tuning,
)
from jaxmsm.data import Panel, capacity, padded
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.resampling._replicates import replicate_count
from jaxmsm.fitting.solving._solve_one import BATCH_TOLERANCE, solve_one
from jaxmsm.inference import STOPPED, Problem
from jaxmsm.kernels import random_key
from jaxmsm.models import ObservedIntervals, ParametricBootstrap

_MOST_GROUPS = 20
# Simulated panels are shorter than the real one, since nobody is followed past their real death.
# Only in cells that expect this many does a residual not depend on that.
_SPARSE = 5


class Groups(NamedTuple):
    time_groups: int
    gap_groups: int
    risk_groups: int
    by: str | None


@dataclass(frozen=True, repr=False, eq=False)
class PearsonTest:
    """The result of `Fit.pearson_test`. Print it to see the cells that fit worst.

    Attributes:
        statistic: The sum of the squares of the residuals.
        p_value: The share of the statistics, simulated and observed, that are at least as large as
            the observed one.
        table: The `observed` and `expected` count of each cell, and its `residual`. It is indexed
            by the groups of intervals, and the states `from` and `to`. Cells that expect fewer than
            5 moves are pooled in the group "other".
        simulated: The statistic of each replicate, which is NaN if its fit stopped.

    Examples:
        >>> import jaxmsm as jm
        >>> test = jm.datasets.cohort_fit().pearson_test(19, risk_groups=1)
        >>> round(test.statistic), len(test.simulated)
        (32, 19)
        >>> print(test.table.head(2).round(1))
                                       observed  expected  residual
        time      gap         from to
        0 to 1.24 0.6 to 0.84 1    1      190.0     185.0       0.4
                                   2       30.0      36.4      -1.1
    """

    statistic: float
    p_value: float
    table: pd.DataFrame
    simulated: pd.Series

    def __repr__(self) -> str:
        worst = self.table.iloc[np.argsort(-self.table["residual"].abs().to_numpy())[:5]]
        return (
            f"Pearson statistic {self.statistic:.4g} over {counted(len(self.table), 'cell')}, "
            f"p = {self.p_value:.3g} from {counted(self.simulated.count(), 'replicate')} "
            f"(mean {self.simulated.mean():.4g})\nThe largest residuals:\n"
            + worst.to_string(float_format="{:.4g}".format, sparsify=False)
        )


class _ContingencyTable(eqx.Module):
    """The last gap group is that of deaths, and the last state to move to is any death."""

    group: Int[Any, " interval"]
    gap: Int[Any, " interval"]
    shape: tuple[int, int] = eqx.field(static=True)

    def counts(
        self, parametric_bootstrap: ParametricBootstrap, position: Array, seen: Any
    ) -> Float[Array, "2 group gap from to"]:
        """Observed, then expected."""
        moves = parametric_bootstrap.moves(position, seen)
        size, (groups, gaps) = len(moves.observed), self.shape
        group = jnp.where(moves.source < 0, groups, self.group[moves.interval])
        gap = jnp.where(moves.died, gaps - 1, self.gap[moves.interval])
        states = jnp.stack([moves.observed, moves.expected]).transpose(2, 0, 1)
        table = jnp.zeros((groups, gaps, size, 2, size + 1))
        table = table.at[group, gap, moves.source, :, :size].add(states)
        deaths = jnp.stack([moves.died, moves.hazard], axis=1)
        return jnp.moveaxis(table.at[group, -1, moves.source, :, size].add(deaths), 3, 0)


def _pooled(counts: Any, sparse: Any) -> Any:
    """With a last group that holds the `sparse` cells by move, in its first and last gaps."""
    rest = (counts * sparse[None]).sum(axis=1)
    visits, deaths = rest[:, :-1].sum(axis=1, keepdims=True), rest[:, -1:]
    xp = counts.__array_namespace__()
    rest = xp.concat([visits, 0 * rest[:, 2:], deaths], axis=1)
    return xp.concat([counts * ~sparse[None], rest[:, None]], axis=1)


def _residuals(counts: Any) -> Any:
    """The floor keeps one move in a nearly empty cell from drowning all the others."""
    return (counts[0] - counts[1]) / counts[1].clip(min=1.0) ** 0.5


_counts = compiled()(_ContingencyTable.counts)


class _PearsonJob(ReplicateJob):
    cells: _ContingencyTable
    sparse: Bool[Any, "group gap from to"]
    parametric_bootstrap: ParametricBootstrap
    problem: Problem
    truth: Float[Any, " free"]
    start: Float[Any, " free"]
    seed: Any

    def size(self, budget: int) -> int:
        """A simulated data set needs about as much again as its fit."""
        problem, _ = _sample.eval_shape(self, 0)
        return fits_in_call(budget, 2 * problem.working_bytes())

    def sample(self, number: Any) -> tuple[Problem, Any]:
        seen = self.parametric_bootstrap.simulate(random_key(self.seed, number), self.truth)
        return self.problem._replace(objective=self.parametric_bootstrap.objective(seen)), seen

    def replicates(self, numbers: np.ndarray) -> dict[str, Any]:
        batch_size = min(tuning().batch_size, len(numbers))
        found = simulated_statistics(self, jax.device_put(numbers), batch_size=batch_size)
        return {"statistic": found}


_sample = jax.jit(_PearsonJob.sample)  # so that its shapes are traced once


@compiled("batch_size", hot=True)
def simulated_statistics(
    job: _PearsonJob, numbers: Array, *, batch_size: int
) -> Float[Array, " replicate"]:
    def one(number: Array) -> Array:
        problem, seen = job.sample(number)
        solution = solve_one(problem, job.start, tolerance=BATCH_TOLERANCE).solution
        counts = job.cells.counts(job.parametric_bootstrap, solution.position, seen)
        statistic = (_residuals(_pooled(counts, job.sparse)) ** 2).sum()
        return jnp.where(solution.status == STOPPED, jnp.nan, statistic)

    return map_batched(one, numbers, batch_size)


def pearson_test(
    fitted: Fitted, replicates: int, seed: int, groups: Groups, progress: bool | None
) -> PearsonTest:
    require_float64()
    replicates, seed = replicate_count(replicates, 1), whole_number(seed, "seed", 0)
    fitted.require_converged("testing it")
    sample, position = fitted.bound.sample, fitted.position
    bootstrap, intervals = fitted.bound.parametric_bootstrap(position)
    if sample.clustered or (sample.weights[sample.used] != 1).any():
        raise InputError(
            "The Pearson test simulates independent subjects, so it takes no clusters or weights. "
            "If a weight stands for copies of a subject, repeat their rows under new IDs."
        )
    cells, levels = _grouped(fitted.bound.panel, intervals, groups)
    problem = fitted.problem._replace(objective=None)  # type: ignore[arg-type]
    counts = np.asarray(_counts(cells, bootstrap, position, bootstrap.observed))
    sparse = counts[1] < _SPARSE
    table = _table(_pooled(counts, sparse), levels, intervals)
    job = _PearsonJob(cells, sparse, bootstrap, problem, position, fitted.solution.restart(), seed)
    found = run_replicates(job, replicates, Dispatch(progress), "Pearson test")["statistic"]
    statistic, used = float((table["residual"] ** 2).sum()), found[~np.isnan(found)]
    if len(used) < replicates:
        warn(
            f"{replicates - len(used):,} of {counted(replicates, 'refit')} stopped short of a "
            "maximum, and do not count towards the p-value.",
            FitWarning,
        )
    p_value = (1 + (used >= statistic - 1e-9).sum()) / (1 + len(used)) if len(used) else np.nan
    simulated = pd.Series(found, pd.RangeIndex(replicates, name="replicate"), name="statistic")
    return PearsonTest(statistic, float(p_value), table, simulated)


def _quantiles(values: np.ndarray, count: Any, what: str) -> tuple[np.ndarray, list[str]]:
    """Each value's group, and the range of each group. Equal values share one."""
    if whole_number(count, what, 1) > _MOST_GROUPS:
        raise InputError(f"{what} must be {_MOST_GROUPS} or less, not {count}.")
    known = np.sort(values[np.isfinite(values)])
    distinct = np.unique(known)
    if len(distinct) > count:
        distinct = np.unique([known[0], *known[len(known) * np.arange(1, count) // count]])
    group = (np.searchsorted(distinct, np.nan_to_num(values, nan=-np.inf), "right") - 1).clip(0)
    highs = known[np.searchsorted(known, [*distinct[1:], np.inf])[: len(distinct)] - 1]
    digits = next(
        (n for n in range(3, 17) if len({f"{x:.{n}g}" for x in distinct}) == len(distinct)), 17
    )
    ranges = ([f"{x:.{digits}g}" for x in pair] for pair in zip(distinct, highs, strict=True))
    return group, [" to ".join(dict.fromkeys(ends)) for ends in ranges] or ["all"]


def _grouped(
    panel: Panel, intervals: ObservedIntervals, groups: Groups
) -> tuple[_ContingencyTable, list[tuple[Any, list[Any]]]]:
    real = np.isfinite(intervals.start)
    own = np.zeros(len(real), int)
    own[real], names = panel.groups(groups.by, intervals.row[real])
    time, times = _quantiles(intervals.start, groups.time_groups, "time_groups")
    real_risk = np.where(real, intervals.risk, np.nan)
    risk, risks = _quantiles(real_risk, groups.risk_groups, "risk_groups")
    gap, gaps = _quantiles(intervals.gap, groups.gap_groups, "gap_groups")
    group = (own * len(times) + time) * len(risks) + risk
    room = capacity(len(real), 1024, "intervals")
    shape = (len(names) * len(times) * len(risks), len(gaps) + 1)
    by = f"by_{groups.by}" if groups.by in ("time", "risk", "gap", "from", "to") else groups.by
    levels = [(by, names), ("time", times), ("risk", risks), ("gap", [*gaps, "any"])]
    return _ContingencyTable(padded(group, room), padded(gap, room), shape), levels


def _table(
    counts: np.ndarray, levels: list[tuple[Any, list]], intervals: ObservedIntervals
) -> pd.DataFrame:
    """Without the cells that cannot occur, nor the cause of a death if there is only one."""
    states, causes = intervals.states, np.array(intervals.states)[intervals.timed]
    kept = counts.max(axis=0) > 0
    kept[:, -1, :, :-1] &= len(causes) > 1
    (names, values), targets = zip(*levels, strict=True), [*states, " or ".join(causes)]
    gaps = values[-1]
    cells = [*product(*values, states, targets)]
    cells += product(*[["other"]] * 3, ["other"] * (len(gaps) - 1) + gaps[-1:], states, targets)
    index = pd.MultiIndex.from_tuples(cells, names=[*names, "from", "to"])
    columns = {"observed": counts[0], "expected": counts[1], "residual": _residuals(counts)}
    table = pd.DataFrame({name: part.ravel() for name, part in columns.items()}, index)
    return table[kept.ravel()].droplevel([n for n in (0, 2) if len(values[n]) == 1])
