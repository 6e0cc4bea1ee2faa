"""Users' own rates and log-likelihoods."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize

import jaxmsm as jm
from tests.support import cohort
from tests.support.compiles import compilations


def log_linear(params, x, t):
    return jnp.exp(params["log_rates"].at[0].add(params["slope"] * x["age"]))


RESTATED = jm.Custom(
    cohort.TRANSITIONS,
    log_linear,
    {"log_rates": np.zeros(6), "slope": 0},
    columns=["age"],
    deaths=[4],
)
MARKOV = cohort.model(covariates={"1->2": "age"})


def test_a_custom_that_restates_a_markov_gives_the_same_fit():
    ours, theirs = (jm.fit(model, cohort.panel()) for model in (RESTATED, MARKOV))
    assert list(ours.coef.index[[0, 6]]) == ["log_rates[0]", "slope"]
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-9)
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.coef, theirs.se], rtol=1e-5)
    one, other = (fit.transition_matrix(3, at={"age": 70}) for fit in (ours, theirs))
    np.testing.assert_allclose([one.value, one.se], [other.value, other.se], rtol=1e-5)
    assert RESTATED.unflatten(ours.coef)["slope"] == ours.coef["slope"]


def test_it_stands_wherever_a_markov_does():
    def wrapped(model):
        hidden = jm.Hidden(model, jm.Misclassification(cohort.ERRORS), initial=[1, 2])
        mixture = jm.Mixture(hidden, classes={"still": [], "moving": cohort.TRANSITIONS})
        return jm.likelihood(mixture, cohort.panel(state="misread"))

    theta = np.array([-2, -3, -1, -1, -2, -1, 0.01, -2, -3, -2, -3, 0, 1])
    np.testing.assert_allclose(
        wrapped(RESTATED).by_subject(theta), wrapped(MARKOV).by_subject(theta), rtol=1e-11
    )


def gompertz(params, x, t):
    return jnp.exp(params["level"] + params["slope"] * t)


@pytest.mark.slow
@pytest.mark.optimised
def test_gompertz_with_exact_deaths_on_the_scale_of_age():
    rng, level, slope = np.random.default_rng(0), -9.0, 0.09
    entry = rng.uniform(50, 75, 1500)
    death = (
        np.log(np.exp(slope * entry) + slope * rng.exponential(size=1500) / np.exp(level)) / slope
    )
    exit_, died = np.minimum(death, entry + 12), death < entry + 12
    frame = {
        "id": np.tile(np.arange(1500), 2),
        "time": np.append(entry, exit_),
        "state": np.append(0 * died, died),
    }
    model = jm.Custom(["0->1"], gompertz, {"level": 0.0, "slope": 0.0}, deaths=[1])
    fit = jm.fit(model, cohort.panel(frame))
    absurd = jm.fit(model, cohort.panel(frame), start={"slope": 1.0})  # a log-likelihood of -1e37
    assert absurd.loglik == pytest.approx(fit.loglik)

    def exact(theta):
        cumulative = (
            jnp.exp(theta[0]) * (jnp.exp(theta[1] * exit_) - jnp.exp(theta[1] * entry)) / theta[1]
        )
        return (died * (theta[0] + theta[1] * exit_) - cumulative).sum()

    theta = fit.coef.to_numpy()
    assert fit.loglik == pytest.approx(float(exact(theta)), abs=1e-4)
    np.testing.assert_allclose(
        fit.se, np.diag(np.linalg.inv(-jax.hessian(exact)(theta))) ** 0.5, rtol=1e-5
    )
    assert abs(fit.coef["slope"] - slope) < 3 * fit.se["slope"] < 0.02
    survival = np.exp(
        -np.exp(theta[0]) * (np.exp(theta[1] * 80) - np.exp(theta[1] * 60)) / theta[1]
    )
    assert fit.transition_matrix(80, start=60).value[0, 0] == pytest.approx(survival, rel=1e-6)


def test_rates_that_do_not_commute_converge_at_fourth_order():
    def rates(params, x, t):
        return {"1->2": params * jnp.exp(0.6 * t), "2->1": 1 + jnp.sin(t)}

    def forward(t, p):
        up, down = rates(0.3, {}, t).values()
        return [down * p[1] - up * p[0], up * p[0] - down * p[1]]

    truth = np.log(
        scipy.integrate.solve_ivp(forward, (0, 3), [1, 0], rtol=1e-12, atol=1e-14).y[1, -1]
    )
    panel = cohort.panel({"id": [1, 1], "time": [0, 3], "state": [1, 2]})
    coarse, fine = (
        abs(
            float(
                jm.likelihood(jm.Custom(["1->2", "2->1"], rates, 0.3, step=step), panel)(
                    np.array([0.3])
                )
            )
            - truth
        )
        for step in (0.25, 0.125)
    )
    assert fine < 5e-6
    assert 12 < coarse / fine < 20


def test_a_network_learns_a_curve_from_minibatches():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    moved = rng.exponential(size=4000) < np.exp(0.5 - x**2 / 2)
    frame = {
        "id": np.arange(4000).repeat(2),
        "time": [0, 1] * 4000,
        "state": np.outer(moved, [0, 1]).ravel(),
        "x": x.repeat(2),
    }
    network = eqx.nn.MLP(1, 1, 24, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = jm.Custom(
        ["0->1"], lambda net, x, t: jnp.exp(net(x["x"][None])), network, columns=["x"]
    )
    batches = jm.minibatches(model, cohort.panel(frame), size=300, seed=0)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 60 * len(batches)))

    @jax.jit
    def step(theta, memory, batch):
        change, memory = optimiser.update(jax.grad(lambda at: -batch(at))(theta), memory)
        return theta + change, memory

    theta = batches[0].start
    theta, memory = step(theta, optimiser.init(theta), batches[0])
    with compilations() as compiled:
        for batch in batches * 60:
            theta, memory = step(theta, memory, batch)
    assert not compiled
    assert batches[0].names[2] == "layers[0].weight[2,0]"
    grid = np.linspace(-1.5, 1.5, 7)
    np.testing.assert_allclose(
        jax.vmap(model.unflatten(theta))(grid[:, None])[:, 0], 0.5 - grid**2 / 2, atol=0.15
    )


def test_minibatches_sum_to_the_whole():
    model = cohort.model(censored=cohort.CENSORED)
    panel = cohort.panel(state="blurred", weights="weight")
    whole, parts = jm.likelihood(model, panel), jm.minibatches(model, panel, size=13)
    assert len({str(jax.tree.map(jnp.shape, jax.tree.leaves(part))) for part in parts}) == 1
    assert sum(float(part(whole.start)) for part in parts) == pytest.approx(
        float(whole(whole.start)), abs=1e-9
    )


def regression(params, rows, mask):
    mean = params["intercept"] + params["slope"] * rows["x"]
    return jnp.where(
        mask, jax.scipy.stats.norm.logpdf(rows["state"], mean, jnp.exp(params["log_sd"])), 0
    ).sum()


def test_any_log_likelihood_gets_the_solver_the_variances_and_the_bootstrap():
    rng = np.random.default_rng(0)
    who = np.arange(201).repeat([*rng.integers(1, 6, 200), 500])
    x = rng.normal(size=len(who))
    frame = pd.DataFrame(
        {"id": who, "time": np.arange(len(who)), "x": x, "state": rng.normal(3 + 2 * x)}
    )
    model = jm.SubjectLikelihood(
        regression, {"intercept": 0.0, "slope": 0.0, "log_sd": 0.0}, columns=["x"]
    )
    fit = jm.fit(model, cohort.panel(frame), variance="robust")
    design = np.column_stack([np.ones(len(x)), x])
    coef = np.linalg.lstsq(design, frame["state"])[0]
    scores = (
        pd.DataFrame(design * (frame["state"].to_numpy() - design @ coef)[:, None])
        .groupby(who)
        .sum()
    )
    influence = scores.to_numpy() @ np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(fit.coef[["intercept", "slope"]], coef, rtol=1e-9)
    np.testing.assert_allclose(
        fit.se[["intercept", "slope"]], np.linalg.norm(influence, axis=0), rtol=1e-5
    )
    runs = fit.bootstrap(20)
    assert runs.converged.all()
    assert runs.coef["slope"].mean() == pytest.approx(2, abs=0.1)
    assert sum(
        int(terms.used) * terms.chunks[1][0].size
        for terms in model.bind(cohort.panel(frame)).objective.groups
    ) < 5 * len(x)


@pytest.mark.parametrize(
    ("rates", "arguments", "message"),
    [
        (lambda p, x, t: jnp.ones(5), {}, "must return 6 rates"),
        (
            lambda p, x, t: p - 1,
            {},
            "Subject 1, row 0: at the starting params, the rate of 1->2 is negative",
        ),
        (lambda p, x, t: p + x["age"], {}, "looked up 'age'"),
        (lambda p, x, t: np.exp(p), {}, "pure JAX function"),
        (lambda p, x, t: jnp.exp(p), {"columns": ["site"]}, "site is 'north'"),
        (lambda p, x, t: jnp.exp(p + t), {"step": 1e-9}, "Use a longer one"),
        (lambda p, x, t: jnp.exp(p + t), {"step": 0}, "above 0"),
        (lambda p, t: p, {}, "documented arguments"),
        ("exp", {}, "must be a function"),
    ],
)
def test_bad_custom_models(rates, arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(jm.Custom(cohort.TRANSITIONS, rates, np.zeros(6), **arguments), cohort.panel())


def test_a_weibull_rate_that_is_infinite_at_time_0():
    times = np.minimum((np.random.default_rng(0).exponential(size=400) / 0.3) ** 2, 10)
    frame = {
        "id": np.tile(np.arange(400), 2),
        "time": np.append(0 * times, times),
        "state": np.append([0] * 400, times < 10),
    }

    def weibull(p, x, t):
        return jnp.exp(p[0] + p[1]) * t ** (jnp.exp(p[1]) - 1)

    def loss(p):
        return (np.exp(p[0]) * times ** np.exp(p[1])).sum() - np.log(
            weibull(p, {}, times[times < 10])
        ).sum()

    fit = jm.fit(jm.Custom(["0->1"], weibull, np.zeros(2), deaths=[1]), cohort.panel(frame))
    exact = scipy.optimize.minimize(loss, [-1, -0.5], method="Nelder-Mead", tol=1e-9).x
    assert (np.abs(fit.coef - exact) < 0.02 * fit.se).all()


def test_steps_too_long_for_the_rates_are_reported():
    frame = {"id": np.arange(40).repeat(2), "time": [1, 9] * 40, "state": [0, 0, 0, 1] * 20}
    model = jm.Custom(["0->1"], lambda p, x, t: jnp.exp(p + jnp.sin(3 * t)), 0.0, step=4)
    with pytest.warns(jm.FitWarning, match="shorter step="):
        jm.fit(model, cohort.panel(frame))
