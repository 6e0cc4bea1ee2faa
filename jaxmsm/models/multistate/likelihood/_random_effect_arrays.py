"""Normal random effects on log rates: their covariance and their groups."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.data import padded
from jaxmsm.inference import Affine
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._quadrature import Quadrature

_NEAR_SINGULAR = 0.02  # from 1, where a partial correlation begins to be held back


class Covariance(eqx.Module):
    """`lift` gives the log SDs and then the correlations' atanh. `targets` marks the edges."""

    lift: Affine
    targets: Float[Any, "edge effect"]

    @property
    def size(self) -> int:
        return self.targets.shape[1]

    def factor(self, position: Array) -> Float[Array, "effect effect"]:
        """Cholesky's. A position may have more entries after the model's own."""
        values = self.lift(position[: self.lift.matrix.shape[1]])
        log_sd, angles = jnp.split(values, [self.size])
        along, across = jnp.tanh(angles), 1 / jnp.cosh(angles)
        rows: list[list[Any]] = [[1.0]]
        if self.size > 1:
            rows.append([along[0], across[0]])
        if self.size > 2:
            partial = (along[2] - along[0] * along[1]) / (across[0] * across[1])
            rows.append([along[1], *(across[1] * _on_circle(partial))])
        full = [row + [0.0] * (self.size - len(row)) for row in rows]
        return jnp.exp(log_sd)[:, None] * jnp.array(full)

    def shifts(self, position: Array, deviates: Float[Any, "*lead effect"]) -> Array:
        """The changes in the log rates, by edge, at these standard normal deviates."""
        return deviates @ (self.targets @ self.factor(position)).T


def _on_circle(partial: Array) -> Float[Array, " 2"]:
    """A partial correlation r and √(1 - r²).

    Three correlations can contradict one another. Just before they do, r is bent to approach ±1,
    so that the likelihood levels off as it does at any other boundary.
    """
    beyond = jnp.minimum((jnp.abs(partial) - 1) / _NEAR_SINGULAR + 1, 100.0)
    bent = 2 * _NEAR_SINGULAR * jax.nn.sigmoid(-2 * beyond)
    held = jnp.where(beyond > 0, jnp.sign(partial) * (1 - bent), partial)
    return jnp.stack([held, jnp.sqrt(jnp.where(beyond > 0, bent * (2 - bent), 1 - held**2))])


def shifted(coefficients: Coefficients, shifts: Float[Any, "node edge"]) -> Coefficients:
    """Those of a model with one class, with a class for each of these changes in its log rates."""
    repeated = jax.tree.map(lambda part: part.repeat(len(shifts), axis=0), coefficients)
    return repeated._replace(log_open=repeated.log_open + shifts)


class RandomArrays(eqx.Module):
    """Without `copies`, each subject is a group of their own.

    Attributes:
        group: That of each subject, or in a study of each profile.
        copies: The power to which a subject's likelihood is raised within their group.
        together: The nodes that are evaluated at once. It divides the padded length of the rule.
    """

    covariance: Covariance
    rule: Quadrature
    group: Int[Any, " subject"]
    copies: Float[Any, " subject"] | None
    n_groups: int = eqx.field(static=True)
    together: int = eqx.field(static=True, default=1)

    @property
    def shared(self) -> bool:
        return self.copies is not None

    def for_subjects(self, subjects: Any, size: int) -> Self:
        if self.copies is None:
            return replace(self, group=np.arange(size), n_groups=size)
        group, copies = self.group[subjects], self.copies[subjects]
        if size > len(group):
            group, copies = padded(group, size), padded(copies, size)
        return replace(self, group=group, copies=copies)

    def with_points(self, points: int) -> Self:
        return replace(self, rule=Quadrature.of(points, self.covariance.size).padded())

    def over_nodes(self, function: Callable[[Array], Any], combine: Any, first: Any) -> Any:
        """`function` of each node's number, combined with `first`. Padding must add nothing."""

        def visit(trip: Array, total: Any) -> Any:
            if self.together == 1:
                return jax.tree.map(combine, total, function(trip))
            found = jax.vmap(function)(trip * self.together + np.arange(self.together))
            return jax.tree.map(lambda x, new: reduce(combine, jnp.unstack(new), x), total, found)

        return lax.fori_loop(0, -(-self.rule.used // self.together), visit, first)

    def drawn(self, key: Array, position: Array) -> Float[Array, "edge subject"]:
        """The changes in each subject's log rates."""
        deviates = jax.random.normal(key, (self.n_groups, self.covariance.size))
        return self.covariance.shifts(position, deviates)[self.group].T
