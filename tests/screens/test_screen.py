"""The score tests, their permutations and the refits."""

import itertools

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import jaxmsm as jm
from benchmarks import calibration
from benchmarks.calibration import CLASSES, EDGES, ON_CLASSES
from jaxmsm.kernels import log_chi_square_tail, sweep
from jaxmsm.screens import _permutation
from jaxmsm.screens.refitting import _follow_up
from jaxmsm.screens.score_tests import _calibrated
from tests.support import cohort, genotypes

ON = ["1->2", ["2->3", "2->4"]]
SUBJECTS = cohort.frame()["id"].unique()
MARKERS = genotypes.as_table(
    genotypes.draw(np.random.default_rng(1), np.outer([0.3, 0.1, 0.04], SUBJECTS > 0), 3, 0.02),
    SUBJECTS,
)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates={"1->2": "age"}), cohort.panel())


def with_markers(frame, markers, subject="id"):
    return frame.join(markers.fillna(markers.mean()), on=subject)


def extended(names):
    effects = " + ".join(names)
    return cohort.model(
        covariates={"1->2": f"age + {effects}", "2->3": effects, "2->4": effects},
        equal=[[f"2->3:{name}", f"2->4:{name}"] for name in names],
    )


def brute_force(null, model, panel):
    """The score statistic and one Newton step, from a model with the markers as covariates."""
    lik = jm.likelihood(model, panel)
    theta = null.coef.reindex(lik.names, fill_value=0.0).to_numpy()
    added = ~np.isin(lik.names, null.coef.index)
    score, inverse = jax.jit(jax.grad(lik))(theta)[added], np.linalg.inv(lik.information(theta))
    inverse = inverse[np.ix_(added, added)]
    return float(score @ inverse @ score), inverse @ score, np.sqrt(np.diag(inverse))


def test_observed_on_rates_equals_brute_force(fit):
    hits = jm.screen(fit, MARKERS, on=ON, test="observed").set_index("marker")
    panel = cohort.panel(with_markers(cohort.frame(), MARKERS))
    statistic, beta, se = brute_force(fit, extended(["rs0"]), panel)
    row = hits.loc["rs0"]
    assert row["statistic"] == pytest.approx(statistic, rel=1e-8)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-8)
    np.testing.assert_allclose(row.filter(like="beta").astype(float), beta, rtol=1e-8)
    np.testing.assert_allclose(row.filter(like="standard_error").astype(float), se, rtol=1e-8)

    table = MARKERS.assign(again=2 - MARKERS["rs0"], flat=1)
    group = jm.screen(fit, table, on=ON, test="observed", groups={"all": list(table)}).iloc[0]
    assert group["statistic"] == pytest.approx(
        brute_force(fit, extended(MARKERS.columns), panel)[0], rel=1e-8
    )
    assert (group["marker"], group["df"]) == ("all", 6)
    assert "again (repeats others), flat (monomorphic)" in group["note"]


@pytest.mark.slow
def test_observed_on_classes_and_a_rate_equals_brute_force():
    study = calibration.OUTCOMES["classes"][0]()
    frame = study.simulate(800, seed=0).frame
    marker = pd.DataFrame(
        {"g": np.random.default_rng(0).normal(size=800)}, frame["subject"].unique()
    )
    panel = jm.Panel(
        with_markers(frame, marker, "subject"), subject="subject", time="time", state="state"
    )
    null = jm.fit(study.model, panel, starts=1)
    model = jm.Mixture(
        jm.Markov(EDGES, covariates={"1->3": "g"}),
        classes=CLASSES,
        membership="x + g",
        equal=[["class[left]:g", "class[right]:g"]],
    )
    on = ["1->3[both]", *ON_CLASSES]
    row = jm.screen(null, marker, on=on, test="observed").iloc[0]
    statistic, beta, _ = brute_force(null, model, panel)
    assert row["statistic"] == pytest.approx(statistic, rel=1e-8)
    np.testing.assert_allclose(row.filter(like="beta").astype(float), beta, rtol=1e-8)

    found, full = (
        jm.refit_markers(null, marker, on=on, adjust_for=[]),
        jm.fit(model, panel, start=null.coef),
    )
    labels = ["1->3:g", "class[left]:g", "class[both]:g"]
    np.testing.assert_allclose(
        found[["coef", "se"]], full.summary().loc[labels, ["coef", "se"]], rtol=1e-5
    )
    with pytest.raises(jm.InputError, match="apart from one another"):
        jm.screen(null, marker, on=list(CLASSES), test="observed")


