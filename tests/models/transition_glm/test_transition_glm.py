"""Pan's transition models with a noisy covariate."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, gammaln, logsumexp, softmax

import jaxmsm as jm
from benchmarks.papers import pan, pan_efficiency, pan_orders
from jaxmsm.cli import _cache, main
from jaxmsm.kernels import tilted_poisson
from tests.support import oracle_stepwise as oracle

LINEAR, LOGISTIC = pan("linear"), pan("logistic")
EXAMPLES = {"linear": (LINEAR, oracle.pan_example_1), "logistic": (LOGISTIC, oracle.pan_example_2)}


def as_panel(frame, **more):
    return jm.Panel(frame, subject="subject", time="time", state="y", **more)


def lagged(frame, columns, transform=lambda y: y):
    """The outcome, a constant with these (name, lag) columns, and the subject, where complete."""
    table = frame.set_index(["subject", "time"])
    table["past"] = transform(table["y"])
    parts = [
        table[name]
        .reindex(list(zip(frame["subject"], frame["time"] - lag, strict=True)))
        .to_numpy()
        for name, lag in columns
    ]
    x = np.column_stack([np.ones(len(frame)), *parts])
    kept = ~np.isnan(x).any(axis=1) & frame["y"].notna().to_numpy()
    return frame["y"].to_numpy()[kept], x[kept], frame["subject"].to_numpy()[kept]


FIRST_ORDER = [("past", 1), ("z", 0), ("w", 0)]


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_the_printed_examples_vanish_at_our_estimates(name):
    study, terms = EXAMPLES[name]
    panel = study.simulate(100)
    fit, (y, x, subject) = jm.fit(study.model, panel), lagged(panel.frame, FIRST_ORDER)
    assert list(fit.coef.index[:4]) == ["intercept", "y[-1]", "z", "w"]
    assert np.abs(terms(fit.coef.to_numpy(), y, x, 0.5).sum(axis=0)).max() < 1e-7
    expected = oracle.sandwich(lambda at: terms(at, y, x, 0.5), fit.coef.to_numpy(), subject)
    np.testing.assert_allclose(fit.se, expected, rtol=1e-6)
    assert np.isnan(fit.aic)

    runs = study.replicate(100, 1000)
    np.testing.assert_allclose(runs.coef.loc[0], fit.coef, atol=1e-6)
    np.testing.assert_allclose(runs.se.loc[0], fit.se, rtol=1e-5)
    row = runs.summary().loc["w"]
    mean, se = {"linear": (3.0214, 0.1375), "logistic": (1.039, 0.227)}[name]  # recomputed Table 1
    assert row["mean"] == pytest.approx(mean, abs=3 * 2**0.5 * row["bias_mcse"])
    assert row["model_se"] == pytest.approx(se, abs=3 * 2**0.5 * row["model_se_mcse"])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_design_agrees_with_a_large_fit():
    fit = jm.fit(LINEAR.model, LINEAR.simulate(20_000))
    np.testing.assert_allclose(
        np.diag(LINEAR.variance(list(fit.se.index))), 20_000 * fit.se**2, rtol=0.08
    )
    assert 0 < LINEAR.variance_error("w") < 0.02 * LINEAR.variance("w")


def counts_study():
    def dose(key, times, covariates):
        return jax.random.normal(key, times.shape) + covariates["z"]

    model = jm.TransitionGLM(
        "z + dose",
        noisy="w",
        error_variance=0.3,
        family="poisson",
        order=(2, 2),
        lag_transform=np.log1p,
    )
    slopes = {
        "y[-1]": 0.3,
        "y[-2]": 0.1,
        "z": 0.2,
        "dose": -0.2,
        "dose[-1]": 0.1,
        "w": 0.5,
        "w[-1]": -0.2,
    }
    return jm.Study(
        model,
        truth={"intercept": 0.3} | slopes,
        protocol=jm.Protocol(6, end=6, dropout_rate=0.05),
        population={"z": jm.Bernoulli(0.5), "dose": dose, "w": jm.Autoregressive(0, 0.5, 1)},
        initial=jm.Poisson(2),
    )


SECOND_ORDER = [("past", 1), ("past", 2), ("z", 0), ("dose", 0), ("dose", 1), ("w", 0), ("w", 1)]


@pytest.mark.slow
@pytest.mark.optimised
def test_counts_of_second_order_with_gaps():
    study = counts_study()
    frame = study.simulate(600).frame.sample(frac=0.9, random_state=0)
    frame.loc[frame.index[:5], "w"] = np.nan
    with pytest.warns(jm.DataWarning, match="Dropped .* missing value.*Left out .* consecutive"):
        fit = jm.fit(study.model, as_panel(frame))
    y, x, subject = lagged(as_panel(frame).frame, SECOND_ORDER, np.log1p)
    assert fit.n_rows == len(y)
    k = np.arange(200.0)[:, None]

    def terms(values):
        beta = values[-2:]
        given = np.column_stack([x[:, :-2], x[:, -2:] + 0.3 * np.outer(y, beta)])
        logs = k * (given @ values) - 0.3 * beta @ beta * k**2 / 2 - gammaln(k + 1)
        law = np.exp(logs - logsumexp(logs, axis=0))
        first, second = y - (k * law).sum(axis=0), y**2 - (k**2 * law).sum(axis=0)
        return given * first[:, None] - 0.3 * np.outer(second, np.pad(beta, (6, 0)))

    assert np.abs(terms(fit.coef.to_numpy()).sum(axis=0)).max() < 1e-6
    np.testing.assert_allclose(
        fit.se, oracle.sandwich(terms, fit.coef.to_numpy(), subject), rtol=1e-5
    )
    assert ((fit.coef - study.truth).abs() < 3.5 * fit.se).all()


@pytest.mark.parametrize("score", ["pseudo", "linear"])
@pytest.mark.slow
@pytest.mark.optimised
def test_large_counts_reach_the_consistent_root(score):
    """At a mean count near 30, the pseudo score's own path from the naive fit ends near w = 0.2."""
    model = jm.TransitionGLM(
        noisy="w", error_variance=0.5, family="poisson", order=(0, 1), score=score
    )
    study = jm.Study(
        model,
        truth={"intercept": 3.2, "w": 0.5},
        protocol=jm.Protocol(3, end=3),
        population={"w": jm.Autoregressive(0, 0.5, 1, first_variance=1)},
    )
    runs = study.replicate(300, 40)
    row = runs.summary().loc["w"]
    assert runs.converged.all()
    assert abs(row["bias"]) < 3 * row["bias_mcse"] < 0.01
    frame, (a, b) = study.simulate(300).frame, runs.coef.loc[0]
    y, w, k = frame["y"].to_numpy(), frame["w"].to_numpy(), np.arange(1000.0)[:, None]
    logs = k * (a + b * (w + b * y / 2)) - b**2 * k**2 / 4 - gammaln(k + 1)
    first, second = (y**p - (k**p * softmax(logs, axis=0)).sum(axis=0) for p in (1, 2))
    slope = {
        "pseudo": (w + b * y / 2) * first - b * second / 2,
        "linear": (w + b * first / 2) * first,
    }[score]
    assert abs(first.sum()) < 1e-5 * np.linalg.norm(first)
    assert abs(slope.sum()) < 1e-5 * np.linalg.norm(slope)


