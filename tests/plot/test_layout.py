"""Figures stay readable with long labels, many transitions and estimates on the boundary."""

from itertools import combinations, permutations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.path import Path

import jaxmsm as jm
from jaxmsm.plot import _states
from tests.support import cohort

NAMES = {"1": "No vasculopathy at all", "2": "Mild or moderate", "3": "Severe", "4": "Death"}
SEVEN = [*cohort.TRANSITIONS, "3->2"]
GRAPHS = {
    "seven": ["->".join(NAMES[k] for k in edge.split("->")) for edge in SEVEN],
    "a skip": [*SEVEN, "1->3"],
    "two deaths": ["a->b", "b->c", *(f"{x}->{y}" for x in "abc" for y in "xy")],
    "nine states": [f"{k}->{to}" for k in range(1, 9) for to in {k + 1, 9, max(k - 1, 2)} - {k}],
    "complete": [f"{a}->{b}" for a, b in permutations("1234", 2)],
}


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("size", [None, (5, 4.5)])
def test_nothing_in_a_diagram_covers_anything_else(name, size, monkeypatch):
    """The extents are those that matplotlib draws."""
    model = jm.Markov(GRAPHS[name])
    states, arrows, _ = _states._arrows(model, {})
    captions = dict.fromkeys(arrows, "0.0123")
    monkeypatch.setattr(_states, "_arrows", lambda *_: (states, captions, ""))
    ax = jm.plot.diagram(model, ax=size and pyplot.subplots(figsize=size)[1])
    ax.figure.canvas.draw()
    written = [entry.get_window_extent() for entry in ax.texts if entry.get_text()]
    boxes = [patch.get_window_extent() for patch in ax.patches]
    for box, label in zip(boxes, written, strict=False):
        assert box.count_contains(label.corners()) == 4
    covered = [*boxes, *written[len(boxes) :]]
    assert len(covered) == len(states) + len(arrows)
    assert not any(a.overlaps(b) for a, b in combinations(covered, 2))
    lines = [Path(ax.transData.transform([x.xyann, x.xy])) for x in ax.texts if not x.get_text()]
    assert not any(line.intersects_bbox(x, filled=False) for line in lines for x in covered)
    assert not any(a.intersects_path(b, filled=False) for a, b in combinations(lines, 2))


def test_a_boundary_or_a_wide_interval_flattens_nothing():
    rows = cohort.frame().assign(tiny=lambda x: x["dose"] / 1000)
    rows["spared"] = 1 * (rows.groupby("id")["state"].transform("max") == 1)
    model = jm.Markov(SEVEN, covariates={"1->2": "site + tiny + spared"}, deaths=[4])
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(model, cohort.panel(rows))
    ax, table = jm.plot.forest(fit), fit.summary()
    assert table.loc["1->2:tiny", "upper"] > 1e20
    low, high = ax.get_xlim()
    assert 0.1 < low < table.loc["1->2:site[north]", "lower"]
    assert table.loc["1->2:site[west]", "upper"] < high < 10
    heads = {x.get_marker(): np.isfinite(x.get_xdata()) for x in ax.lines if x.get_marker() in "<>"}
    assert heads[">"].tolist() == [False, False, True, False]
    assert ax.child_axes[0].get_yticklabels()[-1].get_text() == "on the boundary"
    ax = jm.plot.rates(fit, 5, at={"spared": 0})
    assert ax.get_ylim()[0] > 1e-4
    assert "3->2 (about 0)" in [entry.get_text() for entry in ax.get_legend().get_texts()]