@pytest.mark.slow
def test_observed_on_a_hidden_custom_model_equals_brute_force():
    def model(params):
        def rates(p, x, t):
            return [jax.numpy.exp(p["up"] + p.get("g", 0.0) * x["rs0"]), jax.numpy.exp(p["down"])]

        inner = jm.Custom(["1->2", "2->1"], rates, params, columns=["rs0"])
        return jm.Hidden(inner, jm.Misclassification(["1->2"], covariates="x"), initial=[1, 2])

    frame = with_markers(cohort.frame(), MARKERS)
    panel = cohort.panel(frame[frame["state"] < 4].assign(state=lambda f: f["misread"].clip(1, 2)))
    null = jm.fit(model({"up": -1.0, "down": -2.0}), panel, starts=1)
    markers = frame.groupby("id")[["rs0"]].first()
    found = jm.screen(null, markers + 0, on="1->2", test="observed")["statistic"][0]
    expected = brute_force(null, model({"up": -1.0, "down": -2.0, "g": 0.0}), panel)[0]
    assert found == pytest.approx(expected, rel=1e-8)


def test_an_indefinite_variance_gives_a_note(fit):
    singletons = pd.DataFrame(np.eye(len(SUBJECTS))[:, :16], SUBJECTS)
    hits = jm.screen(fit, singletons, on=ON, test="observed")
    bad = hits["note"].str.contains("indefinite")
    assert bad.equals(hits["p_value"].isna())
    panel = cohort.panel(
        with_markers(cohort.frame(), singletons[[bad.idxmax()]].set_axis(["rs0"], axis=1))
    )
    lik = jm.likelihood(extended(["rs0"]), panel)
    theta = fit.coef.reindex(lik.names, fill_value=0.0).to_numpy()
    assert np.linalg.eigvalsh(lik.information(theta))[0] < 1e-9


@pytest.mark.parametrize("test", ["calibrated", "observed"])
def test_alleles_and_order_do_not_matter(fit, test):
    rng = np.random.default_rng(2)
    table = genotypes.as_table(
        genotypes.draw(rng, np.full(len(SUBJECTS), 0.03), 256, 0.02), SUBJECTS
    )
    hits, swapped, shuffled = (
        jm.screen(fit, given, on=ON, test=test)
        for given in (table, 2 - table, table.sample(frac=1, random_state=0).rename(index=str))
    )
    np.testing.assert_allclose(swapped["p_value"], hits["p_value"], rtol=1e-7)
    np.testing.assert_allclose(swapped["beta[1->2]"], -hits["beta[1->2]"], rtol=1e-6)
    np.testing.assert_allclose(shuffled["p_value"], hits["p_value"], rtol=1e-12)
    tested = hits.dropna(subset="p_value")
    np.testing.assert_allclose(tested["q_value"], stats.false_discovery_control(tested["p_value"]))
    median = np.median(stats.chi2.isf(tested["p_value"], 1)) / stats.chi2.median(1)
    assert hits.attrs["genomic_inflation"] == pytest.approx(median, rel=1e-3)


def one_visit(ill, **columns):
    """A fit in which each subject's score for the rate is known: it depends only on `ill`."""
    people = pd.DataFrame({"ill": ill, **columns}).rename_axis("id").reset_index()
    rows = pd.concat([people.assign(time=0, ill=0), people.assign(time=1)])
    panel = jm.Panel(
        rows, subject="id", time="time", state="ill", weights="w" if "w" in columns else None
    )
    return jm.fit(jm.Markov(["0->1"], covariates="x" if "x" in columns else None), panel)


