"""The random effects of a prediction: those of all groups, of one, or values that are given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.data import capacity, label_text
from jaxmsm.models.base._parameters import find_label
from jaxmsm.models.multistate.likelihood._coefficients import Coefficients
from jaxmsm.models.multistate.likelihood._marginal_sum import MarginalSum
from jaxmsm.models.multistate.likelihood._pack_panel import SegmentTable
from jaxmsm.models.multistate.likelihood._quadrature import Quadrature
from jaxmsm.models.multistate.likelihood._random_effect_arrays import Covariance, shifted

VALUES = "random_effects"  # the key of `at` that gives them
_POSTERIOR_POINTS = (21, 11, 7)  # for one, two and three effects
_EXTREMES = np.array([0.0, -3.0, 1.5])  # standard deviations, which steps of integration must suit


class EffectNodes(NamedTuple):
    """Changes in the log rates, their probabilities, and any distribution of states at each."""

    weights: Float[Array, " node"]
    shifts: Float[Array, "node edge"]
    starts: Float[Array, "node start state"] | None = None


class _Marginal(eqx.Module):
    covariance: Covariance
    rule: Quadrature

    def __call__(self, position: Array) -> EffectNodes:
        return EffectNodes(self.rule.weights, self.covariance.shifts(position, self.rule.nodes))


class _GivenEffects(eqx.Module):
    shifts: Float[Any, " edge"]

    def __call__(self, _position: Array) -> EffectNodes:
        return EffectNodes(jnp.ones(1), self.shifts[None])


def posterior_objective(table: SegmentTable, subjects: np.ndarray, size: int) -> MarginalSum:
    """That of these subjects, with a rule that suits its `posterior`."""
    arrays = table.arrays.for_subjects(subjects, size)
    objective = cast(MarginalSum, arrays.objective(table.pack(subjects, size, capacity), size))
    effects = objective.random.covariance.size
    rule = Quadrature.of(_POSTERIOR_POINTS[effects - 1], effects)
    return replace(objective, random=replace(objective.random, rule=rule))


class GroupPosterior(eqx.Module):
    """One group's effects given its data, as a function of the position."""

    objective: MarginalSum
    group: Int[Any, ""]

    @classmethod
    def of(cls, table: SegmentTable, subject: int) -> "GroupPosterior":
        """For the group of this subject."""
        random = table.arrays.random
        assert random is not None
        group = random.group[: table.histories.panel.n_subjects]
        members = np.flatnonzero(group == group[subject])
        objective = posterior_objective(table, members, capacity(len(members), 16, "group"))
        return cls(objective, np.array(group[subject] * random.shared))

    def deviates(self, position: Array) -> tuple[Float[Array, " node"], Array]:
        own = position[: self.objective.coefficients.affine.matrix.shape[1]]
        weights, deviates = self.objective.posterior(own)
        return weights[:, self.group], deviates[:, self.group]

    def __call__(self, position: Array) -> EffectNodes:
        weights, deviates = self.deviates(position)
        return EffectNodes(weights, self.objective.random.covariance.shifts(position, deviates))


class _OfGroup(eqx.Module):
    """At its posterior mean, moved by standard normal errors from `first` on in the position."""

    posterior: GroupPosterior
    first: Int[Any, ""]

    def __call__(self, position: Array) -> EffectNodes:
        weights, deviates = self.posterior.deviates(position)
        mean = weights @ deviates
        spread = deviates - mean[None]
        root = jnp.linalg.cholesky((spread.T * weights[None]) @ spread)
        own = mean + root @ lax.dynamic_slice_in_dim(position, self.first, len(mean))
        covariance = self.posterior.objective.random.covariance
        return EffectNodes(jnp.ones(1), covariance.shifts(position, own[None]))


class Chosen(NamedTuple):
    """A pytree that gives `EffectNodes`, the part of `at` behind it, and the deviates it takes."""

    nodes: Any
    shown: dict[str, Any]
    deviates: int = 0


@dataclass(frozen=True)
class RandomPredictor:
    """`by` is the column of groups, if subjects share effects. A saved fit has no `table`."""

    names: tuple[str, ...]
    by: str | None
    covariance: Covariance
    groups: pd.Index | None = None
    table: SegmentTable | None = None

    def extremes(self, coefficients: Coefficients, position: np.ndarray) -> Coefficients:
        """With a class for each of some low and high values of all the effects."""
        own = self.covariance
        spreads = own.targets @ np.exp(own.lift(position)[: own.size])
        return shifted(coefficients, np.outer(_EXTREMES, spreads))

    def chosen(self, at: dict[str, Any], free: int) -> Chosen:
        """It takes its own keys out of `at`. The position has `free` entries."""
        shown = {key: at.pop(key) for key in (VALUES, self.by) if key in at}
        if len(shown) > 1:
            raise InputError(f"at gives both {VALUES} and {self.by}. Give one of them.")
        if VALUES in shown:
            shifts = self.covariance.targets @ self._values(shown[VALUES])
            return Chosen(_GivenEffects(shifts), shown)
        if not shown:
            return Chosen(_Marginal(self.covariance, Quadrature.of_prior(len(self.names))), {})
        return self._of_group(shown, free)

    def _values(self, given: Any) -> Float[np.ndarray, " effect"]:
        items = given.items() if isinstance(given, Mapping) else ((x, given) for x in self.names)
        values = np.zeros(len(self.names))
        for name, value in items:
            place = find_label(self.names, name, VALUES)
            values[place] = finite_number(value, f"The random effect on {name}")
        return values

    def _of_group(self, shown: dict[str, Any], free: int) -> Chosen:
        """Each group has errors of its own, so that two can be compared."""
        if self.table is None or self.groups is None or self.table.arrays.random is None:
            raise InputError(
                f"The effects of one {self.by} come from its data. Open the fit with "
                f"jm.load(path, panel=panel), or give at={{'{VALUES}': ...}}."
            )
        known, name = [*map(label_text, self.groups)], label_text(shown[str(self.by)])
        if name not in known:
            raise InputError(
                f"The fit has no {self.by} {name!r}. For a new one, leave it out of at=. "
                f"{choices(name, known)}"
            )
        group, size = known.index(name), len(self.names)
        subjects = self.table.histories.subject
        members = subjects[self.table.arrays.random.group[subjects] == group]
        if not len(members):
            raise InputError(
                f"The fit used no rows of the {self.by} {name!r}, so nothing is known of its "
                f"effects. Leave {self.by} out of at=, for the mean over all groups."
            )
        posterior = GroupPosterior.of(self.table, int(members[0]))
        return Chosen(_OfGroup(posterior, np.array(free + size * group)), shown, size * (group + 1))
