"""A slow, direct likelihood for small data: every path of states at the rows, one by one."""

import itertools

import numpy as np
import scipy.linalg


def interval(generator, cuts, start, end, obstype):
    """The matrix of probabilities or densities of one interval; `generator(t)` is Q at time t."""
    times = [start, *(cut for cut in cuts if start < cut < end), end]
    matrix = np.eye(len(generator(start)))
    for low, high in itertools.pairwise(times):
        q = generator(low)
        moving = np.diag(np.diag(q)) if obstype == 2 else q
        matrix = matrix @ scipy.linalg.expm(moving * (high - low))
    jump = q - np.diag(np.diag(q))
    return matrix @ {1: np.eye(len(q)), 2: np.eye(len(q)) + jump, 3: jump}[obstype]


def paths(matrices, weights):
    """Each path with its probability, given a weight for each row and state."""
    for path in itertools.product(*(np.flatnonzero(row) for row in weights)):
        moves = [
            matrix[a, b] for matrix, (a, b) in zip(matrices, itertools.pairwise(path), strict=True)
        ]
        yield (
            path,
            np.prod(moves)
            * np.prod([row[state] for row, state in zip(weights, path, strict=True)]),
        )


def matrices(rows, generator, cuts):
    """`generator(row, t)` is Q at time t, for an interval that starts on that row."""
    return [
        interval(lambda t, old=old: generator(old, t), cuts, old.time, new.time, new.how)
        for old, new in itertools.pairwise(rows)
    ]


def log_linear(transitions, size, coef, columns=(), cuts=()):
    def generator(row, time):
        q = np.zeros((size, size))
        period = sum(time >= cut for cut in cuts) + 1
        for edge in transitions:
            effects = sum(coef.get(f"{edge}:{name}", 0) * getattr(row, name) for name in columns)
            source, target = (int(state) - 1 for state in edge.split("->"))
            q[source, target] = np.exp(coef[edge] + effects + coef.get(f"{edge}:period{period}", 0))
        return q - np.diag(q.sum(axis=1))

    return generator
