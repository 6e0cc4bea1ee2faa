"""What can be shown of a GPU without one: the programs lower for it, and keep their data there."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm import _tuning
from jaxmsm.batch import _devices
from jaxmsm.fitting.diagnostics import _pearson
from jaxmsm.fitting.resampling import _bootstrap
from jaxmsm.fitting.solving import _solvers
from jaxmsm.screens import _permutation, _scan
from jaxmsm.screens.refitting import _marker_fits
from jaxmsm.screens.score_tests import _calibrated, _line_sums, _saddlepoint
from jaxmsm.studies import _information
from jaxmsm.studies.replicates import _replicate
from tests.support import jobs, saved


class Reached(Exception):
    pass


@pytest.fixture
def lowers(monkeypatch):
    """Asserts that the first call of a program by `run` exports for CUDA, in a GPU's sizes."""

    def check(module, name, run):
        def stop(*arguments, **static):
            raise Reached(arguments, static)

        program = getattr(module, name).__wrapped__
        with monkeypatch.context() as patch:
            patch.setattr(_tuning, "_cpu", lambda: _tuning.ACCELERATOR)
            patch.setattr(module, name, stop)
            with pytest.raises(Reached) as reached:
                run()
            arguments, static = reached.value.args
            leaves, tree = jax.tree.flatten(arguments)
            flat = jax.jit(lambda *x: jax.tree.leaves(program(*tree.unflatten(x), **static)))
            text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
        assert not any(word in text for word in ("callback", "lapack", "outfeed"))

    return check


@pytest.mark.parametrize("kind", saved.KINDS)
@pytest.mark.slow
def test_each_familys_fit_lowers(lowers, kind):
    lowers(_solvers, "_newton", lambda: jm.fit(*saved.KINDS[kind]()))


ILLNESS = jm.illness_death_study(
    p_ill=0.25,
    p_dead=0.25,
    p_seen_dead=0.2,
    death_ratio=1.1,
    hazard_ratio=0.75,
    prevalence=0.25,
    visits=3,
)
CHAIN = jm.Markov(["0->1"])
STUDIES = {
    "markov": lambda: ILLNESS,
    "custom": lambda: jobs.STUDY,
    "hidden": lambda: ILLNESS.replace(
        model=jm.Hidden(ILLNESS.model, jm.Misclassification({"0->1": 0.1})), truth=ILLNESS.truth
    ),
    "mixture": lambda: jm.Study(
        jm.Mixture(CHAIN, classes={"stayer": [], "mover": ["0->1"]}),
        truth={"0->1": 0, "class[mover]": 0},
        protocol=jm.Protocol(3, end=3),
    ),
    "case_control": lambda: jm.case_control_study(
        incidence=[0.01, 0.02],
        initial=[0.5, 0.5],
        before=np.full((2, 2), 0.5),
        after=np.full((2, 2), 0.5),
        lookback=2,
        visits=2,
        case_share=0.5,
    ),
    "transition_glm": lambda: jm.Study(
        jm.TransitionGLM(noisy="w", error_variance=0.1, family="binomial"),
        truth={"intercept": 0, "y[-1]": 0, "w": 1},
        protocol=jm.Protocol(3, end=3),
        population={"w": jm.Autoregressive(0, 0.5, 1)},
    ),
}


@pytest.mark.parametrize("kind", STUDIES)
@pytest.mark.slow
def test_each_familys_replicates_lower(lowers, kind):
    lowers(_replicate, "simulate_and_fit", lambda: STUDIES[kind]().replicate(100, 40))


def test_the_information_lowers(lowers):
    from jaxmsm.models.multistate.simulation import _expected_information

    lowers(_information, "_moments", lambda: STUDIES["mixture"]().information())
    lowers(_expected_information, "information", lambda: STUDIES["hidden"]().information())


def hit():
    """A marker that is tested by refits, and is a hit."""
    rows = jobs.rows().groupby("id")["state"]
    markers = {"last": rows.last(), "returns": rows.agg(lambda states: (states.diff() < 0).any())}
    return jm.screen(jobs.fit(), pd.DataFrame(markers) * 1, on="0->1")


def calibrated():
    return jm.screen(jobs.fit(), jobs.BED, on="0->1", region="1")


@pytest.mark.parametrize(
    ("module", "name", "run"),
    [
        (_bootstrap, "refit", jobs.bootstrap),
        (_pearson, "simulated_statistics", lambda: jobs.fit().pearson_test()),
        (_line_sums, "line_sums", calibrated),
        (_scan, "tested_sums", calibrated),
        (_scan, "tested", jobs.permute),
        (_saddlepoint, "saddlepoint_batch", calibrated),
        (_marker_fits, "refits", hit),
        (_permutation, "permuted", jobs.permute),
    ],
)
def test_what_follows_a_fit_lowers(lowers, monkeypatch, module, name, run):
    monkeypatch.setattr(_calibrated, "_CHANGE", 0.0)
    jobs.fit()
    lowers(module, name, run)


@pytest.mark.parametrize("run", [jobs.bootstrap, jobs.replicate, jobs.permute, calibrated])
def test_blocks_make_no_hidden_transfer_and_agree_in_a_gpus_form(monkeypatch, run):
    retried, blocks = _devices.Devices._retried, []

    def guarded(self, index, block):
        retried(self, index, block)  # which compiles
        blocks.append(block)
        with jax.transfer_guard("disallow"):
            return retried(self, index, block)

    monkeypatch.setattr(_calibrated, "_CHANGE", 0.0)
    expected = run()
    form = _tuning.ACCELERATOR._replace(
        batch_size=32, marker_batch=4, permutation_batches=4, unroll=8, threads=1
    )
    monkeypatch.setattr(_tuning, "_cpu", lambda: form)
    monkeypatch.setattr(_devices.Devices, "_retried", guarded)
    monkeypatch.setattr(
        _permutation, "stream_blocks", lambda work, batches, _: (work(b) for b in batches)
    )
    jobs.assert_same(run(), expected)
    assert blocks
