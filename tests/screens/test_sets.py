"""The tests of sets, against dense formulas, exact tails and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxmsm as jm
from benchmarks import set_levels
from jaxmsm.screens.score_tests._rare_tail import RareTail
from jaxmsm.screens.sets import _set_tests
from tests.support import illness, rare

N, TESTS = 2000, ["burden_p", "skat_p", "acat_p"]
_rng = np.random.default_rng(5)
COHORT = rare.Cohort.of(_rng, 0.0, single=800, sibship=300)
TABLE = rare.as_table(COHORT.variants(_rng, 60, most=0.03))
TABLE.loc[7, ["v20", "v21", "v22", "v23"]] = 1
SETS = rare.consecutive(3, 20)
ROWS = illness.rows(_rng, COHORT.log_ratios + np.outer(TABLE[SETS["g0"]].sum(axis=1), [0.8, 0, 0]))
OPTIONS = {"on": "1->2", "sets": SETS, "max_frequency": 0.05}


@pytest.fixture(scope="module")
def fit():
    return illness.fit(ROWS)


@pytest.fixture
def normal_tails(monkeypatch):
    monkeypatch.setattr(RareTail, "log_two_sided", lambda _, __, z: stats.chi2.logsf(z**2, 1))
    monkeypatch.setattr("jaxmsm.screens.sets._efficient_score._FEW", 1e-9)


def cauchy(p_values, weights=None):
    return stats.cauchy.sf(np.average(stats.cauchy.isf(np.minimum(p_values, 0.999)), None, weights))


def imhof(statistic, eigenvalues):
    values = eigenvalues / eigenvalues.max()

    def part(trig):
        return lambda u: (
            trig(np.arctan(values * u).sum() / 2) / u / np.prod(1 + (values * u) ** 2) ** 0.25
        )

    speed = statistic / eigenvalues.max() / 2
    near = integrate.quad(lambda u: part(lambda x: np.sin(x - speed * u))(u), 0, 1)[0]
    far = [
        integrate.quad(part(trig), 1, np.inf, weight=weight, wvar=speed)[0]
        for trig, weight in ((np.sin, "cos"), (np.cos, "sin"))
    ]
    return 0.5 + (near + far[0] - far[1]) / np.pi


def by_formulas(fit, calls, given=(), related=None, weights=None, collapse=10):
    """From the closed-form likelihood's scores, with a variance that depends on `given` only."""
    scores = illness.Likelihood(ROWS).scores(np.tile(fit.coef[illness.EDGES], (N, 1)))
    baseline = np.column_stack([np.ones(N), *given])
    design = np.c_[baseline, scores[:, 1:]]
    score = scores[:, 0] - design @ np.linalg.lstsq(design, scores[:, 0])[0]
    variances = baseline @ np.linalg.lstsq(baseline, score**2)[0]
    variances *= 1 if related is None else 1 + score @ related @ score / (score @ score)
    calls = calls.loc[:, calls.sum().between(1, 0.1 * N)]
    weighted = calls * (
        stats.beta.pdf(calls.mean() / 2, 1, 25) if weights is None else weights[calls.columns]
    )
    few = calls.sum() <= collapse
    terms = np.column_stack(
        [weighted.loc[:, ~few], *[weighted.loc[:, few].max(axis=1)] * few.any().item()]
    )
    terms -= design @ np.linalg.lstsq(design, terms)[0]
    sums, covariance = terms.T @ score, terms.T * variances @ terms
    own = np.diag(covariance)
    return [
        stats.chi2.sf(sums.sum() ** 2 / covariance.sum(), 1),
        imhof(sums @ sums, np.linalg.eigvalsh(covariance)),
        cauchy(stats.chi2.sf(sums**2 / own, 1), own),
    ]


