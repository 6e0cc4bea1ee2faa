"""A model's log-likelihood as a pure function, for users' own JAX code."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm._errors import InputError, listing, require_float64, whole_number
from jaxmsm.data import Panel, padded
from jaxmsm.fitting.solving._adaptive import pilot_maxima
from jaxmsm.fitting.solving._solve_one import solve_one
from jaxmsm.inference import Affine, Incomplete, Louis, Objective, Problem, Robust
from jaxmsm.models import BoundModel, Model


def require_model(model: Any, family: Any = Model) -> Any:
    if not isinstance(model, family):
        wanted = "a model such as jm.Markov(...)" if family is Model else f"a {family.__name__}"
        raise InputError(f"The first argument must be {wanted}, not {type(model).__name__}.")
    return model


def require_panel(panel: Any) -> Panel:
    if not isinstance(panel, Panel):
        raise InputError(
            f"The data must be a Panel, not {type(panel).__name__}. Wrap a table as "
            "jm.Panel(frame, subject=..., time=..., state=...)."
        )
    return panel


def bind_pilot(model: Model, panel: Panel) -> BoundModel:
    """If the result is `adaptive`, it has yet to be adapted."""
    require_float64()
    require_model(model).require_outcomes(require_panel(panel))
    return model.bind(panel)


def bind(model: Model, panel: Panel) -> BoundModel:
    """With any steps of integration chosen for the rates of a pilot fit."""
    bound = bind_pilot(model, panel)
    if not bound.adaptive:
        return bound
    problem = Problem.of(bound.objective, bound.sample.weights, len(bound.parameters.scaling))
    return bound.adapted(pilot_maxima(bound, problem)[0])


def require_incomplete(objective: Objective, what: str) -> Incomplete:
    if not isinstance(objective, Incomplete):
        raise InputError(
            f"{what} is for Hidden and Mixture models without initial_time=. For this one, leave "
            "it out."
        )
    return objective


class Solved(NamedTuple):
    """The result of `Likelihood.solve`, as arrays.

    Attributes:
        se: From the observed information, or for a `TransitionGLM` the sandwich; NaN for a
            parameter that cannot be estimated.
        status: A position in `jm.STATUSES`.
    """

    theta: Float[Array, " free"]
    se: Float[Array, " free"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


class _Core(NamedTuple):
    """The arrays of a likelihood, padded, so that data of a similar size share their programs."""

    objective: Objective
    weights: Float[Any, " subject"]
    values: Affine
    scaling: Float[Any, "free free"]

    def position(self, theta: Array) -> Array:
        return self.scaling @ (theta - self.values.offset)

    @jax.jit
    def by_subject(self, theta: Array) -> Array:
        values = self.objective.by_subject(self.position(theta))
        return jnp.where(self.weights == 0, 0.0, values) * self.weights

    @jax.jit
    def total(self, theta: Array) -> Array:
        return self.objective.value(self.position(theta), self.weights)

    @jax.jit
    def information(self, theta: Array) -> Array:
        found = self.objective.expansion(self.weights)(self.position(theta)).information
        return self.scaling.T @ found @ self.scaling

    @jax.jit
    def solve(self, start: Array, scale: Array) -> Solved:
        problem = Problem.of(self.objective, self.weights * scale, len(start))
        estimator = None if self.objective.is_likelihood else Robust(jnp.arange(len(scale)))
        found = solve_one(problem, self.position(start), estimator, copies=scale)
        fit = found.arrays(self.values)
        return Solved(fit.coef, fit.se, fit.loglik, fit.status, found.solution.iterations)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)  # hashed by identity, so that `jax.jit(lik)` works
class Likelihood:
    """A log-likelihood in `theta`, the vector of free parameters. A pytree of arrays.

    Attributes:
        names: The label of each entry of `theta`. Equal labels appear once, under the first.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    _subjects: int = field(metadata={"static": True})
    _core: _Core

    @property
    def start(self) -> Float[Array, " free"]:
        """Starting values worked out from the data."""
        return self._core.values.offset

    def __call__(self, theta: Float[ArrayLike, " free"]) -> Float[Array, ""]:
        return self._core.total(self._checked(theta))

    def by_subject(self, theta: Float[ArrayLike, " free"]) -> Float[Array, " subject"]:
        """Each subject's log-likelihood times their weight, in the order of `Panel.subjects`."""
        return self._core.by_subject(self._checked(theta))[: self._subjects]

    def information(
        self, theta: Float[ArrayLike, " free"], *, louis: bool = False
    ) -> Float[Array, "free free"]:
        """Minus the Hessian, in bounded memory. With `louis`, by Louis' formula."""
        core = self._core
        if louis:
            core = core._replace(
                objective=Louis(require_incomplete(core.objective, "Louis' formula"))
            )
        return core.information(self._checked(theta))

    def solve(
        self,
        start: Float[ArrayLike, " free"] | None = None,
        *,
        weights: Float[ArrayLike, " subject"] | None = None,
    ) -> Solved:
        """Maximise with the solver of `jm.fit`, as a pure function that `jit` and `vmap` can take.

        `weights` multiply the panel's own. Nothing is raised or warned of: read the status.
        """
        scale = jnp.ones(self._subjects) if weights is None else jnp.asarray(weights, dtype=float)
        if scale.shape != (self._subjects,):
            raise InputError(
                f"weights must have one entry per subject, {self._subjects}, not shape "
                f"{scale.shape}."
            )
        scale = jnp.pad(scale, (0, len(self._core.weights) - self._subjects))
        return self._core.solve(self._checked(self.start if start is None else start), scale)

    def _checked(self, theta: ArrayLike) -> Array:
        require_float64()
        theta = jnp.asarray(theta, dtype=float)
        if theta.shape != (len(self.names),):
            raise InputError(
                f"theta must be a vector of {len(self.names)} numbers ({listing(self.names)}), not "
                f"of shape {theta.shape}. For many vectors, use jax.vmap."
            )
        return theta

    def __repr__(self) -> str:
        return f"Likelihood(names={self.names})"