def test_saddlepoint_is_near_the_hypergeometric_mid_p():
    subjects, cases, carriers, counts = 2000, 100, 40, np.arange(6, 30, 3)
    table = np.zeros((subjects, len(counts)))
    for column, count in zip(table.T, counts, strict=True):
        column[cases - count : cases - count + carriers] = 1
    hits = jm.screen(one_visit((np.arange(subjects) < cases) * 1), pd.DataFrame(table), on="0->1")
    law = stats.hypergeom(subjects, cases, carriers)
    exact = 2 * (law.sf(counts) + law.pmf(counts) / 2)
    assert exact[-1] < 1e-25
    # The mid-p of a steep lattice tail is above the continuous one by up to cosh(tilt/2)/sinhc.
    assert ((hits["p_value"] < exact) & (hits["p_value"] > exact / 2.2)).all()
    assert hits["p_value"][0] == pytest.approx(exact[0], rel=0.15)


def test_calibrated_equals_its_formulas(monkeypatch):
    rng = np.random.default_rng(3)
    x = rng.normal(size=2000)
    ill = (rng.exponential(size=2000) < 0.2 * np.exp(x / 2)) * 1
    fit, g = one_visit(ill, x=x), rng.binomial(2, expit(-2 + x / 4 + ill / 2))
    rate = np.exp(fit.coef["0->1"] + fit.coef["0->1:x"] * x)
    design = np.column_stack([np.ones(2000), x, np.where(ill, rate / np.expm1(rate), -rate)])
    fitted = design[:, :2] @ np.linalg.lstsq(design[:, :2], g)[0]
    v = fitted * (1 - fitted / 2)
    phi, score = ((g - fitted) ** 2).sum() / v.sum(), (g - fitted) @ design[:, 2]
    variance = phi * v @ design[:, 2] ** 2

    def regression(columns):
        def gradient(beta):
            return columns.T @ (g - 2 * expit(columns @ beta))

        beta = optimize.root(gradient, np.zeros(columns.shape[1]), tol=1e-12).x
        p = expit(columns @ beta)
        information = columns.T * (2 * p * (1 - p)) @ columns
        return beta, stats.binom.logpmf(g, 2, p).sum(), np.linalg.det(information)

    (null, low, small), (full, high, large) = regression(design[:, :2]), regression(design)
    mean = 2 * expit(design[:, :2] @ null)
    wider = max(phi, (g**2 - mean**2).sum() / (mean @ (1 - mean / 2)))
    tilt = full[-1]
    r, u = np.sqrt(2 * (high - low) / wider), tilt * np.sqrt(large / small / wider)
    monkeypatch.setattr(_follow_up, "HIT", 1e-300)  # or the effects would be those of a refit
    monkeypatch.setattr(_calibrated, "_CHANGE", np.inf)
    row = jm.screen(fit, pd.DataFrame({"g": g}), on="0->1").iloc[0]
    assert row["statistic"] == pytest.approx(score**2 / variance, rel=1e-8)
    assert row["beta[0->1]"] == pytest.approx(score / variance, rel=1e-8)
    assert row["standard_error[0->1]"] == pytest.approx(variance**-0.5, rel=1e-8)
    monkeypatch.setattr(_calibrated, "_CHANGE", 0.0)
    row = jm.screen(fit, pd.DataFrame({"g": g}), on="0->1").iloc[0]
    assert row["statistic"] == pytest.approx((r + np.log(u / r) / r) ** 2, rel=1e-5)
    assert row["beta[0->1]"] == pytest.approx(tilt / wider, rel=1e-5)


def test_the_correction_is_skipped_only_where_it_would_change_little(fit, monkeypatch):
    rng = np.random.default_rng(4)
    shares = np.geomspace(0.04, 0.5, 256)[:, None] * np.ones(len(SUBJECTS))
    table = genotypes.as_table(genotypes.draw(rng, shares, 2048), SUBJECTS)
    quick = jm.screen(fit, table, on=ON)["p_value"]
    monkeypatch.setattr(_calibrated, "_CHANGE", 0.0)
    full = jm.screen(fit, table, on=ON)["p_value"]
    assert np.abs(np.log(quick / full))[full < 0.01].max() < 0.25
    assert 0 < (quick == full).mean() < 0.1


