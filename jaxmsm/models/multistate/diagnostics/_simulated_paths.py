"""The true states of a panel's subjects, simulated again over their own follow-up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import EXACT, MOST_ROWS, rounded_up
from jaxmsm.kernels import split
from jaxmsm.models.multistate.diagnostics._forward_filter import FilterInputs, ForwardFilter, Visits
from jaxmsm.models.multistate.diagnostics._simulated_subjects import Lanes
from jaxmsm.models.multistate.likelihood._arrays import ModelArrays
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.simulation._jumps import Jumps, Stay


class _TimedJumps(NamedTuple):
    """The jumps along those edges whose times the data would hold."""

    jumps: Jumps
    timed: Bool[Array, "edge lane"]

    def after(self, stay: Stay) -> "_TimedJumps":
        timed = jnp.take_along_axis(self.timed, stay.edge[None], axis=0)[0]
        return self._replace(jumps=self.jumps.after(stay._replace(moved=stay.moved & timed)))


@compiled("room")
def _draw(
    arrays: ModelArrays,
    position: Array,
    key: Array,
    segments: FilterInputs,
    timed: Bool[Array, "place edge lane"],
    *,
    room: int,
) -> tuple[Array, Array, Jumps]:
    """The class and the state after each segment, and up to so many timed jumps within it."""
    forward = ForwardFilter.for_simulation(arrays, position, key)
    none = Jumps.empty(room, timed.shape[-1])

    def step(before: Lanes, item: tuple) -> tuple[Lanes, tuple[Array, Array, Jumps]]:
        key, segment, edges = item
        own = _TimedJumps(none, edges)
        after, _, paths = before.through(forward, split(key, 2), segment, timed=own)
        return after, (after.group, after.state, paths.records["timed"].jumps)

    items = (split(key, len(timed)), segments, timed)
    return lax.scan(step, Lanes.empty(forward, segments), items)[1]


def simulated_paths(
    table: SegmentTable, timed: Bool[np.ndarray, " state"], position: np.ndarray, key: Array
) -> pd.DataFrame:
    """A line for each row of the histories and for each timed jump, in order.

    The jumps that are timed are those into a `timed` state, and all in an exact interval. Each line
    has its `time`, `group` and `state`, and the `row` on which its interval ends.
    """
    h, latent = table.histories, table.arrays.space.latent
    table = table.with_first_rows(h.first)
    row, gap = table.segments.row, table.segments.gap
    lanes, segments = Visits.of_starts(table).in_lanes(table)
    edges = (h.how[row] == EXACT)[:, None] | timed[latent.parent[latent.graph.targets]]
    edges = lanes(edges & ~latent.graph.is_inner) & ~segments.before_entry[:, None]
    given, room = (table.arrays, position, key, segments, edges), 1
    while True:
        group, state, jumps = jax.tree.map(lanes.by_segment, _draw(*given, room=room))
        if (most := int(jumps.count.max())) <= room:
            break
        if most * len(row) > MOST_ROWS:
            raise InputError(
                f"An exactly observed interval has {most:,} simulated jumps, and so many in each "
                f"would pass the limit of {MOST_ROWS:,} rows. Check the fitted rates."
            )
        room = rounded_up(most)
    closing = np.flatnonzero(np.diff(row, append=-1) != 0)
    segment, number = np.nonzero(np.arange(room) < jumps.count[:, None])
    starts = h.time[row - 1] + pd.Series(gap).groupby(row).cumsum().to_numpy() - gap
    times = starts[segment] + jumps.time[segment, number]
    targets = latent.graph.targets[jumps.edge[segment, number]]
    place = np.append(segment, closing)
    columns: dict[str, Any] = {
        "row": row[place],
        "time": np.append(np.minimum(times, h.time[row[segment]]), h.time[row[closing]]),
        "group": group[place],
        "state": latent.parent[np.append(targets, state[closing])],
        "jump": np.arange(len(place)) < len(segment),
    }
    return pd.DataFrame(columns).take(np.argsort(place, kind="stable")).reset_index(drop=True)