def test_the_tilted_poisson_sum():
    k = np.arange(40_000.0)[:, None]
    for square in (0.0, 1e-4, 0.05, 3.0):
        means = np.array([1e-3, 0.5, 3, 9, 15.9, 16.1, 40, 300, 1e4])
        linear = np.log(means) + square * means
        exact = logsumexp(k * linear - square * k**2 / 2 - gammaln(k + 1), axis=0)
        np.testing.assert_allclose(jax.jit(tilted_poisson)(linear, square), exact, 1e-12, 1e-11)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_no_error_gives_an_ordinary_glm(family):
    frame = LOGISTIC.simulate(100).frame
    y, x, _ = lagged(frame, FIRST_ORDER)
    mean = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}[family]
    coef = optimize.root(lambda b: x.T @ (y - mean(x @ b)), np.zeros(4), tol=1e-13).x
    mu = mean(x @ coef)
    variance = np.mean((y - mu) ** 2)
    law, weight = {
        "gaussian": (stats.norm(mu, variance**0.5).logpdf, 1 / variance),
        "binomial": (stats.bernoulli(mu.clip(0, 1)).logpmf, mu * (1 - mu)),
        "poisson": (stats.poisson(mu.clip(0)).logpmf, mu),
    }[family]
    model = jm.TransitionGLM("z", noisy="w", error_variance=0, family=family)
    fit = jm.fit(model, as_panel(frame), variance="observed")
    np.testing.assert_allclose(fit.coef[:4], coef, atol=1e-9)
    np.testing.assert_allclose(fit.se[:4], np.diag(np.linalg.inv(x.T * weight @ x)) ** 0.5, 1e-5)
    assert fit.loglik == pytest.approx(law(y).sum(), abs=1e-8)