@pytest.mark.parametrize(
    "setting",
    [("rare classes", "calls", 20), ("rate by x", "by x", 110), ("rate by x", "chromosome X", 110)],
    ids=str,
)
@pytest.mark.slow
def test_null_markers_are_rejected_at_the_nominal_rate(setting, tmp_path):
    p_values = calibration.null_p_values(calibration.Setting(*setting), 0, 40_000, tmp_path)
    for level in (1e-2, 1e-3):
        expected, rejected = level * len(p_values), (p_values < level).sum()
        assert rejected < 1.25 * expected + 3 * expected**0.5
        assert rejected > 0.75 * (setting[2] > 100) * expected - 3 * expected**0.5


def test_calibrated_groups(fit):
    rng = np.random.default_rng(5)
    first, noise = (genotypes.draw(rng, np.full(len(SUBJECTS), 0.3), 256) for _ in range(2))
    second = np.where(rng.random(first.shape) < 0.6, first, noise)
    table = genotypes.as_table(np.concatenate([first, second]), SUBJECTS)
    hits = jm.screen(fit, table, on=ON, groups=[[f"rs{i}", f"rs{i + 256}"] for i in range(256)])
    assert (hits["df"] == 4).all()
    assert stats.kstest(hits["p_value"], "uniform").pvalue > 0.01
    alone = jm.screen(fit, MARKERS, on=ON, groups=[[name] for name in MARKERS])
    np.testing.assert_allclose(alone["p_value"], jm.screen(fit, MARKERS, on=ON)["p_value"])


@pytest.mark.parametrize("test", ["calibrated", "observed"])
def test_weights_count_copies(test):
    rng = np.random.default_rng(6)
    ill, w = rng.integers(0, 2, 1000), np.resize([1, 3], 1000)
    table = pd.DataFrame({"rare": ill * (np.arange(1000) < 20), "common": rng.integers(0, 3, 1000)})
    table.loc[[30, 31], "rare"] = 1
    weighted = jm.screen(one_visit(ill, w=w), table, on="0->1", test=test)
    repeated = table.loc[table.index.repeat(w)].reset_index(drop=True)
    expected = jm.screen(one_visit(ill.repeat(w)), repeated, on="0->1", test=test)
    pd.testing.assert_frame_equal(weighted, expected, rtol=1e-7)


def test_a_null_marker_that_nearly_equals_a_covariate_is_no_hit():
    rng = np.random.default_rng(7)
    x = rng.binomial(1, 0.3, 2000)
    table = pd.DataFrame(x[:, None] ^ (rng.random((2000, 1024)) < 0.005))
    hits = jm.screen(one_visit(rng.binomial(1, 0.4, 2000), x=x), table, on="0->1")
    assert (hits["p_value"] < 0.01).sum() < 10.24 + 3 * 3.2
    assert hits["note"].str.contains("covariates explain").all()


def test_effects_under_sampling_weights_are_near_those_of_a_refit():
    rng = np.random.default_rng(8)
    g, w = rng.binomial(2, 0.3, 2000), rng.uniform(5, 30, 2000)
    fit = one_visit((rng.exponential(size=2000) < 0.4 * np.exp(0.2 * g)) * 1, w=w)
    row = jm.screen(fit, pd.DataFrame({"g": g}), on="0->1").iloc[0]
    refit = jm.refit_markers(fit, pd.DataFrame({"g": g}), on="0->1").iloc[0]
    assert row["beta[0->1]"] == pytest.approx(refit["coef"], rel=0.1)
    assert row["standard_error[0->1]"] == pytest.approx(refit["se"], rel=0.1)


def test_p_values_never_reach_zero():
    ill = np.arange(2000) % 2
    hits = jm.screen(one_visit(ill), pd.DataFrame({"g": ill}), on="0->1")
    assert hits["p_value"][0] > 0
    assert hits["q_value"][0] > 0
    assert 400 < hits["neg_log_10_p_value"][0] < 2000 * np.log10(2)
    statistic, df = np.array(
        [*itertools.product([0.1, 30, 1300, 1500, 3e3, 1e6], [1, 2, 5, 128])]
    ).T
    exact = [
        mpmath.log(mpmath.gammainc(k / 2, x / 2, regularized=True))
        for x, k in zip(statistic, df, strict=True)
    ]
    np.testing.assert_allclose(
        log_chi_square_tail(statistic, df), np.array(exact, float), 1e-11, 1e-15
    )


