"""A study made ready to compute with: its model, its true position, and what follows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, listing, require_float64
from jaxmsm._plain import digest
from jaxmsm.data import Panel
from jaxmsm.models import (
    Model,
    Parameters,
    StudyContext,
    StudyModel,
    VisitSchedule,
    as_items,
    is_process,
    outline,
)
from jaxmsm.studies._information import Information, TrueModel, simulated
from jaxmsm.studies._population import Population
from jaxmsm.studies._protocol import (
    PoissonVisits,
    Protocol,
    VisitProcess,
    horizon,
    longest_gap,
    require_steps,
    visit_schedule,
)
from jaxmsm.studies._sampling import Sampler, simulated_panel


class PreparedStudy:
    def __init__(
        self,
        model: Model,
        truth: Any,
        protocol: Protocol,
        population: Any,
        initial: Any,
        draws: int,
    ) -> None:
        self.model, self.protocol, self.draws = model.for_study(initial), protocol, draws
        given = population if isinstance(population, Mapping) else {}
        processes = {name: law for name, law in given.items() if is_process(law)}
        self.population = Population.of(
            {name: law for name, law in given.items() if name not in processes}
            if given
            else population
        )
        self.context = StudyContext(
            self.population.profiles,
            self.population.drawing,
            horizon(protocol),
            longest_gap(protocol),
            initial,
            processes,
            0 if protocol.times is None else len(protocol.times),
            dict(as_items(truth, "truth", '{"1->2": -2.0}')),
        )
        if self.model.discrete_time:
            require_steps(protocol)
        self.plan = self.model.plan(self.context)
        self.position, self.truth = _true_values(self.plan.parameters, truth)
        self.plan.check(self.position)
        self._known: dict[Protocol, Information] = {}

    def true_model(self, protocol: Protocol, position: np.ndarray, multiple: int = 1) -> TrueModel:
        require_float64()
        simulator = self._plan_for(longest_gap(protocol)).simulator
        visits = VisitProcess.of(protocol, 1 if self.model.discrete_time else multiple)
        sampler = Sampler(simulator.at(position), visits, np.cumsum(self.population.drawing))
        return TrueModel(sampler, simulator, position)

    @property
    def sampler(self) -> Sampler:
        return self.true_model(self.protocol, self.position).sampler

    def fingerprint(self) -> dict[str, Any]:
        """For a checkpoint."""
        population, protocol = self.population, self.protocol
        columns = {str(name): _digest(column) for name, column in population.profiles.items()}
        visits = protocol.visits.mean if protocol.times is None else protocol.times.tolist()
        return {
            "kind": "replicate",
            "model": outline(self.model),
            "truth": {label: f"{value:.12g}" for label, value in self.truth.items()},
            "protocol": [visits, protocol.end, protocol.dropout_rate, protocol.jitter],
            "population": [
                columns,
                _digest(pd.Series(population.drawing)),
                [*self.context.processes],
            ],
            "initial": outline(self.context.initial),
        }

    def panel(self, seed: int, number: int, subjects: int, known: bool = False) -> Panel:
        """With `known`, first rows are marked as such even if the true model has no need of it."""
        plan = replace(self.plan, known=known or self.plan.known)
        return simulated_panel(self.sampler, plan, self.population.profiles, seed, number, subjects)

    def exact(
        self, table: VisitSchedule, position: np.ndarray
    ) -> Callable[[np.ndarray, bool], Any] | None:
        require_float64()
        plan = self._plan_for(np.diff([0, *table.visits, table.end]).max())
        return plan.exact(position, self.population.integrating, table)

    def information_at(self, protocol: Protocol, position: np.ndarray) -> Information:
        table = visit_schedule(protocol)
        exact = None if table is None else self.exact(table, position)
        if table is None or exact is None:
            return simulated(self.true_model(protocol, position, multiple=8), self.draws)
        found = exact(table.visits, False)
        return Information(found.information, float(found.visits))

    def information(self, protocol: Protocol) -> Information:
        if protocol not in self._known:
            self._known[protocol] = self.information_at(protocol, self.position)
        return self._known[protocol]

    def with_visits(self, count: int) -> Protocol:
        """Evenly spaced over the same time; for a model in steps, with the same spacing."""
        protocol = self.protocol
        if self.model.discrete_time:
            return replace(protocol, visits=count, end=count * longest_gap(protocol))
        random = isinstance(protocol.visits, PoissonVisits)
        return replace(protocol, visits=PoissonVisits(count) if random else count)

    def _plan_for(self, longest: float) -> StudyModel:
        """The study model, able to take gaps this long. Its positions are the same."""
        return self.plan if longest <= self.context.longest * (1 + 1e-9) else self._any_gaps

    @cached_property
    def _any_gaps(self) -> StudyModel:
        return self.model.plan(self.context._replace(longest=self.context.horizon))


def _true_values(parameters: Parameters, truth: Any) -> tuple[np.ndarray, pd.Series]:
    """The position, and the value of every label."""
    position = parameters.position(truth, "truth")
    given = {
        parameters.slot[parameters.find(k, "truth")]: float(v)
        for k, v in dict({} if truth is None else truth).items()
    }
    absent = [
        parameters.labels[index] for index in parameters.free if parameters.slot[index] not in given
    ]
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
