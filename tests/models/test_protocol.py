"""Every family does what it claims to, and refuses the rest by name."""

import ast
import typing
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm import models
from jaxmsm.batch import Dispatch, run_replicates
from jaxmsm.studies.replicates._analysis import prepare
from jaxmsm.studies.replicates._replicate import Simulation
from tests.support import saved

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")

TWO = jm.Markov(["0->1", "1->0"])
RATES = {"0->1": -1.0, "1->0": -1.5}
VISITS = jm.Protocol(3, end=3)


def study(model, truth, **options):
    return jm.Study(model, truth=truth, protocol=VISITS, **options)


def own_rates(params, x, t):
    return jnp.exp(params)


STUDIES = {
    "markov": lambda: study(TWO, RATES),
    "custom": lambda: study(
        jm.Custom(TWO.transitions, own_rates, np.zeros(2)), {"params[0]": -1, "params[1]": -1.5}
    ),
    "misread": lambda: study(
        jm.Hidden(TWO, jm.Misclassification(["0->1"])), RATES | {"error[0->1]": -2}
    ),
    "measured": lambda: study(
        jm.Hidden(TWO, {0: jm.Poisson(), 1: jm.Poisson()}),
        RATES | {"log_mean[0]": 0, "log_mean[1]": 2},
    ),
    "mixture": lambda: study(
        jm.Mixture(TWO, classes={"stayer": [], "mover": TWO.transitions}),
        {"0->1": 0.5, "1->0": -1.5, "class[mover]": 0},
    ),
    "case_control": lambda: jm.case_control_study(
        incidence=[0.05, 0.1],
        initial=[0.5, 0.5],
        before=[[0.8, 0.2], [0.3, 0.7]],
        after=[[0.7, 0.3], [0.2, 0.8]],
        lookback=2,
        visits=2,
        case_share=0.5,
    ),
    "transition_glm": lambda: study(
        jm.TransitionGLM(noisy="w", error_variance=0.1),
        {"intercept": 0, "y[-1]": 0.3, "w": 1, "variance": 1},
        population={"w": jm.Autoregressive(0, 0.5, 1)},
    ),
}


def sums_to_one(table):
    np.testing.assert_allclose(np.sum(table, axis=1), 1)


def checks(fit, panel):
    table = fit.prevalence([2])
    assert (abs(table["observed"] - table["expected"]) < 4 * table["expected"] ** 0.5).all()
    assert fit.pearson_test(2).statistic > 0


def markers(fit, panel):
    last = panel.frame.groupby(panel.subject)[panel.state].last()
    chance = np.random.default_rng(0).binomial(2, 0.3, len(last))
    table = pd.DataFrame({"null": chance, "tied": chance // 2 + (last > last.mean())})
    # So far from the null, a mixture's observed information is indefinite, and gives no test.
    options = {"adjust_for": []} if isinstance(fit.model, jm.Mixture) else {"test": "observed"}
    found = jm.screen(fit, table, on="0->1", **options)["statistic"]
    assert found[0] < 12 < found[1]


def predictions(fit, panel):
    sums_to_one(fit.transition_matrix(2).value)
    sums_to_one(fit.forecast(panel.subjects[0], [5]).value)


USES = {
    "predictions": predictions,
    "rates": lambda fit, _: sums_to_one(fit.rates().value + np.eye(2)),
    "errors": lambda fit, _: sums_to_one(fit.error_matrix().value),
    "decoding": lambda fit, _: sums_to_one(fit.decode().filter(like="p_")),
    "classes": lambda fit, _: sums_to_one(fit.classes()),
    "checks": checks,
    "markers": markers,
}


@pytest.mark.slow
@pytest.mark.parametrize("family", [*STUDIES, "subjects"])
def test_a_family_serves_each_capability_that_it_claims(family, tmp_path):
    assert {*USES, "study"} == set(typing.get_args(models.Capability))
    if family in STUDIES:
        planned = STUDIES[family]()
        model, panel = planned.model, planned.simulate(600)
    else:
        model, panel = saved.KINDS[family]()
    fit = jm.fit(model, panel, starts=1)
    fit.save(tmp_path / "fit.json")
    fit = jm.load(tmp_path / "fit.json", panel=panel, model=model)
    assert fit.status == "converged"
    assert fit.bootstrap(2).converged.all()
    assert ("study" in model.capabilities) == (family in STUDIES)
    if family in STUDIES:
        assert (abs(fit.coef - planned.truth) < 4 * fit.se).all()
        np.testing.assert_allclose(planned.replicate(600, 1).coef.iloc[0], fit.coef, atol=1e-5)
    else:
        with pytest.raises(jm.InputError, match="cannot be simulated"):
            study(model, fit.coef)
    for capability, use in USES.items():
        if capability in model.capabilities:
            use(fit, panel)
        else:
            with pytest.raises(jm.InputError):
                use(fit, panel)


class Weibull(models.DataGenerator):
    """A time to one event that no model here can fit, seen at visits."""

    def draw(self, key, follow):
        event = jax.random.weibull_min(key, 2.0, 3.0, follow.exit.shape)
        time = jnp.vstack([0 * event, follow.visits, follow.exit])
        seen = jnp.vstack([follow.attended(), event < 0])
        return models.SimulatedData(
            follow.profile, time, (time > event[None]) * 1, 0 * time, seen, {}
        )


def test_a_truth_need_not_be_a_model():
    planned = jm.Study(jm.Markov(["0->1"]), truth={"0->1": 0}, protocol=jm.Protocol(1, end=1))
    prepared = planned._prepared
    sampler = type(prepared.sampler)(**vars(prepared.sampler) | {"generator": Weibull()})
    analysis = prepare(prepared, None, 4000, None, None)[1]
    packings = [models.Packing(prepared.plan.simulator, 0, 4000)]
    job = Simulation(sampler, analysis, packings, packings, 0, 4000, 3, False)
    found = run_replicates(job, 8, Dispatch(), "")
    # With one visit at time 1, the rate is the cumulative hazard then.
    assert abs(found["coef"].mean() - np.log(0.5**3)) < 3 * found["se"].mean() / 8**0.5


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in Path(jm.__file__).parent.rglob("*.py"))
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_released_names_of_the_protocol_remain():
    names = "Block Bound Census Extension Follow Forecast Intervals Kind Opaque Plan Records"
    for name in f"{names} Rehearsal Scope Setting Tally Timetable".split():
        assert getattr(models, name) is getattr(models, getattr(models, name).__name__)
