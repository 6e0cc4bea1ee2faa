"""Several outcomes, true states and the families of emissions, against enumerated paths and msm."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit

import jaxmsm as jm
from jaxmsm.cli import _config
from tests.support import cohort, measured
from tests.support.measured import MODEL, panel

ROWS = measured.rows(0, 300)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, panel(ROWS))


def paths(coef, rows, density):
    """Every path of one subject's states from state 1, and its probability with the data."""
    rates = np.zeros((3, 3))
    for name in MODEL.transitions:
        rates[int(name[0]) - 1, int(name[-1]) - 1] = np.exp(coef[name])
    rates -= np.diag(rates.sum(axis=1))
    steps = [expm(rates * gap) for gap in np.diff(rows["time"])]
    if rows["biopsy"].iloc[-1] == 3:
        steps[-1] = steps[-1] @ (rates * [0, 0, 1])
    seen = np.array([density(row) for row in rows.itertuples()])
    seen *= np.array([[np.isnan(x) or x == k for k in (1, 2, 3)] for x in rows["biopsy"]])
    every = np.array([(0, *x) for x in itertools.product(range(3), repeat=len(steps))])
    moves = [step[every[:, k], every[:, k + 1]] for k, step in enumerate(steps)]
    return every, seen[np.arange(len(rows)), every].prod(axis=1) * np.prod(moves, axis=0)


def both(coef):
    def density(row):
        found = np.array([1.0, 1.0, np.isnan(row.fev) and np.isnan(row.cough)])
        for k in (1, 2):
            fev = stats.norm.pdf(row.fev, coef[f"mean[{k},fev]"], np.exp(coef[f"log_sd[{k},fev]"]))
            cough = stats.bernoulli.pmf(row.cough, expit(coef[f"logit[{k},cough]"]))
            found[k - 1] = np.nanprod([fev, cough])
        return found

    return density


def test_the_likelihood_and_the_decoding_are_those_of_all_paths(fit):
    each = [paths(fit.coef, rows, both(fit.coef)) for _, rows in ROWS.groupby("id")]
    assert fit.loglik == pytest.approx(sum(np.log(x.sum()) for _, x in each), abs=1e-7)
    assert (fit.n_rows, fit.status) == (len(ROWS), "converged")
    assert (abs(fit.coef - pd.Series(measured.TRUTH)[fit.coef.index]) < 3 * fit.se).all()
    decoded = fit.decode()
    assert list(decoded)[:5] == ["id", "time", "fev", "cough", "biopsy"]
    np.testing.assert_allclose(
        decoded["p_2"], np.hstack([x @ (k == 1) / x.sum() for k, x in each]), atol=1e-9
    )
    assert decoded["viterbi"].astype(int).tolist() == [
        s + 1 for k, x in each for s in k[x.argmax()]
    ]


def test_it_is_msms_multivariate_model():
    expected = json.loads((cohort.FOLDER / "outcomes_msm.json").read_text())
    model = MODEL.replace(emissions=measured.EMISSIONS | {3: jm.Exactly(999)})
    found = jm.fit(model, panel(measured.marked(ROWS), true_state=None))
    assert -2 * found.loglik == pytest.approx(expected["minus2loglik"], abs=1e-3)
    np.testing.assert_allclose(found.coef[list(MODEL.transitions)], expected["rates"], atol=2e-3)


def test_a_true_state_beside_a_misread_one():
    rng = np.random.default_rng(1)
    frame = ROWS.assign(read=(1 + (ROWS["fev"] < 85)).where(ROWS["fev"].notna()))
    frame = frame.dropna(subset=["read", "biopsy"], how="all").sample(frac=1, random_state=rng)
    frame = frame[frame.groupby("id")["time"].transform("min") == 0]
    model = jm.Hidden(MODEL.model, jm.Misclassification(["1->2", "2->1"]))
    fit = jm.fit(model, panel(frame, state="read"))
    up, down = expit(fit.coef[["error[1->2]", "error[2->1]"]])
    chances = {1: [1 - up, down, 0], 2: [up, 1 - down, 0]}
    each = (
        paths(fit.coef, rows, lambda row: chances.get(row.read, [1.0] * 3))[1].sum()
        for _, rows in frame.sort_values("time").groupby("id")
    )
    assert fit.loglik == pytest.approx(np.log([*each]).sum(), abs=1e-7)
    again = fit.simulate(seed=0).frame.dropna(subset=["read", "biopsy"]).query("biopsy == 1")
    assert (again["read"] == 2).mean() == pytest.approx(up, abs=3 * (up / len(again)) ** 0.5)


