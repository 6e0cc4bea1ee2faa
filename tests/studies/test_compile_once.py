"""Sizes, seeds and truths share one program, and padding changes no replicate."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmsm as jm
from jaxmsm.kernels import ColumnRange
from jaxmsm.studies._sampling import draw_records
from jaxmsm.studies.replicates import _replicate
from tests.studies.test_design import moon
from tests.studies.test_simulation import assert_replicate_is_the_fit_of_its_panel
from tests.support.compiles import compilations

EDGES = {"0->1": -0.5, "0->2": -2.0, "1->0": -0.3, "1->2": -1.0}
MARKOV = jm.Markov(list(EDGES), deaths=[2])
CONTINUOUS = jm.Study(
    MARKOV.replace(covariates={"0->1": "x"}),
    truth=EDGES | {"0->1:x": 0.3},
    protocol=jm.Protocol(4, end=2, dropout_rate=0.1),
    population={"x": jm.Normal(0, 1)},
)


@pytest.mark.parametrize("study", [moon(), CONTINUOUS], ids=["pooled", "continuous"])
def test_a_grid_of_sizes_and_visits_compiles_once(study):
    study.replicate(200, 2)
    for seed, (n, visits) in enumerate([(220, 1), (512, 12), (513, 3), (2500, 8)]):
        with compilations() as compiled:
            other = study.replace(protocol=replace(study.protocol, visits=visits))
            runs = other.replicate(n, 3, seed=seed)
        assert not compiled
        if n == 513:
            assert_replicate_is_the_fit_of_its_panel(runs, study.model)


@pytest.mark.slow
def test_truths_and_seeds_that_need_finer_pooling_compile_nothing(monkeypatch):
    fast = moon().replace(truth={"0->1": 1.5, "1->2": 2.5})
    moon().replicate(200, 2)
    counts, replicates = [], _replicate.Simulation.replicates

    def counted(job, numbers):
        counts.append(int(job.padded[0].packer.pieces.count))
        return replicates(job, numbers)

    monkeypatch.setattr(_replicate.Simulation, "replicates", counted)
    with compilations() as compiled:
        runs = fast.replicate(1000, 2)
        assert 1 < counts[0] < 32
        small = moon().replace(truth={"1->2": 2.0}).replicate(25, 60, seed=3)
    assert not compiled
    assert max(counts) == 32
    assert_replicate_is_the_fit_of_its_panel(runs, fast.model)
    highest = int(small.coef["1->2"].idxmax())
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(fast.model, small.panel(highest), start=small.coef.loc[highest])
    assert small.loglik[highest] == pytest.approx(fit.loglik, abs=1e-6)


def measured(*emissions):
    model = jm.Hidden(MARKOV, {0: emissions[0], 1: emissions[1], 2: jm.Exactly(999)})
    truth = dict.fromkeys(model.bind(PLANNED).parameters.labels, 0.3) | EDGES
    return jm.Study(model, truth=truth, protocol=jm.Protocol(3, end=2))


PLANNED = jm.Panel(
    {"id": [0] * 5, "time": range(5), "y": [0, 1, 1, 0, 999]}, subject="id", time="time", state="y"
)
OWN = jm.Density(
    lambda p, y, x: -((y - p["m"]) ** 2),
    {"m": 0.0},
    sample=lambda key, p, x: p["m"] + jax.random.normal(key),
)
DRAWN = {
    "jitter": lambda: CONTINUOUS.replace(protocol=jm.Protocol(4, end=2, jitter=0.3)),
    "poisson": lambda: CONTINUOUS.replace(protocol=jm.Protocol(jm.PoissonVisits(2), end=2)),
    "misread": lambda: moon(false_positive=0.1, false_negative=0.2),
    "measured": lambda: measured(jm.Normal(), OWN),
}


@pytest.mark.parametrize("kind", DRAWN)
def test_a_padded_block_holds_the_data_of_its_subjects(kind):
    prepared, n, width = DRAWN[kind]()._prepared, 50, 64
    sampler, first = prepared.sampler, 20 * prepared.plan.draws_in_blocks
    whole = jax.device_get(draw_records(sampler, 7, 3, subjects=n))
    visits = len(sampler.visit_process.times)
    sampler = replace(sampler, visit_process=sampler.visit_process.padded(visits + 3))
    block = jax.device_get(draw_records(sampler, 7, 3, subjects=width, part=ColumnRange(first, n)))
    slots, seen = [*range(visits + 1), -1], whole.seen[:, first:]
    assert block.seen[1:].sum() == seen[1:].sum()
    for name in ("seen", "time", "code", "value"):
        found, expected = getattr(block, name)[slots, : n - first], getattr(whole, name)[:, first:]
        np.testing.assert_allclose(found[seen], expected[seen], rtol=1e-13)


def test_counts_are_never_padded():
    """JAX's sampler of large counts gives one row another draw if others are added."""
    assert not measured(jm.Normal(), jm.Poisson())._prepared.plan.draws_padded


@pytest.mark.slow
def test_a_hidden_study_shares_a_program_between_similar_sizes():
    study = moon(false_positive=0.1, false_negative=0.2)
    study.replicate(600, 2)
    other = study.replace(protocol=replace(study.protocol, visits=3), truth={"0->1": 0.5})
    with compilations() as compiled:
        runs = other.replicate(900, 3, seed=1)
    assert not compiled
    assert_replicate_is_the_fit_of_its_panel(runs, study.model)
