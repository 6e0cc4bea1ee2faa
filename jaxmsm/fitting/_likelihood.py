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
    """The result of `Likelihood.solve`, as JAX arrays.

    Attributes:
        theta: The estimates, in the order of `Likelihood.names`.
        se: Their standard errors, from the observed information, or for a `TransitionGLM` the
            sandwich. It is NaN for a parameter that cannot be estimated.
        loglik: The log-likelihood at the estimates.
        status: How the solver ended, as a position in `jm.STATUSES`.
        iterations: The number of iterations that it took.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
        >>> lik = jm.likelihood(model, jm.datasets.ageing())
        >>> solved = lik.solve()
        >>> jm.STATUSES[solved.status], round(float(solved.loglik), 1)
        ('converged', -2670.9)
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
    """A log-likelihood that you can call and differentiate, as `jm.likelihood` returns it.

    `lik(theta)` gives its value at `theta`, the vector of free parameters on the scale of
    `Fit.coef`. `jax.grad`, `jax.hessian`, `jax.vmap` and `jax.jit` all apply to it. It is a pytree,
    which is a container of arrays that JAX can look into. So pass it as an argument to a function
    that you compile with `jax.jit`, and its data will not be compiled in as constants.

    Attributes:
        names: The label of each entry of `theta`. Fixed labels are left out, and equal ones appear
            once, under the first.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
        >>> lik = jm.likelihood(model, jm.datasets.ageing())
        >>> lik.names
        ('well->ill', 'well->dead', 'ill->dead')
        >>> round(float(lik([-3.0, -3.0, -2.0])), 1)
        -2700.7
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    _subjects: int = field(metadata={"static": True})
    _core: _Core

    @property
    def start(self) -> Float[Array, " free"]:
        """Starting values of `theta`, worked out from the data."""
        return self._core.values.offset

    def __call__(self, theta: Float[ArrayLike, " free"]) -> Float[Array, ""]:
        """Compute the log-likelihood.

        Args:
            theta: The free parameters, in the order of `names`.

        Returns:
            One number, as a JAX array.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
            >>> lik = jm.likelihood(model, jm.datasets.ageing())
            >>> round(float(lik(lik.start)), 1)
            -2683.9
        """
        return self._core.total(self._checked(theta))

    def by_subject(self, theta: Float[ArrayLike, " free"]) -> Float[Array, " subject"]:
        """Compute each subject's log-likelihood, times their weight.

        Args:
            theta: The free parameters, in the order of `names`.

        Returns:
            A JAX array in the order of `Panel.subjects`, with 0 for a subject who is left out. It
            sums to the log-likelihood.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
            >>> lik = jm.likelihood(model, jm.datasets.ageing())
            >>> print(lik.by_subject([-3.0, -3.0, -2.0])[:3].round(1))
            [-1.5 -1.2 -3.3]
        """
        return self._core.by_subject(self._checked(theta))[: self._subjects]

    def information(
        self, theta: Float[ArrayLike, " free"], *, louis: bool = False
    ) -> Float[Array, "free free"]:
        """Compute the observed information, which is minus the Hessian of the log-likelihood.

        It is faster than `jax.hessian`, and its memory is bounded.

        Args:
            theta: The free parameters, in the order of `names`.
            louis: Whether to use Louis' formula, which is for hidden and mixture models.

        Returns:
            A square JAX array, with rows and columns in the order of `names`.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
            >>> lik = jm.likelihood(model, jm.datasets.ageing())
            >>> print(lik.information([-3.0, -3.0, -2.0]).diagonal().round())
            [235. 240. 380.]
        """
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
        """Maximise the log-likelihood with the solver of `jm.fit`, from one start.

        It can be used under `jax.jit` and `jax.vmap`. A fit that fails gives no error or warning,
        so read its status.

        Args:
            start: The starting value of `theta`. By default it is this likelihood's `start`.
            weights: A number for each subject, which multiplies the panel's own weight.

        Returns:
            A `Solved`, with `theta`, `se`, `loglik`, `status` and `iterations`.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
            >>> lik = jm.likelihood(model, jm.datasets.ageing())
            >>> solved = lik.solve()
            >>> print(jm.STATUSES[solved.status], solved.theta.round(2))
            converged [-2.77 -3.63 -2.01]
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
    """Make a model's log-likelihood into a function, for your own optimiser or sampler.

    Args:
        model: The model, such as a `jm.Markov`.
        panel: The data, as a `jm.Panel`.

    Returns:
        A `Likelihood`, which you call with a vector of the free parameters.

    Examples:
        `jax.grad` turns the log-likelihood into the score function.

        >>> import jax
        >>> import jaxmsm as jm
        >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
        >>> lik = jm.likelihood(model, jm.datasets.ageing())
        >>> theta = jax.numpy.array([-3.0, -3.0, -2.0])
        >>> round(float(lik(theta)), 1)
        -2700.7
        >>> print(jax.grad(lik)(theta).round(1))
        [ 37.  -95.8 -29.8]
    """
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
    """Split the log-likelihood at random into parts, for stochastic gradient methods.

    The parts have the same shapes, so one compiled training step serves them all.

    Args:
        model: The model. Its subjects must not share a random effect.
        panel: The data, as a `jm.Panel`.
        size: The number of subjects in each part. The last may have fewer.
        seed: The seed of the split.

    Returns:
        A list of `Likelihood` objects, whose values sum to the whole log-likelihood. In each,
        `by_subject` follows the order of the draw.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.Markov(["well->ill", "well->dead", "ill->dead"], deaths=["dead"])
        >>> parts = jm.minibatches(model, jm.datasets.ageing(), size=250)
        >>> len(parts), round(float(sum(part([-3.0, -3.0, -2.0]) for part in parts)), 1)
        (4, -2700.7)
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