def test_the_path_is_followed_or_failure_reported():
    panel = LOGISTIC.simulate(100)
    y, x, _ = lagged(panel.frame, FIRST_ORDER)
    errors, path, at = (
        np.arange(1, 96) / 100,
        {},
        jm.fit(LOGISTIC.model.replace(error_variance=0), panel).coef,
    )
    naive = at
    for error in errors:
        found = optimize.root(
            lambda b, e=error: oracle.pan_example_2(b, y, x, e).sum(axis=0), at, tol=1e-12
        )
        if not found.success or np.abs(found.x - at).max() > 0.6:
            break
        path[error] = at = found.x
    last = max(path)
    with pytest.warns(jm.FitWarning, match="stopped"):
        table = jm.sensitivity(LOGISTIC.model, panel, error_variance=[0.3, last, last + 0.1])
    for error in (0.3, last):
        np.testing.assert_allclose(table.loc[error, "coef"], path[error], atol=1e-6)
    assert table.loc[last + 0.1, "coef"].isna().all()
    with pytest.warns(jm.FitWarning, match="no root that can be reached"):
        lost = jm.fit(LOGISTIC.model.replace(error_variance=last + 0.1), panel)
    assert not lost.converged
    assert lost.se.isna().all()
    beside = jm.compare_naive(LOGISTIC.model, panel)
    np.testing.assert_allclose(beside[["coef", "naive_coef"]].T, [path[0.5], naive], atol=1e-6)


def test_a_negative_variance_is_flagged_and_units_do_not_matter():
    frame = LINEAR.simulate(100).frame
    y, x, _ = lagged(frame, FIRST_ORDER)
    coef = np.linalg.solve(x.T @ x - np.diag([0, 0, 0, 0.7 * len(y)]), x.T @ y)
    variance = np.mean((y - x @ coef) ** 2) - 0.7 * coef[3] ** 2
    assert variance < 0
    with pytest.warns(jm.FitWarning, match="variance is negative"):
        fit = jm.fit(LINEAR.model.replace(error_variance=0.7), as_panel(frame))
    assert fit.status == "boundary"
    np.testing.assert_allclose(fit.coef, [*coef, variance], rtol=1e-8)

    plain = jm.fit(LINEAR.model, as_panel(frame))
    scaled = frame.assign(y=1e5 * frame["y"], w=1e6 + frame["w"] / 100, time=frame["time"] / 4)
    other = jm.fit(LINEAR.model.replace(error_variance=0.5e-4, step=0.25), as_panel(scaled))
    assert other.coef["w"] == pytest.approx(1e7 * plain.coef["w"], rel=1e-6)
    assert other.se["w"] == pytest.approx(1e7 * plain.se["w"], rel=1e-6)


