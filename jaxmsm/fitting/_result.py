"""The result of a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import InputError, confidence_level, counted, require_float64
from jaxmsm._files import saved_path
from jaxmsm._serialisation import is_saved
from jaxmsm.batch import Dispatch
from jaxmsm.data import Panel
from jaxmsm.fitting import _saved, _summary, _table
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting._table import Table
from jaxmsm.fitting.diagnostics._methods import Diagnostics
from jaxmsm.fitting.intervals import _hypotheses
from jaxmsm.fitting.intervals._hypotheses import ChiSquareTest
from jaxmsm.fitting.intervals._profile import profile
from jaxmsm.fitting.posterior import _posterior
from jaxmsm.fitting.posterior._posterior import Posterior
from jaxmsm.fitting.posterior._sample import Sampling, sample
from jaxmsm.fitting.prediction._limits import Interval
from jaxmsm.fitting.prediction._methods import Predictions
from jaxmsm.fitting.resampling._bootstrap import bootstrap
from jaxmsm.fitting.resampling._replicates import Replicates
from jaxmsm.fitting.solving import _diagnosis
from jaxmsm.models import Model

Term = str | Mapping[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Predictions, Diagnostics):
    """A fitted model, as `jm.fit` returns it.

    Print it to see the estimates. Each parameter has a label: "1->2" is the log of that rate at
    covariates of 0, and "1->2:age" is the log hazard ratio of age on it.

    A model in continuous time also makes predictions, such as `rates`, `transition_matrix`,
    `occupancy` and `life_expectancy`. Each returns an `Estimate`, and takes the options below.
    Their times are on the panel's time scale, and are not lengths of time from `start`.

    Prediction options:
        at: A dict of covariate values. One that is left out takes its mean, or a factor its
            reference level. For a mixture, "class" names a class. With random effects,
            "random_effects" gives their values, or the column of groups names a group; without
            either, the prediction is marginal.
        by: A dict of lists of covariate values, such as `{"sex": [0, 1]}`. The prediction is made
            with each combination of them added to `at`, and gains a first axis for each name.
        population: A table of covariates. The prediction is averaged over its rows, and `at`
            overrides its columns.
        weights: The population's column of weights, or False for none. By default it is the column
            that weighted the fit, if the population has it.
        path: A table of covariates that change. Each row holds from the time in its column `time`.
            It overrides `population`, and `at` overrides it.
        advancing: Covariates that the model held constant, to let grow with time. That is biased
            and gives a warning, so prefer the model's own `advancing`. Either way, give their
            values as at `start`, or as at the earliest of several times.
        versus: Changes to `at`. The result is then a contrast against the prediction there.
        contrast: With `versus`, "difference" (the default) or "ratio".
        level: The confidence level, which is 0.95 by default.
        interval: "delta" (the default) for the delta method, "normal" for percentiles over normal
            draws of the parameters, or "bootstrap" for percentiles over refits. It can also be the
            result of `bootstrap` or `sample`.
        draws: The number of draws for "normal" and "bootstrap", which is 1000 by default.
        seed: The seed of those draws, which is 0 by default.

    Attributes:
        model: The model that was fitted.
        variance: The kind of variance behind `se` and `cov`: "observed", "expected" or "robust".
        maxima: The log-likelihoods of the distinct maxima that the starts reached, highest first,
            with any penalty.
        history: For EM, the log-likelihood before each iteration, with any penalty. For other
            methods it is empty.

    Examples:
        This is the gain in survival from treatment at age 70, with its interval.

        >>> import jaxmsm as jm
        >>> fit = jm.datasets.cohort_fit()
        >>> gain = fit.survival([5, 10], at={"age": 70, "treated": 1}, versus={"treated": 0})
        >>> print(gain.to_frame().round(2))
              value    se  lower  upper
        time
        5.0    0.07  0.02   0.04   0.11
        10.0   0.10  0.02   0.06   0.15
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
        """How the fit ended: "converged", "boundary", "unidentified" or "stopped".

        "boundary" is a maximum at which a parameter is infinite, as for a rate of zero.
        "unidentified" is one that is flat in some direction. "stopped" is short of a maximum.
        """
        return self._fitted.status

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum, which is so for any status but "stopped"."""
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
        """The number of iterations that the solver took."""
        return int(self._fitted.solution.iterations)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, less the combinations that the data cannot identify."""
        return self._fitted.n_parameters

    @property
    def n_subjects(self) -> int:
        """The number of subjects who count towards the likelihood."""
        return self._fitted.sample_summary.n_subjects

    @property
    def n_rows(self) -> int:
        """The number of the panel's rows that the fit used."""
        return self._fitted.sample_summary.n_rows

    @property
    def aic(self) -> float:
        """Akaike's information criterion, which is -2 `loglik` + 2 `n_parameters`."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, whose sample size is the number of subjects.

        Whole-number weights count as copies of a subject.
        """
        return float(np.log(self._fitted.sample_summary.size)) * self.n_parameters - 2 * self.loglik

    @property
    def coef(self) -> pd.Series:
        """The estimates by label, with rates and hazard ratios on the log scale.

        Labels that are fixed, or equal to others, appear too.
        """
        return self._fitted.coef

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`: 0 for a fixed label, NaN for one that cannot be estimated."""
        gradients = self._fitted.parameters.values.matrix
        known, labels = self._fitted.solution.estimable(gradients), self.coef.index
        matrix = gradients @ self._fitted.covariance @ gradients.T
        matrix = np.where(np.outer(known, known), (matrix + matrix.T) / 2, np.nan)
        return pd.DataFrame(matrix, labels, labels.copy())

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`: NaN for a label that is fixed or cannot be estimated."""
        variances = np.where(self._fitted.parameters.fixed, np.nan, np.diag(self.cov))
        return pd.Series(np.sqrt(np.maximum(variances, 0.0)), self.coef.index, name="se")

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every parameter, with its Wald interval and test.

        Args:
            level: The confidence level.

        Returns:
            A DataFrame indexed by label. `kind` says what the parameter is, such as a hazard ratio.
            `estimate`, `lower` and `upper` are on that scale, and `coef` and `se` on the scale of
            the fit. `z` and `p_value` test that an effect's `coef` is 0. `note` marks a parameter
            that is fixed, penalised or could not be estimated.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> rows = fit.summary().loc[["2->3", "1->2:site[north]", "1->2:site[west]"]]
            >>> print(rows[["kind", "estimate", "lower", "upper"]].round(2))
                                      kind  estimate  lower  upper
            label
            2->3                      rate      0.32   0.26   0.39
            1->2:site[north]  hazard ratio      0.97   0.75   1.26
            1->2:site[west]   hazard ratio      1.47   1.14   1.89
        """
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

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.table().loc[["age", "site[north]", "site[west]"], ["1->2"]])
                                      1->2
            age          1.03 (1.01, 1.04)
            site[north]  0.97 (0.75, 1.26)
            site[west]   1.47 (1.14, 1.89)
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
        if self._fitted.parameters.kinds[self.coef.index.get_loc(rows.index[0])].exponentiated:
            with np.errstate(over="ignore"):
                values = np.exp(values)
        note = rows["note"].where((rows["note"] == "fixed") | np.isnan(values).any(axis=0), "")
        return rows.assign(estimate=values[0], lower=values[1], upper=values[2], note=note)

    def wald_test(
        self, terms: Term | Sequence[Term], *, null: float | Sequence[float] = 0.0
    ) -> ChiSquareTest:
        """Test jointly that some parameters, or contrasts of them, have given values.

        Args:
            terms: A term or a list of them. A term is a label, or a contrast such as
                `{"1->2:sex": 1, "2->3:sex": -1}`. It can also be the name of a whole factor or
                spline: "1->2:site" tests all its columns on that transition, and "site" on every
                transition. "age" also stands for a function of it, such as `bs(age, df=3)`.
            null: The value under the null hypothesis, on the scale of `coef`. Give one number, or
                one for each label or contrast.

        Returns:
            A `ChiSquareTest`, with `statistic`, `df` and `p_value`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> test = fit.wald_test("site")
            >>> round(test.statistic, 1), test.df
            (13.2, 2)
            >>> round(fit.wald_test({"1->2:treated": 1, "2->3:treated": -1}).p_value, 2)
            0.38
        """
        return _hypotheses.wald(self._fitted, terms, null)

    def lr_test(self, other: "Fit") -> ChiSquareTest:
        """Compare two nested models by the likelihood-ratio test.

        It is for you to ensure that one model is nested in the other. Where only one has some
        random effect, the p-value allows for the boundary at zero variance.

        Args:
            other: A larger or smaller fit to the same rows. Neither fit may have a penalty or a
                robust variance.

        Returns:
            A `ChiSquareTest`, with `statistic`, `df` and `p_value`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> smaller = fit.model.replace(covariates={"1->2": "age + treated + site"})
            >>> test = fit.lr_test(jm.fit(smaller, jm.datasets.cohort()))
            >>> round(test.statistic, 1), test.df, round(test.p_value, 4)
            (11.4, 1, 0.0007)
        """
        if not isinstance(other, Fit):
            raise InputError(f"lr_test takes another fit, not {type(other).__name__}.")
        return _hypotheses.likelihood_ratio(self._fitted, other._fitted)

    def profile(
        self, labels: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Compute profile-likelihood intervals, which suit weakly identified parameters.

        The fit must not have a robust variance.

        Args:
            labels: A label or a list of them. By default they are all that are not fixed.
            level: The confidence level.

        Returns:
            A DataFrame indexed by label, with the columns `coef`, `lower` and `upper`, all on the
            scale of `coef`. A limit is infinite where the likelihood never falls far enough.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.profile("1->4").round(2))
                   coef  lower  upper
            label
            1->4  -2.98  -3.26  -2.74
        """
        require_float64()
        return profile(self._fitted, labels, confidence_level(level))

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
            replicates: The number of samples.
            seed: The seed from which they are drawn.
            executor: A `concurrent.futures.Executor` or a Dask client, whose workers do the work.
            checkpoint: A folder for finished work, from which the same call resumes.
            memory: The budget of each device, in bytes or such as "4GB". By default, all it has.
            progress: Whether to show progress. By default it shows in a terminal or notebook.

        Returns:
            The `Replicates`. See their `summary`, or pass them to a prediction as `interval=`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> runs = fit.bootstrap(10)  # take 1000 for a paper
            >>> runs.counts
            {'converged': 10, 'boundary': 0, 'unidentified': 0, 'stopped': 0}
            >>> stay = fit.sojourn(interval=runs)["1"]
            >>> bool(stay.lower < stay.value < stay.upper)
            True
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
        """Draw from the posterior distribution with the no-U-turn sampler.

        It needs the extra `bayes`. A `FitWarning` says if the chains have problems.

        Args:
            draws: The number of draws to keep from each chain.
            chains: The number of chains.
            seed: The seed of the random numbers.
            prior: Normal priors, given as `penalty=` is to `fit`; by default the fit's own penalty.
                Labels that are left out get a weak one, which `Posterior.prior` shows. It can also
                be the whole log density, as a JAX function of a dict of `coef` by label.
            warmup: The number of steps that tune the sampler before each chain's draws.
            target_acceptance: Nearer to 1, steps are shorter and fewer trajectories diverge.
            progress: Whether to show progress. By default it shows in a terminal or notebook.

        Returns:
            A `Posterior`. See its `summary`, or pass it to a prediction as `interval=`.

        Examples:
            Of 500 people, 100 have left state 1 after a year.

            >>> import jaxmsm as jm
            >>> rows = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": [1, 1, 1, 2]}
            >>> rows["n"] = [400, 400, 100, 100]
            >>> panel = jm.Panel(rows, subject="id", time="t", state="s", weights="n")
            >>> fit = jm.fit(jm.Markov(["1->2"]), panel)
            >>> posterior = fit.sample(prior={"1->2": (-1.0, 2.0)})
            >>> round(float(posterior.coef["1->2"].mean()), 1)
            -1.5
        """
        how = Sampling(draws, chains, warmup, seed, target_acceptance)
        return sample(self._fitted, how, prior, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a JSON file, which `jm.load` opens.

        The file holds no subject's rows and no code.

        Args:
            path: The file to write.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> fit.save("fit.json")
            >>> jm.load("fit.json").coef.equals(fit.coef)
            True
        """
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
    """Open a file that `Fit.save` or `Posterior.save` wrote.

    A loaded fit has the same summary, tests and predictions as the one that was saved.

    Args:
        path: The file to open.
        panel: The data that were fitted. Only what reads the data needs them, such as `bootstrap`,
            `profile`, `decode`, `forecast` and `jm.screen`. Other data are refused.
        function: The function of your own that the model has, such as a `Custom`'s rates.
        model: The whole model, in place of `function`, if it has several functions or has objects
            among its `params`.

    Returns:
        A `Fit` or a `Posterior`, whichever the file holds.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.datasets.cohort_fit().save("fit.json")
        >>> fit = jm.load("fit.json")
        >>> fit.status, round(float(fit.coef["1->2:treated"]), 2)
        ('converged', -0.33)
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
    values = parameters.values(fit._fitted.solution.restart())
    return dict(zip(parameters.labels, values, strict=True))
