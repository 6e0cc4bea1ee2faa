"""A case-control study with follow-up, from the probabilities that a planner knows."""

from bisect import bisect_left
from typing import Any, cast

import numpy as np

from jaxmsm._errors import InputError, finite_number, whole_number
from jaxmsm.data import MOST_VISITS
from jaxmsm.models import CaseControl, chain_labels, chain_values
from jaxmsm.studies._information import Information, Unidentified
from jaxmsm.studies._power import Labels
from jaxmsm.studies._protocol import Protocol
from jaxmsm.studies._study import Study


class CaseControlStudy(Study):
    """A `Study` of cases and controls, as `case_control_study` returns it.

    Besides the methods of any study, it can find the best share of cases, and compare itself with a
    prospective cohort. The constructor is that of `Study`.

    Args:
        model: A `CaseControl` model.
        truth: The true value of every free label, on the scale of `fit.coef`.
        protocol: A `Protocol` with a count of visits.
        population: The shares of controls and cases, as in `{"diseased": {0: 0.5, 1: 0.5}}`.
        initial: Leave this out, since `truth` gives the initial distribution.
        shapes: Leave this out, since time goes in steps.
        draws: The number of subjects simulated for `test="lr"`.

    Examples:
        >>> import jaxmsm as jm
        >>> moves = [[0.85, 0.15], [0.05, 0.95]]
        >>> study = jm.case_control_study(
        ...     incidence=[0.005, 0.01], initial=[0.5, 0.5], before=moves, after=moves,
        ...     lookback=5, visits=3, case_share=0.5,
        ... )
        >>> round(study.power("log_or[1]", n=500), 2)
        0.7
    """

    def _with_share(self, share: float, **changes: Any) -> "CaseControlStudy":
        name = cast(CaseControl, self.model).diseased
        return self.replace(population={name: {0: 1 - share, 1: share}}, **changes)

    def _strength(self, labels: Labels, information: Information) -> float:
        """One subject's noncentrality. A single label is taken to have an effect of 1."""
        try:
            return self._ranking_test(labels, 0.0).strength(information)
        except Unidentified:
            return 0.0

    def best_case_share(self, labels: Labels = "log_or[1]") -> float:
        """Find the share of cases with least variance for one label, or most power for several.

        Args:
            labels: The label to test, or a list of labels for their joint test.

        Returns:
            The proportion of the subjects who should be cases.

        Examples:
            >>> import jaxmsm as jm
            >>> moves = [[0.85, 0.15], [0.05, 0.95]]
            >>> study = jm.case_control_study(
            ...     incidence=[0.005, 0.01], initial=[0.5, 0.5], before=moves, after=moves,
            ...     lookback=5, visits=3, case_share=0.5,
            ... )
            >>> round(study.best_case_share("log_or[1]"), 2)
            0.63
        """
        from scipy.optimize import minimize_scalar

        controls, cases = (self._with_share(share)._information for share in (0.0, 1.0))

        def mixed(share: float) -> Information:
            return cases._replace(matrix=share * cases.matrix + (1 - share) * controls.matrix)

        self._ranking_test(labels, 0.0).direction(mixed(0.5))
        best = minimize_scalar(
            lambda x: -self._strength(labels, mixed(x)), bounds=(0, 1), options={"xatol": 1e-7}
        )
        return float(best.x)

    def cohort(self, *, visits: int | None = None) -> "CaseControlStudy":
        """Make the prospective study that follows healthy subjects from the start of the lookback.

        Args:
            visits: The number of visits after visit 0. By default it is that of this study.

        Returns:
            A study with the same true parameters, no cases at entry and a lookback of 0.

        Examples:
            >>> import jaxmsm as jm
            >>> moves = [[0.85, 0.15], [0.05, 0.95]]
            >>> study = jm.case_control_study(
            ...     incidence=[0.005, 0.01], initial=[0.5, 0.5], before=moves, after=moves,
            ...     lookback=5, visits=3, case_share=0.5,
            ... )
            >>> round(study.cohort().variance("log_or[1]") / study.variance("log_or[1]"), 1)
            5.4
        """
        protocol = self.protocol
        if visits is not None:
            protocol = self._prepared.with_visits(whole_number(visits, "visits", 1))
        return self._with_share(0.0, model=self.model.replace(lookback=0), protocol=protocol)

    def cohort_visits(self, labels: Labels = "log_or[1]", *, max_visits: int = 1000) -> int:
        """Find the fewest visits with which a cohort of the same size would be as precise.

        Args:
            labels: The label to test, or a list of labels for their joint test.
            max_visits: The most visits to try.

        Returns:
            The number of visits after visit 0.

        Raises:
            InputError: If `max_visits` visits are not enough.

        Examples:
            >>> import jaxmsm as jm
            >>> moves = [[0.85, 0.15], [0.05, 0.95]]
            >>> study = jm.case_control_study(
            ...     incidence=[0.005, 0.01], initial=[0.5, 0.5], before=moves, after=moves,
            ...     lookback=5, visits=3, case_share=0.5,
            ... )
            >>> study.cohort_visits("log_or[1]")
            22
        """
        most, cohort = whole_number(max_visits, "max_visits", 1, MOST_VISITS), self.cohort()
        wanted = self._ranking_test(labels, 0.0).strength(self._information) * (1 - 1e-9)

        def strength(visits: int) -> float:
            prepared = cohort._prepared
            return cohort._strength(labels, prepared.information(prepared.with_visits(visits)))

        visits = 1 + bisect_left(range(1, most + 1), wanted, key=strength)
        if visits > most:
            raise InputError(f"No cohort of up to max_visits={most} visits matches this study.")
        return visits


