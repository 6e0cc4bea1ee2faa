"""Follow-up that depends on the state, late entry and changing covariates, against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxmsm as jm
from jaxmsm.cli._study_config import read_study
from tests.studies.test_simulation import assert_replicate_is_the_fit_of_its_panel

RATES = {"1->2": 0.3, "1->3": 0.05, "2->1": 0.2, "2->3": 0.25}
MODEL = jm.Markov(list(RATES), deaths=[3])
TRUTH = {name: np.log(rate) for name, rate in RATES.items()}
Q = np.array([[-0.35, 0.3, 0.05], [0.2, -0.45, 0.25], [0, 0, 0]])
PLANNED = jm.Protocol(jm.VisitsByState({1: 2.0, 2: 0.5}), end=6)
DRIVEN = jm.Protocol(jm.PoissonVisits({1: 2, 2: 12}), end=6, dropout_rate={1: 0.05, 2: 0.3})
N = 16_000


def study(protocol, model=MODEL, **more):
    return jm.Study(model, **{"truth": TRUTH, "protocol": protocol} | more)


def assert_mean(values, expected):
    """Within four Monte Carlo errors."""
    assert abs(np.mean(values) - expected) < 4 * np.std(values) / len(values) ** 0.5


def visits_of(frame):
    """The number that each subject attends."""
    return (frame["state"].isin([1, 2]).groupby(frame["subject"]).sum() - 1).to_numpy()


def time_in_states(rates, end):
    size = len(rates)
    return expm(np.block([[rates, np.eye(size)], [np.zeros((size, 2 * size))]]) * end)[0, size:]


@pytest.mark.parametrize("misread", [0.0, 0.2])
def test_the_next_gap_follows_the_state_that_was_recorded(misread):
    errors = {"1->2": misread, "2->1": misread}
    model = jm.Hidden(MODEL, jm.Misclassification(errors)) if misread else MODEL
    frame = study(PLANNED, model).simulate(N).frame
    later = frame.groupby("subject").shift(-1)
    gaps, visit = later["time"] - frame["time"], later["state"].isin([1, 2])
    planned = frame["state"].map({1: 2.0, 2: 0.5})
    np.testing.assert_allclose(gaps[visit], planned[visit])
    assert (gaps.dropna() <= planned[gaps.notna()] + 1e-9).all()
    assert frame["time"].max() == 6
    ill = expm(2 * Q)[0, :2] @ [misread, 1 - misread]
    assert_mean(later["state"][frame["time"] == 0] == 2, ill)


def test_visits_and_dropout_follow_the_true_state():
    own = study(replace(DRIVEN, attendance={2: 0.5}))
    frame, followed = own.simulate(N).frame, Q - np.diag([0.05, 0.3, 0])
    last = frame.groupby("subject").last()
    assert_mean(visits_of(frame), time_in_states(followed, 6)[:2] @ [2 / 6, 0.5 * 12 / 6])
    assert_mean(last["state"] == 3, expm(6 * followed)[0, 2])
    assert_mean(last["time"] == 6, expm(6 * followed)[0, :2].sum())
    assert_mean(last["time"], time_in_states(followed, 6)[:2].sum())


def test_staggered_ends_and_missed_visits():
    protocol = jm.Protocol([1, 2, 3, 4], end=stats.uniform(2, 3), attendance=0.8)
    frame = study(protocol).simulate(N).frame
    alive = np.array([expm(t * Q)[0, :2].sum() for t in (1, 2, 3, 4)])
    assert_mean(visits_of(frame), 0.8 * alive @ stats.uniform(2, 3).sf([1, 2, 3, 4]))
    ends = 2 + 3 * (np.arange(200) + 0.5) / 200
    dead = np.mean([expm(t * Q)[0, 2] for t in ends])
    assert_mean(frame.groupby("subject")["state"].last() == 3, dead)
    frame = study(replace(protocol, visits=4)).simulate(N).frame
    whole = frame[frame.groupby("subject")["state"].transform(lambda x: x.isin([1, 2]).sum() == 5)]
    times = whole["time"].to_numpy().reshape(-1, 5)
    np.testing.assert_allclose(times, times[:, -1:] * np.linspace(0, 1, 5)[None])
    assert 2 <= times[:, -1].min() < 2.05 < 4.95 < times[:, -1].max() <= 5


def test_the_mean_of_poisson_visits_is_over_the_staggered_ends():
    protocol = jm.Protocol(jm.PoissonVisits(3), end={1: 0.5, 4: 0.5})
    truth = {"1->2": 0.0, "2->1": 0.0}
    frame = study(protocol, jm.Markov(list(truth)), truth=truth).simulate(N).frame
    assert_mean(visits_of(frame), 3)


@pytest.mark.slow
@pytest.mark.optimised
def test_planned_visits_leave_no_bias_and_visits_driven_by_the_state_do():
    """Gruger, Kay and Schumacher (1991). The errors are those of 300 replicates."""
    planned, driven = study(PLANNED).replicate(1000, 300), study(DRIVEN).replicate(1000, 300)
    table = planned.summary()
    assert (table["bias"].abs() < 3 * table["bias_mcse"] + 0.1 * table["empirical_se"]).all()
    assert table["coverage"].between(0.91, 0.985).all()
    assert driven.summary().loc["1->2", "bias"] > 0.15
    assert driven.summary().loc["1->2", "coverage"] < 0.2
    for runs in (planned, driven):
        assert_replicate_is_the_fit_of_its_panel(runs, study(PLANNED).model)
    variance = study(PLANNED, draws=25_000).variance("1->2") / 1000
    assert table.loc["1->2", "model_se"] == pytest.approx(variance**0.5, rel=0.03)


def test_formulas_refuse_informative_follow_up():
    for changes in ({"visits": 3}, {"dropout_rate": 0.1}):
        with pytest.raises(jm.InputError, match=r"informative.*study\.replicate"):
            study(replace(DRIVEN, **changes)).power("1->2", n=100, null=-1)
    with pytest.raises(jm.InputError, match=r"not Markov.*study\.replicate"):
        study(PLANNED, shapes={"1->2": 2}).variance("1->2")


AGED = jm.Study(
    jm.Markov(["1->2"], deaths=[2], covariates="age", advancing="age"),
    truth={"1->2": -10.0, "1->2:age": 0.1},
    protocol=jm.Protocol(2, end=10, entry="age"),
    population={"age": stats.uniform(60, 20)},
)


def test_entry_at_different_ages():
    frame = AGED.simulate(N).frame
    np.testing.assert_allclose(frame["time"], frame["age"])
    entry, last = (getattr(frame.groupby("subject"), x)() for x in ("first", "last"))
    assert stats.kstest(entry["time"], stats.uniform(60, 20).cdf).pvalue > 0.001
    hazard = np.exp(-10) * (np.exp(0.1 * last["time"]) - np.exp(0.1 * entry["time"])) / 0.1
    assert_mean((last["state"] == 2) - hazard, 0)
    assert_mean(((last["state"] == 2) - hazard) * (entry["time"] - 70), 0)


@pytest.mark.slow
def test_cuts_are_on_the_scale_of_entry_and_phases_begin_at_it():
    cut = jm.Markov(["1->2"], deaths=[2], cuts=[70])
    arguments = {"protocol": AGED.protocol, "population": {"age": stats.uniform(60, 20)}}
    frame = jm.Study(cut, truth={"1->2": -4.0, "1->2:period2": 1.5}, **arguments).simulate(N).frame
    entry, last = (getattr(frame.groupby("subject"), x)() for x in ("first", "last"))
    late = last["time"].clip(lower=70) - entry["time"].clip(lower=70)
    hazard = np.exp(-4) * (last["time"] - entry["time"] - late) + np.exp(-2.5) * late
    assert_mean((last["state"] == 2) - hazard, 0)
    assert_mean(((last["state"] == 2) - hazard) * (entry["time"] - 70), 0)

    phased = jm.Markov(["1->2"], deaths=[2], phases={1: 2})
    truth = {"1.1->1.2": np.log(0.3), "1.1->2": np.log(0.01), "1.2->2": np.log(0.2)}
    frame = jm.Study(phased, truth=truth, **arguments).simulate(N).frame
    alive = expm(10 * np.array([[-0.31, 0.3], [0, -0.2]]))[0].sum()
    assert_mean(frame.groupby("subject")["state"].last() == 2, 1 - alive)


def test_entry_in_toml(tmp_path):
    (tmp_path / "study.toml").write_text("""
        [model]
        transitions = ["1->2"]
        deaths = [2]
        covariates = "age"
        advancing = "age"
        [study]
        truth = { "1->2" = -10.0, "1->2:age" = 0.1 }
        protocol = { visits = 2, end = 10, entry = "age" }
        population.age = { family = "uniform", low = 60, high = 80 }
    """)
    own = read_study(tmp_path / "study.toml").study
    pd.testing.assert_frame_equal(own.simulate(N).frame, AGED.simulate(N).frame)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:age changes steadily")
def test_an_analysis_may_hold_the_age_that_advances():
    held = AGED.model.replace(advancing={"age": 0})
    runs = AGED.grid(n=2000).replicate(40, analyses={"advancing": AGED.model, "held": held})
    assert_replicate_is_the_fit_of_its_panel(runs.cell(analysis="held"), held)
    own, fit = (
        runs.cell(analysis="advancing"),
        jm.fit(AGED.model, runs.cell(analysis="held").panel(1)),
    )
    np.testing.assert_allclose((own.coef.loc[1] - fit.coef) / fit.se, 0, atol=0.01)
    at_70 = (runs.cell(analysis=x).coef @ [1, 70] for x in ("advancing", "held"))
    np.testing.assert_allclose([x.mean() for x in at_70], [-3, -2.76], atol=0.04)


def switching(key, times, covariates):
    return 1.0 * (times >= 4 * jax.random.uniform(key))


def test_a_covariate_that_changes_at_visits():
    own = jm.Study(
        jm.Markov(["1->2"], deaths=[2], covariates="treated"),
        truth={"1->2": -1.5, "1->2:treated": -0.7},
        protocol=jm.Protocol(4, end=4),
        population={"treated": switching},
    )
    runs = own.replicate(N, 2)
    frame = runs.panel(1).frame
    later = frame.groupby("subject").shift(-1)
    totals = pd.DataFrame({"deaths": later["state"] == 2, "years": later["time"] - frame["time"]})
    deaths, years = totals.groupby(frame["treated"]).sum().to_numpy(float).T
    assert (np.abs(np.log(deaths / years) - [-1.5, -2.2]) < 4 / np.sqrt(deaths)).all()
    np.testing.assert_allclose(runs.coef.loc[1].cumsum(), np.log(deaths / years), atol=1e-6)
    paths = own.paths(N, replicate=1)
    pd.testing.assert_frame_equal(paths, frame.reset_index(drop=True)[paths.columns])


@pytest.mark.slow
def test_an_estimand_is_at_the_mean_of_each_scenarios_own_process(tmp_path):
    def own(sign):
        return jm.Custom(
            ["1->2"], lambda p, x, t: jnp.exp(p["a"] + sign * x["w"]), {"a": 0.0}, columns=["w"]
        )

    population = {"w": lambda key, times, _: times / 4}
    base = jm.Study(own(1), truth={"a": -1}, protocol=jm.Protocol(2, end=2), population=population)
    options = {"analyses": {"up": own(1), "down": own(-1)}, "checkpoint": tmp_path}
    runs = base.grid(n=50, end=[2, 4]).replicate(
        2, estimands={"stay": lambda fit: fit.sojourn()}, **options
    )
    truth = runs.summary().query("label == 'stay' and analysis == 'down'")["truth"]
    np.testing.assert_allclose(truth, np.exp([1 - 0.25, 1 - 0.5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"visits": jm.VisitsByState({1: 2.0})}, "VisitsByState lacks the states 2"),
        ({"visits": jm.PoissonVisits({1: 2, 2: 1, 7: 3})}, "names '7', which is no state"),
        ({"visits": jm.VisitsByState({1: 1e-6, 2: 1})}, "limit is 10,000"),
        ({"dropout_rate": {1: -1}}, r"dropout_rate\[1\] must be 0 or more"),
        ({"dropout_rate": {1: {2: 0.1}}}, "must be a finite number"),
        ({"attendance": 80}, "attendance must lie from 0 to 1"),
        ({"attendance": 0}, "nobody is ever seen"),
        ({"end": stats.norm(2, 1)}, "distribution of end reaches -2"),
        ({"entry": "age"}, "entry names 'age', which has no distribution"),
        ({"entry": 60}, "entry names a column"),
    ],
)
def test_a_bad_protocol_is_refused(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        study(jm.Protocol(**{"visits": 3, "end": 6} | arguments))


def test_combinations_that_make_no_sense_are_refused():
    measured = jm.Hidden(MODEL, {1: jm.Poisson(), 2: jm.Poisson(), 3: jm.Exactly(-1)})
    with pytest.raises(jm.InputError, match="records measurements"):
        study(PLANNED, measured)
    with pytest.raises(jm.InputError, match="drawn at the planned visits"):
        study(PLANNED, population={"x": switching})
    with pytest.raises(jm.InputError, match="must be linear"):
        study(
            jm.Protocol(3, end=6),
            MODEL.replace(covariates={"1->2": "I(x**2)"}),
            population={"x": lambda key, times, _: jnp.sin(times)},
        )
    with pytest.raises(jm.InputError, match="no jitter, entry or attendance"):
        study(jm.Protocol(3, end=3, attendance=0.5), jm.CaseControl(1, levels=[0, 1]))


def test_a_study_of_two_subjects_with_a_covariate_that_changes():
    """Its loops are small enough for XLA to compile them in another way."""
    study = jm.Study(
        jm.Markov(["1->2", "2->1"], covariates={"1->2": "x"}),
        truth={"1->2": -1.0, "2->1": -1.0, "1->2:x": 0.5},
        protocol=jm.Protocol(3, end=3),
        population={"x": jm.Autoregressive(1, 0.5, 1)},
    )
    assert study.simulate(2).frame["time"].tolist() == [0, 1, 2, 3] * 2
