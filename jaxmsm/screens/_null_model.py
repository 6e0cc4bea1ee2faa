"""The null fit on the subjects who have genotypes, and their derivatives in a marker's effects."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm.batch import compiled
from jaxmsm.data import Panel, distinct
from jaxmsm.data.genotypes import Match, Source, match_subjects, open_genotypes, relationship_matrix
from jaxmsm.fitting import Fitted, converged_state, refitted
from jaxmsm.inference import Objective
from jaxmsm.models import MarkerModel, whiten
from jaxmsm.screens._adjustment import Adjustment
from jaxmsm.screens._conditioning import conditioning_dosages, modifier_columns
from jaxmsm.screens._relatives import estimated_relationships
from jaxmsm.screens._sex import male_by_column

_NO_INFORMATION = 1e-8  # a sum of squared scores: a standard error of 10,000
_NO_SCORE = 1e-9  # of the largest score; what rounding leaves of one that is 0
_LEAST_INFLATION = 0.1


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


class NullOptions(NamedTuple):
    """The arguments of `screen` and `refit_markers` that say who is tested, and given what."""

    adjust_for: Any
    sex: Any
    sample: Any
    keep: Any
    kinship: Any
    condition: Any
    interaction: Any

    def files(self) -> list[Any]:
        """The values that may be paths."""
        tables = self.kinship if isinstance(self.kinship, list | tuple) else [self.kinship]
        return [self.sample, self.keep, self.condition, *tables]

    def recorded(self, conditioned: Iterable[str]) -> dict[str, str]:
        """The constant columns of a screen's results, from which its refits learn of these."""
        texts = {"condition": "; ".join(conditioned), "interaction": self.interaction}
        given = {name: "yes" for name in ("kinship", "keep") if getattr(self, name) is not None}
        return {name: str(text) for name, text in texts.items() if text not in ("", None)} | given


class NullArrays(NamedTuple):
    """What a test needs of the null fit, as arrays by subject that can be sent to a worker.

    `own` is what that kind of test adds.
    """

    names: tuple[str, ...]
    samples: Int[np.ndarray, " subject"]
    weights: Float[np.ndarray, " subject"]
    copies: Float[np.ndarray, " subject"]
    scores: Float[np.ndarray, "subject component"]
    relationships: Any
    own: tuple[np.ndarray, ...]

    @property
    def informative(self) -> Float[np.ndarray, " subject"]:
        """The copies of each subject whose likelihood depends on a tested effect, or else 0."""
        return self.copies * informs(self.scores)


def informs(scores: Float[np.ndarray, "subject effect"]) -> Bool[np.ndarray, " subject"]:
    """Whether a subject's likelihood depends on any of the effects."""
    sizes = np.abs(scores)
    return (sizes > _NO_SCORE * sizes.max(axis=0)).any(axis=1)


def uncorrelated(columns: Float[np.ndarray, "subject column"]) -> np.ndarray:
    """The whitened columns, without any that those before it explain."""
    white = whiten(columns)[0]
    return white[:, white.any(axis=0)]


