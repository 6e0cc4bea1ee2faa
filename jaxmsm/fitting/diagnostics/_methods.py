"""The methods of a fit that look at its subjects, and check it against their data."""

from typing import Any, Unpack

import pandas as pd

from jaxmsm._errors import checked_seed, require_float64
from jaxmsm.data import Panel
from jaxmsm.fitting._state import Fitted
from jaxmsm.fitting.diagnostics import _influence
from jaxmsm.fitting.diagnostics._pearson import Groups, PearsonTest, pearson_test
from jaxmsm.fitting.diagnostics._prevalence import prevalence
from jaxmsm.fitting.prediction._methods import Limits, only


class Diagnostics:
    """What a `Fit` says of its own data. A saved fit has to be opened with its panel for these."""

    _fitted: Fitted

    def decode(self) -> pd.DataFrame:
        """Estimate the true state at each visit, as msm's `viterbi.msm` does.

        It is for hidden models, and for others with censored states.

        Returns:
            A DataFrame with a row for each row used, under its index in the panel. It has the
            subject, the time and what was recorded. `viterbi` is the most probable sequence of
            states. `p_1`, `p_2` and so on are the probabilities of each state, given all of the
            subject's rows.

        Examples:
            >>> import jaxmsm as jm
            >>> markov = jm.Markov(["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"], deaths=[4])
            >>> errors = jm.Misclassification(["1->2", "2->1", "2->3", "3->2"])
            >>> model = jm.Hidden(markov, errors, initial=[1, 2])
            >>> fit = jm.fit(model, jm.datasets.cohort(state="misread"), starts=1)
            >>> print(fit.decode().query("id == 1").round(2))
               id  time  misread viterbi   p_1   p_2   p_3  p_4
            2   1  0.00        2       2  0.05  0.95  0.00  0.0
            3   1  1.12        2       2  0.00  0.99  0.00  0.0
            4   1  2.07        2       2  0.00  0.97  0.03  0.0
            5   1  2.63        4       4  0.00  0.00  0.00  1.0
        """
        require_float64()
        return self._fitted.bound.decode(self._fitted.position)

    def classes(self) -> pd.DataFrame:
        """Give each subject's posterior probability of each class of a `Mixture`.

        Returns:
            A DataFrame with a row for each subject used, and a column for each class.

        Examples:
            Subject 1 stands for 40 people who move at once, 2 for 20 who move later, and 3 for 40
            who never do.

            >>> import jaxmsm as jm
            >>> visits = {
            ...     "id": [1, 1, 2, 2, 2, 3, 3],
            ...     "time": [0, 1, 0, 1, 2, 0, 2],
            ...     "state": [0, 1, 0, 0, 1, 0, 0],
            ...     "n": [40, 40, 20, 20, 20, 40, 40],
            ... }
            >>> panel = jm.Panel(visits, subject="id", time="time", state="state", weights="n")
            >>> model = jm.Mixture(jm.Markov(["0->1"]), classes={"stayer": [], "mover": ["0->1"]})
            >>> print(jm.fit(model, panel).classes().round(2))
            class  stayer  mover
            id
            1         0.0    1.0
            2         0.0    1.0
            3         0.5    0.5
        """
        require_float64()
        return self._fitted.bound.classes(self._fitted.position)

    def random_effects(self) -> pd.DataFrame:
        """Predict each group's effects in a `RandomEffects` model, given the group's data.

        Returns:
            A DataFrame with a row for each group, or for each subject if the model has no `by`.
            Each effect has two columns, such as `mean[1->2]` and `sd[1->2]`, on the log scale.

        Examples:
            >>> import jaxmsm as jm
            >>> markov = jm.Markov(["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"], deaths=[4])
            >>> model = jm.RandomEffects(markov, on=["1->2"], by="site")
            >>> print(jm.fit(model, jm.datasets.cohort()).random_effects().round(2))
                   mean[1->2]  sd[1->2]
            site
            east        -0.08      0.08
            north       -0.11      0.08
            west         0.19      0.08
        """
        require_float64()
        return self._fitted.bound.random_effects(self._fitted.position)

    def simulate(self, *, seed: int = 0) -> Panel:
        """Simulate new data from the fitted model, at the visits and covariates of the real data.

        A subject is followed up to their last row, and keeps their censored codes. Exactly timed
        deaths and jumps get rows at their new times.

        Args:
            seed: The seed of the random numbers. The same seed gives the same data.

        Returns:
            A `Panel`, to which the model can be fitted again.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> panel = fit.simulate(seed=1)
            >>> panel.n_subjects, jm.fit(fit.model, panel).status
            (600, 'converged')
        """
        require_float64()
        self._fitted.require_converged("simulating from it")
        seed = checked_seed(seed)
        return self._fitted.bound.simulated(self._fitted.position, seed)

    def score_residuals(self) -> pd.DataFrame:
        """Give each subject's score: the gradient of their log-likelihood, times their weight.

        Returns:
            A DataFrame with a row for each subject used, and a column for each free parameter.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.score_residuals()[["1->2", "2->3"]].head(3).round(2))
            label  1->2  2->3
            id
            1      0.07 -0.20
            2     -1.59 -0.01
            3     -0.84 -0.39
        """
        return _influence.score_residuals(self._fitted)

    def influence(self) -> pd.DataFrame:
        """Measure how much each subject changes the estimates, without refitting.

        Returns:
            A DataFrame with a row for each subject used. The column of each label is `coef` less
            its value without that subject, to first order. The first column, `distance`, is the
            squared length of that change in standard errors. A distance above 1 is large.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> fit.influence()["distance"].nlargest(2).round(2).to_dict()
            {110: 0.11, 293: 0.1}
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
        """Compare the observed and expected numbers in each state, as `prevalence.msm` does.

        A subject is counted in their last recorded state, so the observed counts lag the expected
        ones if visits are far apart. `jm.plot.prevalence` draws the comparison.

        Args:
            times: The times at which to count. By default there are 11, across the panel's range.
            by: A column whose value on their first row puts subjects in groups.
            follow_up: A time, or a column of times, after which a subject is no longer counted.
                Without it, the dead stay in the count after the living have left it.
            **options: `level`, `interval`, `draws` and `seed`, as `help(jm.Fit)` describes them.

        Returns:
            A DataFrame indexed by any group, `time` and recorded `state`. Its columns are
            `at_risk`, `observed`, `expected`, and the limits `lower` and `upper` of the expected
            count. Those limits leave out the sampling error of `observed`.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> print(fit.prevalence([3])[["at_risk", "observed", "expected"]].round())
                        at_risk  observed  expected
            time state
            3.0  1        600.0     236.0     234.0
                 2        600.0     156.0     147.0
                 3        600.0      57.0      71.0
                 4        600.0     151.0     148.0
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
        """Test the goodness of fit, by comparing the observed and expected numbers of moves.

        The intervals between visits are grouped by quantiles. The p-value comes from refitting the
        model to panels that are simulated from it. The test does not take measurements, weights,
        clusters, or exactly timed moves other than deaths.

        Args:
            replicates: The number of simulated panels.
            seed: The seed of the simulations.
            time_groups: The number of groups by the time at which an interval begins.
            gap_groups: The number of groups by its length.
            risk_groups: The number of groups by the sum of its fitted rates.
            by: A column to group by as well. It is read on the row where an interval begins.
            progress: Whether to show progress. By default it shows in a terminal or notebook.

        Returns:
            A `PearsonTest`. Print it to see the cells with the largest residuals.

        Examples:
            >>> import jaxmsm as jm
            >>> fit = jm.datasets.cohort_fit()
            >>> test = fit.pearson_test(19, risk_groups=1)  # take 1000 for a paper
            >>> round(test.statistic), test.p_value > 0.05
            (32, True)
        """
        groups = Groups(time_groups, gap_groups, risk_groups, by)
        return pearson_test(self._fitted, replicates, seed, groups, progress)
