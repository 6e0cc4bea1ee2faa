"""A user's function compiles again if, and only if, it computes something else."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmsm as jm
from jaxmsm.models import TracedFunction
from tests.support import cohort
from tests.support.compiles import compilations

# Three of eight have moved by time 1.
PANEL = cohort.panel(
    {"id": np.arange(8).repeat(2), "time": [0, 1] * 8, "state": [0, 1] * 3 + [0, 0] * 5}
)
RATE = -np.log(5 / 8)


def cell(source, **values):
    """Runs the source as a notebook would, and gives its variables."""
    variables = {"jax": jax, "jnp": jnp, "np": np, "jm": jm, "__name__": "__main__"} | values
    exec(source, variables)
    return variables


CUSTOM = """
def rates(params, x, t):
    return [scale * jax.nn.softplus(params["a"])]
model = lambda: jm.Custom(["0->1"], rates, {"a": 0.0})
"""
SUBJECTS = """
def loglik(params, rows, mask):
    p = -jnp.expm1(-scale * jax.nn.softplus(params["a"]))
    return jnp.log(jnp.where(rows["state"][-1] == 1, p, 1 - p))
model = lambda: jm.SubjectLikelihood(loglik, {"a": 0.0})
"""


@pytest.mark.parametrize("source", [CUSTOM, SUBJECTS])
def test_a_cell_that_is_run_again_compiles_only_if_it_has_changed(source):
    def rate(variables):
        return np.logaddexp(0, jm.fit(variables["model"](), PANEL).coef["a"])

    assert rate(cell(source, scale=1.0)) == pytest.approx(RATE)
    with compilations() as compiled:
        variables = cell(source, scale=1.0)
        assert rate(variables) == pytest.approx(RATE)
    assert not compiled
    variables["scale"] = 2.0  # the very same function object
    assert rate(variables) == pytest.approx(RATE / 2)


def test_a_fit_keeps_the_values_that_it_was_made_with():
    variables = cell(CUSTOM, scale=np.array([3.0]))
    fit = jm.fit(variables["model"](), PANEL)
    variables["scale"][0] = 6.0
    assert fit.rates().value[0, 1] == pytest.approx(RATE)
    assert jm.fit(variables["model"](), PANEL).rates().value[0, 1] == pytest.approx(RATE)
    with pytest.raises(jm.InputError, match="has changed since"):
        cloudpickle.dumps(fit._fitted.problem)


def with_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def with_noise(key):
    return lambda x: x + jax.random.normal(key)


def changed_at(place):
    table = np.zeros(5000)
    table[place] = 1e-300
    return lambda x: x + table


FAMILIES = {
    "number": lambda k: lambda x: x * (1 + k * 2e-16),
    "large array": changed_at,
    "array in a jit": lambda k: lambda x: jax.jit(changed_at(k))(x),
    "branch": lambda k: lambda x: jax.lax.cond(x > 0, lambda: x + k, lambda: x),
    "loop": lambda k: lambda x: jax.lax.fori_loop(0, 2 + k, lambda _, y: 2 * y, x),
    "operands": lambda k: lambda x: jnp.subtract(*[jnp.sin(x), x][:: 1 - 2 * k]),
    "rule": with_rule,
    "key": lambda k: with_noise(jax.random.key(k)),
    "solve": lambda k: lambda x: jnp.linalg.solve((1 + k) * np.eye(2), x * np.ones(2)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_digest_tells_functions_apart_by_what_they_compute(family):
    first, again, other = (TracedFunction(FAMILIES[family](k), np.zeros(())) for k in (0, 0, 1))
    assert first == again != other
    assert None is not first.digest == again.digest != other.digest


def test_a_callback_is_never_shared():
    def calling(k):
        return lambda x: jax.pure_callback(lambda y: y + k, x, x)

    first, other = (TracedFunction(calling(k), np.zeros(())) for k in (0, 1))
    assert first != other
    assert first.digest is None


def test_estimates_and_statistics_follow_the_values_that_they_capture():
    variables = cell(
        "of_fit = lambda coef: k * coef['0->1']\nof_run = lambda data, fit: k * data['seen'].sum()",
        k=1.0,
    )
    study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": 0}, protocol=jm.Protocol(1, end=1))
    fit = jm.fit(study.model, PANEL)
    for k in variables["k"], 2.0:
        variables["k"] = k
        assert fit.estimate(variables["of_fit"]).value == pytest.approx(k * np.log(RATE))
        runs = study.replicate(30, 2, statistic=variables["of_run"])
        assert (runs.statistics["statistic"] == k * 60).all()


def test_a_covariate_process_follows_the_values_that_it_captures():
    variables = cell("w = lambda key, times, known: mean + jax.random.normal(key, times.shape)")
    for mean in (0.0, 5.0):
        variables["mean"] = mean
        study = jm.Study(
            jm.TransitionGLM(noisy="w", error_variance=0.1),
            truth={"intercept": 0, "y[-1]": 0, "w": 1, "variance": 1},
            protocol=jm.Protocol(3, end=3),
            population={"w": variables["w"]},
        )
        assert study.simulate(100).frame["true_w"].mean() == pytest.approx(mean, abs=0.2)
