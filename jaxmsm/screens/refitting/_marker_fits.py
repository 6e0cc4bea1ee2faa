"""The whole model with markers among its covariates, fitted for a batch of markers."""

import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.batch import compiled, map_batched, tuning
from jaxmsm.fitting import FitArrays, solve_one
from jaxmsm.inference import Affine, Observed, Problem, Variance
from jaxmsm.models import MarkerModel
from jaxmsm.screens._null_model import Null

_RIDGE = 0.1  # on the effects of columns that the model's own covariates may repeat
_FLAT = 1e-9  # a standard deviation of a marker's fit which is only rounding


class Refit(NamedTuple):
    """One fit to make. Effects follow the null model's parameters, by component and then member.

    Attributes:
        free: The effects that are estimated. The others are held at 0.
        tested: Those that are 0 under the null hypothesis.
        ridge: For each effect, one over the standard deviation of a normal prior, or 0.
        values: The combinations of effects to report.
    """

    markers: Float[Any, "member subject"]
    free: Bool[Any, "component member"]
    tested: Bool[Any, "component member"]
    ridge: Float[Any, "component member"]
    values: Float[Any, "label component member"]
    start: Float[Any, " free"]


class Maxima(NamedTuple):
    """Where fits ended, with a root of the inverse of their information there."""

    position: Float[Any, "*fit free"]
    cov_factor: Float[Any, "*fit free free"]


@compiled("batch_size")
def refits(
    marked: Any,
    weights: Float[Array, " subject"],
    penalty: Affine,
    estimator: Variance,
    tasks: Refit,
    *,
    batch_size: int,
) -> tuple[FitArrays, Maxima]:
    def one(task: Refit) -> tuple[FitArrays, Maxima]:
        own, added = len(task.start) - task.free.size, task.free.size
        free = jnp.pad(task.free.ravel(), (own, 0), constant_values=True).astype(float)
        ridge = Affine(
            jax.scipy.linalg.block_diag(penalty.matrix, jnp.diag(task.ridge.ravel())),
            jnp.pad(penalty.offset, (0, added)),
        )
        problem = Problem(marked(task.markers), weights, ridge, jnp.diag(free))
        found = solve_one(problem, task.start * free, estimator)
        matrix = jnp.pad(task.values.reshape(-1, added), ((0, 0), (own, 0)))
        maximum = Maxima(found.solution.position, found.solution.cov_factor)
        return found.arrays(Affine(matrix, jnp.zeros(len(matrix)))), maximum

    return map_batched(one, tasks, batch_size)


class MarkerFitter:
    """The first `tested` of its `components` are those of `on`, and the rest are adjusted for.

    Its terms are packed only once a fit needs them, or it is pickled for markers in groups of these
    `sizes`. Any thread may call it.
    """

    def __init__(self, null: Null, sizes: Iterable[int] = ()) -> None:
        fitted = null.fitted
        self.tested, self.components = len(null.on), len(null.extension.names)
        self.subjects, self.copies = null.match.subjects, null.copies
        self._modifiers, self._given = null.modifiers.to_numpy(float).T, null.given.T
        each = 1 + len(self._modifiers)  # members for a marker, without its fit on the covariates
        self._members = {size * (each + k) + len(self._given) for size in sizes for k in (0, 1)}
        self._null_start = fitted.solution.restart()
        estimator = fitted.estimator if fitted.robust else Observed()
        self._shared = jax.device_get((fitted.problem.weights, fitted.problem.penalty, estimator))
        self._extension: MarkerModel | None = null.extension
        self._marked: dict[int, Any] = {}
        self._placed: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        marked = {count: jax.device_get(self._packed(count)) for count in self._members}
        return vars(self) | {"_extension": None, "_marked": marked, "_placed": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _packed(self, members: int) -> Any:
        return self._marked[members] if self._extension is None else self._extension.marked(members)

    def task(
        self,
        calls: Float[np.ndarray, "marker subject"],
        haploid: np.ndarray | None,
        terms: Float[np.ndarray, "term effect"],
        basis: Float[np.ndarray, "subject column"] | None = None,
    ) -> Refit:
        """The full fit, which reports these weighted sums of each marker's tested effects.

        Its members are any interactions, the markers, the given columns, and last the markers'
        fits on any white `basis`, whose effects are held at 0. None of them is above 1 in size.
        """
        called = ~np.isnan(calls)
        weights = called * self.copies * (1 if haploid is None else 1 - haploid / 2)
        means = np.nansum(calls * weights, axis=1) / np.maximum(weights.sum(axis=1), 0.5)
        filled = np.where(called, calls, means[:, None])
        products = (filled[:, None] * self._modifiers[None]).reshape(-1, filled.shape[1])
        members = np.vstack([products, filled, self._given])
        scales = np.abs(members).max(axis=1)
        scales[scales == 0] = 1.0
        members /= scales[:, None]
        count, own = len(products) or len(filled), len(products) + len(filled)
        if basis is not None and basis.shape[1]:
            fits = members[len(products) : own] @ basis @ basis.T / len(basis)
            spread = fits.std(axis=1, keepdims=True)
            members = np.vstack([members, fits / np.where(spread > _FLAT, spread, np.inf)])
        markers = np.zeros((len(members), len(self._shared[0])))
        markers[:, self.subjects] = members
        component, member = np.indices((self.components, len(members)))
        values = np.zeros((len(filled) * len(terms), *member.shape))
        by_marker = np.einsum(
            "gh,tck->gtchk", np.eye(len(filled)), terms.reshape(len(terms), self.tested, -1)
        ).reshape(-1, self.tested, count)
        values[:, : self.tested, :count] = by_marker / scales[:count]
        tested = (component < self.tested) & (member < count)
        ridge, start = _RIDGE * (member >= own), self.start(len(members))
        return Refit(markers, member < len(scales), tested, ridge, values, start)

    def start(self, members: int) -> Float[np.ndarray, " free"]:
        return np.pad(self._null_start, (0, self.components * members))

    def __call__(self, tasks: list[Refit]) -> tuple[FitArrays, Maxima]:
        """The outcomes and maxima of at most `tuning().marker_batch` fits of one shape."""
        batch_size, members = tuning().marker_batch, len(tasks[0].markers)
        with self._lock:
            if (key := (members, jax.default_device.value)) not in self._placed:
                self._placed[key] = jax.device_put((self._packed(members), *self._shared))
        chosen = (tasks[number % len(tasks)] for number in range(batch_size))
        batch = jax.device_put(Refit(*map(np.stack, zip(*chosen, strict=True))))
        found = jax.device_get(refits(*self._placed[key], batch, batch_size=batch_size))
        return jax.tree.map(lambda array: array[: len(tasks)], found)
