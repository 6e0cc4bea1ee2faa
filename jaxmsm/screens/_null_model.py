"""The null fit on the subjects who have genotypes, and their derivatives in a marker's effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, counted, listing
from jaxmsm.batch import compiled
from jaxmsm.data import Panel, distinct
from jaxmsm.data.genotypes import Match, Source, match_subjects, open_genotypes
from jaxmsm.fitting import Fitted, converged_state, refitted
from jaxmsm.inference import Objective
from jaxmsm.models import MarkerModel, whiten
from jaxmsm.screens._adjustment import Adjustment
from jaxmsm.screens._sex import male_by_column

_NO_INFORMATION = 1e-8  # a sum of squared scores: a standard error of 10,000


@compiled("components")
def _scores(objective: Objective, position: Array, *, components: int) -> Array:
    return jax.jacfwd(lambda effects: objective.by_subject(jnp.concatenate([position, effects])))(
        jnp.zeros(components)
    )


@compiled("components")
def _informations(objective: Objective, position: Array, *, components: int) -> Array:
    extended = jnp.pad(position, (0, components))

    def along(direction: Array) -> Array:
        return -jax.jvp(lambda at: objective.scores(at)[1], (extended,), (direction,))[1]

    return lax.map(along, jnp.eye(len(extended))[len(position) :])


@compiled("components")
def _information(
    objective: Objective, weights: Array, position: Array, *, components: int
) -> Array:
    point = objective.expansion(weights)(jnp.pad(position, (0, components)))
    return point.information[-components:, -components:]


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
    """Arrays by subject are for those of `match`, and for a marker that is 1 in each.

    Attributes:
        extension: With the tested components, which have the `names`, and then those of a refit
            under the null hypothesis.
        given_entry: Whether the test conditions on the state at entry.
        every_score: Of the tested components, and then of the adjustment's `initial` and `others`.
    """

    fitted: Fitted
    extension: MarkerModel
    source: Source
    match: Match
    names: tuple[str, ...]
    adjustment: Adjustment
    given_entry: bool
    every_score: Float[np.ndarray, "subject every"]

    @classmethod
    def of(
        cls,
        fit: Any,
        genotypes: Any,
        on: Any,
        *,
        adjust_for: Any,
        given_entry: bool,
        dosages_only: bool,
        sex: Any,
        sample: Any,
    ) -> "Null":
        fitted = converged_state(fit, "testing markers")
        tested, everyone = fitted.bound.extended(on), fitted.bound.sample
        adjustment = Adjustment.of(tested, adjust_for, given_entry)
        source = open_genotypes(genotypes, tested.panel.subject, dosages_only, sample=sample)
        match = match_subjects(everyone.subjects, everyone.used, source)
        if sex is not None:
            _set_sex(source, match, tested.panel, sex)
        fitted = _with_genotypes(fitted, match)
        every = tested.adjusted(adjustment.initial + adjustment.others)
        position = fitted.solution.position
        scores = np.asarray(_scores(every.common(), position, components=len(every.names)))
        parts = (tested.names, adjustment, given_entry, scores[match.subjects])
        return cls(fitted, tested, source, match, *parts)._checked()

    def _checked(self) -> "Null":
        """With the adjustments that have information, which every tested component must."""
        self._require_information()
        root = np.sqrt(self.weights / (self.weights / self.copies).mean())[:, None]
        adjustment, kept = self.adjustment.informative(self.names, root * self.every_score)
        return replace(
            self,
            extension=self.extension.adjusted(adjustment.components),
            adjustment=adjustment,
            every_score=self.every_score[:, [*range(len(self.names)), *kept]],
        )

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

    @property
    def scores(self) -> Float[np.ndarray, "subject component"]:
        return self.every_score[:, : len(self.names)]

    @property
    def adjusted_scores(self) -> list[Float[np.ndarray, "subject column"]]:
        """Of the effects on a hidden state at entry, and of the other adjusted effects."""
        return np.hsplit(self.every_score[:, len(self.names) :], [len(self.adjustment.initial)])

    @cached_property
    def entry(self) -> Int[np.ndarray, " subject"]:
        """The recorded states at entry, numbered from 0; all 0 unless the test is given them."""
        return distinct([self.extension.entry()[self.match.subjects] * self.given_entry])

    @cached_property
    def baseline(self) -> Float[np.ndarray, "subject column"]:
        """The covariates and the recorded state at entry, centred and uncorrelated."""
        states = self.entry[:, None] == np.arange(1, self.entry.max() + 1)
        white = whiten(np.hstack([self.extension.covariates()[self.match.subjects], states]))[0]
        return white[:, white.any(axis=0)]

    def informations(self) -> Float[np.ndarray, "subject component free+component"]:
        """Minus the second derivatives, in an effect and then in the position or an effect."""
        position, count = self.fitted.solution.position, len(self.extension.names)
        found = _informations(self.extension.common(), position, components=count)
        return np.asarray(found).swapaxes(0, 1)[self.match.subjects]

    def dispersions(self) -> Float[np.ndarray, " 1+component"]:
        """The variance of the efficient scores over their information: jointly, then one by one.

        It is about 1 for a true model, so is never less unless the fit has a robust variance.
        """
        fitted, count, size = self.fitted, len(self.names), len(self.extension.names)
        given = (self.extension.common(), fitted.problem.weights, fitted.solution.position)
        information = jax.device_get(_information(*jax.device_put(given), components=size))
        inverse = np.linalg.pinv(information, hermitian=True)
        scores = self.every_score[:, :size] - self.every_score[:, :size].mean(axis=0)
        scores -= self.baseline @ (self.baseline.T @ scores) / len(scores)
        influence = scores @ inverse[:, :count] * (self.weights / np.sqrt(self.copies))[:, None]
        robust, modelled = influence.T @ influence, inverse[:count, :count]
        joint = np.trace(np.linalg.pinv(modelled, hermitian=True) @ robust) / count
        ratios = np.append(joint, np.diag(robust) / np.diag(modelled))
        return np.where(ratios > 0, ratios, np.nan) if fitted.robust else np.fmax(ratios, 1.0)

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


def _set_sex(source: Source, match: Match, panel: Panel, column: Any) -> None:
    if not source.has_positions:
        raise InputError(
            f"sex= is for chromosome X, and {source.name} names no chromosomes. Leave it out."
        )
    source.set_sex(match.samples, male_by_column(panel, column, match.subjects))


def _with_genotypes(fitted: Fitted, match: Match) -> Fitted:
    """Fitted again without any subjects who lack them."""
    if not match.lost:
        return fitted
    weights = fitted.bound.sample.weights
    kept = np.isin(np.arange(len(weights)), match.subjects)
    fitted = refitted(fitted, weights * kept, fitted.restart())
    if fitted.status == "stopped":
        raise InputError(
            f"The model cannot be fitted to the {counted(kept.sum(), 'subject')} with "
            "genotypes. Check that the IDs match, or simplify the model."
        )
    return fitted
