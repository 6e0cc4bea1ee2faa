"""Transition models with a covariate that is read with error, of Pan, Zeng and Lin."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np

from jaxmsm._errors import InputError, choices, finite_number, whole_number
from jaxmsm.data import Formula, PadPolicy, Panel, padded, positions_within, renumbered
from jaxmsm.inference import Objective
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._capabilities import Predictor
from jaxmsm.models.base._model import BoundModel, Model
from jaxmsm.models.base._parameters import Constraints
from jaxmsm.models.base._sample import Sample
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import StudyModel
from jaxmsm.models.transition_glm._conditional_score import FAMILIES, SCORES, Conditional, Errors
from jaxmsm.models.transition_glm._data import read_errors, read_lags, run_lengths
from jaxmsm.models.transition_glm._regression import (
    Assembler,
    Lagged,
    LagSettings,
    LagTerms,
    prepare,
)
from jaxmsm.models.transition_glm._study_model import transition_study_model

_TRANSFORMS = ("log1p", "log", "sqrt", "arcsinh")


@dataclass(frozen=True, init=False, repr=False)
class TransitionGLM(Model):
    """A regression of repeated outcomes on their past values and on a covariate read with error.

    The panel's state is the outcome, which depends on the last q outcomes and the last r values of
    the covariates. Pan, Zeng and Lin's conditional score removes the bias from the errors, and
    assumes nothing about the covariate's true values. It is not a likelihood, so the variance is
    the sandwich and `loglik` is NaN.

    For an outcome `y` and a covariate `w`, the labels are `intercept`, `y[-1]`, `w`, `w[-1]` and so
    on. The gaussian family also has `variance`.

    Args:
        covariates: A formula of the covariates that are read exactly.
        noisy: The column that is read with independent normal errors.
        error_variance: The variance of those errors; 0 gives an ordinary GLM. Give exactly one of
            this, `replicates` and `validation`.
        family: "gaussian", "binomial" or "poisson", each with its canonical link.
        order: The pair (q, r). A covariate that never changes within a subject enters once.
        lag_transform: A transformation of the past outcomes: "log1p", "log", "sqrt", "arcsinh" or a
            JAX function.
        step: The time between consecutive visits. A lag never reaches across a missed visit.
        error_variance_se: The standard error of `error_variance`, if it is an estimate from other
            data.
        replicates: Columns that repeat the reading, from which the error variance is estimated.
            They may be blank on most rows.
        validation: A column of true values, from which the error variance is estimated. It may be
            blank on most rows.
        score: "pseudo" for the paper's equations, or "linear" for Stefanski and Carroll's, which
            are far more precise for mean counts above about 3.
        structural: Whether to fit by maximum likelihood, taking the true covariate as a normal
            first-order autoregression. It needs the gaussian family, r = 1 and a known error
            variance.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial")
        >>> jm.fit(model, jm.datasets.noisy_covariate()).coef[["z", "w"]].round(2).to_dict()
        {'z': 0.71, 'w': 1.05}
    """

    discrete_time = True
    outcome = "repeated measurements"
    capabilities = frozenset({"study"})
    settings: LagSettings

    def __init__(
        self,
        covariates: str | None = None,
        *,
        noisy: str,
        error_variance: float | None = None,
        family: str = "gaussian",
        order: tuple[int, int] = (1, 1),
        lag_transform: Callable[[Any], Any] | str | None = None,
        step: float = 1.0,
        error_variance_se: float = 0.0,
        replicates: Iterable[str] | None = None,
        validation: str | None = None,
        score: str = "pseudo",
        structural: bool = False,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        formula = Formula(covariates or "1")
        repeats = tuple(as_list(replicates, "replicates", '["w2"]'))
        if family not in FAMILIES:
            raise InputError(f"family={family!r} is unknown. {choices(family, FAMILIES)}")
        if score not in SCORES[: 1 if structural else None]:
            raise InputError(
                f'score must be "pseudo", or "linear" without structural=, not {score!r}.'
            )
        if not isinstance(noisy, str) or noisy in (*formula.columns, *repeats, validation):
            raise InputError(
                f"noisy must name one column, and {noisy!r} may not be used anywhere else: the "
                "method needs it to enter on its own and linearly."
            )
        if (error_variance is not None) + bool(repeats) + (validation is not None) != 1:
            raise InputError("Give one of error_variance=, replicates= and validation=.")
        error = (
            finite_number(error_variance or 0.0, "error_variance"),
            finite_number(error_variance_se, "error_variance_se"),
        )
        if min(error) < 0 or (error[1] and not error[0]):
            raise InputError(
                "error_variance must be 0 or more, and error_variance_se is for one above 0, not "
                f"{error_variance!r} and {error_variance_se!r}."
            )
        if finite_number(step, "step") <= 0:
            raise InputError(f"step must be the time between visits, above 0, not {step!r}.")
        order = _checked_order(order)
        if structural and (
            family != "gaussian" or order[1] != 1 or error_variance is None or error[1]
        ):
            raise InputError(
                "structural=True is for the gaussian family, with an order of (q, 1) and a known "
                "error_variance."
            )
        vars(self)["settings"] = LagSettings(
            formula,
            noisy,
            error,
            family,
            order,
            _transform(lag_transform),
            float(step),
            repeats,
            validation,
            score,
            bool(structural),
            Constraints.of(equal, fixed),
        )

    def arguments(self) -> dict[str, Any]:
        own = self.settings
        named = (name for name in _TRANSFORMS if own.transform is getattr(jnp, name))
        return {
            "covariates": own.formula.text if own.formula.columns else None,
            "noisy": own.noisy,
            "error_variance": None if own.estimated else own.error[0],
            "family": own.family,
            "order": own.order,
            "lag_transform": next(named, own.transform),
            "step": own.step,
            "error_variance_se": own.error[1],
            "replicates": list(own.replicates),
            "validation": own.validation,
            "score": own.score,
            "structural": own.structural,
        } | own.constraints.arguments()

    def replace(self, **changes: Any) -> Self:
        """Make a copy of the model with some arguments changed.

        Args:
            **changes: New values for any arguments of `TransitionGLM`. One of `error_variance`,
                `replicates` and `validation` takes the place of the others. `error_variance_se` is
                kept only with an `error_variance` above 0.

        Returns:
            A new model.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.TransitionGLM("z", noisy="w", replicates=["w2"])
            >>> naive = model.replace(error_variance=0)
            >>> naive == jm.TransitionGLM("z", noisy="w", error_variance=0)
            True
        """
        sources = dict.fromkeys(("error_variance", "replicates", "validation"))
        if all(changes.get(name) is None for name in sources):
            return super().replace(**changes)
        known = {} if changes.get("error_variance") else {"error_variance_se": 0.0}
        return super().replace(**sources | known | changes)

    def bind(self, panel: Panel) -> "BoundTransitions":
        own = self.settings
        terms, used, rows = read_lags(panel, own)
        errors = read_errors(panel, own)
        error = own.error if errors is None else (float(errors.scale), 0.0)
        own.require_signal(error[0], rows.noisy[0])
        parameters, assembler = prepare(own, terms, rows, error)
        if errors is not None:
            used = np.union1d(used, panel.first_rows()[np.setdiff1d(errors.subject, rows.subject)])
        outcomes = np.append(rows.outcome, rows.noisy[0] if own.structural else [])
        sample = Sample.of(panel, used, outcomes, own.family)
        return BoundTransitions(
            parameters, sample, Predictor(), terms, rows, errors, assembler, own.has_likelihood
        )

    def typical_run(self, panel: Panel) -> int:
        """The median over subjects of their most consecutive visits."""
        before = np.maximum.reduceat(run_lengths(panel, self.settings.step), panel.first_rows())
        return int(np.median(before)) + 1

    def for_study(self, initial: Any) -> Model:
        if self.settings.estimated or self.settings.error[1]:
            raise InputError(
                "A study takes the error variance as known. Give error_variance= alone, and try "
                "other values through analysis=."
            )
        return self

    def plan(self, setting: StudyContext) -> StudyModel:
        return transition_study_model(setting, self.settings)


def _checked_order(order: Any) -> tuple[int, int]:
    pair = as_list(order, "order", "(1, 1)")
    if len(pair) != 2:
        raise InputError(f"order must be a pair (q, r) such as (1, 1), not {order!r}.")
    return whole_number(pair[0], "q in order", 0), whole_number(pair[1], "r in order", 1)


def _transform(given: Any) -> Any:
    """NumPy's and math's functions stand for JAX's of the same name."""
    foreign = isinstance(given, np.ufunc) or getattr(given, "__module__", None) == "math"
    name = given.__name__ if foreign else given
    if isinstance(name, str) and (name in _TRANSFORMS or (foreign and hasattr(jnp, name))):
        return getattr(jnp, name)
    if given is not None and not callable(given):
        raise InputError(f"lag_transform={given!r} is no function. {choices(given, _TRANSFORMS)}")
    return given


