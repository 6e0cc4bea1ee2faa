"""A model with random effects applied to a panel: its choice of nodes, and each group's effects."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import listing
from jaxmsm.batch import compiled
from jaxmsm.inference import Objective
from jaxmsm.models.base._parameters import RANDOM_CORRELATION, RANDOM_SD
from jaxmsm.models.multistate._bound_model import BoundMultistate
from jaxmsm.models.multistate.diagnostics._decode import Component, decode
from jaxmsm.models.multistate.likelihood._integrand import Laplace
from jaxmsm.models.multistate.likelihood._marginal_sum import MarginalSum
from jaxmsm.models.multistate.likelihood._random_effect_arrays import RandomArrays
from jaxmsm.models.multistate.prediction._given_effects import RandomPredictor, posterior_objective

PILOT_POINTS = 5
MOST_POINTS = (101, 45, 21)  # for one, two and three effects
_LADDER = (5, 7, 9, 12, 16, 21, 28, 36, 45, 60, 80, 101, 130)
_TOLERANCE, _BY_GROUP = 5e-5, 2e-8  # in the log-likelihood: in all, or if that is more by group
_COARSE = 0.05
_NO_SPREAD, _SINGULAR = 0.02, 0.02  # an SD, and an eigenvalue of the correlations

_posterior = compiled()(MarginalSum.posterior)


@compiled()
def _laplace(objective: MarginalSum, position: Any) -> list[Laplace]:
    return [integrand.laplace()[0] for integrand in objective.integrands(position)]


@compiled()
def _integrals(objective: MarginalSum, position: Any, laplace: list[Laplace]) -> list[Any]:
    both = zip(objective.integrands(position), laplace, strict=True)
    return [integrand.integrals(own) for integrand, own in both]


@dataclass(frozen=True)
class BoundRandomEffects(BoundMultistate):
    """`points` are those that the user asked for. `quadrature_error` is what more would change."""

    points: int | None = None
    quadrature_error: float = 0.0

    @property
    def _random(self) -> RandomArrays:
        return cast(RandomArrays, self.table.arrays.random)

    @property
    def _effects(self) -> RandomPredictor:
        return cast(RandomPredictor, self.predictor.random)

    @property
    def adaptive(self) -> bool:
        return True

    @property
    def repeated_objective(self) -> Objective:
        return self.objective

    def adapted(self, position: np.ndarray) -> Self:
        own = super().adapted(position)
        points, error = own._enough_points(position)
        random = self._random.with_points(points)
        table = replace(own.table, arrays=replace(own.table.arrays, random=random))
        predictor = replace(own.predictor, random=replace(self._effects, table=table))
        found = replace(own, table=table, predictor=predictor, quadrature_error=error)
        vars(found)["objective"] = own._with_points(points)  # the same terms need no new packing
        return found

    def _with_points(self, points: int) -> MarginalSum:
        random = jax.device_put(self._random.with_points(points))
        return replace(cast(MarginalSum, self.objective), random=random)

    def _enough_points(self, position: np.ndarray) -> tuple[int, float]:
        """The fewest for each effect beyond which more change nothing, and what those do change."""
        least, most = self.points or PILOT_POINTS, MOST_POINTS[len(self._effects.names) - 1]
        counted = np.bincount(self._random.group, self.sample.used, self._random.n_groups) > 0
        laplace = _laplace(self.objective, position)
        tolerance = max(_TOLERANCE, _BY_GROUP * counted.sum())

        def integrals(points: int) -> np.ndarray:
            objective = self._with_points(points).widened(1)
            return np.asarray(_integrals(objective, position, laplace))[:, counted]

        points, found = least, integrals(least)
        for more in (count for count in _LADDER if count > least):
            change = (finer := integrals(more)) - found
            error = float(max(abs(change.sum(axis=1)).sum(), np.linalg.norm(change)))
            if self.points or more > most or not error > tolerance:
                break
            points, found = more, finer
        return points, error

    def _nodes(self, position: np.ndarray) -> tuple[Float[np.ndarray, "node group"], np.ndarray]:
        """The probabilities of the nodes, and their deviates by node, group and effect."""
        everyone = np.arange(len(self.sample.subjects))
        objective = posterior_objective(self.table, everyone, self._size)
        return jax.device_get(_posterior(objective, position))

    def _factor(self, position: np.ndarray) -> Float[np.ndarray, "effect effect"]:
        return np.asarray(_factor(self._random.covariance, position))

    def random_effects(self, position: np.ndarray) -> pd.DataFrame:
        weights, deviates = self._nodes(position)
        effects = deviates @ self._factor(position).T
        mean = np.einsum("ng,nge->ge", weights, effects)
        sd = np.sqrt(np.einsum("ng,nge->ge", weights, (effects - mean) ** 2))
        groups = np.unique(self._random.group[self.sample.used])
        columns = {
            f"{kind}[{name}]": values[groups, place]
            for place, name in enumerate(self._effects.names)
            for kind, values in (("mean", mean), ("sd", sd))
        }
        return pd.DataFrame(columns, cast(pd.Index, self._effects.groups)[groups])

    def decode(self, position: np.ndarray) -> pd.DataFrame:
        loadings = (self._random.covariance.targets @ self._factor(position)).ravel()
        own = self.table.arrays.coefficients(position).of_class(0)._replace(loadings=loadings)
        by_node = zip(*self._nodes(position), strict=True)
        group = self._random.group
        return decode(self.table, (Component(own, p[group], z[group]) for p, z in by_node))

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        return super().explain(values, lacking) | dict(self._of_covariance(values, lacking))

    def _of_covariance(
        self, values: Mapping[str, float], lacking: Collection[str]
    ) -> Iterator[tuple[str, str]]:
        names = self._effects.names
        kinds = dict(zip(self.parameters.labels, self.parameters.kinds, strict=True))
        spreads, angles = (
            [x for x in kinds if kinds[x] == kind] for kind in (RANDOM_SD, RANDOM_CORRELATION)
        )
        if self.quadrature_error > _COARSE:
            remedy = "Use fewer random effects, or check one whose SD is very large."
            remedy = "Raise nodes=, or leave it out." if self.points else remedy
            change = f"{self.quadrature_error:.2g}"
            yield "", f"More nodes would change the log-likelihood by {change}. {remedy}"
        vanished = [
            k for k, x in enumerate(spreads) if x in lacking and np.exp(values[x]) < _NO_SPREAD
        ]
        pairs: Any = dict(
            zip(angles, zip(*np.triu_indices(len(names), 1), strict=True), strict=True)
        )
        for place in vanished:
            sentence = (
                f"The variance of the random effect on {names[place]} is estimated as zero, which "
                f"is on the boundary, so {spreads[place]} has no standard error. The data show no "
                "variation of that kind: remove the effect, or see fit.profile for an upper limit."
            )
            yield from (
                (x, sentence) for x in (spreads[place], *(x for x in angles if place in pairs[x]))
            )
        tied = [x for x in angles if x in lacking and not set(pairs[x]) & set(vanished)]
        factor = self._factor(self.parameters.position(values))
        scaled = factor / np.linalg.norm(factor, axis=1)[:, None].clip(1e-300)
        if tied and np.linalg.svd(scaled)[1][-1] ** 2 < _SINGULAR:
            sentence = (
                f"The random effects are estimated as perfectly correlated, so {listing(tied)} is "
                "on the boundary, and has no standard error. Let those transitions share one "
                "effect, or hold a correlation at 0 with fixed=."
            )
            yield from ((label, sentence) for label in tied)


_factor = compiled()(lambda covariance, position: covariance.factor(position))
