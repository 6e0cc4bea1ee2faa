"""The choice of steps over which to integrate smooth rates, by comparing each with its halves.

The error of a step is a chi-square distance between the two results. Its square is the variance of
the error that the step leaves in a log-likelihood, and the sum of those bounds the squared bias of
every estimate, in standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled, run_blocks, tuning
from jaxmsm.data import MOST_ROWS, positions_within
from jaxmsm.kernels import Graph, barrier, reciprocal, step_integrals, vecmat
from jaxmsm.models.multistate.histories._segments import TimeSpans
from jaxmsm.models.multistate.rates._magnus import GAUSS, half_step_rates
from jaxmsm.models.multistate.rates._time_design import INSIDE

NODES = np.append(GAUSS, np.linspace(0, 1, 5).clip(INSIDE, 1 - INSIDE))

_ROWS = 512  # steps in a call, on a CPU
_BLOCK = 2**16  # steps whose rates are held at once
_MOST_PARTS = 4  # into which a step is split at once
_TRUSTED = 2  # parts, up to which the error is taken to fall with their fourth power
_ROUNDS, _MOST_STEPS = 24, 256  # of an interval
_LEAST_SHARE = 1 / 32  # of an interval's tolerance, which any step may have
_FEW_ALIVE = 0.01

LogRatesAt = Callable[[TimeSpans, np.ndarray], Float[np.ndarray, "class edge node step"]]
"""The log rates at times by node and step, inside some steps."""


class StepErrors(NamedTuple):
    """The largest over the states in which each step may begin.

    Attributes:
        at_end: The error in the probabilities at its end.
        in_time: The relative error in the times spent in the states that are not absorbing.
        alive: The probability of ending in one of those.
    """

    at_end: Float[Any, " step"]
    in_time: Float[Any, " step"]
    alive: Float[Any, " step"]


@compiled("graph")
def _errors(
    log_rates: Float[Array, "edge node row"], gap: Float[Array, " row"], *, graph: Graph
) -> StepErrors:
    """Each half gets the rates' mean and first moment by Simpson's rule, which sees its ends."""
    early, late, *grid = jnp.unstack(jnp.exp(jnp.minimum(log_rates, 300.0)), axis=1)
    rates = [half_step_rates(early, late), half_step_rates(late, early)]
    for first, middle, last in (grid[:3], grid[2:]):
        mean, tilt = (first + 4 * middle + last) / 6, (last - first) / 3
        rates += [jnp.maximum(mean + side * tilt, mean / 1000) for side in (-1, 1)]
    gaps, living = np.array([2, 2, 1, 1, 1, 1])[:, None] / 4 * gap[None], graph.transient
    steps, integrals = step_integrals(graph, jnp.stack(rates, axis=1), gaps)

    def joined(parts: range) -> tuple[Array, Array]:
        end, time = steps[parts[0]][living], integrals[parts[0]][living]
        for part in parts[1:]:
            end, time = barrier((vecmat(end, steps[part]), time + vecmat(end, integrals[part])))
        return end, time[:, living]

    (coarse, rough_time), (fine, time) = joined(range(2)), joined(range(2, 6))
    squares = (coarse - fine) ** 2 / jnp.maximum(coarse + fine, 1e-200) * 2
    alive = fine[:, living].sum(axis=1)
    weights = jnp.where(
        graph.absorbing[None, :, None], 1.0, 1 / jnp.maximum(alive, _FEW_ALIVE)[:, None]
    )
    in_time = abs(rough_time - time).sum(axis=1) * reciprocal(time.sum(axis=1))
    at_end = jnp.sqrt((squares * weights).sum(axis=1))
    # Where all die, the ends agree however wrong the times of death are.
    at_end += in_time * jnp.maximum(1 - alive / _FEW_ALIVE, 0.0)
    return StepErrors(at_end.max(axis=0), in_time.max(axis=0), alive.max(axis=0))


def step_errors(graph: Graph, log_rates: LogRatesAt, steps: TimeSpans) -> StepErrors:
    """The largest over the classes."""

    def of_block(low: int) -> np.ndarray:
        own = TimeSpans(*(field[low : low + _BLOCK] for field in steps))
        gaps, size = own.end - own.start, _ROWS * tuning().breadth
        by_class = log_rates(own, own.start + NODES[:, None] * gaps)
        lines, gaps = np.concatenate(list(by_class), axis=-1), np.tile(gaps, len(by_class))

        def work(jobs: range) -> StepErrors:
            rows = np.arange(jobs.start, jobs.start + size).clip(max=len(gaps) - 1)
            return _errors(lines[..., rows], gaps[rows], graph=graph)

        return np.reshape(run_blocks(work, len(gaps), size), (3, len(by_class), -1)).max(axis=1)

    found = np.hstack([*map(of_block, range(0, len(steps.start), _BLOCK))])
    return StepErrors(*np.nan_to_num(found, nan=1.0))


def divided(steps: TimeSpans, parts: Int[np.ndarray, " step"]) -> TimeSpans:
    """Each step in so many equal parts."""
    (interval, start, end), count = (field.repeat(parts) for field in steps), parts.repeat(parts)
    number = positions_within(parts)
    low, high = (start + (end - start) * (k / count) for k in (number, number + 1))
    return TimeSpans(interval, low, np.where(number + 1 == count, end, high))


def refined(
    graph: Graph, log_rates: LogRatesAt, pieces: TimeSpans, tolerance: float, predicting: bool
) -> tuple[TimeSpans, Float[np.ndarray, " interval"]]:
    """Steps within `pieces`, whose errors add up to about `tolerance` in each interval at most.

    The second result is each interval's excess error, which the limits on its steps have left.
    In `predicting`, times in states count too, and a step counts for those who live to reach it.
    """
    steps, lengths = pieces, np.bincount(pieces.interval, pieces.end - pieces.start)
    errors, doubtful = np.zeros(len(steps.start)), steps.end > steps.start
    hazards = np.zeros(len(errors))
    for _ in range(_ROUNDS):
        if not doubtful.any():
            break
        own = TimeSpans(*(field[doubtful] for field in steps))
        found = step_errors(graph, log_rates, own)
        errors[doubtful] = found.at_end
        if predicting:
            hazards[doubtful] = -np.log(found.alive.clip(1e-20, 1))
            before = hazards.cumsum() - hazards
            reached = np.exp(before[np.searchsorted(steps.interval, steps.interval)] - before)
            errors[doubtful] = np.maximum(found.at_end, found.in_time) * reached[doubtful]
        share = np.maximum((own.end - own.start) / lengths[own.interval], _LEAST_SHARE)
        parts, needed = np.ones(len(errors), int), (errors[doubtful] / share / tolerance) ** 0.25
        parts[doubtful] = np.ceil(needed).clip(1, _MOST_PARTS)
        parts[(np.bincount(steps.interval, parts) > _MOST_STEPS)[steps.interval]] = 1
        if 2 * parts.sum() > MOST_ROWS:
            raise InputError(
                f"Integrating these rates would take over {MOST_ROWS:,} segments. Look for a very "
                "fast or steep rate, or use a sample of the subjects."
            )
        steps, doubtful = divided(steps, parts), (parts > _TRUSTED).repeat(parts)
        errors, hazards = (errors / parts**5).repeat(parts), (hazards * (parts == 1)).repeat(parts)
    return steps, np.maximum(np.bincount(steps.interval, errors) - tolerance, 0.0)