@pytest.mark.slow
def test_a_simulated_panel_keeps_the_blanks_and_a_saved_fit_its_panel(fit, tmp_path):
    drawn = fit.simulate(seed=3)
    again = jm.fit(MODEL, drawn)
    assert (abs(again.coef - fit.coef) < 3.5 * again.se).all()
    shared = drawn.frame.merge(ROWS.query("biopsy != 3"), on=["id", "time"])
    for name in ("fev", "cough", "biopsy"):
        assert shared[f"{name}_x"].isna().equals(shared[f"{name}_y"].isna())
    fit.save(tmp_path / "fit.json")
    opened = jm.load(tmp_path / "fit.json", panel=panel(ROWS))
    new = ROWS.query("id == 1 and biopsy != 3")
    expected = paths(fit.coef, new, both(fit.coef))
    now = opened.forecast(new, [new["time"].max()]).value[0]
    np.testing.assert_allclose(
        now, np.bincount(expected[0][:, -1], expected[1]) / expected[1].sum()
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_study_gains_from_the_second_outcome():
    """The Monte Carlo error of a coverage from 200 replicates is 1.5%."""
    study = jm.Study(MODEL, truth=measured.TRUTH, protocol=jm.Protocol(4, end=4))
    assert (
        abs((fit := jm.fit(MODEL, study.simulate(1500))).coef - study.truth) < 3.5 * fit.se
    ).all()
    alone = MODEL.replace(emissions={k: {"fev": jm.Normal()} for k in (1, 2)})
    two, one = (study.replicate(500, 200, analysis=x).summary() for x in (None, alone))
    assert two["coverage"].between(0.9, 0.99).all()
    assert one["coverage"].between(0.9, 0.99).all()
    assert two["model_se"]["2->1"] < one["model_se"]["2->1"]


FAMILIES = {
    "a": (jm.LogNormal(), lambda m, s: stats.lognorm(np.exp(s), scale=np.exp(m)), (1, -0.5)),
    "b": (jm.Exponential(), lambda m: stats.expon(scale=np.exp(m)), (2,)),
    "c": (jm.Gamma(), lambda m, s: stats.gamma(np.exp(s), scale=np.exp(m - s)), (5, 1)),
    "d": (jm.Weibull(), lambda m, s: stats.weibull_min(np.exp(s), scale=np.exp(m)), (-3, 0.7)),
    "e": (jm.NegativeBinomial(), lambda m, s: stats.nbinom(np.exp(s), expit(s - m)), (1, 0.5)),
    "f": (jm.Beta(), lambda m, s: stats.beta(*np.exp(s) * expit([m, -m])), (-1, 2)),
    "g": (jm.BetaBinomial(9), lambda m, s: stats.betabinom(9, *np.exp(s) * expit([m, -m])), (0, 1)),
    "h": (jm.StudentT(3), lambda m, s: stats.t(3, m, np.exp(s)), (40, 0)),
    "i": (
        jm.TruncatedNormal(lower=0),
        lambda m, s: stats.truncnorm(-m / np.exp(s), np.inf, m, np.exp(s)),
        (1, 0),
    ),
    "j": (
        jm.Categorical([0, 1, 2]),
        lambda a, b: stats.rv_discrete(
            values=(range(3), np.exp([0, a, b]) / np.exp([0, a, b]).sum())
        ),
        (0.3, -0.5),
    ),
}


@pytest.mark.slow
def test_each_family_has_scipys_density_and_draws_from_it(tmp_path):
    """With every state confirmed, the likelihood is that of the chain times the densities."""
    rng, state = np.random.default_rng(0), np.random.default_rng(1).integers(0, 2, 3000)
    frame = pd.DataFrame({"id": np.arange(3000) // 5, "time": np.arange(3000) % 5})
    frame["biopsy"] = state = np.where(
        frame["time"] == 0, 0, np.maximum(state, np.roll(state, 1) * (frame["time"] > 1))
    )
    for name, (_, law, (first, *rest)) in FAMILIES.items():
        frame[name] = np.choose(
            state, [law(first + k, *rest).rvs(size=3000, random_state=rng) for k in (0, 1)]
        )
    markov, emissions = jm.Markov(["0->1", "1->0"]), {k: x[0] for k, x in FAMILIES.items()}
    model = jm.Hidden(markov, {0: emissions, 1: emissions})
    fit = jm.fit(model, panel(frame, state=list(FAMILIES)), starts=1)
    total, drawn = (
        jm.fit(markov, panel(frame, state="biopsy", true_state=None)).loglik,
        fit.simulate().frame,
    )
    for (name, (_, law, _)), k in itertools.product(FAMILIES.items(), (0, 1)):
        own = law(*fit.coef.filter(like=f"[{k},{name}]"))
        total += getattr(own, "logpmf" if hasattr(own, "pmf") else "logpdf")(
            frame[name][state == k]
        ).sum()
        values = drawn[name][drawn["biopsy"] == k]
        assert (
            stats.ks_2samp(values, own.rvs(size=5000, random_state=rng), method="asymp").pvalue
            > 1e-3
        )
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(total, abs=1e-5))
    fit.save(tmp_path / "fit.json")
    assert jm.load(tmp_path / "fit.json").model == model


def test_a_toml_file_gives_the_same_model(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    states = "".join(
        f'{k} = {{ fev = {{ family = "normal" }}, cough = {{ family = "bernoulli" }} }}\n'
        for k in (1, 2)
    )
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "time"\nstate = ["fev", "cough"]\ntrue_state = "biopsy"\n'
        f"[model]\ntransitions = {json.dumps(MODEL.transitions)}\ndeaths = [3]\n"
        f'[hidden.emissions]\n{states}[random_effects]\non = ["1->2"]\n'
    )
    config = _config.read_fit(tmp_path / "model.toml")
    assert config.model == jm.RandomEffects(MODEL, on="1->2")
    read = config.panel(tmp_path / "rows.csv", ())
    assert (read.outcomes, read.row_blank.sum(), len(read)) == (("fev", "cough"), 0, len(ROWS))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.fit(MODEL.model, panel(ROWS)), "list of outcomes, which this Markov cannot"),
        (lambda: jm.fit(MODEL.model, panel(ROWS, state="cough")), "a true_state"),
        (lambda: jm.fit(MODEL, panel(ROWS, state=["fev"])), "outcomes are fev, and the emissions"),
        (lambda: jm.fit(MODEL, panel(ROWS.assign(cough=2))), "row 0: cough is 2"),
        (lambda: jm.fit(MODEL, panel(ROWS.assign(fev=70))), "biopsy is 3.*leave the rest blank"),
        (lambda: jm.fit(MODEL, panel(ROWS.assign(biopsy=7))), "biopsy is 7.*unknown state"),
        (lambda: panel(ROWS, state=["fev", "fev"]), "different names"),
        (lambda: panel(ROWS).state_table(), "list of outcomes"),
        (
            lambda: MODEL.replace(emissions={1: {"a": jm.Normal()}, 2: {}}),
            "2 has no emission for a",
        ),
        (lambda: jm.Gamma(2.0), "takes a formula"),
        (lambda: jm.TruncatedNormal(2, 1), "below upper"),
        (lambda: jm.Categorical([1, 1]), "different numbers"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jm.InputError, match=message):
        make()
