"""The kernel, single fits, the bootstrap and a million rows."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from benchmarks.timing import agree, duration, in_new_process, peak_memory, report, timed
from jaxmsm.batch import compiled
from jaxmsm.fitting.resampling._bootstrap import draw
from tests.support.simulator import follow

CAV = {
    "1->2": 0.25,
    "1->4": 0.25,
    "2->1": 0.166,
    "2->3": 0.166,
    "2->4": 0.166,
    "3->2": 0.25,
    "3->4": 0.25,
}
RATES = dict(
    zip(CAV, (0.13, 0.04, 0.22, 0.34, 0.06, 0.13, 0.3), strict=True)
)  # near cav's estimates


def cav(copies: int = 1) -> pd.DataFrame:
    """The times of further copies are stretched a little, so that no two share their work."""
    frame = peer.dataset("cav").rename(columns={"PTNUM": "id", "years": "time"})
    parts = (
        frame.assign(id=frame["id"] * copies + n, time=frame["time"] * (1 + n / 1000))
        for n in range(copies)
    )
    return pd.concat(parts, ignore_index=True)


def as_panel(frame: pd.DataFrame, **more: str) -> jm.Panel:
    return jm.Panel(frame, subject="id", time="time", state="state", **more)


def cohort(rates: dict[str, float], subjects: int, visits: int) -> pd.DataFrame:
    """Irregular visits, and a continuous `x` on every transition: no two rows are alike."""
    rng = np.random.default_rng(0)
    x, base = rng.normal(size=subjects), peer.rate_matrix(rates)
    effects = rng.uniform(-0.3, 0.3, base.shape)
    times = rng.uniform(0.5, 1.5, (subjects, visits)).cumsum(axis=1)
    initial = rng.integers(0, len(base) // 2, subjects)
    who, time, state = follow(base * np.exp(x[:, None, None] * effects), initial, times, rng)
    return pd.DataFrame({"id": who, "time": time, "state": state + 1, "x": x[who]})


def kernel() -> None:
    frame = cav()
    lik = jm.likelihood(
        jm.Markov(list(CAV), covariates="age", advancing={"age": 0}, deaths=[4]), as_panel(frame)
    )
    later = np.flatnonzero(frame["id"].diff() == 0)
    gap, age = frame["time"].diff().to_numpy()[later], frame["age"].to_numpy()[later - 1]
    old, new = (frame["state"].to_numpy()[rows] - 1 for rows in (later - 1, later))
    sources, targets = np.nonzero(peer.rate_matrix(CAV))

    def row(
        theta: jax.Array, gap: jax.Array, age: jax.Array, old: jax.Array, new: jax.Array
    ) -> jax.Array:
        q = jnp.zeros((4, 4)).at[sources, targets].set(jnp.exp(theta[:7] + theta[7:] * age))
        p = jax.scipy.linalg.expm((q - jnp.diag(q.sum(axis=1))) * gap)[old]
        return jnp.log(jnp.where(new == 3, p @ q[:, 3], p[new]))

    def baseline(theta: jax.Array, *rows: jax.Array) -> jax.Array:
        return jax.vmap(row, (None, 0, 0, 0, 0))(theta, *rows).sum()

    theta, rows = jax.device_put((lik.solve().theta, (gap, age, old, new)))
    theta += 0.002  # off the maximum, where the gradient would be zero
    slow, fast = (
        jax.jit(jax.value_and_grad(baseline)),
        jax.jit(jax.value_and_grad(lambda t, f: f(t))),
    )
    theirs, ours = timed(lambda: slow(theta, *rows), 30), timed(lambda: fast(theta, lik), 30)
    report(
        f"Value and gradient on cav, a different Q on each of {len(gap):,} rows",
        f"vmap(jax.scipy.linalg.expm), after {theirs.compile:.1f} s of compiling",
        theirs.warm,
        ours,
        30,
        agree("log L", theirs.result[0] - ours.result[0], 1e-6),
        agree("relative gradient", np.abs(theirs.result[1] / ours.result[1] - 1).max(), 1e-6),
    )


def own_jit() -> None:
    """A user's `jax.jit` lacks the package's compiler options."""
    markov = jm.Markov(list(CAV), covariates="age", advancing={"age": 0}, deaths=[4])
    misread = jm.Hidden(markov, jm.Misclassification(["1->2", "2->1", "2->3", "3->2"]))
    works = {
        "value": lambda theta, lik: lik(theta),
        "value and gradient": jax.value_and_grad(lambda theta, lik: lik(theta)),
        "information": lambda theta, lik: lik.information(theta),
    }
    print("The likelihood of cav under a user's jax.jit, against the package's own compilation")
    for name, model in {"Markov": markov, "hidden": misread}.items():
        lik = jm.likelihood(model, as_panel(cav(), known="firstobs"))
        for work, function in works.items():
            jax.clear_caches()  # or the two would share what the first of them traced
            ways = [jax.jit(function).lower(lik.start, lik).compile(), compiled()(function)]
            jax.clear_caches()
            results, seconds = [way(lik.start, lik) for way in ways], np.zeros((40, 2))
            for turn, way in np.ndindex(seconds.shape):
                began = time.perf_counter()
                jax.block_until_ready(ways[way](lik.start, lik))
                seconds[turn, way] = time.perf_counter() - began
            theirs, ours = np.median(seconds, axis=0)
            first, second = (jax.tree.leaves(result)[-1] for result in results)
            print(
                f"    {name}, {work}: {duration(theirs)} against {duration(ours)}, "
                f"{theirs / ours:.2f} times as long "
                f"(target 1.5: {'met' if theirs <= 1.5 * ours else 'MISSED'}); "
                f"{agree('results', np.abs(first - second).max() / np.abs(second).max(), 1e-10)}",
                flush=True,
            )


def _one_fit(title: str, frame: pd.DataFrame, covariate: str, repeats: int) -> None:
    model, panel = jm.Markov(list(CAV), covariates=covariate, deaths=[4]), as_panel(frame)

    def fit_with_errors() -> tuple[float, np.ndarray, np.ndarray]:
        fit = jm.fit(model, panel)
        return -2 * fit.loglik, fit.coef.to_numpy(), fit.se.to_numpy()

    ours = timed(fit_with_errors)
    minus2loglik, coef, se = ours.result
    arguments = {
        "qmatrix": peer.rate_matrix(CAV),
        "gen.inits": True,
        "deathexact": 4,
        "covariates": peer.Code(f"~ {covariate}"),
        "control": {"fnscale": round(minus2loglik), "maxit": 10_000},
    }
    fits = peer.msm(frame, arguments, repeats=repeats)
    effects = slice(len(CAV), None)  # msm's log rates are at the covariate's mean
    report(
        title,
        "msm",
        statistics.median(fit.seconds for fit in fits),
        ours,
        100,
        agree("-2 log L", fits[0].minus2loglik - minus2loglik, 0.05),
        agree("effects in SEs", (np.abs(fits[0].coef - coef) / se)[effects].max(), 0.2),
        agree("relative SEs", np.abs(fits[0].se / se - 1)[effects].max(), 0.2),
    )


def fits() -> None:
    _one_fit("One fit with SEs: cav, donor age on every transition", cav(), "dage", 3)
    frame = cohort(RATES, 10_000, 5)
    _one_fit(
        f"One fit with SEs: 10,000 subjects, {len(frame):,} rows, x on every transition",
        frame,
        "x",
        1,
    )


def bootstrap() -> None:
    settings = {"qmatrix": peer.rate_matrix(CAV), "deathexact": 4, "control": {"fnscale": 4000}}
    _bootstrap("cav", cav(), jm.Markov(list(CAV), deaths=[4]), settings, 10)
    model = jm.Markov(list(CAV), deaths=[4], covariates={"1->2": "dage", "1->4": "dage"})
    effects = {"covariates": dict.fromkeys(["1-2", "1-4"], peer.Code("~ dage"))}
    _bootstrap("cav with donor age on two transitions", cav(), model, settings | effects, 5)
    rates = dict.fromkeys(["1->2", "2->3", "3->4"], 0.1)
    frame = peer.dataset("psor").rename(columns={"ptnum": "id", "months": "time"})
    settings = {"qmatrix": peer.rate_matrix(rates), "covariates": peer.Code("~ hieffusn")}
    model = jm.Markov(list(rates), covariates="hieffusn")
    _bootstrap("psor with a factor", frame, model, settings | {"control": {"fnscale": 1000}}, 10)


def _bootstrap(
    title: str, frame: pd.DataFrame, model: jm.Markov, arguments: dict, sampled: int
) -> None:
    """With covariates msm stops further short of the maximum, as it does in `fits`."""
    panel, replicates = as_panel(frame), 1000
    fit = jm.fit(model, panel)
    ours = timed(lambda: fit.bootstrap(replicates, seed=0, progress=False), 3)

    def resample(replicate: int) -> pd.DataFrame:
        copies = draw(np.ones(panel.n_subjects), 0, replicate).astype(int)
        chosen = pd.DataFrame({"old": panel.subjects.repeat(copies)}).reset_index(names="id")
        return chosen.merge(frame.rename(columns={"id": "old"})).sort_values(["id", "time"])

    _, *refits = peer.msm(frame, arguments, resamples=map(resample, range(sampled)))
    excess = (
        np.array([r.minus2loglik for r in refits]) + 2 * ours.result.loglik.to_numpy()[:sampled]
    )
    report(
        f"{replicates:,} bootstrap fits of {title}, with SEs ({ours.result.counts})",
        f"msm, from the mean of the first {sampled}",
        replicates * statistics.mean(refit.seconds for refit in refits),
        ours,
        800,
        agree("median -2 log L", np.median(excess), 0.05 if model.columns else 0.01),
        agree("msm's best gain over ours", min(excess.min(), 0), 1e-4),
    )


LARGE = (
    {f"{s}->{s + 1}": 0.3 for s in range(1, 8)}
    | {f"{s + 1}->{s}": 0.2 for s in range(1, 6)}
    | {f"{s}->9": 0.005 * (s + 1) for s in range(1, 9)}
)


def _large_fit(rows: int) -> tuple:
    frame = cohort(LARGE, rows // 8, 9).head(rows)
    frame = frame[frame.duplicated("id", keep=False)]
    model = jm.Markov(list(LARGE), covariates="x", deaths=[9])
    ours = timed(lambda: jm.fit(model, as_panel(frame)), 1)
    fit = ours.result
    errors = ((fit.coef[list(LARGE)] - np.log(list(LARGE.values()))) / fit.se[list(LARGE)]).abs()
    return (
        fit.n_rows,
        fit.status,
        fit.iterations,
        ours.warm,
        ours.compile,
        peak_memory(),
        errors.max(),
    )


def scale() -> None:
    print("9 states, 20 transitions, x on each (40 parameters), from a DataFrame to SEs")
    seconds = []
    for size in (100_000, 1_000_000):
        rows, status, iterations, warm, compiling, peak, error = in_new_process(_large_fit, size)
        seconds.append(warm)
        print(
            f"    {rows:,} rows: {duration(warm)}, after {compiling:.1f} s of compiling; {status} "
            f"in {iterations} iterations; peak memory {peak / 1e9:.2f} GB (target 4); "
            f"{agree('true log rates in SEs', error, 4.5)}",
            flush=True,
        )
    print(f"    ten times the rows took {seconds[1] / seconds[0]:.1f} times as long")