def likelihood(model: Model, panel: Panel) -> Likelihood:
    """The log-likelihood of `model` on `panel`, as a function that JAX can transform."""
    bound = bind(model, panel)
    objective, sample = bound.repeated_objective, bound.sample
    return _likelihood(bound, objective, sample.weights, len(sample.subjects))


def _likelihood(
    bound: BoundModel, objective: Objective, weights: np.ndarray, subjects: int
) -> Likelihood:
    parameters, free = bound.parameters, bound.parameters.free
    values = Affine(parameters.values.matrix[free], parameters.values.offset[free])
    core = jax.device_put(_Core(objective, weights, values, parameters.scaling))
    return Likelihood(tuple(parameters.labels[index] for index in free), subjects, core)


def minibatches(model: Model, panel: Panel, *, size: int, seed: int = 0) -> list[Likelihood]:
    """The likelihood split at random into parts of `size` subjects, which sum to the whole.

    The parts have the same shapes, so one compiled training step serves them all. In each,
    `by_subject` follows the order of the draw.
    """
    bound, size = bind(model, panel), whole_number(size, "size", 1)
    if bound.sample.grouped:
        raise InputError("Subjects who share a random effect cannot be split. Use jm.likelihood.")
    order = np.random.default_rng(whole_number(seed, "seed", 0)).permutation(
        np.flatnonzero(bound.sample.used)
    )
    size = min(size, len(order))
    parts = np.split(order, range(size, len(order), size))
    sizes: dict[Hashable, int] = {}

    def room(need: int, _least: int, use: Hashable) -> int:
        sizes[use] = max(need, sizes.get(use, 1))
        return sizes[use]

    while True:  # until every part has been packed to the largest sizes
        before, objectives = dict(sizes), [bound.restricted(part, size, room) for part in parts]
        if sizes == before:
            weights = (padded(bound.sample.weights[part], size) for part in parts)
            return [
                _likelihood(bound, *pair, size) for pair in zip(objectives, weights, strict=True)
            ]
