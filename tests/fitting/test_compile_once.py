"""Edits of a model share one program, and padding changes no result."""

import jax
import numpy as np
import pytest

import jaxmsm as jm
from jaxmsm.inference import quadratic
from jaxmsm.models import CompiledObjective
from tests.support import cohort
from tests.support.compiles import compilations

FRAME = cohort.frame()
EDITS = [
    {"covariates": "age"},
    {"covariates": "age + site"},
    {"covariates": {"1->2": "age * x", "2->3": "site"}},
    {"covariates": {"1->2": "cr(age, df=4, constraints='center')"}},
    {"covariates": "x", "equal": [["1->2:x", "2->3:x"]]},
    {"covariates": "x", "fixed": {"1->4:x": 0.0}},
]


@pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")
@pytest.mark.parametrize("variance", ["observed", "robust"])
def test_edits_of_a_markov_model_compile_nothing(variance):
    panel = cohort.panel(FRAME)
    jm.fit(cohort.model(), panel, variance=variance)
    with compilations() as compiled:
        for edit in EDITS:
            jm.fit(cohort.model(**edit), panel, variance=variance)
        jm.fit(cohort.model(covariates="x"), panel, variance=variance, penalty=1.0)
        for subset in ("site == 'north'", "time < 2"):
            jm.fit(cohort.model(), cohort.panel(FRAME.query(subset)), variance=variance)
    assert not compiled


def test_a_move_that_is_never_seen_is_explained_by_the_same_program():
    model = jm.Markov(["0->1", "1->0"])

    def fitted(states):
        rows = {"id": np.arange(4).repeat(2), "time": [0, 1] * 4, "state": states}
        return jm.fit(model, cohort.panel(rows))

    jm.fit(model, cohort.panel({"id": [0] * 7, "time": range(7), "state": [0, 0, 0, 1, 1, 1, 0]}))
    with compilations() as compiled, pytest.warns(jm.FitWarning, match="1->0 is never seen"):
        fitted([0, 0, 0, 1, 1, 1, 1, 1])
    assert not compiled


@pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")
def test_edits_of_a_hidden_model_compile_nothing():
    def fitted(**edit):
        model = cohort.MISREAD.replace(model=cohort.model(**edit))
        return jm.fit(model, cohort.panel(FRAME, state="misread"), starts=1)

    fitted()
    with compilations() as compiled:
        fitted(covariates="x")
        fitted(covariates={"1->2": "age * x"}, equal=[["1->4", "2->4"]])
    assert not compiled


@pytest.mark.parametrize(
    "covariates",
    [
        {"1->2": "age * x + site", "2->3": "dose", "3->4": "x"},
        pytest.param("cr(age, df=6, constraints='center') * site", marks=pytest.mark.slow),
    ],
)
def test_the_padded_expansion_is_autodiff_of_the_plain_objective(covariates):
    """Censored states bring sequences as well as single intervals."""
    model = cohort.model(covariates=covariates, censored=cohort.CENSORED)
    bound = model.bind(cohort.panel(FRAME, state="blurred", weights="weight"))
    objective, weights, size = bound.objective, bound.sample.weights, len(bound.parameters.scaling)
    assert len(objective.groups) == 2
    assert objective.padded(size)[1] > size
    position = np.random.default_rng(0).normal(0, 0.1, size)
    plain = jax.jit(lambda own, at: quadratic(lambda x: own.value(x, weights), at))
    padded = CompiledObjective(objective, weights, size).expansion()(position)
    for found, expected in zip(padded, plain(objective, position), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