@pytest.mark.parametrize("size", [1, 3, 6])
def test_sweep(size):
    rng = np.random.default_rng(size)
    roots, vector = rng.normal(size=(50, size, size + 1)), rng.normal(size=(size, 50))
    matrices = roots @ roots.swapaxes(1, 2) - 0.3 * np.eye(size)
    found = sweep(
        jax.numpy.asarray(matrices.T), jax.numpy.asarray(vector), jax.numpy.zeros((size, 50))
    )
    inverse = np.linalg.inv(matrices)
    np.testing.assert_array_equal(found.definite, np.linalg.eigvalsh(matrices)[:, 0] > 0)
    np.testing.assert_allclose(found.form, np.einsum("im,mij,jm->m", vector, inverse, vector))
    np.testing.assert_allclose(found.diagonal, np.einsum("mii->im", inverse))


@pytest.mark.parametrize("test", ["calibrated", "observed"])
def test_permutations_equal_screens_of_permuted_markers(fit, test, monkeypatch):
    drawn, orders = {}, _permutation.Permutations._orders
    monkeypatch.setattr(
        _permutation.Permutations,
        "_orders",
        lambda self, tables, batch: drawn.setdefault(batch, orders(self, tables, batch)),
    )
    monkeypatch.setattr(_calibrated, "_CHANGE", np.inf)
    table, count = MARKERS[["rs0", "rs1"]], 250
    hits = jm.screen(fit, table, on=ON, test=test, permutations=count, strata="site", seed=3)
    every = np.concatenate([drawn[batch] for batch in sorted(drawn)])[:count]
    site = cohort.frame().groupby("id")["site"].first().to_numpy()
    assert (site[every] == site).all()
    moved = np.hstack([table.to_numpy()[np.argsort(order)] for order in every])
    statistics = jm.screen(fit, pd.DataFrame(moved, SUBJECTS), on=ON, test=test)["statistic"]
    statistics = statistics.fillna(0).to_numpy().reshape(count, 2)
    reached = statistics >= hits["statistic"].to_numpy()
    np.testing.assert_allclose(hits["permutation_p"], (1 + reached.sum(axis=0)) / (1 + count))
    largest = statistics.max(axis=1, keepdims=True) >= hits["statistic"].to_numpy()
    np.testing.assert_allclose(hits["family_wise_p"], (1 + largest.sum(axis=0)) / (1 + count))

    early = jm.screen(
        fit, table, on=ON, test=test, permutations=count, strata="site", seed=3, stop_after=5
    )
    np.testing.assert_array_equal(
        early["permutations"], (reached.cumsum(axis=0) >= 5).argmax(axis=0) + 1
    )
    np.testing.assert_allclose(early["permutation_p"], 6 / (1 + early["permutations"]))


