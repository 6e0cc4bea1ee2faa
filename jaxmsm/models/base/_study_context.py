"""What a model is told of a study, before there are any data."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import InputError
from jaxmsm.data import Formula, Panel


class StudyContext(NamedTuple):
    """A population and a span of time, before there are any data.

    Attributes:
        profiles: A row of covariates for each kind of subject.
        drawing: The probability with which each is drawn.
        horizon: No row is later than this after a subject's entry.
        longest: No interval between rows is longer than this.
        initial: For a model without its own, the probability of each state at time 0, by label.
        spread: The standard deviation of a measurement, if it is known.
        processes: The covariates that are functions of (key, times, covariates so far).
        visits: How many are planned.
        truth: The true values as given, from which some families learn their labels and scales.
        trial: Data from the true model, if this context is for another.
        estimates: That other model's values, as fitted to those data.
        advancing: The slopes of the covariates that grow with time in the true model.
        entry: The time at which each profile enters, unless all do at 0.
        shapes: The Weibull shapes of transitions whose rates depend on the time in a state.
    """

    profiles: pd.DataFrame
    drawing: Float[np.ndarray, " profile"]
    horizon: float
    longest: float
    initial: Any
    processes: Mapping[str, Any]
    visits: int
    truth: Mapping[str, Any]
    spread: float = 1.0
    trial: Any = None
    estimates: Mapping[str, float] | None = None
    advancing: Mapping[str, float] | None = None
    entry: Float[np.ndarray, " profile"] | None = None
    shapes: Mapping[str, float] | None = None

    def require_constant_covariates(self) -> None:
        for name in self.processes:
            raise InputError(
                f"The population gives {name} as a function, which this model cannot take. Give "
                "its distribution, or a DataFrame of rows."
            )

    @property
    def entry_times(self) -> Float[np.ndarray, " profile"]:
        return np.zeros(len(self.profiles)) if self.entry is None else self.entry

    def panel(self, time: str = "<time>") -> Panel:
        """Each profile as a subject seen at entry and at the horizon, so that formulas apply."""
        count = len(self.profiles)
        frame = self.profiles.take(np.arange(count).repeat(2)).reset_index(drop=True)
        frame["<subject>"] = np.arange(count).repeat(2)
        frame[time] = np.add.outer(self.entry_times, [0.0, self.horizon]).ravel()
        return _Profiles(frame, subject="<subject>", time=time, state=time)


class _Profiles(Panel):
    """Rows that stand for a population, though not in its proportions."""

    def column(self, name: Hashable, role: str = "The model uses") -> pd.Series:
        if name not in self._frame:
            raise InputError(
                f"{role} the covariate {name!r}. Give its distribution in population=."
            )
        return super().column(name, role)

    def singles_out(self, levels: int) -> bool:
        return False

    def admit(self, formula: Formula, given: Collection[str] = ()) -> None:
        super().admit(formula, given)
        for call in formula.adaptive:
            raise InputError(
                f"{call} would mean something else in each simulated data set. Write its constants "
                "out: I((age - 60) / 10), or a spline with knots=, lower_bound= and upper_bound=."
            )
