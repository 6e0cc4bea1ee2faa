"""What a solver maximises: an objective with weights, a penalty, and directions left free."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmsm.inference._objective import (
    Affine,
    Objective,
    Position,
    Quadratic,
    QuadraticFn,
    namespace,
)


class Problem(NamedTuple):
    """The penalty and the projection are always there, as data, so that they need no new program.

    Attributes:
        penalty: Half the squared length of `penalty(position)` is taken off the log-likelihood.
        free: The orthogonal projection on the directions in which the solver may move.
    """

    objective: Objective
    weights: Float[Any, " subject"]
    penalty: Affine
    free: Float[Any, "free free"]

    @classmethod
    def of(cls, objective: Objective, weights: Any, size: int) -> "Problem":
        return cls(objective, weights, Affine(np.zeros((size, size)), np.zeros(size)), np.eye(size))

    @property
    def unit(self) -> Float[Array, ""]:
        """Tolerances shrink with the weights, so that weights summing to 1 give the same fit."""
        return namespace(self.weights).minimum(1.0, self.weights.sum() / (self.weights > 0).sum())

    def working_bytes(self) -> int:
        """About the most that one fit of a batch needs beside the data."""
        size = len(self.free)
        return 8 * len(self.weights) * (4 + 2 * size) + self.objective.working_bytes(size)

    def cost(self, position: Any) -> Any:
        return (self.penalty(position) ** 2).sum() / 2

    def value(self, position: Position) -> Float[Array, ""]:
        return self.objective.value(position, self.weights) - self.cost(position)

    def expansion(self) -> QuadraticFn:
        return self.penalised(self.objective.expansion(self.weights))

    def penalised(self, expand: QuadraticFn) -> QuadraticFn:
        """A held direction gets no slope and unit curvature, so it looks like a maximum."""
        matrix, free = self.penalty.matrix, self.free

        def penalised(position: Position) -> Quadratic:
            value, gradient, information = expand(position)
            return Quadratic(
                value - self.cost(position),
                free @ (gradient - self.penalty(position) @ matrix),
                free @ (information + matrix.T @ matrix) @ free
                + (np.eye(len(free)) - free) * self.unit,
            )

        return penalised
