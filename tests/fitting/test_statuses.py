"""Each way in which a fit goes wrong is told from the others, and limits are kept."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from tests.support import cohort, shared
from tests.support.simulator import follow

FRAME = cohort.frame()


def troubled(model, panel, match):
    with pytest.warns(jm.FitWarning, match=match):
        fit = jm.fit(model, panel)
    table = fit.summary()
    assert all(problem in str(fit) for problem in fit.problems)
    assert (table["se"].isna() == (table["note"] != "")).all()
    matrix = fit.transition_matrix(2)
    assert np.isfinite(matrix.value).all()
    assert not (matrix.se > 1).any()
    return table["note"][table["note"] != ""].to_dict()


@pytest.mark.slow
@shared.needed
@pytest.mark.parametrize("name", ["cav_sex_all", "cav_misclassification_sex"])
def test_msms_cases_with_no_finite_optimum(name):
    case = shared.CASES[name]
    notes = troubled(shared.model(case), shared.panel(case), "runs to -infinity")
    assert notes == {shared.label(label): "boundary" for label in case["drifting_parameters"]}


@pytest.mark.parametrize(
    ("other", "message", "notes"),
    [
        (2 * FRAME["x"], "identify 1->2:x, 1->2:z apart", ["1->2:x", "1->2:z"]),
        (5.0, "identify 1->2, 1->2:z apart.*constant", ["1->2", "1->2:z"]),
        (0.0, "no information on 1->2:z:", ["1->2:z"]),
    ],
)
def test_covariates_that_add_nothing(other, message, notes):
    model = cohort.model(covariates={"1->2": "x + z"})
    found = troubled(model, cohort.panel(FRAME.assign(z=other)), message)
    assert found == dict.fromkeys(notes, "unidentified" if len(notes) > 1 else "no information")


def chain(histories, **columns):
    rows = [(who, *row) for who, states in enumerate(histories) for row in enumerate(states)]
    frame = pd.DataFrame(rows, columns=["id", "time", "state"])
    return cohort.panel(frame.assign(**{k: np.array(v)[frame["id"]] for k, v in columns.items()}))


def test_a_level_and_a_transition_that_nobody_is_at_risk_of():
    panel = chain([[1, 1, 2], [1, 2, 2], [1, 1, 1], [2, 2, 4]] * 6, site=[*"aabc", *"bbac"] * 3)
    model = jm.Markov(["1->2", "2->4", "3->2"], covariates={"1->2": "site"})
    notes = troubled(model, panel, r"no information on 3->2, 1->2:site\[c\]")
    assert set(notes.values()) == {"no information"}


def test_nobody_ever_moves():
    notes = troubled(jm.Markov(["1->2", "2->3"]), chain([[1, 1, 1]] * 30), "1->2 runs to -infinity")
    assert notes == {"1->2": "boundary", "2->3": "no information"}


def test_every_transition_and_misreading_on_two_visits():
    model = jm.Hidden(
        jm.Markov(["1->2", "2->1"]), jm.Misclassification(["1->2", "2->1"]), initial=[1, 2]
    )
    panel = chain([[1, 1]] * 50 + [[1, 2]] * 20 + [[2, 1]] * 10 + [[2, 2]] * 20)
    assert set(troubled(model, panel, "apart from one another").values()) == {"unidentified"}


def test_a_covariate_near_1e9_zero_weights_and_lone_rows():
    model = cohort.model(covariates={"1->2": "x + z"})
    frame = FRAME.assign(z=FRAME["dose"], w=1.0)
    plain = jm.fit(model, cohort.panel(frame))
    idle = frame.head(9).assign(id=-1, w=0.0, time=range(9), z=-1e12)
    rows = pd.concat([frame, idle, frame.head(1).assign(id=-2)]).eval("z = z + 1e9")
    with pytest.warns(jm.DataWarning, match="Left out 1 subject with too few usable rows: -2"):
        fit = jm.fit(model, cohort.panel(rows, weights="w"))
    np.testing.assert_allclose(fit.summary().iloc[1:, 4:6], plain.summary().iloc[1:, 4:6], 1e-6)
    np.testing.assert_allclose(fit.rates().se, plain.rates().se, 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Markov([f"{n}->{n + 1}" for n in range(5000)]), "5,001 states"),
        (lambda: cohort.model(phases={1: 10**9}), "the limit is 100"),
        (lambda: cohort.model(covariates="C(id)"), "Take an ID out"),
        (lambda: cohort.model(covariates="C(age)"), "limit here is 531"),
        (lambda: cohort.model(covariates="C(2 * age):C(x)"), "1,000 columns"),
        (lambda: cohort.model(covariates="bs(age, df=1000000000)"), "The limits are"),
        (lambda: cohort.model(covariates="*".join("abcdefghijklmnopqrstuvwxyz")), "too many"),
        (lambda: cohort.model(covariates="I([age] * 10000000000)"), "cannot use"),
        (lambda: cohort.model(cuts=range(1, 2000)), "12,000 parameters"),
        (lambda: jm.Custom(["1->2"], max, np.zeros(10**6)), "1,000,000 parameters"),
    ],
)
def test_limits(make, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(make(), cohort.panel())


def test_the_limit_on_rows(monkeypatch):
    monkeypatch.setattr("jaxmsm.data._panel.MOST_ROWS", 1000)
    with pytest.raises(jm.InputError, match="1,893 rows, and the limit is 1,000"):
        cohort.panel()


def test_a_measurement_as_the_state_and_an_empty_table():
    with pytest.raises(jm.InputError, match="if it is a measurement"):
        jm.fit(cohort.model(), cohort.panel(state="x"))
    with pytest.raises(jm.InputError, match="no rows"):
        cohort.panel(FRAME.head(0))


def random_fits(seed, panels):
    """For a random graph, pairs of fits to one small panel: as simulated, and in other units."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 6))
    allowed = (rng.random((size, size)) < 0.3) & ~np.eye(size, dtype=bool)
    allowed[range(size - 1), range(1, size)] = True
    names = [f"{a}->{b}" for a, b in np.argwhere(allowed)]
    deaths = [size - 1] * (not allowed[-1].any())
    model = jm.Markov(names, covariates={"0->1": "x"}, deaths=deaths)
    for _ in range(panels):
        count = int(rng.choice([15, 60, 150]))
        x, rates = rng.normal(size=count), allowed * np.exp(rng.normal(-1.5, 1, (size, size)))
        rates = np.repeat(rates[None], count, axis=0)
        rates[:, 0, 1] *= np.exp(0.5 * x)
        visits = rng.uniform(0.3, 2, (count, 4)).cumsum(axis=1)
        who, time, state = follow(rates, np.zeros(count, int), visits, rng)
        unit, scale = 10 ** rng.uniform(-6, 6, 2)
        shift, fits = scale * 10 ** rng.uniform(0, 6), []
        for a, b, c in ((1, 1, 0), (unit, scale, shift)):
            rows = {"id": who, "time": a * time, "state": state, "x": b * x[who] + c}
            with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
                fits.append(jm.fit(model, cohort.panel(rows)))
        yield *fits, unit, scale


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.optimised
def test_a_fit_is_the_same_in_any_units_or_names_its_problem(seed):
    for plain, other, unit, scale in random_fits(seed, 12):
        for fit in (plain, other):
            assert fit.status == "converged" or fit.problems
            assert all(label in " ".join(fit.problems) for label in fit.se.index[fit.se.isna()][:1])
        if plain.problems and other.problems:
            continue
        assert plain.status == other.status == "converged"
        labels, factors = plain.coef.index[1:], [1] * (len(plain.coef) - 2) + [scale]
        moved = other.coef[labels] * factors + np.log(unit) * (labels != "0->1:x")
        np.testing.assert_allclose((moved - plain.coef[labels]) / plain.se[labels], 0, atol=1e-5)
        np.testing.assert_allclose(other.se[labels] * factors, plain.se[labels], rtol=1e-3)