@pytest.mark.parametrize("case", ["default", "own weights", "condition", "kinship", "dense"])
def test_the_statistics_are_those_of_the_formulas(fit, case, normal_tails, monkeypatch):
    monkeypatch.setattr("jaxmsm.screens.sets._efficient_score._CLEAR", np.inf)
    monkeypatch.setattr(_set_tests, "_DENSE", 0 if case == "dense" else 1)
    weights, pairs = pd.Series(np.linspace(0.2, 3, 60), TABLE.columns), COHORT.pedigree.kinship
    related = np.zeros((N, N))
    related[pairs["id1"], pairs["id2"]] = related[pairs["id2"], pairs["id1"]] = 2 * pairs["kinship"]
    lead = TABLE[SETS["g1"]].sum().idxmax()
    ours, theirs = {
        "own weights": ({"weights": weights, "collapse": 0}, {"weights": weights, "collapse": 0}),
        "condition": ({"condition": [lead]}, {"given": [TABLE[lead]]}),
        "kinship": ({"kinship": pairs}, {"related": related}),
    }.get(case, ({}, {}))
    found = jm.screen_sets(fit, TABLE, **OPTIONS | ours).set_index("set")
    for name in ("g1", "g2"):
        calls = TABLE[SETS[name]].drop(columns=ours.get("condition", []), errors="ignore")
        expected = by_formulas(fit, calls, **theirs)
        np.testing.assert_allclose(found.loc[name, TESTS].astype(float), expected, rtol=1e-5)
        assert found["p_value"][name] == pytest.approx(cauchy(expected), rel=1e-5)
        assert found["minor_allele_count"][name] == calls.sum().sum()
    np.testing.assert_allclose(found["q_value"], stats.false_discovery_control(found["p_value"]))


def test_a_hit_has_the_hazard_ratio_of_the_full_likelihood(fit):
    found = jm.screen_sets(fit, TABLE, **OPTIONS, weights=(1, 1), collapse=0).set_index("set")
    for name, tolerance in (("g0", 1e-4), ("g1", 0.03), ("g2", 0.03)):
        burden = TABLE[SETS[name]].sum(axis=1).to_numpy()
        with np.errstate(all="ignore"):  # a line search may overshoot
            _, beta, se = illness.Likelihood(ROWS).maximum([(edge, burden) for edge in range(3)])
        assert found["hazard_ratio[1->2]"][name] == pytest.approx(np.exp(beta[0]), rel=tolerance)
        assert found["standard_error[1->2]"][name] == pytest.approx(se[0], rel=3 * tolerance)
    assert found["burden_p"]["g0"] < 1e-4 < found["burden_p"][1:].min()


def test_masks_and_cutoffs_are_each_a_screen_of_their_own(fit):
    kinds = {f"v{k}": ("LoF", "missense", "synonymous")[k % 3] for k in range(57)}
    masks, cutoffs = {"M1": ["LoF"], "M2": ["LoF", "missense", "NULL"]}, [0.004, 0.05]
    options = OPTIONS | {"annotations": kinds, "masks": masks, "max_frequency": cutoffs}
    every, found = (jm.screen_sets(fit, TABLE, **options, by=by) for by in ("mask", "set"))
    for (mask, cutoff), rows in every.groupby(["mask", "max_frequency"]):
        sets = {k: [x for x in v if kinds.get(x, "NULL") in masks[mask]] for k, v in SETS.items()}
        alone = jm.screen_sets(fit, TABLE, on="1->2", sets=sets, max_frequency=cutoff)
        shared = alone.columns.drop("q_value")
        pd.testing.assert_frame_equal(rows[shared].reset_index(drop=True), alone[shared])
    np.testing.assert_allclose(found[TESTS], every.groupby("set")[TESTS].agg(cauchy))
    best = every.loc[
        every.groupby("set")["burden_p"].idxmin(), ["mask", "max_frequency", "beta[1->2]"]
    ]
    pd.testing.assert_frame_equal(found[best.columns], best.reset_index(drop=True))
    assert found["n_variants"].tolist() == every.groupby("set")["n_variants"].max().tolist()


def test_the_variants_of_a_set_have_their_own_tests(fit):
    rows = jm.screen_sets(fit, TABLE, **OPTIONS | {"max_frequency": 0.02}, by="variant", only="g1")
    counts = TABLE[SETS["g1"]].sum().to_numpy()
    assert rows["marker"].tolist() == SETS["g1"]
    assert rows["collapsed"].tolist() == list((counts > 0) & (counts <= 10))
    assert rows["note"].str.contains("frequency over 0.02").tolist() == list(counts > 80)
    rows = rows[rows["minor_allele_count"] >= 20]
    np.testing.assert_allclose(rows["weight"], (1 - rows["minor_allele_frequency"]) ** 24)
    single = jm.screen(fit, TABLE[rows["marker"]], on="1->2")
    np.testing.assert_allclose(rows["p_value"], single["p_value"], atol=0.06)
    alone = jm.screen_sets(fit, TABLE, **OPTIONS | {"sets": {x: x for x in rows["marker"]}})
    np.testing.assert_allclose(alone[TESTS], np.tile(rows["p_value"], (3, 1)).T)


