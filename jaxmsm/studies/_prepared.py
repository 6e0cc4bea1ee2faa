"""A study made ready to compute with: its model, its true position, and what follows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices, listing, require_float64
from jaxmsm._serialisation import digest
from jaxmsm.data import Panel, finite_numbers
from jaxmsm.models import (
    Model,
    Parameters,
    SimulatedData,
    StudyContext,
    StudyModel,
    VisitSchedule,
    as_items,
    is_process,
    outline,
)
from jaxmsm.studies._divergence import Divergence, DivergenceFn
from jaxmsm.studies._information import (
    Information,
    NoFormula,
    TrueModel,
    simulated,
    simulated_divergence,
)
from jaxmsm.studies._population import Population
from jaxmsm.studies._protocol import (
    PoissonVisits,
    Protocol,
    horizon,
    longest_gap,
    needing_states,
    protocol_fingerprint,
    require_steps,
    visit_schedule,
)
from jaxmsm.studies._sampling import Sampler, simulated_panel, simulated_records
from jaxmsm.studies._visit_process import VisitProcess, by_state


class PreparedStudy:
    def __init__(
        self,
        model: Model,
        truth: Any,
        protocol: Protocol,
        population: Any,
        initial: Any,
        shapes: Any,
        draws: int,
    ) -> None:
        self.model, self.protocol, self.draws = model.for_study(initial), protocol, draws
        self.given_model = model
        given = population if isinstance(population, Mapping) else {}
        processes = {name: law for name, law in given.items() if is_process(law)}
        constant = {name: law for name, law in given.items() if name not in processes}
        self.population = Population.of(constant if given else population)
        if protocol.entry is not None:
            self.population = self.population.drawn_only()
        self.context = StudyContext(
            self.population.profiles,
            self.population.drawing,
            horizon(protocol),
            longest_gap(protocol),
            initial,
            processes,
            0 if protocol.times is None else len(protocol.times),
            dict(as_items(truth, "truth", '{"1->2": -2.0}')),
            entry=_entry_times(self.population.profiles, protocol.entry),
            shapes=dict(as_items(shapes, "shapes", '{"1->2": 1.5}')) or None,
        )
        if self.model.discrete_time:
            require_steps(protocol)
        self.plan = self.model.plan(self.context)
        self._check_follow_up()
        self.position, self.truth = _true_values(self.plan.parameters, self.context.truth)
        self.plan.check(self.position)
        self._known: dict[Protocol, Information] = {}

    def _check_follow_up(self) -> None:
        used = needing_states(self.protocol) + ["shapes"] * bool(self.context.shapes)
        if used and self.plan.states is None:
            raise InputError(
                f"A {type(self.model).__name__} has no states in continuous time, so its study "
                f"cannot have {listing(used)}. Leave that out."
            )
        if by_state(self.protocol, self.plan.states).gap is not None and self.plan.measured:
            raise InputError(
                "VisitsByState follows the state that was recorded, and this model records "
                "measurements. For visits that follow the true state, give PoissonVisits a dict."
            )
        if "visits by state" in used and self.context.processes:
            raise InputError(
                f"The process {listing(self.context.processes)} is drawn at the planned visits, so "
                "those cannot depend on the state. Give it a distribution, or plan the visits."
            )

    def true_model(self, protocol: Protocol, position: np.ndarray, multiple: int = 1) -> TrueModel:
        require_float64()
        simulator = self._plan_for(longest_gap(protocol)).simulator
        multiple = 1 if self.model.discrete_time else multiple
        visits = VisitProcess.of(protocol, self.plan.states, multiple)
        sampler = Sampler(simulator.at(position), visits, np.cumsum(self.population.drawing))
        return TrueModel(sampler, simulator, position)

    @property
    def sampler(self) -> Sampler:
        return self.true_model(self.protocol, self.position).sampler

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint must agree with."""
        population, shapes = self.population, self.context.shapes
        columns = {str(name): _digest(column) for name, column in population.profiles.items()}
        shares = _digest(pd.Series(population.drawing))
        return {
            "kind": "replicate",
            "model": outline(self.model),
            "truth": {label: f"{value:.12g}" for label, value in self.truth.items()},
            "protocol": protocol_fingerprint(self.protocol),
            "population": [columns, shares, [*self.context.processes]],
            "initial": outline(self.context.initial),
        } | ({"shapes": shapes} if shapes else {})

    def records(self, seed: int, number: int, subjects: int) -> SimulatedData:
        return simulated_records(self.sampler, self.plan, seed, number, subjects)

    def panel(self, seed: int, number: int, subjects: int, known: bool = False) -> Panel:
        """With `known`, first rows are marked as such even if the true model has no need of it."""
        plan = replace(self.plan, known=known or self.plan.known)
        return simulated_panel(self.records(seed, number, subjects), plan, self.context)

    @property
    def is_markov(self) -> bool:
        return all(shape == 1 for shape in (self.context.shapes or {}).values())

    @property
    def misspecification(self) -> str | None:
        """Why the model's likelihood is not that of the data, if it is not."""
        states = self.plan.states
        attendance, dropout_rate, _ = by_state(self.protocol, states)

        def varies(values: Any) -> bool:
            return states is not None and values is not None and np.ptp(values[~states.dead]) > 0

        reasons = {
            "visits that depend on the true state are informative": varies(attendance),
            "dropout that depends on the true state is informative": varies(dropout_rate),
            "with shapes= the truth is not Markov": not self.is_markov,
            "a covariate changes at visits that are missed": attendance is not None
            and bool(self.context.processes),
        }
        return next(filter(reasons.get, reasons), None)

    def require_formulas(self) -> None:
        if self.plan.grouped:
            raise NoFormula(
                "The design formulas need independent subjects, and these share random effects. "
                "Simulate with study.replicate, whose summary has the rate of rejection."
            )
        if reason := self.misspecification:
            raise NoFormula(
                f"The design formulas do not apply here: {reason}, so the model does not describe "
                "the data. Simulate with study.replicate, whose summary has the rate of rejection."
            )

    def exact(
        self, table: VisitSchedule, position: np.ndarray
    ) -> Callable[[np.ndarray, bool], Any] | None:
        if not self.is_markov:
            return None
        return self._plan_of(table).exact(position, self.population.integrating, table)

    def exact_divergence(
        self, table: VisitSchedule, position: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray, bool], Any] | None:
        return self._plan_of(table).divergence(position, self.population.integrating, table)

    def information_at(self, protocol: Protocol, position: np.ndarray) -> Information:
        table = visit_schedule(protocol)
        divergence = Divergence(position, partial(self._divergence, protocol, position))
        if table is not None and (exact := self.exact(table, position)):
            matrix, visits = exact(table.visits, False)
            return Information(matrix, float(visits), None, divergence)
        found = simulated(self.true_model(protocol, position, multiple=8), self.draws)
        return found._replace(divergence=divergence)

    def _divergence(self, protocol: Protocol, position: np.ndarray) -> DivergenceFn:
        table = visit_schedule(protocol)
        if table is not None and (exact := self.exact_divergence(table, position)):
            return lambda other: exact(table.visits, other, False)
        model = self.true_model(protocol, position, multiple=8)
        return simulated_divergence(model, self.population.drawing, self.draws)

    def information(self, protocol: Protocol) -> Information:
        if protocol not in self._known:
            self._known[protocol] = self.information_at(protocol, self.position)
        return self._known[protocol]

    def with_visits(self, count: int) -> Protocol:
        """The protocol with so many visits in the same time. A model in steps keeps its step."""
        protocol = self.protocol
        if self.model.discrete_time:
            return replace(protocol, visits=count, end=count * longest_gap(protocol))
        random = isinstance(protocol.visits, PoissonVisits)
        return replace(protocol, visits=PoissonVisits(count) if random else count)

    def _plan_of(self, table: VisitSchedule) -> StudyModel:
        require_float64()
        return self._plan_for(np.diff([0, *table.visits, table.end]).max())

    def _plan_for(self, longest: float) -> StudyModel:
        """The study model, able to take gaps this long. Its positions are the same."""
        return self.plan if longest <= self.context.longest * (1 + 1e-9) else self._any_gaps

    @cached_property
    def _any_gaps(self) -> StudyModel:
        return self.model.plan(self.context._replace(longest=self.context.horizon))


