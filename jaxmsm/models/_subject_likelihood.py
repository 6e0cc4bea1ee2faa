"""A user's own log-likelihood, subject by subject."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import tuning
from jaxmsm.data import PadPolicy, Panel, capacity, padded
from jaxmsm.inference import Objective, SumOfTerms, Terms
from jaxmsm.models.base._capabilities import Predictor
from jaxmsm.models.base._model import BoundModel, Model
from jaxmsm.models.base._parameters import Constraints, Parameters
from jaxmsm.models.base._rows import lacking_on, usable_rows
from jaxmsm.models.base._sample import Sample
from jaxmsm.models.base._traced_function import TracedFunction
from jaxmsm.models.base._user_functions import (
    Params,
    StaticById,
    Tree,
    column_names,
    numeric_columns,
    traced,
    user_function,
)

_CHUNK_ROWS = 1024
_WASTE = 4  # a subject is padded to at most this many times their rows, or to `_SHORT`
_SHORT = 16


@dataclass(frozen=True, init=False, repr=False)
class SubjectLikelihood(Model):
    """A log-likelihood of your own that is a sum over subjects.

    It works with `fit`, `likelihood` and `Fit.bootstrap`. JAX differentiates the function, so write
    it with `jax.numpy`, without side effects, and with `jnp.where` in place of `if`.

    Args:
        loglik: A function `loglik(params, rows, mask)` that gives one subject's log-likelihood.
            `rows` maps the panel's time and state columns, and each of `columns`, to a vector in
            order of time. The vectors are padded with copies of the last row, where `mask` is
            false.
        params: The starting values, as a dict of numbers and arrays or any other nested container
            (a JAX pytree). Each should be of roughly the right size.
        columns: Any other numeric columns of the panel that `loglik` needs.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        >>> import jaxmsm as jm
        >>> import jax.numpy as jnp
        >>> def poisson(params, rows, mask):
        ...     terms = rows["dose"] * params["log_mean"] - jnp.exp(params["log_mean"])
        ...     return jnp.where(mask, terms, 0).sum()
        >>> model = jm.SubjectLikelihood(poisson, {"log_mean": 0.0})
        >>> jm.fit(model, jm.datasets.cohort(state="dose")).coef.round(2).to_dict()
        {'log_mean': 0.43}
    """

    user: StaticById
    start: Params
    columns: tuple[str, ...]
    constraints: Constraints

    def __init__(
        self,
        loglik: Callable[..., Any],
        params: Any,
        *,
        columns: Iterable[str] | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        vars(self).update(
            user=user_function(loglik, "loglik", "(params, rows, mask)"),
            start=Params.of(params),
            columns=column_names(columns),
            constraints=Constraints.of(equal, fixed),
        )

    def unflatten(self, values: Any) -> Any:
        """Put a vector of parameters back into the structure of `params`.

        Args:
            values: `fit.coef`, or a vector in the order of the labels.

        Returns:
            A copy of `params` that holds those values.

        Examples:
            >>> import jaxmsm as jm
            >>> import jax.numpy as jnp
            >>> def normal(params, rows, mask):
            ...     return -jnp.where(mask, (rows["y"] - params["mean"]) ** 2 / 2, 0).sum()
            >>> model = jm.SubjectLikelihood(normal, {"mean": 0.0})
            >>> float(model.unflatten([2.5])["mean"])
            2.5
        """
        return self.start.unflatten(values)

    def arguments(self) -> dict[str, Any]:
        own = {
            "loglik": self.user.value,
            "params": self.start.unflatten(),
            "columns": list(self.columns),
        }
        return own | self.constraints.arguments()

    def bind(self, panel: Panel) -> BoundModel:
        names = column_names([panel.time, panel.state, *self.columns])
        rows = usable_rows(panel, lacking_on(panel, names, np.ones(panel.n_rows, bool)), least=1)
        values = numeric_columns(panel, names, rows)
        function = _UserLoglik(self.user, self.start.tree, names, self.start.magnitudes)
        block = self.start.block(np.diag(1 / self.start.magnitudes))
        parameters = Parameters.of(block, self.constraints)
        sample = Sample.of(panel, rows, values[:, names.index(panel.state)], names)
        lengths = np.bincount(panel.row_subject[rows], minlength=panel.n_subjects)
        buckets = tuple((members, function.traced(height)) for members, height in _buckets(lengths))
        return _BoundSubjects(parameters, sample, Predictor(), buckets, values, lengths)


class _UserLoglik(NamedTuple):
    """The user's function, on a vector of parameters and an array of one subject's rows."""

    user: StaticById
    tree: Tree
    names: tuple[Any, ...]
    magnitudes: Float[np.ndarray, " label"]

    def __call__(self, params: Array, values: Float[Array, "column row"], mask: Array) -> Array:
        found = self.user.value(self.tree(params), dict(zip(self.names, values, strict=True)), mask)
        if found is None or jnp.shape(found) != ():
            raise InputError("loglik must return one number: sum over the rows where mask is True.")
        return jnp.asarray(found, dtype=float)

    def traced(self, height: int) -> "_Subjects":
        examples = (self.magnitudes, np.zeros((len(self.names), height)), np.ones(height, bool))
        loglik = traced(self.__call__, "loglik", self.names, *examples)
        return _Subjects(loglik, height, self.magnitudes)


class _Subjects(eqx.Module):
    """For subjects who are padded to `height` rows."""

    loglik: TracedFunction = eqx.field(static=True)
    height: int = eqx.field(static=True)
    magnitudes: Float[Any, " label"]

    def __call__(self, coefficients: Array, chunk: tuple[Array, Array]) -> Float[Array, " subject"]:
        return jax.vmap(self.loglik, (None, 0, 0))(coefficients * self.magnitudes, *chunk)


def _buckets(lengths: Int[np.ndarray, " subject"]) -> Iterator[tuple[np.ndarray, int]]:
    """Subjects of similar lengths, so that one long history does not pad all the others."""
    left, level = lengths > 0, 0
    while left.any():
        height = capacity(int(lengths[left].max()), 1, ("rows of a subject", level))
        members = left & ((lengths * _WASTE > lengths[left].max()) | (height <= _SHORT))
        yield members, height
        left, level = left & ~members, level + 1


@dataclass(frozen=True)
class _BoundSubjects(BoundModel):
    buckets: tuple[tuple[Bool[np.ndarray, " subject"], _Subjects], ...]
    values: Float[np.ndarray, "row column"]
    lengths: Int[np.ndarray, " subject"]

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        groups = (self._terms(subjects, *bucket, size, room) for bucket in self.buckets)
        return SumOfTerms(self.parameters.lift, tuple(groups), size)

    def _terms(
        self, subjects: np.ndarray, members: np.ndarray, own: _Subjects, size: int, room: PadPolicy
    ) -> Terms:
        height = own.height
        numbers = np.flatnonzero(members[subjects])
        width = max(_CHUNK_ROWS // height, 1)
        used, least = -(-len(numbers) // width), -(-tuning().least_chunks // 8)
        length = width * room(max(used, 1), least, ("chunks of subjects", height))
        chosen = padded(subjects[numbers], length, int(members.argmax())).reshape(-1, width)
        lengths, steps = self.lengths[chosen][..., None], np.arange(height)
        first = (np.cumsum(self.lengths) - self.lengths)[chosen][..., None]
        rows = first + np.minimum(steps, lengths - 1)
        chunks = (self.values[rows].swapaxes(2, 3), steps < lengths)
        triples = (np.arange(length), padded(numbers, length, size), np.ones(length))
        return Terms(own, chunks, np.array(used), *triples, width)
