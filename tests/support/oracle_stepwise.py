"""Won's equation 10 and Pan's Examples 1 and 2, written out in NumPy."""

import numpy as np
from scipy.special import expit, xlogy


def won_matrices(values, size):
    """The incidences, the initial shares, and the moves before and after onset."""
    incidence = expit(values[0] + np.append(0, values[1:size]))
    initial = np.exp(np.append(0, values[size : 2 * size - 1]))
    moves = np.ones((2, size, size))
    moves[:, ~np.eye(size, dtype=bool)] = np.exp(values[2 * size - 1 :]).reshape(2, -1)
    return incidence, initial / initial.sum(), *(moves / moves.sum(axis=2, keepdims=True))


def won_loglik(values, controls, cases, transitions):
    size, lookback = cases.shape
    incidence, healthy, before, after = won_matrices(values, size)
    stay, ill = (1 - incidence)[:, None] * before, np.zeros((lookback, size))
    for onset in range(lookback):
        ill = ill @ after
        ill[onset], healthy = healthy * incidence, healthy @ stay
    step = np.zeros((2 * size, 2 * size))
    step[:size, :size], step[:size, size:], step[size:, size:] = stay, np.diag(incidence), after
    parts = ((controls, healthy / healthy.sum()), (cases, ill.T / ill.sum()), (transitions, step))
    return sum(xlogy(counts, chances).sum() for counts, chances in parts)


def won_counts(frame, size, lookback):
    """For a simulated panel's frame, in which nobody misses a visit."""
    state, first = (
        (frame["state"] + size * frame["diseased"]).to_numpy(int),
        (frame["time"] == 0).to_numpy(),
    )
    entries, transitions = np.zeros((2 * size, lookback + 1)), np.zeros((2 * size, 2 * size))
    np.add.at(entries, (state[first], frame["onset"].fillna(0).to_numpy(int)[first]), 1)
    np.add.at(transitions, (np.roll(state, 1)[~first], state[~first]), 1)
    return entries[:size, 0], entries[size:, 1:], transitions


def pan_example_1(values, y, x, error):
    """Each row's terms. The last column of x is w, and the last value is the variance."""
    (*slopes, beta, variance), exact, w = values, x[:, :-1], x[:, -1]
    left = y - exact @ slopes
    residual = left - beta * w
    own = (left * beta + w * variance / error) * residual
    return np.column_stack(
        [exact * residual[:, None], own, residual**2 - (beta**2 * error + variance)]
    )


def pan_example_2(values, y, x, error):
    (*slopes, beta), exact, w = values, x[:, :-1], x[:, -1]
    p = 1 / (1 + np.exp((0.5 - y) * beta**2 * error - beta * w - exact @ slopes))
    return np.column_stack(
        [exact * (y - p)[:, None], y * w - (y * beta + w / error - beta) * error * p]
    )


def sandwich(terms, values, subject, step=1e-6):
    """Standard errors, with the slopes by central differences. Rows are sorted by subject."""
    slopes = [
        (terms(values + d) - terms(values - d)).sum(axis=0) / (2 * step)
        for d in step * np.eye(len(values))
    ]
    summed = np.add.reduceat(terms(values), np.flatnonzero(np.diff(subject, prepend=-1)))
    return np.linalg.norm(summed @ np.linalg.inv(slopes), axis=0)
