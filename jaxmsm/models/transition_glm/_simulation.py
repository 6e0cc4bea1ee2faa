"""The simulation of a transition model, and the efficient scores of the linear one."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm.inference import Affine
from jaxmsm.models.base._covariate_processes import Processes
from jaxmsm.models.base._study_model import FollowUp, PackedObjective, SimulatedData, Simulator
from jaxmsm.models.transition_glm._conditional_score import log_normal
from jaxmsm.models.transition_glm._regression import Lagged, LagTerms

_LARGEST = 1e12  # a mean count past this has exploded

BySlot = Float[Array, "slot subject"]


class LagSimulator(Simulator):
    """`values` gives the regression's labels and any variance.

    Attributes:
        table: The columns of the formula by profile. That of a process is not used.
        user_code: Any functions of the user's as they were, so that a change in a value that they
            capture makes another program.
    """

    covariates: Processes
    initial: Any
    table: Float[Any, "column profile"]
    values: Affine
    error: Float[Any, ""]
    step: Float[Any, ""]
    assembler: Any
    terms: LagTerms = eqx.field(static=True)
    family: str = eqx.field(static=True)
    transform: Any = eqx.field(static=True)
    user_code: Any = eqx.field(static=True, default=None)

    def _past(self, outcomes: Array) -> Array:
        return outcomes if self.transform is None else self.transform(outcomes)

    def _back(self, values: BySlot, lag: int) -> BySlot:
        depth = min(self.terms.depth, len(values))
        return jnp.roll(values, lag, axis=0)[depth:]

    def _columns(
        self, profile: Array, columns: Mapping[str, Array], past: BySlot, noisy: BySlot
    ) -> tuple[list, list]:
        drawn = self.covariates.processes
        covariates = [
            columns[name] if name in drawn else jnp.broadcast_to(line[profile], past.shape)
            for name, line in zip(self.terms.covariates, jnp.asarray(self.table), strict=True)
        ]
        return self.terms.columns(self._back, past, covariates, noisy)

    def _predictors(self, values: Array, *data: Any) -> BySlot:
        exact, noisy = self._columns(*data)
        return values[0] + sum(b * x for b, x in zip(values[1:], exact + noisy, strict=False))

    def _outcomes(
        self, values: Array, data: tuple, first: BySlot, respond: Any, noise: Any
    ) -> BySlot:
        """`respond(predictor, noise)` gives the outcomes of one visit, after those of `first`."""
        profile, columns, true = data
        q, others = self.terms.order[0], self._predictors(values, profile, columns, 0 * true, true)

        def visit(past: Array, item: tuple[Array, Any]) -> tuple[Array, Array]:
            outcome = respond(item[0] + (values[1 : 1 + q, None] * past).sum(axis=0), item[1])
            return jnp.concatenate([self._past(outcome)[None], past])[:q], outcome

        past = self._past(jnp.pad(first, ((max(q - len(first), 0), 0), (0, 0))))[::-1][:q]
        return jnp.concatenate([first, lax.scan(visit, past, (others, noise))[1]])

    def simulate(self, key: Array, position: Array, follow: FollowUp) -> SimulatedData:
        seen, noisy, values = follow.attended(), self.terms.noisy, self.values(position)
        keys, depth = jax.random.split(key, 3), min(self.terms.depth, len(seen))
        columns, first = self.covariates(keys[0], follow, self.initial)
        true, shape = columns[noisy], (len(seen) - depth, seen.shape[1])
        respond, noise = _responses(self.family, keys[1], shape, values[len(self.terms.labels) :])
        outcomes = self._outcomes(
            values, (follow.profile, columns, true), first[:depth], respond, noise
        )
        reading = true + jnp.sqrt(self.error) * jax.random.normal(keys[2], true.shape)
        columns = {name: columns[name] for name in self.covariates.processes}
        columns |= {noisy: reading, f"true_{noisy}": true}
        time = jnp.broadcast_to(self.step * jnp.arange(len(seen))[:, None], seen.shape)
        return SimulatedData(
            follow.profile, time, jnp.full(seen.shape, -1), outcomes, seen, columns
        )

    def lagged(self, records: SimulatedData) -> Lagged:
        """The rows in order of visit. One that was not attended has a subject past the last."""
        reading, seen = records.columns[self.terms.noisy], self._back(records.seen, 0)
        exact, noisy = self._columns(
            records.profile, records.columns, self._past(records.value), reading
        )
        subjects = len(records.profile)
        return Lagged(
            self._back(records.value, 0).ravel(),
            jnp.array(exact).reshape(len(exact), seen.size),
            jnp.array(noisy).reshape(len(noisy), seen.size),
            self._back(reading, 1).ravel(),
            jnp.arange(seen.size) < subjects,
            jnp.where(seen, jnp.arange(subjects)[None], subjects).ravel(),
        )

    def pack(self, records: SimulatedData, nodes: int) -> PackedObjective:
        seen, subjects = self._back(records.seen, 0), len(records.profile)
        order = jnp.where(seen, jnp.arange(seen.size).reshape(seen.shape), -1)
        return PackedObjective(self.assembler(self.lagged(records), subjects, order), subjects)

    def efficient_scores(
        self, records: SimulatedData, position: Array
    ) -> Float[Array, "subject free"]:
        """The complete-data score given the data, less its mean given the sufficient statistics.

        It takes the true covariate at its linear regression on those statistics, which is exact if
        it is normal. The score is quadratic in the residuals, so a few points give its mean.
        """
        truth, name = self.values(position), self.terms.noisy
        known = (records.profile, records.columns)
        slope, variance, depth = truth[-2], truth[-1], self.terms.depth
        reading, first = records.columns[name], records.value[:depth]
        total = variance + slope**2 * self.error
        residual = records.value[depth:] - self._predictors(truth, *known, records.value, reading)
        estimate = reading.at[depth:].add(self.error * slope * residual / total)
        exact = self._columns(*known, 0 * reading, reading)[0]
        given = jnp.vstack([jnp.ones_like(reading[:1]), estimate[depth:], first, *exact]).T
        mean = (given @ jnp.linalg.lstsq(given, records.columns[f"true_{name}"].T)[0]).T

        def scores(residual: BySlot) -> Array:
            y = self._outcomes(
                truth, (*known, estimate), first, jnp.add, residual * variance / total
            )

            def loglik(values: Array) -> Array:
                left = y[depth:] - self._predictors(values, *known, y, mean)
                return log_normal(left, values[-1]).sum(axis=0)

            return jax.jacfwd(lambda at: loglik(self.values(at)))(position)

        count = len(residual)
        points = jnp.sqrt(count * total) * np.vstack([np.eye(count), -np.eye(count)])
        middle = lax.map(lambda point: scores(point[:, None] + 0 * residual), points).mean(axis=0)
        return scores(residual) - middle


def _responses(family: str, key: Array, shape: tuple[int, int], variance: Array) -> tuple[Any, Any]:
    if family == "gaussian":
        return jnp.add, jnp.sqrt(variance[0]) * jax.random.normal(key, shape)
    if family == "binomial":
        return lambda x, level: 1.0 * (level < jax.nn.sigmoid(x)), jax.random.uniform(key, shape)

    def count(predictor: Array, key: Array) -> Array:
        mean = jnp.exp(predictor)
        counts = jax.random.poisson(key, jnp.fmin(mean, _LARGEST))
        return jnp.where(mean < _LARGEST, counts, jnp.inf)

    return count, jax.random.split(key, shape[0])