def test_permutations_match_the_exact_law_with_its_ties():
    ill, count = (np.arange(2000) < 500) * 1, 4000
    table = pd.DataFrame({"g": (np.abs(np.arange(2000) - 501) < 5) * 1, "hit": ill})
    hits = jm.screen(one_visit(ill), table, on="0->1", permutations=count, stop_after=count // 2)
    law = stats.hypergeom(2000, 500, 9)  # 3 carriers are ill, where 2.25 are expected
    assert hits["permutation_p"][0] == pytest.approx(1 - law.pmf(2), abs=3 * 0.009)
    assert hits["permutation_p"][1] == 1 / (1 + count)
    assert hits["permutations"].tolist()[1] == count > hits["permutations"][0]


def test_refits_equal_fits_with_the_marker(fit):
    contrast = {"difference": {"1->2": 1, "2->3+2->4": -1}}
    found = jm.refit_markers(fit, MARKERS, on=ON, adjust_for=[], contrasts=contrast, level=0.9)
    panel = cohort.panel(with_markers(cohort.frame(), MARKERS))
    full, rows = jm.fit(extended(["rs1"]), panel), found[found["marker"] == "rs1"]
    columns = ["estimate", "lower", "upper", "coef", "se", "p_value"]
    expected = full.summary(level=0.9).loc[["1->2:rs1", "2->3:rs1"], columns]
    np.testing.assert_allclose(rows[columns][:2], expected, rtol=1e-5)
    wald = full.wald_test({"1->2:rs1": 1, "2->3:rs1": -1})
    assert rows["p_value"].iloc[2] == pytest.approx(wald.p_value, rel=1e-5)
    np.testing.assert_allclose(rows["lr_p_value"], full.lr_test(fit).p_value, rtol=1e-6)

    joint = jm.refit_markers(fit, MARKERS, on=ON, adjust_for=[], groups={"all": list(MARKERS)})
    labels = [f"{edge}:{name}" for name in MARKERS for edge in ("1->2", "2->3")]
    np.testing.assert_allclose(
        joint["coef"], jm.fit(extended(MARKERS.columns), panel).coef[labels], rtol=1e-6
    )


def test_refits_that_fail_say_so():
    ill = np.arange(2000) % 2
    table = pd.DataFrame({"never ill": (np.arange(2000) < 20) * (1 - ill), "flat": 1})
    with pytest.warns(jm.FitWarning, match="never ill, flat"):
        found = jm.refit_markers(one_visit(ill), table, on="0->1")
    assert found["status"].tolist() == ["boundary", "unidentified"]
    assert found["coef"][0] == -np.inf
    assert found["lr_p_value"].notna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"on": "left"}, "no class or transition"),
        ({"on": []}, "on must name"),
        ({"on": ["1->2", "1->2"]}, "apart from one another"),
        ({"test": "paper"}, "Choose from: calibrated"),
        ({"genotypes": MARKERS.fillna(-9)}, r"Subject \d+: the marker rs0 is -9"),
        ({"genotypes": MARKERS.astype(object).fillna("AG")}, "rs0 is AG"),
        ({"genotypes": MARKERS.to_numpy()}, "not ndarray"),
        ({"genotypes": MARKERS.rename(index="0{}".format)}, "leading zeros"),
        ({"region": "1"}, "no positions"),
        ({"region": "1:9-3"}, "region must be"),
        ({"variants": ["rs9"]}, "not found"),
        ({"groups": {"a": ["rs0", "rs9"]}}, "rs9"),
        ({"min_frequency": 5}, "min_frequency"),
        ({"strata": "site"}, "Add permutations"),
        ({"strata": "sites", "permutations": 9}, "Did you mean 'site'"),
        ({"strata": "id", "permutations": 9}, "alone in their stratum"),
        ({"strata": pd.Series(1, SUBJECTS[1:]), "permutations": 9}, "Subject 1 has no stratum"),
        ({"permutations": 10**12}, "the limit is 1,000,000,000"),
        ({"permutations": 9, "stop_after": 10**12}, "stop_after is .* the limit"),
        ({"permutations": 10**9, "memory": "8GB"}, "GB for 1,000,000,000 permutations"),
        ({"adjust_for": ["1->9"]}, "adjust_for names '1->9'"),
        ({"adjust_for": "left"}, "adjust_for names 'left'"),
        ({"adjust_for": {"2->1": 1}}, "adjust_for must be a list"),
        ({"adjust_for": ["1->2"]}, "Leave 1->2 out of adjust_for"),
        ({"adjust_for": "2->1", "test": "observed"}, "adjust_for is for"),
        ({"sex": "x"}, "names no chromosomes"),
        ({"sample": "x.sample"}, "of a BGEN file"),
        ({"variants": MARKERS}, "the column marker"),
        ({"ssf": True}, "Give out="),
        ({"out": "absent/hits.tsv"}, "Cannot write"),
    ],
)
def test_bad_input(fit, changes, message):
    with pytest.raises(jm.InputError, match=message):
        jm.screen(fit, **{"genotypes": MARKERS, "on": ON} | changes)