def case_control_study(
    *,
    incidence: Any,
    initial: Any,
    before: Any,
    after: Any,
    lookback: int,
    visits: int,
    case_share: float,
    dropout_rate: float = 0.0,
) -> CaseControlStudy:
    """Make a case-control study with follow-up, from probabilities.

    The marker has the levels 0, 1 and so on, and the model is `CaseControl`. All probabilities are
    for one step between visits, and must lie strictly between 0 and 1.

    Args:
        incidence: The probability of onset at each level.
        initial: The share of each level at the start of the lookback.
        before: The transition probability matrix of the level while healthy.
        after: The transition probability matrix of the level once diseased.
        lookback: The number of steps before visit 0 at which everyone was healthy.
        visits: The number of visits after visit 0.
        case_share: The proportion of the subjects who are cases. With 0, and a lookback of 0, the
            study is a prospective cohort.
        dropout_rate: The rate at which subjects are lost, per step.

    Returns:
        A `CaseControlStudy`, in which `log_or[1]` is the log odds ratio of level 1 against level 0.

    Examples:
        >>> import jaxmsm as jm
        >>> moves = [[0.85, 0.15], [0.05, 0.95]]
        >>> study = jm.case_control_study(
        ...     incidence=[0.005, 0.01], initial=[0.5, 0.5], before=moves, after=moves,
        ...     lookback=5, visits=3, case_share=0.5,
        ... )
        >>> study.sample_size("log_or[1]")
        633
    """
    size = max(np.size(incidence), 2)
    tables = (
        _probabilities(incidence, "incidence", (size,), summed=False),
        _probabilities(initial, "initial", (size,)),
        _probabilities(before, "before", (size, size)),
        _probabilities(after, "after", (size, size)),
    )
    if not 0 <= finite_number(case_share, "case_share") <= 1:
        raise InputError(f"case_share must lie from 0 to 1, not {case_share!r}.")
    levels = tuple(map(str, range(size)))
    return CaseControlStudy(
        CaseControl(lookback, levels=levels),
        truth=dict(zip(chain_labels(levels), chain_values(*tables), strict=True)),
        protocol=Protocol(
            visits, end=max(whole_number(visits, "visits", 0), 1), dropout_rate=dropout_rate
        ),
        population={"diseased": {0: 1 - case_share, 1: case_share}},
    )


def _probabilities(
    given: Any, name: str, shape: tuple[int, ...], summed: bool = True
) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if (
        values.shape != shape
        or not ((values > 0) & (values < 1)).all()
        or (summed and np.abs(values.sum(axis=-1) - 1).max() > 1e-6)
    ):
        raise InputError(
            f"{name} must be probabilities strictly between 0 and 1, of shape {shape}"
            f"{', with each row summing to 1' * summed}, not {given!r}."
        )
    return values
