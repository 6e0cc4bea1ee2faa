"""`pool`, and the pooled fit that it returns."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import FitWarning, InputError, confidence_level, counted, listing, warn
from jaxmsm._serialisation import plain
from jaxmsm.fitting import _summary, _table
from jaxmsm.fitting._result import Fit, Term
from jaxmsm.fitting._table import Table
from jaxmsm.fitting.intervals._hypotheses import contrasts_of, standardised
from jaxmsm.fitting.pooling._pooled_estimate import PooledEstimate
from jaxmsm.fitting.pooling._rubin import Combined, FTest, joint_test
from jaxmsm.fitting.prediction._estimate import Estimate
from jaxmsm.fitting.prediction._methods import Options, Predictions
from jaxmsm.models import Model, outline


@dataclass(frozen=True, repr=False, eq=False)
class Pooled(Predictions):
    """Fits to several imputations of one data set, as `jm.pool` returns them.

    It has the predictions of a `Fit`, with the options that `help(jm.Fit)` describes. Each is made
    from every fit, and the results are pooled by Rubin's rules. `interval` must be "delta",
    "normal" or "bootstrap", and says how each fit's standard error is found.

    Attributes:
        model: The model that was fitted.
        fits: The fit to each imputation.
        df_complete: The degrees of freedom that there would be with nothing missing.
        problems: Sentences that say what is wrong with the pooled results.

    Examples:
        Filling the blanks with 1 and then with 2 stands in for real imputations.

        >>> import jaxmsm as jm
        >>> model = jm.datasets.cohort_fit().model.replace(covariates={"1->2": "patchy_dose"})
        >>> frames = [jm.datasets.cohort().frame.fillna({"patchy_dose": x}) for x in (1, 2)]
        >>> panels = [jm.Panel(x, subject="id", time="time", state="state") for x in frames]
        >>> fits = [jm.fit(model, panel) for panel in panels]
        >>> print(jm.pool(fits).survival([5], at={"patchy_dose": 2}).to_frame().round(2))
              value    se  lower  upper
        time
        5.0    0.62  0.02   0.58   0.65
    """

    model: Model
    fits: tuple[Fit, ...]
    df_complete: float
    problems: list[str]

    @cached_property
    def _combined(self) -> Combined:
        values, errors = (np.array([getattr(fit, x) for fit in self.fits]) for x in ("coef", "se"))
        return Combined.of(values, errors, self.df_complete)

    def _by_label(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self.fits[0].coef.index, name=name, copy=True)

    @property
    def coef(self) -> pd.Series:
        """The mean of the fits' estimates, by label."""
        return self._by_label(self._combined.value, "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors, from the variance within the imputations and that between them."""
        return self._by_label(self._combined.se, "se")

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom, on which the intervals and p-values rest."""
        return self._by_label(self._combined.df, "df")

    @property
    def fmi(self) -> pd.Series:
        """The fraction of the information on each label that is missing."""
        return self._by_label(self._combined.missing, "fmi")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`."""
        between = pd.DataFrame([fit.coef for fit in self.fits]).cov()
        count = len(self.fits)
        return sum(fit.cov for fit in self.fits) / count + (1 + 1 / count) * between

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every pooled parameter, with its interval and test from the t distribution.

        Args:
            level: The confidence level.

        Returns:
            A DataFrame indexed by label. It has the columns of `Fit.summary`, the degrees of
            freedom `df`, and the fraction of missing information `fmi`.

        Examples:
            Filling the blanks with 1 and then with 2 stands in for real imputations.

            >>> import jaxmsm as jm
            >>> model = jm.datasets.cohort_fit().model.replace(covariates={"1->2": "patchy_dose"})
            >>> frames = [jm.datasets.cohort().frame.fillna({"patchy_dose": x}) for x in (1, 2)]
            >>> panels = [jm.Panel(x, subject="id", time="time", state="state") for x in frames]
            >>> fits = [jm.fit(model, panel) for panel in panels]
            >>> summary = jm.pool(fits).summary()
            >>> print(summary.loc[["1->2:patchy_dose"], ["estimate", "se", "fmi"]].round(2))
                              estimate    se   fmi
            label
            1->2:patchy_dose      1.02  0.05  0.06
        """
        notes = pd.concat([fit.summary()["note"] for fit in self.fits], axis=1).max(axis=1)
        kinds, level = self.fits[0]._fitted.parameters.kinds, confidence_level(level)
        table = _summary.table(self.coef, self.se, kinds, notes.tolist(), level, self.df)
        return table.assign(df=self.df, fmi=self.fmi, note=table.pop("note"))

    def table(
        self,
        *,
        kind: str | None = None,
        level: float = 0.95,
        digits: int | None = None,
        p_values: bool = False,
    ) -> Table:
        """Tabulate the pooled effects for a paper, as `Fit.table` does.

        Args:
            kind: Another kind of effect than the hazard ratio, such as "odds ratio".
            level: The confidence level.
            digits: The number of decimals. By default there are two, or more where needed.
            p_values: Whether each cell also gives its p-value.

        Returns:
            A `Table` of text, with terms in the rows and transitions in the columns.

        Examples:
            Filling the blanks with 1 and then with 2 stands in for real imputations.

            >>> import jaxmsm as jm
            >>> model = jm.datasets.cohort_fit().model.replace(covariates={"1->2": "patchy_dose"})
            >>> frames = [jm.datasets.cohort().frame.fillna({"patchy_dose": x}) for x in (1, 2)]
            >>> panels = [jm.Panel(x, subject="id", time="time", state="state") for x in frames]
            >>> fits = [jm.fit(model, panel) for panel in panels]
            >>> print(jm.pool(fits).table())
                                      1->2
            patchy_dose  1.02 (0.92, 1.13)
        """
        parameters = self.fits[0]._fitted.parameters
        rows = _table.effects_in(self.summary(level=level), kind, parameters)
        return _table.table(rows, parameters, digits, p_values)

    def wald_test(
        self, terms: Term | Sequence[Term], *, null: float | Sequence[float] = 0.0
    ) -> FTest:
        """Test jointly that some parameters have given values, by the pooled Wald statistic D1.

        Args:
            terms: A label, a contrast, the name of a factor or spline, or a list of those, as for
                `Fit.wald_test`.
            null: The value under the null hypothesis, on the scale of `coef`. Give one number, or
                one for each label or contrast.

        Returns:
            An `FTest`, with `statistic`, `df`, `df_denominator` and `p_value`.

        Examples:
            Filling the blanks with 1 and then with 2 stands in for real imputations.

            >>> import jaxmsm as jm
            >>> model = jm.datasets.cohort_fit().model.replace(covariates={"1->2": "patchy_dose"})
            >>> frames = [jm.datasets.cohort().frame.fillna({"patchy_dose": x}) for x in (1, 2)]
            >>> panels = [jm.Panel(x, subject="id", time="time", state="state") for x in frames]
            >>> fits = [jm.fit(model, panel) for panel in panels]
            >>> round(jm.pool(fits).wald_test("patchy_dose").p_value, 2)
            0.66
        """
        each = [contrasts_of(fit._fitted, terms, null) for fit in self.fits]
        deviations, covariances = map(np.array, zip(*each, strict=True))
        return joint_test(standardised(deviations, covariances.mean(axis=0)), self.df_complete)

    def _pooled(self, method: Callable[[Fit], Estimate], options: Mapping[str, Any]) -> Estimate:
        if not isinstance(options.get("interval", ""), str):
            raise InputError(
                'A pooled prediction takes interval="delta", "normal" or "bootstrap", which gives '
                "each fit's standard error."
            )
        return PooledEstimate.of([method(fit) for fit in self.fits], self.df_complete)

    def _predict(self, ask: Callable[[Any], Any], options: Options) -> Estimate:
        return self._pooled(lambda fit: fit._predict(ask, options), options)

    def error_matrix(self, **options: Any) -> Estimate:
        return self._pooled(lambda fit: fit.error_matrix(**options), options)

    def forecast(self, subject: Any, times: Any, **options: Any) -> Estimate:
        return self._pooled(lambda fit: fit.forecast(subject, times, **options), options)

    def estimate(self, function: Callable[[dict[str, Any]], Any], **options: Any) -> Estimate:
        return self._pooled(lambda fit: fit.estimate(function, **options), options)

    def _heading(self) -> list[str]:
        first = self.fits[0]
        return [
            f"{type(self.model).__name__} model, pooled over {len(self.fits)} imputations: "
            f"{counted(first.n_subjects, 'subject')}, {counted(first.n_rows, 'row')}",
            "fmi is the fraction of missing information",
        ]

    def __repr__(self) -> str:
        return _summary.as_text(self._heading(), self.summary(), self.problems)

    def _repr_html_(self) -> str:
        return _summary.as_html(self._heading(), self.summary(), self.problems)


def pool(fits: Iterable[Fit] | Mapping[Any, Fit], *, df_complete: float | None = None) -> Pooled:
    """Combine the fits of one model to several imputations of a data set, by Rubin's rules.

    Impute with any tool, and include the outcome in the imputation model.

    Args:
        fits: A list of two or more fits, or a dict of them by name.
        df_complete: The degrees of freedom with nothing missing. By default they are the subjects
            less the parameters, or for a robust variance the clusters less 1. `math.inf` gives
            Rubin's rules for large samples.

    Returns:
        A `Pooled`, which has a summary, Wald tests and predictions.

    Examples:
        Filling the blanks with 1 and then with 2 stands in for real imputations.

        >>> import jaxmsm as jm
        >>> model = jm.datasets.cohort_fit().model.replace(covariates={"1->2": "patchy_dose"})
        >>> frames = [jm.datasets.cohort().frame.fillna({"patchy_dose": x}) for x in (1, 2)]
        >>> panels = [jm.Panel(x, subject="id", time="time", state="state") for x in frames]
        >>> fits = [jm.fit(model, panel) for panel in panels]
        >>> pooled = jm.pool(fits)
        >>> round(float(pooled.coef["1->2:patchy_dose"]), 2), len(pooled.fits)
        (0.02, 2)
    """
    named = _named(fits)
    (first_name, first), *others = named.items()
    for name, fit in others:
        if difference := _difference(first, fit):
            raise InputError(
                f"Fits {first_name!r} and {name!r} are of different models: {difference}. Fit the "
                "same model to every imputation."
            )
    if df_complete is None:
        df_complete = min(map(_complete_df, named.values()))
    elif not (isinstance(df_complete, int | float) and df_complete > 0):
        raise InputError(f"df_complete must be a number above 0, not {df_complete!r}.")
    if problems := list(_problems(named)):
        warn(" ".join(problems), FitWarning)
    return Pooled(first.model, tuple(named.values()), float(df_complete), problems)


def _named(fits: Any) -> dict[Any, Fit]:
    several = isinstance(fits, Iterable) and not isinstance(fits, str)
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits) if several else {})
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("pool takes a list or dict of two or more fits, one for each imputation.")
    for name, fit in named.items():
        if not fit.converged:
            raise InputError(f"Fit {name!r} stopped short of its maximum. Refit it before pooling.")
    return named


def _difference(first: Fit, second: Fit) -> str:
    kinds = [type(fit.model).__name__ for fit in (first, second)]
    if kinds[0] != kinds[1]:
        return f"one is a {kinds[0]} and the other a {kinds[1]}"
    own, theirs = (fit.coef.index for fit in (first, second))
    if len(unshared := own.symmetric_difference(theirs)):
        return f"only one has {listing(unshared)}"
    given, other = outline(first.model), outline(second.model)
    for name in given | other:
        if given.get(name) != other.get(name):
            return f"{name} is {given.get(name)!r} in one and {other.get(name)!r} in the other"
    if not own.equals(theirs):
        return "their factors have their levels in different orders"
    if first.variance != second.variance:
        return f"the variance is {first.variance} in one and {second.variance} in the other"
    if first.penalised != second.penalised:
        return "only one has a penalty"
    return "" if np.allclose(_penalty(first), _penalty(second)) else "their penalties differ"


def _penalty(fit: Fit) -> np.ndarray:
    """The slopes of its residuals in `coef`, and their values where `coef` is 0."""
    own, penalty = fit._fitted.parameters, fit._fitted.penalty
    origin = -own.scaling @ own.values.offset[own.free]
    return np.append(np.diag(penalty.matrix @ own.scaling), penalty(origin))


def _complete_df(fit: Fit) -> float:
    summary = fit._fitted.sample_summary
    if summary.n_clusters is not None:
        return max(summary.n_clusters - 1, 1)
    size = summary.n_subjects if fit._fitted.robust else summary.size
    return max(size - fit.n_parameters, 1)


def _problems(named: Mapping[Any, Fit]) -> Iterator[str]:
    fits = list(named.values())
    lacking = pd.DataFrame(
        {k: fit.se.isna() & ~fit._fitted.parameters.fixed for k, fit in named.items()}
    )
    if lacking.any(axis=None):
        yield (
            f"{listing(lacking.index[lacking.any(axis=1)])} could not be estimated in fit "
            f"{listing(lacking.columns[lacking.any()], 5)}, and so has no pooled estimate. Remove "
            "the term, or give every fit a penalty=."
        )
    if len(sizes := {fit.n_subjects for fit in fits}) > 1:
        yield (
            f"The fits have from {min(sizes):,} to {max(sizes):,} subjects, so they may not be "
            "imputations of one data set."
        )
    states = [dict(_transforms(fit._fitted.predictor.saved(fit._fitted.position))) for fit in fits]
    if varying := [call for call, own in states[0].items() if any(x[call] != own for x in states)]:
        yield (
            f"{listing(varying)} takes its knots or its centre from the data, so its coefficients "
            "mean something else in each imputation. The predictions are not affected. To pool "
            "the coefficients, write its constants out."
        )


def _transforms(saved: Any) -> Iterator[tuple[str, Any]]:
    """What each call in a formula has learnt from the data."""
    if isinstance(saved, Mapping):
        yield from ((call, plain(state)) for call, state in saved.get("transforms", {}).items())
        saved = list(saved.values())
    for item in saved if isinstance(saved, list) else ():
        yield from _transforms(item)
