"""The table for a paper, its exports, and tests of whole terms."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import jaxmsm as jm
from tests.support import cohort

SPLINE = "bs(age, df=3)"


def fitted(covariates, rows=None, **changes):
    return jm.fit(cohort.model(covariates=covariates, **changes), cohort.panel(rows))


@pytest.fixture(scope="module")
def fit():
    return fitted({"1->2": f"{SPLINE} + site * dose", "2->3": "C(site) + dose"})


def test_cells_are_hazard_ratios_with_their_limits(fit, tmp_path):
    table, z = fit.table(level=0.9, digits=3), stats.norm.ppf(0.95)
    assert table.columns.tolist() == ["1->2", "2->3"]
    assert (table.loc["site[west]"] != "").all()
    assert (table != "").to_numpy().sum() == sum(":" in label for label in fit.coef.index)
    for (term, transition), cell in table.stack().items():
        if (label := f"{transition}:{term}") in fit.coef:
            ratios = np.exp(fit.coef[label] + fit.se[label] * np.array([0, -z, z]))
            assert cell == "{:.3f} ({:.3f}, {:.3f})".format(*ratios)
    p = 2 * stats.norm.sf(abs(fit.coef / fit.se)["2->3:dose"])
    assert fit.table(p_values=True).loc["dose", "2->3"].endswith(f"; p = {p:.3f}")
    fit.save(tmp_path / "fit.json")
    assert jm.load(tmp_path / "fit.json").table().equals(fit.table())


def test_cells_without_an_interval_say_why():
    rows = cohort.frame().assign(days=lambda x: x["age"] * 365, twice=lambda x: 2 * x["dose"])
    rows["spared"] = 1 * (rows.groupby("id")["state"].transform("max") == 1)
    with pytest.warns(jm.FitWarning):
        fit = fitted(
            {"1->2": "spared + x", "2->1": "days", "2->3": "dose + twice"},
            rows,
            fixed={"1->2:x": np.log(2)},
        )
    table = fit.table()
    assert table["1->2"][["spared", "x"]].tolist() == ["on the boundary", "2.00 (fixed)"]
    assert table.loc["twice", "2->3"] == "not estimable"
    numbers = table.loc["days", "2->1"].translate(str.maketrans("(,)", "   ")).split()
    assert float(numbers[1]) < float(numbers[0]) < float(numbers[2]) < 1.001


def test_limits_from_a_bootstrap_and_from_imputations():
    fit = fitted({"1->2": "dose"})
    runs = fit.bootstrap(40)
    limits = np.exp([fit.coef["1->2:dose"], *runs.coef["1->2:dose"].quantile([0.025, 0.975])])
    assert fit.table(interval=runs).iloc[0, 0] == "{:.2f} ({:.2f}, {:.2f})".format(*limits)
    with pytest.raises(jm.InputError, match="only with Wald"):
        fit.table(interval=runs, p_values=True)
    pooled = jm.pool(
        [fit, fitted({"1->2": "dose"}, cohort.frame().fillna(0).eval("dose = patchy_dose"))]
    )
    row = pooled.summary().loc["1->2:dose", ["estimate", "lower", "upper"]]
    assert pooled.table().iloc[0, 0] == "{:.2f} ({:.2f}, {:.2f})".format(*row)


def test_other_kinds_and_mistakes(fit):
    model = jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial")
    table = jm.fit(model, jm.datasets.noisy_covariate()).table()
    assert (table.columns.tolist(), table.index.tolist()) == (["odds ratio"], ["y[-1]", "z", "w"])
    with pytest.raises(jm.InputError, match="Choose from: hazard ratio"):
        fit.table(kind="odds ratio")
    with pytest.raises(jm.InputError, match="no effects"):
        fitted(None).table()


def test_users_text_stays_text(tmp_path):
    names = {1: "=1+1", 2: "<b>a_b</b> & 50%", 3: "x:y", 4: r"\input{z}"}
    rows = cohort.frame().replace({"site": {"west": "w]$x$#"}})
    rows["state"] = rows["state"].map(names)
    edges = ["->".join(names[int(k)] for k in edge.split("->")) for edge in cohort.TRANSITIONS]
    model = jm.Markov(edges, covariates={edges[0]: "site", edges[-1]: "dose"}, deaths=[names[4]])
    table = jm.fit(model, cohort.panel(rows)).table()
    assert table.columns.tolist() == [edges[0], edges[-1]]
    table = table.rename(index={"dose": "@dose"}).rename_axis("+term").iloc[1:]
    for html in (table.to_html(), table._repr_html_()):
        assert "&lt;b&gt;a_b&lt;/b&gt; &amp; 50%" in html
    latex = table.to_latex()
    assert r"=1+1$\rightarrow$\textless{}b\textgreater{}a\_b" in latex
    assert r"\& 50\%" in latex
    assert r"\caption{95\% limits}" in table.to_latex(caption="95% limits")
    assert r"\textbackslash{}input\{z\}" in latex
    assert r"site{[}w{]}\$x\$\#{]}" in latex
    table.to_excel(tmp_path / "table.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row]
    assert not any(cell.data_type == "f" for cell in cells)
    read = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    assert [read.index.name, read.index[-1], read.columns[0]] == [
        "'+term",
        "'@dose",
        f"'{edges[0]}",
    ]


SITES = ["site[north]", "site[west]"]
TERMS = {
    "1->2:site": [f"1->2:{x}" for x in SITES],
    "2->3:site": ["2->3:C(site)[north]", "2->3:C(site)[west]"],
    "site": [*(f"1->2:{x}" for x in SITES), "2->3:C(site)[north]", "2->3:C(site)[west]"],
    "1->2:bs(age,df=3)": [f"1->2:{SPLINE}[{k}]" for k in (1, 2, 3)],
    "age": [f"1->2:{SPLINE}[{k}]" for k in (1, 2, 3)],
    "site:dose": [f"1->2:{x}:dose" for x in SITES],
    "dose": ["1->2:dose", "2->3:dose"],
    "1->2:dose": ["1->2:dose"],
}


@pytest.mark.parametrize(("name", "labels"), TERMS.items())
def test_a_whole_term_by_its_name(fit, name, labels):
    coef = fit.coef[labels]
    statistic = coef @ np.linalg.solve(fit.cov.loc[labels, labels], coef)
    expected = (statistic, len(labels), stats.chi2.sf(statistic, len(labels)))
    assert tuple(fit.wald_test(name)) == pytest.approx(expected)


def test_periods_fixed_levels_and_unknown_terms():
    fit = fitted({"1->2": "site"}, cuts={"1->2": [2, 4]}, fixed={"1->2:site[north]": 0})
    assert fit.wald_test("period") == fit.wald_test(["1->2:period2", "1->2:period3"])
    assert fit.wald_test("site") == fit.wald_test("1->2:site[west]")
    with pytest.raises(jm.InputError, match="'2->3:site', which is no parameter"):
        fit.wald_test("2->3:site")
