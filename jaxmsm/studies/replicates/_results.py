"""The fits of a simulation study, and their summary."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, confidence_level, finite_number, whole_number
from jaxmsm.data import Panel
from jaxmsm.fitting import Replicates, normal_quantile
from jaxmsm.studies.replicates import _measures
from jaxmsm.studies.replicates._measures import Estimates, as_columns, mean, share

_UNSHOWN = "^(mse|relative_se_error|bias_eliminated_coverage|lr_null)"  # in the printed table


@dataclass(frozen=True, repr=False, eq=False)
class StudyReplicates(Replicates):
    """The fits of simulated data sets, as `Study.replicate` returns them.

    Every replicate is kept, whatever its status.

    Attributes:
        coef: A DataFrame of estimates, with a row for each replicate and a column for each label.
        se: Their standard errors, in the same form.
        loglik: The log-likelihood of each fit.
        status: The status of each fit.
        converged: Whether each fit converged.
        counts: The number of fits with each status.
        statistics: A DataFrame of what `statistic=` returned for each replicate.
        lr_p_values: A DataFrame of each replicate's p-values for the `lr_tests`.

    Examples:
        >>> import jaxmsm as jm
        >>> study = jm.Study(
        ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
        ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
        ... )
        >>> runs = study.replicate(200, 100, seed=1)
        >>> runs.coef.mean().round(2).to_dict()
        {'1->2': -1.01, '1->2:x': 0.52}
    """

    _statistics: dict[str, np.ndarray]
    _panel: Callable[[int], Panel]
    _estimands: Estimates | None = None
    _p_values: pd.DataFrame | None = None
    _nulls: dict[str, float] | None = None

    @property
    def statistics(self) -> pd.DataFrame:
        """A table of what `statistic=` returned, with a row for each replicate."""
        return pd.DataFrame(self._statistics, self._index, copy=True)

    @property
    def lr_p_values(self) -> pd.DataFrame:
        """The p-values of the `lr_tests` by replicate, which are NaN where either fit stopped."""
        return pd.DataFrame(self._p_values, self._index, copy=True)

    def panel(self, replicate: int) -> Panel:
        """Draw the data of one replicate again, for example to look into a fit that failed.

        Args:
            replicate: The number of the replicate, from 0.

        Returns:
            The `Panel` that was fitted.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.replicate(200, 100, seed=1)
            >>> runs.panel(3).n_subjects
            200
        """
        if whole_number(replicate, "replicate", 0) >= len(self):
            raise InputError(
                f"There is no replicate {replicate}. They are numbered 0 to {len(self) - 1}."
            )
        return self._panel(replicate)

    @property
    def _estimates(self) -> Estimates:
        """The estimates of the parameters, and then of the estimands."""
        unbounded = pd.Series(np.inf, self._reference.index)
        own = Estimates(self.coef, self.se, self._reference, -unbounded, unbounded)
        return own if self._estimands is None else own.beside(self._estimands)

    def estimates(self, *, level: float = 0.95) -> pd.DataFrame:
        """List the estimates from every fit, with their confidence intervals.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A DataFrame with a row for each replicate and label. Its columns are `replicate`,
            `label`, `status`, `truth`, `estimate`, `se`, `lower`, `upper`, `z`, and with `lr_tests`
            also `lr_p_value`. `z` is the distance from the truth in standard errors, on the scale
            of the interval.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.replicate(200, 100, seed=1)
            >>> print(runs.estimates()[["replicate", "label", "estimate", "se"]].head(2).round(2))
               replicate   label  estimate    se
            0          0    1->2     -1.12  0.14
            1          0  1->2:x      0.47  0.19
        """
        own = self._estimates
        lower, upper = own.limits(confidence_level(level))
        tables = {"estimate": own.value, "se": own.se, "lower": lower, "upper": upper}
        tables["z"] = own.distance(own.truth) * np.sign(own.value - own.truth)
        if self._p_values is not None:
            tables["lr_p_value"] = self.lr_p_values
        labels = self._labels(own)
        found = pd.MultiIndex.from_product([self._index, labels]).to_frame(index=False)
        found["status"] = self.status.to_numpy().repeat(len(labels))
        found["truth"] = np.tile(own.truth.reindex(labels), len(self))
        return found.assign(
            **{k: x.reindex(columns=labels).to_numpy().ravel() for k, x in tables.items()}
        )

    def summary(
        self,
        *,
        level: float = 0.95,
        null: float | Mapping[str, float] = 0.0,
        truth: Mapping[str, float] | None = None,
        reference: "StudyReplicates | None" = None,
    ) -> pd.DataFrame:
        """Compute the performance measures of Morris, White and Crowther (2019).

        Each label's measures use the fits in which it is estimable.

        Args:
            level: The confidence level of the intervals. Tests have a size of 1 - `level`.
            null: The null value of the Wald test behind `rejection`, or a dict of them by label.
            truth: A dict of true values for labels that the true model lacks, or to override its
                own.
            reference: The replicates of another analysis of the same data sets. The column
                `relative_precision` is then its variance over that of this one.

        Returns:
            A DataFrame indexed by label, with any estimands after the parameters. It has the
            columns `truth` and `mean`, and the measures `bias`, `empirical_se`, `model_se`,
            `coverage`, `rejection`, `mse`, `relative_se_error` and `bias_eliminated_coverage`. Each
            measure has its Monte Carlo standard error in a column such as `bias_mcse`. `n_used` and
            `n_failed` count the fits that were and were not used, and `n_converged` and the like
            count each status. With `lr_tests` there are also `lr_null`, `lr_rejection` and
            `lr_n_failed`.

        Examples:
            >>> import jaxmsm as jm
            >>> study = jm.Study(
            ...     jm.Markov(["1->2"], covariates="x"), truth={"1->2": -1.0, "1->2:x": 0.5},
            ...     protocol=jm.Protocol(4, end=2), population={"x": jm.Bernoulli(0.5)},
            ... )
            >>> runs = study.replicate(200, 100, seed=1)
            >>> print(runs.summary()[["bias", "empirical_se", "model_se", "coverage"]].round(2))
                    bias  empirical_se  model_se  coverage
            label
            1->2   -0.01          0.13      0.14      0.94
            1->2:x  0.02          0.19      0.18      0.94
        """
        own, limit = self._estimates, normal_quantile(confidence_level(level))
        true = _by_label(own.truth, {} if truth is None else truth, "truth")
        if not hasattr(null, "items"):
            null = dict.fromkeys(true.index, finite_number(null, "null"))
        nulls = _by_label(pd.Series(0.0, true.index), null, "null")
        values = own.usable
        used = pd.concat([values.count(), self.lr_p_values.count()]).groupby(level=0).first()
        from_truth, from_null, from_mean = map(own.distance, (true, nulls, values.mean()))
        columns = {"truth": true, "mean": values.mean()} | as_columns(
            bias=(values.mean() - true, values.sem()),
            empirical_se=_measures.standard_deviation(values),
            model_se=mean(own.se),
            coverage=share(from_truth <= limit, from_truth),
            rejection=share(from_null > limit, from_null),
        )
        columns |= {"n_used": used, "n_failed": len(self) - used}
        columns |= {f"n_{status}": count for status, count in self.counts.items()}
        columns |= as_columns(
            mse=mean((values - true) ** 2),
            relative_se_error=_measures.relative_se_error(values, own.se),
            bias_eliminated_coverage=share(from_mean <= limit, from_mean),
        )
        if reference is not None:
            theirs = self._paired(reference)._estimates.usable
            columns |= as_columns(relative_precision=_measures.relative_precision(values, theirs))
        if self._p_values is not None:
            p, columns["lr_null"] = self._p_values, pd.Series(self._nulls)
            columns |= as_columns(lr_rejection=share(p < 1 - level, p))
            columns["lr_n_failed"] = p.isna().sum()
        return pd.DataFrame(columns, self._labels(own))

    def _labels(self, estimates: Estimates) -> pd.Index:
        """The labels of the estimates, and then those of any joint tests."""
        return estimates.truth.index.union(self.lr_p_values.columns, sort=False).rename("label")

    def _paired(self, other: Any) -> "StudyReplicates":
        if not isinstance(other, StudyReplicates) or len(other) != len(self):
            raise InputError(
                "reference must be the replicates of another analysis, with the same study, n, "
                "seed and number."
            )
        return other

    def _shown(self) -> pd.DataFrame:
        table = super()._shown()
        return table.drop(columns=table.filter(regex=_UNSHOWN).columns)


def require_labels(given: Collection[str], known: Collection[str], what: str) -> None:
    for label in given:
        if label not in known:
            raise InputError(
                f"{what} names {label!r}, which is no parameter. {choices(label, known)}"
            )


def _by_label(values: pd.Series, changes: Any, what: str) -> pd.Series:
    require_labels(changes.keys(), values.index, what)
    values = values.copy()
    for label, value in changes.items():
        values[label] = finite_number(value, f"{what}[{label!r}]")
    return values