@pytest.mark.slow
def test_an_estimated_error_variance_widens_the_errors():
    frame, rng = LINEAR.simulate(100).frame, np.random.default_rng(0)
    frame["again"] = (frame["true_w"] + rng.normal(0, 0.5**0.5, len(frame))).where(
        frame["time"] > 0
    )
    y, x, subject = lagged(frame, FIRST_ORDER)
    later = frame[frame["time"] > 0]
    for source, squares in (
        ({"replicates": "again"}, (later["w"] - later["again"]) ** 2 / 2),
        ({"validation": "known"}, (later["w"] - later["true_w"]) ** 2),
    ):
        panel = as_panel(frame.assign(known=later["true_w"]))
        fit = jm.fit(LINEAR.model.replace(error_variance=None, **source), panel)

        def terms(values, squares=squares):
            return np.column_stack(
                [oracle.pan_example_1(values[:-1], y, x, values[-1]), squares - values[-1]]
            )

        assert np.abs(terms(fit.coef.to_numpy()).sum(axis=0)).max() < 1e-7
        np.testing.assert_allclose(
            fit.se, oracle.sandwich(terms, fit.coef.to_numpy(), subject), 1e-6
        )

    known, low, high = (
        jm.fit(LINEAR.model.replace(error_variance=e), panel) for e in (0.5, 0.4999, 0.5001)
    )
    outside = jm.fit(LINEAR.model.replace(error_variance_se=0.035), panel)
    expected = np.hypot(known.se, (high.coef - low.coef) / 0.0002 * 0.035)
    np.testing.assert_allclose(outside.se, expected, rtol=1e-5)
    assert outside.se["w"] > 1.25 * known.se["w"]
    spread = outside.bootstrap(800).summary()["empirical_se"]
    assert spread["w"] == pytest.approx(outside.se["w"], rel=0.15)


def test_a_new_source_of_the_error_variance_replaces_the_old():
    known = jm.TransitionGLM(noisy="w", error_variance=0.5, error_variance_se=0.1)
    repeated = known.replace(replicates=["w2"])
    assert repeated == jm.TransitionGLM(noisy="w", replicates=["w2"])
    assert repeated.replace(error_variance=0) == known.replace(error_variance=0)
    assert known.replace(error_variance=0.2).arguments()["error_variance_se"] == 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_order_selection():
    study = pan_orders()
    panel = study.simulate(800)
    table = jm.select_order(study.model, panel)
    assert list(table.index) == [(q, r) for q in (1, 2, 3) for r in (1, 2, 3, 4)]
    full = jm.fit(study.model.replace(order=(3, 4)), panel).coef
    y, x, _ = lagged(
        panel.frame, [("past", 1), ("past", 2), ("z", 0), ("w", 0), ("w", 1), ("w", 3)]
    )
    x = x[:, :-1]
    x[:, -2:] += 0.5 * np.outer(y, full[["w", "w[-1]"]])
    coef = optimize.root(lambda b: x.T @ (y - expit(x @ b)), np.zeros(6), tol=1e-12).x
    deviance = -2 * stats.bernoulli.logpmf(y, expit(x @ coef)).sum()
    np.testing.assert_allclose(
        table.loc[(2, 2), ["p_aic", "p_bic"]].astype(float),
        deviance + 6 * np.array([2, np.log(800)]),
    )
    weighted = as_panel(panel.frame.assign(weight=100), weights="weight")
    np.testing.assert_allclose(jm.select_order(study.model, weighted)["p_bic"], table["p_bic"])
    assert table["p_bic"][2, 2] < table.query("q < 2 or r < 2")["p_bic"].min()
    with pytest.raises(jm.InputError, match=r"full model, of order \(3, 4\), cannot be solved"):
        jm.select_order(
            study.model,
            as_panel(panel.frame.assign(w=panel.frame["w"].mask(panel.frame["time"] == 0, 0.25))),
        )


