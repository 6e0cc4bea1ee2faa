"""The Markov model with log-linear rates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxmsm._errors import DataWarning, InputError, choices, warn
from jaxmsm.data import PANEL, Formula, Panel, steady_growth, with_advanced
from jaxmsm.models.base._arguments import increasing, slopes_of
from jaxmsm.models.base._linear_predictor import Linear, columns_of, formula_arguments, formulas_for
from jaxmsm.models.base._parameters import Constraints, ParameterKind, require_few_parameters
from jaxmsm.models.multistate._model import IntensityModel, checked_time
from jaxmsm.models.multistate._parts import BoundRates, RateSegments
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._intensity import Intensity, LogLinearRates
from jaxmsm.models.multistate.rates._in_time import TimeIntensity, shared_rows
from jaxmsm.models.multistate.rates._periods import PeriodIntensity, in_periods
from jaxmsm.models.multistate.rates._time_design import PERIOD, Cuts, on_intervals, uses_period

_SHARED = 0.05  # of its change over all times: a covariate that varies less at one time is a clock
RATE = ParameterKind("rate", exponentiated=True, tested=False)
HAZARD_RATIO = ParameterKind("hazard ratio", exponentiated=True, tested=True)


@dataclass(frozen=True, init=False, repr=False)
class Markov(IntensityModel):
    """A continuous-time Markov model whose transition rates are log-linear in covariates.

    A model is immutable and holds no data: give it to `fit` with a `Panel`. Each parameter has a
    label. `1->2` is the log rate of that transition with all covariates at zero, and `1->2:age` is
    a log hazard ratio.

    Args:
        transitions: The transitions allowed, such as `["well->ill", "ill->dead"]`.
        covariates: One formula for every transition, such as "age + sex", or a dict of formulas by
            transition. An interval takes its covariates from its earlier row.
        deaths: The absorbing states whose time of entry is exact, while the state just before is
            unknown. This is msm's `deathexact`.
        censored: Codes in the state column that stand for sets of states, as in `{99: [1, 2]}`.
        cuts: Times at which every rate may change, like msm's `pci`, or a dict of them by
            transition. In a formula, `period` is then a factor, so that an effect can change too.
        advancing: Covariates that go on growing between visits, such as age. Give a name, a list,
            or a dict of their changes in a unit of time. A change of 0 holds one constant.
        equal: Lists of labels that share one value, as in `[["1->2:age", "2->3:age"]]`.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.
        phases: For some states, the number of phases of a Coxian sojourn time, as in `{1: 2}`.
        initial_time: A time at which everyone was in the first state named. The likelihood is then
            conditional on being alive at the first row, rather than on the state there.

    Examples:
        >>> import jaxmsm as jm
        >>> model = jm.Markov(
        ...     ["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"],
        ...     covariates={"1->2": "age + treated + site", "2->3": "treated"},
        ...     deaths=[4],
        ... )
        >>> fit = jm.fit(model, jm.datasets.cohort())
        >>> fit.coef[["1->2:treated", "2->3:treated"]].round(2).to_dict()
        {'1->2:treated': -0.33, '2->3:treated': -0.49}
    """

    space: TransitionStructure
    formulas: tuple[Formula, ...]
    edge_cuts: tuple[Cuts, ...]
    advancing: tuple[tuple[str, float], ...]
    constraints: Constraints
    initial_time: float | None

    def __init__(
        self,
        transitions: Iterable[str],
        *,
        covariates: str | Mapping[str, str] | None = None,
        deaths: Iterable[Any] | None = None,
        censored: Mapping[Any, Iterable[Any]] | None = None,
        cuts: Iterable[float] | Mapping[str, Iterable[float]] | None = None,
        advancing: str | Iterable[str] | Mapping[str, float] | None = None,
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
        phases: Mapping[Any, int] | None = None,
        initial_time: float | None = None,
    ) -> None:
        space = TransitionStructure.of(transitions, deaths, censored, phases)
        count, find = len(space.latent.graph.edges), partial(space.find_edges, what="covariates")
        vars(self).update(
            space=space,
            formulas=formulas_for(count, covariates, find, "covariates", '{"1->2": "sex + age"}'),
            edge_cuts=_cuts(space, cuts),
            advancing=tuple(slopes_of(advancing).items()),
            constraints=Constraints.of(equal, fixed),
            initial_time=checked_time(initial_time),
        )
        for name, slope in self.advancing:
            self._require_number(name, slope)

    def _require_number(self, name: str, slope: float) -> None:
        if name not in self.columns:
            raise InputError(
                f"advancing names {name!r}, which no formula uses. Put it in covariates= too. "
                f"{choices(name, self.columns)}"
            )
        for formula in self.formulas:
            if slope and name in formula.factors | formula.tested:
                raise InputError(
                    f"{name} advances, so the formula {formula.text!r} cannot take it as a factor "
                    f"or test it with == or !=. For bands, write inequalities, as in I({name} >= "
                    "70)."
                )

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that the formulas use."""
        return columns_of(self.formulas)

    @property
    def cuts(self) -> Cuts:
        """The times at which any rate may change."""
        return tuple(sorted({cut for own in self.edge_cuts for cut in own}))

    def columns_in(self, panel: Panel) -> tuple[str, ...]:
        return tuple(x for x in self.columns if x != PERIOD or panel.has(x))

    def edges_using(self, column: str) -> np.ndarray:
        return np.array([column in formula.columns for formula in self.formulas])

    def arguments(self) -> dict[str, Any]:
        edges, cuts = self.space.latent.transitions, [*map(list, self.edge_cuts)]
        by_edge = {edge: own for edge, own in zip(edges, cuts, strict=True) if own}
        own = {
            "covariates": formula_arguments(edges, self.formulas),
            "cuts": by_edge if len(set(self.edge_cuts)) > 1 else cuts[0],
            "advancing": dict(self.advancing),
            "initial_time": self.initial_time,
        }
        return self.space.arguments() | own | self.constraints.arguments()

    def prepared(self, panel: Panel) -> Panel:
        for name, slope in self.advancing:
            panel = with_advanced(panel, name, slope) if slope else panel
        return panel

    def _slopes(self, panel: Panel) -> dict[str, float]:
        """The time column advances unasked if it is only in inequalities, which are then cuts."""
        smooth = {name for formula in self.formulas for name in formula.smooth}
        stepped = (name for name in self.columns if name not in smooth and panel.is_time(name))
        return dict.fromkeys([] if panel.holds_time else stepped, 1.0) | dict(self.advancing)

    def bind_rates(
        self, histories: Histories, begins: np.ndarray, guesses: np.ndarray
    ) -> BoundRates:
        h, slopes, edges = histories, self._slopes(histories.panel), self.space.latent.transitions
        require_few_parameters(sum(1 + len(cuts) for cuts in self.edge_cuts))
        if h.spread is None:
            self._warn_of_columns(h, slopes)
        slopes = {name: slope for name, slope in slopes.items() if slope}
        by_period = any(uses_period(formula, h.panel) for formula in self.formulas)
        if slopes or by_period or len(set(self.edge_cuts)) > 1:
            return self._in_time(h, begins, guesses, slopes)
        intensity, segments = in_periods(self.formulas, self.edge_cuts[0], h, begins)
        block = intensity.linear.block(edges, guesses, RATE, HAZARD_RATIO)
        return BoundRates(segments, block, intensity)

    def _in_time(
        self, h: Histories, begins: np.ndarray, guesses: np.ndarray, slopes: dict[str, float]
    ) -> BoundRates:
        """Smooth rates are at first held at the middle of each piece, for a pilot fit."""
        pairs = list(zip(self.formulas, self.edge_cuts, strict=True))
        design, linear, covariates, pieces, features = on_intervals(pairs, slopes, h, begins)
        intensity = TimeIntensity.of(h.graph, linear, design)
        at_middles = LogLinearRates(h.graph, linear.size, linear.function())
        events, weights = h.how[begins + 1] != PANEL, h.panel.subject_weight[h.subject[begins]]
        span = np.ptp(h.time)
        shared = (k for k, v in slopes.items() if covariates[k].std() <= _SHARED * abs(v) * span)
        return BoundRates(
            RateSegments(at_middles, pieces, shared_rows(features)),
            linear.block(self.space.latent.transitions, guesses, RATE, HAZARD_RATIO),
            intensity,
            partial(intensity.integrated, covariates, pieces, events, weights)
            if intensity.adaptive
            else None,
            {name: float(covariates[name].mean()) for name in shared},
        )

    def _warn_of_columns(self, h: Histories, slopes: Mapping[str, float]) -> None:
        if any(self.edge_cuts) and PERIOD in self.columns and h.panel.has(PERIOD):
            warn(
                f"In the formulas, {PERIOD} is the column of the data, and not the periods between "
                "the cuts. For those, rename the column.",
                DataWarning,
            )
        held = (x for x in self.columns_in(h.panel) if x not in slopes and h.panel.has(x))
        growing = {name: rate for name in held if (rate := steady_growth(h.panel, name, h.rows))}
        if growing:
            found = {k: 1 if abs(x - 1) < 0.02 else float(f"{x:.3g}") for k, x in growing.items()}
            plain = not slopes and [*found.values()] == [1]
            warn(
                f"{' and '.join(growing)} changes steadily with time, but each interval holds it "
                "at its value on the earlier row, which biases the rates and the predictions. "
                "Give the Markov model "
                f"advancing={next(iter(found)) if plain else dict(slopes) | found!r}. To hold it "
                f"as msm does, give advancing={dict(slopes) | dict.fromkeys(found, 0)!r}.",
                DataWarning,
            )

    def intensity(self, saved: Mapping[str, Any]) -> Intensity:
        graph = self.space.latent.graph
        if "in_time" in saved:
            return TimeIntensity.restored(graph, saved)
        return PeriodIntensity.of(graph, Linear.restored(saved), self.edge_cuts[0])


def _cuts(space: TransitionStructure, given: Any) -> tuple[Cuts, ...]:
    """The cuts of each edge, from one list for all or a dict by transition."""
    if not isinstance(given, Mapping):
        return (increasing(given, "cuts"),) * len(space.latent.graph.edges)
    cuts: list[Cuts] = [()] * len(space.latent.graph.edges)
    for name, times in given.items():
        for edge in space.find_edges(name, "cuts"):
            cuts[edge] = increasing(times, f"cuts[{name!r}]")
    return tuple(cuts)