def study(visits=3, **options):
    protocol = jm.Protocol(visits=visits, end=3)
    return jm.Study(jm.Markov(["1->2"]), truth={"1->2": -1}, protocol=protocol, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: study(10**9),
        lambda fit: study(range(1, 10**12)),
        lambda fit: study(jm.PoissonVisits(1e6)),
        lambda fit: study(draws=10**12),
        lambda fit: study().simulate(10**9),
        lambda fit: study(5000).replicate(10**5, 1, analysis=fit.model),
        lambda fit: study().replicate(50, 10**12),
        lambda fit: study().power("1->2", n=10**400),
        lambda fit: study().visits_needed("1->2", n=10, max_visits=10**9),
        lambda fit: cohort.model(cuts=range(1, 10**12)),
        lambda fit: jm.fit(
            fit.model.replace(cuts=np.arange(1, 999) / 1000), chain([[1, 2]] * 2000)
        ),
        lambda fit: jm.fit(fit.model, chain([[1, 2]]), starts=10**9),
        lambda fit: fit.bootstrap(10**10),
        lambda fit: fit.pearson_test(10**10),
        lambda fit: fit.occupancy(range(10**12)),
        lambda fit: fit.prevalence(range(10**12)),
        lambda fit: fit.rates(interval="normal", draws=10**9),
        lambda fit: fit.rates(interval="bootstrap", draws=10**9),
        lambda fit: fit.occupancy(range(100), interval="normal", draws=10**7),
    ],
)
def test_oversized_work_is_refused(call):
    fit = jm.fit(jm.Markov(["1->2"]), chain([[1, 2], [1, 1]]))
    with pytest.raises(jm.InputError, match="limit"):
        call(fit)
