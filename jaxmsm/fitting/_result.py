"""The result of a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm._errors import InputError, confidence_level, counted, require_float64, whole_number
from jaxmsm._files import saved_path
from jaxmsm._plain import is_saved
from jaxmsm.batch import Dispatch
from jaxmsm.data import Panel
from jaxmsm.fitting import _saved, _summary, _table
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting._table import Table
from jaxmsm.fitting.diagnostics import _influence
from jaxmsm.fitting.diagnostics._pearson import Groups, PearsonTest, pearson_test
from jaxmsm.fitting.diagnostics._prevalence import prevalence
from jaxmsm.fitting.intervals import _hypotheses
from jaxmsm.fitting.intervals._hypotheses import ChiSquareTest
from jaxmsm.fitting.intervals._profile import profile
from jaxmsm.fitting.posterior import _posterior
from jaxmsm.fitting.posterior._posterior import Posterior
from jaxmsm.fitting.posterior._sample import Sampling, sample
from jaxmsm.fitting.prediction._limits import Interval
from jaxmsm.fitting.prediction._methods import Limits, Predictions, only
from jaxmsm.fitting.resampling._bootstrap import bootstrap
from jaxmsm.fitting.resampling._replicates import Replicates
from jaxmsm.fitting.solving import _diagnosis
from jaxmsm.models import Model

Term = str | Mapping[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Predictions):
    """A fitted model, as `jm.fit` returns it.

    Attributes:
        model: The model that was fitted.
        variance: The kind of variance behind `se` and `cov`.
        maxima: The distinct maxima that the starts reached, highest first, with any penalty.
        history: For EM, the log-likelihood before each iteration, with any penalty. Else empty.
    """

    model: Model
    variance: str
    maxima: tuple[float, ...]
    history: Float[np.ndarray, " iteration"]
    _fitted: Fitted
    _problems: tuple[str, ...]

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, without any penalty; NaN if there is none."""
        return self._fitted.loglik

    @property
    def status(self) -> str:
        """One of "converged", "boundary", "unidentified" and "stopped"."""
        return self._fitted.status

    @property
    def converged(self) -> bool:
        """Whether the supremum was reached: any status but "stopped"."""
        return self.status != "stopped"

    @property
    def penalised(self) -> bool:
        """Whether `penalty=` shrank the estimates. The summary's notes say which."""
        return self._fitted.penalised

    @property
    def problems(self) -> list[str]:
        """Sentences that say what is wrong with the fit, and name the parameters."""
        return list(self._problems)

    @property
    def iterations(self) -> int:
        return int(self._fitted.solution.iterations)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, less the combinations that the data cannot identify."""
        return len(self._fitted.covariance) - int(self._fitted.solution.aliased)

    @property
    def n_subjects(self) -> int:
        """The number of subjects who count towards the likelihood."""
        return self._fitted.sample_summary.n_subjects

    @property
    def n_rows(self) -> int:
        return self._fitted.sample_summary.n_rows

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of subjects as the sample size; whole-number weights count as copies."""
        return float(np.log(self._fitted.sample_summary.size)) * self.n_parameters - 2 * self.loglik

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._fitted.parameters.labels, name="label")

    @property
    def coef(self) -> pd.Series:
        """Estimates by label, on the unconstrained scale. Equal and fixed labels all appear."""
        return pd.Series(
            self._fitted.parameters.values(self._fitted.solution.position),
            self._labels,
            name="coef",
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`: 0 for a fixed label, NaN for one that cannot be estimated."""
        labels = self._labels
        return pd.DataFrame(self._covariance, labels, labels.copy())

    @property
    def _covariance(self) -> Float[np.ndarray, "label label"]:
        gradients = self._fitted.parameters.values.matrix
        known: Bool[np.ndarray, " label"] = self._fitted.solution.estimable(gradients)
        matrix = np.where(
            np.outer(known, known), gradients @ self._fitted.covariance @ gradients.T, np.nan
        )
        return (matrix + matrix.T) / 2

    @property
    def se(self) -> pd.Series:
        """Standard errors: NaN for a label that is fixed or cannot be estimated."""
        variances = np.where(self._fitted.parameters.fixed, np.nan, np.diag(self._covariance))
        return pd.Series(np.sqrt(np.maximum(variances, 0.0)), self._labels, name="se")

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per label: the rate or ratio with its interval, `coef`, `se` and a p-value."""
        parameters, notes = self._fitted.parameters, _diagnosis.notes(self._fitted)
        return _summary.table(self.coef, self.se, parameters.kinds, notes, confidence_level(level))

    def table(
        self,
        *,
        kind: str | None = None,
        level: float = 0.95,
        digits: int | None = None,
        p_values: bool = False,
        interval: Interval = "delta",
    ) -> Table:
        """Tabulate the effects for a paper, with terms in the rows and transitions in the columns.

        Each cell is a hazard ratio with its interval. It is empty where the term does not act on
        the transition, and says so where the effect is fixed or could not be estimated.

        Args:
            kind: Another kind of effect than the hazard ratio, as the column `kind` of `summary`
                names it, such as "odds ratio". A model without hazard ratios gives its first kind.
            level: The confidence level.
            digits: The number of decimals. By default there are two, or as many more as it takes
                to tell an estimate from its limits.
            p_values: Whether each cell also gives the p-value of its Wald test.
            interval: The result of `bootstrap` or `sample`, to take the limits from its draws.

        Returns:
            A DataFrame of text, with the methods `to_html`, `to_latex`, `to_csv` and `to_excel`.
        """
        parameters = self._fitted.parameters
        rows = _table.effects_in(self.summary(level=level), kind, parameters)
        if not (isinstance(interval, str) and interval == "delta"):
            if p_values:
                raise InputError("The p-values are Wald's, so they go only with Wald intervals.")
            rows = self._with_limits(rows, interval, level)
        return _table.table(rows, parameters, digits, p_values)

    def _with_limits(self, rows: pd.DataFrame, interval: Interval, level: float) -> pd.DataFrame:
        """Rows of the summary, with the estimates and limits that some draws give."""
        found = self.estimate(
            lambda coef: [coef[label] for label in rows.index], interval=interval, level=level
        )
        values = np.array([found.value, found.lower, found.upper])
        if self._fitted.parameters.kinds[self._labels.get_loc(rows.index[0])].exponentiated:
            with np.errstate(over="ignore"):
                values = np.exp(values)
        note = rows["note"].where((rows["note"] == "fixed") | np.isnan(values).any(axis=0), "")
        return rows.assign(estimate=values[0], lower=values[1], upper=values[2], note=note)

    def wald_test(
        self, terms: Term | Sequence[Term], *, null: float | Sequence[float] = 0.0
    ) -> ChiSquareTest:
        """Test jointly that each term equals `null`.

        A term is a label, or a contrast such as `{"1->2:sex": 1, "2->3:sex": -1}`. It can also be
        the name of a whole factor or spline: "1->2:site" tests all its columns on that transition,
        and "site" on every transition. "age" stands for a function of it, such as `bs(age, df=3)`.
        """
        return _hypotheses.wald(self._fitted, terms, null)

    def lr_test(self, other: "Fit") -> ChiSquareTest:
        """The likelihood-ratio test between two fits to the same rows, one nested in the other.

        Where only one has some random effect, the p-value allows for the boundary at zero variance.
        """
        if not isinstance(other, Fit):
            raise InputError(f"lr_test takes another fit, not {type(other).__name__}.")
        self._fitted.require_same_data(other._fitted)
        for fit in (self, other):
            fit._fitted.require_likelihood("the test")
            if fit._fitted.penalised:
                raise InputError(
                    "A penalised fit has no likelihood-ratio test. Refit without penalty=."
                )
        return _hypotheses.likelihood_ratio(
            *((fit.n_parameters, fit.loglik, fit._fitted.n_random_effects) for fit in (self, other))
        )

    def profile(
        self, labels: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals on the scale of `coef`, by default for every free label.

        A limit is infinite where the likelihood never falls far enough.
        """
        require_float64()
        return profile(self._fitted, labels, confidence_level(level))

    def decode(self) -> pd.DataFrame:
        """For each row used: the `viterbi` state, and each state's smoothed probability."""
        require_float64()
        return self._fitted.bound.decode(np.asarray(self._fitted.solution.position))

    def classes(self) -> pd.DataFrame:
        """Each subject's posterior probability of each class of a mixture."""
        require_float64()
        return self._fitted.bound.classes(np.asarray(self._fitted.solution.position))

    def random_effects(self) -> pd.DataFrame:
        """For each group, the `mean` and `sd` of each random effect given the group's data."""
        require_float64()
        return self._fitted.bound.random_effects(np.asarray(self._fitted.solution.position))

    def simulate(self, *, seed: int = 0) -> Panel:
        """A panel drawn from the fitted model, at the visits and covariates of the fitted one.

        A subject is followed up to their last row, and keeps their censored codes.
        """
        require_float64()
        self._fitted.require_converged("simulating from it")
        position = np.asarray(self._fitted.solution.position)
        return self._fitted.bound.simulated(position, whole_number(seed, "seed", 0, 2**63 - 1))

    def score_residuals(self) -> pd.DataFrame:
        """Each subject's score in each free parameter, times their weight."""
        return _influence.score_residuals(self._fitted)

    def influence(self) -> pd.DataFrame:
        """By subject and label, `coef` less its value without that subject, to first order.

        The first column, `distance`, is the squared length of that change in standard errors.
        """
        return _influence.influence(self._fitted)

    def prevalence(
        self,
        times: Any = None,
        *,
        by: str | None = None,
        follow_up: float | str | None = None,
        **options: Unpack[Limits],
    ) -> pd.DataFrame:
        """By time and recorded state: `at_risk`, `observed`, and `expected` with its limits.

        Args:
            times: By default, 11 across the panel's range.
            by: A column whose value on their first row puts subjects in groups.
            follow_up: A time, or a column of times, after which a subject is no longer counted.
        """
        return prevalence(self._fitted, times, by, follow_up, **only(options, Limits))

    def pearson_test(
        self,
        replicates: int = 1000,
        *,
        seed: int = 0,
        time_groups: int = 3,
        gap_groups: int = 3,
        risk_groups: int = 3,
        by: str | None = None,
        progress: bool | None = None,
    ) -> PearsonTest:
        """Test the observed moves against the expected, by refitting to simulated panels.

        Intervals are grouped by quantiles of their start, their length and the sum of their rates,
        and by the column `by`.
        """
        groups = Groups(time_groups, gap_groups, risk_groups, by)
        return pearson_test(self._fitted, replicates, seed, groups, progress)

    def bootstrap(
        self,
        replicates: int,
        *,
        seed: int = 0,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: int | str | None = None,
        progress: bool | None = None,
    ) -> Replicates:
        """Refit the model to samples of the subjects, or clusters, drawn with replacement.

        Replicate i depends only on the seed and i. All local devices are used.

        Args:
            executor: A `concurrent.futures.Executor` or a Dask client, whose workers do the work.
            checkpoint: A folder for the finished blocks, from which a rerun goes on.
            memory: The budget of each device, in bytes or such as "4GB". By default, all it has.
            progress: Whether to show it. By default it shows in a terminal or notebook.
        """
        how = Dispatch(progress, executor, checkpoint, memory)
        return bootstrap(self._fitted, replicates, seed, how)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int = 0,
        prior: Any = None,
        warmup: int = 300,
        target_acceptance: float = 0.85,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior with the no-U-turn sampler. It needs the extra `bayes`.

        A `FitWarning` says if the chains have problems.

        Args:
            draws: The number in each chain, after `warmup` steps that tune the sampler.
            prior: Normal priors, given as `penalty=` is to `fit`; by default the fit's own penalty.
                Labels that are left out get a weak one, which `Posterior.prior` shows. Or the whole
                log density, as a JAX function of a dict of `coef` by label.
            target_acceptance: Nearer to 1, steps are shorter and fewer trajectories diverge.
        """
        how = Sampling(draws, chains, warmup, seed, target_acceptance)
        return sample(self._fitted, how, prior, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `jm.load`. It holds no subject's data and no code."""
        _saved.write(path, vars(self), {"coef": self.coef.to_dict(), "se": self.se.to_dict()})

    def _heading(self) -> list[str]:
        lines = [
            f"{type(self.model).__name__} model: {counted(self.n_subjects, 'subject')}, "
            f"{counted(self.n_rows, 'row')}, {counted(self.n_parameters, 'free parameter')}",
            f"Status: {self.status} after {counted(self.iterations, 'iteration')}; {self.variance} "
            "variance",
        ]
        if self.penalised:
            lines.append(
                f"Penalised fit: {counted(self._fitted.shrunk.sum(), 'estimate')} shrunk, so the "
                "intervals and p-values are not those of maximum likelihood"
            )
        if self._fitted.has_likelihood:
            criteria = f", AIC = {self.aic:.3f}, BIC = {self.bic:.3f}"
            rest = " without the penalty" if self.penalised else criteria
            lines.append(f"-2 log L = {-2 * self.loglik:.3f}{rest}")
        if any(":" in label for label in self._fitted.parameters.labels):
            lines.append("Baselines are at covariates of 0, and each factor's reference level")
        return lines

    def __repr__(self) -> str:
        return _summary.as_text(self._heading(), self.summary(), self.problems)

    def _repr_html_(self) -> str:
        return _summary.as_html(self._heading(), self.summary(), self.problems)


def load(
    path: str | os.PathLike[str],
    *,
    panel: Panel | None = None,
    function: Callable[..., Any] | None = None,
    model: Model | None = None,
) -> Any:
    """Open a file from `Fit.save`, with the same summary and predictions, or from `Posterior.save`.

    Args:
        panel: The data that were fitted, for what needs them, such as `bootstrap` and `screen`.
        function: The model's function of your own, such as a `Custom`'s rates.
        model: In its place the whole model, if that has several, or objects among its `params`.
    """
    if not is_saved(saved_path(path), _posterior.FORMAT):
        return Fit(**_saved.read(path, panel, function, model))
    if not (panel is function is model is None):
        raise InputError("That file holds a posterior, which needs no panel=, function= or model=.")
    return _posterior.read_posterior(saved_path(path))


def converged_state(fit: Any, what: str) -> Fitted:
    if not isinstance(fit, Fit):
        raise InputError(f"The first argument must be a fit from jm.fit, not {type(fit).__name__}.")
    require_float64()
    fit._fitted.require_converged(what)
    return fit._fitted


def warm_start(fit: Fit) -> dict[str, float]:
    """Values from which to fit the model to similar data."""
    parameters = fit._fitted.parameters
    return dict(zip(parameters.labels, parameters.values(fit._fitted.restart()), strict=True))
