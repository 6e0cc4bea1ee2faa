"""The segments of a study's subjects, in the time since each one's entry.

A formula is worked out on the host, for a table of covariates. One that changes from row to row
must act linearly, so that its effect follows from the features at two of its values.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, listing
from jaxmsm.data import advanced, distinct, first_of_each
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.multistate.likelihood._intensity import FixedSegments, Intensity, StudyTimes

_CHECKED = (0.23, 0.5, 0.86)  # shares of a covariate's range, at which it is seen to act linearly
_PROBES = 64  # profiles


class PopulationSegments(eqx.Module):
    """`FixedSegments` by profile, for subjects who may enter late and whose covariates may change.

    Attributes:
        line: Each profile's place in `fixed`: first with every changing covariate at the low end
            of its range, then with each in turn at the high end. None if it is the profile's own.
        ranges: The two ends for each process.
        span: The time over which a covariate that is held on each row crosses its range.
    """

    fixed: FixedSegments
    line: Int[Any, "1_and_changing profile"] | None
    entry: Float[Any, " profile"] | None
    ranges: dict[str, Float[Any, " 2"]]
    span: Float[Any, ""]

    @property
    def profiles(self) -> int:
        return self.fixed.profiles if self.line is None else self.line.shape[1]

    @property
    def changing(self) -> int:
        """The number of covariates that change from row to row."""
        return 0 if self.line is None else len(self.line) - 1

    def __call__(
        self,
        profile: Int[Array, " row"],
        start: Array,
        end: Array,
        whole: bool = False,
        values: Mapping[str, Array] | None = None,
    ) -> tuple[Float[Array, "segment feature row"], Float[Array, "segment row"]]:
        """Each segment's features and length. With no `values`, a process is at mid-range."""
        if self.line is None:
            return self.fixed(profile, start, end, whole)
        shares = [
            0.5 if values is None else (values[name][None, None] - low) / (high - low)
            for name, (low, high) in sorted(self.ranges.items())
        ]
        shares += [start[None, None] / self.span] * (self.changing - len(shares))
        if self.entry is not None:
            start, end = start + self.entry[profile], end + self.entry[profile]
        (base, gaps), *others = (self.fixed(x[profile], start, end, whole) for x in self.line)
        changes = (share * (other[0] - base) for share, other in zip(shares, others, strict=True))
        return sum(changes, base), gaps


def population_segments(
    intensity: Intensity,
    context: StudyContext,
    ranges: Mapping[str, np.ndarray],
    held: Mapping[str, float],
    near: Any,
) -> PopulationSegments:
    """`held` has the slopes of the covariates that grow, but that the model takes from each row."""
    entry, ranges = context.entry_times, {k: v for k, v in ranges.items() if k in intensity.typical}
    frame = context.profiles.assign(time=entry, **{k: low for k, (low, _) in ranges.items()})
    frame = advanced(frame, intensity.advancing, -entry)
    frame, horizon = frame[list(intensity.typical)], np.float64(context.horizon)
    times = StudyTimes(entry.min(), entry.max() + horizon, context.longest, context.horizon)
    widths = {name: np.ptp(ranges[name]) for name in sorted(ranges)}
    widths |= {name: slope * horizon for name, slope in held.items()}
    if not widths and context.entry is None:
        return PopulationSegments(intensity.traced(frame, times, near), None, None, {}, horizon)
    if widths:
        _require_linear(intensity, frame, widths, times, near)
    frame = _at_shares(frame, widths, np.eye(1 + len(widths))[:, 1:])
    ids = distinct([np.zeros(len(frame)), *(column.to_numpy() for _, column in frame.items())])
    fixed = intensity.traced(frame.take(first_of_each(ids)), times, near)
    line = ids.reshape(1 + len(widths), -1)
    return PopulationSegments(fixed, line, context.entry, ranges, horizon)


def _at_shares(
    frame: pd.DataFrame, widths: Mapping[str, float], shares: Float[np.ndarray, "copy changing"]
) -> pd.DataFrame:
    """Copies of the profiles, with the changing covariates so far along their ranges."""
    copies = frame.take(np.tile(np.arange(len(frame)), len(shares))).reset_index(drop=True)
    for (name, width), own in zip(widths.items(), shares.T, strict=True):
        copies = advanced(copies, {name: width}, own.repeat(len(frame)))
    return copies


def _require_linear(
    intensity: Intensity,
    frame: pd.DataFrame,
    widths: Mapping[str, float],
    times: StudyTimes,
    near: Any,
) -> None:
    probes = frame.take(np.unique(np.linspace(0, len(frame) - 1, _PROBES).astype(int)))
    inside = np.outer(_CHECKED, 0.9 ** np.arange(len(widths)))
    shares = np.vstack([np.eye(1 + len(widths))[:, 1:], inside])
    table = intensity.traced(_at_shares(probes, widths, shares), times, near).table
    by_copy = np.moveaxis(table.reshape(*table.shape[:-1], len(shares), len(probes)), -2, 0)
    changes = by_copy - by_copy[0]
    expected = np.tensordot(shares, changes[1 : 1 + len(widths)], 1)
    if not np.allclose(changes, expected, 0, 1e-9 * np.abs(table).max()):
        raise InputError(
            f"In this study {listing(widths)} changes from row to row, so the formulas must be "
            "linear in that, with no product of two such covariates. Give any other term a "
            "process of its own in population=, or use study.simulate and jm.fit."
        )
