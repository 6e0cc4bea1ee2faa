"""Simulated data sets, on the device and as panels."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxmsm.batch import compiled
from jaxmsm.data import Panel
from jaxmsm.kernels import ColumnRange, random_key, split, uniform
from jaxmsm.models import Blocks, DataGenerator, FollowUp, SimulatedData, StudyModel
from jaxmsm.studies._protocol import VisitProcess

ROW_BYTES = 128  # about the most that a row needs to be drawn and packed; pooled, it needs 40


class Sampler(eqx.Module):
    """All that a data set depends on, apart from its size, its seed and its number.

    `cumulative` holds the probability of each profile and those before it.
    """

    generator: DataGenerator
    visit_process: VisitProcess
    cumulative: Float[Any, " profile"]

    def draw(
        self, seed: ArrayLike, number: Array, subjects: int, part: ColumnRange | None = None
    ) -> SimulatedData:
        """With a `part`, so many `subjects` of a data set that has its `total`."""
        profile_key, visits_key, model_key = split(random_key(seed, number), 3)
        levels = uniform(profile_key, (subjects,), part) * self.cumulative[-1]
        method = "compare_all" if len(self.cumulative) <= 16 else "scan"
        profile = jnp.searchsorted(self.cumulative, levels, side="right", method=method).astype(int)
        visits, leaves = self.visit_process.draw(visits_key, subjects, part)
        if part is not None:
            leaves = jnp.where(part.first + jnp.arange(subjects) < part.total, leaves, 0.0)
        return self.generator.draw(model_key, FollowUp(profile, visits, leaves, part))

    def blocks(self, seed: ArrayLike, number: Array, subjects: Array, width: int) -> Blocks:
        def draw(index: Array) -> SimulatedData:
            return self.draw(seed, number, width, ColumnRange(index * width, subjects))

        return Blocks(draw, -(-subjects // width), subjects, self.visit_process.count)


draw_records = compiled("subjects")(Sampler.draw)


def simulated_panel(
    sampler: Sampler,
    plan: StudyModel,
    profiles: pd.DataFrame,
    seed: int,
    number: int,
    subjects: int,
) -> Panel:
    records = jax.device_get(draw_records(sampler, seed, number, subjects=subjects))
    subject, slot = np.nonzero(records.seen.T)
    code, value = records.code[slot, subject], records.value[slot, subject]
    labels = np.array([*map(_as_written, plan.recorded), None], dtype=object)
    state = pd.Series(np.where(code < 0, value, labels[code])).infer_objects()
    columns = {"subject": subject + 1, "time": records.time[slot, subject], plan.state: state}
    frame = pd.DataFrame(columns | ({"known": (slot == 0) * 1} if plan.known else {}))
    frame = frame.join(profiles.take(records.profile[subject]).reset_index(drop=True))
    grown = {k: frame[k] + v * frame["time"] for k, v in plan.advancing.items() if k in profiles}
    frame = frame.assign(**grown, **{name: x[slot, subject] for name, x in records.columns.items()})
    return Panel(
        frame,
        subject="subject",
        time="time",
        state=plan.state,
        known="known" if plan.known else None,
    )


def _as_written(label: Any) -> Any:
    """A whole number as a number."""
    return (
        int(label)
        if isinstance(label, str) and label.isdecimal() and str(int(label)) == label
        else label
    )
