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
    """A `Study` that can also choose its share of cases, and compare itself with a cohort."""

    def _with_share(self, share: float, **changes: Any) -> "CaseControlStudy":
        name = cast(CaseControl, self.model).diseased
        return self.replace(population={name: {0: 1 - share, 1: share}}, **changes)

    def _strength(self, labels: Labels, information: Information) -> float:
        """The noncentrality; for one label, of an effect of 1."""
        try:
            return self._ranking_test(labels, 0.0).strength(information)
        except Unidentified:
            return 0.0

    def best_case_share(self, labels: Labels = "log_or[1]") -> float:
        """The share of cases that gives one label its least variance, or several the most power."""
        from scipy.optimize import minimize_scalar

        controls, cases = (self._with_share(share)._information for share in (0.0, 1.0))

        def mixed(share: float) -> Information:
            return cases._replace(matrix=share * cases.matrix + (1 - share) * controls.matrix)

        self._ranking_test(labels, 0.0).direction(mixed(0.5))
        return float(
            minimize_scalar(
                lambda x: -self._strength(labels, mixed(x)), bounds=(0, 1), options={"xatol": 1e-7}
            ).x
        )

    def cohort(self, *, visits: int | None = None) -> "CaseControlStudy":
        """The prospective study of healthy subjects from the start of the lookback."""
        protocol = (
            self.protocol
            if visits is None
            else self._prepared.with_visits(whole_number(visits, "visits", 1))
        )
        model = self.model.replace(lookback=0)
        return self._with_share(0.0, model=model, protocol=protocol)

    def cohort_visits(self, labels: Labels = "log_or[1]", *, max_visits: int = 1000) -> int:
        """The fewest visits with which a cohort of the same size would do as well."""
        most, cohort = whole_number(max_visits, "max_visits", 1, MOST_VISITS), self.cohort()
        wanted = self._ranking_test(labels, 0.0).strength(self._information) * (1 - 1e-9)
        visits = 1 + bisect_left(
            range(1, most + 1),
            wanted,
            key=lambda count: cohort._strength(labels, cohort._with_visits(count)),
        )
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
    """A study of a marker with levels 0, 1 and so on. All probabilities are for one step.

    Args:
        incidence: Of onset, at each level.
        initial: The levels' shares at the start of the lookback.
        before, after: The transition matrices of the level, while healthy and once diseased.
        visits: Those after visit 0.
        case_share: With 0, and a lookback of 0, the study is a prospective cohort.
        dropout_rate: Per step.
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