def _entry_times(profiles: pd.DataFrame, name: str | None) -> np.ndarray | None:
    if name is not None and name not in profiles:
        raise InputError(
            f"entry names {name!r}, which has no distribution in population=. "
            f"{choices(name, profiles)}"
        )
    return None if name is None else finite_numbers(profiles[name], name)


def _true_values(parameters: Parameters, truth: Mapping[str, Any]) -> tuple[np.ndarray, pd.Series]:
    """The position, and the value of every label."""
    position = parameters.position(truth, "truth")
    given = {parameters.slot[parameters.find(k, "truth")]: float(v) for k, v in truth.items()}
    absent = [label for slot, label in enumerate(parameters.free_labels) if slot not in given]
    if absent:
        raise InputError(
            f"truth lacks {listing(absent)}. Give every parameter its true value; rates are on the "
            "log scale."
        )
    slots = zip(parameters.slot, parameters.values.offset, strict=True)
    values = [held if slot < 0 else given[slot] for slot, held in slots]
    return position, pd.Series(values, pd.Index(parameters.labels, name="label"), name="truth")


def _digest(column: pd.Series) -> str:
    """Numbers count to single precision, so that another machine's rounding changes nothing."""
    if column.dtype.kind not in "fiub":
        return digest("\0".join(map(str, column)))
    values = column.to_numpy(float)
    return digest(f"{values[0]:.11g}", (values - values[0]).astype(np.float32))
