"""Rubin's rules, against R's mice and mitml."""

import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxmsm as jm
from jaxmsm.cli import _cache, main
from tests.support import cohort, frail, imputed

MICE = json.loads((cohort.FOLDER / "pooling_mice.json").read_text())


@pytest.fixture(scope="module")
def fits():
    return imputed.fits()


def test_it_is_mice_and_mitml(fits):
    pooled = jm.pool(fits)
    table = pooled.summary()
    np.testing.assert_allclose(table[["coef", "se", "df", "fmi"]], MICE["labels"], rtol=1e-5)
    np.testing.assert_allclose(pooled.wald_test(["1->2:x", "2->3:x"]), MICE["joint"], rtol=1e-5)
    np.testing.assert_allclose(np.diag(pooled.cov), pooled.se**2)
    row = table.loc["1->2:x"]
    assert np.log(row["upper"]) == pytest.approx(
        stats.t.ppf(0.975, row["df"], row["coef"], row["se"])
    )
    assert pooled.wald_test("1->2:x").p_value == pytest.approx(row["p_value"])
    assert "fmi" in str(pooled)


def test_large_samples_have_rubins_own_degrees_of_freedom(fits):
    values, within = np.array([fit.coef for fit in fits]), np.mean([fit.se**2 for fit in fits], 0)
    expected = 4 * (1 + within / (1.2 * values.var(axis=0, ddof=1))) ** 2
    np.testing.assert_allclose(jm.pool(fits, df_complete=math.inf).df, expected)
    assert jm.pool(imputed.fits(cluster="id")[:2]).df_complete == 199


def test_a_prediction_is_pooled_after_any_arithmetic(fits, tmp_path):
    def ratio(fit):
        return fit.occupancy([5], at={"x": 1})[5, 2] / fit.occupancy([5], at={"x": 0})[5, 2]

    fits[0].save(tmp_path / "fit.json")
    pooled = jm.pool([jm.load(tmp_path / "fit.json"), *fits[1:]])
    values, errors = np.transpose([(x.value, x.se) for x in map(ratio, fits)])
    found = ratio(pooled)
    assert found.value == pytest.approx(values.mean())
    assert found.se**2 == pytest.approx((errors**2).mean() + 1.2 * values.var(ddof=1))
    effect, row = pooled.estimate(lambda coef: coef["1->2:x"]), pooled.summary().loc["1->2:x"]
    np.testing.assert_allclose(
        np.exp([effect.lower, effect.upper]), row[["lower", "upper"]].astype(float)
    )
    table = pooled.occupancy([5], by={"x": [0, 1]})
    assert (table[1, 5, 2] / table[0, 5, 2]).se == pytest.approx(found.se)
    matrix = pooled.transition_matrix(3)
    np.testing.assert_allclose(
        [matrix.value.sum(axis=1), matrix.lower[2] + matrix.upper[2]], [[1, 1, 1], [0, 0, 2]]
    )
    with pytest.raises(jm.InputError, match="other pooled ones"):
        ratio(fits[0]) - found


def test_fits_that_do_not_belong_together_are_named(fits):
    panel = frail.panel(imputed.frames()[0])
    with pytest.raises(
        jm.InputError, match=r"'a' and 'b' are of different models: only one has 2->3:x"
    ):
        jm.pool({"a": fits[0], "b": jm.fit(frail.MARKOV, panel)})
    with pytest.raises(jm.InputError, match=r"Fits 0 and 1 .* fixed is"):
        jm.pool([fits[0], jm.fit(imputed.MODEL.replace(fixed={"2->3:x": 0}), panel)])
    with pytest.raises(jm.InputError, match="two or more fits"):
        jm.pool(fits[:1])
    with pytest.warns(jm.FitWarning, match=r"scale\(x\) takes its knots or its centre"):
        jm.pool(imputed.fits(frail.MARKOV.replace(covariates={"1->2": "scale(x)"})))


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n[model]\ndeaths = [3]\n'
        'transitions = ["1->2", "1->3", "2->3"]\ncovariates = { "1->2" = "x", "2->3" = "x" }\n'
    )
    for number, frame in enumerate(imputed.frames()):
        frame.to_csv(tmp_path / f"{number}.csv", index=False)
    assert (
        main(["pool", str(tmp_path / "model.toml"), *map(str, tmp_path.glob("*.csv")), "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)["se"]
    np.testing.assert_allclose([*found.values()], np.array(MICE["labels"])[:, 1], rtol=1e-5)


def test_only_fits_with_one_penalty_and_one_variance_are_pooled():
    model = cohort.model(covariates={"1->2": "dose"})
    panels = [
        cohort.panel(cohort.frame().assign(dose=lambda x, k=k: x["dose"] * k)) for k in (1, 2)
    ]
    fits = [jm.fit(model, panel, penalty={"1->2:dose": (0.1, 0.2)}) for panel in panels]
    assert jm.pool(fits).coef.equals(((fits[0].coef + fits[1].coef) / 2).rename("coef"))
    with pytest.raises(jm.InputError, match="penalties differ"):
        jm.pool([fits[0], jm.fit(model, panels[1], penalty={"1->2:dose": (0.1, 0.3)})])
    with pytest.raises(jm.InputError, match="observed in one and robust in the other"):
        jm.pool([jm.fit(model, panels[0], variance=x) for x in ("observed", "robust")])


def test_the_figures_show_the_pooled_estimates(fits):
    pooled = jm.pool(fits)
    rate = np.mean([fit.rates().value[0, 1] for fit in fits])
    captions = [text.get_text() for text in jm.plot.diagram(pooled, ax=Figure().subplots()).texts]
    assert f"{rate:.3g}" in captions
    curve = jm.plot.survival(pooled, 5, ax=Figure().subplots()).lines[0].get_ydata()
    assert curve[-1] == pytest.approx(np.mean([fit.survival([5]).value for fit in fits]))
