"""A user's own log-likelihood, subject by subject."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.batch import tuning
from jaxmsm.data import PadPolicy, Panel, padded
from jaxmsm.inference import Objective, SumOfTerms, Terms
from jaxmsm.models.base._capabilities import Predictor
from jaxmsm.models.base._model import BoundModel, Model
from jaxmsm.models.base._parameters import Constraints, Parameters
from jaxmsm.models.base._rows import lacking_on, usable_rows
from jaxmsm.models.base._sample import Sample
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
    """Any log-likelihood that is a sum over subjects, for `fit`, `likelihood` and `bootstrap`.

    Args:
        loglik: `loglik(params, rows, mask)` gives one subject's log-likelihood. `rows` maps the
            panel's time and state columns, and each of `columns`, to a vector in order of time.
            Vectors are padded with copies of the last row, where `mask` is False.
        params: Any pytree of starting values, of roughly the right size. Its floats are fitted.
        equal, fixed: As for `Markov`.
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
        """The pytree `params` with new values: `fit.coef`, or a vector in label order."""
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
        function = _Subjects(self.user, self.start.tree, names, self.start.magnitudes)
        parameters = Parameters.of(
            self.start.block(np.diag(1 / self.start.magnitudes)), self.constraints
        )
        example = (np.zeros((1, len(names), _SHORT)), np.ones((1, _SHORT), bool))
        traced(function.__call__, "loglik", names, parameters.lift.offset, example)
        sample = Sample.of(panel, rows, values[:, names.index(panel.state)], self.user)
        lengths = np.bincount(panel.row_subject[rows], minlength=panel.n_subjects)
        return _BoundSubjects(parameters, sample, Predictor(), function, values, lengths)


class _Subjects(eqx.Module):
    user: StaticById = eqx.field(static=True)
    tree: Tree = eqx.field(static=True)
    names: tuple[Any, ...] = eqx.field(static=True)
    magnitudes: Float[Any, " label"]

    def __call__(self, coefficients: Array, chunk: tuple[Array, Array]) -> Float[Array, " subject"]:
        params = self.tree(coefficients * self.magnitudes)

        def one(values: Float[Array, "column row"], mask: Array) -> Array:
            found = self.user.value(params, dict(zip(self.names, values, strict=True)), mask)
            if found is None or jnp.shape(found) != ():
                raise InputError(
                    "loglik must return one number: sum over the rows where mask is True."
                )
            return jnp.asarray(found, dtype=float)

        return jax.vmap(one)(*chunk)


@dataclass(frozen=True)
class _BoundSubjects(BoundModel):
    function: _Subjects
    values: Float[np.ndarray, "row column"]
    lengths: Int[np.ndarray, " subject"]

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        groups = (
            self._terms(subjects, members, height, size, room)
            for members, height in self._buckets(room)
        )
        return SumOfTerms(self.parameters.lift, tuple(groups), size)

    def _buckets(self, room: PadPolicy) -> Iterator[tuple[np.ndarray, int]]:
        """Subjects of similar lengths, so that one long history does not pad all the others."""
        left, level = self.lengths > 0, 0
        while left.any():
            height = room(int(self.lengths[left].max()), 1, (self.function.user, "rows", level))
            members = left & (
                (self.lengths * _WASTE > self.lengths[left].max()) | (height <= _SHORT)
            )
            yield members, height
            left, level = left & ~members, level + 1

    def _terms(
        self, subjects: np.ndarray, members: np.ndarray, height: int, size: int, room: PadPolicy
    ) -> Terms:
        numbers = np.flatnonzero(members[subjects])
        width = max(_CHUNK_ROWS // height, 1)
        used = -(-len(numbers) // width)
        length = width * room(
            max(used, 1), -(-tuning().least_chunks // 8), (self.function.user, "chunks", height)
        )
        chosen = padded(subjects[numbers], length, int(members.argmax())).reshape(-1, width)
        lengths, steps = self.lengths[chosen][..., None], np.arange(height)
        rows = (np.cumsum(self.lengths) - self.lengths)[chosen][..., None] + np.minimum(
            steps, lengths - 1
        )
        chunks = (self.values[rows].swapaxes(2, 3), steps < lengths)
        triples = (np.arange(length), padded(numbers, length, size), np.ones(length))
        return Terms(self.function, chunks, np.array(used), *triples, width)