def test_the_structural_likelihood_is_a_multivariate_normal():
    frame = LINEAR.simulate(100).frame
    frame = frame[frame["time"] <= 3 + frame["subject"] % 3]
    model = LINEAR.model.replace(structural=True)
    fit = jm.fit(model, as_panel(frame))
    c, total = fit.coef, 0.0
    for _, rows in frame.groupby("subject"):
        y, w, z, count = (
            rows["y"].to_numpy(),
            rows["w"].to_numpy(),
            rows["z"].iloc[0],
            len(rows) - 1,
        )
        drift = np.full(count, c["next[w]"] + c["next[w]:z"] * z)
        drift[0] = c["first[w]"] + c["first[w]:y[-1]"] * y[0] + c["first[w]:w[-1]"] * w[0]
        noise = np.exp([c["log_variance[first]"], *[c["log_variance[next]"]] * (count - 1)])
        sums = np.linalg.inv(np.eye(count) - c["next[w]:w[-1]"] * np.eye(count, k=-1))
        loads = np.vstack([sums, c["w"] * sums])
        spread = loads * noise @ loads.T + np.diag(np.repeat([0.5, c["variance"]], count))
        left = y[1:] - c["intercept"] - c["y[-1]"] * y[:-1] - c["z"] * z
        total += stats.multivariate_normal.logpdf([*w[1:], *left], loads @ drift, spread)
    assert fit.loglik == pytest.approx(total, abs=1e-8)
    assert ((c - LINEAR.truth).abs() / fit.se).max() < 3.5


def test_the_efficiency_bound():
    table = pan_efficiency(0.15, 2).efficiency()["efficiency"]
    assert 0.78 <= table["w"] <= 0.93  # the recomputed losses: 7 to 22%, and none for z
    assert table["z"] == pytest.approx(1, abs=0.01)
    independent = {"z": jm.Bernoulli(0.5), "w": jm.Autoregressive(0.4, 0.0, 0.3)}
    table = pan_efficiency(0.15, 2).replace(population=independent).efficiency()["efficiency"]
    assert table["w"] == pytest.approx(1, abs=0.04)  # other visits then say nothing of X


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("gumbel", stats.gumbel_r.cdf),
        ("mixture", lambda x: (stats.norm.cdf(x - 0.5) + stats.norm.cdf(x + 0.5)) / 2),
    ],
)
def test_covariate_processes(noise, law):
    process = jm.Autoregressive(0.5, [0.1, 0.8], 4.0, first=0.25, effects={"z": 1.0}, noise=noise)
    keys = jax.random.split(jax.random.key(0), 2000)
    x = np.array(jax.vmap(lambda key: process(key, np.arange(4.0), {"z": 2.0}))(keys))
    past = np.column_stack([x[:, 0], x])
    moves = (x[:, 1:] - 2.5 - 0.1 * past[:, 1:-1] - 0.8 * past[:, :-2]) / 2
    assert stats.kstest(moves.ravel(), law).pvalue > 0.001


ROWS = {
    "subject": [7] * 3 + [8] * 3,
    "time": [0, 1, 2] * 2,
    "y": [0, 1, 0, 1, 1, 0],
    "w": [1, 5, 2, 0, 9, 4],
}


@pytest.mark.parametrize(
    ("arguments", "changes", "message"),
    [
        ({"family": "binomial"}, {"y": [0, 1, 0, 1, 2, 0]}, "Subject 8, row 4: y is 2"),
        ({"family": "poisson"}, {"y": [0, 1, 0, 1, 0.5, 0]}, "Subject 8.*whole number"),
        ({"order": (3, 1)}, {}, r"too few visits for order=\(3, 1\)"),
        ({"order": (1, 0)}, {}, "r in order"),
        ({"error_variance": 9}, {}, "at or above the variance of w"),
        ({"error_variance": -1}, {}, "0 or more"),
        ({"error_variance": None}, {}, "Give one of"),
        ({"family": "logit"}, {}, "Choose from"),
        ({"lag_transform": "log"}, {}, "Subject 7.*not finite"),
        ({"covariates": "log(w)"}, {}, "anywhere else"),
        ({"covariates": "y"}, {}, "is the outcome"),
        ({"covariates": "z"}, {"z": [1, None, None, 0, None, None]}, "missing value.* in z"),
        ({"score": "best"}, {}, "score must be"),
        (
            {"error_variance": None, "validation": "x"},
            {"x": [1, 4, 3, None, None, None]},
            "two or more subjects",
        ),
        ({}, {"time": [0, 1.5, 2] * 2}, "step="),
        ({}, {"time": [0, 3, 6] * 2}, "step=1 apart"),
        ({}, {"w": [1, 5, "high", 0, 9, 4]}, "Subject 7, row 2: w is 'high'"),
    ],
)
def test_bad_input(arguments, changes, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(
            jm.TransitionGLM(**{"noisy": "w", "error_variance": 0.5} | arguments),
            as_panel(ROWS | changes),
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population": {"z": jm.Bernoulli(0.5)}}, "true values of w"),
        (
            {"population": {"z": 1, "w": lambda key, times, known: known["age"]}},
            "pure JAX function",
        ),
        ({"truth": {"variance": -1}}, "above 0"),
        ({"protocol": jm.Protocol(0, end=1)}, "too few visits"),
        (
            {"model": jm.CaseControl(1, levels=[0, 1]), "truth": {}, "initial": None},
            "as a function, which this model cannot take",
        ),
    ],
)
def test_bad_studies(changes, message):
    with pytest.raises(jm.InputError, match=message):
        LINEAR.replace(**changes)


