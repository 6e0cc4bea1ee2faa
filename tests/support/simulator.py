"""A direct NumPy simulator, independent of the package's own."""

import numpy as np


def follow(rates, initial, visits, rng):
    """The subject, time and state of each row: time 0, each visit that is not NaN, and a death.

    `rates` has a matrix for each subject, and `visits` a line of times.
    """
    everyone = np.arange(len(initial))
    state, time = initial.copy(), np.zeros(len(initial))
    rows = [(everyone, time.copy(), state.copy())]
    for visit in visits.T:
        moving = everyone[np.isfinite(visit) & rates[everyone, state].any(axis=1)]
        seen = moving
        while len(moving):
            with np.errstate(divide="ignore"):
                waits = (
                    rng.exponential(size=(len(moving), rates.shape[1]))
                    / rates[moving, state[moving]]
                )
            arrival = time[moving] + waits.min(axis=1)
            jumped = arrival < visit[moving]
            time[moving] = np.minimum(arrival, visit[moving])
            moving = moving[jumped]
            state[moving] = waits.argmin(axis=1)[jumped]
            moving = moving[rates[moving, state[moving]].any(axis=1)]
        rows.append((seen, time[seen], state[seen]))
    who, times, states = map(np.concatenate, zip(*rows, strict=True))
    order = np.lexsort((times, who))
    return who[order], times[order], states[order]
