"""Random effects, against sums over a fine grid of a likelihood in closed form."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxmsm as jm
from jaxmsm._tuning import ACCELERATOR, tuned
from jaxmsm.fitting.solving import _on_host
from tests.support import ageing, frail, illness
from tests.support.frail import DEATH, ILLNESS, MARKOV

ALL = [[1, 1, 1]]
OWN = jm.RandomEffects(MARKOV, on=[illness.EDGES])
CENTRES = jm.RandomEffects(MARKOV, on="1->2", by="centre")
ROWS = {"id": frail.rows(0, 600, ALL), "centre": frail.rows(1, 600, [0.6, 0, 0], centres=6)}
TARGETS = {"id": ALL, "centre": [ILLNESS]}


@pytest.fixture(scope="module")
def fits():
    return {by: jm.fit(x, frail.panel(ROWS[by])) for by, x in (("id", OWN), ("centre", CENTRES))}


def require_maximum(fit, loglik, tolerance=1e-4):
    """Along the axes of the covariance, the function has no slope and a curvature of 1."""
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(top := loglik(fit.coef), abs=tolerance)
    for axis in 0.1 * np.linalg.cholesky(fit.cov).T:
        up, down = loglik(fit.coef + axis), loglik(fit.coef - axis)
        assert (up - down) / 0.2 == pytest.approx(0, abs=5e-3)
        assert (2 * top - up - down) / 0.01 == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("by", ROWS)
def test_the_fit_and_the_effects_are_those_of_the_integral(fits, by):
    fit = fits[by]
    require_maximum(fit, lambda coef: frail.loglik(ROWS[by], coef, TARGETS[by], by))
    effects, joint = frail.joint(ROWS[by], fit.coef, TARGETS[by], by)
    mean, square = (effects[:, 0] ** k @ softmax(joint, axis=0) for k in (1, 2))
    found = fit.random_effects()
    assert found.index.tolist() == sorted(set(ROWS[by][by]))
    np.testing.assert_allclose(found, np.c_[mean, np.sqrt(square - mean**2)], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("by", ROWS)
def test_a_gpu_takes_several_nodes_at_once(fits, by):
    with tuned(ACCELERATOR._replace(unroll=4)):
        fit = jm.fit(fits[by].model, frail.panel(ROWS[by]))
        objective = fit._fitted.problem.objective
        assert [objective.widened(n).random.together for n in (1, 4096)] == [8, 1]
        scores = jax.jit(type(objective).scores)
        position = fit._fitted.solution.position
        wide, narrow = (scores(x, position) for x in (objective.widened(1), objective))
    require_maximum(fit, lambda coef: frail.loglik(ROWS[by], coef, TARGETS[by], by))
    np.testing.assert_allclose([fit.coef, fit.se], [fits[by].coef, fits[by].se], atol=1e-7)
    np.testing.assert_allclose(np.column_stack(wide), np.column_stack(narrow), atol=1e-10)


def test_more_nodes_change_nothing(fits):
    more = jm.fit(OWN.replace(nodes=61), frail.panel(ROWS["id"]))
    assert more.loglik == pytest.approx(fits["id"].loglik, abs=1e-4)
    np.testing.assert_allclose([more.coef, more.se], [fits["id"].coef, fits["id"].se], atol=1e-4)


def test_a_prediction_is_marginal_unless_the_effects_are_given(fits, tmp_path):
    fit, at = fits["centre"], {"x": 1.0}
    base, (effects, log_prior) = frail.log_rates(fit.coef, np.ones(1)), frail.grid(fit.coef, 0.1)
    expected = np.exp(log_prior) @ frail.occupancy(base + effects * ILLNESS, 4)
    np.testing.assert_allclose(fit.occupancy([4], at=at).value[0], expected, atol=1e-7)
    given = fit.occupancy([4], at=at | {"random_effects": {"1->2": 0.5}})
    np.testing.assert_allclose(given.value, frail.occupancy(base + [0.5, 0, 0], 4))  # noqa: RUF005
    fit.save(tmp_path / "fit.json")
    opened = jm.load(tmp_path / "fit.json")
    np.testing.assert_allclose(opened.occupancy([4], at=at).se, fit.occupancy([4], at=at).se)
    with pytest.raises(jm.InputError, match="panel=panel"):
        opened.rates(at={"centre": "c001"})
    with pytest.raises(jm.InputError, match="no centre 'Leeds'"):
        fit.rates(at={"centre": "Leeds"})


def test_a_centre_whose_rows_were_all_left_out_has_no_prediction():
    frame = ROWS["centre"].assign(x=lambda own: own["x"].mask(own["centre"] == "c001"))
    with pytest.warns(jm.DataWarning):
        fit = jm.fit(CENTRES, frail.panel(frame))
    with pytest.raises(jm.InputError, match="no rows of the centre 'c001'"):
        fit.rates(at={"centre": "c001"})


@pytest.mark.slow
def test_a_large_centre_has_the_rates_of_its_own_data():
    frame = frail.rows(2, 6000, [0.8, 0, 0], centres=4)
    fit = jm.fit(CENTRES, frail.panel(frame))
    assert fit.loglik == pytest.approx(frail.loglik(frame, fit.coef, [ILLNESS], "centre", 0.02))
    apart = jm.fit(MARKOV.replace(covariates={"1->2": "x + centre"}), frail.panel(frame))
    for more in ({}, {"versus": {"centre": "c002"}, "contrast": "ratio"}):
        found, expected = (x.rates(at={"centre": "c001"}, **more)[1, 2] for x in (fit, apart))
        assert found.value == pytest.approx(expected.value, rel=0.02)
        assert found.se == pytest.approx(expected.se, rel=0.03)


def test_a_variance_of_zero_is_a_boundary_with_its_own_test(fits, monkeypatch):
    plain = jm.fit(MARKOV, frail.panel(ROWS["centre"]))
    test = fits["centre"].lr_test(plain)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9)
    one = frail.rows(3, 100, [0, 0, 0])
    same = pd.concat([one.assign(id=one["id"] + 100 * k, centre=k) for k in range(6)])
    starts, solve = [], _on_host.trust_region_on_host
    monkeypatch.setattr(
        _on_host, "trust_region_on_host", lambda *x: starts.append(x[2]) or solve(*x)
    )
    with pytest.warns(jm.FitWarning, match="random effect on 1->2 is estimated as zero"):
        fit = jm.fit(CENTRES, frail.panel(same))
    assert sum(not start.any() for start in starts) == 1  # only the pilot has the default start
    plain = jm.fit(MARKOV, frail.panel(same))
    assert (fit.status, fit.lr_test(plain).p_value) == ("boundary", pytest.approx(1, abs=1e-2))
    np.testing.assert_allclose(fit.se[:4], plain.se, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_weights_count_copies_within_a_centre_and_the_bootstrap_draws_centres():
    frame = frail.rows(4, 600, [0.6, 0, 0], centres=30).eval("w = 1 + id % 7 // 5")
    fit, copies = jm.fit(CENTRES, frail.panel(frame, weights="w")), frame.groupby("id")["w"].first()
    require_maximum(fit, lambda x: frail.loglik(frame, x, [ILLNESS], "centre", copies=copies))
    runs = fit.bootstrap(50)
    assert runs.converged.all()
    assert runs.summary()["empirical_se"]["1->2"] == pytest.approx(fit.se["1->2"], rel=0.3)
    small, large = (
        jm.fit(CENTRES, frail.panel(frame.assign(w=frame["w"] * unit), weights="w"))
        for unit in (0.3, 70.3)
    )
    np.testing.assert_allclose([small.coef, small.se], [large.coef, large.se], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("on", "targets", "step"),
    [(["1->2", ["1->3", "2->3"]], [ILLNESS, DEATH], 0.25), (illness.EDGES, np.eye(3), 0.28)],
)
def test_correlated_effects(on, targets, step):
    loadings = 0.55 * (np.eye(len(on)) + 0.1) @ targets
    frame = frail.rows(5, 1200, loadings, centres=20)
    fit = jm.fit(CENTRES.replace(on=on), frail.panel(frame))
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(
        frail.loglik(frame, fit.coef, targets, "centre", step), abs=1e-4
    )


@pytest.mark.slow
def test_influence_is_that_of_leaving_out_a_whole_centre():
    frame = frail.rows(2, 600, [0.6, 0, 0], centres=60)
    fit = jm.fit(CENTRES, frail.panel(frame))
    found = fit.influence()
    assert found.index.tolist() == sorted(set(frame["centre"]))
    centre = found["1->2"].abs().idxmax()
    change = fit.coef - jm.fit(CENTRES, frail.panel(frame[frame["centre"] != centre])).coef
    assert found["1->2"][centre] == pytest.approx(change["1->2"], rel=0.25)
    with pytest.warns(jm.DataWarning, match="count copies of a subject"):
        jm.fit(CENTRES, frail.panel(frame.assign(w=2), weights="w"), variance="robust")


@pytest.mark.slow
def test_the_column_of_groups_can_also_be_a_covariate():
    model = CENTRES.replace(model=MARKOV.replace(covariates={"2->3": "centre"}))
    fit = jm.fit(model, frail.panel(ROWS["centre"]))
    expected = np.exp(fit.coef["2->3"] + fit.coef["2->3:centre[c003]"])
    assert fit.rates(at={"centre": "c003"}).value[1, 2] == pytest.approx(expected)


@pytest.mark.slow
def test_late_entry_allows_for_the_frail_who_died():
    frame = frail.rows(6, 1500, ALL)
    frame = frame[frame["time"] >= frame["id"] % 3]
    frame = frame[frame.groupby("id")["state"].transform("first") < 3]
    frame = frame.assign(id=pd.factorize(frame["id"])[0])
    fit = jm.fit(OWN.replace(initial_time=0), frail.panel(frame))
    first = frame.groupby("id", as_index=False).first()
    whole = pd.concat([first.assign(time=0.0, state=1), frame]).sort_values("id", kind="stable")

    def loglik(coef):
        (effects, log_prior), base = frail.grid(coef, 0.1), frail.log_rates(coef, first["x"])
        alive = [frail.occupancy(base + x, first["time"].to_numpy())[:, :2].sum(1) for x in effects]
        return frail.loglik(whole, coef, ALL) - np.log(np.exp(log_prior) @ alive).sum()

    require_maximum(fit, loglik)
    assert len(fit.simulate(seed=1).subjects) == len(first)
    with pytest.warns(jm.FitWarning, match="weighs the random effects as at initial_time"):
        fit.survival([4], start=2)


@pytest.mark.slow
def test_a_hidden_model_its_decoding_and_its_forecast():
    """Each grid point is a plain model, whose likelihood and decoding are tested elsewhere."""
    inner = jm.Hidden(jm.Markov(["0->1", "1->0"]), {0: jm.Normal(), 1: jm.Normal()})
    model = jm.RandomEffects(inner, on="0->1")
    truth = {"0->1": -0.5, "1->0": -1, "mean[0]": 0, "log_sd[0]": 0, "mean[1]": 3, "log_sd[1]": 0}
    study = jm.Study(
        model, truth=truth | {"random_log_sd[0->1]": 0}, protocol=jm.Protocol(8, end=8)
    )
    with pytest.warns(jm.FitWarning, match="more than one maximum"):  # with the states exchanged
        fit = jm.fit(model, panel := study.simulate(300, seed=0))
    assert (abs(fit.coef - study.truth) < 3 * fit.se).all()
    lik, (effects, log_prior) = jm.likelihood(inner, panel), frail.grid(fit.coef, 0.25)
    points = fit.coef[list(lik.names)].to_numpy() + effects * np.eye(6)[0]
    joint = log_prior[:, None] + [lik.by_subject(theta) for theta in points]
    assert fit.loglik == pytest.approx(logsumexp(joint, axis=0).sum(), abs=1e-4)
    each = (
        jm.fit(inner.replace(fixed=dict(zip(lik.names, x, strict=True))), panel) for x in points
    )
    given = [(x.decode()["p_1"][:9], x.forecast(1, [9]).value[0]) for x in each]
    for found, parts in zip(
        (fit.decode()["p_1"][:9], fit.forecast(1, [9]).value[0]),
        zip(*given, strict=True),
        strict=True,
    ):
        np.testing.assert_allclose(found, softmax(joint[:, 0]) @ np.array(parts), atol=1e-4)


@pytest.mark.slow
def test_age_advances_under_random_effects():
    effects = np.linspace(-0.9, 0.9, 6)
    parts = (
        ageing.cohort(ageing.gompertz(ageing.TRUTH | {"1->2": ageing.TRUTH["1->2"] + b}), 100, k)
        for k, b in enumerate(effects)
    )
    frame = pd.concat(x.assign(id=x["id"] + 1000 * k, centre=k) for k, x in enumerate(parts))
    fit = jm.fit(jm.RandomEffects(ageing.MODEL, on="1->2", by="centre"), ageing.panel(frame))
    lik, (nodes, log_prior) = (
        jm.likelihood(ageing.MODEL, ageing.panel(frame)),
        frail.grid(fit.coef, 0.2),
    )
    theta, centre = fit.coef[list(lik.names)].to_numpy(), ageing.panel(frame).subjects // 1000
    each = [np.bincount(centre, lik.by_subject(theta + b * np.eye(len(theta))[0])) for b in nodes]
    assert fit.loglik == pytest.approx(logsumexp(log_prior[:, None] + each, 0).sum(), abs=0.02)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    given = (
        fit.life_expectancy(70, at={"random_effects": x * np.exp(fit.coef.iloc[-1])}).value[0]
        for x in nodes
    )
    expected = weights @ np.array([*given]) / weights.sum()
    np.testing.assert_allclose(fit.life_expectancy(70).value[0], expected, atol=1e-3)


@pytest.mark.slow
def test_the_likelihood_has_its_derivatives_under_jax(fits):
    lik, fit = jm.likelihood(OWN, frail.panel(ROWS["id"])), fits["id"]
    theta = fit.coef.to_numpy()
    np.testing.assert_allclose(jax.grad(lik)(theta), 0, atol=5e-3)
    np.testing.assert_allclose(np.linalg.inv(-jax.hessian(lik)(theta)), fit.cov, atol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_study_of_centres_is_analysed_with_and_without_them():
    """The Monte Carlo error of a coverage from 100 replicates is 2.2%."""
    population = {"x": jm.Normal(0, 1), "centre": list(range(40))}
    truth = frail.TRUTH | {"random_log_sd[1->2]": np.log(0.7)}
    study = jm.Study(CENTRES, truth=truth, protocol=jm.Protocol(4, end=4), population=population)
    right, naive = (study.replicate(600, 100, analysis=x).summary() for x in (None, MARKOV))
    assert (right["coverage"] > 0.88).all()
    assert naive["coverage"]["1->2"] < 0.8
    with pytest.raises(jm.InputError, match="share random effects"):
        study.power("1->2:x", n=800)


@pytest.mark.slow
@pytest.mark.parametrize("by", ROWS)
def test_as_the_null_model_of_a_screen(fits, by):
    rng, frame = np.random.default_rng(0), ROWS[by]
    table = pd.DataFrame(rng.binomial(2, 0.3, (600, 400))).add_prefix("m")
    ill = (frame["state"] == 2).groupby(frame["id"]).any()
    table["hit"] = rng.binomial(2, 0.2 + 0.2 * ill)
    found = jm.screen(fits[by], table, on="1->2", adjust_for=[]).set_index("marker")
    assert stats.kstest(found["p_value"][:400], "uniform").pvalue > 0.01
    model = fits[by].model.replace(model=MARKOV.replace(covariates={"1->2": "x + hit"}))
    full = jm.fit(model, frail.panel(frame.join(table["hit"], on="id")))
    assert found["beta[1->2]"]["hit"] == pytest.approx(full.coef["1->2:hit"], abs=1e-3)
    assert found["statistic"]["hit"] == pytest.approx(full.lr_test(fits[by]).statistic, rel=0.25)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.RandomEffects(MARKOV, on=["1->2", "1->2"]), "three effects that differ"),
        (lambda: jm.RandomEffects(MARKOV, on="2->1"), "2->1"),
        (lambda: jm.RandomEffects(OWN, on="1->2"), "not RandomEffects"),
        (lambda: jm.Mixture(OWN, classes={"a": [], "b": illness.EDGES}), "not RandomEffects"),
        (lambda: OWN.replace(nodes=1), "nodes"),
        (lambda: jm.fit(CENTRES, frail.panel(ROWS["id"].assign(centre=1))), "several groups"),
        (
            lambda: jm.fit(CENTRES.replace(by="time"), frail.panel(ROWS["id"])),
            "Subject 0.*one group",
        ),
        (
            lambda: jm.fit(CENTRES, frail.panel(ROWS["id"].assign(centre=None))),
            "Subject 0.*a group",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jm.InputError, match=message):
        make()
