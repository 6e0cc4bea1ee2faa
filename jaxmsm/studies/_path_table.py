"""The whole paths of a study's subjects, as a table."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import MOST_ROWS, rounded_up, state_column
from jaxmsm.models import SimulatedPaths, StudyStates
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._sampling import Sampler, with_covariates

_LEAST_JUMPS = 8
_draw_paths = compiled("subjects", "room")(Sampler.paths)


def whole_paths(prepared: PreparedStudy, seed: int, number: int, subjects: int) -> pd.DataFrame:
    if (states := prepared.plan.states) is None:
        raise InputError(
            "This model has no paths between its visits. study.simulate gives all that it draws."
        )
    sampler = prepared.sampler
    sampler = replace(sampler, visit_process=sampler.visit_process.without_dropout())
    room = _LEAST_JUMPS
    while True:
        drawn = jax.device_get(_draw_paths(sampler, seed, number, subjects=subjects, room=room))
        if (jumps := int(drawn.length.max()) - 1) <= room:
            break
        if jumps * subjects > MOST_ROWS:
            raise InputError(
                f"One of these paths has {jumps:,} jumps, and so many for each of {subjects:,} "
                f"subjects pass the limit of {MOST_ROWS:,} rows. Ask for fewer subjects."
            )
        room = rounded_up(jumps)
    rows = _rows(drawn, states)
    profile = drawn.profile[rows["subject"].to_numpy() - 1]
    return with_covariates(rows, profile, prepared.plan, prepared.context)


def _rows(drawn: SimulatedPaths, states: StudyStates) -> pd.DataFrame:
    """The rows of entry, of each change of state or of a covariate, and of the end."""
    everyone = np.arange(len(drawn.length))
    changed = np.diff(drawn.state, axis=0, prepend=-1) != 0
    place, subject = np.nonzero(changed & (np.arange(len(changed))[:, None] < drawn.length))
    moves = {"time": drawn.time[place, subject], "state": drawn.state[place, subject]}
    last = (drawn.length - 1, everyone)
    absorbed = states.absorbing[drawn.state[last]]
    end = np.where(absorbed, drawn.time[last], drawn.end)
    parts = [
        {"subject": subject} | moves,
        {"subject": everyone[~absorbed], "time": end[~absorbed]},
    ]
    if drawn.columns:
        times = np.pad(drawn.visits, ((1, 0), (0, 0)))
        slot, subject = np.nonzero(times <= end)
        values = {name: column[slot, subject] for name, column in drawn.columns.items()}
        parts.append({"subject": subject, "time": times[slot, subject]} | values)
    rows = pd.concat(map(pd.DataFrame, parts)).groupby(["subject", "time"]).first()
    rows = rows.ffill().reset_index()
    code = rows["state"].to_numpy(int)
    return rows.assign(subject=rows["subject"] + 1, state=state_column(code, code, states.names))
