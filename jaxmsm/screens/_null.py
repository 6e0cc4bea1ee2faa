"""The null fit on the subjects who have genotypes, and their derivatives in a marker's effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, counted, listing
from jaxmsm.batch import compiled
from jaxmsm.data.genotypes import Match, Source, match_subjects, open_genotypes
from jaxmsm.fitting import Fitted, converged_state, refitted
from jaxmsm.inference import Objective
from jaxmsm.models import Extension

_NO_INFORMATION = 1e-8  # a sum of squared scores: a standard error of 10,000


@compiled("components")
def _scores(objective: Objective, position: Array, components: int) -> Array:
    return jax.jacfwd(lambda effects: objective.by_subject(jnp.concatenate([position, effects])))(
        jnp.zeros(components)
    )


@compiled("components")
def _informations(objective: Objective, position: Array, components: int) -> Array:
    extended = jnp.pad(position, (0, components))

    def along(direction: Array) -> Array:
        return -jax.jvp(lambda at: objective.scores(at)[1], (extended,), (direction,))[1]

    return lax.map(along, jnp.eye(len(extended))[len(position) :])


class NullArrays(NamedTuple):
    """What a test needs of the null fit, as arrays by subject that can be sent to a worker.

    `own` is what that kind of test adds.
    """

    names: tuple[str, ...]
    samples: Int[np.ndarray, " subject"]
    weights: Float[np.ndarray, " subject"]
    copies: Float[np.ndarray, " subject"]
    scores: Float[np.ndarray, "subject component"]
    own: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Null:
    """Arrays by subject are for those of `match`, and for a marker that is 1 in each."""

    fitted: Fitted
    extension: Extension
    source: Source
    match: Match

    @classmethod
    def of(cls, fit: Any, genotypes: Any, on: Any, dosages_only: bool) -> "Null":
        fitted = converged_state(fit, "testing markers")
        extension, sample = fitted.bound.extended(on), fitted.bound.sample
        source = open_genotypes(genotypes, extension.panel.subject, dosages_only)
        match = match_subjects(sample.subjects, sample.used, source)
        if match.lost:
            kept = np.isin(np.arange(len(sample.weights)), match.subjects)
            fitted = refitted(fitted, sample.weights * kept, fitted.restart())
            if fitted.status == "stopped":
                raise InputError(
                    f"The model cannot be fitted to the {counted(kept.sum(), 'subject')} with "
                    "genotypes. Check that the IDs match, or simplify the model."
                )
        null = cls(fitted, extension, source, match)
        null._require_information()
        return null

    @property
    def names(self) -> tuple[str, ...]:
        return self.extension.names

    @property
    def weights(self) -> Float[np.ndarray, " subject"]:
        return self.fitted.bound.sample.weights[self.match.subjects]

    @property
    def copies(self) -> Float[np.ndarray, " subject"]:
        """The people whom each subject stands for: 1 unless the weights count copies."""
        counts = self.fitted.bound.sample.whole_weights and not self.fitted.robust
        return self.weights if counts else np.ones(len(self.weights))

    def arrays(self, *own: np.ndarray) -> NullArrays:
        return NullArrays(
            self.names, self.match.samples, self.weights, self.copies, self.scores, own
        )

    def _derivatives(self, program: Any) -> np.ndarray:
        position = self.fitted.solution.position
        return np.asarray(program(self.extension.common(), position, len(self.names)))

    @cached_property
    def scores(self) -> Float[np.ndarray, "subject component"]:
        return self._derivatives(_scores)[self.match.subjects]

    def informations(self) -> Float[np.ndarray, "subject component free+component"]:
        """Minus the second derivatives, in an effect and then in the position or an effect."""
        return self._derivatives(_informations).swapaxes(0, 1)[self.match.subjects]

    def _require_information(self) -> None:
        root = np.sqrt(self.weights / min(self.weights.mean(), 1.0))[:, None] * self.scores
        values, axes = np.linalg.eigh(root.T @ root)
        if values[0] < _NO_INFORMATION * max(1.0, 1e-4 * values[-1]):
            if self.match.lost:
                raise InputError(
                    f"The {counted(len(self.weights), 'subject')} with genotypes cannot show each "
                    f"effect on {listing(self.names)}. Check that the IDs match, and on=."
                )
            names = np.array(self.names)[np.abs(axes[:, 0]) > 0.1]
            raise InputError(
                f"The data say nothing of an effect on {listing(names)}"
                f"{' apart from one another' if len(names) > 1 else ''}. Leave out of on= whatever "
                "is repeated or never happens, and in a mixture at least one class."
            )