@dataclass(frozen=True)
class Null:
    """Arrays by subject are for those of `match`, and for a marker that is 1 in each.

    Attributes:
        extension: With the tested components, which are named in `on`, and then those of a refit
            under the null hypothesis.
        given_entry: Whether the test conditions on the state at entry.
        every_score: Of the tested components, and then of the adjustment's `initial` and `others`.
        modifiers: The centred columns by which a marker is multiplied, in a test of interaction.
        conditioned: The centred dosages of the variants on which the test is conditional.
        relationships: A sparse matrix of twice the kinships, with zeros on the diagonal; or None.
    """

    fitted: Fitted
    extension: MarkerModel
    source: Source
    match: Match
    on: tuple[str, ...]
    adjustment: Adjustment
    given_entry: bool
    every_score: Float[np.ndarray, "subject every"]
    modifiers: pd.DataFrame
    conditioned: pd.DataFrame
    relationships: Any = None

    @classmethod
    def of(
        cls,
        fit: Any,
        genotypes: Any,
        on: Any,
        options: NullOptions,
        *,
        given_entry: bool,
        dosages_only: bool,
    ) -> "Null":
        fitted = converged_state(fit, "testing markers")
        tested, everyone = fitted.bound.extended(on), fitted.bound.sample
        adjustment, panel = Adjustment.of(tested, options.adjust_for, given_entry), tested.panel
        source = open_genotypes(genotypes, panel.subject, dosages_only, sample=options.sample)
        match = match_subjects(everyone.subjects, everyone.used, source, options.keep)
        if options.sex is not None:
            _set_sex(source, match, panel, options.sex)
        modifiers = modifier_columns(panel, options.interaction, match.subjects)
        conditioned = conditioning_dosages(source, match.samples, options.condition)
        fitted = _with_genotypes(fitted, match)
        every = tested.adjusted(adjustment.initial + adjustment.others)
        position = fitted.solution.position
        scores = np.asarray(_scores(every.common(), position, components=len(every.names)))
        parts = (tested.names, adjustment, given_entry, scores[match.subjects])
        null = cls(fitted, tested, source, match, *parts, modifiers, conditioned)._checked()
        return null if options.kinship is None else null._with_relatives(options.kinship)

    def _checked(self) -> "Null":
        """With the adjustments that have information, which every tested component must."""
        self._require_information()
        root = np.sqrt(self.weights / (self.weights / self.copies).mean())[:, None]
        adjustment, kept = self.adjustment.informative(self.on, root * self.every_score)
        return replace(
            self,
            extension=self.extension.adjusted(adjustment.components),
            adjustment=adjustment,
            every_score=self.every_score[:, [*range(len(self.on)), *kept]],
        )

    def _with_relatives(self, kinship: Any) -> "Null":
        everyone, (subjects, samples, _) = self.fitted.bound.sample, self.match
        if (self.copies != 1).any():
            raise InputError(
                "The weights count copies of subjects, who can have no kinship=. If they are "
                'sampling weights, fit with variance="robust".'
            )
        if not isinstance(kinship, str) or kinship != "cluster":
            matrix = relationship_matrix(kinship, everyone.subjects, subjects)
        elif everyone.clustered:
            cluster = everyone.cluster[subjects]
            matrix = estimated_relationships(cluster, self.source, samples, self.baseline)
        else:
            raise InputError(
                'kinship="cluster" takes the panel\'s clusters as families, and it has none. Name '
                "its column of families in cluster=."
            )
        null = replace(self, relationships=matrix)
        if np.linalg.eigvals(np.linalg.solve(*null._variances)).real.min() < _LEAST_INFLATION:
            raise InputError(
                "These kinships leave the scores next to no variance, so they cannot be those of "
                "the subjects. Check the table, and that it holds kinships and not distances."
            )
        return null

    def warn_of_clusters(self) -> None:
        if self.fitted.bound.sample.clustered and self.relationships is None:
            warn(
                "The test ignores the panel's clusters. It holds if their members' genotypes are "
                "independent given the covariates, which those of relatives are not. If they are "
                'families, give kinship="cluster".',
                DataWarning,
            )

    @property
    def names(self) -> tuple[str, ...]:
        """Of the tested effects: the components, or each one's interactions."""
        return tuple(f"{name}:{x}" for name in self.on for x in self.modifiers) or self.on

    @property
    def weights(self) -> Float[np.ndarray, " subject"]:
        return self.fitted.bound.sample.weights[self.match.subjects]

    @property
    def copies(self) -> Float[np.ndarray, " subject"]:
        """The people whom each subject stands for: 1 unless the weights count copies."""
        counts = self.fitted.bound.sample.whole_weights and not self.fitted.robust
        return self.weights if counts else np.ones(len(self.weights))

    def arrays(self, *own: np.ndarray) -> NullArrays:
        by_subject = (self.match.samples, self.weights, self.copies, self.scores)
        return NullArrays(self.names, *by_subject, self.relationships, own)

    def _modified(self, scores: Float[np.ndarray, "subject column"]) -> np.ndarray:
        """Each column times each modifier."""
        return (scores[:, :, None] * self.modifiers.to_numpy()[:, None]).reshape(len(scores), -1)

    @property
    def scores(self) -> Float[np.ndarray, "subject component"]:
        own = self.every_score[:, : len(self.on)]
        return own if self.modifiers.empty else self._modified(own)

    @property
    def adjusted_scores(self) -> list[Float[np.ndarray, "subject column"]]:
        """Of the effects on a hidden state at entry, and of the other adjusted effects.

        A test of interaction adjusts for their interactions too, and for the main effects.
        """
        edges = np.cumsum([len(self.on), len(self.adjustment.initial)])
        own, initial, others = np.hsplit(self.every_score, edges)
        if self.modifiers.empty:
            return [initial, others]
        return [
            np.hstack([initial, self._modified(initial)]),
            np.hstack([own, others, self._modified(others)]),
        ]

    @cached_property
    def entry(self) -> Int[np.ndarray, " subject"]:
        """The recorded states at entry, numbered from 0; all 0 unless the test is given them."""
        return distinct([self.extension.entry()[self.match.subjects] * self.given_entry])

    @cached_property
    def baseline(self) -> Float[np.ndarray, "subject column"]:
        """The covariates, the state at entry and the `given` columns, centred and uncorrelated."""
        states = self.entry[:, None] == np.arange(1, self.entry.max() + 1)
        covariates = self.extension.covariates()[self.match.subjects]
        return uncorrelated(np.hstack([covariates, states, self.given]))

    @property
    def given(self) -> Float[np.ndarray, "subject column"]:
        """The columns that act on every component of a refit, under both hypotheses."""
        return np.hstack([table.to_numpy(float) for table in (self.modifiers, self.conditioned)])

    @cached_property
    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the tested effects' estimates, up to one factor: without relatives, and with them."""
        given = whiten(np.hstack([self.baseline, *self.adjusted_scores]))[0]
        scores = self.scores * self.weights[:, None]
        scores = scores - scores.mean(axis=0) - given @ (given.T @ scores) / len(scores)
        influence = scores @ np.linalg.pinv(scores.T @ scores, hermitian=True)
        plain = influence.T @ influence
        return plain, plain + influence.T @ (self.relationships @ influence)

    def inflation(self, terms: Float[np.ndarray, "term effect"]) -> Float[np.ndarray, " 1+term"]:
        """The factor by which relatives raise the variances: jointly, then of each term."""
        if self.relationships is None:
            return np.ones(1 + len(terms))
        plain, related = self._variances
        own, theirs = (((terms @ variance) * terms).sum(axis=1) for variance in (plain, related))
        return np.append(np.trace(np.linalg.solve(plain, related)) / len(plain), theirs / own)

    def error_factors(self, terms: Float[np.ndarray, "term effect"]) -> Float[np.ndarray, " term"]:
        """For a refit's standard errors, unless they allow for the panel's clusters already."""
        by_cluster = self.fitted.robust and self.fitted.bound.sample.clustered
        return np.ones(len(terms)) if by_cluster else np.sqrt(self.inflation(terms)[1:])

    def informations(self) -> Float[np.ndarray, "subject component free+component"]:
        """Minus the second derivatives, in an effect and then in the position or an effect."""
        position, count = self.fitted.solution.position, len(self.extension.names)
        found = _informations(self.extension.common(), position, components=count)
        return np.asarray(found).swapaxes(0, 1)[self.match.subjects]

    def dispersions(self) -> Float[np.ndarray, " 1+component"]:
        """The variance of the efficient scores over their information: jointly, then one by one.

        It is about 1 for a true model, so is never less unless the fit has a robust variance. An
        interaction takes that of its component. Relatives then multiply it.
        """
        fitted, count, size = self.fitted, len(self.on), len(self.extension.names)
        scores = self.every_score[:, :size] - self.every_score[:, :size].mean(axis=0)
        if fitted.bound.sample.grouped:  # their effects would absorb a marker that is 1 in everyone
            information = (scores.T * self.weights) @ scores
        else:
            given = (self.extension.common(), fitted.problem.weights, fitted.solution.position)
            information = jax.device_get(_information(*jax.device_put(given), components=size))
        inverse = np.linalg.pinv(information, hermitian=True)
        scores -= self.baseline @ (self.baseline.T @ scores) / len(scores)
        influence = scores @ inverse[:, :count] * (self.weights / np.sqrt(self.copies))[:, None]
        robust, modelled = influence.T @ influence, inverse[:count, :count]
        joint = np.trace(np.linalg.pinv(modelled, hermitian=True) @ robust) / count
        each = (np.diag(robust) / np.diag(modelled)).repeat(len(self.names) // count)
        ratios = np.append(joint, each)
        ratios = np.where(ratios > 0, ratios, np.nan) if fitted.robust else np.fmax(ratios, 1.0)
        return ratios * self.inflation(np.eye(len(self.names)))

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
    """Fitted again without any subjects who lack them, or are not kept."""
    weights = fitted.bound.sample.weights
    if len(match.subjects) == np.count_nonzero(weights):
        return fitted
    kept = np.isin(np.arange(len(weights)), match.subjects)
    fitted = refitted(fitted, weights * kept, fitted.solution.restart())
    if fitted.status == "stopped":
        raise InputError(
            f"The model cannot be fitted to the {counted(kept.sum(), 'subject')} with "
            "genotypes. Check that the IDs match, or simplify the model."
        )
    return fitted
