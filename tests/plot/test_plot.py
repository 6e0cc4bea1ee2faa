"""The figures hold the numbers of the results that they draw."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.linalg import expm

import jaxmsm as jm
from jaxmsm.cli import _cache, main
from tests.support import ageing, cohort
from tests.test_docs import ROOT, blocks


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates={"1->2": "age + site"}), cohort.panel())


def test_curves(fit):
    rates = fit.rates(at={"age": 70}).value
    ax = jm.plot.occupancy(fit, 5, at={"age": 70}, state=2)
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], expm(5 * rates)[1])
    ax = jm.plot.survival(fit, 5, at={"age": 70}, label="_old")
    assert jm.plot.survival(fit, 5, dead=[3, 4], label="well", ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(1 - expm(5 * rates)[0, 3])
    assert [entry.get_text() for entry in ax.get_legend().get_texts()] == ["_old", "well"]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() == pytest.approx(1 - fit.occupancy([5], at={"age": 70}).upper[0, 3])


def test_the_forest_and_the_diagram(fit):
    ax, ratios = jm.plot.forest(fit), fit.summary().query("kind == 'hazard ratio'")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(ratios.index)
    limits = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(limits, ratios[["lower", "upper"]])
    texts = [entry.get_text() for entry in jm.plot.diagram(fit).texts]
    assert f"{np.exp(fit.coef['3->4']):.3g}" in texts
    assert texts.count("") == len(fit.model.transitions)


def test_the_diagram_says_where_its_rates_are(fit):
    def title(model, **options):
        return jm.plot.diagram(model, **options).get_title().replace("\n", " ")

    assert title(fit) == f"Rates at age = {fit.rates().at['age']:.4g}, site = east"
    assert title(fit, at={"age": 70, "site": "west"}) == "Rates at age = 70, site = west"
    assert title(fit, at={"age": 70}, versus={"site": "west"}, contrast="ratio") == (
        "Ratio of rates at age = 70, site = east, versus site = west"
    )
    assert title(fit.model) == ""
    assert title(jm.fit(cohort.model(cuts=[3]), cohort.panel()), time=4) == "Rates at time = 4"


def test_a_figure_of_one_group_refuses_by(fit):
    for figure, arguments in ((jm.plot.diagram, ()), (jm.plot.life_expectancy, (5,))):
        with pytest.raises(jm.InputError, match="Leave out by="):
            figure(fit, *arguments, by={"age": [60, 70]})


def test_the_diagram_of_a_contrast_has_every_arrow(fit):
    texts = [x.get_text() for x in jm.plot.diagram(fit, at={"age": 50}, versus={"age": 70}).texts]
    assert texts.count("") == len(fit.model.transitions)
    young, old = np.exp(fit.coef["1->2"] + fit.coef["1->2:age"] * np.array([50, 70]))
    assert f"{young - old:.3g}" in texts


def test_rates_and_life_expectancy_by_age(tmp_path, capsys):
    """The fit comes from a TOML file."""
    frame = ageing.cohort(ageing.gompertz(ageing.TRUTH), 400, seed=0)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "age"\nstate = "state"\n[model]\ndeaths = [3]\n'
        f'transitions = {ageing.TRANSITIONS}\ncovariates = "age"\nadvancing = "age"\n'
    )
    files = [str(tmp_path / name) for name in ("model.toml", "rows.csv", "fit.json", "fit.png")]
    assert main(["fit", *files[:2], "--out", files[2], "--plot", files[3]]) == 0
    assert not capsys.readouterr().err
    fit = jm.load(files[2])
    rates, ax = ageing.gompertz(fit.coef), jm.plot.rates(fit, 90, start=60)
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], rates(90, 0))
    assert (ax.get_xlabel(), ax.get_yscale()) == ("Age", "log")
    ax, expected = (
        jm.plot.life_expectancy(fit, 90, start=60),
        ageing.life_expectancy(rates, [1.0, 0, 0], 60, 0),
    )
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines], expected, atol=1e-4)
    texts = [entry.get_text() for entry in jm.plot.diagram(fit).texts]
    assert f"{rates(frame['age'].mean(), 0)[0]:.3g}" in texts
    assert jm.plot.diagram(fit).get_title() == f"Rates at age = {frame['age'].mean():.4g}"


def test_labels_stay_text():
    odd = r"$\nonsense{$"
    rows = {"id": [odd, odd, "b"], odd: [0, 1, 2], "s": [odd, "_ill", "_ill"]}
    ax = jm.plot.timelines(jm.Panel(rows, subject="id", time=odd, state="s"))
    assert [list(line.get_xdata()) for line in ax.lines] == [[0], [1, 2]]
    for drawn in (ax, jm.plot.diagram(jm.Markov([f"{odd}->_ill"]))):
        drawn.figure.canvas.draw()


def test_a_large_screen_is_thinned_and_keeps_its_peak():
    count, rng = 500_000, np.random.default_rng(0)
    p = np.append(1e-12, rng.random(count - 1))
    hits = pd.DataFrame({"p_value": p, "neg_log_10_p_value": -np.log10(p)})
    placed = hits.assign(
        chromosome=np.repeat(["2", "X"], count // 2), base_pair_location=np.arange(count) % 250_000
    )
    for draw, table in ((jm.plot.qq, hits), (jm.plot.manhattan, hits), (jm.plot.manhattan, placed)):
        ax = draw(table)
        heights = np.concatenate([line.get_ydata() for line in ax.lines])
        assert heights.max() == pytest.approx(12)
        assert len(heights) < count / 2
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "X"]
    assert ax.lines[0].get_xdata().max() < ax.lines[1].get_xdata().min()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: jm.plot.occupancy(f, 0), "after start"),
        (lambda f: jm.plot.survival(f.model, 5), "of a fit, not Markov"),
        (lambda f: jm.plot.forest(f, "height"), "no parameter 'height'"),
        (lambda f: jm.plot.diagram(f.model, at={"age": 1}), "options of its fit"),
        (lambda f: jm.plot.timelines(cohort.panel(), [0.5]), "no subject 0.5"),
        (lambda f: jm.plot.qq(f.summary()), "result of jm.screen"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(fit)


def test_the_commands_draw(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    tables, data = blocks(ROOT / "docs/command-line.md", "toml"), cohort.FOLDER / "cohort.csv"
    (tmp_path / "model.toml").write_text(tables[0])
    (tmp_path / "study.toml").write_text(tables[-2])
    ids = pd.Index(cohort.frame()["id"].unique(), name="id")
    pd.DataFrame(np.random.default_rng(0).binomial(2, 0.3, (len(ids), 9)), ids).to_csv("g.csv")
    for command, shown in (
        (["fit", "model.toml", str(data)], "Hazard ratio"),
        (["design", "study.toml"], "Planned visits"),
        (["simulate", "study.toml", "--n", "500", "--replicates", "50"], "intervals cover"),
        (["screen", "model.toml", str(data), "g.csv", "--on", "1->2", "--out", "h.tsv"], "Marker"),
    ):
        assert main([*command, "--plot", "figure.svg"]) == 0
        assert shown in (tmp_path / "figure.svg").read_text(encoding="utf-8")
    assert main(["design", "study.toml", "--plot", "figure.doc"]) == 2
    assert ".png, .pdf, .svg" in capsys.readouterr().err
