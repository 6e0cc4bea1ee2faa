"""Simulated data sets, on the device and as panels."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm.batch import compiled
from jaxmsm.data import Panel, advanced, rounded_up, state_column
from jaxmsm.kernels import ColumnRange, random_key, split, uniform
from jaxmsm.models import (
    Blocks,
    DataGenerator,
    FollowUp,
    SimulatedData,
    SimulatedPaths,
    StudyContext,
    StudyModel,
)
from jaxmsm.studies._visit_process import VisitProcess

ROW_BYTES = 128  # about the most that a row needs to be drawn and packed; pooled, it needs 40
_LEAST_SUBJECTS, _LEAST_VISITS = 2048, 16  # to which a panel is padded, so that others share it
_MOST_PADDED = 2**21  # rows


class Sampler(eqx.Module):
    """All that a data set depends on, apart from its size, its seed and its number.

    `cumulative` holds the probability of each profile and those before it.
    """

    generator: DataGenerator
    visit_process: VisitProcess
    cumulative: Float[Any, " profile"]

    def _follow_up(
        self, seed: ArrayLike, number: Array, subjects: int, part: ColumnRange | None
    ) -> tuple[Array, FollowUp]:
        """The key that is left for the model, and each subject's profile, visits and exit."""
        profile_key, visits_key, model_key = split(random_key(seed, number), 3)
        levels = uniform(profile_key, (subjects,), part) * self.cumulative[-1]
        method = "compare_all" if len(self.cumulative) <= 16 else "scan"
        profile = jnp.searchsorted(self.cumulative, levels, side="right", method=method).astype(int)
        visits, leaves = self.visit_process.draw(visits_key, subjects, part)
        if part is not None:
            leaves = jnp.where(part.first + jnp.arange(subjects) < part.total, leaves, 0.0)
        return model_key, FollowUp(profile, visits, leaves, part, self.visit_process.by_state)

    def draw(
        self, seed: ArrayLike, number: Array, subjects: int, part: ColumnRange | None = None
    ) -> SimulatedData:
        """Draw a data set, or with a `part` so many `subjects` of one that has its `total`."""
        return self.generator.draw(*self._follow_up(seed, number, subjects, part))

    def paths(self, seed: ArrayLike, number: Array, subjects: int, room: int) -> SimulatedPaths:
        return self.generator.paths(*self._follow_up(seed, number, subjects, None), room)

    def blocks(self, seed: ArrayLike, number: Array, subjects: Array, width: int) -> Blocks:
        def draw(index: Array) -> SimulatedData:
            return self.draw(seed, number, width, ColumnRange(index * width, subjects))

        return Blocks(draw, -(-subjects // width), subjects, self.visit_process.count)

    def padded(self, visits: int) -> "Sampler":
        return replace(self, visit_process=jax.device_get(self.visit_process).padded(visits))


draw_records = compiled("subjects")(Sampler.draw)


def simulated_records(
    sampler: Sampler, plan: StudyModel, seed: int, number: int, subjects: int
) -> SimulatedData:
    """Records on the host. Where padding changes no draw, a rounder size of program draws them."""
    visits = len(sampler.visit_process.times)
    width, room = rounded_up(subjects, _LEAST_SUBJECTS), rounded_up(visits, _LEAST_VISITS)
    if not (plan.draws_padded and jax.threefry_partitionable.value) or width * room > _MOST_PADDED:
        return jax.device_get(draw_records(sampler, seed, number, subjects=subjects))
    part = ColumnRange(0, subjects)
    found = draw_records(sampler.padded(room), seed, number, subjects=width, part=part)

    def trimmed(array: np.ndarray) -> np.ndarray:
        spare = range(1 + visits, 1 + room) if array.ndim == 2 else []
        return np.delete(array[..., :subjects], spare, axis=0)

    return jax.tree.map(trimmed, jax.device_get(found))


def with_covariates(
    rows: pd.DataFrame, profile: Int[Any, " row"], plan: StudyModel, context: StudyContext
) -> pd.DataFrame:
    """Rows whose times count from entry, moved to the study's clock and given their covariates."""
    own = context.profiles.take(profile).reset_index(drop=True)
    own = advanced(own, plan.advancing, rows["time"].to_numpy())
    return rows.assign(time=rows["time"] + context.entry_times[profile]).join(own)


def simulated_panel(
    records: SimulatedData, plan: StudyModel, context: StudyContext, only: tuple[str, ...] = ()
) -> Panel:
    """With several outcomes, the panel has `only` those named, and a column of true states."""
    subject, slot = np.nonzero(records.seen.T)
    code, value = records.code[slot, subject], records.value[slot, subject]
    columns = {"subject": subject + 1, "time": records.time[slot, subject]}
    roles: dict[str, Any] = {"state": plan.state, "known": "known" if plan.known else None}
    if plan.outcomes:
        columns |= dict(zip(plan.outcomes, np.where(code < 0, value.T, np.nan), strict=True))
        columns["true_state"] = state_column(code, np.full(len(code), None), plan.codes)
        roles = {"state": list(only or plan.outcomes), "true_state": "true_state"}
    else:
        columns[plan.state] = state_column(code, value, plan.recorded)
        columns |= {"known": (slot == 0) * 1} if plan.known else {}
    frame = with_covariates(pd.DataFrame(columns), records.profile[subject], plan, context)
    drawn = {name: x[slot, subject] for name, x in records.columns.items()}
    return Panel(frame.assign(**drawn), subject="subject", time="time", **roles)