def test_a_joint_test_gains_from_an_effect_on_both_transitions():
    rng, burden = np.random.default_rng(0), TABLE[SETS["g0"]].sum(axis=1)
    both = illness.fit(illness.rows(rng, np.outer(burden, [0.45, 0, -0.9])))
    first, second, joint = (
        jm.screen_sets(both, TABLE, **OPTIONS | {"on": on}).iloc[0]
        for on in ("1->2", "2->3", ["1->2", "2->3"])
    )
    assert joint["burden_p"] < min(first["burden_p"], second["burden_p"])
    assert joint["beta[1->2]"] > 0 > joint["beta[2->3]"]


def test_weights_that_count_copies_are_as_many_subjects():
    copies = 1 + np.arange(N) % 2
    weighted = illness.fit(ROWS.assign(w=copies[ROWS["id"]]), weights="w")
    again = ROWS[ROWS["id"] % 2 == 1].assign(id=lambda rows: rows["id"] + N)
    table = pd.concat([TABLE, TABLE[1::2].rename(index=lambda k: k + N)])
    found = jm.screen_sets(weighted, TABLE, **OPTIONS)
    expected = jm.screen_sets(illness.fit(pd.concat([ROWS, again])), table, **OPTIONS)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_a_set_too_large_for_skat_keeps_its_other_tests(fit, monkeypatch):
    monkeypatch.setattr(_set_tests, "MOST_TERMS", 3)
    found = jm.screen_sets(fit, TABLE, **OPTIONS)
    assert found["note"].str.contains("no SKAT").all()
    np.testing.assert_allclose(found["p_value"][1], cauchy(found.loc[1, TESTS[::2]].astype(float)))


@pytest.mark.parametrize(("share", "copies"), [(0.02, 15), (0.02, 200), (0.3, 40)])
def test_the_tail_of_a_count_lies_between_the_binomial_tails(share, copies):
    tail = RareTail.of(np.ones(2), np.array([-share, 1 - share]), np.array([1 - share, share]))
    counts = np.arange(copies + 1)
    z = (counts - copies * share) / np.sqrt(copies * share * (1 - share))
    chances, found = stats.binom.pmf(counts, copies, share), tail.log_two_sided(copies + 0 * z, z)
    step = z[1] - z[0]
    for own, log_p in list(zip(np.abs(z), found, strict=True))[: min(copies, 30)]:
        low, high = (chances @ (np.abs(z) > own + x) for x in (step / 2, -step / 2))
        assert low < np.exp(log_p) < high + 0.25 * (own < step)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["20,000 with relatives, rare events", "5,000 unrelated, 2->3"])
def test_the_level(name):
    """At 0.01 the Monte Carlo error of 20,000 sets is 7% of the rate."""
    found, _ = set_levels.null_p_values(set_levels.SETTINGS[name], 20_000)
    np.testing.assert_allclose((found < 0.01).mean(axis=1) / 0.01, 1, atol=0.4)


def test_a_burden_that_acts_on_an_adjusted_transition_gets_a_likelihood_ratio_test():
    """Up to the ratio of the scores' variance to their information, which is near 1."""
    rng, copies = np.random.default_rng(0), TABLE[SETS["g1"]].sum(axis=1).to_numpy()
    rows = illness.rows(rng, np.outer(copies, [0.3, 0, 1.8]))
    options = OPTIONS | {"weights": (1, 1), "collapse": 0}
    null = illness.fit(rows)
    found = jm.screen_sets(null, TABLE, **options).set_index("set").loc["g1"]
    assert "acts on an adjusted transition" in found["note"]
    panel = jm.Panel(rows.assign(g=copies[rows["id"]]), subject="id", time="time", state="state")
    full, held = (
        jm.fit(null.model.replace(covariates=dict.fromkeys(edges, "g")), panel)
        for edges in (illness.EDGES, illness.EDGES[1:])
    )
    statistic = stats.chi2.isf(found["burden_p"], 1)
    assert statistic == pytest.approx(full.lr_test(held).statistic, rel=0.1)
    alone = jm.screen_sets(null, TABLE, adjust_for=[], **options)
    assert not alone["note"].str.contains("adjusted").any()