@dataclass(frozen=True)
class BoundTransitions(BoundModel):
    terms: LagTerms
    rows: Lagged
    errors: Errors | None
    assembler: Assembler
    _has_likelihood: bool

    @property
    def has_likelihood(self) -> bool:
        return self._has_likelihood

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        number = renumbered(subjects, len(self.sample.subjects), size)

        def chosen(subject: np.ndarray, use: str) -> tuple[np.ndarray, np.ndarray]:
            kept = np.flatnonzero(number[subject] < size)
            length = room(len(kept), 256, (self.assembler.family, use))
            return padded(kept, length), padded(number[subject[kept]], length, size)

        index, subject = chosen(self.rows.subject, "rows")
        rows = Lagged(*(field[..., index] for field in self.rows))._replace(subject=subject)
        errors, order = self.errors, None
        if errors is not None:
            index, who = chosen(errors.subject, "errors")
            errors = Errors(errors.square[index], errors.df[index], who, errors.scale)
        if self.assembler.opening:
            real = subject[subject < size]
            slot = positions_within(np.diff(np.flatnonzero(np.diff(real, prepend=-1, append=-1))))
            order = np.full((room(int(slot.max(initial=0)) + 1, 4, "slots"), size), -1)
            order[slot, real] = np.arange(len(real))
        return self.assembler(rows, size, order, errors)

    def pseudo_likelihood(self, position: Any) -> Objective:
        return cast(Conditional, self.objective).given(position)

    def fisher_objective(self) -> Objective:
        raise InputError("A TransitionGLM has no expected information. Leave that argument out.")

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        if self.assembler.family != "gaussian" or values["variance"] > 0:
            return {}
        return {
            "variance": f"The estimate of variance is negative, {values['variance']:.3g}: errors "
            "of the size given would make the residuals vary more than they do. That can be chance "
            "in a small sample, or the error variance is too large."
        }
