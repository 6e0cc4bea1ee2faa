"""The design and simulation of a case-control study with follow-up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm._errors import InputError
from jaxmsm.batch import compiled
from jaxmsm.data import as_numbers, rounded_up
from jaxmsm.inference import Affine, SumOfTerms
from jaxmsm.kernels import choose
from jaxmsm.models.base._parameters import Parameters
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import (
    ExactInformation,
    FollowUp,
    PackedObjective,
    SimulatedData,
    Simulator,
    StudyModel,
    VisitSchedule,
)
from jaxmsm.models.case_control._likelihood import Chain

_information = compiled()(Chain.expected_information)


class _CaseControlSimulator(Simulator):
    """The number of cases is fixed. Each group is drawn from its own distribution at visit 0."""

    chain: Chain
    lift: Affine
    share: Float[Any, ""]
    onset: str = eqx.field(static=True)
    diseased: str = eqx.field(static=True)

    def simulate(self, key: Array, position: Array, follow: FollowUp) -> SimulatedData:
        (step, entries), size = self.chain.matrices(self.lift(position)), self.chain.levels
        seen, subjects = follow.attended(), len(follow.profile)
        keys = jax.random.split(key, len(seen))
        case = jnp.arange(subjects) < jnp.round(self.share * subjects)
        cells = jnp.concatenate([entries[0, :size], entries[1:, size:].ravel()])
        own = (np.arange(len(cells)) >= size)[:, None] == case[None]
        onset, level = jnp.divmod(choose(keys[0], cells[:, None] * own), size)

        def move(state: Array, key: Array) -> tuple[Array, Array]:
            state = choose(key, step.T[:, state])
            return state, state

        first = level + size * case
        states = jnp.concatenate([first[None], lax.scan(move, first, keys[1:])[1]])
        time = jnp.broadcast_to(jnp.arange(len(seen))[:, None], seen.shape)
        columns = {
            self.diseased: states // size,
            self.onset: jnp.broadcast_to(jnp.where(case, onset, jnp.nan), seen.shape),
        }
        return SimulatedData(
            follow.profile, time, states % size, jnp.zeros(seen.shape), seen, columns
        )

    def pack(self, records: SimulatedData, nodes: int) -> PackedObjective:
        size, subjects = self.chain.levels, len(records.profile)
        states = records.code + size * records.columns[self.diseased]
        entry = 2 * size + jnp.nan_to_num(records.columns[self.onset][:1]).astype(int)
        cells = self.chain.cell(records.time > 0, jnp.concatenate([entry, states[:-1]]), states)
        subject = jnp.where(records.seen, jnp.arange(subjects)[None], subjects)
        terms = self.chain.terms(cells.ravel(), subject.ravel())
        return PackedObjective(SumOfTerms(self.lift, (terms,), subjects), subjects)


@dataclass(frozen=True)
class _CaseControlStudyModel(StudyModel):
    simulator: _CaseControlSimulator

    def exact(
        self, position: np.ndarray, weights: np.ndarray, table: VisitSchedule
    ) -> Callable[[np.ndarray, bool], Any]:
        def evaluate(times: np.ndarray, _slopes: bool) -> ExactInformation:
            own, attending = self.simulator, np.exp(-table.dropout_rate * times)
            exposure = np.zeros((rounded_up(len(times) + 1, 16), 2))
            exposure[0, 0], exposure[1 : len(times) + 1, 1] = 1.0, attending
            exposure = np.array([1 - own.share, own.share])[:, None, None] * exposure
            matrix = _information(own.chain, own.lift, position, exposure)
            return ExactInformation(np.asarray(matrix), attending.sum())

        return evaluate


def case_control_study_model(
    context: StudyContext,
    parameters: Parameters,
    levels: tuple[str, ...],
    lookback: int,
    onset: str,
    diseased: str,
) -> StudyModel:
    profiles = context.profiles
    status = np.full(len(profiles), np.nan if lookback else 0.0)
    if diseased in profiles:
        status = as_numbers(profiles[diseased])
    if not np.isin(status, (0, 1)).all():
        raise InputError(
            f'Give the share of cases as population={{"{diseased}": jm.Bernoulli(0.5)}}.'
        )
    share = status @ context.drawing
    if share and not lookback:
        raise InputError(
            "With lookback=0 nobody is diseased at visit 0. Make the share of cases 0."
        )
    simulator = _CaseControlSimulator(
        Chain(len(levels), lookback, 1), parameters.lift, np.float64(share), onset, diseased
    )
    return _CaseControlStudyModel(
        parameters, simulator, levels, levels, known=False, measured=False
    )