def test_the_estimating_function_and_its_solver_are_pure():
    panel = LOGISTIC.simulate(100)
    lik, fit = jm.likelihood(LOGISTIC.model, panel), jm.fit(LOGISTIC.model, panel)
    y, x, _ = lagged(panel.frame, FIRST_ORDER)
    at = LOGISTIC.truth.to_numpy()
    np.testing.assert_allclose(jax.grad(lik)(at), oracle.pan_example_2(at, y, x, 0.5).sum(axis=0))
    solve = jax.jit(jax.vmap(lambda weights: lik.solve(weights=weights)))
    np.testing.assert_allclose(solve(np.ones((2, 100))).se[1], fit.se, rtol=1e-6)
    assert (
        "callback"
        not in solve.trace(np.ones((2, 100))).lower(lowering_platforms=("cuda",)).as_text()
    )


def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    model = '[transition_glm]\ncovariates = "z"\nnoisy = "w"\nerror_variance = 0.5\n'
    model += 'family = "binomial"\n'
    panel = LOGISTIC.simulate(100)
    panel.frame.to_csv("data.csv", index=False)
    (tmp_path / "model.toml").write_text(
        f'{model}[data]\nsubject = "subject"\ntime = "time"\nstate = "y"'
    )
    assert main(["fit", "model.toml", "data.csv", "--json"]) == 0
    expected = jm.fit(LOGISTIC.model, panel).coef.to_dict()
    assert json.loads(capsys.readouterr().out)["coef"] == pytest.approx(expected)
    (tmp_path / "study.toml").write_text(
        f'{model}[study]\ntruth = {{ intercept = -1, "y[-1]" = 0.5, z = 0.8, w = 1 }}\n'
        'protocol = { visits = 5, end = 5 }\ninitial = { family = "bernoulli", p = 0.5 }\n'
        'population.z = { family = "bernoulli", p = 0.5 }\n[study.population.w]\n'
        'family = "autoregressive"\nintercept = 0.4\nslopes = 0.6\nvariance = 0.5\nfirst = 0.25\n'
        "effects = { z = 0.5 }"
    )
    assert (
        main(["simulate", "study.toml", "--n", "100", "--replicates", "3", "--out", "r.csv"]) == 0
    )
    assert pd.read_csv("r.csv")["coef:w"][0] == pytest.approx(expected["w"], abs=1e-6)


def test_a_true_value_passes_along_lists_of_equal_labels():
    def simulated(equal):
        return jm.Study(
            jm.TransitionGLM("z", noisy="w", error_variance=0.5, equal=equal),
            truth={"intercept": 0.0, "w": 0.4, "variance": 1.0},
            protocol=jm.Protocol(3, end=3),
            population={"z": jm.Bernoulli(0.5), "w": jm.Autoregressive(0, 0.5, 1)},
        ).simulate(20)

    chained, listed = simulated([["y[-1]", "z"], ["z", "w"]]), simulated([["y[-1]", "z", "w"]])
    pd.testing.assert_frame_equal(chained.frame, listed.frame)
